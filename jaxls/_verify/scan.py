"""Does f rise on both sides of each doubtful ray? Sides are numbered 2·ray and 2·ray + 1."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, quotient, select
from jaxls._problem.problem import Problem
from jaxls._verify import rays
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, evaluate_while, repeat_while


class Response(enum.IntEnum):
    NONE = 0
    SLIGHT = 1  # or the side ends at a bound, and so does not run away
    ROSE = 2


class Fall(NamedTuple):
    """The lowest change that is beyond doubt, or 0."""

    change: Array
    side: Array
    step: Array


class Findings(NamedTuple):
    noise: Array
    error: Array  # in x, relative
    fall: Fall
    contradicted: Array  # f rises where its slope says that it falls


class Scan(NamedTuple):
    findings: Findings
    side: Array  # the next, or negative when none is left
    last_response: Array
    edge_side: Array  # the first that rose opposite a flat one, or −1
    edge_step: Array  # at which it rose
    has_flat_side: Array


class Side(NamedTuple):
    number: Array
    direction: Vector
    slope: Array
    curvature: Array
    length: Array  # of the direction, in reaches
    first_step: Array
    last_step: Array


class Sample(NamedTuple):
    step: Array
    change: Array
    slope: Array


class Pair(NamedTuple):
    """A sample and, if f has changed there, its twin just beyond. That shows the noise there."""

    taken: Array
    first: Sample
    twin: Sample
    blocked: Array  # bounds have taken away half of the step, or more


def side_of(seen: Inspection, number: Array, margin: Array) -> Side:
    ray = rays.ray(seen, number // 2, margin)
    direction = vec.scale(1 - 2 * (number % 2), ray.vector)
    length = seen.share_of_reach(ray.vector)
    # A scan begins where the model says that f has clearly changed, and well within reach.
    by_curvature = jnp.sqrt(
        quotient(limits.FLAT * limits.RISEN * margin, jnp.abs(ray.curvature), jnp.inf)
    )
    by_slope = quotient(limits.RISEN * margin, jnp.abs(ray.slope), jnp.inf)
    first = jnp.minimum(
        jnp.minimum(by_curvature, by_slope), quotient(limits.GROWTH * limits.LOCAL, length)
    )
    first = jnp.maximum(first, quotient(seen.eps, length))
    promising = (number == 2 * rays.NEWTON) & (-ray.slope > margin)
    unfelt = (number // 2 >= rays.FIRST_AXIS) & (ray.slope == 0) & (ray.curvature == 0)
    return Side(
        number=number,
        direction=direction,
        slope=vec.dot(seen.point.ambient_grad, direction),
        curvature=ray.curvature,
        length=length,
        first_step=jnp.where(promising, jnp.minimum(first, 1), first),
        last_step=jnp.maximum(
            quotient(jnp.where(unfelt, limits.FARTHEST_UNFELT, limits.FARTHEST), length), 1
        ),
    )


def _is_finite(sample: Sample) -> Array:
    return jnp.isfinite(sample.change + sample.slope)


def measure(
    problem: Problem, seen: Inspection, side: Side, step: Array, margin: Array, meter: Meter
) -> tuple[Pair, Meter]:
    def wanted(pair: Pair) -> Array:
        changed = _is_finite(pair.first) & (jnp.abs(pair.first.change) > margin)
        return pair.taken <= vec.count(changed)

    def probe(pair: Pair) -> Pair:
        decay = jnp.minimum(jnp.abs(quotient(pair.first.change, pair.first.slope, jnp.inf)), step)
        least = limits.NOISE_MARGIN * seen.eps * (step + quotient(1, side.length))
        at = step + jnp.where(pair.taken == 0, 0, jnp.maximum(limits.TWIN * decay, least))
        found = problem.evaluate_along(seen.point, side.direction, at)
        sample, blocked = Sample(step=at, change=found.change, slope=found.slope), pair.blocked
        if (bend := seen.space.bend(seen.point, side.direction, at, found.point)) is not None:
            made = seen.share_of_reach(vec.sub(found.point.x, seen.point.x))
            blocked = bend.clipped & (made <= at * side.length / 2)
        first = select(pair.taken == 0, sample, pair.first)
        return Pair(taken=pair.taken + 1, first=first, twin=sample, blocked=blocked)

    blank = Sample(*[jnp.zeros_like(step)] * 3)
    start = Pair(taken=jnp.int32(0), first=blank, twin=blank, blocked=jnp.asarray(False))
    return evaluate_while(wanted, probe, start, meter)


def _growth(pair: Pair) -> Array:
    """From the sample to its twin, by their slopes."""
    return (pair.twin.step - pair.first.step) * (pair.first.slope + pair.twin.slope) / 2


def _noise(pair: Pair) -> Array:
    return jnp.abs(pair.twin.change - pair.first.change - _growth(pair))


def _has_one_slope(pair: Pair) -> Array:
    first = pair.first
    size = jnp.abs(first.slope) + quotient(jnp.abs(first.change), first.step)
    return jnp.abs(pair.twin.slope - first.slope) <= limits.AGREES * size


def _is_steady(pair: Pair, margin: Array, eps: float) -> Array:
    size, noise, closely = jnp.abs(pair.first.change), _noise(pair), limits.AGREES**2
    # A narrow valley turns the slope too, but there the two slopes predict the values closely.
    predicted = noise + margin + eps * size < closely * jnp.abs(_growth(pair))
    return (pair.taken == 2) & (_has_one_slope(pair) | predicted) & (noise < closely * size)


def is_real(pair: Pair, margin: Array, eps: float) -> Array:
    """Whether the change is f's own. Far from x, rounding digs wells and raises walls too."""
    rounding = limits.FLAT * (margin + eps * jnp.abs(pair.first.change))
    explained = _noise(pair) <= limits.AGREES * jnp.abs(_growth(pair)) + rounding
    return _is_steady(pair, margin, eps) & explained


