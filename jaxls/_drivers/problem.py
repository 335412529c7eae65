"""An objective, a space and a solver's parts, joined for a driver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.parts import options_as, part
from jaxls._core.site import MAX_DENSE, Site
from jaxls._core.space import Space
from jaxls._core.tracing import Closure, trace
from jaxls._core.vectors import Operator, Vector
from jaxls._drivers.inputs import example
from jaxls._drivers.objective import Objective


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    ambient: Vector | None  # the gradient in ordinary coordinates, where that differs
    aux: Any

    @property
    def ambient_grad(self) -> Vector:
        return self.grad if self.ambient is None else self.ambient


@part
class Preconditioner:
    """v ↦ scale²·v, or the user's traced function."""

    scales: Vector | None
    function: Closure | None

    def __call__(self, v: Vector) -> Vector:
        if self.function is not None:
            return self.function(v)
        scales = vec.each(lambda s, leaf: jnp.broadcast_to(s, leaf.shape), self.scales or (), v)
        return vec.times(scales, vec.times(scales, v))


def build_preconditioner(
    scale: Any, function: Callable[[Any], Any] | None, treedef: Any, x: Any
) -> Preconditioner | None:
    if function is not None:

        def apply(v: Vector) -> Vector:
            leaves = tuple(jax.tree.leaves(function(treedef.unflatten(v))))
            if [jnp.shape(leaf) for leaf in leaves] != [leaf.shape for leaf in v]:
                raise ValueError("`preconditioner` must return a tree with the shapes of x0.")
            return vec.cast_like(leaves, v)

        return Preconditioner(None, trace(apply, example(x)))
    if scale is None:
        return None
    try:
        scales = jax.tree.leaves(jax.tree.broadcast(scale, treedef.unflatten(range(len(x)))))
        fits = all(
            jnp.broadcast_shapes(jnp.shape(size), leaf.shape) == leaf.shape
            for size, leaf in zip(scales, x, strict=True)
        )
    except (ValueError, TypeError):
        fits = False
    if not fits:
        raise ValueError(
            "`scale` does not fit x0. Pass one number, or a tree with the shapes of x0."
        )
    return Preconditioner(tuple(scales), None)


def check_direction(direction: Any, x: Any, curved: bool) -> None:
    if not direction.dense:
        return
    if curved:
        raise ValueError(
            "A method with a dense matrix cannot work on a manifold. Use lbfgs, steepest_descent, "
            'conjugate_gradient, newton_cg or trust_region(subproblem="steihaug").'
        )
    n = sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in x)
    if n > MAX_DENSE:
        raise ValueError(
            f"This method has a dense matrix and takes at most {MAX_DENSE:,} unknowns, not {n:,}. "
            'Use lbfgs, newton_cg or trust_region(subproblem="steihaug"), whose memory is O(n).'
        )


@part
class Problem:
    objective: Objective
    space: Space
    direction: Any = None
    search: Any = None
    initial_step: Any = None
    preconditioner: Preconditioner | None = None

    @property
    def recovers(self) -> bool:
        """Whether the driver may reset or replace a direction."""
        return getattr(self.search, "recovers", True)

    @property
    def bends(self) -> bool:
        return hasattr(self.direction, "bend")

    @property
    def second_order(self) -> bool:
        return hasattr(self.direction, "escape")

    def with_options_as(self, x: Vector) -> "Problem":
        parts = {name: getattr(self, name) for name in ("direction", "search", "initial_step")}
        return dataclasses.replace(self, **options_as(vec.scalar_dtype(x), parts))

    def epsilon(self, x: Vector) -> float:
        return vec.epsilon((*x, self.objective.shapes[0]))

    def point(self, x: Vector, value: Array, ambient: Vector, aux: Any) -> Point:
        grad = self.space.gradient(x, ambient)
        return Point(x, value, grad, None if self.space.is_flat else ambient, aux)

    def evaluate(self, x: Vector) -> Point:
        return self.point(x, *self.objective(x))

    def reported_gradient(self, point: Point) -> Vector:
        """What `jax.grad` would give in flat space, and the Riemannian gradient on a manifold."""
        return vec.conj(point.grad) if self.space.is_flat else point.grad

    def linearize(self, point: Point) -> Operator:
        product = self.objective.linearize(point.x)
        return lambda v: self.space.hessian(point.x, point.ambient_grad, product(v), v)

    def site(self, point: Point, size: Array | None = None, **flags: Any) -> Site:
        return Site(
            x=point.x,
            grad=point.grad,
            size=self.space.gradient_size(point.x, point.grad) if size is None else size,
            space=self.space,
            precondition=self.preconditioner,
            hessian=lambda: self.objective.hessian(point.x),
            linearize=lambda: self.linearize(point),
            textbook=not self.recovers,
            **flags,
        )
