"""The hot loop, and the only code that moves x. Each tick evaluates the objective once."""

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select, when
from jaxls._linalg.vectors import first_of
from jaxls._methods.steppers.recovery import past_rounding, should_retry
from jaxls._methods.steppers.rounding import Rounding, rounding_at
from jaxls._methods.steppers.stepper import Origin, last_step, move_of, natural_length, try_step
from jaxls._solve import progress
from jaxls._solve.call import Call
from jaxls._solve.monitoring import Iterate
from jaxls._solve.progress import Progress
from jaxls._solve.rule import Claim, Step
from jaxls._solve.state import Caps, State
from jaxls.status import Status


def tick(call: Call, state: State) -> State:
    memory, trials, work = try_step(
        call.stepper, call.problem, state.point, state.memory, state.trials, _rounding(call, state)
    )
    state = state._replace(
        memory=memory, trials=trials, nfev=state.nfev + 1, work=state.work.plus(work)
    )
    return when(~trials.running, lambda state: _finish_step(call, state), state)


def can_descend(state: State, caps: Caps) -> Array:
    within = (state.nit < caps.nit) & (state.nfev < caps.nfev)
    return state.running & ~state.has_claim & (within | state.starting)


def _rounding(call: Call, state: State) -> Rounding:
    value, so_far = state.point.value.astype(state.grad_norm.dtype), state.progress
    return rounding_at(call.problem.epsilon(state.point.x), value, so_far.start_value, so_far.noise)


def _finish_step(call: Call, before: State) -> State:
    """Move to the best trial, learn from it, begin the next step, and let the rule make a claim."""
    problem, stepper, finished = call.problem, call.stepper, before.trials
    point, starting = finished.best, before.starting
    moved = finished.outcome.found & ~starting
    grad_norm, x_max = vec.shared(
        (problem.space.gradient_size(point.x, point.grad), vec.max_abs(point.x))
    )
    nit, so_far = before.nit + vec.count(moved), _progress(call, before, grad_norm, x_max)

    info = problem.local_info(point, grad_norm, moved=finished.outcome.found, learned=True)
    larger_norm = jnp.maximum(grad_norm, before.grad_norm)
    move = move_of(stepper, problem, before.point, finished, moved, larger_norm)
    memory = stepper.learner.learn(before.memory, move, info)
    retry = should_retry(stepper, finished, before.retrying)
    origin = Origin(point=point, info=info, x_max=x_max, last=last_step(finished), iteration=nit)
    begun = stepper.begin(origin, memory, finished, retry)

    near = call.rule.is_near(so_far.best_grad_norm)
    stalled = progress.is_stalled(so_far, near, nit)
    begun = past_rounding(
        stepper, origin, begun, near, retry, so_far.failure, _rounding(call, before)
    )
    step = Step(
        finished=finished,
        vector=move.step,
        moved=moved,
        previous_value=before.point.value,
        start_value=so_far.start_value,
        grad_norm=grad_norm,
        x_max=x_max,
        x_scale=_x_scale(call, so_far, x_max),
        stuck=(~finished.outcome.found & ~retry) | stepper.is_stuck(begun, finished, move, stalled),
        failure=so_far.failure,
        verdict=before.progress.failure,
        following=begun,
    )
    status, claim, ending = call.rule.claim(problem, stepper, before.rule, step)
    finite = jnp.isfinite(grad_norm + x_max) & jnp.isfinite(point.value)
    unbounded = progress.is_unbounded(so_far, finished, x_max, problem.epsilon(point.x))
    status = first_of(
        (starting & ~finite, Status.NONFINITE_START),
        (moved & unbounded & (not problem.objective.is_bounded_below), Status.UNBOUNDED),
        otherwise=status,
    )
    lowest = before.lowest
    state = before._replace(
        status=status,
        claim=claim,
        nit=nit,
        work=before.work.plus(begun.work),
        point=point,
        grad_norm=grad_norm,
        lowest=None if lowest is None else select(point.value > lowest.value, lowest, point),
        trials=begun.trials,
        memory=begun.memory,
        retrying=retry,
        progress=so_far._replace(failure=ending),
    )
    return _show(call, state, step)


def _x_scale(call: Call, so_far: Progress, x_max: Array) -> Array:
    """The size of x. A share of the start's size keeps it from vanishing with an answer of 0."""
    return x_max + call.problem.epsilon(call.x0) ** 0.25 * so_far.start_length


def _progress(call: Call, before: State, grad_norm: Array, x_max: Array) -> Progress:
    finished, so_far, rounding = before.trials, before.progress, _rounding(call, before)
    value, x_scale = finished.best.value, _x_scale(call, so_far, x_max)

    previous = before.point.value
    after = progress.after_step(so_far, finished, previous, grad_norm, x_scale, rounding.eps)
    # A step that the rule asked for is progress, but a perturbation is not.
    helped = finished.requested & jnp.logical_not(call.rule.is_near(so_far.best_grad_norm))
    idle = jnp.where(helped, 0, after.steps_without_progress)
    after = after._replace(steps_without_progress=idle)

    def with_no_step(_: Progress) -> Progress:
        first = progress.at_start(value, natural_length(x_max, value, grad_norm), grad_norm)
        failed = progress.after_failure(so_far, finished, rounding, x_scale)
        # The rule has already said what it means if its own step fails.
        return select(before.starting, first, select(finished.requested, so_far, failed))

    has_no_step = ~finished.outcome.found | before.starting
    return when(has_no_step, with_no_step, vec.cast_like(after, so_far))


def _show(call: Call, state: State, step: Step) -> State:
    """Show the new point to the history, the callback and the user's stopping test."""
    monitor, point, outcome = call.monitor, state.point, step.finished.outcome
    iterate = Iterate(
        x=call.treedef.unflatten(point.x),
        fun=point.value,
        jac=call.treedef.unflatten(call.problem.space.report(point)),
        aux=point.aux,
        grad_norm=state.grad_norm,
        step=outcome.trial.step,
        nit=state.nit,
        nfev=state.nfev,
    )
    iterate = monitor.view(iterate)
    history = monitor.show(state.history, iterate, step.finished.made, outcome.found, step.moved)
    state = state._replace(history=history)
    if monitor.stop is None:
        return state
    # A tolerance that is met, and only awaits a look at the curvature, comes first.
    met = (state.claim == Claim.ENDING.value) & (state.progress.failure <= Status.XTOL.value)
    stop = step.moved & state.running & ~met & monitor.stop(iterate)
    return state._replace(status=first_of((stop, Status.STOPPED), otherwise=state.status))
