"""Derivatives on a bound, as limits from inside the box.

f can be finite on a bound where autodiff gives NaN: the slope of `xlogy(0, x)` at 0 is 0/0. A
matrix product then spreads that NaN to the variables that are free.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import Vector
from jaxls._problem.objective import Objective
from jaxls._problem.sides import Sides
from jaxls._problem.space import Space
from jaxls._problem.squares import SumOfSquares
from jaxls._tracing.fingerprint import equations

_REGULAR = frozenset(
    """
    abs add add_any broadcast_in_dim concatenate convert_element_type cos dot_general dynamic_slice
    eq exp gather ge gt iota jit le logistic lt max min mul neg one_minus_square pad reduce_sum
    reshape scatter-add select_n sin slice split square squeeze stack sub tanh transpose unstack
    """.split()  # noqa: SIM905
)
_ULPS = 4  # a gap that survives the rounding of a sum or two


def _needs_no_limits(objective: Objective, sides: Sides) -> bool:
    """A sum of squares makes its own repairs."""
    return not sides.lows or isinstance(objective, SumOfSquares)


def _is_smooth(objective: Objective, x: Vector) -> bool:
    """Whether the value and the gradient are made of operations that have no singular point."""

    def is_regular(equation: Any) -> bool:
        name = equation.primitive.name
        if name == "div":
            return isinstance(equation.invars[1], core.Literal)
        return equation.params["y"] >= 0 if name == "integer_pow" else name in _REGULAR

    return all(map(is_regular, equations(jax.make_jaxpr(objective)(x))))


def _inside(sides: Sides, x: Vector, turn: Any) -> Vector:
    """`x` off its bounds: at turn 1 by the least gap, and at turn 2 by one that shows beside 1."""

    def leaf(x: Array, low: Array, high: Array) -> Array:
        finfo = jnp.finfo(x.dtype)
        ulps = _ULPS * float(finfo.eps)
        # A second derivative divides by the gap's square, which must not underflow.
        least = jnp.where(turn == 1, float(finfo.tiny) ** (1 / 3), ulps).astype(x.dtype)
        gap = jnp.maximum(least, ulps * jnp.abs(x))
        moved = jnp.where(x <= low, x + gap, jnp.where(x >= high, x - gap, x))
        return lax.clamp(low, moved, high)

    return sides.each(leaf, x, otherwise=x)


def evaluate_from_inside(objective: Objective, sides: Sides, x: Vector) -> tuple[Any, Vector, Any]:
    """`objective(x)`, with its NaN slopes from just inside. The loop keeps it to one copy of f."""
    # An accelerator would ask its host at each turn of the loop, so it has one only if it must.
    if _needs_no_limits(objective, sides) or (for_cpu() is False and _is_smooth(objective, x)):
        return objective(x)

    def attempt(carry: Any) -> Any:
        turn, _, (value, aux), known = carry
        first, inside = turn == 0, _inside(sides, x, turn)
        found, grad, extra = objective(select(first, x, inside))
        value, aux = select(first, (found, extra), (value, aux))
        grad = vec.each(lambda old, new: jnp.where(jnp.isnan(old), new, old), known, grad)
        spoiled = functools.reduce(jnp.logical_or, (jnp.isnan(leaf).any() for leaf in grad))
        again = spoiled & ~vec.all_equal(inside, x) & jnp.isfinite(value) & (turn < 2)
        return vec.cast_like((turn + 1, again, (value, aux), grad), carry)

    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), objective.shapes)
    unknown = vec.each(lambda leaf: jnp.full_like(leaf, jnp.nan), x)
    start = jnp.int32(0), jnp.asarray(True), tuple(blank), unknown
    *_, (value, aux), grad = lax.while_loop(lambda carry: carry[1], attempt, start)
    return value, grad, aux


def off_held_bounds(objective: Objective, face: Space, x: Vector) -> Vector:
    """Where to take curvature. Only that of the free variables is used, and they stay put."""
    if _needs_no_limits(objective, face.sides):
        return x
    shift = vec.sub(_inside(face.sides, x, 1), x)
    return vec.add(x, vec.sub(shift, face.where_free(shift, 0)))
