"""The loop of `minimize`: each tick evaluates the objective once and acts on what it learns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.site import Move, Site
from jaxls._core.vectors import first_of, select
from jaxls._drivers import aiming, confirmation, monitoring, stopping
from jaxls._drivers import attempt as attempts
from jaxls._drivers.attempt import Attempt, Rounding
from jaxls._drivers.confirmation import Confirmation
from jaxls._drivers.monitoring import History, Iterate
from jaxls._drivers.problem import Problem
from jaxls._drivers.state import SolveState, Task
from jaxls.status import SearchStatus, Status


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

    def absorb(carry: tuple[Attempt, Confirmation, Array]) -> tuple[Attempt, Confirmation, Array]:
        start_value = state.watch.start_value.astype(state.length.dtype)
        return confirmation.absorb_probe(problem, state.here, *carry[:2], start_value, state.nit)

    probed = (attempt.mode == attempts.PROBE) & ~state.starting
    attempt, pending, status = vec.when(probed, absorb, (attempt, pending, state.status))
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
    x, jac = map(task.treedef.unflatten, (here.x, task.problem.reported_gradient(here)))
    iterate = Iterate(x, here.value, jac, here.aux, state.grad_norm, step, state.nit, state.nfev)
    monitor.notify(iterate, stepped)
    if monitor.stop is None:
        return state
    stop = stepped & (state.status == Status.RUNNING.value) & monitor.stop(iterate)
    return state._replace(status=first_of((stop, Status.STOPPED), otherwise=state.status))


class _Arrival(NamedTuple):
    """How the last attempt ended."""

    moved: Array
    stuck: Array  # neither the method nor recovery can go on
    retry: Array
    nudge: Array
    x_size: Array
    length: Array  # the size of x, with a floor for x near 0
    step_size: Array


def _arrive(problem: Problem, state: SolveState) -> tuple[SolveState, _Arrival]:
    """Move to the point that the attempt kept, and decide on recovery if it kept none."""
    finished, starting, watch = state.attempt, state.starting, state.watch
    here, eps = finished.kept, problem.epsilon(state.here.x)
    moved, searched = finished.found & ~starting, finished.mode == attempts.SEARCH
    failed = ~finished.found & ~starting
    size, x_size = vec.shared((problem.space.gradient_size(here.x, here.grad), vec.max_abs(here.x)))
    step_size = finished.kept_trial.step * finished.extent
    nit = state.nit + vec.count(moved & (finished.mode != attempts.POLISH))

    first = stopping.initial_watch(
        here.value, aiming.natural_length(x_size, here.value, size), size
    )
    watch = select(starting, first, watch)
    length = x_size + eps**0.25 * watch.start_length
    after_failure = stopping.watch_failure(
        watch, finished, _rounding(problem, state).ceiling, length, eps
    )
    watch = select(failed & searched, after_failure, watch)
    watch = select(moved, stopping.watch_step(watch, here.value, size), watch)

    nudge = retry = jnp.asarray(False)
    if problem.recovers:
        if state.confirmation is None and problem.space.is_flat:
            rounded = watch.failure == Status.PRECISION_EXHAUSTED.value
            circling = watch.idle % 4 == 3
            nudge = (
                (failed | circling)
                & searched
                & rounded
                & stopping.near_miss(watch, state.tolerances)
            )
        retry = failed & searched & ~state.retrying & ~nudge
        stuck = (failed & ~retry & ~nudge) | stopping.stalled(watch, state.tolerances, nit)
    else:
        unmoved = moved & (step_size > 0) & (vec.max_abs(vec.sub(here.x, state.here.x)) == 0)
        stuck = (failed & searched) | unmoved | (size == 0)

    best = state.best
    if best is not None:
        best = select(starting | (here.value <= best.value), here, best)
    state = state._replace(
        here=here, grad_norm=size, nit=nit, watch=watch, best=best, retrying=retry
    )
    return state, _Arrival(moved, stuck, retry, nudge, x_size, length, step_size)


def _verdict(state: SolveState, before: SolveState, arrival: _Arrival) -> Array:
    """The status by the tolerances. The default rule leaves most of this to its confirmation."""
    finished, failure = before.attempt, state.watch.failure
    if state.confirmation is not None:
        hopeless = (failure == Status.UNBOUNDED.value) | (
            finished.status == SearchStatus.NONFINITE.value
        )
        confirmed = (finished.mode == attempts.POLISH) | (state.starting & (state.grad_norm == 0))
        return first_of(
            (confirmed, Status.CONVERGED),
            (arrival.stuck & hopeless, failure),
            otherwise=Status.RUNNING,
        )
    accepted = (finished.mode == attempts.SEARCH) & (finished.status == SearchStatus.ACCEPTED.value)
    rounded = arrival.stuck & (failure == Status.PRECISION_EXHAUSTED.value)
    values, lengths = (before.here.value, state.here.value), (arrival.step_size, arrival.length)
    status = stopping.tolerance_met(
        state.tolerances, state.grad_norm, accepted, values, lengths, rounded
    )
    return jnp.where(arrival.stuck & (status == Status.RUNNING.value), failure, status)


def _before_stopping(
    problem: Problem,
    state: SolveState,
    before: SolveState,
    arrival: _Arrival,
    site: Site,
    move: Move,
    fresh: Array,
) -> SolveState:
    """Where the solve would end or seems settled, look for negative curvature and confirm."""
    attempt, here, mode = state.attempt, state.here, before.attempt.mode
    running = state.status == Status.RUNNING.value
    # Newton's own step is a fair estimate of the error. Other methods must show two short steps.
    looks_back = fresh | (problem.bends or not problem.second_order)
    next_step = jnp.where(fresh | problem.bends, 0, attempt.step)
    small = problem.epsilon(here.x) ** 0.5 * arrival.length
    short = next_step * attempt.extent <= small
    short &= ~looks_back | (arrival.moved & (arrival.step_size <= small))

    escaping = jnp.asarray(False)
    if problem.second_order:
        tried = (~arrival.moved & (mode == attempts.ESCAPE)) | (mode == attempts.POLISH)
        ending = ~running | arrival.stuck
        wanted = (ending | (short & problem.recovers)) & ~tried & jnp.isfinite(state.grad_norm)
        attempt, escaping, work = aiming.escape(
            problem, here, site, arrival.x_size, state.direction, attempt, wanted
        )
        instead = Status.RUNNING if problem.recovers else Status.SADDLE
        status = first_of((escaping, instead), otherwise=state.status)
        state = state._replace(attempt=attempt, status=status, work=state.work.plus(work))

    if state.confirmation is None:
        return state

    def begin(carry: tuple[Attempt, Confirmation]) -> tuple[Attempt, Confirmation]:
        steps = (
            vec.scale(vec.count(looks_back), move.step),
            vec.scale(next_step, carry[0].direction),
        )
        return confirmation.begin_if_settled(
            problem, here, *carry, steps, arrival.stuck, state.watch.failure
        )

    wanted = running & ~escaping & (arrival.stuck | short)
    attempt, pending = vec.when(wanted, begin, (attempt, state.confirmation))
    return state._replace(attempt=attempt, confirmation=pending)


def _advance(task: Task, before: SolveState) -> SolveState:
    """An attempt has ended: move, launch the next search, and decide whether to stop."""
    problem, finished = task.problem, before.attempt
    state, arrival = _arrive(problem, before)
    here, size, moved = state.here, state.grad_norm, arrival.moved

    site = problem.site(here, size, moved=moved | state.starting, learned=True)
    informative = moved & (finished.mode != attempts.NUDGE)
    move = aiming.move_between(
        problem, before.here, finished, informative, jnp.maximum(size, before.grad_norm)
    )
    memory, last = (
        problem.direction.learn(state.direction, move, site),
        aiming.last_step(finished, state.length),
    )
    aimed = aiming.aim(
        problem, here, site, arrival.x_size, memory, finished, last, state.nit, arrival.retry
    )
    arrival = arrival._replace(stuck=arrival.stuck | (~aimed.descends & problem.recovers))
    attempt = aimed.attempt
    if state.confirmation is None and problem.space.is_flat and problem.recovers:
        attempt = aiming.nudge(here, attempt, state.nit, arrival.nudge)

    state = state._replace(
        status=_verdict(state, before, arrival),
        attempt=attempt,
        direction=aimed.direction_state,
        length=aimed.length,
        work=state.work.plus(aimed.work),
    )
    state = _before_stopping(problem, state, before, arrival, site, move, aimed.fresh)
    finite = jnp.isfinite(size + arrival.x_size) & jnp.isfinite(here.value)
    unbounded = stopping.unbounded(state.watch, finished, arrival.x_size, problem.epsilon(here.x))
    status = first_of(
        (state.starting & ~finite, Status.NONFINITE_START),
        (moved & unbounded, Status.UNBOUNDED),
        otherwise=state.status,
    )
    state = _report(task, state._replace(status=status), finished, state.nit > before.nit)
    return state._replace(starting=jnp.asarray(False))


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
