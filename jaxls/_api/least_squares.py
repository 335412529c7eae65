"""`least_squares` and `least_squares_batch`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.sharding import NamedSharding

from jaxls._api.calls import read_call, trace_call
from jaxls._backend.batch import one_problem, solve_batch
from jaxls._backend.driver import solve
from jaxls._core.options import OF_BATCHES, OF_FUNCTIONS, Options, read_options
from jaxls._fits.fit import Fit, as_fit
from jaxls._inputs.batches import read_batch
from jaxls._inputs.bounds import as_sides
from jaxls._inputs.start import flatten_start
from jaxls._optax.solver import Solver
from jaxls._problem.residuals import trace_residuals


def for_a_fit(options: Options) -> Options:
    return dataclasses.replace(
        options, method=options.method or "lm", bounds=as_sides(options.bounds)
    )


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Solver | str | None = None,
    bounds: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: Any = 1.0,
    jac: Callable[..., Any] | None = None,
    **options: Any,
) -> Fit:
    """Minimize the cost ½·Σ s²·ρ(rᵢ²/s²) of the residuals r = `fun(x, *args)`, with s = `f_scale`.

    It stops, verifies its minimum and can be differentiated as `minimize` does.

    Args:
        fun: The residuals: any pytree of real or complex arrays. A complex entry counts as two.
        x0: The start: a pytree of arrays or numbers.
        args: Further arguments of `fun`.
        method: A solver or its name. The default is `levenberg_marquardt`, or `"lm"`.
        bounds: A `Bounds`, SciPy's `Bounds`, or a pair (lower, upper).
        loss: ρ(z) is z if `"linear"`, 2·(√(1 + z) − 1) if `"soft_l1"`, z up to 1 and then
            2·√z − 1 if `"huber"`, ln(1 + z) if `"cauchy"` and arctan(z) if `"arctan"`. A function
            gives ρ for each entry of an array z.
        f_scale: The size of residual from which a robust loss counts a point as an outlier.
        jac: A function `jac(x, *args)` for the Jacobian: one matrix with a row for each residual,
            or blocks as `jax.jacobian` gives. It is called at every evaluation.
        **options: The keywords of `minimize`, except `hess` and `hessp`.

    Returns:
        A `Fit`. Bad numbers give a status and the best point, never an exception.

    Examples:
        >>> t = jnp.linspace(0, 2, 20)
        >>> residuals = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y
        >>> fit = jaxls.least_squares(residuals, [1.0, 1.0], (3 * jnp.exp(-t / 2),))
        >>> bool(fit.success), [round(entry, 3) for entry in fit.x.tolist()]
        (True, [3.0, 0.5])

    Reference:
        Nocedal & Wright, Numerical Optimization, chapter 10.
    """
    options |= {"method": method, "bounds": bounds, "loss": loss, "f_scale": f_scale, "jac": jac}
    given = for_a_fit(read_options(options, OF_FUNCTIONS + OF_BATCHES))
    call = read_call(*flatten_start(x0), given)
    call = trace_call(call, trace_residuals, fun, args, given)
    return as_fit(call, solve(call, given))


def least_squares_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    schedule: str = "auto",
    lanes: int | None = None,
    threads: int | None = None,
    sharding: NamedSharding | None = None,
    keep_state: bool = False,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Call `least_squares` for every row of `x0s` and `args`, each as if it were alone.

    Args:
        fun: The residuals of one problem.
        x0s: The starts: a pytree whose leaves have a leading batch axis.
        args: Further arguments of `fun`.
        in_axes: The batch axis of each argument, or None for one that all problems share.
        schedule: As for `minimize_batch`, like the next five.
        lanes: The number of problems that advance side by side.
        threads: The CPU threads for a plain call.
        sharding: How the batch axis is spread over devices.
        keep_state: Keep each solver state in the result.
        progress: Show a bar.
        **options: The keywords of `least_squares`, shared by all problems.

    Examples:
        >>> squares = jnp.array([1.0, 4.0, 9.0])
        >>> fits = jaxls.least_squares_batch(lambda x, a: x**2 - a, jnp.ones(3), (squares,))
        >>> [round(entry, 3) for entry in fits.x.tolist()]
        [1.0, 2.0, 3.0]
    """
    given = for_a_fit(
        read_options(
            options,
            OF_FUNCTIONS,
            schedule=schedule,
            lanes=lanes,
            threads=threads,
            sharding=sharding,
            keep_state=keep_state,
            progress=progress,
        )
    )
    x, treedef, args, given = read_batch(x0s, args, in_axes, given)
    with one_problem():
        call = trace_call(read_call(x, treedef, given), trace_residuals, fun, args, given)
    return solve_batch(call, as_fit, given)
