"""What a user can watch during a solve: a history, a callback and a stopping test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._tracing.trace import Closure


class Iterate(NamedTuple):
    """What `stop` and `callback` receive.

    Attributes:
        x: The accepted point.
        fun: The value there.
        jac: The gradient there.
        aux: The objective's auxiliary output there.
        grad_norm: The size of the gradient, as `gtol` measures it.
        step: The step length α that led there.
        nit: The steps so far.
        nfev: The evaluations so far.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    grad_norm: Array
    step: Array
    nit: Array
    nfev: Array


class History(NamedTuple):
    """One row for the start and one for each step. Later rows hold NaN, or 0 trials.

    Attributes:
        fun: The values.
        grad_norm: The sizes of the gradient, as `gtol` measures them.
        step: The step lengths α. For a trust region, the lengths of the steps.
        trials: The evaluations that each step took.
        x: The iterates if `keep_iterates` was set, and otherwise None.
    """

    fun: Array
    grad_norm: Array
    step: Array
    trials: Array
    x: Any


# Every record that a user sees has these names for f and its derivatives, and for other records.
_LIKE_THE_COST = {"fun", "jac", "grad_norm", "multipliers"}
_RECORDS = "history", "minima"

# The callbacks of the calls in progress, by number.
LISTENERS: dict[int, Callable[[Iterate], Any]] = {}


def _on_host(callback: Any, iterate: Iterate, stepped: np.ndarray) -> None:
    if stepped:
        (callback if callable(callback) else LISTENERS[int(callback)])(iterate)


def _as_it_is(iterate: Iterate) -> Iterate:
    return iterate


class Units(NamedTuple):
    factor: Array  # by which a fit has multiplied the user's residuals
    scales_steps: bool

    def divided(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a / self.factor.astype(a.dtype), tree)


@part
class Monitor:
    rows: int = 0
    keep_iterates: bool = False
    stop: Closure | None = None
    callback: Callable[[Iterate], Any] | Array | None = None  # or its number on the host
    view: Callable[[Iterate], Iterate] = _as_it_is  # what the user is to see of an iterate
    avoids_nan: bool = False  # `jax_debug_nans` is on
    units: Units | None = None

    @property
    def missing(self) -> float:
        """What stands in a result where there is no figure."""
        return np.inf if self.avoids_nan else np.nan

    def empty_history(self, x: Vector, value: Array) -> History | None:
        if not self.rows:
            return None

        def blank(like: Array) -> Array:
            return jnp.full((self.rows, *like.shape), self.missing, like.dtype)

        scalars = blank(jnp.zeros((), vec.scalar_dtype(x)))
        iterates = vec.each(blank, x) if self.keep_iterates else None
        return History(blank(value), scalars, scalars, jnp.zeros(self.rows, jnp.int32), iterates)

    def show(
        self, history: History | None, iterate: Iterate, trials: Array, is_new: Array, moved: Array
    ) -> History | None:
        """Record a point that `is_new`, and tell the callback of one that a step has led to."""
        if self.callback is not None:
            jax.debug.callback(_on_host, self.callback, self.in_users_units(iterate), moved)
        if history is None:
            return None

        def write(rows: Array, new: Array) -> Array:
            old = lax.dynamic_index_in_dim(rows, iterate.nit, keepdims=False)
            new = jnp.where(is_new & (iterate.nit < len(rows)), new.astype(rows.dtype), old)
            return lax.dynamic_update_index_in_dim(rows, new, iterate.nit, 0)

        x = history.x and tuple(jax.tree.leaves(iterate.x))
        row = History(iterate.fun, iterate.grad_norm, iterate.step, trials, x)
        return jax.tree.map(write, history, row)

    def in_users_units(self, record: Any) -> Any:
        """A result, an iterate, or any record inside them."""
        if (units := self.units) is None or record is None:
            return record
        fields = record._asdict()
        changed = {name: self.in_users_units(fields[name]) for name in _RECORDS if name in fields}
        for name in sorted(fields.keys() & _LIKE_THE_COST):
            # One division at a time, as the factor's square may be out of range.
            changed[name] = units.divided(vec.shared(units.divided(fields[name])))
        if units.scales_steps and "step" in fields:
            changed["step"] = units.divided(fields["step"])
        return record._replace(**changed)


def continued(before: History | None, fresh: History | None) -> History | None:
    """The history of a solve that is resumed."""
    if fresh is None or before is None:
        return fresh
    if (fresh.x is None) != (before.x is None):
        raise ValueError("Resume with the same `keep_iterates` as the first call.")
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[1:]]), before, fresh)
