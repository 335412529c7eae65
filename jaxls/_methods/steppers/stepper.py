"""What a stepper is, and one trial of any stepper."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Learner, Move, Work
from jaxls._methods.steppers.rounding import Rounding, below_rounding, is_sudden
from jaxls._methods.steppers.trials import Measured, Trials, no_outcome
from jaxls._methods.steppers.value_first import value_first
from jaxls._problem.local import LocalInfo
from jaxls._problem.problem import Evaluation, Problem
from jaxls._problem.space import Point
from jaxls.initial_steps import LastStep
from jaxls.searches import Search, Trial
from jaxls.status import SearchStatus


class Origin(NamedTuple):
    """Where a step begins."""

    point: Point
    info: LocalInfo
    x_max: Array  # the largest entry of x
    last: LastStep
    iteration: Array


class Begun(NamedTuple):
    """A step that is ready for its first trial."""

    memory: Any
    trials: Trials
    descends: Array
    work: Work
    estimate: Array  # this multiple of the direction is the expected step; 0 if none is known
    estimate_is_error: Array  # it is the distance to the minimum, with no need to look back


class Candidate(NamedTuple):
    """The next point to try: `step` along `trials.direction`."""

    trials: Trials
    step: Array
    predicted_slope: Array  # the change that is expected, for each unit of step
    work: Work = Work()


class Stepper(Protocol):
    """A line search along a direction, a trust region, or the textbook's fixed step."""

    @property
    def learner(self) -> Learner:
        """The direction or model, whose state is the `memory`."""

    @property
    def search(self) -> Search: ...

    @property
    def monotone(self) -> bool:
        """Whether it never accepts a rise in f."""

    @property
    def remembers(self) -> bool:
        """Whether the search's state outlives a step."""

    @property
    def reads_slope(self) -> bool:
        """Whether the search reads the slopes of its trials."""

    @property
    def recovers(self) -> bool:
        """Whether it retries a failed search, and takes the steps that a stopping rule requests."""

    def begin(self, origin: Origin, memory: Any, trials: Trials, reset: Array, /) -> Begun:
        """Begin a step. With `reset`, it forgets its memory and goes straight downhill."""

    def candidate(
        self, problem: Problem, point: Point, memory: Any, trials: Trials, /
    ) -> Candidate: ...

    def judge(
        self,
        point: Point,
        memory: Any,
        trials: Trials,
        measured: Measured,
        rounding: Rounding | None,
        /,
    ) -> tuple[Any, Trials]: ...

    def is_stuck(self, begun: Begun, finished: Trials, move: Move, stalled: Array, /) -> Array:
        """Whether going on is pointless, even though the last search did not fail."""

    def end_slopes(self, finished: Trials, /) -> tuple[Array, Array] | None:
        """g·step at both ends of the step, if the trials know them."""


def try_step(
    stepper: Stepper,
    problem: Problem,
    point: Point,
    memory: Any,
    trials: Trials,
    rounding: Rounding | None,
) -> tuple[Any, Trials, Work]:
    """Evaluate the objective once, and return the memory and the trials after that."""
    tried = stepper.candidate(problem, point, memory, trials)
    evaluated = problem.evaluate_along(point, tried.trials.direction, tried.step)
    return *_take_in(stepper, problem, point, memory, tried, evaluated, rounding), tried.work


def _take_in(
    stepper: Stepper,
    problem: Problem,
    point: Point,
    memory: Any,
    tried: Candidate,
    evaluated: Evaluation,
    rounding: Rounding | None,
) -> tuple[Any, Trials]:
    trials, step, slope, _ = tried
    sudden = (
        rounding is not None and is_sudden(trials.line, step, evaluated.change) & ~trials.requested
    )
    change: Any = select(sudden, jnp.inf, evaluated.change)
    trial = Trial(step=step, change=change, slope=evaluated.slope)
    if (bend := problem.space.bend(point, trials.direction, step, evaluated.point)) is not None:
        # The slope jumps where a variable meets its bound, and may be near 0 nowhere. So a step
        # that lowers f past such a corner is not too long.
        past_corner = bend.clipped & (trial.change <= 0) & (trial.slope > 0)
        trial = trial._replace(slope=jnp.where(past_corner, 0, trial.slope))
        slope = slope * bend.share
    measured = Measured(point=evaluated.point, trial=trial, line=trials.line._replace(slope=slope))
    memory, trials = stepper.judge(point, memory, trials, measured, rounding)
    # A search that went on would look for the deepest fall that just passes.
    settles = sudden & trials.running & trials.outcome.found
    status = vec.first_of((settles, SearchStatus.MAX_STEP), otherwise=trials.outcome.status)
    return memory, trials._replace(outcome=trials.outcome._replace(status=status))


