"""Singular values and right singular vectors of a tall matrix, without squaring it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._linalg import linalg
from jaxls._linalg.vectors import ratio

_MAX_SWEEPS = 30


def triangular(columns: Array) -> Array:
    """The n × n factor R of a matrix that is given by its n columns, each in a row."""
    n = len(columns)
    if not linalg.is_plain(n):
        factor = jnp.linalg.qr(columns.T, mode="r")
        return jnp.pad(factor, ((0, n - len(factor)), (0, 0)))
    # Modified Gram–Schmidt, whose R is as good as Householder's (Björck 1967).
    rows = []
    for k in range(n):
        products = jnp.sum(columns * columns[:1], axis=1)
        rows.append(jnp.pad(ratio(products, jnp.sqrt(products[0])), (k, 0)))
        columns = columns[1:] - ratio(products[1:], products[0])[:, None] * columns[:1]
    return jnp.stack(rows)


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right vectors in rows, of a square matrix of size about 1."""
    n, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    if not linalg.is_rotated(n):
        _, values, axes = jnp.linalg.svd(matrix, full_matrices=False)
        return values, axes
    pairs = jnp.asarray(np.transpose(np.triu_indices(n, 1)), jnp.int32)

    def rotate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, again = carry
        p, q = pairs[k]
        u, v = rows[p], rows[q]
        a, b, c = (jnp.sum(s[:n] * t[:n]) for s, t in ((u, u), (u, v), (v, v)))
        cosine, sine = linalg.jacobi_rotation(a, b, c)
        rows = lax.dynamic_update_index_in_dim(rows, cosine * u - sine * v, p, 0)
        rows = lax.dynamic_update_index_in_dim(rows, sine * u + cosine * v, q, 0)
        # A sweep squares the cosines between columns. Those of rounding error never settle.
        return rows, again | ((b * b > eps * a * c) & (jnp.minimum(a, c) > eps**2))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start = carry[1], jnp.asarray(False)
        rows, again = lax.fori_loop(np.int32(0), np.int32(len(pairs)), rotate, start)
        return carry[0] + 1, rows, again

    # Hestenes's method: rotate the columns until they are orthogonal, and the identity with them.
    rows = jnp.concatenate([matrix.T, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    if n > 1:
        start = jnp.int32(0), rows, jnp.asarray(True)
        rows = lax.while_loop(lambda c: c[2] & (c[0] < _MAX_SWEEPS), sweep, start)[1]
    return jnp.sqrt(jnp.sum(rows[:, :n] ** 2, axis=1)), rows[:, n:]


def lengths_and_factor(columns: Array) -> tuple[Array, Array]:
    """The columns' lengths, and R for columns of length 1. No square overflows."""
    sizes = jnp.max(jnp.abs(columns), axis=1, initial=0)
    factor = triangular(columns * ratio(1, sizes)[:, None])
    lengths = jnp.sqrt(jnp.sum(factor**2, axis=0))
    return sizes * lengths, factor * ratio(1, lengths)[None, :]
