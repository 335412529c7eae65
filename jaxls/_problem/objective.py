"""The user's function and its derivatives, traced."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxls._core.parts import Number, is_array, part, require_choice, split
from jaxls._inputs import outputs
from jaxls._inputs.arguments import Arguments, explain, trace_with
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector
from jaxls._methods.protocols import Jacobian
from jaxls._tracing.trace import Batched, Closure, trace


class Objective(Protocol):
    """A pytree of traced functions and their data. Gradients are conjugated, to point uphill."""

    @property
    def shapes(self) -> tuple[Any, Any]:
        """Of the value and the auxiliary output."""

    @property
    def has_rules(self) -> bool:
        """Whether it holds a `custom_jvp` or `custom_vjp` rule, so that it equals no other."""

    def __call__(self, x: Vector, /) -> tuple[Array, Vector, Any]:
        """The value, the gradient and the auxiliary output."""

    def linearize(self, x: Vector, /) -> Operator:
        """The Hessian's product."""

    def hessian(self, x: Vector, /) -> Array:
        return linalg.symmetrize(vec.as_matrix(self.linearize(x), x))

    def jacobian(self, x: Vector, /) -> Jacobian:
        raise TypeError(
            "levenberg_marquardt and gauss_newton need residuals, not their sum. Call "
            "jaxls.least_squares, or choose another method."
        )

    def without_rules(self, x: Any, curvature: bool, /) -> "Objective":
        """The same objective with its rules applied: once, and for `curvature` twice."""


class Derivatives(NamedTuple):
    """How the user asked for the objective to be called and differentiated."""

    has_aux: bool = False
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    autodiff: str = "reverse"


class NoSecondDerivative(ValueError):
    pass


def has_second_derivative(objective: Objective, x: Vector) -> bool:
    try:
        jax.eval_shape(lambda x: objective.linearize(x)(x), x)
    except Exception:  # a callback, a foreign call and a user's rule each raise their own
        return False
    return True


def differentiate(
    function: Callable[[Vector], tuple[Array, Any]], x: Vector, autodiff: str
) -> tuple[Array, Vector, Any]:
    if autodiff == "forward":

        def raveled(flat: Array) -> tuple[Array, Any]:
            value, aux = function(vec.unravel(flat, x))
            return value, (value, aux)

        flat_grad, (value, aux) = jax.jacfwd(raveled, has_aux=True)(vec.ravel(x))
        return value, vec.unravel(flat_grad.astype(vec.scalar_dtype(x)), x), aux
    (value, aux), grad = outputs.with_hint_for_loops(jax.value_and_grad(function, has_aux=True), x)
    return value, vec.conj(grad), aux


def data_of(objective: Any) -> Arguments:
    """All of an objective's data, as the arguments of functions that are derived from it."""
    skeleton, _ = split(objective, _is_datum)
    return Arguments(skeleton, tuple(filter(_is_datum, jax.tree.leaves(objective))))


def _is_datum(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, Batched | Number)


@part
class Function(Objective):
    """Closures of (x, args). `value` gives (value, aux), and the gradient too if it is `given`."""

    value: Closure
    gradient: str  # "given", or the mode of autodiff
    dense_hessian: Closure | None
    hessian_product: Closure | None
    args: Any
    no_curvature: str | None = None  # why `value` cannot be differentiated again

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.value.program.out_shapes[:2]

    @property
    def has_rules(self) -> bool:
        closures = self.value, self.dense_hessian, self.hessian_product
        return any(closure.program.has_rules for closure in closures if closure)

    def __call__(self, x: Vector) -> tuple[Array, Vector, Any]:
        if self.gradient == "given":
            value, aux, grad = self.value(x, self.args)
            return value, grad, aux
        return differentiate(lambda x: self.value(x, self.args), x, self.gradient)

    def linearize(self, x: Vector) -> Operator:
        if (product := self.hessian_product) is not None:
            return lambda v: product(x, v, self.args)
        if self.dense_hessian is not None:
            matrix = self.hessian(x)
            return lambda v: vec.unravel(vec.matmul(matrix, vec.ravel(v)), x)
        if self.no_curvature is not None:
            raise NoSecondDerivative(
                "This method needs second derivatives, which the objective does not have. Pass "
                f"`hess` or `hessp`, or use a method such as lbfgs. JAX says: {self.no_curvature}"
            )
        return jax.linearize(lambda x: self(x)[1], x)[1]

    def hessian(self, x: Vector) -> Array:
        if self.dense_hessian is not None:
            return linalg.symmetrize(self.dense_hessian(x, self.args))
        return Objective.hessian(self, x)

    def without_rules(self, x: Any, curvature: bool) -> "Function":
        return resolve(self, x, curvature, dense=self.dense_hessian is not None)


