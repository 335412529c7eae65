"""How a batch of solves is laid out. `jax.vmap` of a solve comes here instead of batching it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxls._core import vectors as vec
from jaxls._core.parts import Skeleton, part
from jaxls._core.tracing import Closure, equations, trace
from jaxls._drivers import kernel, loop, solve
from jaxls._drivers.state import Task

SCHEDULES = ("auto", "map", "lanes", "vmap")
_CPU_LANES, _ACCELERATOR_LANES = 128, 4096
_TICKS_PER_REFILL = 8
_SHARED_ENTRIES = 2**15  # from which one product with shared data beats many


@part
class Schedule:
    kind: str = "auto"
    lanes: int | None = None


def _pick(operands: Sequence[Any], batched: Sequence[bool], index: Array) -> list[Any]:
    return [a[index] if mapped else a for a, mapped in zip(operands, batched, strict=True)]


def _axes(batched: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if mapped else None for mapped in batched)


def _one_by_one(function: Callable[..., Any], batched: Sequence[bool]) -> Callable[..., Any]:
    def mapped(*operands: Any) -> Any:
        def one(rows: list[Any]) -> Any:
            remaining = iter(rows)
            return function(
                *(next(remaining) if b else a for a, b in zip(operands, batched, strict=True))
            )

        return lax.map(one, [a for a, b in zip(operands, batched, strict=True) if b])

    return mapped


def _in_lanes(
    skeleton: Skeleton, operands: Sequence[Any], batched: Sequence[bool], size: int, lanes: int
) -> Any:
    """Advance `lanes` problems side by side, and give a finished lane the next problem."""

    def task_of(index: Array) -> Task:
        return solve.typed(skeleton.fill(_pick(operands, batched, jnp.minimum(index, size - 1))))

    def advance(index: Array, is_new: Array, opened: Any) -> Any:
        task = task_of(index)
        state, limits = vec.select(is_new, solve.open_state(task), opened)
        pause = jnp.where(index < size, jnp.minimum(limits[1], state.nfev + _TICKS_PER_REFILL), 0)
        state = loop.run(task, state, jnp.stack([limits[0], pause]))
        return (state, limits), ~loop.is_open(state, limits), solve.report(task, state, limits)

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
        opened = solve.open_state(task_of(index))
        return opened, solve.report(task_of(index), *opened)

    index = jnp.arange(lanes, dtype=jnp.int32)
    opened, reports = jax.vmap(first)(index)
    results = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), reports)
    start = index, jnp.zeros(lanes, bool), opened, results, jnp.int32(lanes)
    return lax.while_loop(lambda carry: jnp.any(carry[0] < size), refill, start)[3]


def _is_explicitly_sharded(operands: Sequence[Any]) -> bool:
    return any(axis is not None for a in operands for axis in jax.typeof(a).sharding.spec)


def _choose(
    program: Closure, one_kernel: bool, operands: Sequence[Any], batched: Sequence[bool]
) -> str:
    if _is_explicitly_sharded(operands):
        return "vmap"
    if not kernel.on_cpu():
        return "lanes"
    if one_kernel:
        return "map"
    shared = max((jnp.size(a) for a, b in zip(operands, batched, strict=True) if not b), default=0)
    largest = max(
        getattr(var.aval, "size", 0) for e in equations(program.program.jaxpr) for var in e.outvars
    )
    # Side by side, problems share the cost of dispatch, and products with shared data.
    return "lanes" if shared >= _SHARED_ENTRIES or largest <= 1024 else "map"


def _nestable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which further `vmap`s run one by one."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Sequence[bool], *operands: Any) -> tuple[Any, Any]:
        out = _nestable(_one_by_one(function, batched))(*operands)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def scheduled_solve(skeleton: Skeleton, operands: Sequence[Any], schedule: Schedule) -> Any:
    program = trace(lambda *leaves: solve.solve(skeleton.fill(leaves)), *operands)
    one_kernel = kernel.on_cpu() and kernel.fits_one_kernel(program)
    one_kernel &= not _is_explicitly_sharded(operands)
    alone = kernel.as_one_kernel(program) if one_kernel else program
    wrapped = custom_vmap(lambda *leaves: alone(*leaves))

    @wrapped.def_vmap
    def rule(size: int, batched: Sequence[bool], *operands: Any) -> tuple[Any, Any]:
        kind = schedule.kind
        if kind == "auto":
            kind = _choose(program, one_kernel, operands, batched)
        lanes = schedule.lanes or (_CPU_LANES if kernel.on_cpu() else _ACCELERATOR_LANES)
        if kind == "map" or size == 0:
            out = _nestable(_one_by_one(alone, batched))(*operands)
        elif kind == "vmap" or size <= lanes:
            out = jax.vmap(program, _axes(batched))(*operands)
        else:
            out = _in_lanes(skeleton, operands, batched, size, lanes)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped(*operands)
