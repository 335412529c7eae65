"""Walk the profile of f in one variable: move that one, and minimize over the others.

A straight scan rises on both sides of a valley that bends, and of a kink. The profile follows the
floor. Each *station* on it is predicted along the tangent, and corrected by Newton's steps.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select, when
from jaxls._linalg.vectors import Vector, first_of, matmul, quotient
from jaxls._verify import thresholds
from jaxls._verify.certificate import Nearby
from jaxls._verify.dense import conjugate_axes, for_each_unknown
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, repeat_while

_CENTRE, _OUTWARD, _INWARD, _BETWEEN, _DONE = range(5)


class Ending(enum.IntEnum):
    """Of one side."""

    NONE = 0
    LOST = 1  # the floor could not be found, or the stations ran out
    LEVEL = 2
    JUMPED = 3  # it rose by more than its slope explains
    ROSE = 4
    BLOCKED = 5  # by a bound


class Route(NamedTuple):
    leader: Array  # the raveled variable that is moved, or −1 for no walk
    stride: Array  # its first move outward
    inward_ratio: Array  # of each move inward to the one before
    last_inward: Array  # a move this short is needed before that side counts as level
    is_far_grown: Array  # the leader, since the start


class Station(NamedTuple):
    """Vectors are raveled."""

    x: Array
    change: Array  # of f since the point under inspection
    margin: Array
    slope: Array  # of the profile
    newton: Array  # in the leader, along the floor
    tangent: Array  # to the floor, with 1 for the leader
    is_on_floor: Array  # Newton's step in the other variables promises no more than the margin
    is_firm: Array  # f curves up in all of those


class End(NamedTuple):
    """The last station of a side."""

    ending: Array
    margin: Array
    rise: Array


class Walk(NamedTuple):
    side: Array
    stations: Array  # on this side
    level: Array  # of those, how many in a row have shown no change
    plane: Array  # the change at which that run began
    centre: Station
    last: Station
    best_x: Array
    best_change: Array  # 0 unless it is beyond doubt
    falls: Array  # the last few outward, with the latest last
    ends: Array  # a row for each side: the fields of an `End`

    @property
    def outward(self) -> End:
        return End(*self.ends[_OUTWARD])

    @property
    def inward(self) -> End:
        return End(*self.ends[_INWARD])

    @property
    def has_fallen(self) -> Array:
        """More than once. One fall may only be the last step to a level region."""
        return self.falls[-2] != 0

    @property
    def is_level(self) -> Array:
        return jnp.any(self.ends[_OUTWARD:_BETWEEN, 0] == Ending.LEVEL.value)


def _station_at(
    here: Inspection, flat: Array, leader: Array, margin: Array, meter: Meter
) -> tuple[Station, Array, Meter]:
    """With Newton's step from there to the floor."""
    problem = here.problem
    point = problem.evaluate(problem.space.sides.clip(vec.unravel(flat, here.point.x)))
    face, x = problem.space.face(point), vec.ravel(point.x)
    products = meter.products_at(problem, face, point, here.so_far.start)
    held = ~face.free_entries(point.x)
    axes = conjugate_axes(products, point.x, held, False, leader)
    others = (jnp.arange(len(x), dtype=jnp.int32) != leader) & ~held
    slopes = matmul(axes.rows, vec.ravel(point.grad))
    strong = rank.is_strong(axes.strengths, products.precision)
    # Noise grows with the terms that cancel in f, and that of rounding x with their square.
    energy = jnp.sum(axes.diagonal * x * x)
    growth = jnp.sqrt(jnp.maximum(quotient(energy, here.curvature.scales.energy), 1))
    margin = jnp.maximum(growth * margin, here.eps**2 * energy)
    steps = -quotient(slopes, jnp.abs(axes.curvatures))
    # Along a redundancy the step is rounding over rounding, so a weak axis must promise a gain.
    promises = rank.is_resolved(axes.strengths, products.precision) & (-steps * slopes > margin)
    steps = jnp.where(others & (strong | promises), steps, 0)
    change = (point.value - here.point.value).astype(x.dtype)
    station = Station(
        x=x,
        change=change,
        margin=margin,
        slope=slopes[leader],
        newton=-quotient(slopes[leader], axes.curvatures[leader]),
        tangent=axes.rows[leader],
        is_on_floor=jnp.isfinite(change + margin) & (-jnp.sum(steps * slopes) / 2 <= margin),
        is_firm=jnp.all(~others | (strong & (axes.curvatures > 0))),
    )
    return station, matmul(steps, axes.rows), meter.with_products(products, axes.products)


