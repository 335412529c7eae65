"""The noise in f, from points a few units of rounding away."""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Seen
from jaxls._problem.space import Space
from jaxls._verify import thresholds as limits


def neighbour(space: Space, x: Vector, floors: Vector, eps: float, number: Array) -> Vector:
    """A step that changes the last digits of each variable, or of its floor if that is larger."""
    units = (2**limits.NEIGHBOURS >> number).astype(vec.scalar_dtype(x))
    share = jnp.minimum(eps * units, max(eps, limits.FARTHEST_NEIGHBOUR))
    z = space.tangent(x, vec.noise_like(x, number))
    sizes = vec.each(jnp.maximum, space.magnitudes(x, x), floors)
    return vec.times(
        vec.each(lambda size, z: share * vec.quotient(size, z), sizes, space.magnitudes(x, z)), z
    )


def unexplained(seen: Seen, first_slope: Array, step: Array) -> Array:
    """The part of a change in f that the slopes at its two ends do not account for."""
    return jnp.abs(seen.change - step * (first_slope + seen.slope) / 2)
