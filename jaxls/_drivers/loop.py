"""The loop of `minimize`: each tick evaluates the objective once and acts on what it learns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Work
from jaxls._core.vectors import Vector, first_of, select
from jaxls._drivers import aiming, confirmation, monitoring, stopping
from jaxls._drivers import attempt as attempts
from jaxls._drivers.attempt import Attempt, Rounding
from jaxls._drivers.confirmation import Confirmation
from jaxls._drivers.monitoring import History, Iterate, Monitor
from jaxls._drivers.problem import Point, Problem
from jaxls._drivers.stopping import Rules, Watch
from jaxls.status import SearchStatus, Status

FORMAT_VERSION = 1


class SolveState(NamedTuple):
    """Everything needed to resume a solve. Its layout is a saved format."""

    version: Array
    status: Array
    nit: Array
    nfev: Array
    work: Work
    here: Point
    grad_norm: Array
    best: Point | None  # only where the search may go uphill
    attempt: Attempt
    direction: Any
    length: Array  # of the direction
    starting: Array  # `here` has not been evaluated yet
    retrying: Array
    watch: Watch
    confirmation: Confirmation | None
    tolerances: Array
    history: History | None


@part
class Task:
    """One call of `minimize`."""

    problem: Problem
    x0: Vector
    treedef: Any
    rules: Rules
    tolerances: Any  # gtol, ftol, xtol
    budgets: Any  # maxiter, maxfev
    monitor: Monitor
    resume: SolveState | None
    warm_direction: Any
    keep_state: bool


def initial_state(task: Task, x: Vector) -> SolveState:
    problem = task.problem
    value, _, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.shapes)
    on_manifold = problem.space.contains(x, max(vec.epsilon(x), jnp.finfo(jnp.float32).eps) ** 0.5)
    x = problem.space.settle(x, on_manifold)
    ambient = None if problem.space.is_flat else vec.zeros_like(x)
    here = Point(x, value, vec.zeros_like(x), ambient, aux)
    zero, none = jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0)
    off_manifold = ~on_manifold & jnp.isfinite(vec.max_abs(x))
    return SolveState(
        version=jnp.int32(FORMAT_VERSION),
        status=first_of((off_manifold, Status.OFF_MANIFOLD), otherwise=Status.RUNNING),
        nit=none,
        nfev=none,
        work=Work(none, none),
        here=here._replace(value=value + jnp.nan),
        grad_norm=zero + jnp.nan,
        best=None
        if getattr(problem.search, "monotone", True)
        else here._replace(value=value + jnp.nan),
        attempt=attempts.idle(problem.search, here),
        direction=problem.direction.init(x) if task.warm_direction is None else task.warm_direction,
        length=zero,
        starting=jnp.asarray(True),
        retrying=jnp.asarray(False),
        watch=stopping.initial_watch(value, zero, zero),
        confirmation=confirmation.initial(problem, x) if task.rules.default else None,
        tolerances=jnp.asarray(task.tolerances, zero.dtype),
        history=task.monitor.empty_history(x, value),
    )


def reported_gradient(problem: Problem, point: Point) -> Vector:
    """What `jax.grad` would give in flat space, and the Riemannian gradient on a manifold."""
    return vec.conj(point.grad) if problem.space.is_flat else point.grad


def _rounding(problem: Problem, state: SolveState) -> Rounding:
    value = jnp.abs(state.here.value).astype(state.length.dtype)
    ceiling = jnp.maximum(problem.epsilon(state.here.x) ** 0.5 * value, state.watch.noise)
    return Rounding(ceiling, state.watch.start_value)


def _trial(problem: Problem, state: SolveState) -> SolveState:
    model = state.direction if problem.bends else None
    attempt, model, work = attempts.try_step(
        problem, state.here, state.attempt, model, _rounding(problem, state)
    )
    state = state._replace(attempt=attempt, nfev=state.nfev + 1, work=state.work.plus(work))
    if problem.bends:
        state = state._replace(direction=model)
    if (pending := state.confirmation) is None:
        return state

    def absorb() -> tuple[Attempt, Confirmation, Array]:
        start_value = state.watch.start_value.astype(state.length.dtype)
        absorbed = confirmation.absorb_probe(
            problem, state.here, attempt, pending, start_value, state.watch.creeping, state.nit
        )
        return vec.cast_like(absorbed, unchanged)

    unchanged = attempt, pending, state.status
    probed = (attempt.mode == attempts.PROBE) & ~state.starting
    attempt, pending, status = lax.cond(probed, absorb, lambda: unchanged)
    return state._replace(attempt=attempt, confirmation=pending, status=status)


def _report(task: Task, state: SolveState, finished: Attempt, stepped: Array) -> SolveState:
    """Show the new point to the history, the callback and the user's stopping test."""
    monitor, here, step = task.monitor, state.here, finished.kept_trial.step
    row = History(here.value, state.grad_norm, step, finished.trials, here.x)
    history = monitoring.record(state.history, row, state.nit, stepped | state.starting)
    polished = finished.found & (finished.mode == attempts.POLISH)
    if history is not None:
        last = jax.tree.map(lambda rows: rows[jnp.minimum(state.nit, len(rows) - 1)], history)
        row = row._replace(step=last.step, trials=last.trials)
        history = monitoring.record(history, row, state.nit, polished)
    state = state._replace(history=history)
    if monitor.stop is None and monitor.callback is None:
        return state
    x, jac = map(task.treedef.unflatten, (here.x, reported_gradient(task.problem, here)))
    iterate = Iterate(x, here.value, jac, here.aux, state.grad_norm, step, state.nit, state.nfev)
    monitor.notify(iterate, stepped)
    if monitor.stop is None:
        return state
    stop = stepped & (state.status == Status.RUNNING.value) & monitor.stop(iterate)
    return state._replace(status=first_of((stop, Status.STOPPED), otherwise=state.status))


