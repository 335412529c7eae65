"""Matrices with orthonormal columns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import require_choice
from jaxls._linalg.vectors import matmul
from jaxls.manifolds import _matrices as matrices
from jaxls.manifolds._base import Manifold, as_float, tolerance
from jaxls.manifolds._matrices import adjoint, hermitian_part


def _polar(a: Array, velocity: Array) -> tuple[Array, Array]:
    """The polar factor and its velocity, with no division by a gap between singular values."""
    u, sigma, vh = jnp.linalg.svd(a, full_matrices=False)
    sigma = sigma.astype(a.dtype)
    moved = matmul(velocity, adjoint(vh))
    inside = matmul(adjoint(u), moved)
    turn = (inside - adjoint(inside)) / (sigma[..., :, None] + sigma[..., None, :])
    outside = (moved - matmul(u, inside)) / sigma[..., None, :]
    return matmul(u, vh), matmul(matmul(u, turn) + outside, vh)


class Stiefel(Manifold):
    """Real or complex n × p matrices with XᴴX = I.

    Args:
        retraction: `"qr"` orthonormalizes X + V column by column. `"polar"` takes the nearest
            point to X + V, and costs more.

    Examples:
        >>> stiefel = jaxls.manifolds.Stiefel("polar")
        >>> bool(stiefel.contains(stiefel.random(jax.random.key(0), (5, 2))))
        True

    Reference:
        Absil, Mahony & Sepulchre, example 4.1.3.
    """

    def __init__(self, retraction: str = "qr") -> None:
        require_choice("retraction", retraction, ("qr", "polar"))
        self.retraction = retraction

    def project(self, x: Array) -> Array:
        u, _, vh = jnp.linalg.svd(as_float(x), full_matrices=False)
        return matmul(u, vh)

    def tangent(self, x: Array, v: Array) -> Array:
        return v - matmul(x, hermitian_part(matmul(adjoint(x), v)))

    def hessian(self, x: Array, grad: Array, product: Array, v: Array) -> Array:
        return self.tangent(x, product - matmul(v, hermitian_part(matmul(adjoint(x), grad))))

    def curve(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        factor = matrices.orthonormalize if self.retraction == "qr" else _polar
        return factor(x + jnp.asarray(t).astype(v.dtype) * v, v)

    def retract(self, x: Array, v: Array) -> Array:
        return self.curve(x, v, jnp.ones((), v.dtype))[0]

    def contains(self, x: Array, tol: float | None = None) -> Array:
        x = as_float(x)
        gram = matmul(adjoint(x), x)
        identity = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), gram.shape)
        return jnp.all(jnp.abs(gram - identity) <= 2 * tolerance(x, tol))

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        return None if len(shape) >= 2 and shape[-2] >= shape[-1] else "n × p matrices with n >= p"


class Grassmann(Stiefel):
    """Subspaces, each held as an orthonormal n × p basis X. The objective must not depend on which.

    Args:
        retraction: `"qr"` or `"polar"`, as for `Stiefel`.

    Examples:
        >>> A = jnp.diag(jnp.array([3.0, 1.0, 2.0]))
        >>> grassmann = jaxls.manifolds.Grassmann()
        >>> start = grassmann.random(jax.random.key(0), (3, 2))
        >>> result = jaxls.minimize(lambda X: -jnp.trace(X.T @ A @ X), start, manifold=grassmann)
        >>> round(float(result.fun), 3)
        -5.0

    Reference:
        Edelman, Arias & Smith (1998), The geometry of algorithms with orthogonality constraints.
    """

    def tangent(self, x: Array, v: Array) -> Array:
        return v - matmul(x, matmul(adjoint(x), v))


class SpecialOrthogonal(Stiefel):
    """Rotations: real n × n matrices with XᵀX = I and determinant 1.

    Args:
        retraction: `"qr"` or `"polar"`, as for `Stiefel`.

    Examples:
        >>> target = jnp.array([[0.0, -1.0], [1.0, 0.0]])
        >>> fun = lambda R: jnp.sum((R - target) ** 2)
        >>> result = jaxls.minimize(fun, jnp.eye(2), manifold=jaxls.manifolds.SpecialOrthogonal())
        >>> bool(jnp.allclose(result.x, target, atol=1e-4))
        True

    Reference:
        Absil, Mahony & Sepulchre, example 4.1.2.
    """

    def project(self, x: Array) -> Array:
        u, _, vh = jnp.linalg.svd(as_float(x))
        sign = jnp.sign(matrices.determinant(matmul(u, vh)))
        return matmul(u.at[..., -1].multiply(sign[..., None]), vh)

    def tangent(self, x: Array, v: Array) -> Array:
        inside = matmul(adjoint(x), v)
        return matmul(x, inside - adjoint(inside)) / 2

    def contains(self, x: Array, tol: float | None = None) -> Array:
        return super().contains(x, tol) & jnp.all(matrices.determinant(as_float(x)) > 0)

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        return matrices.real_square_requirement(shape, dtype)
