"""Run a solve: at once where jaxls has control, and otherwise as part of the caller's program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxls._backend import callbacks, eager, engines
from jaxls._backend.cache import call_compiled, compiled, jitted, on_device
from jaxls._backend.pieces import solve_plainly
from jaxls._backend.progress_bar import require_plain_call
from jaxls._backend.rows import best_of, solve_rows, with_levels
from jaxls._backend.schedules import Schedule, scheduled, with_fallback
from jaxls._core.options import Options
from jaxls._core.parts import Skeleton, split
from jaxls._inputs.start import leaf_path
from jaxls._linalg.target import for_cpu
from jaxls._solve.call import Call, whole
from jaxls._tracing.effects import calls_the_host
from jaxls._tracing.trace import is_top_level, programs_in
from jaxls.result import Result
from jaxls.status import Status


def solve(call: Call, options: Options) -> Result:
    """The result, with its trees still as tuples of leaves."""
    if options.progress:
        require_plain_call()
    if not is_top_level():
        engines.suits_numpy(call, call.x0, options.jit)
        # Whoever calls `vmap` has not asked for threads, which Python in f may not be safe in.
        if any(calls_the_host(program.jaxpr) for program in programs_in(call)):
            options = dataclasses.replace(options, threads=1)
    with callbacks.by_number(call) as (call, raise_any):
        result = solve_now(call, options, raise_any)
        if result is None:
            skeleton, operands = split(call)
            attempt = lambda way: compiled(solve_traced, skeleton, way)(on_device(operands))
            result = with_fallback(skeleton, schedule_of(options), attempt)
    _refuse_if_off_manifold(call, result)
    return result


def schedule_of(options: Options) -> Schedule:
    return Schedule(options.schedule, options.lanes, options.single_kernel)


def solve_concrete(
    call: Call, levels: eager.Levels, options: Options, after_each: Callable[[], None]
) -> Result:
    """The call's arrays have a leading axis for each of the `levels` at which they are mapped."""
    with engines.between_engines():
        if levels:
            result = solve_rows(with_levels(call, levels), options, schedule_of(options))
        else:
            result = solve_plainly(call, options, schedule_of(options), after_each)
        is_there = all(isinstance(a, jax.Array) for a in jax.tree.leaves(result))
        return result if is_there else engines.beside(call, result)


def solve_now(call: Call, options: Options, after_each: Callable[[], None]) -> Result | None:
    """Solve beneath any `vmap` and `grad`. None if the solve must join the caller's program."""
    if is_top_level():
        return solve_concrete(call, (), options, after_each)
    concrete = lambda call, levels: solve_concrete(call, levels, options, after_each)
    result = eager.beneath(concrete, call)
    if result is None:
        return None
    large = {name: getattr(result, name) for name in ("packed_state", "history", "hess_inv")}
    light = result._replace(**dict.fromkeys(large))
    return call_compiled(_differentiable, call, light)._replace(**large)


def _differentiable(call: Call, result: Result) -> Result:
    return call.loop.differentiable(call, result)


def _without_derivatives(skeleton: Skeleton, schedule: Schedule, operands: Any) -> Result:
    call = skeleton.fill(operands)
    one = lambda x0: scheduled(
        whole, *split(dataclasses.replace(call, x0=x0, starts=None)), schedule
    )
    if call.starts is None:
        return one(call.x0)
    return best_of((call, jax.vmap(one)(call.starts.draw(call.problem.space, call.x0))))


def solve_traced(skeleton: Skeleton, schedule: Schedule, operands: Any) -> Result:
    constants, call = [lax.stop_gradient(a) for a in operands], skeleton.fill(operands)
    return call.loop.differentiable(
        call, jitted(_without_derivatives, skeleton, schedule)(constants)
    )


def solve_within(call: Call) -> Result:
    """A solve inside one of jaxls's loops. A `vmap` around that loop schedules it as a batch."""
    if for_cpu():  # the loop is being traced for NumPy
        return whole(call)
    return scheduled(whole, *split(call), Schedule(single_kernel=False))


def _refuse_if_off_manifold(call: Call, result: Result) -> None:
    manifolds = call.problem.space.manifolds
    if not manifolds or isinstance(result.status, jax.core.Tracer):
        return
    if int(result.status) == Status.OFF_MANIFOLD:
        for index, manifold in enumerate(manifolds):
            if not manifold.contains(jax.numpy.asarray(call.x0[index])):
                name = getattr(manifold, "name", type(manifold).__name__)
                raise ValueError(
                    f"x0{leaf_path(call.treedef, index)} is not on {name}. "
                    f"Call {name}().project(x0) first."
                )
