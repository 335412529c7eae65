"""What an earlier transformation has zeroed, as `optax.freeze` does, must not move."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.box import Box
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point


@part
class Held(Box):
    """A space in which only the `free` entries ever move. Bounds may hold more of them."""

    def face(self, point: Point, least_slope: Any = 0) -> Box:
        box = Box(self.manifolds, self.sides).face(point, least_slope)
        pairs = zip(self.free or (), box.free or (), strict=True)
        free = tuple(b if a is None else a if b is None else a & b for a, b in pairs)
        return dataclasses.replace(box, free=free)

    def inward(self, x: Vector, v: Vector) -> Vector:
        return self.where_free(super().inward(x, v), 0)

    def bend(self, *args: Any) -> Any:
        return super().bend(*args) if self.sides.lows else None

    def update(self, x: Vector, to: Vector, tangent_step: Vector) -> Vector:
        return self.where_free(super().update(x, to, tangent_step), 0)


def holding_zeros(problem: Problem, changed: Any, grad: Vector | None) -> Problem:
    """`changed` is the chain's gradient, with None for each leaf that is still that of `grad`.

    A gradient may also be 0 of itself, as on the way to a saddle. So where `grad` can tell, zeros
    are held only on evidence of a mask: the chain treats some leaves apart, or has zeroed an entry.
    """
    touched = [k for k, leaf in enumerate(changed) if leaf is not None]
    if not touched:
        return problem
    is_masked: Any = True
    if grad is not None and len(touched) == len(grad):
        zeroed = vec.each(lambda a, b: jnp.any((a == 0) & (b != 0)), changed, grad)
        is_masked = vec.over_leaves(jnp.logical_or, jnp.any, zeroed)

    def free(leaf: Array | None, manifold: Any) -> Array | None:
        if leaf is None:
            return None
        # The entries of a curved leaf can only move together.
        moves = leaf != 0 if getattr(manifold, "is_flat", True) else jnp.any(leaf != 0)
        return jnp.broadcast_to(moves | jnp.logical_not(is_masked), leaf.shape)

    space = problem.space
    masks = tuple(map(free, changed, space.manifolds or (None,) * len(changed)))
    return dataclasses.replace(problem, space=Held(space.manifolds, space.sides, masks))


def filled(changed: tuple[Array | None, ...], grad: Vector) -> Vector:
    """The chain's gradient, whole."""
    return vec.cast_like(vec.each(lambda a, b: b if a is None else a, changed, grad), grad)  # type: ignore[arg-type]
