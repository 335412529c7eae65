"""One step in progress: show each trial to the search, and keep the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.steppers.rounding import Rounding, below_rounding
from jaxls._problem.space import Point
from jaxls.searches import Line, Search, Trial
from jaxls.searches._protocol import beyond
from jaxls.status import SearchStatus

_MAX_HALVINGS = 30  # of a requested step: a billionth of it is no longer that step
_HEADROOM = 4  # a step must be this far from overflow, so that the next differences are finite
_GROWTH = 1.5  # a search that lengthens its step by this much may yet move x


class SearchOutcome(NamedTuple):
    """What the trials have shown so far. It holds no vector, which a branch would copy."""

    next_step: Array
    search: Any  # its state
    status: Array
    trial: Trial  # the best
    found: Array  # a trial worth moving to
    decrease: Array
    curvature: Array
    slope_root: Array  # the least estimate of the step at which the slope is 0
    nonfinite_sign: Array  # of f at the last non-finite trial: ±inf, or 0 if there was none


class Trials(NamedTuple):
    direction: Vector
    direction_max: Array  # its largest entry
    direction_norm: Array  # for the initial-step rule
    line: Line
    requested: Array  # by the stopping rule. It is halved until f is at most `line.value`.
    made: Array  # how many trials
    best: Point  # or else the point that the step began at
    outcome: SearchOutcome

    @property
    def running(self) -> Array:
        return self.outcome.status == SearchStatus.RUNNING.value

    @property
    def step_size(self) -> Array:
        """The largest entry of the step to the best trial."""
        return self.outcome.trial.step * self.direction_max


class Measured(NamedTuple):
    """A trial as the search is to see it."""

    point: Point
    trial: Trial
    line: Line  # with the slope that predicts the change, which for a trust region is the model's


def no_outcome(step: Array, search: Any, slope: Array) -> SearchOutcome:
    zero, no = jnp.zeros_like(slope), jnp.asarray(False)
    return SearchOutcome(
        next_step=jnp.asarray(step, slope.dtype),
        search=search,
        status=jnp.int32(SearchStatus.RUNNING),
        trial=Trial(step=zero, change=zero, slope=slope),
        found=no,
        decrease=no,
        curvature=no,
        slope_root=zero + jnp.inf,
        nonfinite_sign=zero,
    )


def of_start(search: Search, point: Point) -> Trials:
    """A step of length 0 that any value satisfies, so that the start is evaluated like a trial."""
    zero = jnp.zeros((), vec.scalar_dtype(point.x))
    line = Line(value=zero, slope=zero, iteration=jnp.int32(0))
    return Trials(
        direction=vec.zeros_like(point.x),
        direction_max=zero,
        direction_norm=zero,
        line=line._replace(value=zero + jnp.inf),
        requested=jnp.asarray(True),
        made=jnp.int32(0),
        best=point,
        outcome=no_outcome(zero, search.start(None, line, zero + 1)[0], zero),
    )


def begin_search(search: Search, trials: Trials, line: Line, step: Array) -> Trials:
    """Begin a search along `trials.direction`, which takes over the state of the last."""
    state, step = search.start(trials.outcome.search, line, step)
    outcome = no_outcome(jnp.minimum(step, search.max_step), state, line.slope)
    begun = trials._replace(
        line=line, requested=jnp.asarray(False), made=jnp.int32(0), outcome=outcome
    )
    return vec.cast_like(begun, trials)


def request(trials: Trials, point: Point, step: Vector, ceiling: Array) -> Trials:
    """Begin a step that no search chose. It is halved until f is at most `ceiling`."""
    line = trials.line._replace(value=ceiling, slope=vec.dot(point.ambient_grad, step))
    begun = trials._replace(
        direction=step,
        direction_max=vec.max_abs(step),
        line=line,
        requested=jnp.asarray(True),
        made=jnp.int32(0),
        outcome=no_outcome(jnp.ones_like(line.slope), trials.outcome.search, line.slope),
    )
    return vec.cast_like(begun, trials)


class Reliability(NamedTuple):
    """How far a trial's numbers can be trusted."""

    in_range: Array  # the step is far from overflow
    finite: Array  # and so are the change and the slope
    lost: Array  # the change may be rounding error


def _reliability(trials: Trials, measured: Measured, rounding: Rounding | None) -> Reliability:
    in_range = jnp.isfinite(_HEADROOM * trials.outcome.next_step * trials.direction_max)
    finite = jnp.isfinite(measured.trial.change + measured.trial.slope) & in_range
    lost = below_rounding(rounding, trials.line, measured.trial, measured.point.value)
    return Reliability(in_range=in_range, finite=finite, lost=lost)


def _by_slopes(trials: Trials, trial: Trial, reliability: Reliability) -> tuple[Trial, Array]:
    """The trial with a change that rounding cannot have faked, and whether it says anything.

    These are the approximate Wolfe conditions: the trapezoid rule stands in for a lost change.
    """
    slope, finite, lost = trials.line.slope, reliability.finite, reliability.lost
    useful = finite & (~lost | (trial.change < 0) | (trial.slope > slope))
    change = jnp.where(lost, trial.step * (slope + trial.slope) / 2, trial.change)
    too_long = beyond(trials.line)._replace(step=trial.step)
    return select(finite, trial._replace(change=change), too_long), useful