def resolve(objective: Objective, x: Any, curvature: bool, dense: bool = False) -> Function:
    """Trace an objective's derivatives now, while its rules are at hand."""
    skeleton, data = data_of(objective)

    def first_order(x: Vector, data: Any) -> tuple[Array, Any, Vector]:
        value, grad, aux = skeleton.fill(data)(x)
        return value, aux, grad

    hessian, product, reason = None, None, "They were not asked for."
    if curvature and dense:
        hessian = trace(lambda x, data: skeleton.fill(data).hessian(x), x, data)
    elif curvature:
        try:
            product = trace(lambda x, v, data: skeleton.fill(data).linearize(x)(v), x, x, data)
        except Exception as error:  # as in `has_second_derivative`
            reason = str(error).split("\n")[0][:200]
    return Function(trace(first_order, x, data), "given", hessian, product, data, reason)


def comparable(objective: Objective, x: Any, curvature: bool) -> Objective:
    """An objective that can find its compilation, for derivatives with respect to x alone."""
    return objective.without_rules(x, curvature) if objective.has_rules else objective


def require_function(name: str, given: Any) -> None:
    if not callable(given):
        raise TypeError(f"Got {name}={given!r}. Pass a function, or leave it to autodiff.")


def caller(treedef: Any, arguments: Arguments) -> Callable[..., Any]:
    """Calls a user's function on vectors, with their structure, and the traced arguments."""

    def call(function: Callable[..., Any], operands: Any, *vs: Vector) -> Any:
        given = *map(treedef.unflatten, vs), *arguments.skeleton.fill(operands)
        try:
            return function(*given)
        except Exception as error:
            explain(error, function, *given)
            raise

    return call


def _trace_all(
    fun: Callable[..., Any], how: Derivatives, treedef: Any, x: Any, arguments: Arguments
) -> Function:
    call, args = caller(treedef, arguments), arguments.operands

    def value(x: Vector, args: Any) -> tuple[Any, ...]:
        output = call(fun, args, x)
        if not how.jac:
            return outputs.value_and_aux(output, how.has_aux)
        if how.jac is not True:
            output = output, call(how.jac, args, x)
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With jac=True, the objective must return (value, gradient).")
        grad = vec.conj(outputs.like_x("jac", output[1], x))
        return *outputs.value_and_aux(output[0], how.has_aux), grad

    def hessian(x: Vector, args: Any) -> Array:
        return outputs.as_matrix(call(how.hess, args, x), x)

    def product(x: Vector, v: Vector, args: Any) -> Vector:
        return vec.conj(outputs.like_x("hessp", call(how.hessp, args, x, v), x))

    return Function(
        value=trace(value, x, args, keep_rules=True),
        gradient="given" if how.jac else how.autodiff,
        dense_hessian=trace(hessian, x, args, keep_rules=True) if how.hess else None,
        hessian_product=trace(product, x, x, args, keep_rules=True) if how.hessp else None,
        args=args,
    )


def build_objective(
    fun: Callable[..., Any], how: Derivatives, treedef: Any, x: Any, args: tuple[Any, ...]
) -> Objective:
    if not callable(fun):
        raise TypeError(f"The objective is a {type(fun).__name__}. Pass a function fun(x, *args).")
    require_choice("autodiff", how.autodiff, ("reverse", "forward"))
    given = {"jac": how.jac is not True and how.jac, "hess": how.hess, "hessp": how.hessp}
    for name in filter(given.get, given):
        require_function(name, given[name])
    return trace_with(args, lambda arguments: _trace_all(fun, how, treedef, x, arguments))
