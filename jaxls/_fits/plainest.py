"""Choose among fits that are equally good, as the aliases of a frequency are.

The plainest is the one whose curve moves least when each parameter changes by the same share. That
is the lowest frequency or the longest period, and the phase that is nearest to 0, in any units.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxls._backend.engines import run
from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._solve.starts import Given
from jaxls.result import Minima

_ROUNDINGS = 4  # of each parameter, which is about what computing the model adds
_NEGATIVE = 1.01  # a negative parameter counts as this much more movement, which breaks a tie
_PLAINER = 0.999  # by less than this, two solves have found the same fit


def _plainest(objective: Any, x: Vector, ends: Minima, lowest: Array) -> Array:
    def movement(x: Vector) -> Array:
        p = vec.ravel(x)
        changes = objective.jacobian(x, False).columns() * p[:, None]
        size = jnp.sqrt(jnp.sum(jnp.where(jnp.isfinite(changes), changes, 0) ** 2))
        return size * _NEGATIVE ** jnp.sum(p < 0).astype(p.dtype)

    moves, eps, norms = lax.map(movement, ends.x), vec.epsilon(x), jnp.sqrt(2 * ends.fun)
    at_lowest = lambda rows: lax.dynamic_index_in_dim(rows, lowest, keepdims=False)
    slack = _ROUNDINGS * eps * (moves + at_lowest(moves)) + eps**0.75 * norms
    is_plainer = (norms <= at_lowest(norms) + slack) & (moves < _PLAINER * at_lowest(moves))
    moves = jnp.where(ends.success & is_plainer, moves, jnp.inf)
    return jnp.where(jnp.min(moves) < jnp.inf, jnp.argmin(moves), lowest)


@part
class Guessed(Given):
    def preferred(self, problem: Any, ends: Minima, lowest: Any) -> Any:
        like = tuple(leaf[0] for leaf in ends.x)
        return run(_plainest, problem.objective, like, ends, lowest)
