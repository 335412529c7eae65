"""Sample f along one line. Scans, edges and the way back all evaluate it here."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector, first_of, quotient
from jaxls._problem.space import Point
from jaxls._verify import thresholds
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, repeat_while


class SampledLine(NamedTuple):
    """A scan goes outward to `last_step`. A bisection looks for where f rises by `level`."""

    origin: Point
    direction: Vector
    length: Array  # of the direction, in reaches
    slope: Array
    curvature: Array
    first_step: Array
    last_step: Array
    is_scan: Array
    level: Array
    twin_gap: Array  # in decay lengths, each the change in f over its slope


class Pair(NamedTuple):
    """A sample and, if f has changed there, its twin just beyond. That shows the noise there."""

    step: Array
    change: Array
    slope: Array
    twin_step: Array
    twin_change: Array
    twin_slope: Array

    @property
    def growth(self) -> Array:
        """From the sample to its twin, by their slopes."""
        return (self.twin_step - self.step) * (self.slope + self.twin_slope) / 2

    @property
    def noise(self) -> Array:
        return jnp.abs(self.twin_change - self.change - self.growth)

    @property
    def has_one_slope(self) -> Array:
        size = jnp.abs(self.slope) + quotient(jnp.abs(self.change), self.step)
        return jnp.abs(self.twin_slope - self.slope) <= thresholds.AGREES * size


class Reading(enum.IntEnum):
    """What one pair shows. From `LOST` on, it ends a scan."""

    NOTHING = 0
    FELL = 1
    SLIGHT = 2  # a rise, or the side ends at a bound, and so does not run away
    NOISY = 3
    LOST = 4  # f is not finite, or is noisy with the rounding of a far point
    ROSE = 5


class Samples(NamedTuple):
    taken: Array
    pairs: Array  # a row for each, and zeros after the last
    readings: Array
    noise: Array  # of f near x
    step: Array  # of the next pair, or 0 if there is none

    @property
    def all(self) -> Pair:
        return Pair(*self.pairs.T)

    def at(self, number: Array) -> Pair:
        return Pair(*lax.dynamic_index_in_dim(self.pairs, number, keepdims=False))


def no_samples(noise: Array, step: Array) -> Samples:
    return Samples(
        taken=jnp.int32(0),
        pairs=jnp.zeros((thresholds.MAX_SAMPLES, len(Pair._fields)), noise.dtype),
        readings=jnp.zeros(thresholds.MAX_SAMPLES, jnp.int32),
        noise=noise,
        step=step,
    )


def measure(
    here: Inspection, line: SampledLine, step: Array, margin: Array, meter: Meter
) -> tuple[Pair, Array, Meter]:
    """The pair at `step`, and whether bounds have taken away half of that step or more."""

    def probe(carry: Any, meter: Meter) -> tuple[Any, Meter]:
        gap, row, blocked = carry
        is_first, at = gap == 0, step + gap
        found = here.problem.evaluate_along(line.origin, line.direction, at)
        if (bend := here.space.bend(line.origin, line.direction, at, found.point)) is not None:
            made = here.share_of_reach(vec.sub(found.point.x, line.origin.x))
            blocked = bend.clipped & (made <= at * line.length / 2)
        sample = jnp.stack([at, found.change, found.slope] * 2)
        row = jnp.where(is_first | (jnp.arange(len(row)) >= len(row) // 2), sample, row)
        decay = jnp.minimum(jnp.abs(quotient(found.change, found.slope, jnp.inf)), step)
        least = thresholds.NOISE_MARGIN * here.eps * (step + quotient(1, line.length))
        changed = jnp.isfinite(found.change + found.slope) & (jnp.abs(found.change) > margin)
        gap = line.twin_gap * jnp.maximum(decay, least / jnp.abs(line.twin_gap))
        return (jnp.where(is_first & changed, gap, jnp.inf), row, blocked), meter

    start = jnp.zeros_like(step), jnp.zeros(len(Pair._fields), step.dtype), jnp.asarray(False)
    (_, row, blocked), meter = repeat_while(lambda now: now[0] < jnp.inf, probe, start, meter, 1)
    return Pair(*row), blocked, meter


def _is_steady(pair: Pair, margin: Array, eps: float) -> Array:
    size, closely = jnp.abs(pair.change), thresholds.AGREES**2
    # A narrow valley turns the slope too, but there the two slopes predict the values closely.
    predicted = pair.noise + margin + eps * size < closely * jnp.abs(pair.growth)
    has_twin = pair.twin_step > pair.step
    return has_twin & (pair.has_one_slope | predicted) & (pair.noise < closely * size)


def is_real(pair: Pair, margin: Array, eps: float) -> Array:
    """Whether the change is f's own. Far from x, rounding digs wells and raises walls too."""
    rounding = thresholds.FLAT * (margin + eps * jnp.abs(pair.change))
    explained = pair.noise <= thresholds.AGREES * jnp.abs(pair.growth) + rounding
    return _is_steady(pair, margin, eps) & explained