def is_swamped(pair: Pair, margin: Array, eps: float, descent: Array) -> Array:
    # Within a few units of rounding of x, the twin cannot be near, so it proves nothing.
    is_near = pair.twin.step - pair.first.step <= limits.AGREES * pair.first.step
    noisy = _noise(pair) > jnp.maximum(limits.FLAT * margin, eps * descent)
    return (
        (pair.taken == 2)
        & is_near
        & ~_is_steady(pair, margin, eps)
        & (~_has_one_slope(pair) | noisy)
    )


def _has_fallen(seen: Inspection, side: Side, sample: Sample, margin: Array) -> Array:
    within_rtol = sample.step * side.length <= seen.rtol
    return sample.change < -margin - jnp.where(within_rtol, seen.tolerable_gain, 0)


def _has_overflowed(side: Side, pair: Pair) -> Array:
    """A variable that f does not feel may go from there to overflow between two probes."""
    ray = side.number // 2
    return (ray >= rays.UNFELT_TRAVELLED) & (ray < rays.FIRST_AXIS) & (pair.twin.change == jnp.inf)


def _contradicts(side: Side, sample: Sample, margin: Array) -> Array:
    """Whether f has risen along Newton's step, though the model or its own slope says it falls."""
    promised = sample.step * (side.slope + sample.step * side.curvature / 2)
    against_model = (promised < -limits.FLAT * margin) & (sample.change > margin)
    kept_falling = jnp.abs(sample.slope - side.slope) < -side.slope / 2
    jumped = kept_falling & (sample.change > limits.RISEN * margin)
    return (
        (side.number == 2 * rays.NEWTON)
        & (sample.step <= side.first_step)
        & (against_model | jumped)
    )


class _Outward(NamedTuple):
    findings: Findings
    step: Array
    response: Array
    ended: Array


def margin_at(seen: Inspection, noise: Array, reaches: Array) -> Array:
    """Far out, x is rounded more coarsely, and a sample's twin is rounded just as it is."""
    grown = reaches * (seen.margin(noise) + reaches * seen.eps**2 * seen.curvature.scales.energy)
    return jnp.where(reaches > limits.FARTHEST + 1, grown, seen.margin(noise))


def _goes_on_rising(before: _Outward, pair: Pair, margin: Array, eps: float) -> Array:
    """After a real rise, a steady one counts, though noise has grown past the twins' difference."""
    has_risen = before.response == Response.SLIGHT.value
    return has_risen & _is_steady(pair, margin, eps) & (pair.first.slope > 0)


def _rises_above_noise(pair: Pair) -> Array:
    """Whether a noisy rise still stands clear of its noise, with slopes that account for it."""
    first, is_clear = pair.first, pair.first.change > limits.NOISE_MARGIN * _noise(pair)
    return is_clear & _has_one_slope(pair) & (first.step * first.slope > first.change)


