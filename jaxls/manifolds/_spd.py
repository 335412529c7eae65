"""Symmetric positive definite matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg.vectors import matmul
from jaxls.manifolds import _matrices as matrices
from jaxls.manifolds._base import Manifold, as_float, tolerance
from jaxls.manifolds._matrices import adjoint, hermitian_part


def _whiten(factor: Array, v: Array) -> Array:
    """L⁻¹·V·L⁻ᵀ."""
    half = lax.linalg.triangular_solve(factor, v, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=False, lower=True, transpose_a=True)


def _sandwich(a: Array, v: Array) -> Array:
    return hermitian_part(matmul(matmul(a, v), adjoint(a)))


class SPD(Manifold):
    """Symmetric positive definite matrices, with the affine-invariant metric tr(X⁻¹U·X⁻¹V).

    The retraction X + V + V·X⁻¹V/2 is positive definite for every V. The transport is an isometry.

    Examples:
        >>> S = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> fun = lambda X: jnp.linalg.slogdet(X)[1] + jnp.trace(jnp.linalg.solve(X, S))
        >>> result = jaxls.minimize(fun, jnp.eye(2), manifold=jaxls.manifolds.SPD())
        >>> bool(jnp.allclose(result.x, S, atol=1e-3))
        True

    Reference:
        Boumal, An Introduction to Optimization on Smooth Manifolds, section 11.7.
    """

    def project(self, x: Array) -> Array:
        x = hermitian_part(as_float(x))
        values, basis = jnp.linalg.eigh(x)
        largest = jnp.max(jnp.abs(values), -1, keepdims=True)
        least = jnp.where(largest > 0, largest * float(jnp.finfo(x.dtype).eps) ** 0.5, 1)
        lift = jnp.where(jnp.min(values, -1, keepdims=True) > 0, 0, jnp.maximum(least - values, 0))
        return x + hermitian_part(matmul(basis * lift[..., None, :], adjoint(basis)))

    def tangent(self, x: Array, v: Array) -> Array:
        return hermitian_part(v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        return jnp.sum(_whiten(factor, u) * _whiten(factor, v))

    def gradient(self, x: Array, grad: Array) -> Array:
        return _sandwich(x, grad)

    def hessian(self, x: Array, grad: Array, product: Array, v: Array) -> Array:
        return _sandwich(x, product) + hermitian_part(matmul(matmul(v, hermitian_part(grad)), x))

    def retract(self, x: Array, v: Array) -> Array:
        half = lax.linalg.triangular_solve(jnp.linalg.cholesky(x), v, left_side=True, lower=True)
        return hermitian_part(x + v + matmul(adjoint(half), half) / 2)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return _sandwich(jnp.linalg.cholesky(y), _whiten(jnp.linalg.cholesky(x), v))

    def random(self, key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
        a = jax.random.normal(key, shape, dtype)
        return (
            hermitian_part(matmul(a, adjoint(a))) / shape[-1]
            + jnp.broadcast_to(jnp.eye(shape[-1], dtype=dtype), shape) / 2
        )

    def contains(self, x: Array, tol: float | None = None) -> Array:
        x = as_float(x)
        symmetric = jnp.all(jnp.abs(x - adjoint(x)) <= tolerance(x, tol) * jnp.max(jnp.abs(x)))
        return symmetric & jnp.all(jnp.isfinite(jnp.linalg.cholesky(x)))

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        return matrices.real_square_requirement(shape, dtype)
