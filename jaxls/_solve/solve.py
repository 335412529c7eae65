"""A whole solve: open the state, descend and verify in rounds, and report."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.packing import Packed, pack
from jaxls._core.parts import options_as, part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select, when
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.steppers.trials import of_start, request
from jaxls._problem.space import Point, Space
from jaxls._solve import implicit
from jaxls._solve.call import Call, Pulse, initial_state
from jaxls._solve.descend import can_descend, tick
from jaxls._solve.monitoring import continued
from jaxls._solve.rule import Action, Claim, Finding, Quality, Situation
from jaxls._solve.saved import load, store
from jaxls._solve.state import Caps, State
from jaxls._verify.inspection import is_small
from jaxls._verify.thresholds import LEADING
from jaxls.result import Result
from jaxls.status import Status


@part
class Rounds:
    """The loop of a solve with no constraints: descend until the rule makes a claim, verify it."""

    def begin(self, call: Call) -> tuple[State, Caps]:
        return open_state(typed(call))

    def can_tick(self, call: Call, running: Any) -> Array:
        return can_descend(*running)

    def tick(self, call: Call, running: Any) -> tuple[State, Caps]:
        return tick(typed(call), running[0]), running[1]

    def verifies(self, call: Call) -> bool:
        return call.rule.verifies(call.stepper)

    def verify(self, call: Call, running: Any) -> tuple[State, Caps]:
        return verify(typed(call), *running), running[1]

    def is_open(self, call: Call, running: Any) -> Array:
        return is_open(call, *running)

    def pulse(self, call: Call, running: Any) -> Pulse:
        state = running[0]
        return Pulse(
            is_open=is_open(call, *running),
            nit=state.nit,
            nfev=state.nfev,
            x=state.point.x,
            value=state.point.value,
            grad_norm=state.grad_norm,
        )

    def report(self, call: Call, running: Any) -> Result:
        return report(typed(call), *running)

    def differentiable(self, call: Call, result: Result) -> Result:
        return implicit.differentiable(call.problem, result)

    def with_structure(self, result: Result) -> Result:
        return result


@part
class Continued(Rounds):
    """The rest of a solve that its `first_part` left in doubt."""

    state: Packed

    def begin(self, call: Call) -> tuple[State, Caps]:
        return self.state.tree(), Rounds.begin(self, call)[1]


def first_part(call: Call, x: Vector) -> Call | None:
    """The call without the inquiry, if a second program can make that for points like x."""
    rule: Any = call.rule
    if not (isinstance(call.loop, Rounds) and rule.inquires and is_small(call.problem.space, x)):
        return None
    rule = dataclasses.replace(rule, inquires=False, hands_over=True)
    return dataclasses.replace(call, rule=rule, keep_state=True)


def second_part(call: Call, state: Packed) -> Call:
    """What finishes a first part that has ended `UNVERIFIED` with this state."""
    return dataclasses.replace(call, loop=Continued(state))


def is_open(call: Call, state: State, caps: Caps) -> Array:
    return can_descend(state, caps) | _can_verify(call, state, caps)


def _has_claim_to_verify(call: Call, state: State, caps: Caps) -> Array:
    affordable = state.nfev + call.rule.least_evaluations <= caps.nfev
    return state.running & state.has_claim & affordable


def _can_verify(call: Call, state: State, caps: Caps) -> Array:
    is_able = call.rule.inquires or state.claim < Claim.DOUBT.value
    return _has_claim_to_verify(call, state, caps) & is_able


def verify(call: Call, state: State, caps: Caps) -> State:
    """Let the rule examine its claim, if there is one."""
    if not call.rule.verifies(call.stepper):
        return state
    wanted = _can_verify(call, state, caps)

    def examine(state: State) -> State:
        situation = Situation(
            problem=call.problem,
            stepper=call.stepper,
            memory=state.memory,
            point=state.point,
            claim=state.claim,
            ending=state.progress.failure,
            start_value=state.progress.start_value,
            effort=state.nit + state.work.products,
            # Side by side with others, a problem with no claim must not keep them waiting.
            budget=jnp.where(wanted, caps.nfev - state.nfev, 0),
        )
        rule, finding = call.rule.verify(state.rule, situation)
        state = state._replace(
            rule=rule,
            claim=finding.claim,
            nfev=state.nfev + finding.evaluations,
            work=state.work.plus(finding.work),
            # The best trial is still the point itself. Naming one array for both saves memory.
            trials=state.trials._replace(best=state.point),
        )
        return _act_on(call, finding, state)

    return seldom(wanted, examine, state)


def _act_on(call: Call, finding: Finding, state: State) -> State:
    """End the solve, or give `descend` a step or a new start."""
    is_due = lambda action: ~state.has_claim & (finding.action == action.value)
    with_verdict = state.progress._replace(failure=finding.status)

    def step(state: State) -> State:
        trials = request(state.trials, state.point, finding.vector, finding.ceiling)
        return state._replace(trials=trials, progress=with_verdict)

    def restart(state: State) -> State:
        # A point with no value makes `descend` evaluate it as a start.
        value = jnp.full_like(state.point.value, jnp.nan)
        point = state.point._replace(x=finding.vector, value=value)
        return state._replace(
            point=point,
            lowest=state.lowest and point,
            trials=of_start(call.stepper.search, point),
            memory=call.stepper.learner.reset(state.memory),
            progress=with_verdict,
        )

    def if_due(action: Action, update: Callable[[State], State], state: State) -> State:
        if vec.exceeds(vec.dimension(state.point.x), vec.LARGE):  # a branch holds two more vectors
            return select(is_due(action), vec.cast_like(update(state), state), state)
        return when(is_due(action), update, state)

    after = if_due(Action.STEP, step, state)
    if call.rule.inquires:
        after = if_due(Action.RESTART, restart, after)
    return after._replace(status=jnp.where(is_due(Action.GO_ON), finding.status, state.status))


def typed(call: Call) -> Call:
    stepper, rule = options_as(vec.scalar_dtype(call.x0), (call.stepper, call.rule))
    return dataclasses.replace(call, stepper=stepper, rule=rule)


def _layout(tree: Any) -> Any:
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _suits(space: Space, point: Point) -> Array:
    """Whether a saved point would be the same under these bounds, which are not saved."""
    sides, grad = space.sides, space.gradient(point.x, point.ambient_grad)
    freed = sides.any(lambda a, b, *_: (a == 0) != (b == 0), grad, point.grad)
    outside = sides.any(lambda x, low, high: ~((low <= x) & (x <= high)), point.x)
    return sides.are_valid() & jnp.logical_not(freed | outside)


def _resumed(call: Call, fresh: State, saved: State) -> State:
    history = continued(saved.history, fresh.history)
    saved = saved._replace(history=history)
    # Under another rule or search, the solve begins again at the saved point with its curvature.
    again = initial_state(call, saved.point.x)._replace(
        nit=saved.nit, nfev=saved.nfev, work=saved.work, memory=saved.memory, history=history
    )
    if _layout(again) != _layout(saved):
        return again
    paused = (saved.status == Status.STOPPED.value) | (saved.status == Status.INTERRUPTED.value)
    saved = saved._replace(status=first_of((paused, Status.RUNNING), otherwise=saved.status))
    same = (
        jnp.all(saved.tolerances == fresh.tolerances)
        & _suits(call.problem.space, saved.point)
        & _suits(call.problem.space, saved.trials.best)
    )
    return select(same, saved, again)


def open_state(call: Call) -> tuple[State, Caps]:
    for memory in (call.warm_memory, call.resume and call.resume.direction):
        if memory is not None and _layout(memory) != _layout(call.stepper.learner.init(call.x0)):
            raise ValueError(
                "The saved state does not fit this call. Use the method, shapes and dtypes of the "
                "solve that it came from."
            )
    state = initial_state(call, call.x0)
    if call.resume is not None:
        state = _resumed(call, state, load(call.resume))
    return state, call.caps(state.nit, state.nfev)


def leaders(x: Vector, runs_away: Array) -> Vector:
    """The entries of x that lead the way, if it runs away."""
    least = jnp.where(runs_away, LEADING * vec.max_abs(x), jnp.inf)
    return vec.each(lambda leaf: jnp.abs(leaf).astype(least.dtype) > least, x)


def _quality(call: Call, state: State, status: Array, x: Vector) -> Quality:
    """With the entries that a plateau leaves undetermined, or that lead the way to −inf."""
    falling = leaders(x, status == Status.UNBOUNDED.value)
    if (found := call.rule.quality(state.rule)) is None:
        no, unknown = jnp.asarray(False), jnp.full_like(state.grad_norm, call.monitor.missing)
        return Quality(accuracy=unknown, verified=no, is_redundant=no, runaway=falling)
    known = jnp.where(jnp.isfinite(found.accuracy), found.accuracy, call.monitor.missing)
    return found._replace(
        accuracy=jnp.where(found.is_redundant, jnp.inf, known),
        verified=found.verified & (status == Status.CONVERGED.value),
        runaway=select(status == Status.PLATEAU.value, found.runaway, falling),
    )


def report(call: Call, state: State, caps: Caps) -> Result:
    """The result, with its trees still as tuples of leaves."""
    problem, point, grad_norm = call.problem, state.point, state.grad_norm
    status = first_of(
        (_has_claim_to_verify(call, state, caps), Status.UNVERIFIED),
        (state.running & ~state.has_claim & (state.nit >= caps.nit), Status.MAXITER),
        (state.running, Status.MAXFEV),
        otherwise=state.status,
    )
    success = call.rule.is_success(status)
    if state.lowest is not None:
        # With fixed steps, a spent budget returns the textbook's last iterate.
        last = success | (status == Status.SADDLE.value) | (status == Status.STOPPED.value)
        point = select(last | (state.running & (not call.stepper.recovers)), point, state.lowest)
        grad_norm = problem.space.gradient_size(point.x, point.grad)
    if call.monitor.avoids_nan:
        # A search may hold a NaN for "no estimate", which it treats as it does infinity.
        search = jax.tree.map(
            lambda a: jnp.where(a == a, a, jnp.inf).astype(a.dtype), state.trials.outcome
        )
        state = state._replace(trials=state.trials._replace(outcome=search))
    quality = _quality(call, state, status, point.x)
    return Result(
        x=point.x,
        fun=point.value,
        jac=problem.space.report(point),
        aux=point.aux,
        success=success,
        status=status,
        nit=state.nit,
        nfev=state.nfev,
        nhev=state.work.hessians,
        nhvp=state.work.products,
        grad_norm=grad_norm,
        accuracy=quality.accuracy,
        hess_inv=call.stepper.learner.inverse_hessian(state.memory),
        history=state.history,
        packed_state=pack(state, view=store) if call.keep_state else None,
        runaway=quality.runaway,
        active_mask=problem.space.sides.active_mask(point.x, point.ambient_grad),
        verified=quality.verified,
    )


def with_structure(call: Call, result: Result) -> Result:
    unflatten, history = call.treedef.unflatten, result.history
    if history is not None and history.x is not None:
        history = history._replace(x=unflatten(history.x))
    return call.loop.with_structure(result)._replace(
        minima=result.minima and result.minima._replace(x=unflatten(result.minima.x)),
        x=unflatten(result.x),
        jac=unflatten(result.jac),
        runaway=unflatten(result.runaway),
        active_mask=unflatten(result.active_mask),
        history=history,
    )
