"""Modifications built on Cholesky's factorization."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part, require
from jaxls._linalg import linalg
from jaxls.modifications._protocol import ByFactoring, Modification, check_delta, shift_to_definite


@part
class CholeskyShift(ByFactoring):
    beta: Any
    delta: Any

    def repair(self, matrix: Array, least: Array) -> Array:
        first = jnp.maximum(-jnp.min(linalg.diagonal(matrix)), 0) + self.beta
        return shift_to_definite(matrix, least, first) * jnp.eye(len(matrix), dtype=matrix.dtype)


@part
class ModifiedLDL(ByFactoring):
    delta: Any

    def repair(self, matrix: Array, least: Array) -> Array:
        n, diagonal = len(matrix), linalg.diagonal(matrix)
        off_diagonal = jnp.max(jnp.abs(matrix - jnp.diag(diagonal))) / math.sqrt(max(n * n - 1, 1))
        # The bound on the squared entries of L·√D that minimizes the bound on what is added.
        bound = jnp.maximum(jnp.maximum(jnp.max(jnp.abs(diagonal)), off_diagonal), least)

        def eliminate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rest, remaining, added = carry
            j = jnp.argmax(jnp.where(remaining, jnp.abs(linalg.diagonal(rest)), -1))
            chosen = jnp.arange(n) == j
            column = jnp.where(remaining & ~chosen, rest[j], 0)
            pivot = jnp.maximum(jnp.abs(rest[j, j]), jnp.maximum(jnp.max(column**2) / bound, least))
            added = jnp.where(chosen, pivot - rest[j, j], added)
            return rest - jnp.outer(column, column) / pivot, remaining & ~chosen, added

        start = matrix, jnp.ones(n, bool), jnp.zeros_like(diagonal)
        return jnp.diag(lax.fori_loop(0, n, eliminate, start)[2])


def cholesky_shift(beta: Any = 1e-3, delta: Any = None) -> Modification:
    """Add τ·I, doubling τ until the Cholesky factorization of H + (τ − δ)·I succeeds.

    Args:
        beta: The first shift beyond the most negative diagonal entry, as a share of the matrix's
            largest entry.
        delta: The least eigenvalue δ, as such a share. The default is √ε.

    Examples:
        >>> H = jnp.diag(jnp.array([8.0, -1.0]))
        >>> jnp.diag(jaxls.modifications.cholesky_shift(beta=0.125).apply(H)).tolist()
        [10.0, 1.0]

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithm 3.3.
    """
    require(lambda beta: beta > 0, "a positive beta", beta=beta)
    check_delta(delta)
    return CholeskyShift(beta, delta)


def modified_ldl(delta: Any = None) -> Modification:
    """Factor H + E = L·D·Lᵀ, raising pivots just enough to bound the factors. E is diagonal.

    Args:
        delta: The least pivot, as a share of the matrix's largest entry. The default is √ε.

    Examples:
        >>> H = jnp.diag(jnp.array([8.0, -1.0]))
        >>> jnp.diag(jaxls.modifications.modified_ldl().apply(H)).tolist()
        [8.0, 1.0]

    Reference:
        Gill, Murray & Wright (1981), Practical Optimization, section 4.4.2.2.
    """
    check_delta(delta)
    return ModifiedLDL(delta)
