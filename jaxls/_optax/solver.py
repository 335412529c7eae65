"""A solver as an optax transformation."""

from collections.abc import Callable
from typing import Any

import optax

from jaxls._backend.engines import run
from jaxls._core.parts import as_operand
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.steppers.method import Method, check_fits
from jaxls._methods.steppers.stepper import Stepper
from jaxls._methods.users import traced_stepper
from jaxls._optax.arguments import (
    OfMethod,
    leaves_of,
    problem_of,
    require_given,
    shaped_like,
)
from jaxls._optax.states import SolverState
from jaxls._optax.step import first_state, step
from jaxls._problem.problem import Problem


class Init(OfMethod):
    def __call__(self, params: Any) -> SolverState:
        check_fits(self.method.stepper.learner, leaves_of(params), curved=False)
        return first_state(self.method.stepper, params)


class Update(OfMethod):
    step: Callable[..., Any] = staticmethod(step)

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
        require_given(params=params, value=value, grad=grad, value_fn=value_fn)
        x, problem = leaves_of(params), problem_of(self.method, value_fn, extra_args, params)
        inputs = state, given, as_operand(value), leaves_of(grad)
        leaves, state = run(self.step, problem, x, traced_stepper(self.method.stepper, x), *inputs)
        return shaped_like(updates, leaves), state


def _step_on_residuals(
    problem: Problem, x: Vector, stepper: Stepper, state: SolverState
) -> tuple[Vector, SolverState]:
    """The caller's loss may be any multiple of the cost, so its value and gradient are not used."""
    value, grad, _ = problem.objective(problem.space.sides.clip(x))
    return step(problem, x, stepper, state, grad, value, vec.conj(grad))


class ResidualUpdate(OfMethod):
    def __call__(
        self,
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        residual_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, Any]:
        if params is None or residual_fn is None:
            raise TypeError(
                "update() needs params and residual_fn. Call it as "
                "update(grad, state, params, residual_fn=residuals)."
            )
        if not (x := leaves_of(params)):
            return updates, state
        problem = problem_of(self.method, residual_fn, extra_args, params)
        stepper = traced_stepper(self.method.stepper, x)
        leaves, state = run(_step_on_residuals, problem, x, stepper, state)
        return shaped_like(params, leaves), state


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
