"""`minimize`: one problem."""

from collections.abc import Callable
from typing import Any

from jaxls._api.calls import read_call, trace_call
from jaxls._backend.driver import solve
from jaxls._core.options import Options
from jaxls._inputs.start import flatten_start
from jaxls._optax.solver import Solver
from jaxls._problem.function import trace_function
from jaxls._solve.monitoring import Iterate
from jaxls._solve.solve import with_structure
from jaxls.result import Result


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Solver | str | None = None,
    has_aux: bool = False,
    manifold: Any = None,
    bounds: Any = None,
    rtol: Any = None,
    verify: str = "full",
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
    single_kernel: bool = True,
    jit: bool | None = None,
    starts: Any = None,
    constraints: Any = None,
) -> Result:
    """Find a local minimum of `fun(x, *args)` by steps x ← x + α·d.

    With no tolerance given, it stops when measured curvature shows that every entry of x is
    within about √ε of its final value, whatever the units. It works under `jit`, `vmap` and
    `grad`. Every call traces `fun` anew, and compiles it only if its structure or shapes have
    changed.

    Args:
        fun: The objective. It returns a real scalar.
        x0: The start: a pytree of real or complex arrays or numbers.
        args: Further arguments of `fun`. Ints, bools and strings keep their Python meaning.
        method: A solver or its name. The default is `bfgs` for up to 150 unknowns in flat space,
            and `lbfgs` otherwise.
        has_aux: Whether `fun` returns `(value, aux)`.
        manifold: A manifold, or a pytree of them that is a prefix of `x0`.
        bounds: A `Bounds`, SciPy's `Bounds`, or a list of (min, max) pairs. `fun` is never called
            outside them, and a start outside is clipped.
        rtol: The relative accuracy in x that the default rule asks for, in place of √ε. The
            minimum is still verified.
        verify: With `"quick"`, the default rule only certifies a plain minimum, which compiles
            sooner under `jit`. Any other end is `UNVERIFIED`, which `resume` can finish.
        gtol: Succeed only when the gradient's largest absolute entry, or on a manifold its norm,
            is at most this. Variables that a bound holds do not count.
        ftol: Stop when a step changes f by at most this share of its size.
        xtol: Stop when a step changes x by at most this share of its largest entry.
        maxiter: The most steps in this call. The default is 10,000.
        maxfev: The most evaluations in this call.
        jac: A function `jac(x, *args)` for the gradient, or True if `fun` returns
            `(value, gradient)`, with `has_aux` `((value, aux), gradient)`.
        hess: A function `hess(x, *args)` for the Hessian.
        hessp: A function `hessp(x, v, *args)` for its product with a vector.
        autodiff: The mode to try first, `"reverse"` or `"forward"`. If JAX refuses it, the other
            is used.
        resume: An earlier result, its `state` or its `named_state`, to continue exactly. `x0`
            gives the structure.
        warm_start: An earlier result or its `state`, whose curvature estimate to begin with.
        history: Record a `History` of this many steps. True is `maxiter` if given, else 1,000.
        keep_iterates: Record the iterates in the history too.
        stop: A traceable test of an `Iterate`. The solve ends when it holds.
        callback: A Python function that receives an `Iterate` after each step.
        progress: Show a bar, and on Ctrl-C return the point reached. For plain calls only.
        single_kernel: Whether a small solve on a CPU may be compiled as one kernel, which is
            faster. Pass False if XLA fails to compile it under your own `jit`.
        jit: True compiles the solver, and False runs it through NumPy. By default a plain call
            begins on NumPy, and compiles once its program has run long enough to repay that.
        starts: Solve from many points, and return the lowest success. Give a count, for x0 and
            points drawn in the box or around x0, or a tree like x0 with a leading axis.
        constraints: A `Constraint`, or a list or dictionary of them. SciPy's forms are taken too.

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
    options = Options(
        method=method,
        has_aux=has_aux,
        manifold=manifold,
        bounds=bounds,
        rtol=rtol,
        verify=verify,
        gtol=gtol,
        ftol=ftol,
        xtol=xtol,
        maxiter=maxiter,
        maxfev=maxfev,
        jac=jac,
        hess=hess,
        hessp=hessp,
        autodiff=autodiff,
        resume=resume,
        warm_start=warm_start,
        history=history,
        keep_iterates=keep_iterates,
        stop=stop,
        callback=callback,
        progress=progress,
        single_kernel=single_kernel,
        jit=jit,
        starts=starts,
        constraints=constraints,
    )
    call = read_call(*flatten_start(x0), options)
    call = trace_call(call, trace_function, fun, args, options)
    return with_structure(call, solve(call, options))
