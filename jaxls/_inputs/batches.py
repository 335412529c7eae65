"""Mark which arrays of a batch's inputs have a row for each problem."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.options import Options
from jaxls._core.parts import is_array, require_size
from jaxls._inputs import data
from jaxls._inputs.start import as_args, flatten_start
from jaxls._tracing.trace import Batched


def read_batch(
    x0s: Any, args: Any, in_axes: Any, options: Options
) -> tuple[Any, Any, Any, Options]:
    """The starts' leaves and structure, the arguments and the options, as one problem sees them."""
    for name in ("lanes", "threads"):
        if (number := getattr(options, name)) is not None:
            require_size(name, number)
    if options.jit is False:
        raise ValueError("A batch is always compiled. Leave out jit=False.")
    leaves, treedef = flatten_start(x0s, "x0s")
    saved = {}
    for name in ("resume", "warm_start"):
        given = getattr(options, name)
        state = (given.state or ()) if hasattr(given, "packed_state") else given
        state = dict(state) if isinstance(state, Mapping) else state
        saved[name] = jax.tree.map(functools.partial(_batched, name, axis=0), state)
    x = tuple(_batched("x0s", leaf, 0) for leaf in leaves)
    return x, treedef, _batched_args(as_args(args), in_axes), dataclasses.replace(options, **saved)


def _batched(name: str, leaf: Any, axis: int | None) -> Any:
    if axis is not None:
        leaf = data.as_array(leaf, f"A leaf of {name}")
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
    # A copy, since the solve may still be running when the caller refills a buffer.
    leaf = np.array(leaf) if isinstance(leaf, np.ndarray) else leaf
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
