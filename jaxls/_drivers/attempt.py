"""One search in progress: make a trial, show it to the search, and keep the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.site import Work
from jaxls._core.vectors import Vector, first_of, select
from jaxls._drivers.problem import Point, Problem
from jaxls.searches import Line, Trial, Verdict
from jaxls.searches._protocol import beyond
from jaxls.status import SearchStatus

# Who judges a trial. The driver's own steps are halved until f falls, and a probe is only measured.
SEARCH, ESCAPE, CORRECT, POLISH, PROBE, NUDGE = range(6)
_MAX_HALVINGS = 30


class Rounding(NamedTuple):
    """When a change in f may be rounding error, so that the slopes should speak for it."""

    ceiling: Any  # of the change
    top: Any  # of the value


class Attempt(NamedTuple):
    direction: Vector
    extent: Array  # its largest entry
    line: Line
    step: Array  # of the next trial
    search: Any
    mode: Array
    trials: Array
    status: Array
    kept: Point  # the best trial, or else the point that the search began at
    kept_trial: Trial
    found: Array
    decrease: Array
    curvature: Array
    turn: Array  # the least estimate of the step at which the slope is 0
    worst: Array  # the last non-finite trial: +inf, −inf if f was, or 0 if there was none

    @property
    def running(self) -> Array:
        return self.status == SearchStatus.RUNNING.value


class _Seen(NamedTuple):
    """A trial as it was measured."""

    point: Point
    line: Line  # for a trust region, its model's
    trial: Trial
    start_slope: Array  # the true one


class _Ruling(NamedTuple):
    """The fields of an attempt that a trial changes, but for vectors, which a branch would copy."""

    step: Array
    search: Any
    status: Array
    kept_trial: Trial
    found: Array
    decrease: Array
    curvature: Array
    turn: Array
    worst: Array


def idle(search: Any, here: Point) -> Attempt:
    """A probe of `here` itself."""
    zero, no = jnp.zeros((), vec.scalar_dtype(here.x)), jnp.asarray(False)
    line = Line(zero, zero, jnp.int32(0))
    state = search.start(None, line, zero + 1)[0]
    return Attempt(
        vec.zeros_like(here.x), zero, line, zero, state, jnp.int32(PROBE), jnp.int32(0),
        jnp.int32(SearchStatus.RUNNING), here, Trial(zero, zero, zero), no, no, no, zero, zero,
    )  # fmt: skip


def launch(
    attempt: Attempt, mode: Any, direction: Vector, extent: Array, line: Line, step: Any
) -> Attempt:
    zero, no = jnp.zeros_like(attempt.step), jnp.asarray(False)
    launched = Attempt(
        direction, extent, line, step, attempt.search, mode, jnp.int32(0),
        jnp.int32(SearchStatus.RUNNING), attempt.kept, Trial(zero, zero, line.slope), no, no, no,
        zero + jnp.inf, zero,
    )  # fmt: skip
    return vec.cast_like(launched, attempt)


def launch_search(
    search: Any, attempt: Attempt, direction: Vector, extent: Array, line: Line, step: Array
) -> Attempt:
    state, step = search.start(attempt.search, line, step)
    step = jnp.minimum(step, search.max_step)
    return launch(attempt._replace(search=state), SEARCH, direction, extent, line, step)


def launch_along(attempt: Attempt, mode: Any, problem: Problem, here: Point, v: Vector) -> Attempt:
    """Begin one of the driver's own steps, from `here` to here + v."""
    line = attempt.line._replace(value=here.value, slope=vec.dot(here.ambient_grad, v))
    return launch(attempt._replace(kept=here), mode, v, vec.max_abs(v), line, 1.0)


def _halve(attempt: Attempt, line: Line, trial: Trial) -> Verdict:
    decrease = (trial.change < 0) & (trial.change <= 1e-4 * trial.step * line.slope)
    return Verdict(
        decrease,
        trial.step / 2,
        decrease,
        jnp.asarray(False),
        (attempt.mode == POLISH) | (attempt.mode == NUDGE),
    )


