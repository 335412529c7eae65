"""A solver as an optax transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxls._backend.engines import run
from jaxls._core.parts import as_operand, options_as
from jaxls._inputs.arguments import require_function
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Learner
from jaxls._methods.steppers.method import Method, check_fits
from jaxls._methods.steppers.stepper import Stepper
from jaxls._methods.users import traced_stepper
from jaxls._optax.arguments import (
    LossArguments,
    OfMethod,
    UpdateOnLoss,
    changed_leaves,
    is_placeholder,
    leaves_of,
    problem_of,
    require_given,
    with_leaves,
)
from jaxls._optax.held import holding_zeros
from jaxls._optax.states import SolverState
from jaxls._optax.step import first_state, step
from jaxls._problem.problem import Problem


def first_memory(learner: Learner, params: Any) -> Any:
    if is_placeholder(params):
        # No memory has the structure of the parameters, so one leaf stands for all of it.
        return None if learner.init((jnp.zeros(1),)) is None else 0
    x = leaves_of(params)
    check_fits(learner, x, curved=False)
    return options_as(vec.scalar_dtype(x), learner).init(x) if x else None


class Init(OfMethod):
    def __call__(self, params: Any) -> SolverState:
        stepper = self.method.stepper
        return first_state(stepper, params, first_memory(stepper.learner, params))


class Update(UpdateOnLoss):
    step: Callable[..., Any] = staticmethod(step)

    def advance(self, updates: Any, state: Any, params: Any, given: LossArguments) -> Any:
        value, grad, value_fn, has_aux, extra_args = given
        require_given(params=params, value=value, grad=grad, value_fn=value_fn)
        x = leaves_of(params)
        problem = problem_of(self.method, value_fn, extra_args, params, has_aux)
        stepper = traced_stepper(self.method.stepper, x)
        inputs = changed_leaves(params, updates, grad), as_operand(value), leaves_of(params, grad)
        # The NumPy engine cannot have a value without its gradient.
        jit = None if stepper.reads_slope else True
        return run(self.step, problem, x, stepper, state, *inputs, jit=jit)


def _step_on_residuals(
    problem: Problem, x: Vector, stepper: Stepper, state: SolverState, given: Any
) -> tuple[Vector, SolverState]:
    """The caller's loss may be any multiple of the cost, so only its gradient's zeros are used."""
    value, grad, _ = problem.objective(problem.space.sides.clip(x))
    if given is not None:
        # Zeros, or the parameters, may stand in for a gradient that the caller never computed.
        stands_in = (vec.max_abs(given) == 0) | vec.all_equal(given, x)
        problem = holding_zeros(problem, vec.each(lambda g: stands_in | (g != 0), given), None)
    return step(problem, x, stepper, state, (None,) * len(x), value, vec.conj(grad))


class ResidualUpdate(OfMethod):
    def __call__(
        self,
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        residual_fn: Callable[..., Any] | None = None,
        jac_fn: Callable[..., Any] | None = None,
        has_aux: bool = False,
        **extra_args: Any,
    ) -> tuple[Any, Any]:
        if params is None or residual_fn is None:
            raise TypeError(
                "update() needs params and residual_fn. Call it as "
                "update(grad, state, params, residual_fn=residuals)."
            )
        if jac_fn is not None:
            require_function("jac_fn", jac_fn)
        if not (x := leaves_of(params)):
            return updates, state
        problem = problem_of(self.method, residual_fn, extra_args, params, has_aux, jac_fn)
        shapes = lambda tree: jax.tree.map(jnp.shape, tree)
        given = leaves_of(params, updates) if shapes(updates) == shapes(params) else None
        stepper = traced_stepper(self.method.stepper, x)
        leaves, state = run(_step_on_residuals, problem, x, stepper, state, given)
        return with_leaves(params, leaves), state


class Solver(optax.GradientTransformationExtraArgs):
    """A direction and a search. Pass it to `minimize(method=...)`, or use it in an optax loop.

    Its `update(updates, state, params, *, value, grad, value_fn)` returns what is to be added.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Solver{repr(method_of(self)).removeprefix('Method')}"


def solver(method: Method) -> Solver:
    update = ResidualUpdate if method.stepper.learner.uses_residuals else Update
    return Solver(Init(method), update(method))


def method_of(solver: Any) -> Method:
    return solver.update.method
