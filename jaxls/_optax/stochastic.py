"""Descent on minibatches: a scaled gradient, a search on the batch's loss, then momentum.

The constants were chosen on the tasks of bench/minibatches.py. None has the units of the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxls import initial_steps, searches
from jaxls._backend.engines import run
from jaxls._core.parts import as_operand
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._methods.directions.steepest import Steepest
from jaxls._methods.steppers.method import Method, line_stepper
from jaxls._optax.arguments import (
    LossArguments,
    UpdateOnLoss,
    leaves_of,
    problem_of,
    require_given,
    with_leaves,
)
from jaxls._optax.states import FORMAT_VERSION, StochasticState
from jaxls.searches import Line, Trial
from jaxls.status import SearchStatus

_SEARCH = searches.nonmonotone(0.1, reference="average", memory=1, decay=0.9, max_trials=10)
_FIRST_STEP = initial_steps.grow(1.1)  # slowly, so that the step depends little on its own batch
_MOMENTUM = 0.9
_SPREAD_DECAY = 0.99
_LEAST_SPREAD = 1e-3  # of the mean: an entry that is only rounding error must not be scaled up
_SPREAD_GROWTH = 3  # at most in one step, so that one wild batch is soon forgotten
_OWN_SIZE = 0.25  # how far a leaf's step follows its own size, and not that of all of x
_REACH = 0.27  # with momentum, √steps steps at the limit move x by about 3 times its size
_POLYAK_SHARE = 0.01  # with momentum, a tenth of Polyak's step, which overshoots under noise
_SMALL = 0.1  # the most that Polyak's step may add to the size of x, as `lowest` may be far off
_WARM_UP = 0.05  # of the run
_ULPS = 4  # a rise in the loss that may be rounding error


class Backtracked(NamedTuple):
    step: Array  # the last one tried
    next_step: Array
    trials: Array
    status: Array


def _search(
    change_at: Callable[[Array], Array], memory: Any, line: Line, step: Array
) -> Backtracked:
    """The trials of `_SEARCH`, at the cost of one value each."""

    def attempt(before: Backtracked) -> Backtracked:
        step, change = before.next_step, change_at(before.next_step)
        change = jnp.where(jnp.isfinite(change), change, jnp.inf)
        verdict = _SEARCH.judge(memory, line, Trial(step=step, change=change, slope=line.slope))[1]
        status = vec.first_of(
            (verdict.accept, SearchStatus.ACCEPTED),
            (before.trials + 1 >= _SEARCH.max_trials, SearchStatus.MAX_TRIALS),
            otherwise=SearchStatus.RUNNING,
        )
        return Backtracked(
            step=step, next_step=verdict.step, trials=before.trials + 1, status=status
        )

    status = vec.first_of(
        (~jnp.isfinite(line.value) | ~jnp.isfinite(line.slope), SearchStatus.NONFINITE),
        (~(line.slope < 0), SearchStatus.NOT_DESCENT),
        otherwise=SearchStatus.RUNNING,
    )
    start = Backtracked(step=step, next_step=step, trials=jnp.int32(0), status=status)
    return lax.while_loop(lambda s: s.status == SearchStatus.RUNNING.value, attempt, start)


def _direction(
    x: Vector, given: Vector, spread: Vector, batches: Array
) -> tuple[Vector, Array, Vector]:
    """The direction, the size of x, and the next root mean square of the gradients."""
    total = lambda v: jnp.stack([jnp.sum(leaf) for leaf in v])
    # Unlike a mean of squares, `hypot` cannot overflow or underflow, whatever the loss's units.
    share = (1 - _SPREAD_DECAY) / (1 - _SPREAD_DECAY ** (batches + 1))
    keep, take = jnp.sqrt(jnp.maximum(1 - share, 0)), jnp.sqrt(share)
    # Nothing limited the spread of the first batch, so the second does.
    before = total(spread).sum()
    excess = vec.ratio(before, _SPREAD_GROWTH * total(map(jnp.abs, given)).sum())
    cut = jnp.where((batches == 1) & (excess > 1), 1 / excess, 1)
    keep, before = cut * keep, cut * before
    new = vec.each(lambda old, g: jnp.hypot(keep * old, take * jnp.abs(g)), spread, given)
    sums = total(new)
    # A leaf that has never had a gradient, as when it is frozen, says nothing about sizes.
    counts = jnp.where(sums > 0, jnp.array([leaf.size for leaf in x], sums.dtype), 0)
    squares = jnp.where(sums > 0, total(jnp.abs(leaf) ** 2 for leaf in x), 0)
    size = jnp.sqrt(vec.ratio(squares.sum(), counts.sum()))
    weights = 1 + _OWN_SIZE * (vec.ratio(jnp.sqrt(vec.ratio(squares, counts)), size, 1.0) - 1)
    floor = _LEAST_SPREAD * vec.ratio(sums.sum(), counts.sum())
    direction = vec.each(
        lambda w, g, r: -w * g / jnp.where(r > 0, r + floor, 1), tuple(weights), given, new
    )
    allowed = vec.ratio(_SPREAD_GROWTH * before, sums.sum())
    return direction, size, vec.scale(jnp.where(allowed > 0, jnp.minimum(allowed, 1), 1), new)


def _step(
    objective: Any,
    x: Vector,
    state: StochasticState,
    updates: Vector,
    value: Array,
    grad: Vector,
    steps: Any,
    lowest: Any,
) -> tuple[Vector, StochasticState]:
    dtype = vec.scalar_dtype(x)
    wide, given, grad = (tuple(vec.widen(a, dtype) for a in v) for v in (x, updates, grad))
    # Callers differ in whether they conjugate a complex `grad`, but not `updates`.
    grad = vec.each(lambda a, b: a if jnp.iscomplexobj(a) else b, given, grad)
    value, steps, lowest, count, batches = (
        jnp.asarray(a, dtype).reshape(())
        for a in (value, steps, lowest, state.iteration, state.batches)
    )
    spread, momentum = leaves_of(state.spread), leaves_of(state.momentum)
    direction, size, spread = _direction(wide, given, spread, batches)
    line = Line(value=value, slope=vec.dot(grad, direction), iteration=state.iteration)

    # Polyak's step starts parameters that are near 0. A loss below `lowest` still has its units.
    polyak = _POLYAK_SHARE * vec.ratio(jnp.abs(value - lowest), -line.slope)
    reach = _REACH / jnp.sqrt(steps)
    least = jnp.minimum(jnp.where(polyak > 0, polyak, jnp.inf), reach * _SMALL)
    limit = jnp.maximum(reach * size, least)
    last = initial_steps.LastStep(*[state.step_size] * len(initial_steps.LastStep._fields))
    grown = _FIRST_STEP.suggest(last, line.slope, size)
    first = jnp.where(grown > 0, jnp.minimum(grown, limit), limit)
    memory, first = _SEARCH.start(state.search, line, first)
    rounding = _ULPS * vec.epsilon(objective.shapes[:1]) * jnp.abs(value)

    def change_at(step: Array) -> Array:
        trial = vec.cast_like(vec.axpy(step, direction, wide), x)
        return objective.value(trial).astype(dtype) - value - rounding

    found = _search(change_at, memory, line, first)
    accepted = found.status == SearchStatus.ACCEPTED.value
    finite = found.status != SearchStatus.NONFINITE.value
    push = select(accepted, vec.scale(found.step, direction), vec.zeros_like(direction))
    momentum = vec.axpy(_MOMENTUM, momentum, push)
    rate = jnp.clip((count + 1) / (_WARM_UP * steps), 0, 1) * jnp.maximum(1 - count / steps, 0)
    moves = vec.scale(jnp.where(finite, rate, 0), vec.axpy(_MOMENTUM, momentum, push))
    # Momentum from before an entry was frozen must not move it.
    moves = vec.each(lambda u, a, b: jnp.where((a == 0) & (b != 0), 0, u), moves, given, grad)
    learned = state._replace(
        step_size=jnp.where(found.trials > 0, found.step, state.step_size),
        batches=optax.safe_increment(state.batches),
        search=memory,
        spread=with_leaves(state.spread, spread),
        momentum=with_leaves(state.momentum, momentum),
    )
    after = select(finite, learned, state)._replace(
        iteration=optax.safe_increment(state.iteration), trials=found.trials, status=found.status
    )
    return vec.cast_like((moves, after), (x, state))


def init(params: Any) -> StochasticState:
    x = leaves_of(params)
    zero, none = jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0)
    state = StochasticState(
        step_size=zero,
        trials=none,
        status=jnp.int32(SearchStatus.RUNNING),
        iteration=none,
        batches=none,
        version=jnp.int32(FORMAT_VERSION),
        search=_SEARCH.start(None, Line(value=zero, slope=zero, iteration=none), zero)[0],
        spread=with_leaves(params, tuple(jnp.zeros_like(a, zero.dtype) for a in x)),
        momentum=with_leaves(params, tuple(vec.widen(jnp.zeros_like(a), zero.dtype) for a in x)),
    )
    # No two leaves share a buffer, so that the state can be donated.
    return jax.tree.map(jnp.copy, state)


class StochasticUpdate(UpdateOnLoss):
    """Its `method` is the pair (steps, lowest)."""

    def advance(self, updates: Any, state: Any, params: Any, given: LossArguments) -> Any:
        value, grad, value_fn, has_aux, extra_args = given
        require_given(params=params, value=value, grad=grad, value_fn=value_fn)
        method = Method(line_stepper(Steepest(), _SEARCH, _FIRST_STEP))
        objective = problem_of(method, value_fn, extra_args, params, has_aux).objective
        inputs = leaves_of(params, updates), as_operand(value), leaves_of(params, grad)
        options = map(as_operand, self.method)
        # The NumPy engine cannot have a value without its gradient.
        return run(_step, objective, leaves_of(params), state, *inputs, *options, jit=True)
