"""The check's first part: how noisy is f, and does it follow its quadratic model?

With the curvature, which takes n products, two evaluations settle a plain minimum.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector, first_of, quotient
from jaxls._problem.problem import Evaluation
from jaxls._problem.space import Space
from jaxls._verify import thresholds
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, repeat_while

_NEWTONS_PROBE = 1  # it follows one neighbour, and the others follow only in an inquiry


class Outcome(enum.IntEnum):
    MINIMUM = 0
    LOWER = 1  # `vector` is a step to a better point
    PLATEAU = 2
    STUCK = 3  # no minimum, and no way down was found
    WELL = 4  # f is rounding error, and `vector` is a point at which it is not
    DOUBT = 5  # only the inquiry can tell


class Conclusion(NamedTuple):
    outcome: Array
    vector: Vector  # from a minimum, a last correction
    ceiling: Array  # of f after that step
    by_model: Array  # the step is Newton's, and f follows the model along it
    is_settled: Array  # by the model alone
    advances: Array  # the step is Newton's, and no scan was needed
    error: Array  # in x, relative
    is_redundant: Array  # some direction leaves f unchanged
    runaway: Vector


class Nearby(NamedTuple):
    """What the probes near x have shown."""

    probes: Array
    noise: Array
    error: Array  # in x, relative
    change: Array  # of f along Newton's step
    mismatch: Array  # of the slope there, as a share of the model's rise in slope
    grad: Array  # there, raveled. Only a small problem keeps it.
    releases: Any  # a bound holds a variable at x, but not after Newton's step


def neighbour(space: Space, x: Vector, floors: Vector, eps: float, number: Array) -> Vector:
    """A step that changes the last digits of each variable, or of its floor if that is larger."""
    units = (2**thresholds.NEIGHBOURS >> number).astype(vec.scalar_dtype(x))
    share = jnp.minimum(eps * units, max(eps, thresholds.FARTHEST_NEIGHBOUR))
    z = space.tangent(x, vec.noise_like(x, number))
    sizes = vec.each(jnp.maximum, space.magnitudes(x, x), floors)
    lengths = space.magnitudes(x, z)
    return vec.times(vec.each(lambda size, z: share * quotient(size, z), sizes, lengths), z)


def unexplained(found: Evaluation, first_slope: Array, step: Array) -> Array:
    """The part of a change in f that the slopes at its two ends do not account for."""
    return jnp.abs(found.change - step * (first_slope + found.slope) / 2)


def _step(here: Inspection) -> Array:
    """Along Newton's. Over less than √ε, the change in the slope would be lost in rounding."""
    return jnp.maximum(quotient(here.eps**0.5, here.distance), 1)


def _is_enough(here: Inspection, near: Nearby, gain: Array) -> Array:
    """Whether x is within `rtol` of the model's minimum, and no more than `gain` is left."""
    is_near = (here.distance <= here.rtol) & jnp.logical_not(near.releases)
    return is_near & (gain <= here.tolerable_gain + here.margin(near.noise))


def follows_model(here: Inspection, near: Nearby) -> Array:
    rise = _step(here) ** 2 * here.curvature.newton.curvature
    return (near.mismatch < thresholds.FOLLOWS) & (near.change <= here.allowance(near.noise) + rise)


def is_settled(here: Inspection, near: Nearby) -> Array:
    """Given that f follows the model: all curves firmly up, and Newton's step ends the solve."""
    # The mismatch grows with the distance, and its square is the share of the gain that is left.
    left = (near.mismatch / _step(here)) ** 2 * here.gain
    firm = jnp.min(here.curvature.firmness) > here.least_firmness(here.margin(near.noise))
    # If rounding in the slopes moves the minimum this far, the curvature may be rounding too.
    is_sharp = (near.error < thresholds.SWAMPED) & (near.mismatch < thresholds.FOLLOWS_CLOSELY)
    is_a_well = here.dwarfs_start(near.noise) & here.is_all_noise(near.noise)
    is_a_well &= here.is_unexplained(near.noise)
    return _is_enough(here, near, left) & firm & is_sharp & ~is_a_well


def _clearly_falls(here: Inspection, near: Nearby) -> Array:
    falls = (_step(here) == 1) & (near.change < -thresholds.AGREES * here.gain)
    return falls & (here.gain > thresholds.RISEN * here.margin(near.noise))


