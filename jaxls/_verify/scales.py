"""What "small" means for each variable and for f, whatever their units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.space import Point, Space
from jaxls._verify import thresholds


class Scales(NamedTuple):
    """Vectors hold one number for each entry of a flat leaf, and one for a whole curved leaf.

    Those that follow from the diagonal are computed where they are used, which saves memory.
    """

    space: Space
    x: Vector
    start: Vector
    diagonal: Vector  # of the Hessian, in size
    largest: Array  # entry of x or the start
    largest_term: Array  # of the energy, plus |f|
    energy: Array  # Σ Hᵢᵢ·xᵢ², the size of the terms that cancel in f
    least_noise: Array  # in f: from rounding it, and from rounding x

    @property
    def now(self) -> Vector:
        return self.space.magnitudes(self.x, self.x)

    @property
    def first(self) -> Vector:
        return self.space.magnitudes(self.start, self.start)

    @property
    def peers(self) -> Vector:
        """The size at which each variable would matter as much as the one that matters most."""

        def peer(k: Array) -> Array:
            # The root of each, as their quotient may underflow.
            size = jnp.sqrt(self.largest_term) * lax.rsqrt(jnp.maximum(k, jnp.finfo(k.dtype).tiny))
            return jnp.where(size > 0, jnp.minimum(size, self.largest), self.largest)

        return vec.each(peer, self.diagonal)

    @property
    def reach(self) -> Vector:
        """How far each variable could plausibly move."""
        return vec.each(jnp.maximum, vec.each(jnp.maximum, self.now, self.first), self.peers)

    @property
    def growth(self) -> Vector:
        """Of each variable since the start."""
        unit = largest_of(self.first)
        return vec.each(lambda a, b: a / jnp.where(b > 0, b, unit), self.now, self.first)

    def unfelt(self, noise: Array) -> Vector:
        """Which variables f no longer feels."""
        least = thresholds.FELT * noise
        weak = vec.each(lambda k, reach: k * reach * reach <= least, self.diagonal, self.reach)
        return self.space.where_free(weak, False)


def total(v: Vector) -> Array:
    return functools.reduce(jnp.add, vec.each(jnp.sum, v))


def relative(space: Space, x: Vector, v: Vector, sizes: Vector) -> Array:
    """The largest entry of `v`, each as a share of its size."""
    return vec.max_abs(vec.each(jnp.divide, space.magnitudes(x, v), sizes))


def weighted_square(space: Space, x: Vector, v: Vector, diagonal: Vector) -> Array:
    return total(vec.each(lambda k, size: k * size * size, diagonal, space.magnitudes(x, v)))


def floor_share(rtol: Any, eps: float) -> Array:
    """A variable under this share of its peers is measured against that share, not itself.

    With the default rtol of √ε that asks for ε^¾ of the peers, which leaves room for rounding.
    """
    return jnp.maximum(jnp.sqrt(rtol), eps**0.25)


def largest_of(*vs: Vector) -> Array:
    """The largest entry, or 1 if all are 0 and so give no unit."""
    largest = functools.reduce(jnp.maximum, map(vec.max_abs, vs))
    return jnp.where(largest > 0, largest, 1)


def scales_at(space: Space, point: Point, start: Vector, diagonal: Vector, eps: float) -> Scales:
    now, first = space.magnitudes(point.x, point.x), space.magnitudes(start, start)
    terms = vec.each(lambda k, size: k * size * size, diagonal, now)
    value, energy = jnp.abs(point.value).astype(vec.scalar_dtype(point.x)), total(terms)
    return Scales(
        space=space,
        x=point.x,
        start=start,
        diagonal=diagonal,
        largest=largest_of(now, first),
        largest_term=vec.max_abs(terms) + value,
        energy=energy,
        # Rounding moves each xᵢ by up to ε·xᵢ/2, which at a minimum raises f by ε²·energy/8.
        least_noise=thresholds.VALUE_ULPS * eps * value + eps**2 * energy / 8,
    )


def floors_at(scales: Scales, newton: Vector, rtol: Array, eps: float) -> Callable[[], Vector]:
    """What is added to each |xᵢ| before errors are compared with it, so that 0 can be reached.

    Floors come from the present x. Only if the whole answer is 0, and so has no size, does the
    start give one.
    """
    share, largest_start = floor_share(rtol, eps), largest_of(scales.first)
    largest = jnp.maximum(vec.max_abs(scales.now), share * largest_start)
    step_energy = weighted_square(scales.space, scales.x, newton, scales.diagonal)
    to_zero = step_energy >= thresholds.HEADS_FOR_ZERO**2 * scales.energy

    def floor(now: Array, first: Array, peer: Array) -> Array:
        unit = jnp.where(first > 0, first, largest_start)
        vanished = to_zero & (now <= rtol * share * unit)
        return share * jnp.where(vanished, unit, jnp.minimum(peer, largest))

    return lambda: vec.each(floor, scales.now, scales.first, scales.peers)
