"""Advance some problems of a batch side by side, and give a finished lane the next problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import Skeleton
from jaxls._linalg import vectors as vec
from jaxls._solve import solve
from jaxls._solve.descend import can_descend, tick
from jaxls._solve.state import Limits, State
from jaxls.result import Result

# Checks, reports and refills cost as much for one lane as for all, so they wait for this share.
_IDLE = 1 / 2


class Lanes(NamedTuple):
    problem: Array  # the number of each lane's; past the end, the lane is empty
    is_new: Array
    states: State
    limits: Limits
    results: Result
    issued: Array


def in_lanes(
    skeleton: Skeleton, operands: Sequence[Any], batched: Sequence[bool], size: int, lanes: int
) -> Result:
    def each(function: Any, index: Array) -> Any:
        """`function(call, ...)` for every lane."""
        rows = jnp.minimum(index, size - 1)
        picked = [a[rows] if mapped else a for a, mapped in zip(operands, batched, strict=True)]

        def one(picked: Any, *others: Any) -> Any:
            return function(solve.typed(skeleton.fill(picked)), *others)

        axes = [0 if mapped else None for mapped in batched]
        return lambda *others: jax.vmap(one, (axes, *[0] * len(others)))(picked, *others)

    def begin(call: Any) -> tuple[State, Limits]:
        return call.loop.begin(call)

    def advance(call: Any, state: State, wanted: Array) -> State:
        return vec.select(wanted, vec.cast_like(tick(call, state), state), state)

    def one_round(now: Lanes) -> Lanes:
        opened = each(begin, now.problem)()
        states, limits = jax.vmap(vec.select)(now.is_new, opened, (now.states, now.limits))
        filled, ticks = now.problem < size, each(advance, now.problem)
        least = jnp.where(now.issued < size, int(lanes * (1 - _IDLE)), 0)
        states = lax.while_loop(
            lambda states: jnp.sum(vec.count(can_descend(states, limits) & filled)) > least,
            lambda states: ticks(states, can_descend(states, limits) & filled),
            states,
        )
        # An empty lane may hold a claim, but gets no evaluations for it.
        limits = limits._replace(nfev=jnp.where(filled, limits.nfev, -1))
        states = each(solve.verify, now.problem)(states, limits)
        done = filled & ~each(solve.is_open, now.problem)(states, limits)
        rows, rank = (
            jnp.where(done, now.problem, size),
            jnp.cumsum(vec.count(done), dtype=jnp.int32),
        )
        reports = each(solve.report, now.problem)(states, limits)
        return Lanes(
            problem=jnp.where(done, now.issued + rank - 1, now.problem),
            is_new=done,
            states=states,
            limits=limits,
            results=jax.tree.map(
                lambda a, new: a.at[rows].set(new, mode="drop"), now.results, reports
            ),
            issued=now.issued + rank[-1],
        )

    index = jnp.arange(lanes, dtype=jnp.int32)
    states, limits = each(begin, index)()
    reports = jax.eval_shape(each(solve.report, index), states, limits)
    start = Lanes(
        problem=index,
        is_new=jnp.zeros(lanes, bool),
        states=states,
        limits=limits,
        results=jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), reports),
        issued=jnp.int32(lanes),
    )
    return lax.while_loop(lambda now: jnp.any(now.problem < size), one_round, start).results