def _by_powers(last: Station, stride: Array, leader: Array) -> Array:
    """Where the floor leads if each variable goes as a power of the leader, as far out most do."""
    share = stride / last.x[leader]
    x = last.x * jnp.exp(jnp.log1p(share) * last.tangent * last.x[leader] / last.x)
    is_plausible = jnp.abs(last.tangent * last.x[leader]) < thresholds.MAX_POWER * jnp.abs(last.x)
    return jnp.where(is_plausible & (share > -1), x, last.x + stride * last.tangent)


def next_station(
    here: Inspection, last: Station, stride: Array, leader: Array, margin: Array, meter: Meter
) -> tuple[Station, Meter]:
    """From the better of two predictions, take Newton's steps, each halved until f falls."""

    def trial(carry: Any, meter: Meter) -> tuple[Any, Meter]:
        now, step, trials = carry
        is_second = (trials == 1) & (stride != 0)
        x = jnp.where(is_second, _by_powers(last, stride, leader), now.x + step)
        found, newton, meter = _station_at(here, x, leader, margin, meter)
        better = found.change < now.change + jnp.minimum(found.margin, now.margin)
        shorter = jnp.where(is_second, step, step / 2)
        now, step = when(better, lambda _: (found, newton), (now, shorter))
        return (now, step, trials + 1), meter

    unseen = last._replace(change=last.change + jnp.inf, is_on_floor=jnp.asarray(False))
    wanted = lambda carry: ~carry[0].is_on_floor & (carry[2] < thresholds.CORRECTIONS)
    start = unseen, stride * last.tangent, jnp.int32(0)
    (station, _, _), meter = repeat_while(wanted, trial, start, meter, cost=1)
    return station, meter


def _stride(route: Route, now: Walk) -> Array:
    is_outward = now.side == _OUTWARD
    ratio = jnp.where(is_outward, thresholds.STRIDE, route.inward_ratio)
    stride = route.stride * ratio ** now.stations.astype(ratio.dtype)
    return first_of(
        (is_outward, stride),
        (now.side == _INWARD, -jnp.minimum(ratio, 1) * stride),
        otherwise=jnp.where(now.side == _BETWEEN, now.centre.newton, 0),
    )


def _with_station(route: Route, before: Walk, stride: Array, station: Station) -> Walk:
    side, last, centre, margin = before.side, before.last, before.centre, station.margin
    at, rise = station.x[route.leader], station.change - jnp.minimum(last.change, centre.change)
    fell = (side != _CENTRE) & (station.change < before.plane - margin)
    level, stations = jnp.where(fell, 0, before.level + 1), before.stations + 1
    by_slope = jnp.maximum(station.slope * (at - centre.x[route.leader]), 0)
    is_far = (side == _OUTWARD) | (jnp.abs(stride) <= route.last_inward)
    ending = first_of(
        (jnp.abs(at - last.x[route.leader]) < jnp.abs(stride) / thresholds.RISEN, Ending.BLOCKED),
        (~station.is_on_floor, Ending.LOST),
        ((side == _CENTRE) | (side == _BETWEEN), Ending.LOST),
        (rise > thresholds.FLAT * margin + thresholds.GROWTH * by_slope, Ending.JUMPED),
        (rise > thresholds.FLAT * margin, Ending.ROSE),
        ((level >= thresholds.LEVEL_STATIONS) & is_far, Ending.LEVEL),
        (stations >= thresholds.MAX_STATIONS, Ending.LOST),
        otherwise=Ending.NONE,
    )
    # A fall that the slope has predicted need not stand as far clear of the noise.
    least = jnp.where(side == _BETWEEN, 1, thresholds.FLAT) * margin
    is_best = station.change < jnp.minimum(before.best_change, -least)
    falls = jnp.append(before.falls[1:], last.change - station.change)
    end = jnp.stack(End(ending.astype(at.dtype), margin, rise))
    after = Walk(
        side=side,
        stations=stations,
        level=level,
        plane=jnp.where(fell, station.change, before.plane),
        centre=when(side == _CENTRE, lambda _: station, centre),
        last=station,
        best_x=jnp.where(is_best, station.x, before.best_x),
        best_change=jnp.where(is_best, station.change, before.best_change),
        falls=jnp.where((side == _OUTWARD) & fell & station.is_on_floor, falls, before.falls),
        ends=lax.dynamic_update_index_in_dim(before.ends, end, side, 0),
    )
    return when(after.ends[side, 0] > 0, lambda now: _next_side(route, now), after)


