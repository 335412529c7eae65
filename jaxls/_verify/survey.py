"""Probe f around a point, one evaluation at a time.

`next_probe` gives a point, and `note` takes its value into a summary of a few numbers, so a survey
can stop and resume at any evaluation. The stages are:

1. `NOISE`: how much does f vary between neighbouring points? One is tried now, and more after 2.
2. `MODEL`: does f follow its quadratic model along Newton's step? Most fits end here.
3. `SCAN`: does f rise on both sides of each doubtful ray?
4. `EDGE`: where f is flat on one side, does its slope end, or only die away?
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, ratio, select
from jaxls._problem.problem import Problem, Seen
from jaxls._verify import inspection
from jaxls._verify.curvature import FARTHEST
from jaxls._verify.inspection import FIRST_AXIS, NEWTON, UNFELT_TRAVELLED, Inspection
from jaxls._verify.noise import NEIGHBOURS, neighbour, unexplained
from jaxls._verify.scales import FELT


class Stage(enum.IntEnum):
    CURVATURE, NOISE, MODEL, SCAN, EDGE = range(5)
    # How a survey ends:
    SETTLED = 5  # plainly a minimum, within Newton's step
    ADVANCE = 6  # Newton's step is worth taking
    SCANNED = 7
    RUNAWAY = 8  # f levels off on one side, without a minimum
    CONTRADICTED = 9  # f rises where its slope says that it falls


# The slope may miss the model's by this share, and Newton's steps still converge. Near a minimum
# they miss by far less, but at an inflection by 1/4, and on an exponential tail by 1/e.
_ROUGHLY, _CLOSELY = 1 / 2, 1 / 8
_MARGIN = 4  # times the largest noise seen, as x was chosen for having a low value
_FLAT, _RISEN = 8, 64  # in margins. The gap keeps two like sides from being told apart.
_NOT_FELT, _BARELY_FELT, _ROSE = range(3)
_GROWTH = 4  # of the distance in a scan, which loses at most half of a parabola's fall
# A change is measured again where it should have grown by this share, to learn the noise there.
_TWIN = 1 / 256
_LOCAL = 1 / 64  # of a reach: a distance over which a smooth f is close to its leading term
_BISECTIONS = 24  # for an edge, which a solve may have overshot a million times
# Three decay lengths in from an edge, an exponential has the same one. That of a hinge of power k
# has grown by 1 + 3/k.
_INWARD, _SHARP = 3, 1.4


class Survey(NamedTuple):
    """Sides are numbered 2·ray, and 2·ray + 1 for the opposite one."""

    stage: Array
    probes: Array  # made in the stage, or in a scan at this distance
    side: Array
    step: Array  # along that side; 0 before its first probe
    first_change: Array  # of a pair of probes
    first_slope: Array
    response: Array  # of f on this side so far
    opposite_response: Array
    follows_model: Array
    noise: Array
    error: Array  # in x, relative
    fall: Array  # the lowest change, if it is beyond doubt
    fall_side: Array
    fall_step: Array
    edge_side: Array  # the first side that rose opposite a flat one, or −1
    decay: Array  # change / slope, at that side's edge


class Probe(NamedTuple):
    direction: Vector
    step: Array
    slope: Array  # at step 0
    curvature: Array
    length: Array  # of the direction, in reaches
    first_step: Array  # of a scan


def blank(dtype: jnp.dtype) -> Survey:
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    return Survey(
        stage=jnp.int32(Stage.CURVATURE),
        probes=none,
        side=none,
        step=zero,
        first_change=zero,
        first_slope=zero,
        response=none,
        opposite_response=none,
        follows_model=jnp.asarray(False),
        noise=zero,
        error=zero,
        fall=zero,
        fall_side=none,
        fall_step=zero + 1,
        edge_side=jnp.int32(-1),
        decay=zero,
    )


def margin_of(seen: Inspection, survey: Survey) -> Array:
    """The least change in f that means anything."""
    return jnp.maximum(_MARGIN * survey.noise, seen.curvature.scales.least_noise)


def cancellation_of(seen: Inspection) -> Array:
    """A sum of squares f, of terms whose size is the energy, is noisy by ε·√(f·energy)."""
    return seen.eps * jnp.sqrt(jnp.abs(seen.value)) * jnp.sqrt(seen.curvature.scales.energy)


def allowance_of(seen: Inspection, survey: Survey) -> Array:
    """A rise in f that a step confirmed by slopes may show."""
    return _MARGIN * (margin_of(seen, survey) + cancellation_of(seen))


def side_sign(side: Array, like: Array) -> Array:
    return (1 - 2 * (side % 2)).astype(like.dtype)


def next_probe(seen: Inspection, survey: Survey) -> Probe:
    margin, sign = margin_of(seen, survey), side_sign(survey.side, seen.value)
    ray = inspection.ray(seen, survey.side // 2, margin)
    length = seen.share_of_reach(ray.vector)
    # A scan begins where the model says that f has clearly changed, and well within reach.
    by_curvature = jnp.sqrt(ratio(8 * _RISEN * margin, jnp.abs(ray.curvature), jnp.inf))
    by_slope = ratio(_RISEN * margin, jnp.abs(ray.slope), jnp.inf)
    first = jnp.minimum(jnp.minimum(by_curvature, by_slope), ratio(1 / 16, length))
    first = jnp.maximum(first, ratio(seen.eps, length))
    promising = (survey.side == 2 * NEWTON) & (-ray.slope > margin)
    first = jnp.where(promising, jnp.minimum(first, 1), first)
    started = survey.step > 0
    decay = jnp.minimum(
        jnp.abs(ratio(survey.first_change, survey.first_slope, jnp.inf)), survey.step
    )
    twin = jnp.maximum(_TWIN * decay, _MARGIN * seen.eps * (survey.step + ratio(1, length)))
    step = first_of(
        # Over less than √ε, the change in the slope would be lost in rounding.
        (survey.stage == Stage.MODEL.value, jnp.maximum(ratio(seen.eps**0.5, seen.distance), 1)),
        (survey.stage == Stage.NOISE.value, 1.0),
        ((survey.stage == Stage.SCAN.value) & (survey.probes == 1), survey.step + twin),
        (survey.stage == Stage.SCAN.value, jnp.where(started, survey.step, first)),
        otherwise=jnp.where(started, survey.step, ratio(FARTHEST / 2, length)),
    )
    in_noise = survey.stage == Stage.NOISE.value
    direction = select(
        in_noise,
        neighbour(seen.space, seen.point.x, seen.curvature.scales.peers, seen.eps, survey.probes),
        vec.scale(sign, ray.vector),
    )
    return Probe(
        direction=direction,
        step=step,
        slope=vec.dot(seen.point.ambient_grad, direction),
        curvature=ray.curvature,
        length=length,
        first_step=first,
    )


def note_model(
    seen: Inspection, survey: Survey, probe: Probe, found: Seen, miss: Array, best_distance: Array
) -> Survey:
    """Compare the slope after Newton's step with the model's."""
    curvature, step = seen.curvature, probe.step
    rise, gain = step * probe.curvature, -probe.slope / 2
    mismatch = ratio(jnp.abs(found.slope - probe.slope - rise), rise, jnp.inf)
    close = (rise > 0) & (mismatch < _CLOSELY) & jnp.isfinite(found.change)
    # Over a short step, what the slopes and their mismatch leave unexplained is noise too.
    sample = unexplained(found, probe.slope, step) - mismatch * step * rise
    survey = survey._replace(
        noise=jnp.maximum(survey.noise, jnp.where(close & (step > 1), sample, 0))
    )
    noise = margin_of(seen, survey)
    follows = (
        (rise > 0)
        & (mismatch < _ROUGHLY)
        & (found.change <= allowance_of(seen, survey) + step * rise)
    )

    short = seen.distance <= seen.rtol
    enough = seen.tolerable_gain + noise
    # The mismatch grows with the distance, and its square is the share of the gain that is left.
    settled = short & follows & close & ((mismatch / step) ** 2 * gain <= enough)
    settled &= jnp.min(curvature.firmness) > FELT * noise
    falls = (step == 1) & (found.change < -gain / 4) & (gain > _RISEN * noise)
    advance = ~(short & (gain <= enough)) & (
        falls | (follows & (seen.distance < best_distance / 2))
    )
    return survey._replace(
        stage=first_of((settled, Stage.SETTLED), (advance, Stage.ADVANCE), otherwise=Stage.NOISE),
        follows_model=follows,
        error=jnp.maximum(survey.error, jnp.where(follows & close, miss, 0)),
    )


def note_noise(survey: Survey, probe: Probe, found: Seen, miss: Array) -> Survey:
    noise = unexplained(found, probe.slope, probe.step)
    finite, last = jnp.isfinite(noise), survey.probes + 1 == NEIGHBOURS
    return survey._replace(
        stage=first_of(
            (survey.probes == 0, Stage.MODEL), (last, Stage.SCAN), otherwise=Stage.NOISE
        ),
        probes=jnp.where(last, 0, survey.probes + 1),
        noise=jnp.maximum(survey.noise, jnp.where(finite, noise, 0)),
        error=jnp.maximum(survey.error, jnp.where(finite, miss, 0)),
    )


def compare_twins(
    seen: Inspection, survey: Survey, probe: Probe, found: Seen
) -> tuple[Array, Array, Array]:
    """Whether a change is real, whether noise has swamped f out there, and how much there is.

    Noise may grow with distance, until rounding digs wells and raises walls of its own.
    """
    size, slope, margin = jnp.abs(survey.first_change), survey.first_slope, margin_of(seen, survey)
    growth = (probe.step - survey.step) * (slope + found.slope) / 2
    noise = jnp.abs(found.change - survey.first_change - growth)
    same_slope = _MARGIN * jnp.abs(found.slope - slope) <= jnp.abs(slope) + ratio(size, survey.step)
    # A narrow valley turns the slope too, but there the two slopes predict the values closely.
    predicted = _MARGIN**2 * (noise + margin + seen.eps * size) < jnp.abs(growth)
    steady = (same_slope | predicted) & (_MARGIN**2 * noise < size)
    explained = noise <= jnp.abs(growth) / _MARGIN + _FLAT * margin + _FLAT * seen.eps * size
    # Within a few units of rounding of x, the twin cannot be near, so it proves nothing.
    near = _MARGIN * (probe.step - survey.step) <= survey.step
    noisy = noise > jnp.maximum(_FLAT * margin, seen.eps * seen.descent)
    return steady & explained, near & ~steady & (~same_slope | noisy), noise


def note_scan(seen: Inspection, survey: Survey, probe: Probe, found: Seen, blocked: Any) -> Survey:
    """Go outward along one side until f has risen, has turned to noise, or is out of reach."""
    margin, second = margin_of(seen, survey), survey.probes == 1
    step = jnp.where(survey.step > 0, survey.step, probe.first_step)
    finite = jnp.isfinite(found.change + found.slope)
    repeat = ~second & finite & (jnp.abs(found.change) > margin)
    repeated = survey._replace(
        probes=jnp.int32(1), step=step, first_change=found.change, first_slope=found.slope
    )

    change, slope = survey.first_change, survey.first_slope
    real, swamped, noise = vec.shared(compare_twins(seen, survey, probe, found))
    real, swamped, local = second & real, second & swamped, step * probe.length < _LOCAL
    # Rounding errors may be alike for a few units. If they differ this near, they are those of x.
    nearby = local | (step <= probe.first_step)
    near = step * probe.length <= seen.rtol
    fell = real & (change < -margin - jnp.where(near, seen.tolerable_gain, 0))
    # A variable that f does not feel may go from there to overflow between two probes.
    unfelt = (survey.side // 2 >= UNFELT_TRAVELLED) & (survey.side // 2 < FIRST_AXIS)
    rose = (real & (change > _RISEN * margin)) | (unfelt & (found.change == jnp.inf))
    # A side that ends at a bound does not run away, however flat it is.
    felt = (real & (change > _FLAT * margin)) | blocked
    response = first_of((rose, _ROSE), (felt, _BARELY_FELT), otherwise=_NOT_FELT)
    lowest = fell & (change < survey.fall)
    # With no curvature to go by, the slopes at two distances place the minimum.
    secant = step * probe.length * ratio(jnp.abs(probe.slope), jnp.abs(slope - probe.slope))
    survey = survey._replace(
        probes=jnp.int32(0),
        noise=jnp.maximum(survey.noise, jnp.where(swamped & nearby & finite, noise, 0)),
        # A slight rise on the way into noise may be noise too.
        response=jnp.where(swamped, _NOT_FELT, jnp.maximum(survey.response, response)),
        error=jnp.maximum(survey.error, jnp.where(rose & real, secant, 0)),
        fall=jnp.where(lowest, change, survey.fall),
        fall_side=jnp.where(lowest, survey.side, survey.fall_side),
        fall_step=jnp.where(lowest, step, survey.fall_step),
    )

    farthest = jnp.maximum(ratio(FARTHEST, probe.length), 1)
    ended = rose | ~finite | (swamped & ~nearby) | (step >= farthest) | (probe.length == 0)
    hurry = (fell | ~second) & local
    farther = jnp.minimum(jnp.where(hurry, _GROWTH**2, _GROWTH) * step, farthest)
    # Step 1 is the ray's own guess, so it is never skipped.
    farther = jnp.where(step < 1, jnp.minimum(farther, 1), farther)
    survey, ended, farther = vec.shared((survey, ended, farther))
    survey = select(ended, _end_side(seen, survey), survey._replace(step=farther))

    promised = step * (probe.slope + step * probe.curvature / 2)
    contradicted = (repeated.side == 2 * NEWTON) & (step <= probe.first_step) & real
    jumped = rose & (jnp.abs(slope - probe.slope) < -probe.slope / 2)  # while it kept falling
    contradicted &= ((promised < -_FLAT * margin) & (change > margin)) | jumped
    survey = survey._replace(
        stage=first_of((contradicted, Stage.CONTRADICTED), otherwise=survey.stage)
    )
    return select(repeat, repeated, survey)


def _end_side(seen: Inspection, survey: Survey) -> Survey:
    second_side, responses = survey.side % 2 == 1, (survey.response, survey.opposite_response)
    one_sided = (
        second_side & (jnp.minimum(*responses) == _NOT_FELT) & (jnp.maximum(*responses) == _ROSE)
    )
    risen_side = jnp.where(survey.response == _ROSE, survey.side, survey.side - 1)
    edge_side = jnp.where(one_sided & (survey.edge_side < 0), risen_side, survey.edge_side)
    ray = vec.shared(inspection.next_ray(seen, survey.side // 2, margin_of(seen, survey)))
    last, has_edge = second_side & (ray < 0), (edge_side >= 0) & (survey.fall == 0)
    return survey._replace(
        stage=first_of((~last, Stage.SCAN), (has_edge, Stage.EDGE), otherwise=Stage.SCANNED),
        side=first_of((last, edge_side), (second_side, 2 * ray), otherwise=survey.side + 1),
        step=jnp.zeros_like(survey.step),
        response=jnp.int32(_NOT_FELT),
        opposite_response=survey.response,
        edge_side=edge_side,
    )


def note_edge(seen: Inspection, survey: Survey, probe: Probe, found: Seen) -> Survey:
    """Bisect for where f begins to rise, and compare its decay length there and farther in."""
    # Clear of the noise, and of terms that rounding has flattened.
    level = jnp.maximum(_RISEN * margin_of(seen, survey), seen.eps**0.75 * seen.descent)
    above, decay = ~(found.change <= level), ratio(found.change, found.slope)
    half = ratio(FARTHEST / 4, probe.length) * jnp.exp2(-survey.probes.astype(decay.dtype))
    edge_decay = jnp.where(above, decay, survey.decay)
    inward = jnp.where(survey.probes + 1 == _BISECTIONS, _INWARD * jnp.abs(edge_decay), 0)
    sharp = (survey.decay > 0) & (decay > _SHARP * survey.decay)
    sharp &= survey.decay * probe.length < _LOCAL
    fell = found.change < -level  # into a valley that the scan stepped over
    return survey._replace(
        fall=jnp.where(fell, found.change, survey.fall),
        fall_side=jnp.where(fell, survey.side, survey.fall_side),
        fall_step=jnp.where(fell, probe.step, survey.fall_step),
        stage=first_of(
            (fell, Stage.SCANNED),
            (survey.probes < _BISECTIONS, Stage.EDGE),
            (sharp, Stage.SCANNED),
            otherwise=Stage.RUNAWAY,
        ),
        probes=survey.probes + 1,
        step=probe.step + jnp.where(above, -half, half) + inward,
        decay=edge_decay,
    )


def _is_blocked(seen: Inspection, probe: Probe, found: Seen) -> Array | bool:
    """Whether bounds have taken away half of the probe's step, or more."""
    bend = seen.space.bend(seen.point, probe.direction, probe.step, found.point)
    if bend is None:
        return False
    made = seen.share_of_reach(vec.sub(found.point.x, seen.point.x))
    return bend.clipped & (made <= probe.step * probe.length / 2)


