"""Does f rise on both sides of each doubtful ray? Sides are numbered 2·ray and 2·ray + 1."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select, when
from jaxls._linalg.vectors import Vector, first_of, quotient
from jaxls._verify import bisections, thresholds
from jaxls._verify.curvature import Ray
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, repeat_while
from jaxls._verify.samples import Reading, SampledLine, Samples, no_samples, sample
from jaxls._verify.scales import weighted_square

NEWTON, TRAVELLED, UNFELT_TRAVELLED, UNFELT_TO_ZERO, FIRST_AXIS = range(5)  # the rays
# After the sides comes at most one more line.
EDGE, WAY_BACK, DONE = -1, -2, -3


class Response(enum.IntEnum):
    """Of one side."""

    UNSCANNED = -1
    NONE = 0
    SLIGHT = 1
    ROSE = 2
    CONTRADICTS = 3  # f rises where its slope says that it falls


class Scan(NamedTuple):
    line: Array  # the number of the next
    last_line: Array
    samples: Samples  # of the last line
    responses: Array  # of each side
    ends: Array  # the last step on each side
    fall: Array  # the lowest change that is beyond doubt, or 0
    step: Vector  # to that fall, or else toward the edge
    error: Array  # in x, relative

    @property
    def flat_rays(self) -> Array:
        return jnp.min(self.responses.reshape(-1, 2), axis=1) == Response.NONE.value

    @property
    def edge_sides(self) -> Array:
        """Those that rose opposite a flat one."""
        return (self.responses == Response.ROSE.value) & jnp.repeat(self.flat_rays, 2)

    @property
    def is_contradicted(self) -> Array:
        return self.responses[2 * NEWTON] == Response.CONTRADICTS.value


def _way(here: Inspection, number: Array | int, margin: Array) -> Vector:
    """The rays that come from where x has been, not from curvature."""
    x, unfelt = here.point.x, here.curvature.scales.unfelt(margin)

    def leaf_way(now: Array, start: Array, unfelt: Array) -> Array:
        way = jnp.where(number == UNFELT_TO_ZERO, -now, now - start)
        return jnp.where(unfelt | (number == TRAVELLED), way, jnp.zeros_like(way))

    return here.space.tangent(x, vec.each(leaf_way, x, here.so_far.start, unfelt))


def _ray(here: Inspection, number: Array, margin: Array) -> Ray:
    curvature, way = here.curvature, _way(here, number, margin)
    # The diagonal overstates a weak direction's curvature, which only makes a scan begin nearer.
    along_way = Ray(
        way,
        slope=vec.dot(here.point.ambient_grad, way),
        curvature=weighted_square(here.space, here.point.x, way, curvature.scales.diagonal),
    )
    axis = curvature.axis(jnp.maximum(number - FIRST_AXIS, 0))
    return select(number == NEWTON, curvature.newton, select(number < FIRST_AXIS, along_way, axis))


def _next_ray(here: Inspection, after: Array, margin: Array) -> Array:
    """The number of the next ray that needs a scan, or −1."""
    unfelt = jnp.any(jnp.stack([a.any() for a in here.curvature.scales.unfelt(margin)]))
    ways = jnp.ones(UNFELT_TRAVELLED, bool), jnp.full(FIRST_AXIS - UNFELT_TRAVELLED, unfelt)
    needed = jnp.concatenate([*ways, here.curvature.firmness <= here.least_firmness(margin)])
    numbers, none = jnp.arange(len(needed), dtype=jnp.int32), len(needed)
    following = jnp.min(jnp.where(needed & (numbers > after), numbers, none))
    return jnp.where(following < none, following, -1)


def side_of(here: Inspection, number: Array, margin: Array) -> SampledLine:
    ray = _ray(here, number // 2, margin)
    direction = vec.scale(1 - 2 * (number % 2), ray.vector)
    length = here.share_of_reach(direction)
    # A scan begins where the model says that f has clearly changed, and well within reach.
    by_curvature = jnp.sqrt(thresholds.FLAT * thresholds.RISEN * margin / jnp.abs(ray.curvature))
    by_slope = thresholds.RISEN * margin / jnp.abs(ray.slope)
    nearby = thresholds.GROWTH * thresholds.LOCAL / length
    first = jnp.maximum(jnp.fmin(jnp.fmin(by_curvature, by_slope), nearby), here.eps / length)
    promising = (number == 2 * NEWTON) & (-ray.slope > margin)
    unfelt = (number // 2 >= FIRST_AXIS) & (ray.slope == 0) & (ray.curvature == 0)
    farthest = jnp.where(unfelt, thresholds.FARTHEST_UNFELT, thresholds.FARTHEST)
    return SampledLine(
        origin=here.point,
        direction=direction,
        length=length,
        slope=vec.dot(here.point.ambient_grad, direction),
        curvature=ray.curvature,
        first_step=jnp.where(promising | ~(first < jnp.inf), jnp.fmin(first, 1), first),
        last_step=jnp.maximum(quotient(farthest, length), 1),
        is_scan=jnp.asarray(True),
        level=margin,
        twin_gap=jnp.full_like(margin, thresholds.TWIN),
    )


def _contradicts(line: SampledLine, samples: Samples) -> Array:
    """Whether f rose at once along Newton's step, though the model or its slope says it falls."""
    first, reading, margin = samples.at(jnp.int32(0)), samples.readings[0], line.level
    promised = first.step * (line.slope + first.step * line.curvature / 2)
    has_risen = (reading == Reading.SLIGHT.value) | (reading == Reading.ROSE.value)
    against_model = has_risen & (promised < -thresholds.FLAT * margin) & (first.change > margin)
    kept_falling = jnp.abs(first.slope - line.slope) < -line.slope / 2
    return against_model | (kept_falling & (reading == Reading.ROSE.value))


