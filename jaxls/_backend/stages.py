"""Advance a batch side by side, and gather the problems that lag behind into fewer lanes.

A *wide* stage takes every problem through the steps and the certificate. A *narrow* stage then
takes a few unfinished problems at a time through all that remains, the inquiry included.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.packing import Packed, pack
from jaxls._core.parts import Skeleton
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import common_case, select
from jaxls._linalg.target import for_cpu
from jaxls._solve.call import Call
from jaxls._solve.solve import first_part
from jaxls.result import Result

_NARROWER = 16  # each stage has this many times fewer lanes than the one before
_FEWEST_LANES = 256  # an accelerator runs fewer no faster, so they are not worth compiling
_WASTE = 2  # evaluations made for each that is needed, up to which a stage keeps its width
_TICKS_PER_CHECK = 4  # what a certificate costs, roughly


@dataclasses.dataclass(frozen=True)
class Problems:
    """Calls side by side. The operands that are `mapped` have a row for each."""

    skeleton: Skeleton
    operands: Sequence[Any]
    mapped: Sequence[bool]
    may_raise: bool  # if it is evaluated at a point that its own solve would never try
    adapt: Callable[[Call], Call] = lambda call: call
    filled: Any = True  # the other lanes repeat a problem

    @property
    def size(self) -> int:
        return len(self.operands[list(self.mapped).index(True)])

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        one = lambda operands, *row: function(self.adapt(self.skeleton.fill(operands)), *row)
        axes = [0 if is_mapped else None for is_mapped in self.mapped]
        return jax.vmap(one, (axes, *[0] * len(rows)))(list(self.operands), *rows)

    def at(self, index: Array, filled: Any = True) -> "Problems":
        pairs = zip(self.operands, self.mapped, strict=True)
        operands = [_rows(a, index) if is_mapped else a for a, is_mapped in pairs]
        return dataclasses.replace(self, operands=operands, filled=filled)

    def can_tick(self, running: Any) -> Array:
        return self.filled & self.each(lambda call, now: call.loop.can_tick(call, now), running)

    def is_open(self, running: Any) -> Array:
        return self.filled & self.each(lambda call, now: call.loop.is_open(call, now), running)

    def each_wanted(self, function: Callable[..., Any], running: Any, wanted: Array) -> Any:
        """As `each`. If an idle lane could raise an error, it repeats the work of a busy one."""
        if not self.may_raise:
            return self.each(function, running)
        index = jnp.where(wanted, jnp.arange(self.size), jnp.argmax(wanted))
        return self.at(index).each(function, _rows(running, index))


def _rows(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), tree)


def _where(wanted: Array, new: Any, old: Any) -> Any:
    return jax.vmap(select)(wanted, vec.cast_like(new, old), old)


def _share(flags: Array) -> Array:
    return jnp.sum(vec.count(flags)).astype(jnp.float32) / len(flags)


def _goes_on(share: Array, least: Any, credit: Array) -> Array:
    """The credit is how many more idle ticks the work that was needed so far has paid for."""
    return (share > least) | ((share > 0) & (credit > 0))


def _tick(call: Call, running: Any) -> tuple[Any, Any]:
    return call.loop.tick(call, running), False


class _Ticking(NamedTuple):
    running: Any
    waiting: Array  # for a rare case, which the tick in use leaves out
    credit: Array
    goes_on: Array  # kept, so that the loop's condition launches no kernel


def _ticks(
    problems: Problems, running: Any, least: Any, credit: Any = -jnp.inf, tick: Any = _tick
) -> tuple[Any, Array]:
    """Tick until no more than the `least` share can, and the credit is spent."""

    def looked_at(running: Any, waiting: Array, credit: Array) -> _Ticking:
        share = _share(problems.can_tick(running) & ~waiting)
        goes_on = _goes_on(share, least, credit) & (_share(waiting) <= least)
        credit += jnp.where(goes_on, _WASTE * share - 1, 0)
        return _Ticking(running=running, waiting=waiting, credit=credit, goes_on=goes_on)

    def once(now: _Ticking) -> _Ticking:
        ready = problems.can_tick(now.running) & ~now.waiting
        after, is_rare = problems.each_wanted(tick, now.running, ready)
        running = _where(ready & ~is_rare, after, now.running)
        return looked_at(running, now.waiting | (ready & is_rare), now.credit)

    start = looked_at(running, jnp.zeros(problems.size, bool), jnp.float32(credit))
    end = lax.while_loop(lambda now: now.goes_on, once, start)
    return end.running, end.credit


def _wide_ticks(problems: Problems, running: Any, least: float, credit: Any) -> tuple[Any, Array]:
    """On an accelerator, the ticks have no inner loop for as long as few problems need one."""
    has_rare_cases = []

    def common_tick(call: Call, running: Any) -> tuple[Any, Any]:
        after, is_rare = common_case(lambda: call.loop.tick(call, running))
        has_rare_cases.append(is_rare is not False)
        return after, is_rare

    running, credit = _ticks(problems, running, least, credit, _tick if for_cpu() else common_tick)
    return _ticks(problems, running, least, credit) if any(has_rare_cases) else (running, credit)


def _verify(problems: Problems, running: Any) -> tuple[Any, Array]:
    """With the share of the problems that needed it."""
    wanted = problems.is_open(running) & ~problems.can_tick(running)
    verify = lambda call, now: call.loop.verify(call, now)
    if not problems.may_raise:
        return problems.each(verify, running), _share(wanted)
    checked = lambda: _where(wanted, problems.each_wanted(verify, running, wanted), running)
    return lax.cond(jnp.any(wanted), checked, lambda: running), _share(wanted)


def _example(problems: Problems) -> Call:
    """For its static choices only."""
    return problems.skeleton.fill(problems.operands)


def _verifies(problems: Problems) -> bool:
    return (call := _example(problems)).loop.verifies(call)


def _wide(problems: Problems, running: Any, least: float) -> Any:
    """Rounds of ticks and a check, until no more than the `least` share is open."""
    if not _verifies(problems):
        return _wide_ticks(problems, running, least, 0)[0]

    def one_round(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        # Half as many, so that each check has many problems to look at.
        running, credit = _wide_ticks(problems, carry[0], least / 2, carry[1])
        running, share = _verify(problems, running)
        return running, credit + _TICKS_PER_CHECK * (_WASTE * share - 1)

    is_open = lambda carry: _goes_on(_share(problems.is_open(carry[0])), least, carry[1])
    return lax.while_loop(is_open, one_round, (running, jnp.float32(0)))[0]


def _in_lanes(problems: Problems, running: Any, lanes: int, is_wanted: Any, work: Any) -> Any:
    """`work(problems, running, others_wait)` on the first that are wanted, until none is."""
    size = problems.size
    # Each array would need a gather and a scatter of its own, so the small ones wait packed.
    packed = jax.vmap(pack)

    def once(carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        every, wanted = carry
        places = jnp.where(wanted, jnp.cumsum(vec.count(wanted), dtype=jnp.int32) - 1, lanes)
        index = jnp.full(lanes, size, jnp.int32)
        index = index.at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        filled = index < size
        source = jnp.where(filled, index, index[0])
        few = problems.at(source, filled)
        found = work(few, _rows(every, source).tree(), filled[-1])
        put = lambda a, new: a.at[index].set(new, mode="drop")
        return jax.tree.map(put, carry, (packed(found), is_wanted(few, found)))

    start = packed(running), is_wanted(problems, running)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), once, start)[0].tree()


def _one_narrow_round(problems: Problems, running: Any, others_wait: Array) -> Any:
    """While others wait for a lane, half of the lanes may go idle before they are given one."""
    lanes = problems.size // _NARROWER
    is_last = for_cpu() or lanes < _FEWEST_LANES
    least = jnp.where(others_wait, 1 / 2, 0 if is_last else 1 / _NARROWER).astype(jnp.float32)
    running = _ticks(problems, running, least)[0]
    if not is_last:
        lags = lambda some, running: some.can_tick(running) & ~others_wait
        to_the_end = lambda few, running, _: _ticks(few, running, 0)[0]
        running = _in_lanes(problems, running, lanes, lags, to_the_end)
    return _verify(problems, running)[0] if _verifies(problems) else running


def in_stages(problems: Problems, lanes: int) -> Result:
    """The results, with no more than `lanes` problems side by side."""
    running = problems.each(lambda call: call.loop.begin(call))
    narrow = -(-problems.size // _NARROWER)
    quick = dataclasses.replace(problems, adapt=lambda call: first_part(call, call.x0) or call)
    finish = lambda now, lanes: _in_lanes(problems, now, lanes, Problems.is_open, _one_narrow_round)
    if lanes < problems.size:
        running = finish(running, lanes)
    elif problems.may_raise and _example(problems).rule.inquires:
        # Side by side, the inquiry would probe far from each idle problem.
        running = finish(_wide(quick, running, 0), 1)
    elif narrow >= _FEWEST_LANES:
        running = finish(_wide(quick, running, 1 / _NARROWER), narrow)
    else:
        running = _wide(problems, running, 0)
    return problems.each(lambda call, now: call.loop.report(call, now), running)
