"""The Hessian's extreme eigenvalues, in the metric of the space."""

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import krylov, linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector, matmul
from jaxls._problem.space import Space


def by_matrix(space: Space, x: Vector, hessian: Operator) -> tuple[Array, Array]:
    matrix = linalg.symmetrize(
        vec.as_matrix(lambda v: space.lower(x, hessian(space.tangent(x, v))), x)
    )
    projector = linalg.symmetrize(vec.as_matrix(lambda v: space.tangent(x, v), x))
    normal = jnp.eye(len(matrix), dtype=matrix.dtype) - projector
    if space.manifolds:
        # In a basis that is orthonormal in the metric.
        metric = vec.as_matrix(lambda v: space.lower(x, space.tangent(x, v)), x)
        lengths, basis = linalg.eigh(linalg.symmetrize(metric) + normal)
        axes = matmul(projector, matmul(basis * lax.rsqrt(lengths)[None, :], basis.T))
        matrix = matmul(axes.T, matmul(matrix, axes))
    # The mean eigenvalue lies between the extremes, so it may stand in the normal directions.
    values = linalg.eigh(
        matrix + normal * vec.ratio(jnp.trace(matrix), jnp.round(jnp.trace(projector)))
    )[0]
    return jnp.min(values), jnp.max(values)


def by_lanczos(space: Space, x: Vector, hessian: Operator, steps: int) -> tuple[Array, Array]:
    start = space.tangent(x, vec.noise_like(x))
    typical = vec.ratio(space.inner(x, start, hessian(start)), space.inner(x, start, start))

    def on_tangents(v: Vector) -> Vector:
        # Rounding leaks into normal directions. Give them a curvature between the extremes.
        along = space.tangent(x, v)
        return vec.axpy(typical, vec.sub(v, along), hessian(along))

    matrix = krylov.lanczos(on_tangents, start, lambda u, v: space.inner(x, u, v), steps)
    values = jnp.linalg.eigvalsh(matrix)
    return values[0], values[-1]
