"""A batch whose rows lie on several devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def spec_of(array: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(array).sharding.spec) or (None,)


def _with_rows(array: Any, like: NamedSharding, axis: Any) -> Any:
    return jax.sharding.reshard(array, like.update(spec=PartitionSpec(axis, *spec_of(array)[1:])))


def gathered(
    function: Callable[..., Any],
    rows: NamedSharding,
    operands: Sequence[Any],
    batched: Sequence[bool],
) -> Any:
    """JAX cannot batch a loop over an explicitly sharded axis, so gather that axis."""
    whole = [_with_rows(a, rows, None) if b else a for a, b in zip(operands, batched, strict=True)]
    out = function(*whole)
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
