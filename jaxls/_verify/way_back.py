"""From a well that rounding has dug, find a point toward the start at which f can be trusted."""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.samples import Line, Samples


def _travelled(seen: Inspection) -> Vector:
    return seen.whole_space.tangent(seen.start, vec.sub(seen.point.x, seen.start))


def from_start(seen: Inspection) -> Line:
    """A bisection with a level that nothing meets, so at 1, 1/2, 1/4 and so on of the way to x."""
    one = jnp.ones_like(seen.value)
    return Line(
        origin=seen.point._replace(
            x=seen.start, value=seen.start_value.astype(seen.point.value.dtype)
        ),
        direction=_travelled(seen),
        length=one,
        first_step=one,
        last_step=one,
        is_scan=jnp.asarray(False),
        level=-jnp.inf * one,
        twin_gap=limits.TWIN * one,
    )


def trusted_share(seen: Inspection, samples: Samples) -> Array:
    """Of the way, the most at which f is under its start and changes as its slopes say, or 0."""
    pairs = samples.all
    # In a well the slopes are so steep that a wide miss could be a small share of the growth.
    size = limits.SWAMPED * jnp.maximum(jnp.abs(seen.start_value + pairs.change), -pairs.change)
    agrees = pairs.noise < limits.SWAMPED * jnp.minimum(jnp.abs(pairs.growth), size)
    return jnp.max(jnp.where(agrees & (pairs.change < 0), pairs.step, 0))


def point_at(seen: Inspection, share: Array) -> Vector:
    return seen.whole_space.curve(seen.start, _travelled(seen), share)[0]
