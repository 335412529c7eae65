"""`minimize`: one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._call import build_call, execute, saved_state
from jaxls._compile.progress_bar import progress_bar, require_plain_call
from jaxls._compile.schedules import Schedule
from jaxls._core.parts import split
from jaxls._optax.solver import Solver
from jaxls._problem.inputs import as_args, flatten_start, leaf_path
from jaxls._solve.call import Call
from jaxls._solve.monitoring import Iterate
from jaxls.result import Result
from jaxls.status import Status

_execute = jax.jit(execute, static_argnums=(0, 1))
_AUTO = Schedule()


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Solver | str | None = None,
    has_aux: bool = False,
    manifold: Any = None,
    rtol: Any = None,
    gtol: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    autodiff: str = "reverse",
    resume: Any = None,
    warm_start: Any = None,
    history: bool | int = False,
    keep_iterates: bool = False,
    stop: Callable[[Iterate], Any] | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)` by steps x ← x + α·d.

    With no tolerance given, it stops when measured curvature shows that every entry of x is
    within about √ε of its final value, whatever the units. It compiles itself, and works under
    `jit`, `vmap` and `grad`. A plain call freezes the data that `fun` captures, as `jax.jit`
    does, so pass data that changes in `args`.

    Args:
        fun: The objective. It returns a real scalar.
        x0: The start: a pytree of real or complex arrays or numbers.
        args: Further arguments of `fun`.
        method: A solver or its name. The default is `bfgs` for up to 150 unknowns in flat space,
            and `lbfgs` otherwise.
        has_aux: Whether `fun` returns `(value, aux)`.
        manifold: A manifold, or a pytree of them that is a prefix of `x0`.
        rtol: The relative accuracy in x that the default rule asks for, in place of √ε. The
            minimum is still verified.
        gtol: Succeed only when the gradient's largest absolute entry, or on a manifold its norm,
            is at most this.
        ftol: Stop when a step changes f by at most this share of its size.
        xtol: Stop when a step changes x by at most this share of its largest entry.
        maxiter: The most steps in this call. The default is 10,000.
        maxfev: The most evaluations in this call.
        jac: A function `jac(x, *args)` for the gradient, or True if `fun` returns
            `(value, gradient)`, with `has_aux` `((value, aux), gradient)`.
        hess: A function `hess(x, *args)` for the Hessian.
        hessp: A function `hessp(x, v, *args)` for its product with a vector.
        autodiff: `"forward"` for an objective that reverse mode cannot pass through.
        resume: An earlier result or its `state`, to continue exactly. `x0` gives the structure.
        warm_start: An earlier result or its `state`, whose curvature estimate to begin with.
        history: Record a `History` of this many steps. True is `maxiter` if given, else 1,000.
        keep_iterates: Record the iterates in the history too.
        stop: A traceable test of an `Iterate`. The solve ends when it holds.
        callback: A Python function that receives an `Iterate` after each step.
        progress: Show a bar, and on Ctrl-C return the point reached. For plain calls only.

    Returns:
        A `Result`. Bad numbers give a status and the best point, never an exception.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxls.minimize(rosenbrock, [-1.2, 1.0])
        >>> bool(result.success), [round(entry, 3) for entry in result.x.tolist()]
        (True, [1.0, 1.0])

    Reference:
        Nocedal & Wright, Numerical Optimization, chapters 2 to 7.
    """
    x, treedef = flatten_start(x0)
    call = build_call(
        fun,
        x,
        treedef,
        as_args(args),
        method=method,
        has_aux=has_aux,
        manifold=manifold,
        rtol=rtol,
        gtol=gtol,
        ftol=ftol,
        xtol=xtol,
        maxiter=maxiter,
        maxfev=maxfev,
        jac=jac,
        hess=hess,
        hessp=hessp,
        autodiff=autodiff,
        resume=saved_state("resume", resume),
        warm_start=saved_state("warm_start", warm_start),
        history=history,
        keep_iterates=keep_iterates,
        stop=stop,
        callback=callback,
    )
    result = _with_progress(call) if progress else _run(call)
    if not call.problem.space.is_flat and not isinstance(result.status, jax.core.Tracer):
        _refuse_if_off_manifold(call, result)
    return result


def _run(call: Call) -> Result:
    skeleton, operands = split(call)
    return _execute(skeleton, _AUTO, operands)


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


def _with_progress(call: Call) -> Result:
    """Resuming is exact, so pieces of a few evaluations make up the same solve."""
    require_plain_call()
    budgets = np.asarray(call.budgets)
    used = np.array([call.resume.nit, call.resume.nfev] if call.resume else [0, 0], np.int64)
    first, limits = used, used + budgets
    with progress_bar() as bar:
        while True:
            piece = np.minimum(limits - used, [budgets[0], bar.piece]).astype(np.int32)
            result = _run(dataclasses.replace(call, budgets=piece))
            used = np.array([result.nit, result.nfev], np.int64)
            note = (
                f"steps, f = {float(result.fun):<13.6g} gradient = {float(result.grad_norm):<8.2g}"
            )
            bar.show(int(used[0] - first[0]), int(budgets[0]), note)
            if int(result.status) != Status.MAXFEV or used[1] >= limits[1]:
                return result
            if bar.interrupted:
                return result._replace(status=jnp.int32(Status.INTERRUPTED))
            # The history is already as long as it should be.
            monitor = dataclasses.replace(call.monitor, rows=min(call.monitor.rows, 1))
            call = dataclasses.replace(call, resume=result.state, warm_memory=None, monitor=monitor)
