"""Solve H·u = b at a minimum that may be redundant. Where u is not determined, it is NaN.

Curvature is trusted if it would survive finishing the solve. If it would vanish instead, it
belongs to a redundancy, and b must have no part along it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import krylov, linalg, rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector, matmul, ratio

Solve = Operator
HessianAfter = Callable[[Vector], Operator]
_MAX_FACTORED = 300  # unknowns
_SURVIVES = 1 / 4  # the most that Newton's step may change a curvature. At x⁴'s minimum it is 5/9.
_VANISHES = 1 / 8  # along a curved redundancy, curvature falls with the gradient, quadratically
_CANCELS = 1 / 64  # of the curvature that an axis gains by turning, which is taken off again
_JITTER = 4  # units of rounding: a step in x that changes the Hessian's rounding errors
_STRAY = 1024  # units of its peers' rounding that such a step may put into an empty row
_MAX_PRODUCTS = 20_000


def pseudoinverse(gradient_after: Operator, hessian_after: HessianAfter, x: Vector) -> Solve:
    """The two functions give the derivatives after a step from x."""
    small = vec.dimension(x) <= _MAX_FACTORED and not vec.is_explicitly_sharded(x)
    build = _factored if small else _iterative
    return build(gradient_after, hessian_after, x)


def _factored(gradient_after: Operator, hessian_after: HessianAfter, x: Vector) -> Solve:
    def matrix_after(step: Array) -> Array:
        product = hessian_after(vec.unravel(step, x))
        column = lambda axis: vec.ravel(product(vec.unravel(axis, x)))
        # One product at a time, since each may hold as much memory as the data do.
        return linalg.symmetrize(lax.map(column, jnp.eye(len(step), dtype=step.dtype)))

    flat, eps = vec.ravel(x), vec.epsilon(x)
    matrix = matrix_after(jnp.zeros_like(flat))
    weights = linalg.equilibrate(matrix)
    values, basis = linalg.eigh(linalg.rescale(matrix, weights))
    axes = basis / weights[:, None]
    is_real = rank.is_strong(ratio(values, jnp.max(jnp.abs(values))), eps)
    # A row that is all rounding error looks sound once scaled, so compare it with the others.
    peers = jnp.max((weights * flat / linalg.magnitude(flat)) ** 2) * jnp.sum(axes**2, axis=0)
    stray = _STRAY * eps * jnp.maximum(peers, 1)
    resolved = is_real & (jnp.abs(values) > _STRAY * eps * peers)

    def newton_for(grad: Vector) -> Array:
        return -matmul(axes, jnp.where(resolved, ratio(matmul(vec.ravel(grad), axes), values), 0))

    newton = newton_for(gradient_after(vec.zeros_like(x)))

    jitter = _JITTER * eps * flat * vec.ravel(vec.noise_like(x))
    # A flat minimum, like that of x⁴, gains curvature a little way along. A redundancy does not,
    # once x has been led back to it and the axes have turned with it.
    along = matmul(axes, jnp.where(resolved, 0, 1 / jnp.max(jnp.abs(axes), axis=0)))
    step = newton + jitter + eps ** (1 / 3) * linalg.magnitude(flat) * along
    step += newton_for(gradient_after(vec.unravel(step, x)))
    turned = matmul(axes.T, matmul(matrix_after(step), axes))
    strong = jnp.where(resolved & (values > eps**0.25), ratio(1, values), 0)
    later = linalg.diagonal(turned) - jnp.where(strong > 0, 0, matmul(turned**2, strong))
    regular = is_real & (values > 0) & (jnp.abs(later - values) <= _SURVIVES * values)
    vanishing = jnp.maximum(_VANISHES * jnp.abs(values), stray)
    vanishing = jnp.maximum(vanishing, _CANCELS * jnp.abs(linalg.diagonal(turned)))
    redundant = ~regular & (jnp.abs(later) <= vanishing)

    # The redundant axes are known as well as x is, and the less well the nearer the others are.
    error = eps + ratio(jnp.max(jnp.abs(weights * newton)), jnp.max(jnp.abs(weights * flat)))
    error += jnp.max(jnp.where(redundant, jnp.maximum(jnp.abs(values), jnp.abs(later)), 0))
    tolerance = jnp.minimum(rank.WEAK * error / jnp.min(jnp.where(regular, values, 1)), eps**0.25)

    def solve(b: Vector) -> Vector:
        parts = matmul(vec.ravel(b), axes)
        fits = regular | (redundant & (jnp.abs(parts) <= tolerance * jnp.max(jnp.abs(parts))))
        u = matmul(axes, jnp.where(regular, parts / values, 0))
        return vec.unravel(jnp.where(jnp.all(fits), u, jnp.nan), x)

    return solve


def _iterative(gradient_after: Operator, hessian_after: HessianAfter, x: Vector) -> Solve:
    eps, cap = vec.epsilon(x), min(20 * vec.dimension(x), _MAX_PRODUCTS)
    hessian, length = hessian_after(vec.zeros_like(x)), jnp.sqrt(vec.dot(x, x))
    # The radius keeps the gradient's rounding errors from sliding x far along a redundancy.
    newton = krylov.truncated_cg(
        hessian,
        gradient_after(vec.zeros_like(x)),
        tolerance=1e-2,
        max_products=cap,
        radius=eps**0.25 * length,
    )
    later = hessian_after(newton.step)

    def solve(b: Vector) -> Vector:
        found = krylov.truncated_cg(hessian, vec.neg(b), tolerance=eps**0.8, max_products=cap)
        u, curvature = found.step, vec.dot(found.step, b)
        # At a redundancy the residual stalls at the gradient's size, so half the digits will do.
        fits = found.converged | (vec.max_abs(vec.sub(hessian(u), b)) <= eps**0.5 * vec.max_abs(b))
        survives = jnp.abs(vec.dot(u, later(u)) - curvature) <= _SURVIVES * curvature
        return vec.scale(jnp.where(fits & survives, 1, jnp.nan), u)

    return solve
