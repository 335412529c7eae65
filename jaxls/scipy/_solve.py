"""Run a solve for the adapter, a few evaluations at a time, with SciPy's callbacks and budgets."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxls._api.calls import read_call, trace_call
from jaxls._backend.numpy.run import NumpyEngine
from jaxls._backend.numpy.stand_in import InPython
from jaxls._backend.pieces import Pieces
from jaxls._backend.schedules import Schedule
from jaxls._core.options import Options
from jaxls._inputs.bounds import Bounds
from jaxls._solve.call import NO_LIMIT, Call
from jaxls._solve.solve import with_structure
from jaxls.result import Result
from jaxls.scipy._differences import SINGLE
from jaxls.scipy._functions import OutOfCalls
from jaxls.status import Status

SCHEMES = "2-point", "3-point", "cs"
_AGREES = 1e-10  # a trace and a real call may differ by this share, from the order of their sums


class Solved(NamedTuple):
    result: Result
    status: Status
    success: bool
    message: str
    nit: int  # as SciPy counts them
    running: Any  # the loop's state


class _Checked(Exception):
    pass


def checked_by_scipy(solver: Callable[..., Any], *args: Any, **keywords: Any) -> None:
    """Let the installed SciPy raise its errors and warnings for a call, up to its first value."""

    def stop(*_: Any) -> None:
        raise _Checked

    with contextlib.suppress(_Checked):
        solver(stop, *args, **{k: stop if callable(a) else a for k, a in keywords.items()})


def by_scipy(result: Any, lacking: str | None) -> Any:
    if hasattr(result, "message"):
        result.message = f"{result.message} (SciPy solved this, as jaxls lacks {lacking}.)"
    return result


def read_box(sides: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    """From SciPy's `Bounds` or (lower, upper). None if they are wrong, for SciPy to say how."""
    sides = (sides.lb, sides.ub) if hasattr(sides, "lb") else sides

    def filled(side: Any, infinity: float) -> np.ndarray:
        entries = np.array(side, object, ndmin=1)
        return np.broadcast_to(
            [infinity if a is None else np.asarray(a, float).item() for a in entries], n
        )

    try:
        lower, upper = (filled(*pair) for pair in zip(sides, (-np.inf, np.inf), strict=True))
    except (TypeError, ValueError):
        return None
    return (lower, upper) if np.all(lower <= upper) else None


def begin_call(x0: np.ndarray, box: Any, **given: Any) -> tuple[Call, Options]:
    options = Options(
        bounds=Bounds(*box) if np.isfinite(box).any() else None, keep_state=False, **given
    )
    return read_call((x0,), jax.tree.structure(x0), options), options


def _first_evaluation(call: Call) -> Any:
    return call.problem.objective(call.x0)


def traced_if_it_agrees(
    call: Call, tracer: Any, fun: Any, options: Options, value: Any
) -> Call | None:
    """The call with exact derivatives, if JAX finds the `value` that a real call gave."""
    try:
        call = trace_call(call, tracer, fun, (), options)
        found, (grad,), _ = NumpyEngine(call, call.x0)(_first_evaluation)
    except Exception:  # if the fault is the function's own, a real call raises it again
        return None
    # Autodiff gives NaN at points such as the tip of a norm, which differences step over.
    return call if np.isclose(found, value, _AGREES, 0) and not np.isnan(grad).any() else None


def takes_a_result(callback: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    return False


def show(callback: Any, step: OptimizeResult) -> Any:
    return callback(intermediate_result=step) if takes_a_result(callback) else callback(step.x)


def _stops(watch: Any, *arguments: Any) -> bool:
    try:
        watch(*arguments)
    except StopIteration:
        return True
    return False


def solve(call: Call, options: Options, watch: Any, steps_in: Any = lambda nit: nit) -> Solved:
    """`watch(nit, pulse, report)` sees each iteration. `steps_in` says where those end."""
    in_python = any(isinstance(leaf, InPython) for leaf in jax.tree.leaves(call))
    pieces, cut, nit = Pieces(call, False if in_python or watch else None, Schedule()), None, 0
    report = lambda: jax.device_get(with_structure(call, pieces.report()))
    try:
        is_open = True
        while is_open:
            # With a budget of calls, no more than one evaluation is lost when it runs out.
            pulse = pieces.advance(1 if in_python or watch else NO_LIMIT)
            is_open, steps = bool(pulse.is_open), int(pulse.nit)
            while steps_in(nit + 1) <= steps or (not is_open and steps_in(nit) < steps):
                nit += 1
                if watch and _stops(watch, nit, pulse, report):
                    cut, is_open = Status.STOPPED, False
                    break
    except OutOfCalls:
        cut = Status.MAXFEV
    result = report()
    if not result.nfev:  # the budget did not last for one gradient
        result = result._replace(jac=np.nan * result.jac)
    status = cut or Status(int(result.status))
    # Any one tolerance will do, and a solve that cannot change f or x meets one on either.
    at_rest = status == Status.PRECISION_EXHAUSTED and (options.ftol, options.xtol) != (None, None)
    message = result._replace(status=np.int32(status)).message
    for advice in (", continue with resume=result,", ", or continue with resume=result"):
        message = message.replace(advice, "")
    if at_rest:
        message = "Stopped: rounding leaves f and x unchanged."
    if status == Status.STOPPED:
        message = "`callback` raised `StopIteration`."
    elif call.problem.objective.precision > SINGLE / 2:
        message += " The function computes in float32."
    elif call.problem.objective.precision:
        message += " Derivatives are differences. With jax.numpy or `jac` they would be exact."
    return Solved(result, status, status <= Status.XTOL or at_rest, message, nit, pieces.running)
