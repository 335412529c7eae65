"""How a batch of solves is laid out. `jax.vmap` of a solve comes here instead of batching it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec

from jaxls._compile import kernel
from jaxls._core import vectors as vec
from jaxls._core.parts import Skeleton, part
from jaxls._core.tracing import Closure, Program, equations, trace
from jaxls._solve import solve
from jaxls._solve.call import Call
from jaxls._solve.descend import descend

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


def _spec(array: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(array).sharding.spec) or (None,)


def _with_rows(array: Any, like: NamedSharding, axis: Any) -> Any:
    return jax.sharding.reshard(array, like.update(spec=PartitionSpec(axis, *_spec(array)[1:])))


def _gathered(
    function: Callable[..., Any],
    rows: NamedSharding,
    operands: Sequence[Any],
    batched: Sequence[bool],
) -> Any:
    """JAX cannot batch a loop over an explicitly sharded axis, so gather that axis."""
    whole = [_with_rows(a, rows, None) if b else a for a, b in zip(operands, batched, strict=True)]
    out = _one_by_one(function, batched)(*whole)
    return jax.tree.map(lambda a: _with_rows(a, rows, rows.spec[0]), out)


def on_each_device(
    function: Callable[..., Any],
    rows: NamedSharding,
    operands: Sequence[Any],
    batched: Sequence[bool],
) -> Any:
    """Give each device its rows and the shared operands. No loop waits for another device."""
    specs = tuple(rows.spec if mapped else PartitionSpec() for mapped in batched)
    if rows.mesh.explicit_axes:
        operands = [
            jax.sharding.reshard(a, rows.update(spec=spec))
            for a, spec in zip(operands, specs, strict=True)
        ]
    return jax.shard_map(
        function, mesh=rows.mesh, in_specs=specs, out_specs=rows.spec, check_vma=False
    )(*operands)


def _choose(
    program: Program, one_kernel: bool, operands: Sequence[Any], batched: Sequence[bool]
) -> str:
    if not kernel.on_cpu():
        return "lanes"
    if one_kernel:
        return "map"
    shared = max((jnp.size(a) for a, b in zip(operands, batched, strict=True) if not b), default=0)
    largest = max(
        getattr(var.aval, "size", 0) for e in equations(program.jaxpr) for var in e.outvars
    )
    # Side by side, problems share the cost of dispatch, and products with shared data.
    return "lanes" if shared >= _SHARED_ENTRIES or largest <= 1024 else "map"


def _all_batched(out: Any) -> tuple[Any, Any]:
    return out, jax.tree.map(lambda _: True, out)


def _nestable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which further `vmap`s run one by one."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Sequence[bool], *operands: Any) -> tuple[Any, Any]:
        return _all_batched(_nestable(_one_by_one(function, batched))(*operands))

    return wrapped


def scheduled_solve(skeleton: Skeleton, operands: Sequence[Any], schedule: Schedule) -> Any:
    traced = trace(lambda *leaves: solve.solve(skeleton.fill(leaves)), *operands)
    program, own = traced.program, len(traced.captured)
    one_kernel = kernel.on_cpu() and kernel.fits_one_kernel(traced)
    one_kernel &= not vec.is_explicitly_sharded(operands)

    # The batching rule runs later, so everything it needs must reach it as an argument.
    def plain(*leaves: Any) -> Any:
        return Closure(program, leaves[:own])(*leaves[own:])

    alone = kernel.as_one_kernel(plain) if one_kernel else plain
    wrapped = custom_vmap(alone)

    @wrapped.def_vmap
    def rule(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Any, Any]:
        if spread := [a for a, b in zip(leaves, batched, strict=True) if b and _spec(a)[0]]:
            return _all_batched(_gathered(plain, jax.typeof(spread[0]).sharding, leaves, batched))
        kind = schedule.kind
        if skeleton.fill(leaves[own:]).monitor.callback is not None:
            kind = "map"  # side by side, a finished problem would go on calling it
        elif kind == "auto":
            kind = _choose(program, one_kernel, leaves, batched)
        lanes = schedule.lanes or (_CPU_LANES if kernel.on_cpu() else _ACCELERATOR_LANES)
        if kind == "map" or size == 0:
            out = _nestable(_one_by_one(alone, batched))(*leaves)
        elif kind == "vmap" or size <= lanes:
            out = jax.vmap(plain, _axes(batched))(*leaves)
        else:
            out = _in_lanes(skeleton, leaves[own:], batched[own:], size, lanes)
        return _all_batched(out)

    return wrapped(*traced.captured, *operands)