def _is_finite(attempt: Attempt, trial: Trial) -> Array:
    return jnp.isfinite(trial.change + trial.slope) & jnp.isfinite(
        4 * attempt.step * attempt.extent
    )


def _is_drowned(problem: Problem, seen: _Seen, rounding: Rounding | None) -> Array:
    """Whether the change in f may be rounding error, and the slopes allow no more."""
    if rounding is None or not problem.recovers:
        return jnp.asarray(False)
    trial, eps = seen.trial, problem.epsilon(seen.point.x)
    change = jnp.abs(trial.change)
    slopes_allow = trial.step * jnp.maximum(jnp.abs(seen.start_slope), jnp.abs(trial.slope))
    drowned = slopes_allow <= jnp.maximum(change, 16 * eps * jnp.abs(seen.line.value))
    drowned = (drowned & (change <= rounding.ceiling)) | (change == 0)
    return drowned & (seen.point.value <= rounding.top)


def _deliberate(
    problem: Problem, attempt: Attempt, seen: _Seen, rounding: Rounding | None
) -> tuple[_Ruling, Array]:
    """The ruling on any trial, and whether to keep that trial's point."""
    point, line, trial, start_slope = seen
    search, own, probe = problem.search, attempt.mode != SEARCH, attempt.mode == PROBE
    finite = _is_finite(attempt, trial)
    trial = select(finite, trial, beyond(line)._replace(step=trial.step))
    rise = trial.slope - start_slope

    useful = finite
    if rounding is not None and problem.recovers:
        # The approximate Wolfe conditions: the trapezoid rule stands in for a drowned change.
        drowned = finite & _is_drowned(problem, seen, rounding)
        escapes = (attempt.mode == ESCAPE) & (rise < 0)
        useful &= ~drowned | (trial.change < 0) | (rise > 0) | escapes
        estimate = trial.step * (start_slope + trial.slope) / 2
        trial = trial._replace(change=jnp.where(drowned, estimate, trial.change))
        probe |= (attempt.mode == NUDGE) & finite & (point.value <= rounding.top)

    trial, useful, finite = vec.shared((trial, useful, finite))
    state, verdict = search.judge(attempt.search, line, trial)
    verdict = select(own, _halve(attempt, line, trial), verdict)
    accept = verdict.accept & useful
    keep = probe | accept | (useful & verdict.decrease & (trial.change < attempt.kept_trial.change))

    verdict, accept, keep = vec.shared((verdict, accept, keep))
    step = jnp.where(own, verdict.step, jnp.minimum(verdict.step, search.max_step))
    at_cap = ~own & (attempt.step >= search.max_step) & (verdict.step >= attempt.step)
    unmoved = vec.when(
        (point.value == attempt.kept.value) & (step < 1.5 * attempt.step),
        lambda _: vec.max_abs(vec.sub(point.x, attempt.kept.x)) == 0,
        jnp.asarray(False),
    )
    spent = attempt.trials >= jnp.where(own, _MAX_HALVINGS, search.max_trials)
    status = first_of(
        (probe | accept, SearchStatus.ACCEPTED),
        (~finite & (not problem.recovers), SearchStatus.NONFINITE),
        (at_cap, SearchStatus.MAX_STEP),
        (verdict.accept | verdict.stalled | unmoved | ~(step > 0), SearchStatus.STALLED),
        (spent, SearchStatus.MAX_TRIALS),
        otherwise=SearchStatus.RUNNING,
    )
    turn = jnp.where(finite & (rise > 0), trial.step * (-start_slope / rise), jnp.inf)
    # The first step is the method's own estimate.
    turn = jnp.where(attempt.trials == 1, jnp.minimum(turn, trial.step), turn)
    sign = jnp.where(point.value == -jnp.inf, -jnp.inf, jnp.inf)
    ruling = _Ruling(
        step=step,
        search=select(own, attempt.search, state),
        status=status,
        kept_trial=select(keep, trial, attempt.kept_trial),
        found=attempt.found | keep,
        decrease=jnp.where(keep, verdict.decrease, attempt.decrease),
        curvature=jnp.where(keep, verdict.curvature, attempt.curvature),
        turn=jnp.minimum(attempt.turn, turn),
        worst=jnp.where(finite, attempt.worst, sign),
    )
    return ruling, keep


