"""Many starts for one problem, and the choice among their results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxls._core.parts import part, require_size
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.space import Space
from jaxls._tracing.trace import example
from jaxls.result import Minima, Result

_SPREAD = 2  # sizes of x0: the standard deviation of the starts around it


class Starts:
    def preferred(self, problem: Any, ends: Minima, lowest: Any) -> Any:
        """The number of the solve to return, given that of the lowest success."""
        return lowest


@part
class Given(Starts):
    points: Vector  # with a leading axis

    def draw(self, space: Space, x0: Vector) -> Vector:
        return vec.cast_like(self.points, x0)


@part
class Drawn(Starts):
    """x0, and then a Latin hypercube: in the box where that is finite, and otherwise around x0."""

    uniform: Array  # a row for each start after the first
    normal: Array

    def draw(self, space: Space, x0: Vector) -> Vector:
        x0 = space.sides.clip(x0)
        sizes = vec.each(lambda size: jnp.where(size > 0, size, 1), space.magnitudes(x0, x0))
        lower, upper = space.sides.for_leaves(x0)
        unbounded = Space(space.manifolds)

        def leaf(near: Array, share: Array, low: Array | None, high: Array | None) -> Array:
            if low is None or high is None:
                return near
            # Reflected, since a clipped start would lie on the bound.
            near = jnp.where(
                near < low, 2 * low - near, jnp.where(near > high, 2 * high - near, near)
            )
            return jnp.where(jnp.isfinite(high - low), low + share * (high - low), near)

        def one(uniform: Array, normal: Array) -> Vector:
            move = unbounded.tangent(x0, vec.times(sizes, vec.unravel(normal, x0)))
            near = unbounded.curve(x0, move, _SPREAD)[0]
            return vec.each(leaf, near, vec.unravel(uniform, x0), lower, upper)

        others = jax.lax.map(lambda row: one(*row), (self.uniform, self.normal))
        return vec.each(lambda first, rest: jnp.concatenate([first[None], rest]), x0, others)


def read_starts(starts: Any, x: Any, treedef: Any) -> Given | Drawn | None:
    if starts is None or isinstance(starts, Given):
        return starts
    if isinstance(starts, int | np.integer):
        require_size("starts", starts)
        x, rng = example(x), np.random.default_rng(0)
        shape = starts - 1, vec.dimension(x)
        shares = (rng.random(shape).argsort(0) + rng.uniform(0.01, 0.99, shape)) / max(
            starts - 1, 1
        )
        return Drawn(
            *(a.astype(vec.scalar_dtype(x)) for a in (shares, scipy.special.ndtri(shares)))  # type: ignore[arg-type]
        )
    if len(x) == 1 and type(starts) in (list, tuple) and treedef.num_nodes == 1:
        starts = jnp.asarray(starts)
    points, structure = flatten_start(starts, "starts")
    count = points[0].shape[:1]
    if (
        structure != treedef
        or not count
        or [a.shape for a in points] != [count + a.shape for a in x]
    ):
        raise ValueError(
            "`starts` must be a count, or a tree like x0 whose leaves have one more axis, in front."
        )
    return Given(points)


def ends_of(result: Result) -> Minima:
    return Minima(x=result.x, fun=result.fun, status=result.status, success=result.success)


def ranked(ends: Minima, xp: Any) -> tuple[Array, Minima]:
    """The number of the lowest success, or else of the lowest end, and all of them in order."""
    order = xp.argsort(ends.fun, stable=True)  # NaN comes last
    minima = jax.tree.map(lambda rows: rows[order], ends)
    return order[xp.argmax(minima.success)], minima