def _note_failure(trials: Trials, trial: Trial, value: Array, in_range: Array) -> SearchOutcome:
    """Record what could explain a search that finds nothing."""
    before, slope, finite = trials.outcome, trials.line.slope, jnp.isfinite(trial.change)
    rise = trial.slope - slope
    root = jnp.where(finite & (rise > 0), trial.step * (-slope / rise), jnp.inf)
    # The first step is the method's own estimate.
    root = jnp.where(trials.made == 1, jnp.minimum(root, trial.step), root)
    # A step that overflows is the solver's fault, not the objective's.
    sign = first_of(
        (finite | ~in_range, before.nonfinite_sign),
        (value == -jnp.inf, -jnp.inf),
        otherwise=jnp.inf,
    )
    return before._replace(slope_root=jnp.minimum(before.slope_root, root), nonfinite_sign=sign)


def _consult_search(
    search: Search, trials: Trials, measured: Measured, reliability: Reliability
) -> tuple[SearchOutcome, Array]:
    """The outcome after a trial that is not plainly acceptable, and whether it is the best yet."""
    before, step = trials.outcome, trials.outcome.next_step
    trial, useful = vec.shared(_by_slopes(trials, measured.trial, reliability))
    state, verdict = search.judge(before.search, measured.line, trial)
    accept = verdict.accept & useful
    keep = accept | (useful & verdict.decrease & (trial.change < before.trial.change))
    verdict, accept, keep = vec.shared((verdict, accept, keep))

    next_step = jnp.minimum(verdict.step, search.max_step)
    unmoved = seldom(
        (measured.point.value == trials.best.value) & (next_step < _GROWTH * step),
        lambda _: vec.all_equal(measured.point.x, trials.best.x),
        jnp.asarray(False),
        cheap=True,
    )
    status = first_of(
        (accept, SearchStatus.ACCEPTED),
        ((step >= search.max_step) & (verdict.step >= step), SearchStatus.MAX_STEP),
        (verdict.accept | verdict.stalled | unmoved | ~(next_step > 0), SearchStatus.STALLED),
        (trials.made >= search.max_trials, SearchStatus.MAX_TRIALS),
        otherwise=SearchStatus.RUNNING,
    )
    outcome = _note_failure(trials, trial, measured.point.value, reliability.in_range)._replace(
        next_step=next_step,
        search=state,
        status=status,
        trial=select(keep, trial, before.trial),
        found=before.found | keep,
        decrease=jnp.where(keep, verdict.decrease, before.decrease),
        curvature=jnp.where(keep, verdict.curvature, before.curvature),
    )
    return outcome, keep


def _halve(trials: Trials) -> tuple[SearchOutcome, Array]:
    spent = trials.made >= _MAX_HALVINGS
    status = first_of((spent, SearchStatus.MAX_TRIALS), otherwise=SearchStatus.RUNNING)
    outcome = trials.outcome._replace(next_step=trials.outcome.next_step / 2, status=status)
    return outcome, jnp.asarray(False)


def judge(
    search: Search, remembers: bool, trials: Trials, measured: Measured, rounding: Rounding | None
) -> Trials:
    """Take in one trial. Most are plainly acceptable, and skip the work of choosing another.

    The branch also fixes the trial's numbers. Without it, XLA may compute them anew for each use,
    with different rounding, so that one trial is both accepted and not kept.
    """
    trials, yes = trials._replace(made=trials.made + 1), jnp.asarray(True)
    before = trials.outcome
    value = measured.point.value
    reliability = _reliability(trials, measured, rounding)
    state, verdict = search.judge(before.search, measured.line, measured.trial)
    finite, ceiling = reliability.finite, trials.line.value
    meets_search = (
        finite & ~reliability.lost & verdict.accept & verdict.decrease & verdict.curvature
    )
    meets_request = (finite & (value.astype(ceiling.dtype) <= ceiling)) | (ceiling == jnp.inf)

    def accept() -> tuple[SearchOutcome, Array]:
        accepted = before._replace(
            search=select(trials.requested, before.search, state) if remembers else before.search,
            status=jnp.int32(SearchStatus.ACCEPTED),
            trial=measured.trial,
            found=yes,
            decrease=yes,
            curvature=yes,
        )
        return vec.cast_like((accepted, yes), (before, yes))

    def go_on() -> tuple[SearchOutcome, Array]:
        consulted = vec.cast_like(
            _consult_search(search, trials, measured, reliability), (before, yes)
        )
        return select(trials.requested, _halve(trials), consulted)

    plain = jnp.where(trials.requested, meets_request, meets_search)
    outcome, keep = lax.cond(plain, accept, go_on)
    return trials._replace(outcome=outcome, best=select(keep, measured.point, trials.best))
