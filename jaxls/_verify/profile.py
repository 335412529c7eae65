"""Walk the profile of f in one variable: move that one, and minimize over the others.

A straight scan rises on both sides of a valley that bends, and of a kink. The profile follows the
floor. Each *station* on it is predicted along the tangent, and corrected by Newton's steps.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import first_of, matmul, quotient
from jaxls._problem.problem import Problem
from jaxls._verify import thresholds as limits
from jaxls._verify.curvature import hessian_products
from jaxls._verify.dense import conjugate_axes
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, repeat_while
from jaxls._verify.scales import largest_of

_CENTRE, _OUTWARD, _INWARD, _DONE = range(4)


class Ending(enum.IntEnum):
    """Of one side."""

    NONE = 0
    LOST = 1  # the floor could not be found, or the stations ran out
    LEVEL = 2
    ROSE = 3  # or a bound ends it
    JUMPED = 4  # it rose by more than its slope explains


class Route(NamedTuple):
    leader: Array  # the raveled variable that is moved
    stride: Array  # its first move outward
    inward_ratio: Array  # of each move inward to the one before
    least_inward: Array  # stations, before that side counts as level


class Station(NamedTuple):
    """Vectors are raveled."""

    x: Array
    change: Array  # of f since the point under inspection
    margin: Array
    slope: Array  # of the profile
    tangent: Array  # to the floor, with 1 for the leader
    is_on_floor: Array  # Newton's step in the other variables promises no more than the margin
    is_firm: Array  # f curves up in all of those


class Profile(NamedTuple):
    side: Array
    stations: Array  # on this side
    level: Array  # of those, how many in a row have shown no change
    plane: Array  # the change at which that run began
    centre: Station
    last: Station
    best_x: Array
    best_change: Array  # 0 unless it is beyond doubt
    falls: Array  # the last few outward, with the latest last
    ends: Array  # a row for each side: its `Ending`, and the margin and the rise there


def _station_at(
    problem: Problem, seen: Inspection, flat: Array, leader: Array, margin: Array, meter: Meter
) -> tuple[Station, Array, Meter]:
    """With Newton's step from there to the floor."""
    point = problem.evaluate(problem.space.sides.clip(vec.unravel(flat, seen.point.x)))
    face, x = problem.space.face(point), vec.ravel(point.x)
    products = hessian_products(dataclasses.replace(problem, space=face), point, seen.start)
    held = ~face.free_entries(point.x)
    axes = conjugate_axes(
        products, point.x, held, False, leader, meter.most_products(products.cost)
    )
    others = (jnp.arange(len(x), dtype=jnp.int32) != leader) & ~held
    slopes = matmul(axes.rows, vec.ravel(point.grad))
    strong = rank.is_strong(axes.strengths, products.precision)
    # Noise grows with the terms that cancel in f, and that of rounding x with their square.
    energy = jnp.sum(axes.diagonal * x * x)
    growth = jnp.sqrt(jnp.maximum(quotient(energy, seen.curvature.scales.energy), 1))
    margin = jnp.maximum(growth * margin, seen.eps**2 * energy)
    steps = -quotient(slopes, jnp.abs(axes.curvatures))
    # Along a redundancy the step is rounding over rounding, so a weak axis must promise a gain.
    promises = rank.is_resolved(axes.strengths, products.precision) & (-steps * slopes > margin)
    steps = jnp.where(others & (strong | promises), steps, 0)
    change = (point.value - seen.point.value).astype(x.dtype)
    station = Station(
        x=x,
        change=change,
        margin=margin,
        slope=slopes[leader],
        tangent=axes.rows[leader],
        is_on_floor=jnp.isfinite(change) & (-jnp.sum(steps * slopes) / 2 <= margin),
        is_firm=jnp.all(~others | (strong & (axes.curvatures > 0))),
    )
    return station, matmul(steps, axes.rows), meter.with_products(axes.products, products.cost)


