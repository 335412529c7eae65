"""Hyperbolic space."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls.manifolds._base import Manifold, as_float


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, -1, keepdims=True)


def _conformal(x: Array) -> Array:
    return 2 / (1 - _dot(x, x))


def _mobius_add(x: Array, y: Array) -> Array:
    xy, xx, yy = _dot(x, y), _dot(x, x), _dot(y, y)
    return ((1 + 2 * xy + yy) * x + (1 - xx) * y) / (1 + 2 * xy + xx * yy)


class PoincareBall(Manifold):
    """Vectors with ‖x‖ < 1 along the last axis, with the metric (2 / (1 − ‖x‖²))²·u·v.

    The retraction follows geodesics, and the transport is parallel.

    Examples:
        >>> ball = jaxls.manifolds.PoincareBall()
        >>> bool(ball.contains(ball.retract(jnp.zeros(2), jnp.array([30.0, 40.0]))))
        True

    Reference:
        Ganea, Bécigneul & Hofmann (2018), Hyperbolic neural networks.
    """

    def project(self, x: Array) -> Array:
        x = as_float(x)
        square, margin = _dot(x, x), float(jnp.finfo(x.dtype).eps) ** 0.5
        return jnp.where(square < 1, x, x * (1 - margin) * jax.lax.rsqrt(jnp.maximum(square, 1)))

    def tangent(self, x: Array, v: Array) -> Array:
        return v

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return jnp.sum(_conformal(x) ** 2 * u * v)

    def gradient(self, x: Array, grad: Array) -> Array:
        return grad / _conformal(x) ** 2

    def hessian(self, x: Array, grad: Array, product: Array, v: Array) -> Array:
        connection = _dot(grad, x) * v - _dot(v, x) * grad - _dot(v, grad) * x
        return (product + _conformal(x) * connection) / _conformal(x) ** 2

    def retract(self, x: Array, v: Array) -> Array:
        # w / √(1 + ‖w‖²) agrees with the exponential map's tanh to second order. It is smooth at
        # 0, and nears the boundary slowly enough that a long trial keeps its digits.
        w = _conformal(x) * v / 2
        return self.project(_mobius_add(x, w * jax.lax.rsqrt(1 + _dot(w, w))))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        xy, xx, yy, xv, yv = _dot(x, y), _dot(x, x), _dot(y, y), _dot(x, v), _dot(y, v)
        turn = ((2 * xy - 1) * xv - yv * xx) * y + (yv - xv * yy) * x
        return (v + 2 * turn / (1 - 2 * xy + xx * yy)) * (_conformal(x) / _conformal(y))

    def random(self, key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
        v = jax.random.normal(key, shape, dtype) / shape[-1] ** 0.5
        return self.retract(jnp.zeros_like(v), v)

    def contains(self, x: Array, tol: float | None = None) -> Array:
        return jnp.all(_dot(as_float(x), as_float(x)) < 1)

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        return None if shape and dtype.kind != "c" else "real vectors"
