"""What the results that explain themselves share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def is_concrete(value: Any) -> bool:
    kinds = jax.Array | np.ndarray | np.generic
    return isinstance(value, kinds) and not isinstance(value, jax.core.Tracer)


def sentences(record: Any, key: Any, explain: Callable[[Any], str]) -> str:
    """`explain(record)`, or in a batch the first problem's sentence for each value of `key`."""
    if not is_concrete(key):
        raise TypeError("`message` needs values. Read it outside jit and vmap.")
    record, keys = jax.device_get(record), np.asarray(key)
    if keys.ndim == 0:
        return explain(record)
    lines = []
    for value in np.unique(keys):
        index = tuple(np.argwhere(keys == value)[0].tolist())
        one = jax.tree.map(lambda leaf, index=index: leaf[index], record)
        first = ", ".join(map(str, index))
        lines.append(
            f"{np.sum(keys == value)} of {keys.size}, such as problem {first}: {explain(one)}"
        )
    return "\n".join(lines)


def entry_names(tree: Any, name: str = "x", most: int = 6) -> str:
    """The true entries of a tree of booleans like x, as one would index them."""
    names, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        indices = np.argwhere(np.asarray(leaf))
        count += len(indices)
        for index in indices[:most].tolist():
            names.append(f"{name}{jax.tree_util.keystr(path)}{index or ''}")
    return ", ".join(names[:most]) + (f" and {count - most} more" if count > most else "")