def response_of(number: Array, line: SampledLine, samples: Samples) -> Array:
    pairs, readings, last = samples.all, samples.readings, samples.at(samples.taken - 1)
    # A slight rise on the way into noise may be noise too.
    is_noise = (readings >= Reading.NOISY.value) & jnp.isfinite(pairs.noise)
    rises = jnp.where(readings == Reading.SLIGHT.value, pairs.step, 0)
    # A variable that f does not feel may go from there to overflow between two probes.
    is_unfelt = (number // 2 >= UNFELT_TRAVELLED) & (number // 2 < FIRST_AXIS)
    return first_of(
        (line.length == 0, Response.UNSCANNED),
        ((number == 2 * NEWTON) & _contradicts(line, samples), Response.CONTRADICTS),
        (readings[samples.taken - 1] == Reading.ROSE.value, Response.ROSE),
        (is_unfelt & (last.twin_change == jnp.inf), Response.ROSE),
        (jnp.max(rises) > jnp.max(jnp.where(is_noise, pairs.step, 0)), Response.SLIGHT),
        otherwise=Response.NONE,
    )


def _with_samples(scan: Scan, side: Array, line: SampledLine, samples: Samples) -> Scan:
    pairs, last = samples.all, samples.at(samples.taken - 1)
    response = vec.shared(response_of(side, line, samples))
    # A bisection may find a valley that the scan stepped over.
    is_fall = samples.readings == Reading.FELL.value
    fell = jnp.where(line.is_scan, is_fall, pairs.change < -line.level)
    falls = jnp.where(fell & (scan.line != WAY_BACK), pairs.change, 0)
    lowest, sides = jnp.argmin(falls), jnp.arange(len(scan.ends), dtype=jnp.int32)
    is_lower, is_scanned = falls[lowest] < scan.fall, sides == scan.line
    step = vec.scale(jnp.where(is_lower, pairs.step[lowest], 1), line.direction)
    # With no curvature to go by, the slopes at two distances place the minimum.
    secant = last.step * line.length * jnp.abs(quotient(line.slope, last.slope - line.slope))
    rose = line.is_scan & (response == Response.ROSE.value)
    return scan._replace(
        last_line=scan.line,
        samples=samples,
        responses=jnp.where(is_scanned, response, scan.responses),
        ends=jnp.where(is_scanned, last.step, scan.ends),
        fall=jnp.minimum(falls[lowest], scan.fall),
        step=select(is_lower | (scan.line == EDGE), step, scan.step),
        error=jnp.maximum(scan.error, jnp.where(rose, secant, 0)),
    )


def scan_rays(here: Inspection, noise: Array, wanted: Array, meter: Meter) -> tuple[Scan, Meter]:
    """Scan if that is `wanted`. Then seek the way back from noise, or else the first edge."""

    def next_line(scan: Scan) -> Array:
        ray = _next_ray(here, scan.line // 2, here.margin(scan.samples.noise))
        return first_of(
            (scan.line < 0, DONE),
            ((scan.line % 2 == 0) & ~scan.is_contradicted, scan.line + 1),
            ((ray >= 0) & ~scan.is_contradicted, 2 * ray),
            (here.must_go_back(scan.samples.noise), WAY_BACK),
            (jnp.any(scan.edge_sides) & (scan.fall == 0), EDGE),
            otherwise=DONE,
        )

    def one_line(scan: Scan, meter: Meter) -> tuple[Scan, Meter]:
        noise = scan.samples.noise
        side = jnp.where(scan.line < 0, jnp.argmax(scan.edge_sides).astype(jnp.int32), scan.line)
        line = side_of(here, side, here.margin(noise))
        toward_edge = lambda line: bisections.toward_edge(here, line, scan.ends[side], noise)
        line = when(scan.line == EDGE, toward_edge, line)
        line = when(scan.line == WAY_BACK, lambda _: bisections.from_start(here), line)
        samples, meter = sample(here, line, noise, meter)
        scan = _with_samples(scan, side, line, samples)
        return scan._replace(line=next_line(scan)), meter

    sides, zero = 2 * (FIRST_AXIS + len(here.curvature.firmness)), jnp.zeros_like(noise)
    start = Scan(
        line=first_of((wanted, 0), (here.must_go_back(noise), WAY_BACK), otherwise=DONE),
        last_line=jnp.int32(DONE),
        samples=no_samples(noise, zero),
        responses=jnp.full(sides, Response.UNSCANNED, jnp.int32),
        ends=jnp.zeros(sides, noise.dtype),
        fall=zero,
        step=here.curvature.newton.vector,
        error=zero,
    )
    return repeat_while(lambda scan: scan.line != DONE, one_line, start, meter)
