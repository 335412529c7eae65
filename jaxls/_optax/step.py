"""One step of a solver in an optax loop, with the stepper and the recovery of `minimize`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxls._core.parts import options_as
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import Vector
from jaxls._methods.steppers.recovery import should_retry, steps_are_short, way_off_saddle
from jaxls._methods.steppers.rounding import Rounding, rounding_at
from jaxls._methods.steppers.stepper import Begun, Origin, Stepper, last_step, move_of, run_trials
from jaxls._methods.steppers.trials import Trials, of_start, request
from jaxls._optax.arguments import leaves_of, with_leaves
from jaxls._optax.held import filled, holding_zeros
from jaxls._optax.states import FORMAT_VERSION, SolverState
from jaxls._problem.problem import Problem
from jaxls.initial_steps import LastStep
from jaxls.searches import Line
from jaxls.status import SearchStatus


class Searched(NamedTuple):
    memory: Any
    trials: Trials
    evaluations: Array
    retry: Array  # the next search is the one after a failure
    done: Array


def first_state(stepper: Stepper, params: Any, memory: Any) -> SolverState:
    x = leaves_of(params)
    stepper = options_as(vec.scalar_dtype(x), stepper)
    zero, none, no = jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0), jnp.asarray(False)
    search = stepper.search.start(None, Line(value=zero, slope=zero, iteration=none), zero + 1)[0]
    state = SolverState(
        value=zero + jnp.inf,
        grad=with_leaves(params, vec.zeros_like(x)),
        grad_norm=zero,
        step_size=zero,
        trials=none,
        status=jnp.int32(SearchStatus.RUNNING),
        decrease=no,
        curvature=no,
        iteration=none,
        version=jnp.int32(FORMAT_VERSION),
        direction=memory,
        # Most searches carry nothing from step to step, so they share one format.
        search=search if stepper.remembers else None,
        last=LastStep(**dict.fromkeys(LastStep._fields, zero)),
    )
    # No two leaves share a buffer, so that the state can be donated.
    return jax.tree.map(jnp.copy, state)


def uphill(problem: Problem, x: Vector, grad: Vector) -> Vector:
    """Some callers conjugate a complex `grad` and some do not, so it is computed again."""
    return problem.objective(x)[1] if any(map(jnp.iscomplexobj, x)) else grad


def prepare(
    problem: Problem, stepper: Stepper, state: SolverState, x: Vector, value: Array, ambient: Vector
) -> tuple[Origin, Trials, Rounding]:
    """The point that the caller evaluated, and a step that has not begun."""
    point = problem.space.point(x, value.astype(problem.objective.shapes[0].dtype), ambient, None)
    trials = of_start(stepper.search, point)
    if state.search is not None:
        trials = trials._replace(outcome=trials.outcome._replace(search=state.search))
    origin = Origin(
        point=point,
        info=problem.local_info(point),
        x_max=vec.max_abs(x),
        last=state.last,
        iteration=state.iteration,
    )
    rounding = rounding_at(problem.epsilon(x), value.astype(vec.scalar_dtype(x)), point.value)
    return origin, trials, rounding


def _off_any_saddle(stepper: Stepper, origin: Origin, begun: Begun, retry: Array) -> Begun:
    """A loop has no end at which to look at the curvature, so look when its steps fail or fade."""
    eps, last_size = vec.epsilon(origin.point.x), origin.last.step * origin.last.length
    wanted = retry | ~begun.descends | steps_are_short(begun, last_size, origin.x_max, eps)
    way = way_off_saddle(stepper, origin.point, origin.info, begun.memory, wanted)
    escape = request(begun.trials, origin.point, way.step, way.ceiling)
    return select(way.found, begun._replace(trials=escape, descends=way.found), begun)


def _search(
    problem: Problem, stepper: Stepper, origin: Origin, start: Searched, rounding: Rounding
) -> Searched:
    def search(before: Searched) -> Searched:
        at = origin._replace(info=origin.info._replace(moved=~before.retry))
        begun = stepper.begin(at, before.memory, before.trials, before.retry)
        if stepper.learner.uses_hessian and stepper.recovers:
            begun = _off_any_saddle(stepper, at, begun, before.retry)
        memory, trials = run_trials(
            stepper, problem, at.point, begun.memory, begun.trials, begun.descends, rounding
        )
        retry = should_retry(stepper, trials, before.retry)
        after = Searched(
            memory=memory,
            trials=trials,
            evaluations=before.evaluations + trials.made,
            retry=retry,
            done=~retry,
        )
        return vec.cast_like(after, before)

    return lax.while_loop(lambda searched: ~searched.done, search, start)


def step(
    problem: Problem,
    x: Vector,
    stepper: Stepper,
    state: SolverState,
    changed: tuple[Array | None, ...],
    value: Array,
    grad: Vector,
) -> tuple[Vector, SolverState]:
    """`changed` is what earlier transformations made of `grad`, and steers the direction."""
    stepper, grad = options_as(vec.scalar_dtype(x), stepper), vec.cast_like(grad, x)
    problem, given = holding_zeros(problem, changed, grad), filled(changed, grad)
    value, grad = value.astype(problem.objective.shapes[0].dtype), uphill(problem, x, grad)
    space = problem.space
    if (inside := space.sides.clip(x)) is not x:

        def anew() -> tuple[Array, Vector, Vector]:
            point = problem.evaluate(inside)
            return point.value, point.ambient_grad, point.ambient_grad

        # On a bound, the caller's gradient may be NaN where the problem's own is not.
        usable = vec.all_equal(inside, x) & ~(jnp.isfinite(value) & ~vec.all_equal(grad, grad))
        value, grad, given = lax.cond(usable, lambda: (value, grad, given), anew)
    origin, trials, rounding = prepare(problem, stepper, state, inside, value, grad)
    point, steered = origin.point, origin
    if any(a is not b for a, b in zip(given, grad, strict=True)):
        as_given = point._replace(grad=space.point(inside, value, given, None).grad)
        steered = origin._replace(info=problem.local_info(as_given))

    # A point that is not finite leaves no trace in the memory. Loops that do not run see to that,
    # since a choice between two memories would copy them.
    finite = jnp.isfinite(value) & jnp.isfinite(origin.info.grad_norm + steered.info.grad_norm)
    start = Searched(
        memory=state.direction,
        trials=trials._replace(
            outcome=trials.outcome._replace(status=jnp.int32(SearchStatus.NONFINITE))
        ),
        evaluations=jnp.int32(0),
        retry=jnp.asarray(False),
        done=~finite,
    )
    searched = _search(problem, stepper, steered, start, rounding)

    trials, info = searched.trials, problem.local_info(searched.trials.best)
    larger_norm = jnp.maximum(origin.info.grad_norm, info.grad_norm)
    move = move_of(stepper, problem, point, trials, trials.outcome.found, larger_norm)
    learn = lambda memory: stepper.learner.learn(memory, move, info)
    memory = seldom(finite, learn, searched.memory)
    return conclude(problem, state, x, trials, memory, searched.evaluations)


def conclude(
    problem: Problem,
    state: SolverState,
    x: Vector,
    trials: Trials,
    memory: Any,
    evaluations: Array,
) -> tuple[Vector, SolverState]:
    """The update and the next state."""
    point, outcome, space = trials.best, trials.outcome, problem.space
    grad_norm = space.gradient_size(point.x, point.grad)
    finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm)
    grad = select(finite, vec.conj(point.ambient_grad), vec.zeros_like(x))
    along = select(
        outcome.found, vec.scale(outcome.trial.step, trials.direction), vec.zeros_like(x)
    )
    updates = select(outcome.found | finite, space.update(x, point.x, along), along)
    updated = state._replace(
        value=jnp.where(finite, point.value, jnp.inf),
        grad=with_leaves(state.grad, grad),
        grad_norm=jnp.where(finite, grad_norm, jnp.inf),
        step_size=outcome.trial.step,
        trials=evaluations,
        status=outcome.status,
        decrease=outcome.decrease,
        curvature=outcome.curvature,
        iteration=optax.safe_increment(state.iteration),
        direction=memory,
        search=None
        if state.search is None
        else select(outcome.found, outcome.search, state.search),
        last=select(outcome.found, last_step(trials), state.last),
    )
    return updates, vec.cast_like(updated, state)
