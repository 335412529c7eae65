"""Run a batch of calls, on every core or device."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxls._backend import callbacks
from jaxls._backend.cache import compiled, jitted, on_device
from jaxls._backend.driver import solve_traced
from jaxls._backend.progress_bar import progress_bar, require_plain_call
from jaxls._backend.schedules import SCHEDULES, Schedule, with_fallback
from jaxls._backend.sharding import on_each_device
from jaxls._core.options import Options
from jaxls._core.parts import Skeleton, require_choice
from jaxls._core.target import default_is_cpu
from jaxls._linalg import vectors as vec
from jaxls._solve.call import Call
from jaxls._tracing.trace import Batched, is_top_level, split_data
from jaxls.result import Result
from jaxls.status import Status

Finish = Callable[[Call, Result], Any]
_MIN_PER_THREAD = 16
_MAX_PIECE = 2**14  # problems in one call from a thread
_PROGRESS_PIECES = 50


def one_problem() -> Any:
    """The context to trace a problem in. It knows nothing of the mesh that the batch lies on."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def solve_batch(call: Call, finish: Finish, options: Options) -> Any:
    """`finish(call, result)` for each row of the call's `Batched` arrays."""
    require_choice("schedule", options.schedule, SCHEDULES)
    if options.progress:
        require_plain_call()
    with callbacks.by_number(call) as (call, _):
        return _solve(call, finish, options)


def _solve(call: Call, finish: Finish, options: Options) -> Any:
    skeleton, operands = split_data(call)
    batched = tuple(isinstance(a, Batched) and a.mapped for a in operands)
    operands = on_device([a.value if isinstance(a, Batched) else a for a in operands])
    rows = [a for a, mapped in zip(operands, batched, strict=True) if mapped]
    if len(sizes := {a.shape[0] for a in rows}) > 1:
        raise ValueError(
            f"The batch axes of x0s and args have sizes {sorted(sizes)}. Make them equal, and mark "
            "each shared argument with None in `in_axes`."
        )
    size, sharding = sizes.pop(), options.sharding or _spread_of(rows)
    empty, workers = vec.is_known(size) and size == 0, 1
    if sharding is not None and options.progress:
        raise ValueError("A sharded batch runs as one program. Leave out progress=True.")
    if is_top_level() and default_is_cpu() and call.monitor.callback is None:
        workers = options.threads or max(min(_cores(), size // _MIN_PER_THREAD), 1)
    unstarted = None
    if options.progress:
        unstarted = [np.array([0, 1], np.int32) if a is call.budgets else a for a in operands]

    def attempt(schedule: Schedule) -> Any:
        plan = skeleton, finish, schedule, batched
        if sharding is not None and not empty:
            return compiled(_solve_sharded, *plan, _batch_sharding(sharding))(operands)
        if empty or (workers == 1 and not options.progress):
            return compiled(_vmapped, *plan)(operands)
        return _solve_in_pieces(plan, operands, size, workers, unstarted)

    schedule = Schedule(options.schedule, options.lanes, options.single_kernel)
    return with_fallback(skeleton, schedule, attempt)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _vmapped(
    skeleton: Skeleton, finish: Finish, schedule: Schedule, batched: Sequence[bool], operands: Any
) -> Any:
    one = lambda row: finish(skeleton.fill(row), solve_traced(skeleton, schedule, row))
    return jax.vmap(one, ([0 if mapped else None for mapped in batched],))(operands)


def _spread_of(rows: Sequence[Any]) -> NamedSharding | None:
    """The first sharding that splits a batch axis. Under `jit`, only explicit ones show."""
    for row in rows:
        sharding = (
            jax.typeof(row).sharding
            if isinstance(row, jax.core.Tracer)
            else getattr(row, "sharding", None)
        )
        if isinstance(sharding, NamedSharding) and sharding.spec and sharding.spec[0] is not None:
            return sharding
    return None


def _batch_sharding(sharding: Any) -> NamedSharding:
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        raise ValueError(
            'Pass sharding=NamedSharding(mesh, PartitionSpec("batch")), naming a mesh axis.'
        )
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def _solve_sharded(
    skeleton: Skeleton,
    finish: Finish,
    schedule: Schedule,
    batched: Sequence[bool],
    sharding: NamedSharding,
    operands: Any,
) -> Result:
    names = sharding.spec[0] if isinstance(sharding.spec[0], tuple) else (sharding.spec[0],)
    size = len(operands[batched.index(True)])
    extra = -size % int(np.prod([sharding.mesh.shape[name] for name in names]))
    if extra:
        pad = lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], extra, 0)])
        operands = [pad(a) if mapped else a for a, mapped in zip(operands, batched, strict=True)]
    result = on_each_device(
        lambda *a: _vmapped(skeleton, finish, schedule, batched, list(a)),
        sharding,
        operands,
        batched,
    )
    if extra and sharding.mesh.explicit_axes:
        # An array that does not divide among the devices cannot be sharded.
        result = jax.sharding.reshard(result, sharding.update(spec=PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:size], result) if extra else result


