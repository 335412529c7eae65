"""Turn what people type into leaves and a space, or say what is wrong with it."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.parts import is_array
from jaxls._inputs import data


def _is_number_list(node: Any) -> bool:
    """Whether this is a list that SciPy would read as a vector."""
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)
    )


def _as_float(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        if leaf.dtype.kind != "f" and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf.astype(float)
        return jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf
    leaf = np.asarray(leaf)
    dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else np.float64
    return data.cast(leaf, dtype)


def flatten_start(x0: Any, name: str = "x0") -> tuple[tuple[Any, ...], Any]:
    """The floating-point leaves of a start, and its structure."""
    if _is_number_list(x0) or (type(x0) is tuple and _is_number_list(list(x0))):
        x0 = np.asarray(x0)
    leaves, treedef = jax.tree.flatten(x0)
    leaves = [data.as_array(leaf, name) for leaf in leaves]
    for index, leaf in enumerate(leaves):
        # The dtype of a random key is not NumPy's.
        numeric = (
            isinstance(leaf.dtype, np.dtype) if is_array(leaf) else isinstance(leaf, numbers.Number)
        )
        if not numeric:
            raise TypeError(
                f"{name}{leaf_path(treedef, index)} is a {type(leaf).__name__}, which cannot be "
                "optimized. Pass it in `args`, or split it off first, as eqx.partition does."
            )
    if all(math.prod(np.shape(leaf)[name == "x0s" :]) == 0 for leaf in leaves):
        raise ValueError(f"{name} holds no numbers. Pass at least one value to optimize.")
    return tuple(map(_as_float, leaves)), treedef


def leaf_path(treedef: Any, index: int) -> str:
    paths = jax.tree.leaves_with_path(treedef.unflatten(range(treedef.num_leaves)))
    return jax.tree_util.keystr(paths[index][0])


def is_manifold(node: Any) -> bool:
    return hasattr(node, "retract")


def read_manifolds(manifold: Any, treedef: Any, x: Any) -> list[Any]:
    """One manifold for each leaf, from a manifold or a prefix tree of them. Flat space has none."""
    if manifold is None:
        return []
    structure: Any
    listed, structure = jax.tree.flatten(manifold, is_leaf=is_manifold)
    for item in listed:
        if isinstance(item, type) or not is_manifold(item):
            raise TypeError(f"Got manifold {item!r}. Pass a built one, such as manifolds.Sphere().")
    if all(item.is_flat for item in listed) and listed:
        return []
    try:
        subtrees = structure.flatten_up_to(treedef.unflatten(range(len(x))))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The manifolds' tree {structure} is not a prefix of the parameters' tree {treedef}. "
            "Give each branch a manifold, with Euclidean() for free parameters."
        ) from error
    manifolds = [m for m, tree in zip(listed, subtrees, strict=True) for _ in jax.tree.leaves(tree)]
    for index, (item, leaf) in enumerate(zip(manifolds, x, strict=True)):
        if needed := item.requirement(leaf.shape, leaf.dtype):
            raise ValueError(
                f"x0{leaf_path(treedef, index)} has shape {leaf.shape} and dtype {leaf.dtype}, but "
                f"{type(item).__name__} needs {needed}."
            )
    return manifolds


def as_args(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)
