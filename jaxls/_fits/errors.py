"""Standard errors from a Jacobian, and what a covariance says of parameters that have none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import linalg, svd
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.rank import NULL, is_null
from jaxls._linalg.vectors import Vector, matmul, ratio
from jaxls._methods.models.gauss_newton import columns_along, factor, scaled_gram
from jaxls._problem.local import Jacobian
from jaxls._problem.problem import Problem
from jaxls._problem.space import Space
from jaxls._solve.tangents import constant, with_derivative
from jaxls.result import Result


class Spread(NamedTuple):
    """A covariance that is finite, and is to be believed only where it is determined."""

    matrix: Array  # for columns of length 1, so that it neither overflows nor underflows
    lengths: Array
    undetermined: Array
    rank: Array


@jax.custom_jvp
def _inverse_of(matrix: Array, inverse: Array) -> Array:
    return inverse


@_inverse_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _inverse_of(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def as_inverse_of(inverse: Array, trusted: Array, matrix_of: Any, *inputs: Any) -> Array:
    """`inverse`, with the derivative of the inverse of `matrix_of(*inputs)`."""
    matrix = with_derivative(jnp.zeros_like(inverse), trusted, matrix_of, *inputs)
    return _inverse_of(matrix, jnp.where(trusted, inverse, 0))


def spread_of(jacobian: Jacobian, face: Space, x: Vector, precision: float | None = None) -> Spread:
    """The pseudoinverse of JᵀJ along the face. `precision` is that of J, if it is less than ε."""
    eps, free = precision or vec.epsilon(x), face.free_entries(x)
    gram = linalg.gram(columns_along(jacobian, face, x))
    lengths = jnp.sqrt(linalg.diagonal(gram))
    _, solve, safe = scaled_gram(gram, lengths, free, eps)
    inverse = linalg.symmetrize(lax.map(solve, jnp.eye(len(gram), dtype=gram.dtype)))
    # Pivots do not bound the condition number, but the inverse's diagonal does. Squaring J may cost
    # a quarter of the digits.
    safe &= jnp.max(linalg.diagonal(inverse)) < eps**-0.25
    spread = Spread(
        matrix=jnp.where(free[:, None] & free[None, :], inverse, 0),
        lengths=jnp.where(free, lengths, 1),
        undetermined=jnp.zeros_like(free),
        rank=jnp.sum(vec.count(free), dtype=jnp.int32),
    )
    mended = lambda: columns_along(jacobian, face, x, mended=True)
    return seldom(~safe, lambda _: _by_singular_values(mended(), face, x, eps), spread)


def _by_singular_values(columns: Array, face: Space, x: Vector, eps: float) -> Spread:
    lengths, triangle = factor(columns)
    along = vec.as_matrix(lambda v: face.tangent(x, v), x)
    across = jnp.eye(len(along), dtype=along.dtype) - along
    if not face.is_whole:
        # Directions that are closed to x are as good as measured.
        rows = triangle * lengths[None, :], linalg.magnitude(lengths) * across
        lengths, triangle = svd.lengths_and_factor(jnp.concatenate(rows).T)
    values, axes = svd.right_singular(triangle)
    null = is_null(values, jnp.sum(jnp.abs(axes), axis=1), eps)
    # A null axis is known the less well, the nearer the next one is.
    stray = jnp.minimum(2 * NULL * eps / jnp.min(jnp.where(null, 1, values)), eps**0.25)
    undetermined = jnp.any(null[:, None] & (jnp.abs(axes) > stray), axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    root = axes * jnp.where(null, 0, ratio(1, values))[:, None]
    root = matmul(root / lengths[None, :], along) * lengths[None, :]
    return Spread(
        matrix=matmul(root.T, root),
        lengths=lengths,
        undetermined=undetermined,
        rank=jnp.sum(vec.count(~null), dtype=jnp.int32)
        - jnp.round(jnp.trace(across)).astype(jnp.int32),
    )


def with_infinities(matrix: Array, units: Any, unknown: Array, x: Vector) -> tuple[Array, Vector]:
    """The covariance units·matrix·units, and the standard errors.

    The error of a complex entry covers both its parts.
    """
    variances = linalg.diagonal(matrix)
    unknown |= ~jnp.isfinite(variances)
    sound = (variances > 0) & ~unknown  # elsewhere the root has no derivative
    roots = jnp.where(sound, units * jnp.sqrt(jnp.where(sound, variances, 1)), 0)
    like = tuple(jnp.zeros(a.shape, roots.dtype) for a in vec.as_real(x))
    parts = iter(vec.unravel(jnp.where(unknown, jnp.inf, roots), like))
    errors = tuple(
        jnp.hypot(next(parts), next(parts)) if jnp.iscomplexobj(a) else next(parts) for a in x
    )
    units = jnp.broadcast_to(units, variances.shape)
    matrix = units[:, None] * matrix * units[None, :]
    return jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, matrix), errors


class Errors(NamedTuple):
    covariance: Array
    stderr: Vector
    dof: Array
    fixed: Vector
    rise: Array  # of the cost at one standard error


class Data(NamedTuple):
    """What the errors need to know of a curve's data."""

    points: Any  # that count, with a complex one as two
    rounding: Any  # the χ² that rounding them would give
    known_variance: Any  # of a residual if `sigma` is absolute, and otherwise 0


def _scaled_gram(objective: Any, x: Vector, lengths: Array, free: Array) -> Array:
    columns = jnp.where(free[:, None], objective.columns(x, False), 0)
    return linalg.gram(columns / lengths[:, None])


