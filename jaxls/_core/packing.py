"""Hold a tree of many small arrays in a few buffers, since a compiled call pays for each output."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._linalg.vectors import is_explicitly_sharded, is_known

_SMALL = 1024  # entries


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    buffers: tuple[Array, ...]
    large: tuple[Array, ...]
    treedef: Any = dataclasses.field(metadata={"static": True})
    slots: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    view: Callable[[Any], Any] = dataclasses.field(metadata={"static": True})

    @jax.jit
    def unpack(self) -> Any:
        return self.view(self.tree())

    def tree(self) -> Any:
        """With any batch axes that the buffers have gained."""
        large = iter(self.large)

        def leaf(slot: Any) -> Array:
            if slot is None:
                return next(large)
            number, start, shape, dtype = slot
            buffer = self.buffers[number]
            piece = buffer[..., start : start + math.prod(shape)]
            return piece.reshape(buffer.shape[:-1] + shape).astype(dtype)

        return self.treedef.unflatten(map(leaf, self.slots))


def pack(tree: Any, view: Callable[[Any], Any] = lambda tree: tree) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    groups: dict[Any, list[Array]] = {}
    slots: list[Any] = []
    for leaf in leaves:
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
        if (
            not is_known(leaf.size)
            or leaf.size > _SMALL
            or is_key
            or is_explicitly_sharded((leaf,))
        ):
            slots.append(None)
            continue
        stored = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
        group = groups.setdefault(stored, [])
        start = sum(piece.size for piece in group)
        slots.append((list(groups).index(stored), start, leaf.shape, leaf.dtype))
        group.append(leaf.astype(stored).ravel())
    large = tuple(leaf for leaf, slot in zip(leaves, slots, strict=True) if slot is None)
    return Packed(tuple(map(jnp.concatenate, groups.values())), large, treedef, tuple(slots), view)
