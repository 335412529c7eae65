"""Walk the profile of f in one variable: move that one, and minimize over the others.

A straight scan rises on both sides of a valley that bends, and of a kink. The profile follows the
floor. Each *station* on it is predicted along the tangent, and corrected by Newton's steps.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import first_of, matmul, quotient
from jaxls._problem.problem import Problem
from jaxls._verify import thresholds as limits
from jaxls._verify.curvature import hessian_products
from jaxls._verify.dense import conjugate_axes
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, evaluate_while, repeat_while
from jaxls._verify.scales import largest_of

_CENTRE, _OUTWARD, _INWARD, _DONE = range(4)


class Ending(enum.IntEnum):
    """Of one side."""

    LOST = 0  # the floor could not be found, or the stations ran out
    LEVEL = 1
    ROSE = 2  # or a bound ends it
    JUMPED = 3  # it rose by more than its slope explains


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
    newton: Array  # in the other variables
    gain: Array  # that it promises
    is_firm: Array  # f curves up in all of those


class Profile(NamedTuple):
    side: Array
    stations: Array  # on this side
    level: Array  # of those, how many in a row have shown no change
    plane: Array  # the change at which that run began
    stride: Array
    centre: Station
    last: Station
    best_x: Array
    best_change: Array  # 0 unless it is beyond doubt
    outward: Array  # an `Ending`, like the next
    inward: Array
    outward_falls: Array  # in number
    last_fall: Array
    steady_falls: Array  # in a row outward, each a little smaller than the last
    outward_margin: Array
    inward_rise: Array


def _station_at(
    problem: Problem, seen: Inspection, flat: Array, leader: Array, margin: Array
) -> Station:
    point = problem.evaluate(problem.space.sides.clip(vec.unravel(flat, seen.point.x)))
    face, x = problem.space.face(point), vec.ravel(point.x)
    products = hessian_products(dataclasses.replace(problem, space=face), point, seen.start)
    held = ~face.free_entries(point.x)
    axes = conjugate_axes(products, point.x, held, last=leader)
    others = (jnp.arange(len(x), dtype=jnp.int32) != leader) & ~held
    slopes, strong = (
        matmul(axes.rows, vec.ravel(point.grad)),
        rank.is_strong(axes.strengths, products.precision),
    )
    # Noise grows with the terms that cancel in f, and that of rounding x with their square.
    energy = jnp.sum(axes.diagonal * x * x)
    growth = jnp.sqrt(jnp.maximum(quotient(energy, seen.curvature.scales.energy), 1))
    margin = jnp.maximum(growth * margin, seen.eps**2 * energy)
    steps = -quotient(slopes, jnp.abs(axes.curvatures))
    # Along a redundancy the step is rounding over rounding, so a weak axis must promise a gain.
    promises = rank.is_resolved(axes.strengths, products.precision) & (-steps * slopes > margin)
    steps = jnp.where(others & (strong | promises), steps, 0)
    return Station(
        x=x,
        change=(point.value - seen.point.value).astype(x.dtype),
        margin=margin,
        slope=slopes[leader],
        tangent=axes.rows[leader],
        newton=matmul(steps, axes.rows),
        gain=-jnp.sum(steps * slopes) / 2,
        is_firm=jnp.all(~others | (strong & (axes.curvatures > 0))),
    )


class _Correcting(NamedTuple):
    station: Station
    step: Array  # from it to the next trial
    trials: Array


def is_on_floor(station: Station) -> Array:
    return jnp.isfinite(station.change) & (station.gain <= station.margin)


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

    def trial(now: _Correcting) -> _Correcting:
        found = _station_at(problem, seen, now.station.x + now.step, leader, margin)
        better = found.change < now.station.change + jnp.minimum(found.margin, now.station.margin)
        step = jnp.where(better, found.newton, now.step / 2)
        return _Correcting(vec.branch(better, lambda _: found, now.station), step, now.trials + 1)

    start = _Correcting(last._replace(change=last.change + jnp.inf), step, jnp.int32(0))
    wanted = lambda now: ~is_on_floor(now.station) & (now.trials < limits.CORRECTIONS)
    end, meter = evaluate_while(wanted, trial, start, meter)
    return end.station, meter


def _take_in(route: Route, before: Profile, station: Station) -> Profile:
    side, last, on_floor = before.side, before.last, is_on_floor(station)
    is_centre, is_outward = side == _CENTRE, side == _OUTWARD
    rise = station.change - jnp.minimum(last.change, before.centre.change)
    blocked = jnp.abs(station.x - last.x)[route.leader] < jnp.abs(before.stride) / limits.RISEN
    rose = blocked | (on_floor & (rise > limits.FLAT * station.margin))
    fell = ~is_centre & (station.change < before.plane - station.margin)
    level, stations = jnp.where(fell, 0, before.level + 1), before.stations + 1
    is_level = (level >= limits.LEVEL_STATIONS) & (is_outward | (stations >= route.least_inward))
    by_slope = station.slope * (station.x - before.centre.x)[route.leader]
    jumped = ~blocked & (rise > limits.GROWTH * by_slope + limits.FLAT * station.margin)
    ending = first_of(
        (rose & jumped, Ending.JUMPED),
        (rose, Ending.ROSE),
        (on_floor & is_level, Ending.LEVEL),
        otherwise=Ending.LOST,
    )
    ended = is_centre | rose | is_level | ~on_floor | (stations >= limits.MAX_STATIONS)
    is_best = station.change < jnp.minimum(before.best_change, -limits.FLAT * station.margin)
    centre = vec.branch(is_centre, lambda _: station, before.centre)
    falls = before.outward_falls + vec.count(is_outward & fell)
    fall = last.change - station.change
    steady = (fall < before.last_fall) & (fall > limits.STEADY * before.last_fall)
    steady_falls = jnp.where(steady, before.steady_falls + 1, 0)
    # With no floor at the centre, or a fall outward, there is no more to learn.
    is_over = ended & ((is_centre & ~on_floor) | (is_outward & (falls > 1)))
    stride = first_of(
        (is_centre, route.stride),
        (ended, -route.stride * jnp.minimum(route.inward_ratio, 1)),
        (is_outward, before.stride * limits.STRIDE),
        otherwise=before.stride * route.inward_ratio,
    )
    return Profile(
        side=first_of((is_over, _DONE), otherwise=side + vec.count(ended)),
        stations=jnp.where(ended, 0, stations),
        level=jnp.where(ended, 0, level),
        plane=first_of((ended, centre.change), (fell, station.change), otherwise=before.plane),
        stride=stride,
        centre=centre,
        last=vec.branch(ended, lambda _: centre, station),
        best_x=jnp.where(is_best, station.x, before.best_x),
        best_change=jnp.where(is_best, station.change, before.best_change),
        outward=jnp.where(is_outward, ending, before.outward),
        inward=jnp.where(side == _INWARD, ending, before.inward),
        outward_falls=falls,
        last_fall=fall,
        steady_falls=jnp.where(is_outward & on_floor & fell, steady_falls, before.steady_falls),
        outward_margin=jnp.where(is_outward, station.margin, before.outward_margin),
        inward_rise=rise,
    )


def walk(
    problem: Problem, seen: Inspection, route: Route, margin: Array, wanted: Array, meter: Meter
) -> tuple[Profile, Meter]:
    """Find the floor at x, and follow it outward and then inward until each side ends."""

    def one_station(now: Profile, meter: Meter) -> tuple[Profile, Meter]:
        step = now.stride * now.last.tangent
        station, meter = next_station(problem, seen, now.last, step, route.leader, margin, meter)
        return _take_in(route, now, station), meter

    x, zero, none = vec.ravel(seen.point.x), jnp.zeros_like(margin), jnp.int32(0)
    zeros, lost = jnp.zeros_like(x), jnp.int32(Ending.LOST)
    here = Station(
        x=x,
        change=zero,
        margin=margin,
        slope=zero,
        tangent=zeros,
        newton=zeros,
        gain=zero,
        is_firm=jnp.asarray(False),
    )
    start = Profile(
        side=first_of((wanted, _CENTRE), otherwise=_DONE),
        stations=none,
        level=none,
        plane=zero,
        stride=zero,
        centre=here,
        last=here,
        best_x=x,
        best_change=zero,
        outward=lost,
        inward=lost,
        outward_falls=none,
        last_fall=zero,
        steady_falls=none,
        outward_margin=margin,
        inward_rise=zero,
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


def runs_away(profile: Profile) -> Array:
    """f levels off outward. Either it was seen to fall, or noise hides a fall that is there.

    Inward of a hidden fall, f comes out of the noise gradually. Beside a level region it is sudden.
    """
    gradual = profile.inward_rise < limits.RISEN * limits.FLAT * profile.outward_margin
    hidden = (profile.inward >= Ending.ROSE.value) & gradual
    levelled = (profile.outward == Ending.LEVEL.value) & ((profile.outward_falls > 1) | hidden)
    # The valley may narrow beyond the precision, or lengthen beyond the range, before f is level.
    endless = (profile.outward == Ending.LOST.value) & (
        profile.steady_falls >= limits.LEVEL_STATIONS
    )
    return levelled | endless


def is_enclosed(profile: Profile) -> Array:
    """f is least at x among the other variables, and its profile rises on both sides."""
    rose = (profile.outward == Ending.ROSE.value) & (profile.inward == Ending.ROSE.value)
    return rose & profile.centre.is_firm & (profile.best_change == 0)


def is_level(profile: Profile) -> Array:
    return (profile.outward == Ending.LEVEL.value) | (profile.inward == Ending.LEVEL.value)