def _next_side(route: Route, now: Walk) -> Walk:
    centre, none = now.centre, jnp.int32(0)
    # With no floor at the centre, or a fall outward, there is no more to learn.
    is_over = ~centre.is_on_floor | now.has_fallen
    # A straight step of Newton's leaves the floor, so it gets a station if it promises a fall.
    promises = -centre.newton * centre.slope > 2 * centre.margin
    is_over |= (now.side == _INWARD) & ~(promises & (jnp.abs(centre.newton / route.stride) < 1))
    side = jnp.where(is_over, _DONE, now.side + 1)
    return now._replace(side=side, stations=none, level=none, plane=centre.change, last=centre)


def walk(here: Inspection, route: Route, margin: Array, meter: Meter) -> tuple[Walk, Meter]:
    """Find the floor at x, and follow it outward and then inward until each side ends."""

    def one_station(now: Walk, meter: Meter) -> tuple[Walk, Meter]:
        stride = _stride(route, now)
        station, meter = next_station(here, now.last, stride, route.leader, margin, meter)
        return _with_station(route, now, stride, station), meter

    x, zero, none = vec.ravel(here.point.x), jnp.zeros_like(margin), jnp.int32(0)
    no, zeros = jnp.asarray(False), jnp.zeros_like(x)
    at_x = Station(
        x=x,
        change=zero,
        margin=zero,
        slope=zero,
        newton=zero,
        tangent=zeros,
        is_on_floor=no,
        is_firm=no,
    )
    start = Walk(
        side=first_of((route.leader >= 0, _CENTRE), otherwise=_DONE),
        stations=none,
        level=none,
        plane=zero,
        centre=at_x,
        last=at_x,
        best_x=x,
        best_change=zero,
        falls=jnp.zeros(thresholds.LEVEL_STATIONS + 1, x.dtype),
        ends=jnp.zeros((_DONE, len(End._fields)), x.dtype),
    )
    return repeat_while(lambda now: now.side != _DONE, one_station, start, meter)


def along_valley(here: Inspection, leader: Array, reach: Array) -> Route:
    """The leader grows by a fixed ratio outward, and inward it goes well back past its start."""
    x = vec.ravel(here.point.x)[leader]
    size = jnp.maximum(jnp.abs(x), thresholds.LEADING * reach[leader])
    growth = jnp.maximum(for_each_unknown(here.curvature.scales.growth, here.point.x)[leader], 1)
    return Route(
        leader=leader,
        stride=jnp.where(x < 0, -size, size) * (thresholds.STRIDE - 1),
        inward_ratio=jnp.full_like(x, 1 / thresholds.STRIDE),
        last_inward=size / growth / thresholds.STRIDE ** (2 * thresholds.LEVEL_STATIONS),
        is_far_grown=growth > thresholds.FAR_GROWN,
    )


def across_kink(here: Inspection, leader: Array) -> Route:
    """The first moves are as short as `rtol`, and leave two digits of f, however far out x is."""
    sizes = for_each_unknown(vec.add(here.curvature.scales.now, here.floors()), here.point.x)
    most = thresholds.SWAMPED * (jnp.abs(here.value) + here.descent)
    by_value = jnp.maximum(most / jnp.abs(vec.ravel(here.point.grad)), 2 * here.eps * sizes)
    return Route(
        leader=leader,
        stride=jnp.fmin(here.rtol / 2 * sizes, by_value)[leader],
        inward_ratio=jnp.full_like(here.rtol, thresholds.STRIDE),
        last_inward=jnp.full_like(here.rtol, jnp.inf),
        is_far_grown=jnp.asarray(False),
    )


