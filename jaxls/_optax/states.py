"""The optax states. Their fields are keys in users' checkpoints, and cannot change."""

from typing import Any, NamedTuple

from jax import Array

from jaxls._linalg.vectors import Vector
from jaxls.initial_steps import LastStep

FORMAT_VERSION = 1


class SolverState(NamedTuple):
    """The optax state of a solver or of `scale_by_linesearch`.

    Attributes:
        value: f at the new parameters, or inf if it is not known.
        grad: `jax.grad` of f there.
        grad_norm: The size of that gradient; on a manifold, of the Riemannian one.
        step_size: The step length α taken, or 0.
        trials: The evaluations that the last update made.
        status: How its search ended, as a `SearchStatus`.
        decrease: Whether sufficient decrease holds at the step.
        curvature: Whether the curvature condition holds at the step.
        iteration: The number of updates.
        version: The format of this state.
        direction: The direction's memory.
        search: The search's memory.
        last: The scalars that the initial-step rule reads.
    """

    value: Array
    grad: Any
    grad_norm: Array
    step_size: Array
    trials: Array
    status: Array
    decrease: Array
    curvature: Array
    iteration: Array
    version: Array
    direction: Any
    search: Any
    last: LastStep


class DirectionState(NamedTuple):
    """The optax state of a `scale_by_<direction>`."""

    iteration: Array
    version: Array
    last_params: Vector
    last_updates: Vector
    direction: Any


class StochasticState(NamedTuple):
    """The optax state of `stochastic_descent`."""

    step_size: Array  # of the last trial, before momentum and the schedule
    trials: Array  # the values that the last update computed
    status: Array  # how its search ended, as a `SearchStatus`
    iteration: Array
    batches: Array  # how many batches were finite
    version: Array
    search: Any
    spread: Any  # the root mean square of the recent gradients
    momentum: Any
