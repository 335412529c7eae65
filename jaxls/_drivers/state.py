"""What a solve is given, and what it carries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Work
from jaxls._core.vectors import Vector, first_of
from jaxls._drivers import attempt as attempts
from jaxls._drivers import confirmation, stopping
from jaxls._drivers.attempt import Attempt
from jaxls._drivers.confirmation import Confirmation
from jaxls._drivers.monitoring import History, Monitor
from jaxls._drivers.problem import Point, Problem
from jaxls._drivers.stopping import Watch
from jaxls.status import Status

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
    default_rule: bool
    tolerances: Any  # gtol, ftol, xtol
    budgets: Any  # maxiter, maxfev
    monitor: Monitor
    resume: SolveState | None
    warm_direction: Any
    keep_state: bool


def initial_state(task: Task, x: Vector) -> SolveState:
    problem = task.problem
    value, _, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.shapes)
    on_manifold = problem.space.contains(x, vec.epsilon((*x, jnp.float32(0))) ** 0.5)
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
        confirmation=confirmation.initial(problem, x) if task.default_rule else None,
        tolerances=jnp.asarray(task.tolerances, zero.dtype),
        history=task.monitor.empty_history(x, value),
    )
