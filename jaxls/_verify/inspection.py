"""Everything that is known about a point before f is probed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point, Space
from jaxls._verify import dense, iterative, thresholds
from jaxls._verify.curvature import Curvature
from jaxls._verify.meter import Meter
from jaxls._verify.scales import floors_at, largest_of, relative, weighted_square


class SoFar(NamedTuple):
    """How the solve has come to the point."""

    start: Vector
    start_value: Array
    effort: Array  # its steps and products, which say how hard to look for weak directions
    best_distance: Array  # the shortest of Newton's steps so far
    has_stopped: Array  # if not, it is only looked at for a valley or a kink
    can_restart: bool = False
    trusts_start: Any = False  # f was found to be good there
    came_back: float | None = None  # in place of `CAME_BACK`


class Inspection(NamedTuple):
    problem: Problem
    space: Space  # the face on which x lies
    point: Point
    so_far: SoFar
    curvature: Curvature
    eps: float
    rtol: Array
    value: Array
    descent: Array  # how far f has fallen since the start
    has_left: Array  # the start is over `rtol` from x. Nearer, f is as noisy there as here.
    can_go_back: Array  # to a start at which f is higher
    cancellation: Array  # the noise of a sum of squares f, whose terms are as large as the energy
    floors: Callable[[], Vector]  # errors are relative to |x| plus these
    distance: Array  # the relative length of Newton's step
    gain: Array  # that it promises
    tolerable_gain: Array  # what may be left to gain within `rtol` of x

    @property
    def has_few_bits(self) -> bool:
        return thresholds.NOISE_MARGIN * thresholds.VALUE_ULPS * self.eps >= thresholds.SWAMPED

    @property
    def valley_width(self) -> Array:
        """A solve crawls in valleys that are far wider than those in which it stops."""
        return jnp.where(self.so_far.has_stopped, self.eps**0.5, self.eps**0.25)

    def margin(self, noise: Array) -> Array:
        """The least change in f that means anything."""
        return jnp.maximum(thresholds.NOISE_MARGIN * noise, self.curvature.scales.least_noise)

    def allowance(self, noise: Array) -> Array:
        """A rise in f that a step confirmed by slopes may show."""
        return thresholds.NOISE_MARGIN * (self.margin(noise) + self.cancellation)

    def ceiling(self, noise: Array) -> Array:
        """Of f after such a step. It is never above the start's."""
        return self.value + jnp.minimum(self.allowance(noise), self.descent)

    def is_unexplained(self, noise: Array) -> Array:
        """Whether noise is far beyond what rounding x or f explains, so that terms cancel in f."""
        return thresholds.SWAMPED * noise > self.curvature.scales.least_noise + self.cancellation

    def is_all_noise(self, noise: Array) -> Array:
        """Whether f, and its fall since the start, have under two good digits."""
        large = noise > thresholds.SWAMPED * jnp.maximum(jnp.abs(self.value), self.descent)
        return large & (self.value != 0)

    def dwarfs_start(self, noise: Array) -> Array:
        """In a well the curvature is rounding too, and would explain any noise but this."""
        first = jnp.abs(self.so_far.start_value)
        return (thresholds.SWAMPED * noise > first) & (first != 0) & self.has_left

    def must_go_back(self, noise: Array) -> Array:
        return self.can_go_back & self.is_all_noise(noise)

    def least_firmness(self, margin: Array) -> Array:
        """Of an axis that needs no scan. Terms that cancel in f cancel worse in its curvature."""
        is_noisy = self.is_unexplained(margin / thresholds.NOISE_MARGIN)
        return thresholds.FELT * margin * jnp.where(is_noisy, thresholds.FELT, 1)

    def share_of_size(self, v: Vector) -> Array:
        sizes = vec.add(self.curvature.scales.now, self.floors())
        return relative(self.space, self.point.x, v, sizes)

    def share_of_reach(self, v: Vector) -> Array:
        return relative(self.space, self.point.x, v, self.curvature.scales.reach)


def is_small(space: Space, x: Vector) -> bool:
    """Whether all of the curvature is measured."""
    is_few = vec.dimension(x) <= thresholds.MAX_AXES
    return space.is_flat and is_few and not vec.is_explicitly_sharded(x)


def inspect(
    problem: Problem, point: Point, so_far: SoFar, rtol: Array, thorough: Any, meter: Meter
) -> tuple[Inspection, Meter]:
    x, eps, start, effort = point.x, problem.epsilon(point.x), so_far.start, so_far.effort
    value = point.value.astype(rtol.dtype)
    height = jnp.abs(value)
    # A bound that is pressed by no more than rounding may hide a way down, so it holds nothing.
    space = problem.space.face(point, thresholds.FELT * eps * height / largest_of(x, start))
    products = meter.products_at(problem, space, point, start)
    if is_small(space, x):
        curvature = dense.measure(space, point, start, products, eps, thorough)
    else:
        curvature = iterative.measure(
            space, point, start, products, eps, problem.preconditioner, effort, so_far.came_back
        )
    # Toward a singular root, a valley narrows for ever. So after many steps, f need only vanish.
    at_start = weighted_square(space, start, start, curvature.scales.diagonal)
    negligible = thresholds.NEGLIGIBLE * jnp.minimum(at_start, jnp.abs(so_far.start_value))
    crawling = (effort >= 2 * thresholds.LONG_SOLVE) & (height <= negligible)
    least_noise = jnp.maximum(curvature.scales.least_noise, jnp.where(crawling, height, 0))
    curvature = curvature._replace(
        scales=curvature.scales._replace(least_noise=least_noise),
        bounded=curvature.bounded & ~crawling,
    )
    scales, newton = curvature.scales, curvature.newton.vector
    floors = floors_at(scales, newton, rtol, eps)
    so_far = so_far._replace(start_value=so_far.start_value.astype(rtol.dtype))
    descent = jnp.maximum(so_far.start_value - value, 0)
    sizes = vec.add(scales.now, floors())
    has_left = relative(space, x, vec.sub(x, start), sizes) > rtol
    return Inspection(
        problem=problem,
        space=space,
        point=point,
        so_far=so_far,
        curvature=curvature,
        eps=eps,
        rtol=rtol,
        value=value,
        descent=descent,
        has_left=has_left,
        can_go_back=so_far.has_stopped & so_far.can_restart & has_left & (descent > 0),
        cancellation=eps * jnp.sqrt(height) * jnp.sqrt(scales.energy),
        floors=floors,
        distance=relative(space, x, newton, sizes),
        gain=-curvature.newton.slope / 2,
        # A short step is not enough for a narrow feature far from 0, so f must have settled too:
        # to rtol² of itself, or, if its minimum is 0, to rtol⁴ of its terms and its descent.
        tolerable_gain=rtol**2 * (height + rtol**2 * (scales.energy + descent)),
    ), meter.with_products(products, curvature.products)
