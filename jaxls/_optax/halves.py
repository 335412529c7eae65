"""A direction without a search, and a search without a direction, as optax transformations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxls._backend.engines import run
from jaxls._core.parts import options_as
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, select
from jaxls._methods.protocols import Direction, Move
from jaxls._methods.steppers.line import LineStepper, line_at
from jaxls._methods.steppers.method import Method, check_fits
from jaxls._methods.steppers.stepper import run_trials, slope_along
from jaxls._methods.steppers.trials import begin_search
from jaxls._methods.users import traced_stepper
from jaxls._optax.arguments import OfMethod, leaves_of, problem_of, require_given, shaped_like
from jaxls._optax.solver import Init, Update
from jaxls._optax.states import FORMAT_VERSION, DirectionState, SolverState
from jaxls._optax.step import conclude, prepare, uphill
from jaxls._problem.problem import Problem


def _search_along(
    problem: Problem,
    x: Vector,
    stepper: LineStepper,
    state: SolverState,
    given: Vector,
    value: Array,
    grad: Vector,
) -> tuple[Vector, SolverState]:
    stepper = options_as(vec.scalar_dtype(x), stepper)
    given, grad = vec.cast_like((given, grad), (x, x))
    origin, trials, rounding = prepare(problem, stepper, state, x, value, uphill(problem, x, grad))
    slope, descends = slope_along(origin.point, given)
    norm = stepper.norm_of(origin.info, given, slope)
    trials = trials._replace(direction=given, direction_max=vec.max_abs(given), direction_norm=norm)
    step = stepper.first_step(origin, slope, norm, jnp.ones_like(slope))
    trials = begin_search(stepper.search, trials, line_at(origin, slope), step)
    _, trials = run_trials(stepper, problem, origin.point, None, trials, descends, rounding)
    return conclude(problem, state, x, trials, None, trials.made)


class _SearchUpdate(Update):
    step = staticmethod(_search_along)


def search_half(method: Method) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(Init(method), _SearchUpdate(method))


def _direct(
    problem: Problem, x: Vector, direction: Direction, state: DirectionState, given: Vector
) -> tuple[Vector, DirectionState]:
    """Precondition `given`, learning from how it and the parameters changed since the last call."""
    direction, given = options_as(vec.scalar_dtype(x), direction), vec.cast_like(given, x)
    info = problem.local_info(problem.space.point(x, jnp.zeros(()), given, None), textbook=True)
    step, finite = vec.sub(x, state.last_params), jnp.isfinite(info.grad_norm)
    move = Move(
        taken=(state.iteration > 0) & finite & (vec.max_abs(step) > 0),
        origin=x,
        step=step,
        grad=state.last_updates,
        grad_norm=jnp.maximum(info.grad_norm, vec.max_abs(state.last_updates)),
    )
    memory, proposal = direction.propose(direction.learn(state.direction, move, info), info)

    replace = ~(vec.dot(vec.scale(vec.ratio(1, info.grad_norm), given), proposal.vector) < 0)
    memory = select(replace, direction.reset(memory), memory)
    vector = select(replace, info.solve(given), vec.neg(proposal.vector))
    # Without curvature, keep the step within length 1, as optax's L-BFGS does.
    cap = jnp.minimum(1, vec.ratio(1, problem.space.norm(x, vector), 1.0))
    updated = state._replace(
        iteration=optax.safe_increment(state.iteration),
        last_params=x,
        last_updates=given,
        direction=memory,
    )
    vector = vec.scale(jnp.where(proposal.fresh, cap, 1), vector)
    return vector, select(finite, vec.cast_like(updated, state), state)


class _DirectionInit(OfMethod):
    def __call__(self, params: Any) -> DirectionState:
        x = leaves_of(params)
        direction = options_as(vec.scalar_dtype(x), self.method.stepper.learner)
        check_fits(direction, x, curved=False)
        return DirectionState(
            iteration=jnp.int32(0),
            version=jnp.int32(FORMAT_VERSION),
            last_params=vec.zeros_like(x),
            last_updates=vec.zeros_like(x),
            direction=direction.init(x) if x else None,
        )


class _DirectionUpdate(OfMethod):
    def __call__(
        self,
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, Any]:
        if not (given := leaves_of(updates)):
            return updates, state
        require_given(params=params)
        x = leaves_of(params)
        direction = traced_stepper(self.method.stepper, x).learner
        if direction.uses_hessian:
            require_given(value_fn=value_fn)
        function = value_fn if direction.uses_hessian else None
        problem = problem_of(self.method, function, extra_args, params)
        leaves, state = run(_direct, problem, x, direction, state, given)
        return shaped_like(updates, leaves), state


def direction_half(method: Method) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(_DirectionInit(method), _DirectionUpdate(method))
