"""The ways to run a function of one problem for every row of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxls._backend import kernel

OfOperands = Callable[..., Sequence[Any]]


def one_by_one(function: OfOperands, mapped: Sequence[bool]) -> OfOperands:
    def each(*operands: Any) -> Any:
        def one(rows: list[Any]) -> Any:
            remaining = iter(rows)
            return function(
                *(next(remaining) if b else a for a, b in zip(operands, mapped, strict=True))
            )

        return lax.map(one, [a for a, b in zip(operands, mapped, strict=True) if b])

    return each


def in_one_kernel(function: OfOperands, mapped: Sequence[bool], size: int) -> OfOperands:
    """As `one_by_one`, with the loop in the kernel, so that no problem pays for a dispatch."""

    def one(k: Any, operands: Sequence[Any]) -> Sequence[Any]:
        row = lambda a: lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)
        return function(*(row(a) if b else a for a, b in zip(operands, mapped, strict=True)))

    def fill(*arrays: Any) -> list[Any]:
        def write(k: Any, outputs: list[Any]) -> list[Any]:
            return [
                lax.dynamic_update_index_in_dim(a, new, k, 0, allow_negative_indices=False)
                for a, new in zip(outputs, one(k, arrays[: len(mapped)]), strict=True)
            ]

        return lax.fori_loop(0, size, write, list(arrays[len(mapped) :]))

    def each(*operands: Any) -> list[Any]:
        # Made outside, as XLA would share the work of a large array among threads.
        outputs = [jnp.zeros((size, *a.shape), a.dtype) for a in jax.eval_shape(one, 0, operands)]
        return kernel.as_one_kernel(fill)(*operands, *outputs)

    return each


def side_by_side(function: OfOperands, mapped: Sequence[bool]) -> OfOperands:
    return jax.vmap(function, tuple(0 if is_mapped else None for is_mapped in mapped))


def in_groups(
    batch: Callable[[list[Any]], Any],
    levels: Sequence[Sequence[bool]],
    shape: tuple[int, ...],
    most: int,
) -> OfOperands:
    """Nested batches as one, of which `batch` is given the operands of `most` rows at a time."""
    size = math.prod(shape)
    count = -(-size // most)
    length = -(-size // count)

    def group(operands: Sequence[Any], start: Any) -> Any:
        places = jnp.unravel_index(start + jnp.arange(length, dtype=jnp.int32), shape)
        own = lambda flags: tuple(k for k, flag in zip(places, flags, strict=True) if flag)
        return batch([a[own(m)] if any(m) else a for a, *m in zip(operands, *levels, strict=True)])

    def groups(operands: Sequence[Any]) -> Any:
        solve = jax.jit(group)  # so that it is traced once

        def write(k: Any, results: Any) -> Any:
            # The last group overlaps the one before, instead of being shorter.
            start = jnp.minimum(k * length, size - length)
            put = lambda a, new: lax.dynamic_update_slice_in_dim(a, new, start, 0)
            return jax.tree.map(put, results, solve(operands, start))

        empty = lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype)
        results = jax.tree.map(empty, solve.eval_shape(operands, jnp.int32(0)))
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), write, results)

    def each(*operands: Any) -> list[Any]:
        if count > 1:
            found = groups(operands)
        else:
            found = group(operands, 0) if len(shape) > 1 else batch(list(operands))
        return [a.reshape(shape + a.shape[1:]) for a in jax.tree.leaves(found)]

    return each
