"""Run a function of one problem for every row of concrete arrays, on every core."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._backend.cache import jitted
from jaxls._core.parts import Skeleton, split
from jaxls._linalg.target import default_is_cpu


@dataclasses.dataclass(frozen=True)
class Mapped:
    """An operand of a batch. It has a leading axis for each level of `vmap` that maps it."""

    value: Any
    mapped: tuple[bool, ...]  # from the outermost level


def split_rows(tree: Any) -> tuple[Skeleton, list[Mapped]]:
    return split(tree, lambda leaf: isinstance(leaf, Mapped))


def shape_of(tree: Any) -> tuple[int, ...]:
    """The size of each level."""
    sizes: dict[int, int] = {}
    for rows in split_rows(tree)[1]:
        sizes.update(zip(np.flatnonzero(rows.mapped), np.shape(rows.value), strict=False))
    return tuple(sizes[level] for level in range(len(sizes)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def view(array: Any) -> Any:
    """In NumPy where that copies nothing. Its slices and joins need no compilation."""
    if isinstance(array, jax.Array) and (
        array.committed or not default_is_cpu() or jnp.issubdtype(array.dtype, jax.dtypes.extended)
    ):
        return array
    return np.asarray(array)


def joined(pieces: Sequence[Any]) -> Any:
    def leaf(*arrays: Any) -> Any:
        arrays = tuple(map(view, arrays))
        return (np if isinstance(arrays[0], np.ndarray) else jnp).concatenate(arrays)

    return jax.tree.map(leaf, *pieces) if len(pieces) > 1 else pieces[0]


def _nested(
    function: Callable[..., Any], statics: Any, skeleton: Skeleton, mapped: Any, operands: Any
) -> Any:
    one = lambda row: function(*statics, skeleton.fill(row))
    for level in reversed(list(zip(*mapped, strict=True))):
        one = jax.vmap(one, ([0 if is_mapped else None for is_mapped in level],))
    return one(operands)


def _program(function: Callable[..., Any], statics: Any, tree: Any) -> Any:
    skeleton, operands = split_rows(tree)
    return jitted(_nested, function, statics, skeleton, tuple(rows.mapped for rows in operands))


def _values(tree: Any) -> list[Any]:
    return [rows.value for rows in split_rows(tree)[1]]


def for_each_row(function: Callable[..., Any], tree: Any, *statics: Any) -> Any:
    """`function(*statics, row)` for every row of a tree of `Mapped`, as one compiled call."""
    return _program(function, statics, tree)(_values(tree))


@functools.cache
def _pool(workers: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(workers, "jaxls")


def from_threads(
    function: Callable[..., Any],
    piece: Callable[[int], Any],
    count: int,
    workers: int,
    *statics: Any,
) -> Iterator[Any]:
    """`for_each_row` of each `piece(number)`. All have one shape, and so one compilation."""
    first, x64 = piece(0), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    program = _program(function, statics, first).lower(_values(first)).compile()

    def run(number: int) -> Any:
        # Settings such as `jax.enable_x64` do not reach other threads by themselves.
        with jax.enable_x64(x64), jax.transfer_guard("allow"):
            return jax.block_until_ready(program(_values(piece(number))))

    return _pool(workers).map(run, range(count))  # XLA releases the GIL
