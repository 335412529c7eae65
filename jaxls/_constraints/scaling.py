"""How much f and each constraint change when x does, so that their units do not matter."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.space import Space
from jaxls._verify.scales import largest_of

PROBES = 4  # two random moves and their opposites, since one may cancel or meet a bound


def sizes_at(space: Space, x: Vector, start: Vector, least_share: float) -> Vector:
    """Of the variables. One that is near 0 gets a share of the largest, or of 1 if that is less."""
    now = space.magnitudes(x, x)
    floor = least_share * jnp.minimum(largest_of(now, space.magnitudes(start, start)), 1)
    return vec.each(lambda size: size + floor, now)


def sensitivity(
    function: Callable[[Vector], Array],
    at: Array,
    space: Space,
    x: Vector,
    sizes: Vector,
    step: float,
) -> Array:
    """The change in a function's entries for a move of x by `sizes`, measured over `step` of it.

    Unlike a gradient, this is not 0 at a stationary point, and needs no matrix.
    """

    def probe(number: Array, largest: Array) -> Array:
        z = space.tangent(x, vec.noise_like(x, number // 2))
        move = vec.times(vec.each(vec.ratio, sizes, space.magnitudes(x, z)), z)
        move = vec.times(vec.each(jnp.abs, vec.noise_like(sizes, number // 2 + PROBES)), move)
        change = jnp.abs(function(space.curve(x, move, step * (1 - 2 * (number % 2)))[0]) - at)
        return jnp.maximum(largest, jnp.where(jnp.isfinite(change), change, 0))

    return lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, jnp.zeros_like(at)) / step
