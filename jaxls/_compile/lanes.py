"""Advance some problems of a batch side by side, and give a finished lane the next problem."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.parts import Skeleton
from jaxls._solve import solve
from jaxls._solve.call import Call
from jaxls._solve.descend import descend

_TICKS_PER_REFILL = 8


def _pick(operands: Sequence[Any], batched: Sequence[bool], index: Array) -> list[Any]:
    return [a[index] if mapped else a for a, mapped in zip(operands, batched, strict=True)]


def in_lanes(
    skeleton: Skeleton, operands: Sequence[Any], batched: Sequence[bool], size: int, lanes: int
) -> Any:

    def call_of(index: Array) -> Call:
        return solve.typed(skeleton.fill(_pick(operands, batched, jnp.minimum(index, size - 1))))

    def advance(index: Array, is_new: Array, opened: Any) -> Any:
        call = call_of(index)
        state, limits = vec.select(is_new, solve.open_state(call), opened)
        pause = jnp.where(index < size, jnp.minimum(limits.nfev, state.nfev + _TICKS_PER_REFILL), 0)
        state = solve.verify(call, descend(call, state, limits._replace(nfev=pause)), limits)
        return (
            (state, limits),
            ~solve.is_open(call, state, limits),
            solve.report(call, state, limits),
        )

    def refill(carry: Any) -> Any:
        index, is_new, opened, results, issued = carry
        opened, done, reports = jax.vmap(advance)(index, is_new, opened)
        done &= index < size
        target = jnp.where(done, index, size)
        results = jax.tree.map(
            lambda all_, new: all_.at[target].set(new, mode="drop"), results, reports
        )
        rank = jnp.cumsum(vec.count(done), dtype=jnp.int32)
        return jnp.where(done, issued + rank - 1, index), done, opened, results, issued + rank[-1]

    def first(index: Array) -> Any:
        opened = solve.open_state(call_of(index))
        return opened, solve.report(call_of(index), *opened)

    index = jnp.arange(lanes, dtype=jnp.int32)
    opened, reports = jax.vmap(first)(index)
    results = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), reports)
    start = index, jnp.zeros(lanes, bool), opened, results, jnp.int32(lanes)
    return lax.while_loop(lambda carry: jnp.any(carry[0] < size), refill, start)[3]
