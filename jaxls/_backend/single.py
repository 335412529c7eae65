"""Run a call: find its compilation, and give the result its derivatives."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxls._backend import callbacks as host
from jaxls._backend.progress_bar import progress_bar, require_plain_call
from jaxls._backend.schedules import Schedule, scheduled_solve
from jaxls._core.parts import (
    MAX_COMPILED,
    Number,
    Skeleton,
    call_compiled,
    is_array,
    jitted,
    on_device,
    split,
)
from jaxls._inputs.start import leaf_path
from jaxls._problem import implicit
from jaxls._solve.call import Call
from jaxls._tracing.trace import Batched, is_staged, is_top_level
from jaxls.result import Result
from jaxls.status import Status


def conclude(call: Call, result: Result) -> Any:
    if call.summary is None:
        return result
    return call.summary(call, implicit.differentiable(call.problem, result))


def execute(skeleton: Skeleton, schedule: Schedule, operands: Any) -> Any:
    result = scheduled_solve(skeleton, [lax.stop_gradient(a) for a in operands], schedule)
    return conclude(skeleton.fill(operands), result)


def split_call(call: Call) -> tuple[Skeleton, tuple[bool, ...], list[Any]]:
    """Also which operands have a batch axis."""
    skeleton, operands = split(call, lambda a: is_array(a) or isinstance(a, Batched | Number))
    mapped = tuple(isinstance(a, Batched) and a.mapped for a in operands)
    return skeleton, mapped, on_device([a.value if isinstance(a, Batched) else a for a in operands])


@functools.lru_cache(MAX_COMPILED)
def _refusals(skeleton: Skeleton) -> set[Schedule]:
    return set()


def with_fallback(
    skeleton: Skeleton, schedule: Schedule, attempt: Callable[[Schedule], Any]
) -> Any:
    """If XLA cannot compile the solve as one kernel, do without, now and from now on."""
    refused = _refusals(skeleton)
    plain = dataclasses.replace(schedule, single_kernel=False)
    if schedule in refused or schedule == plain:
        return attempt(plain)
    try:
        return attempt(schedule)
    except jax.errors.JaxRuntimeError as error:
        if "callback" in str(error).lower():  # the user's function raised, so it had compiled
            raise
    result = attempt(plain)
    refused.add(schedule)
    return result


@contextlib.contextmanager
def _callback_by_number(call: Call) -> Iterator[Call]:
    """Only a program that runs now, and not inside a later one, may forget its callback."""
    if call.monitor.callback is None or is_staged():
        yield call
        return
    with host.registered(call.monitor.callback) as number:  # type: ignore[arg-type]
        yield dataclasses.replace(call, monitor=dataclasses.replace(call.monitor, callback=number))  # type: ignore[arg-type]
        jax.effects_barrier()


def run(call: Call, solve: Callable[[Call], Any]) -> Any:
    """`solve(call)`, for a call that holds nothing that would keep it from its compilation."""
    objective, exact = call.problem.objective, call
    if objective.has_rules:
        curvature = call.rule.verifies(call.stepper) or call.stepper.learner.uses_hessian
        problem = dataclasses.replace(
            call.problem, objective=objective.without_rules(call.x0, curvature)
        )
        call = dataclasses.replace(call, problem=problem)
    with _callback_by_number(call) as call:
        if not objective.has_rules or is_top_level():
            return solve(call)
        result = solve(dataclasses.replace(call, summary=None))
    # Derivatives through the solve need the rules themselves.
    skeleton, mapped, operands = split_call(exact)
    finish = lambda operands, result: conclude(skeleton.fill(operands), result)
    if any(mapped):
        finish = jax.vmap(finish, ([0 if is_mapped else None for is_mapped in mapped], 0))
    return finish([jnp.asarray(a) for a in operands], result)


def _solve(schedule: Schedule, call: Call) -> Any:
    skeleton, _, operands = split_call(call)
    return with_fallback(skeleton, schedule, lambda s: jitted(execute, skeleton, s)(operands))


def run_one(call: Call, single_kernel: bool, progress: bool) -> Any:
    schedule = Schedule(single_kernel=single_kernel)
    result = run(call, functools.partial(_with_progress if progress else _solve, schedule))
    if call.problem.space.manifolds and not isinstance(result.status, jax.core.Tracer):
        _refuse_if_off_manifold(call, result)
    return result


def _refuse_if_off_manifold(call: Call, result: Result) -> None:
    if int(result.status) != Status.OFF_MANIFOLD:
        return
    for index, manifold in enumerate(call.problem.space.manifolds or ()):
        if not manifold.contains(jnp.asarray(call.x0[index])):
            name = type(manifold).__name__
            raise ValueError(
                f"x0{leaf_path(call.treedef, index)} is not on {name}. "
                f"Call {name}().project(x0) first."
            )


def _with_progress(schedule: Schedule, call: Call) -> Any:
    """Resuming is exact, so pieces of a few evaluations make up the same solve."""
    require_plain_call()
    budgets = np.asarray(call.budgets)
    used = np.array([call.resume.nit, call.resume.nfev] if call.resume else [0, 0], np.int64)
    first, limits = used, used + budgets
    with progress_bar() as bar:
        while True:
            piece = np.minimum(limits - used, [budgets[0], bar.piece]).astype(np.int32)
            result = _solve(schedule, dataclasses.replace(call, budgets=piece, summary=None))
            used = np.array([result.nit, result.nfev], np.int64)
            note = (
                f"steps, f = {float(result.fun):<13.6g} gradient = {float(result.grad_norm):<8.2g}"
            )
            bar.show(int(used[0] - first[0]), int(budgets[0]), note)
            if int(result.status) != Status.MAXFEV or used[1] >= limits[1]:
                break
            if bar.interrupted:
                result = result._replace(status=jnp.int32(Status.INTERRUPTED))
                break
            # The history is already as long as it should be.
            monitor = dataclasses.replace(call.monitor, rows=min(call.monitor.rows, 1))
            call = dataclasses.replace(call, resume=result.state, warm_memory=None, monitor=monitor)
    return call_compiled(conclude, call, result)
