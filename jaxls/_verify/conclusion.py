"""Run the stages of the check in order, and name what they found."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, select
from jaxls._problem.problem import Problem
from jaxls._verify import edge, model, profile, scan
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter


class Outcome(enum.IntEnum):
    MINIMUM = 0
    LOWER = 1  # `step` leads to a better point
    PLATEAU = 2
    STUCK = 3  # no minimum, and no way down was found


class Conclusion(NamedTuple):
    outcome: Array
    step: Vector  # to the better point, or from a minimum a last correction
    ceiling: Array  # of f after that step
    follows_model: Array  # f does, along Newton's step
    by_model: Array  # and `step` is that one
    advances: Array  # the step is Newton's, and no scan was needed
    error: Array  # in x, relative
    is_redundant: Array  # some direction leaves f unchanged
    runaway: Vector
    may_be_rounding: Array  # all of the fall since the start


class Walked(NamedTuple):
    """What a profile says. All is false if none was walked."""

    runs_away: Array
    fell: Array
    at_kink: Array  # a minimum
    is_level: Array
    step: Vector  # to its lowest point
    change: Array
    tangent: Vector


def is_all_noise(seen: Inspection, noise: Array) -> Array:
    """Whether f, and its fall since the start, have under two good digits."""
    large = noise > limits.SWAMPED * jnp.maximum(jnp.abs(seen.value), seen.descent)
    return large & (seen.value != 0)


def is_a_well(seen: Inspection, noise: Array) -> Array:
    """Whether rounding may have dug it: f is noise, and not because its terms cancel."""
    unexplained = limits.SWAMPED * noise > seen.eps * seen.curvature.scales.energy
    # In a well the curvature is rounding too, and would explain any noise.
    dwarfs_start = (limits.SWAMPED * noise > jnp.abs(seen.start_value)) & (seen.start_value != 0)
    return is_all_noise(seen, noise) & (unexplained | dwarfs_start)


def is_hidden(seen: Inspection, noise: Array) -> Array:
    """Whether noise, far beyond what rounding x or f explains, leaves under two digits of x."""
    far = seen.share_of_reach(seen.curvature.error) > limits.SWAMPED
    return far & seen.is_unexplained(noise)


def _has_few_bits(seen: Inspection) -> bool:
    return limits.NOISE_MARGIN * limits.VALUE_ULPS * seen.eps >= limits.SWAMPED


def is_too_coarse(seen: Inspection) -> Array:
    """In 16 bits a slope can hide in the margin of every scan, so only curvature is proof."""
    return _has_few_bits(seen) & (seen.value != 0) & (jnp.min(seen.curvature.firmness) == 0)


def has_gain_left(seen: Inspection, noise: Array) -> Array:
    tolerable = jnp.where(seen.distance <= seen.rtol, seen.tolerable_gain, 0)
    return seen.curvature.gain > 2 * seen.margin(noise) + tolerable


def is_constant(seen: Inspection, scanned: scan.Scan) -> Array:
    """A loss of exactly 0 that nothing can change has been reached. Any other constant has not."""
    unfelt = vec.max_abs(seen.curvature.scales.diagonal) == 0
    unmoved = (scanned.last_response == scan.Response.NONE.value) & (scanned.edge_side < 0)
    held = seen.space.sides.hold(seen.point.x, seen.point.ambient_grad)
    return unfelt & unmoved & (seen.value != 0) & ~held


def is_last_of_a_tail(seen: Inspection, found: Conclusion) -> Array:
    """Whether the lower point is out of reach, and lower by next to nothing."""
    slight = 2 * (seen.value - found.ceiling) <= limits.FLAT * seen.margin(0 * seen.value)
    far = seen.share_of_reach(found.step) >= 1
    return (found.outcome == Outcome.LOWER.value) & slight & far & ~seen.curvature.negative


def _walk(
    problem: Problem,
    seen: Inspection,
    near: model.Nearby,
    leader: Array,
    wanted: Array,
    meter: Meter,
) -> tuple[Walked, Meter]:
    """Across a kink if the slope of one variable has jumped, and otherwise along a valley."""
    x, no = seen.point.x, jnp.asarray(False)
    if seen.curvature.valley is None or _has_few_bits(seen):
        return Walked(no, no, no, no, vec.zeros_like(x), jnp.zeros_like(seen.value), x), meter
    is_kink = (leader < 0) & (near.kinked >= 0) & ~model.follows_model(seen, near)
    route = select(
        is_kink, profile.across_kink(seen, near.kinked), profile.along_valley(seen, leader)
    )
    wanted &= is_kink | (leader >= 0)
    found, meter = profile.walk(problem, seen, route, seen.margin(near.noise), wanted, meter)
    return Walked(
        runs_away=~is_kink & profile.runs_away(found),
        fell=found.best_change < 0,
        at_kink=is_kink & profile.is_enclosed(found),
        is_level=~is_kink & profile.is_level(found),
        step=vec.sub(vec.unravel(found.best_x, x), x),
        change=found.best_change,
        tangent=vec.unravel(found.centre.tangent, x),
    ), meter


def _leaders(seen: Inspection, v: Vector) -> Vector:
    """Which variables move most along `v`, each for its reach."""
    x, least = seen.point.x, limits.LEADING * seen.share_of_reach(v)
    leads = lambda size, reach, leaf: jnp.broadcast_to(size >= least * reach, leaf.shape)
    return vec.each(leads, seen.space.magnitudes(x, v), seen.curvature.scales.reach, x)


def examine(
    problem: Problem, seen: Inspection, best_distance: Array, has_stopped: Array, meter: Meter
) -> tuple[Conclusion, Meter]:
    """A solve that has not stopped is only looked at for a valley or a kink."""
    valley, newton = seen.curvature.valley, seen.curvature.newton.vector
    # A solve crawls in valleys that are far wider than those in which it stops.
    width = jnp.where(has_stopped, seen.eps**0.5, seen.eps**0.25)
    leader = jnp.int32(-1) if valley is None else valley.leader(width)

    near, meter = model.probe_nearby(problem, seen, best_distance, leader >= 0, meter)
    settled, follows = model.is_settled(seen, near), model.follows_model(seen, near)
    advances = model.should_advance(seen, near, best_distance) & has_stopped
    is_local = model.follows_closely(seen, near) | (seen.share_of_reach(newton) < limits.LOCAL)
    settled, follows, advances = vec.shared((settled, follows, advances))

    walked, meter = _walk(problem, seen, near, leader, ~(advances & is_local), meter)
    decided = settled | advances | walked.runs_away | walked.fell | walked.at_kink

    scans = has_stopped & ~decided
    scanned, meter = scan.scan_rays(problem, seen, near.noise, scans, meter)
    noise, error, fall, contradicted = scanned.findings
    fell = fall.change < 0
    has_edge = (scanned.edge_side >= 0) & ~fell & ~contradicted
    side = scan.side_of(seen, jnp.where(has_edge, scanned.edge_side, fall.side), seen.margin(noise))
    rim, meter = edge.find_edge(
        problem, seen, side, scanned.edge_step, seen.margin(noise), has_edge, meter
    )
    change, step = select(rim.fall < 0, (rim.fall, rim.step), (fall.change, fall.step))

    outcome = first_of(
        (walked.runs_away, Outcome.PLATEAU),
        (walked.fell | advances, Outcome.LOWER),
        (settled | walked.at_kink, Outcome.MINIMUM),
        (~scans | contradicted | is_a_well(seen, noise), Outcome.STUCK),
        (change < 0, Outcome.LOWER),
        (edge.dies_away(rim, side) | is_constant(seen, scanned), Outcome.PLATEAU),
        (has_gain_left(seen, noise) | is_hidden(seen, noise) | is_too_coarse(seen), Outcome.STUCK),
        otherwise=Outcome.MINIMUM,
    )
    change = jnp.where(walked.fell, walked.change, change)
    error = jnp.maximum(jnp.maximum(error, near.error), seen.share_of_size(seen.curvature.error))
    along = select(has_edge & (change == 0), newton, vec.scale(step, side.direction))
    return Conclusion(
        outcome=outcome,
        step=select(walked.fell, walked.step, along),
        ceiling=seen.value
        + jnp.where(change < 0, change / 2, jnp.minimum(seen.allowance(noise), seen.descent)),
        follows_model=follows,
        by_model=follows & (change == 0),
        advances=advances & ~walked.fell,
        error=jnp.where(walked.at_kink, seen.rtol / 2, jnp.maximum(error, seen.eps)),
        is_redundant=scanned.has_flat_side | walked.is_level,
        runaway=_leaders(seen, select(walked.runs_away, walked.tangent, side.direction)),
        may_be_rounding=has_stopped & is_all_noise(seen, noise) & (seen.descent > 0),
    ), meter
