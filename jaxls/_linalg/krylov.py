"""Matrix-free methods on a symmetric operator, in O(n) memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Operator, Vector

Inner = Callable[[Vector, Vector], Array]


class Descent(NamedTuple):
    """The outcome of `truncated_cg`. Lengths are in the preconditioner's norm."""

    step: Vector
    change: Array  # of the quadratic model
    length: Array
    last_direction: Vector
    indefinite: Array  # the last direction has no positive curvature
    converged: Array
    residual: Array  # as a share of the first
    products: Array


class _CgState(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    residual_square: Array
    step_square: Array
    cross: Array
    direction_square: Array
    change: Array
    indefinite: Array
    done: Array
    products: Array


def truncated_cg(
    operator: Operator,
    grad: Vector,
    *,
    tolerance: Any,
    max_products: Any,
    radius: Any = jnp.inf,
    inner: Inner = vec.dot,
    precondition: Operator | None = None,
    suffices: Callable[[Vector], Any] = lambda step: False,
) -> Descent:
    """Minimize g·p + p·Hp/2 by conjugate gradients (Steihaug 1983).

    It stops when the residual has shrunk by `tolerance`, when the step `suffices`, on the
    boundary, or on meeting curvature that is not positive, which it follows to any boundary.
    """
    solve = precondition or (lambda v: v)
    # Dividing the whole model by the gradient's size keeps its squares in range.
    size = vec.max_abs(grad)
    shrink = vec.ratio(1, size, 1.0)
    residual = vec.scale(shrink, grad)
    first = solve(residual)
    start_square = inner(residual, first)
    zero, no = jnp.zeros_like(size), jnp.asarray(False)
    target = tolerance**2 * start_square

    def advance(it: _CgState) -> _CgState:
        product = vec.scale(shrink, operator(it.direction))
        curvature = inner(it.direction, product)
        room = radius**2 - it.step_square
        to_boundary = room / (it.cross + jnp.sqrt(it.cross**2 + it.direction_square * room))
        indefinite = ~(curvature > 0)
        free = it.residual_square / curvature
        leaves = indefinite | (free >= to_boundary)
        alpha = jnp.where(leaves, jnp.where(jnp.isfinite(to_boundary), to_boundary, 0), free)

        residual = vec.axpy(alpha, product, it.residual)
        solved = solve(residual)
        square = jnp.where(leaves, it.residual_square, inner(residual, solved))
        beta = square / it.residual_square
        step = vec.axpy(alpha, it.direction, it.step)
        return _CgState(
            step=step,
            residual=residual,
            direction=select(leaves, it.direction, vec.axpy(beta, it.direction, vec.neg(solved))),
            residual_square=square,
            step_square=it.step_square + alpha * (2 * it.cross + alpha * it.direction_square),
            cross=beta * (it.cross + alpha * it.direction_square),
            direction_square=square + beta**2 * it.direction_square,
            change=it.change + alpha * (alpha * curvature / 2 - it.residual_square),
            indefinite=indefinite,
            done=leaves | ~(square > target) | suffices(step),
            products=it.products + 1,
        )

    start = _CgState(
        step=vec.zeros_like(grad),
        residual=residual,
        direction=vec.neg(first),
        residual_square=start_square,
        step_square=zero,
        cross=zero,
        direction_square=start_square,
        change=zero,
        indefinite=no,
        done=~(start_square > 0),
        products=jnp.int32(0),
    )
    end = lax.while_loop(lambda it: ~it.done & (it.products < max_products), advance, start)
    return Descent(
        step=end.step,
        change=end.change * size,
        length=jnp.sqrt(end.step_square),
        last_direction=end.direction,
        indefinite=end.indefinite,
        converged=end.residual_square <= target,
        residual=jnp.sqrt(vec.ratio(end.residual_square, start_square)),
        products=end.products,
    )


def forcing(size: Array, first_size: Array) -> Array:
    """The CG tolerance min(1/2, √(|g| / |g₀|)), which gives superlinear convergence."""
    tolerance = jnp.sqrt(vec.ratio(size, first_size, 1.0))
    return jnp.clip(tolerance, jnp.sqrt(jnp.finfo(size.dtype).eps), 0.5)


def negative_curvature(
    operator: Operator, start: Vector, inner: Inner, max_products: Any
) -> tuple[Vector, Array, Array]:
    """A direction of negative curvature, whether there is one, and the products used.

    CG from a random start meets negative curvature as soon as Lanczos would (Royer, O'Neill &
    Wright 2020). The small shift keeps rounding errors from counting.
    """
    eps = vec.epsilon(start)
    size = vec.ratio(vec.max_abs(operator(start)), vec.max_abs(start))
    shrink = vec.ratio(1, size, 1.0)

    def shifted(v: Vector) -> Vector:
        return vec.axpy(eps**0.5, v, vec.scale(shrink, operator(v)))

    # A random start has about 1/√n of its length along any one eigenvector.
    tolerance = 0.01 / vec.dimension(start) ** 0.5
    found = truncated_cg(
        shifted, start, tolerance=tolerance, max_products=max_products, inner=inner
    )
    return found.last_direction, found.indefinite & (size > 0), found.products + 1


def lanczos(operator: Operator, start: Vector, inner: Inner, steps: int) -> Array:
    """A tridiagonal matrix whose leading blocks' extreme eigenvalues approach the operator's."""

    def advance(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        before, v, beta, first_alpha, alive = carry
        product = operator(v)
        alpha = inner(v, product)
        w = vec.axpy(-alpha, v, vec.axpy(-beta, before, product))
        size = jnp.abs(alpha) + beta
        unit = vec.scale(vec.ratio(1, size, 1.0), w)
        beta = jnp.sqrt(inner(unit, unit)) * jnp.where(size > 0, size, 1)
        # Once the space is exhausted, repeat a Rayleigh quotient: it moves no extreme eigenvalue.
        first_alpha = jnp.where(jnp.isnan(first_alpha), alpha, first_alpha)
        entry = jnp.where(alive, alpha, first_alpha)
        alive &= beta > vec.epsilon(v) ** 0.75 * size
        beta = jnp.where(alive, beta, 0)
        return (v, vec.scale(vec.ratio(1, beta), w), beta, first_alpha, alive), (entry, beta)

    length = jnp.sqrt(inner(start, start))
    zero = jnp.zeros_like(length)
    carry = vec.zeros_like(start), vec.scale(1 / length, start), zero, zero + jnp.nan, length > 0
    alphas, betas = lax.scan(advance, carry, length=steps)[1]
    return jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
