"""A direction without a search, and a search without a direction, as optax transformations."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.interpreters import partial_eval

from jaxls._backend.engines import run
from jaxls._core.parts import options_as
from jaxls._inputs.outputs import value_and_aux
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Move
from jaxls._methods.steppers.line import LineStepper, line_at
from jaxls._methods.steppers.method import Method
from jaxls._methods.steppers.stepper import run_trials
from jaxls._methods.steppers.trials import begin_search
from jaxls._methods.users import traced_stepper
from jaxls._optax.arguments import (
    FREEZE_INSTEAD,
    LossArguments,
    OfMethod,
    UpdateOnLoss,
    changed_leaves,
    has_masked,
    is_masked,
    is_placeholder,
    keywords_for,
    leaves_of,
    problem_of,
    require_given,
    with_leaves,
)
from jaxls._optax.held import filled, holding_zeros
from jaxls._optax.solver import Init, Update, first_memory
from jaxls._optax.states import FORMAT_VERSION, DirectionState, SolverState
from jaxls._optax.step import conclude, prepare, uphill
from jaxls._problem.problem import Problem
from jaxls._tracing.fingerprint import opened


def _search_along(
    problem: Problem,
    x: Vector,
    stepper: LineStepper,
    state: SolverState,
    changed: Any,
    value: Array,
    grad: Vector,
) -> tuple[Vector, SolverState]:
    stepper = options_as(vec.scalar_dtype(x), stepper)
    grad = vec.cast_like(grad, x)
    given = filled(changed, grad)
    origin, trials, rounding = prepare(problem, stepper, state, x, value, uphill(problem, x, grad))
    slope = vec.dot(origin.point.ambient_grad, given)
    norm = stepper.norm_of(origin.info, given, slope)
    trials = trials._replace(direction=given, direction_max=vec.max_abs(given), direction_norm=norm)
    step = stepper.first_step(origin, slope, norm, jnp.ones_like(slope))
    trials = begin_search(stepper.search, trials, line_at(origin, slope), step)
    _, trials = run_trials(stepper, problem, origin.point, None, trials, slope < 0, rounding)
    return conclude(problem, state, x, trials, None, trials.made)


class _SearchUpdate(Update):
    step = staticmethod(_search_along)


def search_half(method: Method) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(Init(method), _SearchUpdate(method))


def _direct(
    problem: Problem,
    x: Vector,
    direction: Direction,
    state: DirectionState,
    changed: Any,
    grad: Vector | None,
) -> tuple[Vector, DirectionState]:
    """Precondition the input, learning from how it and x have changed since the last call."""
    direction = options_as(vec.scalar_dtype(x), direction)
    given = vec.cast_like(changed if grad is None else filled(changed, grad), x)
    problem = holding_zeros(problem, changed, grad)
    info = problem.local_info(problem.space.point(x, jnp.zeros(()), given, None), textbook=True)
    step, finite = vec.sub(x, state.last_params), jnp.isfinite(info.grad_norm)
    move = Move(
        taken=(state.iteration > 0) & finite & (vec.max_abs(step) > 0),
        origin=x,
        step=step,
        grad=state.last_updates,
        grad_norm=jnp.maximum(info.grad_norm, vec.max_abs(state.last_updates)),
    )
    # Loops that may not run keep NaN out of the memory. A choice between two would copy them.
    memory = seldom(finite, lambda memory: direction.learn(memory, move, info), state.direction)

    def advance(carry: tuple[Vector, DirectionState]) -> tuple[Vector, DirectionState]:
        memory, proposal = direction.propose(carry[1].direction, info)
        vector = info.space.where_free(proposal.vector, 0)
        replace = ~(vec.dot(vec.scale(vec.ratio(1, info.grad_norm), given), vector) < 0)
        vector = select(replace, info.solve(given), vec.neg(vector))
        # Without curvature, keep the step within length 1, as optax's L-BFGS does.
        cap = jnp.minimum(1, vec.ratio(1, problem.space.norm(x, vector), 1.0))
        return vec.scale(jnp.where(proposal.fresh, cap, 1), vector), state._replace(
            iteration=optax.safe_increment(state.iteration),
            last_params=x,
            last_updates=given,
            direction=select(replace, direction.reset(memory), memory),
        )

    return seldom(finite, advance, (given, state._replace(direction=memory)))


class _DirectionInit(OfMethod):
    def __call__(self, params: Any) -> DirectionState:
        zeros: Any = lambda: 0 if is_placeholder(params) else vec.zeros_like(leaves_of(params))
        return DirectionState(
            iteration=jnp.int32(0),
            version=jnp.int32(FORMAT_VERSION),
            last_params=zeros(),
            last_updates=zeros(),
            direction=first_memory(self.method.stepper.learner, params),
        )


def _unmasked(
    value_fn: Any, params: Any, grad: Any, has_aux: bool, extra_args: dict[str, Any]
) -> Callable[..., Any]:
    """The loss of the leaves that a mask shows. optax hides the others, so ones stand for them."""

    def loss(shown: Any, hidden: Any) -> Array:
        whole = jax.tree.map(
            lambda a, b: b if is_masked(a) else a, shown, hidden, is_leaf=is_masked
        )
        return value_and_aux(value_fn(whole, **keywords_for(value_fn, extra_args)), has_aux)[0]

    def curvature(hidden: Any) -> Any:
        of_x = lambda x: loss(with_leaves(params, x, lambda constant: constant), hidden)
        return jax.vjp(jax.grad(of_x), x)[1](x)

    x, ones = leaves_of(params), jax.tree.map(jnp.ones_like, grad)
    jaxpr = opened(jax.make_jaxpr(curvature)(ones))
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    if any(used[-len(jax.tree.leaves(ones)) :]):
        warnings.warn(
            "The Hessian depends on leaves that a mask hides, and is taken as if they were 1. The "
            f"direction descends, but is not Newton's. {FREEZE_INSTEAD}",
            stacklevel=4,
        )
    return lambda shown: loss(shown, ones)


class _DirectionUpdate(UpdateOnLoss):
    def advance(self, updates: Any, state: Any, params: Any, given: LossArguments) -> Any:
        _, grad, value_fn, has_aux, extra_args = given
        require_given(params=params)
        x = leaves_of(params)
        direction = traced_stepper(self.method.stepper, x).learner
        if direction.uses_hessian:
            require_given(value_fn=value_fn)
        function = value_fn if direction.uses_hessian else None
        try:
            problem = problem_of(self.method, function, extra_args, params, has_aux)
        except Exception:
            if grad is None or not has_masked(params):
                raise
            function = _unmasked(value_fn, params, grad, has_aux, extra_args)
            problem = problem_of(self.method, function, {}, params)
        # The other directions learn from their input alone, and so keep its zeros.
        grad = grad if direction.uses_hessian else updates
        if grad is None:
            inputs: Any = leaves_of(params, updates), None
        else:
            inputs = changed_leaves(params, updates, grad), leaves_of(params, grad)
        return run(_direct, problem, x, direction, state, *inputs)


def direction_half(method: Method) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(_DirectionInit(method), _DirectionUpdate(method))
