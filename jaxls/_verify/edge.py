"""Where f is flat on one side of a ray, does its slope end as a hinge's does, or only die away?"""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg.vectors import quotient
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.samples import Line, Samples


def level_of(seen: Inspection, noise: Array) -> Array:
    """A rise that is clear of the noise, and of terms that rounding has flattened."""
    return jnp.maximum(limits.RISEN * seen.margin(noise), seen.eps**0.75 * seen.descent)


def toward_edge(seen: Inspection, side: Line, rose_at: Array, noise: Array) -> Line:
    """Bisect for where f begins to rise. Each twin measures the decay length farther in."""
    return side._replace(
        first_step=jnp.maximum(quotient(limits.FARTHEST, side.length), rose_at) / 2,
        is_scan=jnp.asarray(False),
        level=level_of(seen, noise),
        twin_gap=jnp.full_like(noise, limits.INWARD),
    )


def dies_away(seen: Inspection, samples: Samples, length: Array) -> Array:
    """Whether the edge is neither a hinge nor a stair."""
    pairs, level = samples.all, level_of(seen, samples.noise)
    is_outside = pairs.change <= level
    inside = samples.at(jnp.argmin(jnp.where(is_outside, jnp.inf, pairs.step)))
    outside = samples.at(jnp.argmax(jnp.where(is_outside, pairs.step, -1)))
    decay = quotient(inside.change, inside.slope)
    sharpens = quotient(inside.twin_change, inside.twin_slope) > limits.SHARP * decay
    is_a_hinge = (decay > 0) & (decay * length < limits.LOCAL) & sharpens
    # Rounding makes f jump, beyond what its slope explains, when a variable that cancels grows.
    # A great jump is a feature of f that is narrower than the last interval.
    width = inside.step - outside.step + seen.eps * (inside.step + quotient(1, length))
    jump = 1 - quotient(outside.change, inside.change) - quotient(width, jnp.abs(decay))
    is_a_stair = (decay == 0) | ((jump > limits.AGREES) & (inside.change < limits.RISEN * level))
    return (inside.change <= level) | ~(is_a_hinge | is_a_stair)
