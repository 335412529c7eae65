"""The space a solver moves in: one manifold for each leaf, or flat space at no cost."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._problem.sides import Sides


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector  # in the space
    ambient: Vector | None  # the gradient in ordinary coordinates, where that differs
    aux: Any

    @property
    def ambient_grad(self) -> Vector:
        return self.grad if self.ambient is None else self.ambient


class Bend(NamedTuple):
    """What bounds have done to a straight step."""

    clipped: Array
    share: Array  # of the fall that the slope promised


@part
class Space:
    manifolds: tuple[Any, ...] | None = None
    sides: Sides = Sides()  # empty, except in a `Box`

    @property
    def is_flat(self) -> bool:
        return self.manifolds is None

    @property
    def is_whole(self) -> bool:
        """Whether every vector is a direction to move in, the same at every point."""
        return self.manifolds is None

    def _each(self, method: str, *vs: Vector) -> Vector:
        return tuple(
            getattr(manifold, method)(*leaves)
            for manifold, *leaves in zip(self.manifolds or (), *vs, strict=True)
        )

    def inner(self, x: Vector, u: Vector, v: Vector) -> Array:
        if self.is_flat:
            return vec.dot(u, v)
        terms = [term.astype(vec.scalar_dtype(x)) for term in self._each("inner", x, u, v)]
        return functools.reduce(jnp.add, terms)

    def norm(self, x: Vector, v: Vector) -> Array:
        """The length in the metric, without overflow or underflow in the squares."""
        size = vec.max_abs(v)
        unit = vec.scale(vec.ratio(1, size), v)
        return jnp.where(jnp.isinf(size), size, size * jnp.sqrt(self.inner(x, unit, unit)))

    def magnitudes(self, x: Vector, v: Vector) -> Vector:
        """The sizes of the variables in `v`: one for each entry, or for a whole curved leaf."""

        def measure(manifold: Any, point: Array, leaf: Array) -> Array:
            if manifold is None or getattr(manifold, "is_flat", False):
                size = jnp.abs(leaf)
            else:
                size = Space((manifold,)).norm((point,), (leaf,))
            return size.astype(vec.scalar_dtype(x))

        return vec.each(measure, self.manifolds or (None,) * len(x), x, v)  # type: ignore[arg-type]

    def gradient_size(self, x: Vector, grad: Vector) -> Array:
        """What `gtol` is compared with."""
        return vec.max_abs(grad) if self.is_flat else self.norm(x, grad)

    def lower(self, x: Vector, v: Vector) -> Vector:
        """The w with dot(u, w) = inner(x, u, v) for every tangent u."""
        if self.is_flat:
            return v
        return vec.conj(jax.grad(lambda u: self.inner(x, u, v))(v))

    def tangent(self, x: Vector, v: Vector) -> Vector:
        return v if self.is_flat else self._each("tangent", x, v)

    def gradient(self, x: Vector, ambient: Vector) -> Vector:
        if self.is_flat:
            return ambient
        # Near a minimum, the rounding left by a large normal part would swamp the slopes.
        return self.tangent(x, self._each("gradient", x, ambient))

    def point(self, x: Vector, value: Array, ambient: Vector, aux: Any) -> Point:
        grad = self.gradient(x, ambient)
        return Point(
            x=x, value=value, grad=grad, ambient=None if self.is_flat else ambient, aux=aux
        )

    def report(self, point: Point) -> Vector:
        """What `jax.grad` would give in flat space, and the Riemannian gradient on a manifold."""
        return vec.conj(point.ambient_grad) if self.is_flat else point.grad

    def secant(self, old: Point, new: Point, tangent_step: Vector) -> tuple[Vector, Vector]:
        """The step from `old` to `new`, and the gradient at `old`, both as seen from `new`."""
        if self.is_flat:
            return vec.sub(new.x, old.x), old.grad
        return self.transport(old.x, new.x, tangent_step), self.transport(old.x, new.x, old.grad)

    def hessian(self, x: Vector, ambient: Vector, product: Vector, v: Vector) -> Vector:
        return product if self.is_flat else self._each("hessian", x, ambient, product, v)

    def curve(self, x: Vector, v: Vector, step: Any) -> tuple[Vector, Vector]:
        """The retraction of step·v, and its derivative with respect to the step."""
        if self.manifolds is None:
            return vec.axpy(step, v, x), v
        pairs = [
            manifold.curve(point, velocity, jnp.asarray(step, jnp.finfo(point.dtype).dtype))
            for manifold, point, velocity in zip(self.manifolds, x, v, strict=True)
        ]
        points, velocities = zip(*pairs, strict=True)
        return vec.cast_like(points, x), vec.cast_like(velocities, x)

    def transport(self, x: Vector, y: Vector, v: Vector) -> Vector:
        return v if self.is_flat else self._each("transport", x, y, v)

    def settle(self, x: Vector, near: Array) -> Vector:
        """Remove the rounding errors of a point that is `near` the manifold."""
        if self.is_flat:
            return x
        return select(near, self._each("retract", x, vec.zeros_like(x)), x)

    def update(self, x: Vector, to: Vector, tangent_step: Vector) -> Vector:
        """What to add to `x` to reach the point `to`, which lies a `tangent_step` from it."""
        return tangent_step if self.is_flat else vec.sub(to, x)

    def contains(self, x: Vector, tol: float) -> Array:
        inside = [m.contains(leaf, tol) for m, leaf in zip(self.manifolds or (), x, strict=False)]
        return functools.reduce(jnp.logical_and, inside, jnp.asarray(True))

    # A space with no boundary is its own only face.

    def face(self, point: Point, least_slope: Any = 0) -> "Space":
        """The part of the space that is open to a step from `point`."""
        return self

    def holding(self, active_mask: Vector) -> "Space":
        """The part of the space in which active variables do not move."""
        return self

    def where_free(self, v: Vector, otherwise: Any) -> Vector:
        return v

    def free_entries(self, x: Vector) -> Array:
        """Which entries of the raveled x no bound holds."""
        return vec.ravel(self.where_free(vec.unravel(jnp.ones_like(vec.ravel(x)), x), 0)) > 0

    def restrict(self, matrix: Array, x: Vector) -> Array:
        """A Hessian in which the variables that cannot move are coupled to nothing."""
        return matrix

    def inward(self, x: Vector, v: Vector) -> Vector:
        """The direction in which the curve along `v` sets out."""
        return v

    def bend(self, origin: Point, v: Vector, step: Array, end: Point) -> Bend | None:
        return None
