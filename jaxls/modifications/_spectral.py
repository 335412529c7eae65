"""Modifications of the eigenvalues, and the one that changes nothing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg.vectors import matmul
from jaxls.modifications._protocol import Modification, as_square, check_delta, floor


@part
class Unmodified:
    def apply(self, matrix: Any) -> Array:
        return as_square(matrix)

    def solve(self, matrix: Array, b: Array) -> Array:
        return jnp.linalg.solve(matrix, b)


@part
class Spectral:
    kind: str
    delta: Any

    def _repair(self, matrix: Array) -> tuple[Array, Array, Array]:
        values, basis = linalg.eigh(matrix)
        least = floor(self.delta, matrix)
        if self.kind == "shift":
            raised = values + jnp.maximum(least - jnp.min(values), 0)
        else:
            raised = jnp.abs(values) if self.kind == "flip" else values
        return values, jnp.maximum(raised, least), basis

    def apply(self, matrix: Any) -> Array:
        matrix = as_square(matrix)
        values, repaired, basis = self._repair(matrix)
        return matrix + linalg.symmetrize(matmul(basis * (repaired - values)[None, :], basis.T))

    def solve(self, matrix: Array, b: Array) -> Array:
        _, repaired, basis = self._repair(matrix)
        return matmul(basis, matmul(b, basis) / repaired)


def none() -> Modification:
    """Use the Hessian as it is: B = H. With `searches.fixed()` this is pure Newton.

    Examples:
        >>> jaxls.modifications.none().apply(jnp.array([[-1.0]])).tolist()
        [[-1.0]]

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.3.
    """
    return Unmodified()


def eigen_clip(delta: Any = None) -> Modification:
    """Replace each eigenvalue λ by max(λ, δ): the nearest such matrix in the Frobenius norm.

    Args:
        delta: δ as a share of the matrix's largest entry. The default is √ε.

    Examples:
        >>> H = jnp.diag(jnp.array([8.0, 3.0, -1.0]))
        >>> jnp.diag(jaxls.modifications.eigen_clip(0.125).apply(H)).tolist()
        [8.0, 3.0, 1.0]

    Reference:
        Nocedal & Wright, Numerical Optimization, equation 3.43.
    """
    check_delta(delta)
    return Spectral("clip", delta)


def eigen_flip(delta: Any = None) -> Modification:
    """Replace each eigenvalue λ by max(|λ|, δ), which keeps the scale of every direction.

    Args:
        delta: δ as a share of the matrix's largest entry. The default is √ε.

    Examples:
        >>> H = jnp.diag(jnp.array([8.0, 3.0, -1.0]))
        >>> jnp.diag(jaxls.modifications.eigen_flip().apply(H)).tolist()
        [8.0, 3.0, 1.0]

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.4.
    """
    check_delta(delta)
    return Spectral("flip", delta)


def eigen_shift(delta: Any = None) -> Modification:
    """Add τ·I with τ = max(0, δ − λ_min): the nearest such matrix in the 2-norm.

    Args:
        delta: δ as a share of the matrix's largest entry. The default is √ε.

    Examples:
        >>> H = jnp.diag(jnp.array([8.0, 3.0, -1.0]))
        >>> jnp.diag(jaxls.modifications.eigen_shift(0.125).apply(H)).tolist()
        [10.0, 5.0, 1.0]

    Reference:
        Nocedal & Wright, Numerical Optimization, equation 3.44.
    """
    check_delta(delta)
    return Spectral("shift", delta)
