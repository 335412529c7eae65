"""Dense symmetric linear algebra.

Small matrices use plain array operations: a LAPACK call would cost more than the arithmetic, and
would stop XLA from compiling a whole solve into one CPU kernel, and from fusing on a GPU.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxls._linalg.branches import repeat, seldom
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import matmul, ratio

_PLAIN_ON_CPU, _PLAIN_ON_ACCELERATOR = 10, 16  # rows
_MAX_SWEEPS = 30


def is_plain(n: int) -> bool:
    return n <= (_PLAIN_ON_ACCELERATOR if for_cpu() is False else _PLAIN_ON_CPU)


def is_rotated(n: int) -> bool:
    """Whether Jacobi's method is used. An accelerator would launch a kernel for each rotation."""
    return is_plain(n) and for_cpu() is not False


def symmetrize(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2


def magnitude(matrix: Array) -> Array:
    """The largest absolute entry, or 1 for a matrix of zeros."""
    largest = jnp.max(jnp.abs(matrix))
    return jnp.where(largest > 0, largest, 1)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, and whether every pivot is positive beyond rounding."""
    n = len(matrix)
    if not is_plain(n):
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    else:

        def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, upper = carry
            row = jnp.where(jnp.arange(n, dtype=j.dtype) >= j, rest[j] / jnp.sqrt(rest[j, j]), 0)
            return rest - jnp.outer(row, row), lax.dynamic_update_index_in_dim(upper, row, j, 0)

        start = matrix, jnp.zeros_like(matrix)
        factor = repeat(n, eliminate, start)[1].T
    eps = jnp.finfo(matrix.dtype).eps
    return factor, jnp.all(diagonal(factor) ** 2 > 8 * eps * jnp.abs(diagonal(matrix)))


def diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def solve_triangular(factor: Array, b: Array, transposed: bool = False) -> Array:
    """Solve L·x = b, or Lᵀ·x = b."""
    n = len(b)
    if not is_plain(n):
        return jax.scipy.linalg.solve_triangular(factor, b, lower=True, trans=int(transposed))
    rows = factor.T if transposed else factor

    def substitute(k: Array, x: Array) -> Array:
        j = n - 1 - k if transposed else k
        return lax.dynamic_update_index_in_dim(x, (b[j] - jnp.sum(rows[j] * x)) / rows[j, j], j, 0)

    return repeat(n, substitute, jnp.zeros_like(b))


def cholesky_solve(factor: Array, b: Array) -> Array:
    return solve_triangular(factor, solve_triangular(factor, b), transposed=True)


def sweep(matrix: Array, j: Array) -> tuple[Array, Array]:
    """A step of symmetric Gauss–Jordan elimination, and its pivot. All n give minus the inverse."""
    is_pivot, pivot = jnp.arange(len(matrix), dtype=j.dtype) == j, matrix[j, j]
    row = jnp.where(is_pivot, -1, matrix[j])
    rest = jnp.where(is_pivot[:, None] | is_pivot[None, :], 0, matrix)
    return rest - jnp.outer(row, row / pivot), pivot


def definite_solver(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves matrix·x = b, and the least pivot as a share of its diagonal entry.

    That share is positive only if the matrix is positive definite.
    """
    n, sizes = len(matrix), jnp.abs(diagonal(matrix))
    if not is_plain(n):
        factor = cholesky(matrix)[0]
        return lambda b: cholesky_solve(factor, b), jnp.min(ratio(diagonal(factor) ** 2, sizes))

    # Gauss–Jordan elimination is one short loop, where a factor and its two solves are three.
    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivot = sweep(carry[0], j)
        return rest, jnp.minimum(carry[1], ratio(pivot, sizes[j]))

    start = matrix, jnp.ones((), matrix.dtype)
    minus_inverse, least = repeat(n, eliminate, start)
    return lambda b: -matmul(minus_inverse, b), least


def gram(rows: Array, most_plain: int = 0) -> Array:
    """rows·rowsᵀ. A product of small matrices could not be part of one kernel, or fuse."""
    if for_cpu() is None or not (is_plain(len(rows)) or len(rows) <= most_plain):
        return matmul(rows, rows.T)
    if for_cpu():
        return lax.map(lambda row: matmul(rows, row), rows)
    return jnp.sum(rows[:, None] * rows[None, :], axis=2)


def jacobi_rotation(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The cosine and sine that diagonalize [[a, b], [b, c]]."""
    half = (c - a) / 2
    tangent = ratio(jnp.where(half < 0, -b, b), jnp.abs(half) + jnp.sqrt(half**2 + b**2))
    cosine = lax.rsqrt(1 + tangent**2)
    return cosine, tangent * cosine


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in no particular order, and eigenvectors in columns."""
    n = len(matrix)
    if not is_rotated(n):
        return tuple(jnp.linalg.eigh(matrix))  # type: ignore[return-value]
    identity = jnp.eye(n, dtype=matrix.dtype)
    if n == 1:
        return matrix[0], identity
    pairs = jnp.asarray(np.transpose(np.triu_indices(n, 1)), jnp.int32)

    def rotate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, basis = carry
        p, q = pairs[k]
        cosine, sine = jacobi_rotation(a[p, p], a[p, q], a[q, q])

        def mix_rows(m: Array) -> Array:
            first, second = cosine * m[p] - sine * m[q], sine * m[p] + cosine * m[q]
            m = lax.dynamic_update_index_in_dim(m, first, p, 0)
            return lax.dynamic_update_index_in_dim(m, second, q, 0)

        return mix_rows(mix_rows(a).T), mix_rows(basis)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        sweeps, a, _ = carry
        off_diagonal = jnp.max(jnp.abs(a * (1 - identity)))
        return (sweeps < _MAX_SWEEPS) & (off_diagonal > 2 * jnp.finfo(a.dtype).eps)

    def rotate_all(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, basis = lax.fori_loop(np.int32(0), np.int32(len(pairs)), rotate, carry[1:])
        return carry[0] + 1, a, basis

    size = magnitude(matrix)
    _, a, basis = lax.while_loop(unfinished, rotate_all, (jnp.int32(0), matrix / size, identity))
    return diagonal(a) * size, basis.T


def equilibrate(matrix: Array) -> Array:
    """Weights w, from the diagonal, such that no entry of matrix / (w·wᵀ) exceeds 1."""
    sizes, row_sizes = jnp.abs(diagonal(matrix)), jnp.max(jnp.abs(matrix), axis=1)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(row_sizes > 0, row_sizes, magnitude(matrix)))
    weights = jnp.sqrt(sizes)
    # Only an indefinite matrix has entries that its diagonal does not bound.
    excess = jnp.max(jnp.abs(rescale(matrix, weights)), axis=1)
    return weights * jnp.sqrt(jnp.maximum(excess, 1))


def rescale(matrix: Array, weights: Array) -> Array:
    return matrix / weights[:, None] / weights[None, :]


def negative_curvature(matrix: Array) -> tuple[Array, Array]:
    """A direction of curvature that is negative beyond rounding, and whether there is one."""
    weights = equilibrate(matrix)
    scaled = rescale(matrix, weights)

    def lowest(_: Any) -> tuple[Array, Array]:
        values, basis = eigh(scaled)
        found = jnp.min(values) < -jnp.sqrt(jnp.finfo(matrix.dtype).eps)
        return basis[:, jnp.argmin(values)] / weights, found

    return seldom(~cholesky(scaled)[1], lowest, (weights, jnp.asarray(False)))


def symmetric_rank_one(matrix: Array, u: Array, v: Array, skip: Array | float) -> Array:
    """The symmetric rank-one change that maps u to v, skipped if its denominator is too small."""
    residual = v - matmul(matrix, u)
    size = magnitude(residual)
    unit, u_size = residual / size, magnitude(u)
    cosine = jnp.sum(unit * (u / u_size))
    safe = jnp.abs(cosine) > skip * jnp.linalg.norm(unit) * jnp.linalg.norm(u / u_size)
    updated = matrix + jnp.outer(unit, unit) * (size / u_size / cosine)
    return jnp.where(safe & jnp.all(jnp.isfinite(updated)), updated, matrix)