def runs_away(profile: Walk) -> Array:
    """f levels off outward. Either it was seen to fall, or noise hides a fall that is there.

    Inward of a hidden fall, f comes out of the noise gradually. Beside a level region it is sudden.
    """
    outward, inward = profile.outward, profile.inward
    gradual = inward.rise < thresholds.RISEN * thresholds.FLAT * outward.margin
    hidden = (inward.ending >= Ending.JUMPED.value) & gradual
    levelled = (outward.ending == Ending.LEVEL.value) & (profile.has_fallen | hidden)
    # The valley may narrow beyond the precision, or lengthen beyond the range, before f is level.
    earlier, later = profile.falls[:-1], profile.falls[1:]
    is_steady = jnp.all((later < earlier) & (later > thresholds.STEADY * earlier))
    return levelled | ((outward.ending == Ending.LOST.value) & is_steady)


def may_run_away(profile: Walk, route: Route, margin: Array) -> Array:
    """The floor slopes, and rounding hides whether it rises outward, where x seems to be heading.

    On a tail like 1/x the slope at x promises as much outward as f rises inward.
    """
    outward, inward = profile.outward, profile.inward
    # If values contradict slopes on one side, a rise on the other may be noise too.
    has_jumped = inward.ending == Ending.JUMPED.value
    may_be_noise = (outward.rise < thresholds.FLAT * margin) | has_jumped
    is_hidden = outward.ending < jnp.where(may_be_noise, Ending.BLOCKED.value, Ending.ROSE.value)
    promise = -profile.centre.slope * route.stride
    is_promising = promise > thresholds.AGREES * inward.rise
    heads_out = route.is_far_grown | profile.has_fallen | is_promising
    # The slope at x may be lost in noise, while a rise inward shows it.
    slopes = (jnp.abs(promise) > profile.centre.margin) | (inward.ending == Ending.ROSE.value)
    return is_hidden & heads_out & slopes & profile.centre.is_on_floor & ~profile.is_level


def is_enclosed(profile: Walk) -> Array:
    """f is least at x among the other variables, and its profile rises on both sides."""
    rose = jnp.minimum(profile.outward.ending, profile.inward.ending) >= Ending.ROSE.value
    return rose & profile.centre.is_firm & (profile.best_change == 0)


class Findings(NamedTuple):
    """All is false if no profile was walked."""

    runs_away: Array
    may_run_away: Callable[[Array], Array]  # given the margin that the scans end with
    at_kink: Array  # a minimum
    is_level: Array
    step: Vector  # to the lowest point
    change: Array  # there, or 0
    tangent: Vector


def findings(
    here: Inspection, near: Nearby, follows_model: Array, meter: Meter
) -> tuple[Findings, Meter]:
    """Along a valley, or else across a kink."""
    x, no, valley = here.point.x, jnp.asarray(False), here.curvature.valley
    if valley is None or here.has_few_bits:
        return Findings(no, lambda _: no, no, no, x, jnp.zeros_like(here.value), x), meter
    # After Newton's step the model has no gradient, so what is there is the jump over a kink.
    jumps = jnp.abs(quotient(near.grad, valley.roots))
    # Far out, rounding makes up curvature, so a wider valley is walked.
    is_far = vec.max_abs(here.curvature.scales.growth) > thresholds.FAR_GROWN
    width = jnp.where(is_far, here.eps**0.25, here.valley_width)
    kinked, leader = lax.argmax(jumps, 0, jnp.int32), valley.leader(width)
    is_alone = jnp.sum(vec.count(jumps > thresholds.ALIGNED * jumps[kinked])) == 1
    overshoots = jnp.sum(near.grad * vec.ravel(here.curvature.newton.vector)) > 0
    across = across_kink(here, jnp.where(is_alone & overshoots & ~follows_model, kinked, -1))
    route = select(in_valley := leader >= 0, along_valley(here, leader, valley.reach), across)
    found, meter = walk(here, route, here.margin(near.noise), meter)
    return Findings(
        runs_away=in_valley & runs_away(found),
        may_run_away=lambda margin: in_valley & may_run_away(found, route, margin),
        at_kink=~in_valley & is_enclosed(found),
        is_level=in_valley & found.is_level,
        step=vec.sub(vec.unravel(found.best_x, x), x),
        change=found.best_change,
        tangent=vec.unravel(found.centre.tangent, x),
    ), meter
