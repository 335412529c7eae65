"""Follow one profile, f minimized over the other variables, to one end of its interval.

Any feasible value under the level proves that its place is inside. A value over it proves nothing
unless the solve has come to rest, and it began next to a place that is inside.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import first_of, ratio
from jaxls._problem.box import Box
from jaxls._problem.sides import Sides
from jaxls._solve.call import Call
from jaxls._solve.monitoring import Monitor
from jaxls.result import Result
from jaxls.status import Status

_MAX_SOLVES = 160  # for one end: enough to halve the way to a wall down to the last digit
_GROWTH = 4  # the most of the distance, so that each solve starts near its answer
_STEEP = 4  # a height beyond this is more likely a wall than a point on the same curve
_ASIDE = 0.01  # of a variable's size: the move that looks for a way along a wall
_CANCELLED = 0.05  # of the rise: the noise allowed where redundant variables have run far out
# Ending with one of these, a solve has found the least value as well as it can be known.
_AT_REST = Status.PLATEAU, Status.PRECISION_EXHAUSTED


class _Place(NamedTuple):
    distance: Array  # from the minimum, in the profiled variable
    height: Array  # √(rise / the rise that is sought), which is nearly linear in the distance
    x: Array


class _Crossing(NamedTuple):
    inside: _Place
    before: _Place  # the one that was inside before that
    outside: _Place  # its distance is infinite until a trial was not inside
    distance: Array  # to try next
    is_closed: Array  # the next trial repeats the outside one, from right beside it
    solves: Array
    end: Array
    done: Array
    best: tuple[Array, Array]  # the lowest value met, and its point


def _next_distance(search: _Crossing, has_advanced: Array) -> Array:
    """By the secant through two places, kept inside any bracket."""
    inside, outside = search.inside, search.outside
    is_wall = outside.height > _STEEP
    other = select(is_wall, search.before, outside)
    slope = ratio(inside.height - other.height, inside.distance - other.distance)
    secant = inside.distance + ratio(1 - inside.height, jnp.maximum(slope, 0), jnp.inf)
    is_turn = search.solves % 3 == 0
    return first_of(
        (jnp.isinf(outside.distance), jnp.minimum(secant, _GROWTH * inside.distance)),
        # A wall may only have been in the way of a start from farther off.
        (search.is_closed | (is_wall & has_advanced & is_turn), outside.distance),
        # Every third trial bisects, as a secant may creep up on one side.
        ((secant < outside.distance) & jnp.where(is_wall, has_advanced, ~is_turn), secant),
        otherwise=(inside.distance + outside.distance) / 2,
    )


class Profile(NamedTuple):
    call: Call  # whose start is the minimum
    solve: Callable[[Call], Result]
    value: Array
    rise: Array
    axis: Array  # true for the profiled variable
    sign: Array
    guide: Array  # the move of all variables that the quadratic model expects for this end
    sizes: Array  # of such moves, for each variable
    scale: Array  # of the profiled variable
    is_undetermined: Array

    @property
    def _box(self) -> tuple[Array, Array]:
        return self.call.problem.space.sides.raveled(self.call.x0)

    def _own(self, entries: Array) -> Array:
        return jnp.sum(jnp.where(self.axis, entries, 0))

    def _start(self, now: _Crossing, distance: Array, held: Array) -> Array:
        """The lowest of: along the tangent, the last place, and at a wall each way around it."""
        inside, before, n = now.inside, now.before, len(self.axis)
        tangent = ratio(inside.x - before.x, inside.distance - before.distance)

        def lowest(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            aside = jnp.where(jnp.arange(n, dtype=k.dtype) == k // 2 - 1, self.sizes * _ASIDE, 0)
            move = jnp.where(k % 2 == 0, aside, -aside)
            move = jnp.where(k == 1, (distance - inside.distance) * tangent, move)
            p = jnp.clip(jnp.where(self.axis, held, inside.x + move), *self._box)
            value = self.call.problem.objective(vec.unravel(p, self.call.x0))[0].astype(p.dtype)
            value = jnp.where(jnp.isnan(value), jnp.inf, value)
            return select((k == 0) | (value < best[0]), (value, p), best)

        count = jnp.where(now.is_closed, 2 * n + 2, 2).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), count, lowest, (self.value, inside.x))[1]

    def _solved(self, start: Array, is_wanted: Array) -> Result:
        call, x = self.call, self.call.x0
        lows, highs = (vec.unravel(jnp.where(self.axis, start, side), x) for side in self._box)
        problem = dataclasses.replace(call.problem, space=Box(sides=Sides(lows, highs)))
        quiet: Any = {
            "monitor": Monitor(),
            "resume": None,
            "warm_memory": None,
            "keep_state": False,
            # Side by side, an end that has been found must not keep the others waiting.
            "budgets": jnp.where(is_wanted, call.budgets, 0),
        }
        call = dataclasses.replace(call, problem=problem, x0=vec.unravel(start, x), **quiet)
        return self.solve(call)

    def _has_levelled_off(self, before: _Crossing, place: _Place, eps: float) -> Array:
        """Far out, its rise has slowed so much that it could not reach the level in floats."""
        first, second, third = (a.height**2 for a in (before.before, before.inside, place))
        others = jnp.where(self.axis, 0, jnp.abs(place.x - vec.ravel(self.call.x0)))
        cancels = self.is_undetermined & jnp.any(others > self.sizes / eps**0.25)
        noise = (
            eps**0.5 * third
            + eps * jnp.abs(self.value) / self.rise
            + jnp.where(cancels, _CANCELLED, 0)
        )
        pace = third - second - noise
        left = (jnp.log(jnp.finfo(pace.dtype).max) - jnp.log(place.distance)) / jnp.log(_GROWTH)
        is_far = place.distance > self.scale / eps**0.4
        return is_far & (pace <= jnp.maximum(second - first, 0)) & (pace * left < 1 - third)

    def end(self, wanted: Array) -> tuple[Array, tuple[Array, Array]]:
        """The end or NaN, and the lowest value that was met with its point."""
        x, eps = vec.ravel(self.call.x0), self.call.problem.epsilon(self.call.x0)
        centre, first = self._own(x), jnp.abs(self._own(self.guide))
        bound = self._own(jnp.where(self.sign > 0, self._box[1], self._box[0]))
        room = self.sign * (bound - centre)

        def trial(before: _Crossing) -> _Crossing:
            distance = jnp.minimum(before.distance, room)
            held = jnp.where(distance == room, bound, centre + self.sign * distance)
            result = self._solved(self._start(before, distance, held), ~before.done)
            fun, ends_as = result.fun.astype(x.dtype), lambda s: result.status == s.value
            is_feasible = result.success | (result.violation is None or result.violation <= 0)
            is_known = is_feasible & ~jnp.isnan(fun)
            at_rest = result.success | (is_known & (ends_as(_AT_REST[0]) | ends_as(_AT_REST[1])))
            # Where the likelihood is 0 or the constraints cannot be met, the profile is infinite.
            is_sure = at_rest | (fun == jnp.inf) | ends_as(Status.INFEASIBLE)
            height = jnp.sqrt(jnp.maximum(fun - self.value, 0) / self.rise)
            place = _Place(distance, jnp.where(is_known, height, jnp.inf), vec.ravel(result.x))
            is_inside, is_past = place.height < 1, distance >= before.outside.distance
            now = before._replace(
                inside=select(is_inside, place, before.inside),
                before=select(is_inside, before.inside, before.before),
                outside=select(is_inside, select(is_past, nowhere, before.outside), place),
                solves=before.solves + 1,
                best=select(is_known & (fun < before.best[0]), (fun, place.x), before.best),
            )
            size = jnp.minimum(jnp.maximum(distance, first), jnp.abs(held) + eps**0.5 * distance)
            least = eps**0.5 * size + 2 * eps * jnp.abs(held)
            now = now._replace(is_closed=now.outside.distance - now.inside.distance <= least)
            is_met = jnp.abs(place.height - 1) <= eps**0.5 + eps * jnp.abs(self.value) / self.rise
            jumps = before.is_closed & ~is_inside
            is_open = is_inside & jnp.isinf(now.outside.distance)
            stays_inside = (distance == room) & (is_inside | jumps)
            stays_inside |= is_open & self._has_levelled_off(before, place, eps)
            is_crossed = (is_met & at_rest) | (jumps & is_sure)
            following = _next_distance(now, is_inside)
            is_spent = (now.solves >= _MAX_SOLVES) | ~jnp.isfinite(centre + following)
            now = now._replace(
                distance=following,
                end=first_of((stays_inside, bound), (is_crossed, held), otherwise=jnp.nan),
                done=stays_inside | is_met | jumps | is_spent,
            )
            return vec.cast_like(now, search)

        zero = jnp.zeros_like(first)
        nowhere = _Place(distance=zero + jnp.inf, height=zero + jnp.inf, x=x)
        search = _Crossing(
            inside=_Place(distance=zero, height=zero, x=x),
            before=_Place(distance=-first, height=zero - 1, x=x - self.guide),
            outside=nowhere,
            distance=first,
            is_closed=jnp.asarray(False),
            solves=jnp.int32(0),
            end=bound,
            done=~wanted | ~(room > 0),
            best=(self.value, x),
        )
        found = lax.while_loop(lambda now: ~now.done, trial, search)
        return found.end, found.best
