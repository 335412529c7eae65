"""Operations on stacks of matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import linalg
from jaxls._linalg.branches import repeat
from jaxls._linalg.vectors import matmul


def adjoint(a: Array) -> Array:
    return jnp.conj(jnp.swapaxes(a, -1, -2))


def hermitian_part(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def stacked(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of matrices over any leading axes."""
    for _ in range(matrices[0].ndim - 2):
        function = jax.vmap(function)
    return function(*matrices)


def real_square_requirement(shape: tuple[int, ...], dtype: Any) -> str | None:
    square = len(shape) >= 2 and shape[-1] == shape[-2]
    return None if square and dtype.kind != "c" else "real square matrices"


def determinant(a: Array) -> Array:
    if a.shape[-1] != 3:
        return jnp.linalg.det(a)
    return jnp.sum(a[..., 0, :] * jnp.cross(a[..., 1, :], a[..., 2, :]), -1)


def orthonormalize(a: Array, velocity: Array) -> tuple[Array, Array]:
    """The Q of a = Q·R with a positive diagonal in R, and its velocity given that of `a`.

    Small matrices use Gram–Schmidt with a second pass, in plain array operations, which is faster
    than a call to LAPACK and compiles into one kernel.
    """

    def with_velocity(a: Array, velocity: Array) -> tuple[Array, Array]:
        return jax.jvp(_gram_schmidt, (a,), (velocity,))

    if linalg.is_plain(a.shape[-1]) and a.shape[-2] * a.shape[-1] <= 512:
        return stacked(with_velocity, a, velocity)
    q, r = jnp.linalg.qr(a)
    phase = jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1))
    phase = jnp.where(phase == 0, 1, phase)
    q, r = q * phase[..., None, :], r * jnp.conj(phase)[..., :, None]
    # A solve with the tall velocity would wake LAPACK's threads, which then compete with XLA's.
    identity = jnp.broadcast_to(jnp.eye(r.shape[-1], dtype=r.dtype), r.shape)
    moved = matmul(velocity, lax.linalg.triangular_solve(r, identity, left_side=True))
    inside = matmul(adjoint(q), moved)
    lower = jnp.tril(inside, -1)
    skew = lower - adjoint(lower) + jnp.triu(jnp.tril(inside - adjoint(inside))) / 2
    return q, moved + matmul(q, skew - inside)


def _gram_schmidt(a: Array) -> Array:
    columns = a.T

    def add_column(j: Array, done: Array) -> Array:
        v = columns[j]
        for _ in range(2):
            v -= matmul(matmul(jnp.conj(done), v), done)
        length = jnp.sqrt(jnp.sum(jnp.real(jnp.conj(v) * v)))
        return lax.dynamic_update_index_in_dim(done, v / length.astype(v.dtype), j, 0)

    return repeat(len(columns), add_column, jnp.zeros_like(columns)).T
