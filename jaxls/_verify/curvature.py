"""What the Hessian says about a point, and how its products are had."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point
from jaxls._verify.scales import Scales, largest_of, relative


class Ray(NamedTuple):
    """A direction, with the first two derivatives of f along it."""

    vector: Vector
    slope: Array
    curvature: Array


class Valley(NamedTuple):
    """What a profile needs from a dense measurement. Vectors are raveled."""

    weak_axes: Callable[[Array], Array]  # which are weaker than this share of the diagonal
    leader: Callable[[Array], Array]  # the variable that leads along those, or −1
    reach: Array
    roots: Array  # of the diagonal


class Curvature(NamedTuple):
    scales: Scales
    newton: Ray  # with negative curvature taken as positive
    error: Vector  # the part of that step that rests on trustworthy curvature
    gain: Array  # what that part promises
    negative: Array  # some curvature is, beyond rounding
    axis: Callable[[Array], Ray]  # directions that may need a scan, by number
    firmness: Array  # of each: its curvature over one reach, or 0 if that cannot be trusted
    bounded: Array  # the search for weak directions finished, so `error` means something
    miss: Callable[[Vector, Vector], Vector]  # a step, less H⁻¹ times its change in the gradient
    products: Array
    finished: Array | bool = True  # the search for negative curvature did not run out
    valley: Valley | None = None


class Products(NamedTuple):
    apply: Operator
    precision: float  # relative
    cost: int = 0  # of each, in evaluations
    most: Any = None  # that the budget allows


def hessian_products(problem: Problem, point: Point, start: Vector) -> Products:
    """By autodiff, or by differences of the gradient if it has no derivative."""
    eps = problem.epsilon(point.x)
    if problem.objective.why_no_curvature(point.x) is None:
        return Products(
            apply=problem.linearize(point),
            precision=max(eps, problem.objective.curvature_precision),
        )
    spacing = difference_spacing(eps)
    product = by_differences(problem, point, start, spacing)
    return Products(apply=problem.in_space(point, product), precision=eps / spacing, cost=2)


def difference_spacing(eps: float) -> float:
    """Longer than √ε, as weak directions suffer most from rounding."""
    return eps**0.4


def by_differences(problem: Problem, point: Point, start: Vector, spacing: float) -> Operator:
    """Central differences in ordinary coordinates, over `spacing` times each variable's size."""
    space, x = problem.space, point.x
    now, first = space.magnitudes(x, x), space.magnitudes(start, start)
    largest, share = largest_of(now, first), problem.epsilon(x) ** 0.25
    sizes = vec.each(lambda a, b: a + share * jnp.where(b > 0, b, largest), now, first)

    def product(v: Vector) -> Vector:
        centre, step = space.sides.straddle(x, v, vec.ratio(spacing, relative(space, x, v, sizes)))
        gradient = lambda t: problem.objective(space.curve(centre, v, t)[0])[1]
        ends = lax.map(gradient, jnp.stack([step, -step]))
        return vec.scale(vec.ratio(0.5, step), vec.each(lambda g: g[0] - g[1], ends))

    return product


def finite_part(v: Vector) -> Vector:
    """An infinite or undefined second derivative says nothing, so the scans must."""
    return vec.each(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), v)
