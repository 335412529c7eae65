"""The check's second part: sample f around a point that is in doubt, and name what that shows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, quotient, select
from jaxls._problem.problem import Problem
from jaxls._verify import certificate, edge, profile, rays, scan, way_back
from jaxls._verify import thresholds as limits
from jaxls._verify.certificate import Conclusion, Nearby, Outcome, may_be_rounding
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter


class Circumstances(NamedTuple):
    has_stopped: Array
    may_go_back: bool
    trusts_start: Any  # f was found to be good there


class Walked(NamedTuple):
    """What a profile says. All is false if none was walked."""

    runs_away: Array
    at_kink: Array  # a minimum
    is_level: Array
    step: Vector  # to its lowest point
    change: Array  # there, or 0
    tangent: Vector


def is_a_well(seen: Inspection, noise: Array) -> Array:
    """Whether rounding may have dug it: f is noise, and not because its terms cancel."""
    unexplained = limits.SWAMPED * noise > seen.eps * seen.curvature.scales.energy
    # In a well the curvature is rounding too, and would explain any noise.
    dwarfs_start = (limits.SWAMPED * noise > jnp.abs(seen.start_value)) & (seen.start_value != 0)
    return may_be_rounding(seen, noise) & (unexplained | dwarfs_start)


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
    rose = (scanned.responses > scan.Response.NONE.value) & (
        scanned.responses <= scan.Response.ROSE.value
    )
    held = seen.space.sides.hold(seen.point.x, seen.point.ambient_grad)
    return unfelt & ~jnp.any(rose) & (seen.value != 0) & ~held


def _kinked(seen: Inspection, near: Nearby, roots: Array) -> Array:
    """The raveled variable whose slope alone has jumped, or −1.

    After Newton's step the model has no gradient, so what is there is the jump over a kink.
    """
    jumps = jnp.abs(quotient(near.grad, roots))
    largest = jnp.argmax(jumps).astype(jnp.int32)
    alone = jnp.sum(vec.count(jumps > limits.ALIGNED * jumps[largest])) == 1
    return jnp.where(alone & near.overshoots, largest, -1)


def _walk(
    problem: Problem, seen: Inspection, near: Nearby, first: Conclusion, width: Array, meter: Meter
) -> tuple[Walked, Meter]:
    """Along a valley, or else across a kink."""
    x, no, valley = seen.point.x, jnp.asarray(False), seen.curvature.valley
    if valley is None or _has_few_bits(seen):
        return Walked(no, no, no, x, jnp.zeros_like(seen.value), x), meter
    leader, kinked = valley.leader(width), _kinked(seen, near, valley.roots)
    is_kink = (leader < 0) & (kinked >= 0) & ~first.by_model
    route = select(is_kink, profile.across_kink(seen, kinked), profile.along_valley(seen, leader))
    wanted = is_kink | (leader >= 0)
    found, meter = profile.walk(problem, seen, route, seen.margin(near.noise), wanted, meter)
    return Walked(
        runs_away=~is_kink & profile.runs_away(found),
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


def inquire(
    problem: Problem,
    seen: Inspection,
    near: Nearby,
    first: Conclusion,
    given: Circumstances,
    meter: Meter,
) -> tuple[Conclusion, Meter]:
    """The conclusion in place of the certificate's, which is `first`."""
    width = certificate.valley_width(seen, given.has_stopped)
    walked, meter = _walk(problem, seen, near, first, width, meter)
    settled, walked_down = first.by_model & certificate.is_settled(seen, near), walked.change < 0
    decided = settled | first.advances | walked.runs_away | walked_down | walked.at_kink
    scans = given.has_stopped & ~decided
    may_go_back = given.has_stopped & given.may_go_back & (seen.descent > 0)
    scanned, meter = scan.scan_rays(problem, seen, near.noise, scans, may_go_back, meter)

    noise, went_back = scanned.samples.noise, scanned.last_line == scan.WAY_BACK
    side, _ = scan.side_of(seen, scanned.side, seen.margin(noise))
    share = way_back.trusted_share(seen, scanned.samples)
    dies_away = (scanned.last_line == scan.EDGE) & edge.dies_away(
        seen, scanned.samples, side.length
    )
    is_unsure = (
        is_hidden(seen, noise) | is_too_coarse(seen) | (went_back & jnp.any(scanned.edge_sides))
    )
    outcome = first_of(
        (went_back & (share < 1) & ((share > 0) | given.trusts_start), Outcome.WELL),
        (walked.runs_away, Outcome.PLATEAU),
        (walked_down | first.advances, Outcome.LOWER),
        (settled | walked.at_kink, Outcome.MINIMUM),
        (~scans | scanned.is_contradicted | is_a_well(seen, noise), Outcome.STUCK),
        (scanned.fall < 0, Outcome.LOWER),
        (dies_away | is_constant(seen, scanned), Outcome.PLATEAU),
        (has_gain_left(seen, noise) | is_unsure, Outcome.STUCK),
        otherwise=Outcome.MINIMUM,
    )
    outcome = vec.shared(outcome)
    change = jnp.where(walked_down, walked.change, scanned.fall)
    vector = select(scanned.fall < 0, vec.scale(scanned.fall_step, side.direction), first.vector)
    vector = select(walked_down, walked.step, vector)
    return Conclusion(
        outcome=outcome,
        vector=select(outcome == Outcome.WELL.value, way_back.point_at(seen, share), vector),
        ceiling=jnp.where(change < 0, seen.value + change / 2, seen.ceiling(noise)),
        by_model=first.by_model & (change == 0),
        advances=first.advances & ~walked_down,
        error=jnp.where(walked.at_kink, seen.rtol / 2, jnp.maximum(first.error, scanned.error)),
        is_redundant=jnp.any(scanned.flat_rays[rays.FIRST_AXIS :]) | walked.is_level,
        runaway=_leaders(seen, select(walked.runs_away, walked.tangent, side.direction)),
    ), meter
