"""Standard errors from a Jacobian, and what a covariance says of parameters that have none."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import linalg, svd
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, matmul, ratio
from jaxls._methods.models.gauss_newton import columns_along, factor, scaled_gram
from jaxls._methods.protocols import Jacobian
from jaxls._problem.space import Space

_NULL = 32  # units of rounding in a column of J, which autodiff computes in many operations


class Spread(NamedTuple):
    """A covariance that is finite, and is to be believed only where it is determined."""

    matrix: Array
    undetermined: Array
    rank: Array


@jax.custom_jvp
def as_inverse_of(matrix: Array, inverse: Array) -> Array:
    """`inverse`, which was found without `matrix`, with the derivative of its inverse."""
    return inverse


@as_inverse_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = as_inverse_of(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def spread_of(jacobian: Jacobian, face: Space, x: Vector, precision: float | None = None) -> Spread:
    """The pseudoinverse of JᵀJ along the face. `precision` is that of J, if it is less than ε."""
    columns, eps = jacobian.columns(), precision or vec.epsilon(x)
    face, x, fixed = jax.tree.map(lax.stop_gradient, (face, x, columns))
    fixed = columns_along(jacobian._replace(columns=lambda: fixed), face, x)
    gram, free = linalg.gram(fixed), face.free_entries(x)
    lengths = jnp.sqrt(linalg.diagonal(gram))
    _, inverse, safe = scaled_gram(
        gram, lengths, free, eps**0.5
    )  # errors need more digits than steps
    matrix = linalg.rescale(
        linalg.symmetrize(lax.map(inverse, jnp.eye(len(gram), dtype=gram.dtype))), lengths
    )
    spread = Spread(
        matrix=jnp.where(free[:, None] & free[None, :], matrix, 0),
        undetermined=jnp.zeros_like(free),
        rank=jnp.sum(vec.count(free), dtype=jnp.int32),
    )
    spread = vec.seldom(~safe, lambda _: _by_singular_values(fixed, face, x, eps), spread)
    gram = linalg.gram(jnp.where(free[:, None], columns, 0))
    return spread._replace(matrix=as_inverse_of(gram, spread.matrix))


def _by_singular_values(columns: Array, face: Space, x: Vector, eps: float) -> Spread:
    lengths, triangle = factor(columns)
    along = vec.as_matrix(lambda v: face.tangent(x, v), x)
    across = jnp.eye(len(along), dtype=along.dtype) - along
    if not face.is_whole:
        # Directions that are closed to x are as good as measured.
        rows = triangle * lengths[None, :], linalg.magnitude(lengths) * across
        lengths, triangle = svd.lengths_and_factor(jnp.concatenate(rows).T)
    values, axes = svd.right_singular(triangle)
    null = values <= _NULL * eps * len(values) ** 0.5
    # A null axis is known the less well, the nearer the next one is.
    stray = jnp.minimum(_NULL * eps / jnp.min(jnp.where(null, 1, values)), eps**0.25)
    undetermined = jnp.any(null[:, None] & (jnp.abs(axes) > stray), axis=0)
    root = matmul(
        ratio(axes * jnp.where(null, 0, ratio(1, values))[:, None], lengths[None, :]), along
    )
    return Spread(
        matrix=matmul(root.T, root),
        undetermined=undetermined,
        rank=jnp.sum(vec.count(~null), dtype=jnp.int32)
        - jnp.round(jnp.trace(across)).astype(jnp.int32),
    )


def with_infinities(matrix: Array, unknown: Array, x: Vector) -> tuple[Array, Vector]:
    """The covariance and the standard errors. That of a complex entry covers both its parts."""
    variances = linalg.diagonal(matrix)
    unknown |= ~jnp.isfinite(variances)
    variances, start, errors = jnp.where(unknown, jnp.inf, variances), 0, []
    for leaf in x:
        parts = []
        for _ in range(1 + jnp.iscomplexobj(leaf)):
            parts.append(variances[start : start + leaf.size].reshape(leaf.shape))
            start += leaf.size
        total = functools.reduce(jnp.add, parts)
        sound = (total > 0) & (total < jnp.inf)  # elsewhere the root has no derivative
        errors.append(jnp.where(sound, jnp.sqrt(jnp.where(sound, total, 1)), total))
    return jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, matrix), tuple(errors)
