"""A symmetric indefinite factorization with repaired blocks."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg.vectors import ratio
from jaxls.modifications._protocol import ByFactoring, Modification, check_delta

_GROWTH_BALANCE = (1 + math.sqrt(17)) / 8  # equalizes the growth of 1×1 and 2×2 pivots


@part
class ModifiedIndefinite(ByFactoring):
    delta: Any

    def repair(self, matrix: Array, least: Array) -> Array:
        n = len(matrix)
        index = jnp.arange(n)

        def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rest, remaining, added = carry
            # Complete pivoting bounds the entries of L.
            sizes = jnp.where(remaining[:, None] & remaining[None, :], jnp.abs(rest), -1)
            j = jnp.argmax(linalg.diagonal(sizes))
            single = ~(sizes[j, j] < _GROWTH_BALANCE * jnp.max(sizes))
            p, q = jnp.divmod(jnp.argmax(sizes), n)
            p, q = jnp.where(single, j, p), jnp.where(single, j, q)

            # In its eigenvectors' basis, a 2×2 block is two 1×1 pivots.
            coupling = jnp.where(single, 0, rest[p, q])
            cosine, sine = linalg.jacobi_rotation(rest[p, p], coupling, rest[q, q])
            first, second = (index == p).astype(rest.dtype), (index == q).astype(rest.dtype)
            axes = cosine * first - sine * second, sine * first + cosine * second
            for axis, used in zip(axes, (jnp.asarray(True), ~single), strict=True):
                column = jnp.where(
                    remaining & used, axis[p] * rest[p] + jnp.where(single, 0, axis[q]) * rest[q], 0
                )
                pivot = jnp.sum(axis * column)
                factor = jnp.where(pivot == 0, axis, ratio(column, pivot))
                square = jnp.where(used, jnp.outer(factor, factor), 0)
                added += (jnp.maximum(jnp.abs(pivot), least) - pivot) * square
                rest -= pivot * square
            return rest, remaining & (index != p) & (index != q), added

        start = matrix, jnp.ones(n, bool), jnp.zeros_like(matrix)
        # Each pass removes a row, so the count only guards against NaN.
        return lax.fori_loop(
            0, n, lambda _, c: lax.cond(jnp.any(c[1]), eliminate, lambda c: c, c), start
        )[2]


def modified_indefinite(delta: Any = None) -> Modification:
    """Factor P·H·Pᵀ = L·B·Lᵀ with 1×1 and 2×2 blocks, and give each the eigenvalues max(|λ|, δ).

    Args:
        delta: δ as a share of the matrix's largest entry. The default is √ε.

    Examples:
        >>> H = jnp.array([[0.0, 2.0], [2.0, 0.0]])
        >>> B = jaxls.modifications.modified_indefinite().apply(H)
        >>> bool(jnp.allclose(B, 2 * jnp.eye(2), atol=1e-5))
        True

    Reference:
        Bunch & Parlett (1971) for the pivots; Moré & Sorensen (1979) for the repair.
    """
    check_delta(delta)
    return ModifiedIndefinite(delta)
