"""The directions that a scan may need, by number."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, select
from jaxls._verify.curvature import Ray
from jaxls._verify.inspection import Inspection
from jaxls._verify.scales import weighted_square

NEWTON, TRAVELLED, UNFELT_TRAVELLED, UNFELT_TO_ZERO, FIRST_AXIS = range(5)


def _way(seen: Inspection, number: Array | int, margin: Array) -> Vector:
    """The rays that come from where x has been, not from curvature."""
    x = seen.point.x

    def leaf_way(now: Array, start: Array, unfelt: Array) -> Array:
        way = jnp.where(number == UNFELT_TO_ZERO, -now, now - start)
        return jnp.where(unfelt | (number == TRAVELLED), way, jnp.zeros_like(way))

    return seen.space.tangent(
        x, vec.each(leaf_way, x, seen.start, seen.curvature.scales.unfelt(margin))
    )


def ray(seen: Inspection, number: Array, margin: Array) -> Ray:
    curvature, way = seen.curvature, _way(seen, number, margin)
    # The diagonal overstates a weak direction's curvature, which only makes a scan begin nearer.
    along_way = Ray(
        way,
        slope=vec.dot(seen.point.ambient_grad, way),
        curvature=weighted_square(seen.space, seen.point.x, way, curvature.scales.diagonal),
    )
    axis = curvature.axis(jnp.maximum(number - FIRST_AXIS, 0))
    return select(number == NEWTON, curvature.newton, select(number < FIRST_AXIS, along_way, axis))


def next_ray(seen: Inspection, after: Array, margin: Array) -> Array:
    """The number of the next ray that needs a scan, or −1."""
    unfelt = functools.reduce(jnp.logical_or, map(jnp.any, seen.curvature.scales.unfelt(margin)))
    ways = jnp.ones(UNFELT_TRAVELLED, bool), jnp.full(FIRST_AXIS - UNFELT_TRAVELLED, unfelt)
    needed = jnp.concatenate([*ways, seen.curvature.firmness <= seen.least_firmness(margin)])
    numbers, none = jnp.arange(len(needed), dtype=jnp.int32), len(needed)
    following = jnp.min(jnp.where(needed & (numbers > after), numbers, none))
    return jnp.where(following < none, following, -1)
