"""What an objective is, and how one that a user wrote finds its derivatives."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxls._core.parts import MAX_COMPILED, Skeleton
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.local import Jacobian
from jaxls._tracing.trace import Closure, Untraced, first_that_works, has_rules, split_data, trace

Way = Callable[[Vector], Any]
_ORDER = "columns", "evaluate", "product", "hessian", "gram"
_OPERATORS = "product", "gram"  # the derivatives that give a linear map, not arrays
_REQUIRED = "evaluate", "columns"


class Objective:
    """A pytree of functions and their data. Gradients are conjugated, to point uphill."""

    # Relative errors beyond rounding, where derivatives are differences.
    precision: float
    curvature_precision: float
    is_bounded_below: ClassVar[bool] = False

    @property
    def shapes(self) -> tuple[Any, Any]:
        """Of the value and the auxiliary output."""
        raise NotImplementedError

    def evaluate(self, x: Vector, /) -> tuple[Array, Vector, Any]:
        """The value, the gradient and the auxiliary output, as autodiff gives them."""
        raise NotImplementedError

    def why_no_curvature(self, x: Vector, /) -> str | None:
        """None if it has a `product` and a `hessian`."""
        raise NotImplementedError

    def product(self, x: Vector, /) -> Operator:
        """The Hessian's product, as autodiff gives it."""
        raise NotImplementedError

    def hessian(self, x: Vector, /) -> Array:
        raise NotImplementedError

    def __call__(self, x: Vector, /) -> tuple[Array, Vector, Any]:
        """What a solver uses: `evaluate`, with any repairs that the objective can make."""
        return self.evaluate(x)

    def linearize(self, x: Vector, /) -> Operator:
        """What a solver uses: `product`, with any repairs."""
        return self.product(x)

    def jacobian(self, x: Vector, /) -> Jacobian:
        raise TypeError(
            "levenberg_marquardt and gauss_newton need residuals, not their sum. Call "
            "jaxls.least_squares, or choose another method."
        )


def require_curvature(why_not: str | None) -> None:
    if why_not is not None:
        raise ValueError(
            "This method needs second derivatives, which the objective does not have. Pass "
            f"`hess` or `hessp`, or use a method such as lbfgs. JAX says: {why_not}"
        )


@functools.lru_cache(MAX_COMPILED)
def _chosen_ways(skeleton: Skeleton) -> dict[str, int | str]:
    """For each derivative of this program, the number of the way that works, or why none does."""
    return {}


class Differentiated(Objective):
    """A user's function. Each derivative is found by the first of its `ways` that JAX allows.

    Without custom rules, the function's program determines its derivatives, so they are traced
    where they are used. With rules it does not, so `with_rules_applied` traces them at each call.
    """

    precision = curvature_precision = 0.0
    applied: dict[str, Closure | str] | None  # each derivative, or why there is none

    def ways(self, name: str) -> list[Way]:
        raise NotImplementedError

    def value(self, x: Vector) -> Array:
        """The value alone, as the user computes it."""
        raise NotImplementedError

    def _with(self, applied: Any) -> Self:
        return dataclasses.replace(self, applied=applied)  # type: ignore[type-var]

    def _trace_way(
        self, name: str, x: Any, untraced: dict[str, Any] | None = None
    ) -> tuple[int, Closure] | str:
        """A closure of the data, x and, for an operator, v. `untraced` replaces some fields."""
        skeleton, data = split_data(self)

        def way(number: int, data: Any, x: Vector, *v: Vector) -> Any:
            own = dataclasses.replace(skeleton.fill(data), **untraced or {})
            found = own.ways(name)[number](x)
            return found(*v) if v else found

        ways = [functools.partial(way, number) for number in range(len(self.ways(name)))]
        try:
            return first_that_works(ways, data, *[x] * (1 + (name in _OPERATORS)))
        except Exception as error:
            if name in _REQUIRED:
                raise
            return str(error).split("\n")[0][:200]

    def _way(self, name: str, x: Vector) -> Way | str:
        if self.applied is None:
            if name not in (chosen := _chosen_ways(split_data(self)[0])):
                found = self._trace_way(name, x)
                chosen[name] = found if isinstance(found, str) else found[0]
            number = chosen[name]
            return number if isinstance(number, str) else self.ways(name)[number]
        names = [known for known in _ORDER if known in self.applied]
        closure = self.applied.get(name, "They were not asked for.")
        if isinstance(closure, str):
            return closure
        earlier = {known: self.applied[known] for known in names[: names.index(name)]}
        function = functools.partial(closure, split_data(self._with(earlier))[1])
        return (lambda x: functools.partial(function, x)) if name in _OPERATORS else function

    def has(self, name: str, x: Vector) -> bool:
        return not isinstance(self._way(name, x), str)

    def derivative(self, name: str, x: Vector) -> Any:
        way: Any = self._way(name, x)
        require_curvature(way if isinstance(way, str) else None)
        return way(x)

    def with_rules_applied(self, x: Any, names: Collection[str], **untraced: Any) -> Self:
        """Trace these derivatives now. Each may build on those before it."""
        applied: dict[str, Closure | str] = {}
        for name in filter(names.__contains__, _ORDER):
            found = self._with(dict(applied))._trace_way(name, x, untraced)
            applied[name] = found if isinstance(found, str) else found[1]
        return self._with(applied)

    def evaluate(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self.derivative("evaluate", x)

    def why_no_curvature(self, x: Vector) -> str | None:
        return way if isinstance(way := self._way("product", x), str) else None

    def product(self, x: Vector) -> Operator:
        return self.derivative("product", x)

    def hessian(self, x: Vector) -> Array:
        return self.derivative("hessian", x)


def with_rules_applied(build: Callable[..., Any], arguments: Any, x: Any, names: list[str]) -> Any:
    """The objective that `build` traces, with these derivatives too if it has custom rules."""
    objective = build(arguments, trace)
    if not has_rules(objective):
        return objective
    with contextlib.suppress(jax.errors.UnexpectedTracerError):
        applied = objective.with_rules_applied(x, names)
        if not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(applied.applied)):
            return applied
    # A rule reads a value of the trace that has ended, so run the user's Python again.
    fields = vars(build(arguments, Untraced))
    untraced = {name: f for name, f in fields.items() if isinstance(f, Untraced)}
    return objective.with_rules_applied(x, names, **untraced)
