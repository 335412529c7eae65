"""The curvature of a large or curved problem, by conjugate gradients in O(n) memory.

One run gives Newton's step. The other pushes x away, at random and along the way travelled, and
lets the quadratic model pull it back. What does not come back is a weak or negative direction.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import krylov, rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import Operator, Vector, quotient
from jaxls._problem.space import Point, Space
from jaxls._verify import thresholds
from jaxls._verify.curvature import Curvature, Products, Ray, finite_part
from jaxls._verify.scales import Scales, relative, scales_at, total, weighted_square

_PASSES = 3  # of equilibration. Each halves the digits by which the scales are wrong.
_PROBES = 2  # in a pass, as one may miss a row by cancellation
# The caps on products: a share of the solve's own effort, and enough to finish a small problem.
_PUSH_SHARE, _PUSH_LEAST = 3, 60
_NEWTON_LEAST = 200
_LOOSEST, _TIGHTEST = 1e-1, 1e-4  # the residuals that Newton's step may be solved to


class Pushed(NamedTuple):
    rest: Vector  # what is left of the push, or a direction of negative curvature
    came_back: Array
    negative: Array
    finished: Array
    residual: Array  # at the end, as a share of the first
    products: Array


def estimate_diagonal(space: Space, x: Vector, hessian: Operator) -> Vector:
    """Weights that equilibrate the Hessian, from random products (Bradley & Murray 2011)."""

    def one_pass(number: Array, roots: Vector) -> Vector:
        def probe(k: Array, largest: Vector) -> Vector:
            z = space.tangent(x, vec.noise_like(x, number * _PROBES + k))
            response = hessian(vec.times(vec.each(lambda root: quotient(1, root), roots), z))
            sizes = vec.each(quotient, space.magnitudes(x, response), space.magnitudes(x, z))
            return vec.each(jnp.maximum, largest, sizes)

        rows = lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), probe, vec.zeros_like(roots))
        return vec.each(lambda root, row: jnp.sqrt(root) * jnp.sqrt(row), roots, rows)

    ones = vec.each(jnp.ones_like, space.magnitudes(x, x))
    return vec.each(jnp.square, lax.fori_loop(jnp.int32(0), jnp.int32(_PASSES), one_pass, ones))


def metric_of(scales: Scales) -> Vector:
    """The diagonal as a preconditioner: level, but for differences that the estimate can tell."""
    tiny = jnp.finfo(scales.energy.dtype).tiny ** 0.5

    def log_of(k: Array, reach: Array) -> Array:
        least = scales.least_noise / reach / reach
        return jnp.log(jnp.maximum(k, jnp.where(least > 0, least, tiny)))

    logs = vec.each(log_of, scales.diagonal, scales.reach)
    sums = (total(scales.space.where_free(v, 0)) for v in (logs, vec.each(jnp.ones_like, logs)))
    mean, width = quotient(*sums), math.log(thresholds.SAME_SCALE)
    return vec.each(lambda log: jnp.exp(log - jnp.clip(log - mean, -width, width)), logs)


def push_and_return(
    scales: Scales, metric: Vector, descend: Any, hessian: Operator, came_back: float
) -> Pushed:
    space, x = scales.space, scales.x
    size = lambda v: relative(space, x, v, vec.each(lax.rsqrt, metric))
    # A common shift of all the variables is the likeliest of the directions that are spread thin.
    shifted = vec.each(lambda z: z + 0.5, vec.noise_like(x))
    random = vec.times(vec.each(lax.rsqrt, metric), space.tangent(x, shifted))
    travelled = space.tangent(x, vec.sub(x, scales.start))
    push = vec.axpy(
        quotient(1, size(travelled)), travelled, vec.scale(quotient(0.75, size(random)), random)
    )
    found = descend(hessian(push), suffices=lambda step: size(vec.add(push, step)) <= came_back)
    rest = vec.add(push, found.step)
    returned = size(rest) <= came_back
    negative = found.indefinite & ~returned
    rest = select(negative, found.last_direction, rest)
    return Pushed(
        rest=rest,
        came_back=returned,
        negative=negative,
        finished=returned | found.indefinite | found.converged,
        residual=found.residual,
        products=found.products + 1,
    )


def measure(
    space: Space,
    point: Point,
    start: Vector,
    products: Products,
    eps: float,
    preconditioner: Operator | None,
    effort: Array,
    came_back: float | None = None,
) -> Curvature:
    x, weak = point.x, rank.WEAK * products.precision
    most, fixed = products.most, _PASSES * _PROBES

    def hessian(v: Vector) -> Vector:
        if most is None:
            return finite_part(products.apply(v))
        return seldom(most > fixed, lambda v: finite_part(products.apply(v)), v)

    def capped(cap: Array, made: Any) -> Array:
        return cap if most is None else jnp.minimum(cap, most - fixed - made)

    scales = scales_at(space, point, start, estimate_diagonal(space, x, hessian), eps)
    metric = metric_of(scales)

    def solve(v: Vector) -> Vector:
        inverse = vec.each(jnp.reciprocal, metric)
        return space.tangent(x, preconditioner(v) if preconditioner else vec.times(inverse, v))

    def shifted(v: Vector) -> Vector:
        """So that rounding error is not taken for negative curvature, or divided by."""
        return vec.axpy(products.precision, vec.times(metric, v), hessian(v))

    descend = functools.partial(
        krylov.truncated_cg, shifted, inner=lambda u, v: space.inner(x, u, v), precondition=solve
    )
    thorough = min(4 * vec.dimension(x), thresholds.THOROUGH_PRODUCTS) - effort
    cap = jnp.maximum(jnp.maximum(effort // _PUSH_SHARE, _PUSH_LEAST), thorough)
    came_back = came_back or thresholds.CAME_BACK
    pull_back = functools.partial(descend, tolerance=weak, max_products=capped(cap, 1))
    pushed = vec.apart(
        cap, lambda: push_and_return(scales, metric, pull_back, hessian, came_back), x
    )
    # Newton's step is solved to the residual that it took to bring the push back.
    needed = jnp.minimum(jnp.where(pushed.came_back, pushed.residual, 0), _LOOSEST)
    to_minimum = functools.partial(
        descend,
        point.grad,
        tolerance=jnp.maximum(needed, max(_TIGHTEST, eps**0.5)),
        max_products=capped(jnp.maximum(effort, _NEWTON_LEAST), pushed.products),
    )
    newton = vec.apart(pushed.products, to_minimum, x)
    # If the gradient itself meets negative curvature, the diagonal gives the step.
    step = vec.shared(select(newton.length > 0, newton.step, vec.neg(solve(point.grad))))
    slope = space.inner(x, point.grad, step)
    strong = -slope > weak * weighted_square(space, x, step, scales.diagonal)
    is_new = newton.indefinite & ~pushed.negative
    doubt = vec.shared(select(is_new, newton.last_direction, pushed.rest))
    weight = quotient(1, relative(space, x, doubt, scales.reach))
    along = weight * space.inner(x, point.grad, doubt)
    doubt_curvature = weight * weighted_square(space, x, doubt, scales.diagonal) * weight

    def axis(k: Array) -> Ray:
        vector = vec.scale(jnp.where(along > 0, -weight, weight), doubt)
        return Ray(vector, slope=-jnp.abs(along), curvature=doubt_curvature)

    softness = lambda k, reach: quotient(1, k * reach * reach, jnp.inf)
    sound = pushed.came_back & newton.converged
    softest = vec.max_abs(space.where_free(vec.each(softness, scales.diagonal, scales.reach), 0))
    # The shift hides a variable whose units are far above the others'. Moved alone, it gains g²/2k.
    alone = vec.each(
        lambda g, k: g * quotient(g, k), space.magnitudes(x, point.grad), scales.diagonal
    )
    gain = jnp.maximum(jnp.where(strong, -slope, 0), vec.max_abs(alone) / thresholds.SAME_SCALE) / 2
    root_condition = pushed.products.astype(gain.dtype) / math.sqrt(2)  # by the rate of CG
    return Curvature(
        scales=scales,
        # CG's step minimizes the model along itself, so its curvature is minus its slope.
        newton=Ray(step, slope=slope, curvature=-slope),
        error=step,
        gain=gain,
        negative=pushed.negative | newton.indefinite,
        axis=axis,
        firmness=jnp.where(sound, 1 / softest, 0)[None],
        bounded=sound,
        miss=lambda step, grad_change: vec.scale(eps * root_condition, x),
        products=fixed + pushed.products + newton.products,
        finished=pushed.finished,
    )