def next_station(
    problem: Problem,
    seen: Inspection,
    last: Station,
    step: Array,
    leader: Array,
    margin: Array,
    meter: Meter,
) -> tuple[Station, Meter]:
    """Take `step` from `last`, and then Newton's steps to the floor, each halved until f falls."""

    def trial(carry: Any, meter: Meter) -> tuple[Any, Meter]:
        now, step, trials = carry
        found, newton, meter = _station_at(problem, seen, now.x + step, leader, margin, meter)
        better = found.change < now.change + jnp.minimum(found.margin, now.margin)
        now, step = vec.branch(better, lambda _: (found, newton), (now, step / 2))
        return (now, step, trials + 1), meter

    unseen = last._replace(change=last.change + jnp.inf, is_on_floor=jnp.asarray(False))
    wanted = lambda carry: ~carry[0].is_on_floor & (carry[2] < limits.CORRECTIONS)
    (station, _, _), meter = repeat_while(wanted, trial, (unseen, step, jnp.int32(0)), meter, 1)
    return station, meter


def _stride(route: Route, now: Profile) -> Array:
    number = now.stations.astype(route.stride.dtype)
    inward = -jnp.minimum(route.inward_ratio, 1) * route.inward_ratio**number
    ratio = jnp.where(now.side == _OUTWARD, limits.STRIDE**number, inward)
    return jnp.where(now.side == _CENTRE, 0, route.stride * ratio)


def _ending(route: Route, before: Profile, station: Station, rise: Array, level: Array) -> Array:
    moved = jnp.abs(station.x - before.last.x)[route.leader]
    by_slope = station.slope * (station.x - before.centre.x)[route.leader]
    is_far = (before.side == _OUTWARD) | (before.stations + 1 >= route.least_inward)
    return first_of(
        (moved < jnp.abs(_stride(route, before)) / limits.RISEN, Ending.ROSE),
        (~station.is_on_floor, Ending.LOST),
        (before.side == _CENTRE, Ending.LEVEL),
        (
            rise > limits.FLAT * station.margin + limits.GROWTH * jnp.maximum(by_slope, 0),
            Ending.JUMPED,
        ),
        (rise > limits.FLAT * station.margin, Ending.ROSE),
        ((level >= limits.LEVEL_STATIONS) & is_far, Ending.LEVEL),
        (before.stations + 1 >= limits.MAX_STATIONS, Ending.LOST),
        otherwise=Ending.NONE,
    )


def _with_station(route: Route, before: Profile, station: Station) -> Profile:
    rise = station.change - jnp.minimum(before.last.change, before.centre.change)
    fell = (before.side != _CENTRE) & (station.change < before.plane - station.margin)
    level = jnp.where(fell, 0, before.level + 1)
    ending = vec.shared(_ending(route, before, station, rise, level))
    is_best = station.change < jnp.minimum(before.best_change, -limits.FLAT * station.margin)
    falls = jnp.append(before.falls[1:], before.last.change - station.change)
    end = jnp.stack([ending.astype(rise.dtype), station.margin, rise])
    after = Profile(
        side=before.side,
        stations=before.stations + 1,
        level=level,
        plane=jnp.where(fell, station.change, before.plane),
        centre=vec.branch(before.side == _CENTRE, lambda _: station, before.centre),
        last=station,
        best_x=jnp.where(is_best, station.x, before.best_x),
        best_change=jnp.where(is_best, station.change, before.best_change),
        falls=jnp.where(
            (before.side == _OUTWARD) & fell & station.is_on_floor, falls, before.falls
        ),
        ends=lax.dynamic_update_index_in_dim(before.ends, end, before.side, 0),
    )

    def next_side(now: Profile) -> Profile:
        # With no floor at the centre, or a fall outward, there is no more to learn.
        side = jnp.where(~now.centre.is_on_floor | _has_fallen(now), _DONE, now.side + 1)
        none = jnp.int32(0)
        return now._replace(
            side=side, stations=none, level=none, plane=now.centre.change, last=now.centre
        )

    return vec.branch(ending != Ending.NONE.value, next_side, after)


