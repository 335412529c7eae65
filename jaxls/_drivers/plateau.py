"""Tell a minimum from a plateau, by long moves of the variables that f no longer feels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.vectors import Vector

# Each move is a·max(|x|, |x0|) + b·x + c·(x0 − x). The first two are the two sides. After the last,
# c is bisected to find the edge of the flat region.
_MOVES = ((1, 0, 0), (-1, 0, 0), (0, -1 / 2, 0), (0, -3 / 4, 0), (0, -15 / 16, 0), (0, 0, 1))
MOVES = len(_MOVES) + 16


class Survey(NamedTuple):
    higher_sides: Array
    changed: Array  # f, by some move
    underflows: Array  # f is near the smallest number beside the flat region
    flat_share: Array  # of the way back to x0


def blank(like: Array) -> Survey:
    return Survey(jnp.int32(0), jnp.asarray(False), jnp.asarray(False), jnp.zeros_like(like))


def _share(survey: Survey, index: Array) -> Array:
    return survey.flat_share + jnp.exp2((len(_MOVES) - 1 - index).astype(survey.flat_share.dtype))


def long_move(survey: Survey, index: Array, x: Vector, start: Vector, numb: Vector) -> Vector:
    a, b, c = jnp.asarray(_MOVES, survey.flat_share.dtype)[jnp.minimum(index, len(_MOVES) - 1)]
    c = jnp.where(index < len(_MOVES), c, _share(survey, index))

    def move(x: Array, start: Array, numb: Array) -> Array:
        span = jnp.maximum(jnp.abs(x), jnp.abs(start))
        terms = vec.times((a, b, c), (jnp.where(span > 0, span, 1).astype(x.dtype), x, start - x))
        return jnp.where(numb, sum(terms), 0)

    return vec.each(move, x, start, numb)


def note(survey: Survey, index: Array, change: Array, margin: Array) -> Survey:
    """Record what move number `index` did to f. Changes within `margin` are rounding."""
    flat = jnp.abs(change) <= margin
    return Survey(
        survey.higher_sides + vec.count((index < 2) & ~(change <= margin)),
        survey.changed | ~flat,
        survey.underflows | (~flat & (change < jnp.finfo(change.dtype).tiny ** 0.75)),
        jnp.where(flat & (index >= len(_MOVES)), _share(survey, index), survey.flat_share),
    )


def is_minimum(survey: Survey, value: Array, untouched: Array) -> Array:
    """f rises on both sides, or never used these variables, or is a loss that has reached 0."""
    unused = ~survey.changed & untouched
    return (survey.higher_sides == 2) | unused | ((value == 0) & ~survey.underflows)