def _try_value_first(
    stepper: Stepper,
    problem: Problem,
    point: Point,
    memory: Any,
    trials: Trials,
    rounding: Rounding | None,
) -> tuple[Any, Trials]:
    """As `try_step`, with a gradient only for a trial whose value lets it be the best.

    To save passes over memory, `best` takes each such gradient unasked, and keeps its first x.
    """
    tried = stepper.candidate(problem, point, memory, trials)
    step, line, before = tried.step, trials.line, trials.outcome
    change_to = lambda value: (value - point.value).astype(step.dtype)

    def may_be_best(value: Array) -> Array:
        trial = Trial(step=step, change=change_to(value), slope=jnp.zeros_like(step))
        verdict = stepper.search.judge(before.search, line, trial)[1]
        lower = verdict.accept | (verdict.decrease & (trial.change < before.trial.change))
        return lower | trials.requested | below_rounding(rounding, line, trial, value)

    def evaluate() -> tuple[Array, tuple[Point, Array]]:
        evaluated = problem.evaluate_along(point, trials.direction, step)
        return evaluated.point.value, (
            evaluated.point._replace(x=(), value=point.value),
            evaluated.slope,
        )

    value, (found, slope) = value_first(
        evaluate, may_be_best, (trials.best._replace(x=()), jnp.zeros_like(step))
    )
    x = problem.space.curve(point.x, trials.direction, step)[0]
    evaluated = Evaluation(
        point=found._replace(x=x, value=value), change=change_to(value), slope=slope
    )
    memory, after = _take_in(stepper, problem, point, memory, tried, evaluated, rounding)
    # If such a trial is refused after all, the gradient of the earlier best is gone.
    is_gone = may_be_best(value) & (after.outcome.trial.step != step)
    none = no_outcome(step, after.outcome.search, line.slope)
    outcome = after.outcome._replace(
        found=after.outcome.found & ~is_gone,
        trial=select(is_gone, none.trial, after.outcome.trial),
    )
    value = jnp.where(is_gone, point.value, after.best.value)
    return memory, after._replace(best=found._replace(x=point.x, value=value), outcome=outcome)


def run_trials(
    stepper: Stepper,
    problem: Problem,
    point: Point,
    memory: Any,
    trials: Trials,
    descends: Array,
    rounding: Rounding | None,
) -> tuple[Any, Trials]:
    """Make trials until the step ends, unless it cannot begin."""
    status = vec.first_of(
        (~jnp.isfinite(point.value) | ~jnp.isfinite(trials.line.slope), SearchStatus.NONFINITE),
        (~descends & stepper.recovers, SearchStatus.NOT_DESCENT),
        otherwise=trials.outcome.status,
    )
    # On a path that bends at a bound, the slope decides how much decrease is asked for.
    needs_slopes = stepper.reads_slope or bool(problem.space.sides.lows)
    attempt: Any = try_step if needs_slopes else _try_value_first
    memory, trials = lax.while_loop(
        lambda carry: carry[1].running,
        lambda carry: attempt(stepper, problem, point, *carry, rounding)[:2],
        (memory, trials._replace(outcome=trials.outcome._replace(status=status))),
    )
    if needs_slopes:
        return memory, trials
    x = problem.space.curve(point.x, trials.direction, trials.outcome.trial.step)[0]
    best = select(trials.outcome.found, trials.best._replace(x=x), point)
    return memory, trials._replace(best=best)


def last_step(finished: Trials) -> LastStep:
    """The finished step as the next one's initial-step rule sees it."""
    trial, searched = finished.outcome.trial, finished.outcome.found & ~finished.requested
    return LastStep(
        step=jnp.where(searched, trial.step, 0),
        change=trial.change,
        slope=finished.line.slope,
        end_slope=trial.slope,
        length=finished.direction_norm,
    )


def move_of(
    stepper: Stepper, problem: Problem, old: Point, finished: Trials, taken: Array, grad_norm: Array
) -> Move:
    """The finished step as a direction learns from it."""
    along = vec.scale(finished.outcome.trial.step, finished.direction)
    step, grad = problem.space.secant(old, finished.best, along)
    # Slopes save two passes over long vectors, but only a straight step has the same ones.
    long = vec.dimension(step) > vec.LARGE and old.ambient is None
    slopes = stepper.end_slopes(finished) if long else None
    return Move(taken=taken, origin=old.x, step=step, grad=grad, grad_norm=grad_norm, slopes=slopes)


def natural_length(x_max: Array, value: Array, grad_norm: Array) -> Array:
    """A length for a step when nothing is known about curvature.

    It is the size of x, unless x is so near 0 that f, falling at its present rate, would take
    longer to vanish.
    """
    reach = jnp.minimum(vec.ratio(jnp.abs(value).astype(x_max.dtype), grad_norm, 1.0), 1)
    length = jnp.maximum(x_max, reach)
    return jnp.where(length > 0, length, 1)


def slope_along(point: Point, direction: Vector) -> tuple[Array, Array]:
    """The slope, and whether it is downhill by more than the rounding of its terms."""
    grad, along = vec.merged(point.ambient_grad, direction)
    slope, terms = vec.dot(grad, along), vec.dot(vec.each(jnp.abs, grad), vec.each(jnp.abs, along))
    return slope, slope < -vec.epsilon(direction) * terms