def walk(
    problem: Problem, seen: Inspection, route: Route, margin: Array, wanted: Array, meter: Meter
) -> tuple[Profile, Meter]:
    """Find the floor at x, and follow it outward and then inward until each side ends."""

    def one_station(now: Profile, meter: Meter) -> tuple[Profile, Meter]:
        step = _stride(route, now) * now.last.tangent
        station, meter = next_station(problem, seen, now.last, step, route.leader, margin, meter)
        return _with_station(route, now, station), meter

    x, zero, none = vec.ravel(seen.point.x), jnp.zeros_like(margin), jnp.int32(0)
    no = jnp.asarray(False)
    here = Station(
        x=x,
        change=zero,
        margin=margin,
        slope=zero,
        tangent=jnp.zeros_like(x),
        is_on_floor=no,
        is_firm=no,
    )
    start = Profile(
        side=first_of((wanted, _CENTRE), otherwise=_DONE),
        stations=none,
        level=none,
        plane=zero,
        centre=here,
        last=here,
        best_x=x,
        best_change=zero,
        falls=jnp.zeros(limits.LEVEL_STATIONS + 1, x.dtype),
        ends=jnp.zeros((_DONE, 3), x.dtype),
    )
    return repeat_while(lambda now: now.side != _DONE, one_station, start, meter)


def along_valley(seen: Inspection, leader: Array) -> Route:
    """The leader grows by a fixed ratio outward, and inward it goes at least back to its start."""
    scales = seen.curvature.scales
    x, first = vec.ravel(seen.point.x)[leader], jnp.abs(vec.ravel(seen.start))[leader]
    reach = seen.curvature.valley.reach[leader]  # type: ignore[union-attr]
    size = jnp.maximum(jnp.abs(x), limits.LEADING * reach)
    grown = quotient(jnp.abs(x), jnp.where(first > 0, first, largest_of(scales.first)))
    back = jnp.log(jnp.maximum(grown, 1)) / math.log(limits.STRIDE)
    return Route(
        leader=leader,
        stride=jnp.where(x < 0, -size, size) * (limits.STRIDE - 1),
        inward_ratio=jnp.full_like(x, 1 / limits.STRIDE),
        least_inward=back.astype(jnp.int32) + 2 * limits.LEVEL_STATIONS,
    )


def across_kink(seen: Inspection, leader: Array) -> Route:
    """The first moves are as short as the accuracy that is asked for."""
    stride = seen.rtol / 2 * vec.ravel(vec.add(seen.curvature.scales.now, seen.floors()))
    return Route(
        leader=leader,
        stride=stride[jnp.minimum(leader, len(stride) - 1)],
        inward_ratio=jnp.full_like(seen.rtol, limits.STRIDE),
        least_inward=jnp.int32(0),
    )


def _has_fallen(profile: Profile) -> Array:
    return profile.falls[-2] != 0


def runs_away(profile: Profile) -> Array:
    """f levels off outward. Either it was seen to fall, or noise hides a fall that is there.

    Inward of a hidden fall, f comes out of the noise gradually. Beside a level region it is sudden.
    """
    (outward, margin, _), (inward, _, rise) = profile.ends[_OUTWARD], profile.ends[_INWARD]
    hidden = (inward >= Ending.ROSE.value) & (rise < limits.RISEN * limits.FLAT * margin)
    levelled = (outward == Ending.LEVEL.value) & (_has_fallen(profile) | hidden)
    # The valley may narrow beyond the precision, or lengthen beyond the range, before f is level.
    earlier, later = profile.falls[:-1], profile.falls[1:]
    is_steady = jnp.all((later < earlier) & (later > limits.STEADY * earlier))
    return levelled | ((outward == Ending.LOST.value) & is_steady)


def is_enclosed(profile: Profile) -> Array:
    """f is least at x among the other variables, and its profile rises on both sides."""
    rose = jnp.all(profile.ends[_OUTWARD:, 0] == Ending.ROSE.value)
    return rose & profile.centre.is_firm & (profile.best_change == 0)


def is_level(profile: Profile) -> Array:
    return jnp.any(profile.ends[_OUTWARD:, 0] == Ending.LEVEL.value)
