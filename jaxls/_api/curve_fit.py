"""`curve_fit`: a model's parameters, with their standard errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._api.calls import read_call, trace_call
from jaxls._api.least_squares import for_a_fit
from jaxls._backend.driver import solve
from jaxls._backend.engines import run
from jaxls._core.options import OF_BATCHES, OF_FUNCTIONS, read_options
from jaxls._core.parts import require_choice
from jaxls._fits import units
from jaxls._fits.curve import (
    Curve,
    by_name,
    parameter_names,
    predict,
    require_fits,
    with_guessed_starts,
)
from jaxls._fits.errors import Data, Errors, errors_of
from jaxls._fits.fit import Fit, Names, as_fit
from jaxls._fits.intervals import (
    profile_intervals,
    quantiles,
    require_profiled,
    student,
    with_trees,
)
from jaxls._inputs import measurements
from jaxls._inputs.measurements import Measurements
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._methods.models.gauss_newton import require_factorable
from jaxls._problem.residuals import trace_residuals
from jaxls._solve.call import Call
from jaxls._solve.starts import Given
from jaxls.result import Result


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
    xdata, found = _read_data(curve, xdata, ydata, sigma, nan_policy, treedef.unflatten(x))
    table = None if intervals is None else quantiles(intervals, vec.scalar_dtype(x))
    factor = units.factor_for(found)
    found, given = found.times(factor), units.options_in_units(given, factor)
    given = dataclasses.replace(given, jac=curve.jac and curve.jacobian)
    call = read_call(x, treedef, given)
    if table is not None:
        require_profiled(call)

    call = trace_call(call, trace_residuals, curve.residuals, (xdata, found), given, ())
    if p0 is None and not isinstance(call.starts, Given) and call.resume is None:
        call = with_guessed_starts(call, curve, xdata, found)
    result = solve(call, given)

    data = _summary(found, absolute_sigma, factor)
    fit = _with_errors(call, result, data, table, given.jit)
    names = parameter_names(model)
    if np.ndim(x[0]) == 1 == treedef.num_nodes and len(names) >= len(x[0]):
        fit = fit._replace(names=Names(tuple(names)))
    return units.in_users_units(fit, factor)


def _read_data(
    curve: Curve, xdata: Any, ydata: Any, sigma: Any, nan_policy: Any, p: Any
) -> tuple[Any, Measurements]:
    require_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    at_start = lambda xdata: predict(curve.model, xdata, jax.tree.map(jnp.asarray, p))
    xdata = measurements.with_floats(measurements.read_xdata(xdata, nan_policy == "omit"), at_start)
    found = measurements.read_measurements(xdata, ydata, sigma, nan_policy == "omit")
    rows, n = (
        found.y.size * (1 + jnp.iscomplexobj(found.y)),
        vec.dimension(tuple(jax.tree.leaves(p))),
    )
    require_factorable(n, rows, "Use least_squares, which needs none.")
    return measurements.without_bad_padding(xdata, found, at_start), found


def _summary(found: Measurements, absolute_sigma: Any, factor: Any) -> Data:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in (*found, absolute_sigma))
    xp: Any = jnp if traced else np
    y = (
        jax.lax.stop_gradient(found.whiten(jnp.asarray(found.y)))
        if traced
        else found.whiten_in_numpy()
    )
    limits = jnp.finfo(y.dtype)
    return Data(
        points=xp.sum(found.counted(xp), dtype=np.int32) * np.int32(1 + jnp.iscomplexobj(y)),
        rounding=xp.sum(xp.abs(y * (limits.eps / 4)) ** 2),
        known_variance=xp.asarray(
            absolute_sigma * (1 if factor is None else factor) ** 2, limits.dtype
        ),
    )


def _intervals(call: Call, x: Any, result: Result, errors: Errors, data: Data, table: Any) -> Any:
    quantile = jnp.where(data.known_variance > 0, table[-1], student(table, errors.dof))
    rise, covariance = quantile**2 * errors.rise, quantile**2 * errors.covariance
    return profile_intervals(
        call, x, result.fun, rise, covariance, result.success & (rise < jnp.inf)
    )


def _with_errors(call: Call, result: Result, data: Data, table: Any, jit: Any) -> Fit:
    end, unflatten = (
        result._replace(packed_state=None, history=None, minima=None),
        call.treedef.unflatten,
    )
    subject = call.problem, getattr(call.loop, "rows", None)
    errors = run(errors_of, subject, result.x, end, data, jit=jit)
    found = (
        None
        if table is None
        else run(_intervals, call, result.x, end, errors, data, table, jit=jit)
    )
    return as_fit(call, result)._replace(
        covariance=errors.covariance,
        stderr=unflatten(errors.stderr),
        chi2=2 * result.fun,
        dof=errors.dof,
        fixed=unflatten(errors.fixed),
        intervals=found and with_trees(found, call.treedef),
    )