def is_swamped(pair: Pair, margin: Array, eps: float, descent: Array) -> Array:
    # Within a few units of rounding of x, the twin cannot be near, so it proves nothing.
    is_near = (pair.twin_step > pair.step) & (pair.twin_step <= (1 + thresholds.AGREES) * pair.step)
    noisy = pair.noise > jnp.maximum(thresholds.FLAT * margin, eps * descent)
    return is_near & ~_is_steady(pair, margin, eps) & (~pair.has_one_slope | noisy)


def margin_at(here: Inspection, noise: Array, reaches: Array) -> Array:
    """Far out, x is rounded more coarsely, and a sample's twin is rounded just as it is."""
    grown = reaches * (here.margin(noise) + reaches * here.eps**2 * here.curvature.scales.energy)
    return jnp.where(reaches > thresholds.FARTHEST + 1, grown, here.margin(noise))


def read(here: Inspection, line: SampledLine, before: Samples, pair: Pair, blocked: Array) -> Array:
    reaches, eps = pair.step * line.length, here.eps
    margin = margin_at(here, before.noise, reaches)
    real, swamped = is_real(pair, margin, eps), is_swamped(pair, margin, eps, here.descent)
    tolerable = jnp.where(reaches <= here.rtol, here.tolerable_gain, 0)
    # A rise that the model has predicted, in value and in slope, is real however noisy f is there.
    slope = pair.step * line.curvature
    is_near = lambda found, expected: jnp.abs(found - expected) < thresholds.FOLLOWS * expected
    predicted = is_near(pair.slope, slope) & is_near(pair.change, pair.step * slope / 2)
    # Rounding errors may be alike for a few units. If they differ this near, they are those of x.
    at_x = (reaches < thresholds.LOCAL) | (before.taken == 0)
    return first_of(
        (~jnp.isfinite(pair.twin_change + pair.twin_slope), Reading.LOST),
        (predicted & (pair.change > thresholds.FLAT * margin), Reading.ROSE),
        (swamped & at_x, Reading.NOISY),
        (swamped, Reading.LOST),
        (real & (pair.change > thresholds.RISEN * margin), Reading.ROSE),
        (real & (pair.change < -margin - tolerable), Reading.FELL),
        ((real & (pair.change > thresholds.FLAT * margin)) | blocked, Reading.SLIGHT),
        otherwise=Reading.NOTHING,
    )


def _outward(line: SampledLine, pair: Pair, reading: Array, is_first: Array, eps: float) -> Array:
    hurries = (reading == Reading.FELL.value) | (pair.twin_step == pair.step)
    hurries &= pair.step * line.length < thresholds.LOCAL
    farther = pair.step * jnp.where(hurries, thresholds.GROWTH**2, thresholds.GROWTH)
    # Step 1 is the ray's own guess, so it is never skipped.
    farther = jnp.minimum(farther, jnp.where(pair.step < 1, 1, line.last_step))
    ended = (reading >= Reading.LOST.value) | (pair.step >= line.last_step) | (line.length == 0)
    # With no curvature to go by, the first step may have passed over a fall near x.
    is_too_far = is_first & (pair.change > thresholds.FELT * thresholds.RISEN * line.level)
    return first_of((is_too_far, eps / line.length), (ended, 0.0), otherwise=farther)


def _bisected(line: SampledLine, pair: Pair, count: Array) -> Array:
    move = line.first_step * jnp.exp2(-count.astype(pair.step.dtype))
    step = pair.step + jnp.where(pair.change <= line.level, move, -move)
    return jnp.where(count < thresholds.BISECTIONS, step, 0)


def sample(
    here: Inspection, line: SampledLine, noise: Array, meter: Meter
) -> tuple[Samples, Meter]:
    def one_pair(now: Samples, meter: Meter) -> tuple[Samples, Meter]:
        least = jnp.where(line.is_scan, here.margin(now.noise), line.level)
        pair, blocked, meter = measure(here, line, now.step, least, meter)
        reading, count = vec.shared(read(here, line, now, pair, blocked)), now.taken + 1
        outward = _outward(line, pair, reading, count == 1, here.eps)
        is_noise = line.is_scan & (reading == Reading.NOISY.value)
        return Samples(
            taken=count,
            pairs=lax.dynamic_update_index_in_dim(now.pairs, jnp.stack(pair), now.taken, 0),
            readings=lax.dynamic_update_index_in_dim(now.readings, reading, now.taken, 0),
            noise=jnp.maximum(now.noise, jnp.where(is_noise, pair.noise, 0)),
            step=select(line.is_scan, outward, _bisected(line, pair, count)),
        ), meter

    is_open = lambda now: (now.step > 0) & (now.taken < thresholds.MAX_SAMPLES)
    return repeat_while(is_open, one_pair, no_samples(noise, line.first_step), meter)
