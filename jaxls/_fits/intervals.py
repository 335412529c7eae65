"""Profile intervals: where f, minimized over the other variables, has risen by a given amount."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxls._core.parts import require
from jaxls._core.printing import entry_names, is_concrete, sentences
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, ratio, select
from jaxls._problem.box import Box
from jaxls._problem.sides import Sides
from jaxls._solve.call import Call, whole
from jaxls._solve.monitoring import Monitor
from jaxls._solve.tangents import constant
from jaxls.status import Status

_MAX_SOLVES = 48  # for one end
_MOST_GROWTH = 4  # of the distance, so that each solve starts near its answer
_FIRST_SHARE = 0.1  # of a variable with no standard error, for its first move
_TABULATED = 1024  # degrees of freedom. Beyond them, two terms of a series give eight digits.
# Ending with one of these, a solve has found the least value as well as it can be known.
_AT_REST = Status.PLATEAU, Status.PRECISION_EXHAUSTED


class Intervals(NamedTuple):
    """What `intervals` returns.

    Attributes:
        lower: The lower ends, like `x`. One that is never reached is the bound, or −inf. It is NaN
            if a solve along the profile failed.
        upper: The upper ends.
        success: Whether `x` is a minimum, every end was found, and no lower point was.
        improved: Whether a profile met a point that is lower than `x`.
        best: The lowest point that was met, like `x`.
    """

    lower: Any
    upper: Any
    success: Array
    improved: Array
    best: Any

    @property
    def message(self) -> str:
        """Whether the intervals can be trusted. For a batch, a sentence for each outcome."""
        key = self.success + 2 * self.improved if is_concrete(self.success) else self.success
        return sentences(self, key, _explain)

    def __repr__(self) -> str:
        if not is_concrete(self.success):
            return f"Intervals(lower={self.lower!r}, upper={self.upper!r}, ...)"
        with np.printoptions(threshold=8, edgeitems=2, precision=4):
            ends = [jax.tree.map(lambda a: str(np.asarray(a)), end) for end in self[:2]]
        return f"{self.message}\n  lower = {ends[0]}\n  upper = {ends[1]}".replace("'", "")


def _explain(found: Intervals) -> str:
    if found.improved:
        return "Profiling found a lower minimum, so the intervals are not valid. Restart at `best`."
    if found.success:
        return "Profile intervals at a minimum."
    if names := entry_names(jax.tree.map(lambda a, b: np.isnan(a) | np.isnan(b), *found[:2])):
        return f"A solve along the profile of {names} failed, so an end is NaN."
    return "No intervals: x is no minimum. Pass the result of a successful solve, with its bounds."


def quantiles(level: Any, dtype: Any) -> np.ndarray:
    """Student's, for 1, 2, ... degrees of freedom, and last the normal distribution's."""
    if isinstance(level, jax.core.Tracer | bool):
        raise TypeError("The level of an interval must be a Python number, such as 0.95.")
    require(
        lambda p: p.ndim == 0 and 0 < p < 1, "a level between 0 and 1, such as 0.95", level=level
    )
    return _quantiles((1 + float(level)) / 2).astype(dtype)


@functools.lru_cache(16)
def _quantiles(share: float) -> np.ndarray:
    return np.r_[
        scipy.special.stdtrit(np.arange(1, _TABULATED + 1), share), scipy.special.ndtri(share)
    ]


def student(table: Array, dof: Array) -> Array:
    z, nu = table[-1], jnp.maximum(dof, 1).astype(table.dtype)
    series = z + (z**3 + z) / (4 * nu) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * nu**2)
    tabulated = lax.dynamic_index_in_dim(table, jnp.maximum(dof, 1) - 1, keepdims=False)
    return jnp.where(dof <= _TABULATED, tabulated, series)


def require_profiled(call: Call) -> None:
    if call.problem.space.manifolds or any(map(jnp.iscomplexobj, call.x0)):
        raise ValueError("Intervals need real parameters in flat space. Use the standard errors.")


class _Place(NamedTuple):
    distance: Array  # from the minimum, in the profiled variable
    height: Array  # √(rise / the rise that is sought), which is nearly linear in the distance
    x: Array


class _Search(NamedTuple):
    inside: _Place
    before: _Place  # the one that was inside before that
    outside: _Place  # its distance is infinite until the profile has risen too far
    distance: Array  # to try next
    solves: Array
    end: Array  # NaN until it is found
    done: Array
    best: tuple[Array, Array]  # the lowest value met, and its point


def _held_at(call: Call, start: Array, axis: Array, box: tuple[Array, Array]) -> Call:
    x = call.x0
    lows, highs = (vec.unravel(jnp.where(axis, start, side), x) for side in box)
    problem = dataclasses.replace(call.problem, space=Box(sides=Sides(lows, highs)))
    quiet = {"monitor": Monitor(), "resume": None, "warm_memory": None, "keep_state": False}
    return dataclasses.replace(call, problem=problem, x0=vec.unravel(start, x), **quiet)  # type: ignore[arg-type]


def _next_distance(search: _Search) -> Array:
    """By the secant through the last two places, kept inside any bracket."""
    inside, before, outside = search.inside, search.before, search.outside
    other = select(jnp.isfinite(outside.height), outside, before)
    slope = ratio(inside.height - other.height, inside.distance - other.distance)
    secant = inside.distance + ratio(1 - inside.height, jnp.maximum(slope, 0), jnp.inf)
    width = outside.distance - inside.distance
    # Every third trial bisects, as a secant may creep up on one side.
    trusted = (secant < outside.distance) & jnp.isfinite(outside.height) & (search.solves % 3 != 0)
    bracketed = jnp.where(trusted, secant, inside.distance + width / 2)
    return jnp.where(
        jnp.isinf(width), jnp.minimum(secant, _MOST_GROWTH * inside.distance), bracketed
    )


def _one_end(
    call: Call, value: Array, rise: Array, k: Array, sign: Array, guide: Array, wanted: Array
) -> Any:
    """`guide` is the move of all variables that the quadratic model expects for this end."""
    x, eps = vec.ravel(call.x0), call.problem.epsilon(call.x0)
    box = call.problem.space.sides.raveled(call.x0)
    axis, bound = (
        jnp.arange(len(x), dtype=jnp.int32) == k,
        jnp.where(sign > 0, box[1][k], box[0][k]),
    )
    room, first = sign * (bound - x[k]), jnp.abs(guide[k])

    def trial(now: _Search) -> _Search:
        inside, before, distance = now.inside, now.before, jnp.minimum(now.distance, room)
        tangent = ratio(inside.x - before.x, inside.distance - before.distance)
        start = inside.x + (distance - inside.distance) * tangent
        held = jnp.where(distance == room, bound, x[k] + sign * distance)
        start = jnp.clip(jnp.where(axis, held, start), *box)
        # Where the profile bends, the last place is a better start than the tangent.
        plain = jnp.where(axis, held, inside.x)
        values = lax.map(
            lambda p: call.problem.objective(vec.unravel(p, call.x0))[0], jnp.stack([start, plain])
        )
        result = whole(_held_at(call, jnp.where(values[0] <= values[1], start, plain), axis, box))
        fun = result.fun.astype(x.dtype)
        # Outside the domain, or the constraints, the profile counts as infinite.
        outside_domain = ~jnp.isfinite(fun) | (result.status == Status.INFEASIBLE.value)
        height = jnp.where(outside_domain, jnp.inf, jnp.sqrt(jnp.maximum(fun - value, 0) / rise))
        place, is_inside = _Place(distance, height, vec.ravel(result.x)), height < 1
        at_rest = result.success | functools.reduce(
            jnp.logical_or, (result.status == s.value for s in _AT_REST)
        )
        now = now._replace(
            inside=select(is_inside, place, inside),
            before=select(is_inside, inside, before),
            outside=select(is_inside, now.outside, place),
            solves=now.solves + 1,
            best=select((fun < now.best[0]) & ~outside_domain, (fun, place.x), now.best),
        )
        following = _next_distance(now)
        closed = now.outside.distance - now.inside.distance <= eps**0.5 * distance + eps * jnp.abs(
            x[k]
        )
        met = jnp.abs(height - 1) <= eps**0.4 + 4 * eps * jnp.abs(value) / rise
        endless = jnp.isinf(now.outside.distance) & (distance > (first + jnp.abs(x[k])) / eps**0.4)
        end = first_of(
            (is_inside & (distance == room), bound),
            ((met | closed) & ~(at_rest | outside_domain), jnp.nan),
            (met | closed, held),
            (endless, bound),
            otherwise=jnp.nan,
        )
        done = (
            met | closed | endless | (is_inside & (distance == room)) | (now.solves >= _MAX_SOLVES)
        )
        return vec.cast_like(now._replace(distance=following, end=end, done=done), search)

    zero = jnp.zeros_like(first)
    centre = _Place(distance=zero, height=zero, x=x)
    search = _Search(
        inside=centre,
        before=_Place(distance=-first, height=zero - 1, x=x - guide),
        outside=_Place(distance=zero + jnp.inf, height=zero + jnp.inf, x=x),
        distance=first,
        solves=jnp.int32(0),
        end=bound,
        done=~wanted | ~(room > 0),
        best=(value, x),
    )
    found = lax.while_loop(lambda now: ~now.done, trial, search)
    return found.end, found.best


def profile_intervals(
    call: Call, x: Vector, value: Array, rise: Array, covariance: Array, wanted: Array
) -> Intervals:
    """`covariance` is scaled so that its model rises by `rise` at one standard error."""
    call, x, value, rise, covariance = constant((call, x, value, rise, covariance))
    call, flat = dataclasses.replace(call, x0=x, starts=None), vec.ravel(x)
    n, value, rise = len(flat), value.astype(flat.dtype), rise.astype(flat.dtype)

    def one(number: Array) -> Any:
        k, sign = number // 2, (2 * (number % 2) - 1).astype(flat.dtype)
        guide = ratio(
            jnp.where(jnp.isfinite(covariance[k]), covariance[k], 0), jnp.sqrt(covariance[k, k])
        )
        alone = (
            (jnp.arange(n, dtype=jnp.int32) == k)
            * _FIRST_SHARE
            * jnp.where(flat == 0, 1, jnp.abs(flat))
        )
        return _one_end(
            call, value, rise, k, sign, sign * jnp.where(guide[k] > 0, guide, alone), wanted
        )

    ends, (values, points) = lax.map(one, jnp.arange(2 * n, dtype=jnp.int32))
    eps = call.problem.epsilon(x)
    improved = jnp.min(values) < value - eps**0.25 * rise - eps**0.75 * jnp.abs(value)
    return Intervals(
        lower=vec.unravel(ends[0::2], x),
        upper=vec.unravel(ends[1::2], x),
        success=wanted & ~improved & ~jnp.any(jnp.isnan(ends)),
        improved=improved,
        best=vec.unravel(jnp.where(improved, points[jnp.argmin(values)], flat), x),
    )


def with_trees(found: Intervals, treedef: Any) -> Intervals:
    trees = {name: treedef.unflatten(getattr(found, name)) for name in ("lower", "upper", "best")}
    return found._replace(**trees)
