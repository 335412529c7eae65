"""The three conditionals.

- `select` picks between values that are already known.
- `when` guards work that most problems need.
- `seldom` guards work that most problems never need.

A CPU skips whatever is not needed. An accelerator must ask its host whether to, which costs more
than a little work. So there, `common_case` runs a function with no `seldom` in it, and tells which
problems must be run again.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import LARGE, Tree, cast_like, exceeds

_CHEAP_COPY = 2**10  # entries
# The trace that `common_case` was called in, and the conditions that it has left out.
_LEFT_OUT: contextvars.ContextVar[Any] = contextvars.ContextVar("left_out", default=(None, None))


def select(condition: Any, yes: Tree, no: Tree) -> Tree:
    """One of two trees. Leaves that are the same object cost nothing."""
    if isinstance(condition, bool):
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def when(condition: Any, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if the condition holds. Side by side, all problems may compute it."""
    updated = lambda: cast_like(update(state), state)
    has_over = lambda entries: any(exceeds(a.size, entries) for a in jax.tree.leaves(state))
    if (left_out := _left_out()) is not None:
        after, is_rare = common_case(updated)
        left_out += [] if is_rare is False else [condition & is_rare]
        return select(condition, after, state)
    if for_cpu() is False and not has_over(LARGE):
        return select(condition, updated(), state)
    if has_over(_CHEAP_COPY):  # `lax.cond` would copy the arrays that it leaves alone
        return seldom(condition, update, state)
    return lax.cond(condition, updated, lambda: state)


def seldom(
    condition: Any, update: Callable[[Tree], Tree], state: Tree, cheap: bool = False
) -> Tree:
    """As `when`, but side by side it is skipped if no problem needs it. It has no reverse mode.

    An accelerator does `cheap` work all the same, rather than ask its host whether to.
    """
    if cheap and for_cpu() is False:
        return when(condition, update, state)
    if (left_out := _left_out()) is not None:
        left_out.append(condition)
        return state
    once = lambda carry: (jnp.asarray(False), cast_like(update(carry[1]), carry[1]))
    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def common_case(function: Callable[[], Tree]) -> tuple[Tree, Any]:
    """`function()` with no `seldom`, and whether one was needed, which makes the result void.

    That flag is Python's False if the function has none.
    """
    left_out: list[Any] = []
    token = _LEFT_OUT.set((core.get_opaque_trace_state(), left_out))
    try:
        found = function()
    finally:
        _LEFT_OUT.reset(token)
    return found, functools.reduce(jnp.logical_or, left_out) if left_out else False


def _left_out() -> list[Any] | None:
    """None outside `common_case`, and in the body of a loop, from which no value may escape."""
    trace, conditions = _LEFT_OUT.get()
    return conditions if trace is not None and trace == core.get_opaque_trace_state() else None


def repeat(times: int, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """`step(k, state)` for a few k. In the common case it is written out, so that it can fuse."""
    if _left_out() is None:
        return lax.fori_loop(np.int32(0), np.int32(times), step, state)
    return functools.reduce(lambda now, k: step(k, now), np.arange(times, dtype=np.int32), state)


def loop(
    is_open: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, usually: int
) -> Tree:
    """`lax.while_loop`. More turns than `usually` are not the common case."""
    if (left_out := _left_out()) is None:
        return lax.while_loop(is_open, step, state)

    def turn(_: Any, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        after, is_rare = common_case(lambda: when(is_open(carry[0]), step, carry[0]))
        return after, carry[1] | is_rare

    # The host need not be asked about a loop of known length.
    state, is_rare = lax.fori_loop(0, usually, turn, (state, jnp.asarray(False)))
    left_out.append(is_rare | is_open(state))
    return state
