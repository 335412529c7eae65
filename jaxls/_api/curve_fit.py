"""`curve_fit`: a model's parameters, with their standard errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxls._api.calls import read_call, trace_call
from jaxls._api.least_squares import for_a_fit
from jaxls._backend.cache import call_compiled
from jaxls._backend.driver import solve, solve_within
from jaxls._backend.engines import run
from jaxls._core.options import OF_BATCHES, OF_FUNCTIONS, read_options
from jaxls._core.parts import require_choice
from jaxls._fits.curve import Curve, by_name, parameter_names, require_fits, without_missing_x
from jaxls._fits.digits import in_safe_forms
from jaxls._fits.errors import Data, Errors, errors_of
from jaxls._fits.fit import Fit, Names, fit_of, residuals_at
from jaxls._fits.guess import with_guessed_starts
from jaxls._fits.intervals import (
    profile_intervals,
    quantiles,
    require_profiled,
    student,
    with_trees,
)
from jaxls._fits.units import in_working_units, shown_in_users_units
from jaxls._inputs.measurements import Unweighed, read_measurements
from jaxls._inputs.start import flatten_start
from jaxls._inputs.xdata import read_xdata
from jaxls._linalg import vectors as vec
from jaxls._methods.models.gauss_newton import require_factorable
from jaxls._problem.residuals import trace_residuals
from jaxls._solve.call import Call
from jaxls._solve.monitoring import Monitor
from jaxls._solve.solve import with_structure
from jaxls._solve.starts import Given
from jaxls._tracing.trace import is_top_level
from jaxls.result import Result

_MOST_FORWARD = 500  # unknowns, up to which a fit forms its Jacobian anyway


@np.errstate(all="ignore")
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    loss: str | Callable[..., Any] = "linear",
    jac: Callable[..., Any] | None = None,
    nan_policy: str | None = None,
    intervals: float | None = None,
    **options: Any,
) -> Fit:
    """Minimize χ² = Σ ((model(xdata, *p) − ydata) / sigma)², and give the errors of p.

    The covariance is (JᵀJ)⁻¹·χ²/dof, where J is the Jacobian of those residuals. The result
    prints as a table. For many curves, call it under `jax.vmap`.

    Args:
        model: `model(xdata, *p)` for a vector `p0`, and `model(xdata, **p)` for a dictionary.
        xdata: What the model takes: an array, or any pytree. Integers are read as floats, unless
            the model uses them as indices.
        ydata: The data: a real or complex array with the shape of the model's values.
        p0: The start. Without one, starts are found from the data, and `x` is a dictionary with
            the names in the model's signature.
        sigma: The errors of `ydata`: one number, one for each point, or an m × m covariance
            matrix. A point with an infinite error does not count, and may be NaN.
        absolute_sigma: Trust the size of `sigma`, and leave out the factor χ²/dof.
        bounds: A `Bounds`, SciPy's `Bounds`, or a pair (lower, upper). Equal bounds fix a
            parameter. A dictionary may leave out the parameters that have no bound.
        loss: A robust loss, as for `least_squares`.
        jac: The model's Jacobian, called like the model: a matrix with a row for each point.
        nan_policy: `"omit"` drops the points that are NaN or masked. By default they are refused.
        intervals: A confidence level such as 0.95, for profile intervals in `lower` and `upper`.
        **options: The keywords of `least_squares`.

    Returns:
        A `Fit` with `covariance`, `stderr`, `chi2` and `dof`.

    Examples:
        >>> line = lambda t, slope, offset: slope * t + offset
        >>> fit = jaxls.curve_fit(line, [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1], [1.0, 0.0])
        >>> print(*str(fit).splitlines()[1:3], sep="\\n")
          slope  = 2.000 ± 0.063
          offset = 1.00 ± 0.12

    Reference:
        Seber & Wild, Nonlinear Regression, chapters 2 and 5.
    """
    options |= {"bounds": bounds, "loss": loss}
    curve, given = Curve(model, jac), for_a_fit(read_options(options, OF_FUNCTIONS + OF_BATCHES))
    curve, start, given = by_name(curve, given) if p0 is None else (curve, p0, given)
    x, treedef = flatten_start(start, "p0")
    require_fits(curve.model, treedef.unflatten(x))
    require_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    table = None if intervals is None else quantiles(intervals, vec.scalar_dtype(x))
    p, n, xdata = treedef.unflatten(x), vec.dimension(x), read_xdata(xdata, nan_policy == "omit")
    found = read_measurements(xdata, ydata, sigma, nan_policy == "omit")
    rows = found.y.size * (1 + jnp.iscomplexobj(found.y))
    require_factorable(n, rows, "Use least_squares, which needs none.")
    model_x = xdata
    if isinstance(found, Unweighed) or not found.counted(np).all():
        curve, model_x = without_missing_x(curve, xdata, found.y.shape, p)
        # The model may not be finite at a point that does not count. Forward mode drops its slope,
        # where reverse mode would multiply that by 0 and add it to the others.
        if given.autodiff == "reverse" and n <= _MOST_FORWARD:
            given = dataclasses.replace(given, autodiff="forward")
    model_x, are_safe = in_safe_forms(curve.values, model_x, p)
    scaled, given = in_working_units(found, absolute_sigma, are_safe, given)
    given = dataclasses.replace(given, jac=curve.jac and curve.jacobian)
    call = read_call(x, treedef, given)
    if table is not None:
        require_profiled(call)

    call, given = shown_in_users_units(call, given, scaled.factor)
    call = trace_call(call, trace_residuals, curve.residuals, (model_x, scaled.found), given, ())
    if p0 is None and not isinstance(call.starts, Given) and call.resume is None:
        call = with_guessed_starts(call, curve, xdata, model_x, scaled.found, given.starts)
    fit = _with_errors(call, solve(call, given), scaled.data, table, given.jit)
    names = parameter_names(model)
    if np.ndim(x[0]) == 1 == treedef.num_nodes and len(names) >= len(x[0]):
        fit = fit._replace(names=Names(tuple(names)))
    return fit


def _intervals(call: Call, x: Any, result: Result, errors: Errors, data: Data, table: Any) -> Any:
    quantile = jnp.where(data.known_variance > 0, table[-1], student(table, errors.dof))
    rise, covariance = quantile**2 * errors.rise, quantile**2 * errors.covariance
    return profile_intervals(
        solve_within,
        call,
        x,
        result.fun,
        result.jac,
        rise,
        covariance,
        result.success & (rise < jnp.inf),
    )


def _converted(monitor: Monitor, result: Result, residuals: Any) -> tuple[Result, Any]:
    return monitor.in_users_units(result), monitor.units.divided(residuals)  # type: ignore[union-attr]


def _finished(call: Call, result: Result, data: Data, table: Any, jit: Any) -> Fit:
    end, unflatten = result._replace(history=None, minima=None), call.treedef.unflatten
    subject = call.problem, getattr(call.loop, "rows", None)
    errors = run(errors_of, subject, result.x, end, data, jit=jit)
    found = table is not None and run(_intervals, call, result.x, end, errors, data, table, jit=jit)
    residuals, result = residuals_at(call, result), with_structure(call, result)
    if call.monitor.units is not None:
        result, residuals = call_compiled(_converted, call.monitor, result, residuals)
    return fit_of(call, result, residuals)._replace(
        covariance=errors.covariance,
        stderr=unflatten(errors.stderr),
        chi2=2 * result.fun,
        dof=errors.dof,
        fixed=unflatten(errors.fixed),
        intervals=with_trees(found, call.treedef) if found else None,
    )


def _with_errors(call: Call, result: Result, data: Data, table: Any, jit: Any) -> Fit:
    """Under a transformation this is one compiled function, as each would be compiled apart."""
    monitor = dataclasses.replace(call.monitor, stop=None, callback=None)
    call = dataclasses.replace(call, monitor=monitor, starts=None, resume=None, warm_memory=None)
    inputs = call, result._replace(packed_state=None), data, table, jit
    fit = _finished(*inputs) if is_top_level() else call_compiled(_finished, *inputs)
    return fit._replace(packed_state=result.packed_state)
