"""Two lines that are sampled by bisection.

Where f is flat on one side of a ray, does its slope end as a hinge's does, or only die away? And
from a well that rounding has dug, where toward the start can f be trusted?
"""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, quotient
from jaxls._verify import thresholds
from jaxls._verify.inspection import Inspection
from jaxls._verify.samples import SampledLine, Samples


def level_of(here: Inspection, noise: Array) -> Array:
    """A rise that is clear of the noise, and of terms that rounding has flattened."""
    return jnp.maximum(thresholds.RISEN * here.margin(noise), here.eps**0.75 * here.descent)


def toward_edge(here: Inspection, side: SampledLine, rose_at: Array, noise: Array) -> SampledLine:
    """Bisect for where f begins to rise. Each twin measures the decay length farther in."""
    far = jnp.maximum(quotient(thresholds.FARTHEST, side.length), rose_at)
    return side._replace(
        # Off the round steps. At step 1 an amplitude is exactly 0, and hides the other variables.
        first_step=far * (1 + thresholds.LOCAL) / 2,
        is_scan=jnp.asarray(False),
        level=level_of(here, noise),
        twin_gap=jnp.full_like(noise, thresholds.INWARD),
    )


def dies_away(here: Inspection, samples: Samples, direction: Vector) -> Array:
    """Whether the edge is neither a hinge nor a stair."""
    pairs, level = samples.all, level_of(here, samples.noise)
    length, is_outside = here.share_of_reach(direction), pairs.change <= level
    inside = samples.at(jnp.argmin(jnp.where(is_outside, jnp.inf, pairs.step)))
    outside = samples.at(jnp.argmax(jnp.where(is_outside, pairs.step, -1)))
    decay = quotient(inside.change, inside.slope)
    sharpens = quotient(inside.twin_change, inside.twin_slope) > thresholds.SHARP * decay
    # Slopes may be noise, so the values too must grow no faster than the highest power allows.
    power, gap = thresholds.INWARD / (thresholds.SHARP - 1), inside.twin_step - inside.step
    sharpens &= inside.twin_change < inside.change * (1 + gap / decay / power) ** power
    is_a_hinge = (decay > 0) & (decay * length < thresholds.LOCAL) & sharpens
    # Rounding makes f jump, beyond what its slope explains, when a variable that cancels grows.
    # A great jump is a feature of f that is narrower than the last interval.
    width = inside.step - outside.step + here.eps * (inside.step + quotient(1, length))
    jump = 1 - quotient(outside.change, inside.change) - quotient(width, jnp.abs(decay))
    is_a_stair = (jump > thresholds.AGREES) & (inside.change < thresholds.RISEN * level)
    return (inside.change <= level) | ~(is_a_hinge | is_a_stair | (decay == 0))


def travelled(here: Inspection) -> Vector:
    return here.problem.space.tangent(here.so_far.start, vec.sub(here.point.x, here.so_far.start))


def from_start(here: Inspection) -> SampledLine:
    """A bisection with a level that nothing meets, so at 1, 1/2, 1/4 and so on of the way to x."""
    one, so_far = jnp.ones_like(here.value), here.so_far
    value = so_far.start_value.astype(here.point.value.dtype)
    return SampledLine(
        origin=here.point._replace(x=so_far.start, value=value),
        direction=travelled(here),
        length=one,
        slope=0 * one,
        curvature=0 * one,
        first_step=one,
        last_step=one,
        is_scan=jnp.asarray(False),
        level=-jnp.inf * one,
        twin_gap=-thresholds.TWIN * one,  # toward the start, as x may lie against a wall
    )


def trusted_share(here: Inspection, samples: Samples) -> Array:
    """Of the way, the most at which f is under its start and changes as its slopes say, or 0."""
    pairs, first = samples.all, here.so_far.start_value
    # In a well the slopes are so steep that a wide miss could be a small share of the growth.
    size = thresholds.SWAMPED * jnp.maximum(jnp.abs(first + pairs.change), -pairs.change)
    agrees = pairs.noise < thresholds.SWAMPED * jnp.minimum(jnp.abs(pairs.growth), size)
    return jnp.max(jnp.where(agrees & (pairs.change < 0), pairs.step, 0))
