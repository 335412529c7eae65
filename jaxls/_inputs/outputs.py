"""Check what the user's functions return."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core.parts import is_array
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector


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


def residuals_and_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, the function must return a pair (residuals, aux).")
    tree, aux = output if has_aux else (output, None)
    if type(tree) is list and all(np.shape(r) == () for r in jax.tree.leaves(tree)):
        tree = jnp.asarray(tree)
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    if all(leaf.size == 0 for leaf in leaves):
        raise ValueError("The function returned no residuals. Return at least one.")
    if not any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise TypeError(
            f"The residuals have dtype {leaves[0].dtype}. Return floating-point values."
        )
    return jax.tree.map(lambda r: jnp.asarray(r, jnp.result_type(r, float)), tree), aux


def as_columns(blocks: Any, residuals: Any, x: Vector) -> Array:
    """Jᵀ from an m × n matrix, or from the blocks that `jax.jacobian` returns."""
    if any(map(jnp.iscomplexobj, x)):
        raise ValueError("`jac` needs real parameters. Leave it to autodiff, or split x in two.")
    rows, n = jax.tree.leaves(residuals), vec.dimension(x)
    m = sum(leaf.size for leaf in rows)
    if hasattr(blocks, "todense"):
        blocks = blocks.todense()
    if type(blocks) is list and len(x) == len(rows) == 1:
        blocks = jnp.asarray(blocks)
    leaves = jax.tree.leaves(blocks)
    got, wanted = [jnp.shape(leaf) for leaf in leaves], [r.shape + a.shape for r in rows for a in x]
    if got == [(m, n)] or (1 in (m, n) and got == [(m * n,)]):
        matrix = jnp.reshape(leaves[0], (m, n))
    elif got == wanted:
        remaining = iter(leaves)
        matrix = jnp.block(
            [[jnp.reshape(next(remaining), (r.size, a.size)) for a in x] for r in rows]
        )
    else:
        raise ValueError(
            f"`jac` returned shapes {got}. Return one {m} × {n} matrix, with a row for each "
            "residual, or blocks as jax.jacobian does."
        )
    pieces = jnp.split(matrix, np.cumsum([leaf.size for leaf in rows])[:-1])
    parts = [
        (a.real, a.imag) if r.dtype.kind == "c" else (a.real,)
        for a, r in zip(pieces, rows, strict=True)
    ]
    return jnp.concatenate([a for pair in parts for a in pair]).T
