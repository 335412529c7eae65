"""Unit vectors."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls.manifolds._base import Manifold, as_float


class _UnitVectors(Manifold):
    axis: ClassVar[int]

    def _dot(self, u: Array, v: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(u) * v), self.axis, keepdims=True).astype(u.dtype)

    def project(self, x: Array) -> Array:
        x = as_float(x)
        size = jnp.max(jnp.abs(x), self.axis, keepdims=True).astype(x.dtype)
        x = jnp.where(size == 0, 1, x / jnp.where(size == 0, 1, size))
        return x / jnp.sqrt(self._dot(x, x))

    def tangent(self, x: Array, v: Array) -> Array:
        return v - self._dot(x, v) * x

    def hessian(self, x: Array, grad: Array, product: Array, v: Array) -> Array:
        return self.tangent(x, product - self._dot(x, grad) * v)

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        return None if len(shape) >= -self.axis else f"{-self.axis} or more axes"


class Sphere(_UnitVectors):
    """Real or complex vectors with ‖x‖ = 1 along the last axis. It retracts by normalizing.

    Examples:
        >>> fun = lambda x: x @ (jnp.array([3.0, 1.0, 2.0]) * x)
        >>> result = jaxls.minimize(fun, jnp.ones(3) / 3**0.5, manifold=jaxls.manifolds.Sphere())
        >>> round(float(result.fun), 4)
        1.0

    Reference:
        Absil, Mahony & Sepulchre, example 4.1.1.
    """

    axis: ClassVar[int] = -1


class Oblique(_UnitVectors):
    """Matrices whose columns have length 1. For unit rows, use `Sphere`.

    Examples:
        >>> jaxls.manifolds.Oblique().project(jnp.array([[2.0, 0.0], [0.0, -4.0]])).tolist()
        [[1.0, 0.0], [0.0, -1.0]]

    Reference:
        Boumal, An Introduction to Optimization on Smooth Manifolds, section 7.2.
    """

    axis: ClassVar[int] = -2