@functools.cache
def _pool(workers: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(workers, "jaxls")


def _rows(array: Any, start: int, length: int) -> Any:
    """A view where NumPy can make one, since JAX's slices copy the data."""
    if isinstance(array, jax.Array) and (
        array.committed or not default_is_cpu() or jnp.issubdtype(array.dtype, jax.dtypes.extended)
    ):
        return jax.lax.dynamic_slice_in_dim(array, start, length)
    return np.asarray(array)[start : start + length]


@functools.partial(jax.jit, static_argnums=0)
def _join(overlap: int, pieces: list[Result]) -> Result:
    def joined(*leaves: Any) -> Any:
        return jnp.concatenate([*leaves[:-1], leaves[-1][overlap:]])

    return jax.tree.map(joined, *pieces)


def _solve_in_pieces(
    plan: Any, operands: list[Any], size: int, workers: int, unstarted: list[Any] | None
) -> Result:
    """Solve pieces of one length, so with one compilation, from threads. XLA releases the GIL.

    With `unstarted`, the operands for a budget of no steps, a bar is shown and Ctrl-C is heeded.
    """
    rounds = max(
        -(-size // (workers * _MAX_PIECE)), _PROGRESS_PIECES // workers if unstarted else 1
    )
    length = -(-size // (workers * rounds))
    # The last piece overlaps the one before, instead of being shorter.
    starts = [min(start, size - length) for start in range(0, size, length)]
    batched, x64 = plan[-1], jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def piece_at(start: int, operands: list[Any]) -> list[Any]:
        pairs = zip(operands, batched, strict=True)
        return [_rows(a, start, length) if mapped else a for a, mapped in pairs]

    with jax.transfer_guard("allow"):
        program = jitted(_vmapped, *plan).lower(piece_at(0, operands)).compile()

    def solve(start: int, operands: list[Any] = operands) -> Result:
        # Settings such as `jax.enable_x64` do not reach other threads by themselves.
        with jax.enable_x64(x64), jax.transfer_guard("allow"):
            return jax.block_until_ready(program(piece_at(start, operands)))

    if unstarted is None:
        pieces = list(_pool(workers).map(solve, starts))
    else:
        with progress_bar() as bar:

            def solve_unless_interrupted(start: int) -> Result:
                if not bar.interrupted:
                    return solve(start)
                result = solve(start, unstarted)
                cut = result.status == Status.MAXITER.value
                return result._replace(
                    status=jnp.where(cut, Status.INTERRUPTED.value, result.status)
                )

            pieces = []
            for piece in _pool(workers).map(solve_unless_interrupted, starts):
                pieces.append(piece)
                if not bar.interrupted:
                    bar.show(min(len(pieces) * length, size), size, "problems")
    return _join(len(starts) * length - size, pieces)