def _robust_variance(objective: Any, x: Vector, data: Data, rank: Array) -> tuple[Array, Array]:
    """Huber's (1981, section 7.6): K²·Σψ²/(m − p) over the squared mean of ψ′, and that mean."""
    sums = objective.influence(x, data.points)
    m, p = (jnp.asarray(count, sums.squares.dtype) for count in (data.points, rank))
    mean = sums.slopes / m
    correction = 1 + p / m * (sums.slope_squares / m / mean**2 - 1)
    squares = jnp.where(
        data.known_variance > 0,
        data.known_variance * sums.weight_squares / m,
        jnp.maximum(sums.squares, data.rounding) / jnp.maximum(m - p, 1),
    )
    return jnp.where(mean > 0, correction**2 * squares / mean**2, jnp.inf), mean


def _normals(rows: Any, x: Vector, active: Array, free: Array, lengths: Array) -> Array:
    """The active constraints' gradients in rows, for columns of J of length 1."""
    return jnp.where(active[:, None] & free[None, :], rows.columns(x).T / lengths[None, :], 0)


def _with_constraints(
    objective: Any, rows: Any, face: Space, x: Vector, active: Array, success: Array
) -> tuple[Spread, Array]:
    """M − M·Aᵀ(A·M·Aᵀ)⁺A·M, where M = (JᵀJ + AᵀA)⁻¹ exists even if only the constraints fix x."""
    fixed, fixed_rows, at = constant((objective, rows, x))
    jacobian, free = fixed.jacobian(at, False), face.free_entries(at)
    own = factor(jacobian.mended_columns())[0]
    own = jnp.where(own > 0, own, linalg.magnitude(own))
    normals = _normals(fixed_rows, at, active, free, own)
    weights = ratio(1, jnp.max(jnp.abs(normals), axis=1))[:, None]
    stacked = jnp.concatenate([jacobian.mended_columns(), (weights * normals * own[None, :]).T], 1)
    spread = spread_of(
        jacobian._replace(columns=lambda: stacked, mended_columns=lambda: stacked), face, at
    )

    inputs = rows, x, active, free, spread.lengths
    a = weights * with_derivative(
        normals * (own / spread.lengths)[None, :], success, _normals, *inputs
    )
    gram = with_derivative(
        jnp.zeros_like(spread.matrix), success, _scaled_gram, objective, x, spread.lengths, free
    )
    inverse = _inverse_of(gram + matmul(a.T, a), jnp.where(success, spread.matrix, 0))
    schur = matmul(a, matmul(inverse, a.T))
    values, axes = linalg.eigh(lax.stop_gradient(schur))
    independent = values > vec.epsilon(x) ** 0.5 * jnp.max(values)
    pseudoinverse = matmul(axes * jnp.where(independent, ratio(1, values), 0)[None, :], axes.T)
    across = matmul(a, inverse)
    matrix = inverse - matmul(across.T, matmul(_inverse_of(schur, pseudoinverse), across))
    # What is left of a variable that the constraints fix is rounding.
    moves = ~is_null(linalg.diagonal(matrix), len(a) * linalg.diagonal(inverse), vec.epsilon(x))
    matrix = jnp.where(moves[:, None] & moves[None, :], matrix, 0)
    return spread._replace(
        rank=spread.rank - jnp.sum(vec.count(independent), dtype=jnp.int32)
    ), matrix


def errors_of(subject: tuple[Problem, Any], x: Vector, result: Result, data: Data) -> Errors:
    """`subject` is the problem and its constraints, or None."""
    (problem, rows), success, cost = subject, result.success, result.fun
    objective: Any = problem.objective
    (fixed, space, at), dtype = constant((objective, problem.space, x)), vec.scalar_dtype(x)
    if rows is None:
        face = space.face(space.point(at, cost, vec.conj(constant(result.jac)), None))
        spread, free = spread_of(fixed.jacobian(at, False), face, at), face.free_entries(at)
        matrix = as_inverse_of(
            spread.matrix, success, _scaled_gram, objective, x, spread.lengths, free
        )
    else:
        face, active = space.holding(result.active_mask), result.multipliers.active
        active = active[vec.dimension(x) :] != 0
        spread, matrix = _with_constraints(objective, rows, face, x, active, success)
    dof, slope = data.points - spread.rank, 1
    if objective.is_robust:
        robust = _robust_variance(fixed, at, constant(data), spread.rank)
        variance, slope = with_derivative(
            robust, success, _robust_variance, objective, x, data, spread.rank
        )
    else:
        # Data are known no better than they are rounded, however exactly they fit.
        scatter = jnp.maximum(2 * cost, data.rounding) / jnp.maximum(dof, 1).astype(cost.dtype)
        variance = jnp.where(data.known_variance > 0, data.known_variance, scatter)
    variance = variance.astype(dtype)
    no_scatter = ((dof <= 0) & (data.known_variance == 0)) | ~jnp.isfinite(variance)
    usable = success & (variance > 0) & jnp.isfinite(variance)
    size = jnp.where(usable, jnp.sqrt(jnp.where(usable, variance, 1)), 0)
    unknown = spread.undetermined | (no_scatter & face.free_entries(at)) | ~success
    covariance, stderr = with_infinities(matrix, size / spread.lengths, unknown, x)
    rise = jnp.where(no_scatter, jnp.inf, slope * variance / 2)
    return Errors(
        covariance=covariance, stderr=stderr, dof=dof, fixed=space.sides.fixed(at), rise=rise
    )