def note(
    seen: Inspection, survey: Survey, probe: Probe, found: Seen, best_distance: Array
) -> Survey:
    step = vec.sub(found.point.x, seen.point.x)
    grad_change = vec.sub(found.point.grad, seen.point.grad)
    miss = seen.share_of_size(seen.curvature.miss(step, grad_change))
    stages = (
        lambda: note_noise(survey, probe, found, miss),
        lambda: note_model(seen, survey, probe, found, miss, best_distance),
        lambda: note_scan(seen, survey, probe, found, _is_blocked(seen, probe, found)),
        lambda: note_edge(seen, survey, probe, found),
    )
    typed = [lambda stage=stage: vec.cast_like(stage(), survey) for stage in stages]
    return lax.switch(survey.stage - Stage.NOISE.value, typed)


def is_done(survey: Survey) -> Array:
    return survey.stage >= Stage.SETTLED.value


def run(
    problem: Problem, seen: Inspection, survey: Survey, budget: Array, best_distance: Array
) -> tuple[Survey, Array]:
    """Go on with a survey until it ends or has made `budget` evaluations, and count them."""
    # Measuring the curvature evaluates f at x. On resuming, that is not counted again.
    fresh = survey.stage == Stage.CURVATURE.value
    survey = survey._replace(stage=first_of((fresh, Stage.NOISE), otherwise=survey.stage))

    def probe_once(carry: tuple[Survey, Array]) -> tuple[Survey, Array]:
        survey, used = carry
        probe = next_probe(seen, survey)
        found = problem.evaluate_along(seen.point, probe.direction, probe.step)
        return note(seen, survey, probe, found, best_distance), used + 1

    def is_open(carry: tuple[Survey, Array]) -> Array:
        return ~is_done(carry[0]) & (carry[1] < budget)

    return lax.while_loop(is_open, probe_once, (survey, vec.count(fresh)))
