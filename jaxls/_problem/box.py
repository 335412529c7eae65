"""Bounds as a space: a step follows the projected path, and moves only the free variables.

A variable is held if it is on a bound and f falls outward, or if its bounds are equal. The others
are free, and span the face of the box that a direction sees.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._problem.sides import leaves_box
from jaxls._problem.space import Bend, Point, Space


def _with_finite_edges(x: Array, grad: Array, low: Array, high: Array) -> Array:
    """A slope may be infinite at a bound, as that of √x is. Inward, any steep slope will do."""
    infinite = jnp.isinf(grad)
    steep = jnp.max(jnp.where(infinite, 0, jnp.abs(grad)), initial=1)
    size = jnp.where(leaves_box(x, -grad, low, high), jnp.finfo(grad.dtype).max, steep)
    return jnp.where(infinite & ((x <= low) | (x >= high)), jnp.sign(grad) * size, grad)


@part
class Box(Space):
    free: tuple[Any, ...] | None = None  # on a face, which entries of each bounded leaf are

    @property
    def is_whole(self) -> bool:
        return False

    def settle(self, x: Vector, near: Array) -> Vector:
        return select(self.sides.are_valid(), self.sides.clip(super().settle(x, near)), x)

    def curve(self, x: Vector, v: Vector, step: Any) -> tuple[Vector, Vector]:
        end, velocity = super().curve(x, v, step)
        # NaN is not inside either. The velocity stays NaN, which refuses the trial.
        end = self.sides.clip(vec.each(lambda to, x: jnp.where(jnp.isnan(to), x, to), end, x))
        return end, self.inward(end, velocity)

    def inward(self, x: Vector, v: Vector) -> Vector:
        def leaf(x: Array, v: Array, *sides: Array) -> Array:
            return jnp.where(leaves_box(x, v, *sides), 0, v)

        return self.sides.each(leaf, x, self.where_free(v, 0), otherwise=v)

    def point(self, x: Vector, value: Array, ambient: Vector, aux: Any) -> Point:
        ambient = self.sides.each(_with_finite_edges, x, ambient, otherwise=ambient)
        return Point(x=x, value=value, grad=self.gradient(x, ambient), ambient=ambient, aux=aux)

    def gradient(self, x: Vector, ambient: Vector) -> Vector:
        return vec.neg(self.inward(x, vec.neg(super().gradient(x, ambient))))

    def report(self, point: Point) -> Vector:
        return self.sides.each(lambda g, *_: g, point.ambient, otherwise=super().report(point))

    def face(self, point: Point, least_slope: Any = 0) -> "Box":
        def is_free(x: Array, grad: Array, low: Array, high: Array) -> Array:
            pressed = leaves_box(x, -grad, low, high) & (jnp.abs(grad) > least_slope)
            return ~pressed & (low < high)

        if self.free is not None:
            return self
        return dataclasses.replace(self, free=self.sides.each(is_free, point.x, point.ambient))

    def holding(self, active_mask: Vector) -> "Box":
        return dataclasses.replace(self, free=self.sides.each(lambda a, *_: a == 0, active_mask))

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
        step = self.sides.each(lambda a, b, *_: a - b, new.x, old.x, otherwise=step)
        grad = self.sides.each(lambda g, *_: g, old.ambient, otherwise=grad)
        face = self.face(new)
        return face.where_free(step, 0), face.where_free(grad, 0)

    def bend(self, origin: Point, v: Vector, step: Array, end: Point) -> Bend:
        straight = vec.scale(step, v)

        def made(x: Array, to: Array, straight: Array, *sides: Array) -> Array:
            return jnp.where(leaves_box(to, straight, *sides), to - x, straight)

        moved = self.sides.each(made, origin.x, end.x, straight, otherwise=straight)
        share = vec.ratio(*(vec.dot(origin.ambient_grad, s) for s in (moved, straight)))
        clipped = self.sides.any(leaves_box, end.x, v)
        return Bend(clipped=clipped, share=jnp.where(clipped & (share > 0) & (share < 1), share, 1))

    def update(self, x: Vector, to: Vector, tangent_step: Vector) -> Vector:
        def leaf(x: Array, to: Array, low: Array, high: Array) -> Array:
            # x + (to − x) may round to just outside.
            change = to - x
            up, down = (jnp.nextafter(change, jnp.full_like(x, s * jnp.inf)) for s in (1, -1))
            return jnp.where(x + change < low, up, jnp.where(x + change > high, down, change))

        return self.sides.each(leaf, x, to, otherwise=super().update(x, to, tangent_step))
