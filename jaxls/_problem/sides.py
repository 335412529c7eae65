"""The lower and upper bounds of the variables. `Sides.each` skips a leaf that has none."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._inputs.data import holds_no_number
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector


def _clip(x: Array, low: Array, high: Array) -> Array:
    # Not `jnp.clip`, whose derivative at a bound is a half.
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def leaves_box(x: Array, v: Array, low: Array, high: Array) -> Array:
    return ((x <= low) & (v < 0)) | ((x >= high) & (v > 0))


def _any(flags: Any) -> Any:
    found = [jnp.any(leaf) for leaf in flags if leaf is not None]
    return functools.reduce(jnp.logical_or, found) if found else False


class Sides(NamedTuple):
    """For each leaf, an array that broadcasts to it, or None. Both are empty if all are None."""

    lows: tuple[Any, ...] = ()
    highs: tuple[Any, ...] = ()

    def for_leaves(self, x: Vector) -> "Sides":
        return self if self.lows else Sides((None,) * len(x), (None,) * len(x))

    def each(self, fun: Callable[..., Any], *vs: Any, otherwise: Any = None) -> Any:
        """`fun(*leaves, low, high)` for leaves with bounds, and `otherwise` for the rest."""
        rest = (None,) * len(vs[0]) if otherwise is None else otherwise
        if not self.lows:
            return rest
        return tuple(
            other
            if low is None
            else fun(*leaves, *(jnp.broadcast_to(side, leaves[0].shape) for side in (low, high)))
            for other, low, high, *leaves in zip(rest, self.lows, self.highs, *vs, strict=True)
        )

    def any(self, fun: Callable[..., Any], *vs: Any) -> Any:
        return _any(self.each(fun, *vs))

    def are_valid(self) -> Array:
        pairs = [pair for pair in zip(self.lows, self.highs, strict=True) if pair[0] is not None]
        return jnp.logical_not(_any(holds_no_number(*pair) for pair in pairs))

    def raveled(self, x: Vector) -> tuple[Array, Array]:
        def raveled(side: Any, infinity: float) -> Array:
            filled = (
                jnp.zeros_like(part) + (infinity if bound is None else bound)
                for leaf, bound in zip(x, side, strict=True)
                for part in vec.as_real((leaf,))
            )
            return vec.ravel(tuple(filled))

        lower, upper = self.for_leaves(x)
        return raveled(lower, -jnp.inf), raveled(upper, jnp.inf)

    def clip(self, x: Vector) -> Vector:
        return self.each(_clip, x, otherwise=x)

    def fixed(self, x: Vector) -> Vector:
        """Which variables have equal bounds."""
        none = vec.each(lambda leaf: jnp.zeros_like(leaf, bool), x)
        return self.each(lambda _, low, high: low == high, x, otherwise=none)

    def active_mask(self, x: Vector, grad: Vector) -> Vector:
        """−1 on a lower bound, 1 on an upper one, and otherwise 0."""

        def leaf(x: Array, grad: Array, low: Array, high: Array) -> Array:
            on_upper = (x >= high) & ((x > low) | (grad < 0))
            return jnp.where(on_upper, 1, jnp.where(x <= low, -1, 0)).astype(jnp.int8)

        none = vec.each(lambda leaf: jnp.zeros_like(leaf, jnp.int8), x)
        return self.each(leaf, x, grad, otherwise=none)

    def pinned(self, x: Vector, active_mask: Vector) -> Vector:
        """`x`, with each active variable as a function of its bound."""

        def leaf(x: Array, active: Array, low: Array, high: Array) -> Array:
            return jnp.where(active < 0, low, jnp.where(active > 0, high, x))

        return self.each(leaf, x, active_mask, otherwise=x)

    def straddle(self, x: Vector, v: Vector, step: Array) -> tuple[Vector, Array]:
        """A centre near `x` and a step along `v`, such that both ends are inside."""

        def room(v: Array, low: Array, high: Array) -> Array:
            return jnp.min(vec.ratio((high - low) / 2, jnp.abs(v), jnp.inf), initial=jnp.inf)

        rooms = [limit.astype(step.dtype) for limit in self.each(room, v) if limit is not None]
        step = functools.reduce(jnp.minimum, rooms, step)

        def centre(x: Array, half: Array, low: Array, high: Array) -> Array:
            return _clip(x, low + jnp.abs(half), high - jnp.abs(half))

        return self.each(centre, x, vec.scale(step, v), otherwise=x), step

    def release(self, x: Vector, grad: Vector, later: Vector, share: Array) -> Any:
        """Whether a bound stops holding its variable, if `grad` goes this share of the way."""

        def leaf(x: Array, grad: Array, later: Array, low: Array, high: Array) -> Array:
            after = grad + share.astype(grad.dtype) * (later - grad)
            return leaves_box(x, -grad, low, high) & leaves_box(x, after, low, high) & (low < high)

        return self.any(leaf, x, grad, later)

    def hold(self, x: Vector, grad: Vector) -> Any:
        """Whether a bound keeps f from falling, or leaves nothing to move."""
        pressed = self.any(lambda x, g, *sides: leaves_box(x, -g, *sides), x, grad)
        return pressed | jnp.logical_not(_any(map(jnp.logical_not, self.fixed(x))))
