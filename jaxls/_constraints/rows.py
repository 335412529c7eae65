"""All of a call's constraints as one vector c(x), with its limits and derivatives.

They are traced as the scalar function w·c(x) of x and weights w. Its gradient is (Aᵀw, c), and its
Hessian's product with (v, u) is (Σ wᵢ∇²cᵢ·v + Aᵀu, A·v). So a constraint may be any function that
an objective may be.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._constraints.kkt import PLAIN_UNKNOWNS
from jaxls._core.options import Options
from jaxls._core.parts import part
from jaxls._inputs.constraints import as_rows, read_constraints, read_limits
from jaxls._inputs.data import holds_no_number
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import Vector
from jaxls._problem.autodiff import one_by_one, side_by_side
from jaxls._problem.function import Function, trace_function
from jaxls._problem.objective import Objective
from jaxls._tracing.trace import Batched, example


@dataclasses.dataclass(frozen=True)
class Layout:
    """Of the user's constraints in the one vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def structured(self, rows: Array) -> Any:
        pieces, start = [], 0
        for shape in self.shapes:
            pieces.append(rows[start : (start := start + math.prod(shape))].reshape(shape))
        return self.treedef.unflatten(pieces)


@part
class Weighted(Function):
    size: int = 0  # of the weights
    leaves: int = 0  # of x

    def why_no_curvature(self, x: Vector) -> str | None:
        """For x with or without its weights."""
        weights = jax.ShapeDtypeStruct((self.size,), self.shapes[0].dtype)
        return super().why_no_curvature((*x[: self.leaves], weights))  # type: ignore[arg-type]


class Limits(NamedTuple):
    lower: Array
    upper: Array

    def violation(self, c: Array) -> Array:
        return jnp.abs(c - jnp.clip(c, self.lower, self.upper))

    def are_valid(self) -> Array:
        return ~jnp.any(holds_no_number(*self))


def is_swept(x: Vector) -> bool:
    """Whether a matrix is best made one product at a time, so that it is part of one kernel."""
    return bool(for_cpu()) and vec.dimension(x) <= PLAIN_UNKNOWNS


@part
class Matrices(Objective):
    """Its auxiliary output is A and Σ wᵢ∇²cᵢ, so that the NumPy engine gets both in one call."""

    weighted: Weighted
    unknowns: int

    @property
    def shapes(self) -> tuple[Any, Any]:
        value, n = self.weighted.shapes[0], self.unknowns
        return value, tuple(
            jax.ShapeDtypeStruct((k, n), value.dtype) for k in (self.weighted.size, n)
        )

    def why_no_curvature(self, x: Vector) -> str:
        return "It is a derivative already."

    def evaluate(self, z: Vector) -> tuple[Array, Vector, Any]:
        x, n, product = z[:-1], self.unknowns, self.weighted.product(z)
        column = lambda axis: vec.ravel(product((*vec.unravel(axis, x), jnp.zeros_like(z[-1]))))
        # A custom rule may hold a callback, which `vmap` refuses.
        together = not is_swept(x) and self.weighted.applied is None
        both = (side_by_side if together else one_by_one)(column, vec.ravel(x))
        return jnp.zeros((), both.dtype), z, (both[:, n:].T, linalg.symmetrize(both[:, :n]))


@part
class Rows:
    weighted: Objective
    sides: tuple[tuple[Any, Any], ...]  # the limits of each constraint, as they were given
    layout: Layout
    matrices: Objective | None = None

    def limits(self) -> Limits:
        def joined(side: int) -> Array:
            pairs = zip(self.sides, self.layout.shapes, strict=True)
            return jnp.concatenate([jnp.broadcast_to(a[side], shape).ravel() for a, shape in pairs])

        return Limits(lower=joined(0), upper=joined(1))

    def zeros(self) -> Array:
        return jnp.zeros(self.layout.size, self.weighted.shapes[0].dtype)

    def values(self, x: Vector) -> Array:
        return self.weighted.evaluate((*x, self.zeros()))[1][-1]

    def pull(self, x: Vector, w: Array) -> Vector:
        """Aᵀ·w."""
        return self.weighted.evaluate((*x, w))[1][:-1]

    def second_order(self, x: Vector, w: Array) -> Any:
        """(v, u) ↦ (Σ wᵢ∇²cᵢ·v + Aᵀu, A·v)."""
        product = self.weighted.product((*x, w))
        return lambda v, u: ((both := product((*v, u)))[:-1], both[-1])

    def push(self, x: Vector, v: Vector) -> Array:
        """A·v."""
        if self.weighted.why_no_curvature(x) is None:
            return self.second_order(x, self.zeros())(v, self.zeros())[1]
        return vec.matmul(vec.ravel(v), self.columns(x))

    def columns(self, x: Vector) -> Array:
        """Aᵀ, for the raveled x."""
        if self.weighted.why_no_curvature(x) is None and vec.dimension(x) < self.layout.size:
            product = self.second_order(x, self.zeros())
            return one_by_one(
                lambda axis: product(vec.unravel(axis, x), self.zeros())[1], vec.ravel(x)
            )
        return one_by_one(lambda w: vec.ravel(self.pull(x, w)), self.zeros()).T


def trace_rows(
    given: Any, treedef: Any, x: Any, args: tuple[Any, ...], options: Options
) -> Rows | None:
    constraints, structure = read_constraints(given)
    if not constraints:
        return None
    in_batch, dtype = isinstance(x[0], Batched), vec.scalar_dtype(example(x))
    shapes: list[Any] = []

    def values(x: Any, *args: Any) -> list[Array]:
        outputs = [as_rows(name, c.fun(x, *args)) for name, c in constraints.items()]
        shapes[:] = [rows.shape for rows in outputs]
        return [rows.ravel().astype(dtype) for rows in outputs]

    # The first trace only finds how many weights there are.
    total = lambda *inputs: jnp.sum(jnp.concatenate(values(*inputs)))
    trace_function(total, treedef, x, args, Options(autodiff=options.autodiff))
    layout = Layout(structure, tuple(shapes))
    if not layout.size:
        return None
    pairs = zip(constraints.items(), shapes, strict=True)
    sides = tuple(read_limits(*pair, shape, dtype, in_batch) for pair, shape in pairs)
    total = lambda z, *args: jnp.sum(z[1] * jnp.concatenate(values(z[0], *args)))
    joint = jax.tree.structure((treedef.unflatten(range(len(x))), 0))
    z = *x, jax.ShapeDtypeStruct((layout.size,), dtype)
    traced = trace_function(total, joint, z, args, Options(autodiff=options.autodiff), {"product"})
    weighted = Weighted(**vars(traced), size=layout.size, leaves=len(x))
    return Rows(weighted, sides, layout, Matrices(weighted, vec.dimension(example(x))))
