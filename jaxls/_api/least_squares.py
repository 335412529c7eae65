"""`least_squares` and `least_squares_batch`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax.sharding import NamedSharding

from jaxls._api.options import build_call, require_known, saved_state
from jaxls._backend.batch import Layout, run_batch
from jaxls._backend.single import run_one
from jaxls._fits.fit import Fit, as_fit
from jaxls._inputs.bounds import as_sides
from jaxls._inputs.start import as_args, flatten_start
from jaxls._optax.solver import Solver
from jaxls._problem.residuals import Fitting, build_residuals
from jaxls._solve.call import Call


def _build(
    fun: Callable[..., Any], how: Fitting, summary: Any, *inputs: Any, **options: Any
) -> Call:
    options |= {"bounds": as_sides(options.get("bounds")), "method": options.get("method") or "lm"}
    call = build_call(functools.partial(build_residuals, fun, how), *inputs, **options)
    return dataclasses.replace(call, summary=summary)


def _fitting(options: dict[str, Any]) -> Fitting:
    return Fitting(**{name: options.pop(name) for name in Fitting._fields if name in options})


def fit_one(
    fun: Callable[..., Any], x0: Any, args: Any, summary: Any, options: dict[str, Any]
) -> Any:
    how = _fitting(options)
    single_kernel, progress = options.pop("single_kernel", True), options.pop("progress", False)
    require_known(options, (*Fitting._fields, "progress"))
    for name in ("resume", "warm_start"):
        options[name] = saved_state(name, options.get(name))
    call = _build(fun, how, summary, *flatten_start(x0), as_args(args), **options)
    return run_one(call, single_kernel, progress)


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
    return fit_one(fun, x0, args, as_fit, options)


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
    build = functools.partial(_build, fun, _fitting(options), as_fit)
    layout = Layout(
        schedule, lanes, threads, sharding, progress, options.pop("single_kernel", True)
    )
    options["keep_state"] = keep_state
    return run_batch(build, x0s, args, in_axes, layout, options, Fitting._fields)
