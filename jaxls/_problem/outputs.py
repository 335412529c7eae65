"""Check what the user's functions return."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.parts import is_array
from jaxls._core.vectors import Vector


def value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, the objective must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not is_array(value) and not isinstance(value, int | float):
        raise TypeError(
            f"The objective returned a {type(value).__name__}, not a real scalar. If it returns "
            "(value, aux), pass has_aux=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective returned shape {value.shape}, not a scalar. Reduce it, for example "
            "with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective returned dtype {value.dtype}. Return a real floating-point value, for "
            "example with jnp.real or .astype(float)."
        )
    return value.reshape(()), aux


def like_x(name: str, tree: Any, x: Vector) -> Vector:
    leaves = (
        [jnp.asarray(tree)]
        if len(x) == 1 and isinstance(tree, list) and len(tree) > 1
        else jax.tree.leaves(tree)
    )
    got, wanted = [jnp.shape(leaf) for leaf in leaves], [leaf.shape for leaf in x]
    if got != wanted:
        raise ValueError(f"`{name}` returned shapes {got}. Return those of x0: {wanted}.")
    return vec.each(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), tuple(leaves), x)


def as_matrix(blocks: Any, x: Vector) -> Array:
    """One matrix from an n × n array, or from the nested blocks that `jax.hessian` returns."""
    n, leaves = vec.dimension(x), jax.tree.leaves(blocks)
    if len(leaves) == 1 and jnp.size(leaves[0]) == n * n:
        return jnp.reshape(leaves[0], (n, n)).astype(vec.scalar_dtype(x))
    if len(leaves) != len(x) ** 2 or sum(jnp.size(leaf) for leaf in leaves) != n * n:
        raise ValueError(
            f"`hess` returned shapes {[jnp.shape(leaf) for leaf in leaves]}. Return one {n} × {n} "
            "matrix, or blocks as jax.hessian does."
        )
    remaining, dtype = iter(leaves), vec.scalar_dtype(x)
    return jnp.block(
        [[next(remaining).reshape(a.size, b.size).astype(dtype) for b in x] for a in x]
    )