def _take_in(seen: Inspection, side: Side, before: _Outward, pair: Pair) -> _Outward:
    found, sample = before.findings, pair.first
    margin = margin_at(seen, found.noise, sample.step * side.length)
    real, swamped = (
        is_real(pair, margin, seen.eps),
        is_swamped(pair, margin, seen.eps, seen.descent),
    )
    fell = real & _has_fallen(seen, side, sample, margin)
    rose = (real | _goes_on_rising(before, pair, margin, seen.eps)) & (
        sample.change > limits.RISEN * margin
    )
    contradicted = real & _contradicts(side, sample, margin)
    response = first_of(
        # A slight rise on the way into noise may be noise too.
        (swamped & ~_rises_above_noise(pair), Response.NONE),
        (
            rose | _has_overflowed(side, pair) | (before.response == Response.ROSE.value),
            Response.ROSE,
        ),
        ((real & (sample.change > limits.FLAT * margin)) | pair.blocked, Response.SLIGHT),
        otherwise=before.response,
    )
    # Rounding errors may be alike for a few units. If they differ this near, they are those of x.
    local = sample.step * side.length < limits.LOCAL
    at_x, finite = local | (sample.step <= side.first_step), _is_finite(pair.twin)
    # With no curvature to go by, the slopes at two distances place the minimum.
    secant = (
        sample.step
        * side.length
        * quotient(jnp.abs(side.slope), jnp.abs(sample.slope - side.slope))
    )
    fall = Fall(change=sample.change, side=side.number, step=sample.step)
    found = Findings(
        noise=jnp.maximum(found.noise, jnp.where(swamped & at_x & finite, _noise(pair), 0)),
        error=jnp.maximum(found.error, jnp.where(rose, secant, 0)),
        fall=select(fell & (sample.change < found.fall.change), fall, found.fall),
        contradicted=contradicted,
    )
    lost = ~finite | (swamped & ~at_x)
    ended = rose | contradicted | lost | (sample.step >= side.last_step) | (side.length == 0)
    growth = jnp.where(local & (fell | (pair.taken == 1)), limits.GROWTH**2, limits.GROWTH)
    # Step 1 is the ray's own guess, so it is never skipped.
    farther = jnp.minimum(growth * sample.step, jnp.where(sample.step < 1, 1, side.last_step))
    return _Outward(
        found, step=jnp.where(ended, sample.step, farther), response=response, ended=ended
    )


def scan_side(
    problem: Problem, seen: Inspection, side: Side, findings: Findings, meter: Meter
) -> tuple[_Outward, Meter]:
    """Go outward until f has risen, has turned to noise, or is out of reach."""

    def one_distance(now: _Outward, meter: Meter) -> tuple[_Outward, Meter]:
        pair, meter = measure(problem, seen, side, now.step, seen.margin(now.findings.noise), meter)
        return _take_in(seen, side, now, pair), meter

    start = _Outward(findings, side.first_step, jnp.int32(Response.NONE), jnp.asarray(False))
    return repeat_while(lambda now: ~now.ended, one_distance, start, meter)


def _after_side(seen: Inspection, scan: Scan, side: Side, outward: _Outward) -> Scan:
    is_second, responses = scan.side % 2 == 1, (outward.response, scan.last_response)
    is_flat = is_second & (jnp.minimum(*responses) == Response.NONE.value) & (side.length > 0)
    rose, has_edge = outward.response == Response.ROSE.value, scan.edge_side >= 0
    is_edge = is_flat & (jnp.maximum(*responses) == Response.ROSE.value) & ~has_edge
    ray = rays.next_ray(seen, scan.side // 2, seen.margin(outward.findings.noise))
    return Scan(
        findings=outward.findings,
        side=first_of(
            (outward.findings.contradicted, -1), (is_second, 2 * ray), otherwise=scan.side + 1
        ),
        last_response=outward.response,
        edge_side=jnp.where(is_edge, scan.side - vec.count(~rose), scan.edge_side),
        edge_step=jnp.where(rose & ~has_edge, outward.step, scan.edge_step),
        has_flat_side=scan.has_flat_side | (is_flat & (scan.side // 2 >= rays.FIRST_AXIS)),
    )


def scan_rays(
    problem: Problem, seen: Inspection, noise: Array, wanted: Array, meter: Meter
) -> tuple[Scan, Meter]:
    def one_side(scan: Scan, meter: Meter) -> tuple[Scan, Meter]:
        side = side_of(seen, scan.side, seen.margin(scan.findings.noise))
        outward, meter = scan_side(problem, seen, side, scan.findings, meter)
        return _after_side(seen, scan, side, outward), meter

    zero, no = jnp.zeros_like(noise), jnp.asarray(False)
    none = Fall(change=zero, side=jnp.int32(2 * rays.NEWTON), step=zero + 1)
    start = Scan(
        findings=Findings(noise=noise, error=zero, fall=none, contradicted=no),
        side=first_of((wanted, 0), otherwise=-1),
        last_response=jnp.int32(Response.NONE),
        edge_side=jnp.int32(-1),
        edge_step=zero,
        has_flat_side=no,
    )
    return repeat_while(lambda scan: scan.side >= 0, one_side, start, meter)
