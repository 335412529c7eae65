"""`minimize_batch`: many problems, on every core or device."""

import concurrent.futures
import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxls._call import build_call, execute, saved_state
from jaxls._compile import kernel
from jaxls._compile.progress_bar import progress_bar, require_plain_call
from jaxls._compile.schedules import SCHEDULES, Schedule, on_each_device
from jaxls._core.parts import Number, Skeleton, is_array, require_choice, require_size, split
from jaxls._core.tracing import is_top_level
from jaxls._problem.inputs import Batched, as_args, flatten_start
from jaxls.result import Result
from jaxls.status import Status

_MIN_PER_THREAD = 16
_MAX_PIECE = 2**14  # problems in one call from a thread
_PROGRESS_PIECES = 50
_KEYWORDS = [
    name
    for name, parameter in inspect.signature(build_call).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    schedule: str = "auto",
    lanes: int | None = None,
    threads: int | None = None,
    sharding: NamedSharding | None = None,
    keep_state: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize `fun(x, *args)` for every row of `x0s` and `args`, each as if it were alone.

    Args:
        fun: The objective of one problem.
        x0s: The starts: a pytree whose leaves have a leading batch axis.
        args: Further arguments of `fun`.
        in_axes: The batch axis of `args`, as in `jax.vmap`: one entry for all of them, or a tuple
            with one for each. None marks an argument that all problems share.
        schedule: `"map"` solves one problem after another, `"lanes"` solves some side by side and
            refills those that finish, and `"vmap"` solves all side by side. `"auto"` chooses.
        lanes: The number of lanes. The default is 128 on a CPU and 4,096 on an accelerator.
        threads: The CPU threads for a plain call. The default is one for each core.
        sharding: How the batch axis is spread over devices. A plain call reads it from `x0s` or
            `args`; under `jit`, name it here.
        keep_state: Keep each solver state in the result, for `resume` or `warm_start`.
        progress: Show a bar. On Ctrl-C, problems not yet begun get the status `INTERRUPTED`.
        **options: The keywords of `minimize`, shared by all problems.

    Returns:
        A `Result` whose arrays have a leading batch axis.

    Examples:
        >>> fun = lambda x, centre, weight: weight * jnp.cosh(x - centre)
        >>> args = jnp.arange(3.0), 2.0
        >>> result = jaxls.minimize_batch(fun, jnp.zeros(3), args, in_axes=(0, None))
        >>> abs(result.x).round(3).tolist()
        [0.0, 1.0, 2.0]

    Reference:
        The manual's page on batches and devices.
    """
    require_choice("schedule", schedule, SCHEDULES)
    for name, number in (("lanes", lanes), ("threads", threads)):
        if number is not None:
            require_size(name, number)
    if unknown := sorted(set(options) - set(_KEYWORDS)):
        raise TypeError(f"Unknown keyword {unknown[0]!r}. Choose from {', '.join(_KEYWORDS)}.")

    leaves, treedef = flatten_start(x0s, "x0s")
    x = tuple(_batched("x0s", leaf, 0) for leaf in leaves)
    for name in ("resume", "warm_start"):
        saved = saved_state(name, options.get(name))
        options[name] = jax.tree.map(functools.partial(_batched, name, axis=0), saved)
    # One problem knows nothing of the mesh that the batch is spread over.
    args = _batched_args(as_args(args), in_axes)
    manual = jax.sharding.get_abstract_mesh().manual_axes
    with (
        contextlib.nullcontext() if manual else jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    ):
        call = build_call(fun, x, treedef, args, keep_state=keep_state, **options)
    skeleton, operands = split(
        call, lambda leaf: is_array(leaf) or isinstance(leaf, Batched | Number)
    )
    batched = tuple(isinstance(operand, Batched) and operand.mapped for operand in operands)
    operands = [a.value if isinstance(a, Batched) else a for a in operands]
    rows = [a for a, mapped in zip(operands, batched, strict=True) if mapped]
    if len(sizes := {len(a) for a in rows}) > 1:
        raise ValueError(
            f"The batch axes of x0s and args have sizes {sorted(sizes)}. Make them equal, and mark "
            "each shared argument with None in `in_axes`."
        )

    if progress:
        require_plain_call()
    plan = skeleton, Schedule(schedule, lanes), batched
    size, sharding = sizes.pop(), sharding or _spread_of(rows)
    if sharding is not None and size:
        if progress:
            raise ValueError("A sharded batch runs as one program. Leave out progress=True.")
        return _solve_sharded(*plan, _batch_sharding(sharding), operands)
    workers = 1
    if is_top_level() and kernel.on_cpu() and options.get("callback") is None:
        workers = threads or max(min(_cores(), size // _MIN_PER_THREAD), 1)
    if not size or (workers == 1 and not progress):
        return _solve(*plan, operands)
    unstarted = (
        [np.array([0, 1], np.int32) if a is call.budgets else a for a in operands]
        if progress
        else None
    )
    return _solve_in_pieces(plan, operands, size, workers, unstarted)


def _batched(name: str, leaf: Any, axis: int | None) -> Any:
    if axis is None or not (is_array(leaf) or isinstance(leaf, int | float | complex)):
        return (
            Batched(leaf, mapped=False)
            if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes
            else leaf
        )
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"A leaf of {name} has shape {np.shape(leaf)}, so no batch axis {axis}. Give it one, "
            "or mark a shared argument with None in `in_axes`."
        )
    return Batched(leaf if axis == 0 else jnp.moveaxis(leaf, axis, 0))


def _batched_args(args: tuple[Any, ...], in_axes: Any) -> tuple[Any, ...]:
    structure: Any
    axes, structure = jax.tree.flatten(
        tuple(in_axes) if isinstance(in_axes, list) else in_axes, is_leaf=lambda axis: axis is None
    )
    try:
        branches = structure.flatten_up_to(args)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not fit `args`. Give one entry for each argument."
        ) from error
    return structure.unflatten(
        jax.tree.map(functools.partial(_batched, "args", axis=axis), branch)
        for axis, branch in zip(axes, branches, strict=True)
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _vmapped(
    skeleton: Skeleton, schedule: Schedule, batched: Sequence[bool], operands: Any
) -> Result:
    axes = [0 if mapped else None for mapped in batched]
    return jax.vmap(functools.partial(execute, skeleton, schedule), (axes,))(operands)


_solve = jax.jit(_vmapped, static_argnums=(0, 1, 2))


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


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve_sharded(
    skeleton: Skeleton,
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
        lambda *a: _vmapped(skeleton, schedule, batched, list(a)), sharding, operands, batched
    )
    if extra and sharding.mesh.explicit_axes:
        # An array that does not divide among the devices cannot be sharded.
        result = jax.sharding.reshard(result, sharding.update(spec=PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:size], result) if extra else result


@functools.cache
def _pool(workers: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(workers, "jaxls")


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve_piece(
    skeleton: Skeleton,
    schedule: Schedule,
    batched: Sequence[bool],
    length: int,
    operands: Any,
    start: Any,
) -> Result:
    piece = [
        jax.lax.dynamic_slice_in_dim(a, start, length) if mapped else a
        for a, mapped in zip(operands, batched, strict=True)
    ]
    return _vmapped(skeleton, schedule, batched, piece)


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
    operands = [jnp.asarray(a) if isinstance(a, np.ndarray) else a for a in operands]
    # Compiled in this thread, since settings such as `jax.enable_x64` do not reach the others.
    compiled = _solve_piece.lower(*plan, length, operands, np.int32(0)).compile()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve(start: int, operands: list[Any] = operands) -> Result:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(operands, np.int32(start)))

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
