"""Everything that is known about a point before f is probed, and the rays to probe along."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, select
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point, Space
from jaxls._verify import dense, iterative
from jaxls._verify.curvature import Curvature, Ray, hessian_products
from jaxls._verify.iterative import Effort
from jaxls._verify.scales import (
    FELT,
    floors_at,
    is_negligible,
    largest_of,
    relative,
    weighted_square,
)

MAX_AXES = 150  # unknowns. Up to here, n products cost about what two iterative solves would.
# Toward a singular root, a valley narrows for ever. After this many steps, f need only vanish.
LONG_SOLVE = 256
NEWTON, TRAVELLED, UNFELT_TRAVELLED, UNFELT_TO_ZERO, FIRST_AXIS = range(5)


class Inspection(NamedTuple):
    space: Space
    point: Point
    start: Vector
    curvature: Curvature
    eps: float
    rtol: Array
    value: Array
    descent: Array  # how far f has fallen since the start
    floors: Callable[[], Vector]  # errors are relative to |x| plus these
    distance: Array  # the relative length of Newton's step
    tolerable_gain: Array  # what may be left to gain within `rtol` of x

    def share_of_size(self, v: Vector) -> Array:
        return relative(
            self.space, self.point.x, v, vec.add(self.curvature.scales.now, self.floors())
        )

    def share_of_reach(self, v: Vector) -> Array:
        return relative(self.space, self.point.x, v, self.curvature.scales.reach)


def inspect(
    problem: Problem, point: Point, start: Vector, start_value: Array, rtol: Array, effort: Effort
) -> Inspection:
    x, eps = point.x, problem.epsilon(point.x)
    # A bound that is pressed by no more than rounding may hide a way down, so it holds nothing.
    least_slope = FELT * eps * jnp.abs(point.value).astype(rtol.dtype) / largest_of(x, start)
    space = problem.space.face(point, least_slope)
    problem = dataclasses.replace(problem, space=space)
    products = hessian_products(problem, point, start)
    if space.is_flat and vec.dimension(x) <= MAX_AXES and not vec.is_explicitly_sharded(x):
        curvature = dense.measure(space, point, start, products, eps)
    else:
        curvature = iterative.measure(
            space, point, start, products, eps, problem.preconditioner, effort
        )
    value = point.value.astype(rtol.dtype)
    crawling = (effort.so_far >= LONG_SOLVE) & is_negligible(curvature.scales, value)
    least_noise = jnp.maximum(curvature.scales.least_noise, jnp.where(crawling, jnp.abs(value), 0))
    curvature = curvature._replace(
        scales=curvature.scales._replace(least_noise=least_noise),
        bounded=curvature.bounded & ~crawling,
    )
    scales, newton = curvature.scales, curvature.newton.vector
    floors = floors_at(scales, newton, rtol, eps)
    descent = jnp.maximum(start_value.astype(rtol.dtype) - value, 0)
    return Inspection(
        space=space,
        point=point,
        start=start,
        curvature=curvature,
        eps=eps,
        rtol=rtol,
        value=value,
        descent=descent,
        floors=floors,
        distance=relative(space, x, newton, vec.add(scales.now, floors())),
        # A short step is not enough for a narrow feature far from 0, so f must have settled too:
        # to rtol² of itself, or, if its minimum is 0, to rtol⁴ of its terms and its descent.
        tolerable_gain=rtol**2 * (jnp.abs(value) + rtol**2 * (scales.energy + descent)),
    )


def _way(seen: Inspection, number: Array | int, margin: Array) -> Vector:
    """The rays that come from where x has been, not from curvature."""
    x = seen.point.x

    def leaf_way(now: Array, start: Array, unfelt: Array) -> Array:
        way = jnp.where(number == UNFELT_TO_ZERO, -now, now - start)
        return jnp.where(unfelt | (number == TRAVELLED), way, jnp.zeros_like(way))

    return seen.space.tangent(
        x, vec.each(leaf_way, x, seen.start, seen.curvature.scales.unfelt(margin))
    )


def ray(seen: Inspection, number: Array, margin: Array) -> Ray:
    curvature, way = seen.curvature, _way(seen, number, margin)
    # The diagonal overstates a weak direction's curvature, which only makes a scan begin nearer.
    along_way = Ray(
        way,
        slope=vec.dot(seen.point.ambient_grad, way),
        curvature=weighted_square(seen.space, seen.point.x, way, curvature.scales.diagonal),
    )
    axis = curvature.axis(jnp.maximum(number - FIRST_AXIS, 0))
    return select(number == NEWTON, curvature.newton, select(number < FIRST_AXIS, along_way, axis))


def next_ray(seen: Inspection, after: Array, margin: Array) -> Array:
    """The number of the next ray that needs a scan, or −1."""
    unfelt = functools.reduce(jnp.logical_or, map(jnp.any, seen.curvature.scales.unfelt(margin)))
    ways = jnp.ones(UNFELT_TRAVELLED, bool), jnp.full(FIRST_AXIS - UNFELT_TRAVELLED, unfelt)
    needed = jnp.concatenate([*ways, seen.curvature.firmness <= FELT * margin])
    numbers, none = jnp.arange(len(needed), dtype=jnp.int32), len(needed)
    following = jnp.min(jnp.where(needed & (numbers > after), numbers, none))
    return jnp.where(following < none, following, -1)
