"""From a task to a result: open the state, run the loop, and report."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.packing import pack
from jaxls._core.vectors import first_of, select
from jaxls._drivers import loop, stopping
from jaxls._drivers.state import SolveState, Task, initial_state
from jaxls.result import Result
from jaxls.status import Status

NO_LIMIT = 2**31 - 1


def typed(task: Task) -> Task:
    return dataclasses.replace(task, problem=task.problem.with_options_as(task.x0))


def _layout(tree: Any) -> Any:
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _resumed(task: Task, fresh: SolveState, saved: SolveState) -> SolveState:
    history = fresh.history
    if history is not None and saved.history is not None:
        if (history.x is None) != (saved.history.x is None):
            raise ValueError("Resume with the same `keep_iterates` as the first call.")
        history = jax.tree.map(lambda a, b: jnp.concatenate([a, b[1:]]), saved.history, history)
    saved = saved._replace(history=history)
    # Under other tolerances, the solve begins again at the saved point with the saved curvature.
    again = initial_state(task, saved.here.x)._replace(
        nit=saved.nit, nfev=saved.nfev, work=saved.work, direction=saved.direction, history=history
    )
    if _layout(again) != _layout(saved):
        return again
    paused = (saved.status == Status.STOPPED.value) | (saved.status == Status.INTERRUPTED.value)
    saved = saved._replace(status=first_of((paused, Status.RUNNING), otherwise=saved.status))
    return select(jnp.all(saved.tolerances == fresh.tolerances), saved, again)


def open_state(task: Task) -> tuple[SolveState, Array]:
    """The first state, and the counts of steps and evaluations at which to stop."""
    for memory in (task.warm_direction, task.resume and task.resume.direction):
        if memory is not None and _layout(memory) != _layout(task.problem.direction.init(task.x0)):
            raise ValueError(
                "The saved state does not fit this call. Use the method, shapes and dtypes of the "
                "solve that it came from."
            )
    state = initial_state(task, task.x0)
    if task.resume is not None:
        state = _resumed(task, state, task.resume)
    used = jnp.stack([state.nit, state.nfev])
    return state, used + jnp.minimum(jnp.asarray(task.budgets), NO_LIMIT - used)


def report(task: Task, state: SolveState, limits: Array) -> Result:
    """The result, with `x` and `jac` still as tuples of leaves."""
    problem, running = task.problem, state.status == Status.RUNNING.value
    status = first_of(
        (running & (state.nit >= limits[0]), Status.MAXITER),
        (running, Status.MAXFEV),
        otherwise=state.status,
    )
    success, point, size = (
        stopping.is_success(state.tolerances, status),
        state.here,
        state.grad_norm,
    )
    if state.best is not None:
        # With fixed steps, a spent budget returns the textbook's last iterate.
        last = success | (status == Status.SADDLE.value) | (running & (not problem.recovers))
        point = select(last | (status == Status.STOPPED.value), point, state.best)
        size = problem.space.gradient_size(point.x, point.grad)
    estimates = hasattr(problem.direction, "inverse_hessian")
    return Result(
        x=point.x,
        fun=point.value,
        jac=problem.reported_gradient(point),
        aux=point.aux,
        success=success,
        status=status,
        nit=state.nit,
        nfev=state.nfev,
        nhev=state.work.hessians,
        nhvp=state.work.products,
        grad_norm=size,
        accuracy=size * jnp.nan if state.confirmation is None else state.confirmation.error,
        hess_inv=problem.direction.inverse_hessian(state.direction) if estimates else None,
        history=state.history,
        packed_state=pack(state) if task.keep_state else None,
    )


def solve(task: Task) -> Result:
    task = typed(task)
    state, limits = open_state(task)
    return report(task, loop.run(task, state, limits), limits)


def with_structure(task: Task, result: Result) -> Result:
    unflatten, history = task.treedef.unflatten, result.history
    if history is not None and history.x is not None:
        history = history._replace(x=unflatten(history.x))
    return result._replace(x=unflatten(result.x), jac=unflatten(result.jac), history=history)
