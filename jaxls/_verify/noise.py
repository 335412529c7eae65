"""The noise in f, from points a few units of rounding away."""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Seen
from jaxls._problem.space import Space

NEIGHBOURS = 4  # at 16, 8, 4 and 2 units: enough to change the rounding, and too few to bend f
_FARTHEST = 1 / 256  # relative. In 16 bits, a few units of rounding are a long way.


def neighbour(space: Space, x: Vector, floors: Vector, eps: float, number: Array) -> Vector:
    """A step that changes the last digits of each variable, or of its floor if that is larger."""
    units = (2**NEIGHBOURS >> number).astype(vec.scalar_dtype(x))
    share = jnp.minimum(eps * units, max(eps, _FARTHEST))
    z = space.tangent(x, vec.noise_like(x, number))
    sizes = vec.each(jnp.maximum, space.magnitudes(x, x), floors)
    return vec.times(
        vec.each(lambda size, z: share * vec.ratio(size, z), sizes, space.magnitudes(x, z)), z
    )


def unexplained(seen: Seen, first_slope: Array, step: Array) -> Array:
    """The part of a change in f that the slopes at its two ends do not account for."""
    return jnp.abs(seen.change - step * (first_slope + seen.slope) / 2)