def _judge(problem: Problem, attempt: Attempt, seen: _Seen, rounding: Rounding | None) -> Attempt:
    """Most trials are plainly acceptable, and skip the work of choosing another.

    The branch also fixes the trial's numbers. Without it, XLA may compute them anew for each use,
    with different rounding, so that one trial is both accepted and not kept.
    """
    attempt = attempt._replace(trials=attempt.trials + 1)
    state, verdict = problem.search.judge(attempt.search, seen.line, seen.trial)
    plain = _is_finite(attempt, seen.trial) & ~_is_drowned(problem, seen, rounding)
    plain &= verdict.accept & verdict.decrease & verdict.curvature & (attempt.mode == SEARCH)
    yes = jnp.asarray(True)
    before = _Ruling(*(getattr(attempt, name) for name in _Ruling._fields))
    accepted = before._replace(
        search=state if getattr(problem.search, "remembers", False) else attempt.search,
        status=jnp.asarray(SearchStatus.ACCEPTED.value),
        kept_trial=seen.trial,
        found=yes,
        decrease=yes,
        curvature=yes,
    )
    ruling, keep = lax.cond(
        plain,
        lambda: vec.cast_like((accepted, yes), (before, yes)),
        lambda: vec.cast_like(_deliberate(problem, attempt, seen, rounding), (before, yes)),
    )
    return attempt._replace(**ruling._asdict(), kept=select(keep, seen.point, attempt.kept))


def try_step(
    problem: Problem, here: Point, attempt: Attempt, model: Any, rounding: Rounding | None
) -> tuple[Attempt, Any, Work]:
    """Evaluate the objective once. This is its only call site in any driver.

    `model` is the state of a trust region's model, which shapes each trial and learns from it.
    """
    direction, multiple, line, work = attempt.direction, attempt.step, attempt.line, Work()
    step, start_slope = attempt.step, line.slope
    if problem.bends:

        def bend() -> tuple[Vector, Array, Array, Array, Array]:
            bent = problem.direction.bend(model, problem.site(here), attempt.step)
            length = bent.length
            unit = vec.scale(vec.ratio(1, length), bent.step)
            slope = vec.dot(here.ambient_grad, unit)
            return unit, length, bent.change / length, slope, jnp.int32(bent.work.products)

        straight = direction, step, line.slope, line.slope, jnp.int32(0)
        direction, step, model_slope, start_slope, products = lax.cond(
            attempt.mode == SEARCH, bend, lambda: straight
        )
        multiple, line, work = step, line._replace(slope=model_slope), Work(products=products)
        attempt = attempt._replace(
            direction=direction,
            extent=vec.max_abs(direction),
            line=line._replace(slope=start_slope),
        )

    x, velocity = problem.space.curve(here.x, direction, multiple)
    point = problem.evaluate(x)
    point = point._replace(value=point.value.astype(here.value.dtype))
    change = (point.value - here.value).astype(step.dtype)
    trial = Trial(step, change, vec.dot(point.ambient_grad, velocity))

    if problem.bends:
        seen = problem.direction.observe(model, vec.sub(x, here.x), vec.sub(point.grad, here.grad))
        model = select((attempt.mode == SEARCH) & jnp.isfinite(change), seen, model)
    return _judge(problem, attempt, _Seen(point, line, trial, start_slope), rounding), model, work


def run_search(
    problem: Problem,
    here: Point,
    attempt: Attempt,
    descends: Array,
    model: Any,
    rounding: Rounding | None,
) -> tuple[Attempt, Any]:
    """Make trials until a launched attempt ends, unless it cannot begin."""
    status = first_of(
        (~jnp.isfinite(here.value) | ~jnp.isfinite(attempt.line.slope), SearchStatus.NONFINITE),
        (~descends & problem.recovers, SearchStatus.NOT_DESCENT),
        otherwise=attempt.status,
    )
    return lax.while_loop(
        lambda carry: carry[0].running,
        lambda carry: try_step(problem, here, *carry, rounding)[:2],
        (attempt._replace(status=status), model),
    )
