"""The check's second part: sample f around a point that is in doubt, and name what that shows."""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector, first_of
from jaxls._verify import bisections, profile, scan, thresholds
from jaxls._verify.certificate import Conclusion, Nearby, Outcome
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter


def is_a_well(here: Inspection, noise: Array) -> Array:
    """Given that f is all noise: whether rounding has dug it, and its terms do not just cancel."""
    unexplained = thresholds.SWAMPED * noise > here.eps * here.curvature.scales.energy
    return unexplained | here.dwarfs_start(noise)


def is_hidden(here: Inspection, near: Nearby, follows_model: Array, margin: Array) -> Array:
    """Given noise: whether Newton's step is long, or neither slopes nor values can place x.

    A solve ends where a noisy slope happens to be 0, so a short step alone proves nothing.
    """
    firmness, far = here.curvature.firmness, here.share_of_reach(here.curvature.error)
    is_faint = jnp.any((firmness > 0) & (firmness < thresholds.RISEN * margin))
    has_noisy_slopes = ~follows_model | (near.error > thresholds.SWAMPED)
    return (far > thresholds.SWAMPED) | (is_faint & has_noisy_slopes)


def is_too_coarse(here: Inspection) -> Array:
    """In 16 bits a slope can hide in the margin of every scan, so only curvature is proof."""
    return here.has_few_bits & (here.value != 0) & (jnp.min(here.curvature.firmness) == 0)


def has_gain_left(here: Inspection, margin: Array) -> Array:
    tolerable = jnp.where(here.distance <= here.rtol, here.tolerable_gain, 0)
    return here.curvature.gain > 2 * margin + tolerable


def is_constant(here: Inspection, scanned: scan.Scan) -> Array:
    """A loss of exactly 0 that nothing can change has been reached. Any other constant has not."""
    unfelt = vec.max_abs(here.curvature.scales.diagonal) == 0
    held = here.space.sides.hold(here.point.x, here.point.ambient_grad)
    unmoved = jnp.all(scanned.responses <= scan.Response.NONE.value)
    return unfelt & unmoved & (here.value != 0) & ~held


def on_a_tail(here: Inspection, margin: Array) -> Vector:
    """The entries of x that have grown until f no longer feels them, and that its slope pushes on.

    At a minimum of the same curvature k, Newton's step −g/k would be short.
    """
    scales, x = here.curvature.scales, here.point.x
    least = jnp.finfo(margin.dtype).tiny / here.eps**0.5

    def leaf(x: Array, grad: Array, k: Array, growth: Array, unfelt: Array) -> Array:
        pushes = -(jnp.conj(grad) * x).real > thresholds.LOCAL * k * jnp.abs(x) * jnp.abs(x)
        # So far out, the slope or the curvature may have underflowed.
        is_lost = (unfelt & (pushes | (growth > here.eps**-1.5))) | ((k > 0) & (k < least))
        return jnp.where((growth > thresholds.FAR_GROWN) & is_lost, x, 0)

    return vec.each(leaf, x, here.point.grad, scales.diagonal, scales.growth, scales.unfelt(margin))


def _leaders(here: Inspection, v: Vector) -> Vector:
    """Which variables move most along `v`, each for its reach."""
    x, least = here.point.x, thresholds.LEADING * here.share_of_reach(v)
    leads = lambda size, reach, leaf: jnp.broadcast_to(size >= least * reach, leaf.shape)
    return vec.each(leads, here.space.magnitudes(x, v), here.curvature.scales.reach, x)


def inquire(
    here: Inspection, near: Nearby, first: Conclusion, meter: Meter
) -> tuple[Conclusion, Meter]:
    """The conclusion in place of the certificate's, which is `first`."""
    walked, meter = profile.findings(here, near, first.by_model, meter)
    settled, walked_down = first.is_settled, walked.change < 0
    decided = settled | first.advances | walked.runs_away | walked_down | walked.at_kink
    scans = here.so_far.has_stopped & ~decided
    scanned, meter = scan.scan_rays(here, near.noise, scans, meter)

    samples, noise = scanned.samples, scanned.samples.noise
    went_back, share = scanned.last_line == scan.WAY_BACK, bisections.trusted_share(here, samples)
    dies_away = (scanned.last_line == scan.EDGE) & bisections.dies_away(here, samples, scanned.step)
    margin, is_all_noise = here.margin(noise), here.is_all_noise(noise)
    tail = on_a_tail(here, margin)
    may_run_away, has_tail = walked.may_run_away(margin), vec.max_abs(tail) > 0
    # The way back has taken the place of an edge's bisection, so that edge is unknown.
    is_unsure = went_back & jnp.any(scanned.edge_sides)
    is_unsure |= has_gain_left(here, margin) | is_too_coarse(here)
    is_noisy = is_all_noise | here.is_unexplained(noise)
    is_unsure |= is_noisy & is_hidden(here, near, first.by_model, margin)
    outcome = first_of(
        (went_back & (share < 1) & ((share > 0) | here.so_far.trusts_start), Outcome.WELL),
        (walked.runs_away, Outcome.PLATEAU),
        (walked_down | first.advances, Outcome.LOWER),
        (settled | walked.at_kink, Outcome.MINIMUM),
        (~scans | scanned.is_contradicted | (is_all_noise & is_a_well(here, noise)), Outcome.STUCK),
        (scanned.fall < 0, Outcome.LOWER),
        (dies_away | may_run_away | has_tail | is_constant(here, scanned), Outcome.PLATEAU),
        (is_unsure, Outcome.STUCK),
        otherwise=Outcome.MINIMUM,
    )
    change = jnp.where(walked_down, walked.change, scanned.fall)
    step = select(scanned.fall < 0, scanned.step, first.vector)
    step = select(walked_down, walked.step, step)
    restart = here.problem.space.curve(here.so_far.start, bisections.travelled(here), share)[0]
    along = select(has_tail, tail, scanned.step)
    return first._replace(
        outcome=outcome,
        vector=select(outcome == Outcome.WELL.value, restart, step),
        ceiling=jnp.where(change < 0, here.value + change / 2, here.ceiling(noise)),
        by_model=first.by_model & (change == 0),
        advances=first.advances & ~walked_down,
        error=jnp.where(walked.at_kink, here.rtol / 2, jnp.maximum(first.error, scanned.error)),
        is_redundant=jnp.any(scanned.flat_rays[scan.FIRST_AXIS :]) | walked.is_level,
        runaway=_leaders(here, select(walked.runs_away | may_run_away, walked.tangent, along)),
    ), meter