def _probe(here: Inspection, near: Nearby) -> Nearby:
    point, curvature = here.point, here.curvature
    # With no slope, no side of x has been ruled out, and a kink may hide a fall on either.
    is_mirrored = (near.probes == 0) & (curvature.newton.slope == 0)
    is_newtons = (near.probes == _NEWTONS_PROBE) | is_mirrored
    number, newton = jnp.maximum(near.probes - 1, 0), curvature.newton.vector
    nudge = neighbour(here.space, point.x, curvature.scales.peers, here.eps, number)
    direction = select(is_newtons, vec.scale(jnp.where(is_mirrored, -1, 1), newton), nudge)
    step = jnp.where(is_newtons, _step(here), 1)
    found = here.problem.evaluate_along(point, direction, step)
    slope = vec.dot(point.ambient_grad, direction)
    miss = curvature.miss(vec.sub(found.point.x, point.x), vec.sub(found.point.grad, point.grad))
    noise, rise = unexplained(found, slope, step), step * curvature.newton.curvature
    off = jnp.abs(found.slope - slope - rise)  # 0 with no step, as when bounds hold every variable
    mismatch = quotient(off, jnp.maximum(rise, 0), jnp.where(off == 0, 0, jnp.inf))
    # Over a short step, what the slopes and their mismatch leave unexplained is noise too.
    counts = jnp.isfinite(noise) & (~is_newtons | (mismatch < thresholds.FOLLOWS_CLOSELY))
    noise = jnp.where(is_newtons, jnp.where(step > 1, noise - mismatch * step * rise, 0), noise)
    grad = vec.ravel(found.point.grad) if curvature.valley else near.grad
    slopes = point.ambient_grad, found.point.ambient_grad
    releases = here.space.sides.release(point.x, *slopes, 1 / step)
    worst = jnp.maximum(near.mismatch, mismatch)
    there = near._replace(change=found.change, mismatch=worst, grad=grad, releases=releases)
    return select(is_newtons, there, near)._replace(
        probes=near.probes + 1,
        noise=jnp.maximum(near.noise, jnp.where(counts, noise, 0)),
        error=jnp.maximum(near.error, jnp.where(counts, here.share_of_size(miss), 0)),
    )


def probe_nearby(here: Inspection, thorough: Any, meter: Meter) -> tuple[Nearby, Meter]:
    zero, valley = jnp.zeros_like(here.value), here.curvature.valley
    start = Nearby(
        probes=jnp.int32(0),
        noise=zero,
        error=zero,
        change=zero,
        mismatch=zero,
        grad=jnp.zeros_like(valley.roots) if valley else zero,
        releases=jnp.asarray(False),
    )
    last = select(thorough, thresholds.NEIGHBOURS, _NEWTONS_PROBE)
    probe = lambda near, meter: (_probe(here, near), meter)
    is_open = lambda near: near.probes <= last
    return repeat_while(is_open, probe, start, meter, cost=1, usually=_NEWTONS_PROBE + 1)


def certify(here: Inspection, near: Nearby) -> Conclusion:
    curvature, valley, follows = here.curvature, here.curvature.valley, follows_model(here, near)
    settled, has_stopped = follows & is_settled(here, near), here.so_far.has_stopped
    # A step that f cannot confirm is trusted only as far as a scan would go.
    reaches, best = here.share_of_reach(curvature.newton.vector), here.so_far.best_distance
    converges = follows & (here.distance < best / 2) & (reaches <= thresholds.FARTHEST)
    is_worthwhile = ~settled & ~_is_enough(here, near, here.gain)
    advances = (_clearly_falls(here, near) | converges) & is_worthwhile & has_stopped
    follows, advances = vec.shared((follows, advances))
    # In a valley that bends, or at a kink, a long step of Newton's shows nothing.
    is_plain = follows & ~jnp.any(valley.weak_axes(here.valley_width)) if valley else follows
    is_close = follows & (near.mismatch < thresholds.FOLLOWS_CLOSELY)
    outcome = first_of(
        (here.must_go_back(near.noise), Outcome.DOUBT),
        (advances & (is_plain | is_close | (reaches < thresholds.LOCAL)), Outcome.LOWER),
        (~is_plain, Outcome.DOUBT),
        (settled, Outcome.MINIMUM),
        (~has_stopped, Outcome.STUCK),
        otherwise=Outcome.DOUBT,
    )
    return Conclusion(
        outcome=outcome,
        vector=curvature.newton.vector,
        ceiling=here.ceiling(near.noise),
        by_model=follows,
        is_settled=settled,
        advances=advances,
        error=jnp.maximum(jnp.maximum(near.error, here.share_of_size(curvature.error)), here.eps),
        is_redundant=jnp.asarray(False),
        runaway=vec.each(lambda leaf: jnp.zeros_like(leaf, bool), here.point.x),
    )
