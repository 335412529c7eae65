"""Bounds as a space: a step follows the projected path, and moves only the free variables.

A variable is held if it is on a bound and f falls outward, or if its bounds are equal. The others
are free, and span the face of the box that a direction sees.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.space import Bend, Point, Space

Sides = tuple[Any, ...]  # for each leaf, an array that broadcasts to it, or None


def _any(flags: Any) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, flags), jnp.asarray(False))


def _clip(x: Array, low: Array, high: Array) -> Array:
    # Not `jnp.clip`, whose derivative at a bound is a half.
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _leaves_box(x: Array, v: Array, low: Array, high: Array) -> Array:
    return ((x <= low) & (v < 0)) | ((x >= high) & (v > 0))


def _with_finite_edges(x: Array, grad: Array, low: Array, high: Array) -> Array:
    """A slope may be infinite at a bound, as that of √x is. Inward, any steep slope will do."""
    infinite = jnp.isinf(grad)
    steep = jnp.max(jnp.where(infinite, 0, jnp.abs(grad)), initial=1)
    size = jnp.where(_leaves_box(x, -grad, low, high), jnp.finfo(grad.dtype).max, steep)
    return jnp.where(infinite & ((x <= low) | (x >= high)), jnp.sign(grad) * size, grad)


@part
class Box(Space):
    lows: Sides = ()
    highs: Sides = ()
    free: Sides | None = None  # on a face

    @property
    def is_whole(self) -> bool:
        return False

    def _bounded(self, fun: Callable[..., Any], *vs: Any, otherwise: Any = None) -> Any:
        """`fun(*leaves, low, high)` for leaves with bounds, and `otherwise` for the rest."""
        rest = (None,) * len(self.lows) if otherwise is None else otherwise
        return tuple(
            other
            if low is None
            else fun(*leaves, *(jnp.broadcast_to(side, leaves[0].shape) for side in (low, high)))
            for other, low, high, *leaves in zip(rest, self.lows, self.highs, *vs, strict=True)
        )

    def _any(self, fun: Callable[..., Any], *vs: Any) -> Array:
        return _any(flags for flags in self._bounded(fun, *vs) if flags is not None)

    def is_valid(self) -> Array:
        sides = [pair for pair in zip(self.lows, self.highs, strict=True) if pair[0] is not None]
        return ~_any(~(low <= high) | (low == jnp.inf) | (high == -jnp.inf) for low, high in sides)

    def sides(self, x: Vector) -> tuple[Any, Any]:
        return self.lows, self.highs

    def clip(self, x: Vector) -> Vector:
        return self._bounded(_clip, x, otherwise=x)

    def settle(self, x: Vector, near: Array) -> Vector:
        return vec.select(self.is_valid(), self.clip(super().settle(x, near)), x)

    def curve(self, x: Vector, v: Vector, step: Any) -> tuple[Vector, Vector]:
        end, velocity = super().curve(x, v, step)
        # NaN is not inside either. The velocity stays NaN, which refuses the trial.
        end = self.clip(vec.each(lambda to, x: jnp.where(jnp.isnan(to), x, to), end, x))
        return end, self.inward(end, velocity)

    def inward(self, x: Vector, v: Vector) -> Vector:
        def leaf(x: Array, v: Array, *sides: Array) -> Array:
            return jnp.where(_leaves_box(x, v, *sides), 0, v)

        return self._bounded(leaf, x, self.where_free(v, 0), otherwise=v)

    def point(self, x: Vector, value: Array, ambient: Vector, aux: Any) -> Point:
        ambient = self._bounded(_with_finite_edges, x, ambient, otherwise=ambient)
        return Point(x=x, value=value, grad=self.gradient(x, ambient), ambient=ambient, aux=aux)

    def gradient(self, x: Vector, ambient: Vector) -> Vector:
        return vec.neg(self.inward(x, vec.neg(super().gradient(x, ambient))))

    def report(self, point: Point) -> Vector:
        return self._bounded(lambda g, *_: g, point.ambient, otherwise=super().report(point))

    def active_mask(self, point: Point) -> Vector:
        def leaf(x: Array, grad: Array, low: Array, high: Array) -> Array:
            on_upper = (x >= high) & ((x > low) | (grad < 0))
            return jnp.where(on_upper, 1, jnp.where(x <= low, -1, 0)).astype(jnp.int8)

        return self._bounded(leaf, point.x, point.ambient, otherwise=super().active_mask(point))

    def face(self, point: Point, least_slope: Any = 0) -> "Box":
        def is_free(x: Array, grad: Array, low: Array, high: Array) -> Array:
            pressed = _leaves_box(x, -grad, low, high) & (jnp.abs(grad) > least_slope)
            return ~pressed & (low < high)

        if self.free is not None:
            return self
        return dataclasses.replace(self, free=self._bounded(is_free, point.x, point.ambient))

    def holding(self, active_mask: Vector) -> "Box":
        return dataclasses.replace(self, free=self._bounded(lambda a, *_: a == 0, active_mask))

    def pinned(self, x: Vector, active_mask: Vector) -> Vector:
        def leaf(x: Array, active: Array, low: Array, high: Array) -> Array:
            return jnp.where(active < 0, low, jnp.where(active > 0, high, x))

        return self._bounded(leaf, x, active_mask, otherwise=x)

    def where_free(self, v: Vector, otherwise: Any) -> Vector:
        return tuple(
            leaf if free is None else jnp.where(free, leaf, jnp.asarray(otherwise, leaf.dtype))
            for leaf, free in zip(v, self.free or (None,) * len(v), strict=True)
        )

    def tangent(self, x: Vector, v: Vector) -> Vector:
        return self.where_free(super().tangent(x, v), 0)

    def transport(self, x: Vector, y: Vector, v: Vector) -> Vector:
        return self.where_free(super().transport(x, y, v), 0)

    def hessian(self, x: Vector, ambient: Vector, product: Vector, v: Vector) -> Vector:
        return self.where_free(super().hessian(x, ambient, product, v), 0)

    def restrict(self, matrix: Array, x: Vector) -> Array:
        free = self.free_entries(x)
        # Curvature may be infinite at a bound, and then says nothing about the inside.
        kept = jnp.where(free[:, None] & free[None, :] & jnp.isfinite(matrix), matrix, 0)
        # A held variable keeps its own curvature where it can, as that gives it its units.
        own, largest = jnp.abs(matrix), jnp.max(jnp.abs(kept))
        own = jnp.where((own > 0) & jnp.isfinite(own), own, jnp.where(largest > 0, largest, 1))
        return jnp.where(jnp.eye(len(free), dtype=bool) & ~free[None, :], own, kept)

    def secant(self, old: Point, new: Point, tangent_step: Vector) -> tuple[Vector, Vector]:
        step, grad = super().secant(old, new, tangent_step)
        step = self._bounded(lambda a, b, *_: a - b, new.x, old.x, otherwise=step)
        grad = self._bounded(lambda g, *_: g, old.ambient, otherwise=grad)
        face = self.face(new)
        return face.where_free(step, 0), face.where_free(grad, 0)

    def bend(self, origin: Point, v: Vector, step: Array, end: Point) -> Bend:
        straight = vec.scale(step, v)

        def made(x: Array, to: Array, straight: Array, *sides: Array) -> Array:
            return jnp.where(_leaves_box(to, straight, *sides), to - x, straight)

        moved = self._bounded(made, origin.x, end.x, straight, otherwise=straight)
        share = vec.ratio(*(vec.dot(origin.ambient_grad, s) for s in (moved, straight)))
        clipped = self._any(_leaves_box, end.x, v)
        return Bend(clipped=clipped, share=jnp.where(clipped & (share > 0) & (share < 1), share, 1))

    def straddle(self, x: Vector, v: Vector, step: Array) -> tuple[Vector, Array]:
        def room(v: Array, low: Array, high: Array) -> Array:
            return jnp.min(vec.ratio((high - low) / 2, jnp.abs(v), jnp.inf), initial=jnp.inf)

        limits = [limit.astype(step.dtype) for limit in self._bounded(room, v) if limit is not None]
        step = functools.reduce(jnp.minimum, limits, step)

        def centre(x: Array, half: Array, low: Array, high: Array) -> Array:
            return _clip(x, low + jnp.abs(half), high - jnp.abs(half))

        return self._bounded(centre, x, vec.scale(step, v), otherwise=x), step

    def is_held(self, point: Point) -> Array:
        pressed = self._any(lambda x, g, *sides: _leaves_box(x, -g, *sides), point.x, point.ambient)
        return pressed | ~_any(map(jnp.logical_not, self.fixed(point.x)))

    def update(self, x: Vector, to: Vector, tangent_step: Vector) -> Vector:
        def leaf(x: Array, to: Array, low: Array, high: Array) -> Array:
            # x + (to − x) may round to just outside.
            change = to - x
            up, down = (jnp.nextafter(change, jnp.full_like(x, s * jnp.inf)) for s in (1, -1))
            return jnp.where(x + change < low, up, jnp.where(x + change > high, down, change))

        return self._bounded(leaf, x, to, otherwise=super().update(x, to, tangent_step))

    def agrees_with(self, point: Point) -> Array:
        now = self.gradient(point.x, point.ambient_grad)
        freed = self._any(lambda a, b, *_: (a == 0) != (b == 0), now, point.grad)
        return self.is_valid() & vec.all_equal(self.clip(point.x), point.x) & ~freed

    def fixed(self, x: Vector) -> Vector:
        return self._bounded(lambda _, low, high: low == high, x, otherwise=super().fixed(x))
