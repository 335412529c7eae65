"""What the solver is traced against in place of an objective, or of any other user's function.

A stand-in holds only shapes, so one trace serves every objective and every length of data. Each
of its methods is an `external` equation, which the translated program answers by an ordinary call.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.objective import Objective, require_curvature
from jaxls._problem.squares import Influence, SumOfSquares

external_p = core.Primitive("jaxls_external")
external_p.multiple_results = True
external_p.def_abstract_eval(lambda *_, avals, **__: avals)


def _one_row_at_a_time(operands: Any, axes: Any, **params: Any) -> Any:
    def one(rows: list[Any]) -> Any:
        pairs = zip(operands, rows, strict=True)
        return external_p.bind(*(a if row is None else row for a, row in pairs), **params)

    pairs = zip(operands, axes, strict=True)
    outputs = lax.map(one, [None if k is None else jnp.moveaxis(a, k, 0) for a, k in pairs])
    return outputs, [0] * len(outputs)


batching.primitive_batchers[external_p] = _one_row_at_a_time


def _ask(number: int, method: str, like: Any, inputs: Any, options: tuple[Any, ...]) -> Any:
    (leaves, tree), (shapes, out_tree) = jax.tree.flatten(inputs), jax.tree.flatten(like)
    avals = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in shapes)
    request = number, method, tree, options
    return jax.tree.unflatten(out_tree, external_p.bind(*leaves, request=request, avals=avals))


@dataclasses.dataclass(frozen=True)
class StandInForPart:
    """For the closure of a user's search, schedule, preconditioner, manifold or `stop`."""

    number: int
    outputs: tuple[Any, Any]

    @property
    def shapes(self) -> Any:
        return self.outputs[1].unflatten(self.outputs[0])

    def __call__(self, *inputs: Any) -> Any:
        # A space differentiates its manifold's inner product.
        call = jax.custom_vjp(lambda inputs: _ask(self.number, "call", self.shapes, (inputs,), ()))
        pull = lambda inputs, cotangent: _ask(
            self.number, "pull", (inputs,), (inputs, cotangent), ()
        )
        call.defvjp(lambda inputs: (call(inputs), inputs), pull)
        return call(inputs)


@dataclasses.dataclass(frozen=True)
class StandIn(Objective):
    number: int  # among the functions of a call
    outputs: tuple[Any, Any]  # the leaves and the structure of `shapes`
    no_curvature: str | None
    precision: float
    curvature_precision: float

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.outputs[1].unflatten(self.outputs[0])

    def ask(self, method: str, like: Any, *inputs: Any, options: tuple[Any, ...] = ()) -> Any:
        """The real objective's `method(*inputs, *options)`, which has the shapes of `like`."""
        return _ask(self.number, method, like, inputs, options)

    def _matrix(self, x: Vector) -> Any:
        return jax.ShapeDtypeStruct((vec.dimension(x),) * 2, vec.scalar_dtype(x))

    def evaluate(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self.ask("evaluate", (self.shapes[0], x, self.shapes[1]), x)

    def why_no_curvature(self, x: Vector) -> str | None:
        return self.no_curvature

    def product(self, x: Vector) -> Operator:
        require_curvature(self.no_curvature)
        return lambda v: self.ask("product", x, x, v)

    def hessian(self, x: Vector) -> Array:
        require_curvature(self.no_curvature)
        return self.ask("hessian", self._matrix(x), x)


@dataclasses.dataclass(frozen=True)
class StandInForSquares(StandIn, SumOfSquares):
    """Its `columns` are a square factor of JᵀJ, which does not depend on the number of rows."""

    robust: bool
    mendable: bool
    rows = 1

    @property
    def is_robust(self) -> bool:
        return self.robust

    def can_mend(self, x: Vector) -> bool:
        return self.mendable

    def columns(self, x: Vector, weighted: bool) -> Array:
        return self.ask("columns", self._matrix(x), x, options=(weighted,))

    def mended_columns(self, x: Vector, weighted: bool) -> Array:
        return self.ask("mended_columns", self._matrix(x), x, options=(weighted,))

    def mended_gradient(self, x: Vector) -> Vector:
        return self.ask("mended_gradient", x, x)

    def gram(self, x: Vector) -> Operator:
        return lambda v: self.ask("gram", x, x, v)

    def influence(self, x: Vector, counted: Any) -> Influence:
        return self.ask("influence", Influence(*[self.shapes[0]] * 4), x, counted)


@dataclasses.dataclass(frozen=True)
class InPython(Objective):
    """An objective that only this engine can run. `answer(method, *inputs)` takes NumPy arrays."""

    stand_in: StandIn
    answer: Callable[..., Any]

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.stand_in.shapes

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self.stand_in.precision


def outputs_of(shapes: Any) -> tuple[Any, Any]:
    leaves, tree = jax.tree.flatten(shapes)
    return tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves), tree
