"""A solver's `scale` or `preconditioner`, as a map on vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._tracing.trace import Closure, trace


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

        return Preconditioner(None, trace(apply, x))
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
