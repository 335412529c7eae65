"""Run a batch of calls, on every core or device."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxls._backend import callbacks
from jaxls._backend.cache import compiled, on_device
from jaxls._backend.driver import schedule_of, solve_concrete, solve_now, solve_traced
from jaxls._backend.progress_bar import require_plain_call
from jaxls._backend.schedules import SCHEDULES, Schedule, with_fallback
from jaxls._backend.sharding import on_each_device
from jaxls._core.options import Options
from jaxls._core.parts import Skeleton, require_choice
from jaxls._linalg import vectors as vec
from jaxls._solve.call import Call
from jaxls._tracing.effects import calls_the_host
from jaxls._tracing.trace import Batched, is_staged, is_top_level, programs_in, split_data
from jaxls.result import Result

Finish = Callable[[Call, Result], Any]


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
    _warn_if_refused(call, options.schedule)
    with callbacks.by_number(call) as (call, _):
        return _solve(call, finish, options)


def _warn_if_refused(call: Call, schedule: str) -> None:
    if schedule not in ("lanes", "vmap"):
        return
    if call.monitor.callback or any(calls_the_host(p.jaxpr) for p in programs_in(call)):
        warnings.warn(
            f'schedule="{schedule}" is refused, and the problems are solved one by one. Side by '
            "side, a finished problem would go on calling `callback=` or the objective's own "
            'callbacks. Remove those, or pass schedule="map".',
            RuntimeWarning,
            stacklevel=4,
        )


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
    if sharding is not None and options.progress:
        raise ValueError("A sharded batch runs as one program. Leave out progress=True.")
    axes = [0 if mapped else None for mapped in batched]
    if sharding is None and is_top_level():
        result = solve_concrete(skeleton.refill(operands), (batched,), options, lambda: None)
        one = lambda row, result: finish(skeleton.refill(row), result)
        return jax.vmap(one, (axes, 0))(operands, result)
    if sharding is None and not is_staged():

        def beneath(row: Any) -> Any:
            result = solve_now(skeleton.refill(row), options, lambda: None)
            return result and finish(skeleton.refill(row), result)

        if (found := jax.vmap(beneath, (axes,))(operands)) is not None:
            return found

    def attempt(schedule: Schedule) -> Any:
        plan = skeleton, finish, schedule, batched
        if sharding is not None and not (vec.is_known(size) and size == 0):
            return compiled(_solve_sharded, *plan, _batch_sharding(sharding))(operands)
        return compiled(_vmapped, *plan)(operands)

    return with_fallback(skeleton, schedule_of(options), attempt)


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