def _advance(task: Task, state: SolveState) -> SolveState:
    """A search has ended: move, decide whether to stop, and launch the next one."""
    problem, finished, starting, old = task.problem, state.attempt, state.starting, state.here
    here, eps = finished.kept, problem.epsilon(old.x)
    moved = finished.found & ~starting
    polished = finished.mode == attempts.POLISH
    stepped = moved & ~polished
    nit = state.nit + vec.count(stepped)
    size, x_size = problem.space.gradient_size(here.x, here.grad), vec.max_abs(here.x)
    step_size = finished.kept_trial.step * finished.extent
    first_watch = stopping.initial_watch(
        here.value, aiming.natural_length(x_size, here.value, size), size
    )
    watch = select(
        starting, first_watch, stopping.watch_step(state.watch, here.value, size, moved, eps)
    )
    length = x_size + eps**0.25 * watch.start_length

    site = problem.site(here, size, moved=moved | starting, learned=True)
    move = aiming.move_between(problem, old, finished, moved, jnp.maximum(size, state.grad_norm))
    direction = problem.direction.learn(state.direction, move, site)
    failed = ~moved & ~starting
    retry = failed & (finished.mode == attempts.SEARCH) & ~state.retrying & problem.recovers
    last = aiming.last_step(finished, state.length)
    aimed = aiming.aim(problem, here, site, x_size, direction, finished, last, nit, retry)
    attempt, work = aimed.attempt, state.work.plus(aimed.work)

    if problem.recovers:
        at_rest = ~aimed.descends | stopping.stalled(watch, nit)
        stuck = at_rest | (failed & ~retry)
    else:
        at_rest = (size == 0) | (moved & (step_size > 0) & (vec.max_abs(move.step) == 0))
        stuck = at_rest | (failed & (finished.mode == attempts.SEARCH))
    at_rest |= failed & ~retry & (finished.mode != attempts.SEARCH) & problem.recovers
    diagnosis = stopping.diagnose(finished, _rounding(problem, state).ceiling, length, eps)
    failure = first_of((at_rest, Status.PRECISION_EXHAUSTED), otherwise=diagnosis)

    accepted = moved & (finished.status == SearchStatus.ACCEPTED.value)
    rounded = stuck & (failure == Status.PRECISION_EXHAUSTED.value)
    status = stopping.tolerance_met(
        task.rules,
        state.tolerances,
        size,
        accepted,
        (old.value, here.value),
        (step_size, length),
        rounded,
    )
    pending = state.confirmation
    if pending is None:
        status = jnp.where(stuck & (status == Status.RUNNING.value), failure, status)
    else:
        # A correction that failed says nothing new about why the method was stuck.
        inherit = (
            failed & (finished.mode == attempts.CORRECT) & (pending.verdict != Status.RUNNING.value)
        )
        failure = jnp.where(inherit, pending.verdict, failure)
        hopeless = stuck & (
            (failure == Status.UNBOUNDED.value) | (finished.status == SearchStatus.NONFINITE.value)
        )
        status = first_of(
            (polished | (starting & (size == 0)), Status.CONVERGED),
            (hopeless, failure),
            otherwise=status,
        )

    # Newton's own step is a fair estimate of the error. Other methods must show two short steps.
    sure = problem.second_order and not problem.bends
    next_size = jnp.where(aimed.fresh | problem.bends, 0, attempt.step * attempt.extent)
    looks_back = ~(sure & ~aimed.fresh)
    short = (next_size <= eps**0.5 * length) & (
        ~looks_back | (moved & (step_size <= eps**0.5 * length))
    )
    running = status == Status.RUNNING.value
    finite = jnp.isfinite(size + x_size) & jnp.isfinite(here.value)

    escaping = jnp.asarray(False)
    if problem.second_order:
        tried = failed & (finished.mode == attempts.ESCAPE)
        wanted = (~running | stuck | short) & ~tried & ~polished & finite
        attempt, escaping, more = aiming.escape(
            problem, here, site, x_size, aimed.direction_state, attempt, wanted
        )
        work = work.plus(more)
        instead = Status.RUNNING if problem.recovers else Status.SADDLE
        escaping &= problem.recovers | ~running | stuck
        status = first_of((escaping, instead), otherwise=status)

    if pending is not None:
        unchanged = attempt, pending

        def begin() -> tuple[Attempt, Confirmation]:
            back = vec.scale(vec.count(looks_back), move.step)
            ahead = vec.scale(jnp.where(next_size > 0, attempt.step, 0), attempt.direction)
            begun = confirmation.begin_if_settled(
                problem, here, *unchanged, (back, ahead), stuck, failure
            )
            return vec.cast_like(begun, unchanged)

        attempt, pending = lax.cond(running & ~escaping & (stuck | short), begin, lambda: unchanged)

    status = first_of(
        (starting & ~finite, Status.NONFINITE_START),
        (moved & stopping.unbounded(watch, finished, x_size, eps), Status.UNBOUNDED),
        otherwise=status,
    )
    best = (
        state.best
        if state.best is None
        else select(starting | (here.value <= state.best.value), here, state.best)
    )
    advanced = state._replace(
        status=status,
        nit=nit,
        work=work,
        here=here,
        grad_norm=size,
        best=best,
        attempt=attempt,
        direction=aimed.direction_state,
        length=aimed.length,
        retrying=retry,
        watch=watch,
        confirmation=pending,
    )
    advanced = _report(task, advanced, finished, stepped)._replace(starting=jnp.asarray(False))
    return vec.cast_like(advanced, state)


def is_open(state: SolveState, limits: Array) -> Array:
    """Whether the solve goes on, given the most steps and evaluations."""
    within = (state.nit < limits[0]) & (state.nfev < limits[1])
    return (state.status == Status.RUNNING.value) & (within | state.starting)


def run(task: Task, state: SolveState, limits: Array) -> SolveState:
    problem = task.problem

    def search_ended(state: SolveState) -> Array:
        return ~state.attempt.running & (state.status == Status.RUNNING.value)

    def tick(state: SolveState) -> SolveState:
        if nested:
            state = lax.while_loop(searching, lambda s: _trial(problem, s), state)
        else:
            state = _trial(problem, state)
        return vec.when(search_ended(state), lambda s: _advance(task, s), state)

    def searching(state: SolveState) -> Array:
        return state.attempt.running & is_open(state, limits)

    # Real batching turns a conditional into a select, which would pay for a Hessian on each trial.
    nested = problem.second_order
    return lax.while_loop(lambda s: is_open(s, limits), tick, state)
