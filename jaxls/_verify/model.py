"""The first stage: how noisy is f, and does it follow its quadratic model? Most fits end here."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import quotient
from jaxls._problem.problem import Problem, Seen
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, evaluate_while
from jaxls._verify.noise import neighbour, unexplained

_NEWTONS_PROBE = 1  # it follows one neighbour, and the others follow only if doubt is left


class Nearby(NamedTuple):
    """What the probes near x have shown."""

    probes: Array
    noise: Array
    error: Array  # in x, relative
    change: Array  # of f along Newton's step
    mismatch: Array  # of the slope there, as a share of the model's rise in slope
    kinked: Array  # the raveled variable whose slope alone has jumped there, or −1


def _step(seen: Inspection) -> Array:
    """Along Newton's. Over less than √ε, the change in the slope would be lost in rounding."""
    return jnp.maximum(quotient(seen.eps**0.5, seen.distance), 1)


def _gain(seen: Inspection) -> Array:
    return -seen.curvature.newton.slope / 2


def _is_enough(seen: Inspection, near: Nearby, gain: Array) -> Array:
    """Whether x is within `rtol` of the model's minimum, and no more than `gain` is left."""
    return (seen.distance <= seen.rtol) & (gain <= seen.tolerable_gain + seen.margin(near.noise))


def follows_model(seen: Inspection, near: Nearby) -> Array:
    rise = _step(seen) ** 2 * seen.curvature.newton.curvature
    return (near.mismatch < limits.FOLLOWS) & (near.change <= seen.allowance(near.noise) + rise)


def follows_closely(seen: Inspection, near: Nearby) -> Array:
    return follows_model(seen, near) & (near.mismatch < limits.FOLLOWS_CLOSELY)


def is_settled(seen: Inspection, near: Nearby) -> Array:
    """Plainly a minimum: every direction curves firmly up, and Newton's step finishes the solve."""
    # The mismatch grows with the distance, and its square is the share of the gain that is left.
    left = (near.mismatch / _step(seen)) ** 2 * _gain(seen)
    firm = jnp.min(seen.curvature.firmness) > seen.least_firmness(seen.margin(near.noise))
    # If rounding in the slopes moves the minimum this far, the curvature may be rounding too.
    is_sharp = near.error < limits.SWAMPED
    return follows_closely(seen, near) & _is_enough(seen, near, left) & firm & is_sharp


def should_advance(seen: Inspection, near: Nearby, best_distance: Array) -> Array:
    """Whether Newton's step is worth taking: f clearly falls, or the steps are converging."""
    gain = _gain(seen)
    falls = (_step(seen) == 1) & (near.change < -limits.AGREES * gain)
    falls &= gain > limits.RISEN * seen.margin(near.noise)
    converges = follows_model(seen, near) & (seen.distance < best_distance / 2)
    return (falls | converges) & ~_is_enough(seen, near, gain) & ~is_settled(seen, near)


def _kinked(seen: Inspection, found: Seen) -> Array:
    """After Newton's step the model has no gradient, so what is there is the jump over a kink."""
    if seen.curvature.valley is None:
        return jnp.int32(-1)
    jumps = jnp.abs(quotient(vec.ravel(found.point.grad), seen.curvature.valley.roots))
    alone = jnp.sum(vec.count(jumps > limits.ALIGNED * jnp.max(jumps))) == 1
    return jnp.where(alone & (found.slope > 0), jnp.argmax(jumps).astype(jnp.int32), -1)


def _probe(problem: Problem, seen: Inspection, near: Nearby) -> Nearby:
    point, curvature, is_newtons = seen.point, seen.curvature, near.probes == _NEWTONS_PROBE
    nudge = neighbour(
        seen.space, point.x, curvature.scales.peers, seen.eps, jnp.maximum(near.probes - 1, 0)
    )
    direction = vec.select(is_newtons, curvature.newton.vector, nudge)
    step = jnp.where(is_newtons, _step(seen), 1)
    found, slope = (
        problem.evaluate_along(point, direction, step),
        vec.dot(point.ambient_grad, direction),
    )
    miss = curvature.miss(vec.sub(found.point.x, point.x), vec.sub(found.point.grad, point.grad))
    noise, rise = unexplained(found, slope, step), step * curvature.newton.curvature
    mismatch = quotient(jnp.abs(found.slope - slope - rise), jnp.maximum(rise, 0), jnp.inf)
    # Over a short step, what the slopes and their mismatch leave unexplained is noise too.
    counts = jnp.isfinite(noise) & (~is_newtons | (mismatch < limits.FOLLOWS_CLOSELY))
    noise = jnp.where(is_newtons, jnp.where(step > 1, noise - mismatch * step * rise, 0), noise)
    return Nearby(
        probes=near.probes + 1,
        noise=jnp.maximum(near.noise, jnp.where(counts, noise, 0)),
        error=jnp.maximum(near.error, jnp.where(counts, seen.share_of_size(miss), 0)),
        change=jnp.where(is_newtons, found.change, near.change),
        mismatch=jnp.where(is_newtons, mismatch, near.mismatch),
        kinked=jnp.where(is_newtons, _kinked(seen, found), near.kinked),
    )


def probe_nearby(
    problem: Problem, seen: Inspection, best_distance: Array, in_valley: Array, meter: Meter
) -> tuple[Nearby, Meter]:
    def wanted(near: Nearby) -> Array:
        decided = (is_settled(seen, near) | should_advance(seen, near, best_distance)) & ~in_valley
        return (near.probes <= _NEWTONS_PROBE) | ((near.probes <= limits.NEIGHBOURS) & ~decided)

    zero = jnp.zeros_like(seen.value)
    start = Nearby(
        probes=jnp.int32(0),
        noise=zero,
        error=zero,
        change=zero,
        mismatch=zero,
        kinked=jnp.int32(-1),
    )
    return evaluate_while(wanted, lambda near: _probe(problem, seen, near), start, meter)
