"""`curve_fit`: a model's parameters, with their standard errors."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxls._api.calls import read_call, trace_call
from jaxls._api.least_squares import for_a_fit
from jaxls._backend.driver import solve
from jaxls._backend.engines import run
from jaxls._core.options import OF_BATCHES, OF_FUNCTIONS, read_options
from jaxls._fits.errors import Data, errors_of
from jaxls._fits.fit import Fit, Names, as_fit
from jaxls._inputs.measurements import (
    Measurements,
    read_measurements,
    read_xdata,
    without_bad_padding,
)
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._methods.models.gauss_newton import require_factorable
from jaxls._problem.residuals import trace_residuals
from jaxls._tracing.trace import example


def predict(model: Callable[..., Any], xdata: Any, p: Any) -> Any:
    if isinstance(p, dict):
        return model(xdata, **p)
    is_sequence = isinstance(p, tuple | list) or getattr(p, "ndim", 0) > 0
    return model(xdata, *p) if is_sequence else model(xdata, p)


def parameter_names(model: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:]


def _require_fits(model: Callable[..., Any], p: Any) -> None:
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return
    try:
        predict(signature.bind, None, p)
    except TypeError as error:
        raise TypeError(
            f"p0 does not fit the model's arguments {signature}: {error}. Give one start for each "
            "after the first, in a vector or by name."
        ) from None


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    loss: str | Callable[..., Any] = "linear",
    jac: Callable[..., Any] | None = None,
    **options: Any,
) -> Fit:
    """Minimize χ² = Σ ((model(xdata, *p) − ydata) / sigma)², and give the errors of p.

    The covariance is (JᵀJ)⁻¹·χ²/dof, where J is the Jacobian of those residuals. The result
    prints as a table. For many curves, call it under `jax.vmap`.

    Args:
        model: `model(xdata, *p)` for a vector `p0`, and `model(xdata, **p)` for a dictionary.
        xdata: What the model takes: an array, or any pytree.
        ydata: The data: a real or complex array with the shape of the model's values.
        p0: The start.
        sigma: The errors of `ydata`: one number, one for each point, or an m × m covariance
            matrix. A point with an infinite error does not count, and may be NaN.
        absolute_sigma: Trust the size of `sigma`, and leave out the factor χ²/dof.
        bounds: A `Bounds`, SciPy's `Bounds`, or a pair (lower, upper). Equal bounds fix a
            parameter. A dictionary may leave out the parameters that have no bound.
        loss: A robust loss, as for `least_squares`.
        jac: The model's Jacobian, called like the model: a matrix with a row for each point.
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
    leaves, treedef = flatten_start(p0, "p0")
    p0, xdata = treedef.unflatten(leaves), read_xdata(xdata)
    _require_fits(model, p0)
    found = read_measurements(xdata, ydata, sigma)
    rows = found.y.size * (1 + jnp.iscomplexobj(found.y))
    require_factorable(vec.dimension(example(leaves)), rows, "Use least_squares, which needs none.")
    xdata = without_bad_padding(
        xdata, found, lambda xdata: predict(model, xdata, jax.tree.map(jnp.asarray, p0))
    )

    def residuals(p: Any, xdata: Any, found: Measurements) -> Any:
        return found.residuals(predict(model, xdata, p))

    def weighted_jac(p: Any, xdata: Any, found: Measurements) -> Any:
        matrix = jnp.asarray(predict(jac, xdata, p))  # type: ignore[arg-type]
        if matrix.shape[:-1] not in (found.y.shape, (found.y.size,)):
            return matrix  # to be refused
        columns = matrix.reshape(*found.y.shape, -1)
        return jax.vmap(found.whiten, -1, -1)(columns).reshape(found.y.size, -1)

    names = parameter_names(model)
    named = is_vector(p0) and len(names) >= len(p0)
    options |= {"bounds": bounds, "loss": loss, "jac": jac and weighted_jac}
    given = for_a_fit(read_options(options, OF_FUNCTIONS + OF_BATCHES))
    call = read_call(leaves, treedef, given)
    call = trace_call(call, trace_residuals, residuals, (xdata, found), given)
    result = solve(call, given)
    y = found.whiten(jnp.asarray(found.y))
    data = Data(
        found.points() * (1 + jnp.iscomplexobj(y)),
        vec.dot((y,), (y,)) * (vec.epsilon((y,)) / 4) ** 2,
        jnp.asarray(absolute_sigma, y.real.dtype),
    )
    errors = run(
        errors_of,
        call.problem,
        result.x,
        result.fun,
        result.jac,
        result.success,
        data,
        jit=given.jit,
    )
    return as_fit(call, result)._replace(
        covariance=errors.covariance,
        stderr=treedef.unflatten(errors.stderr),
        chi2=2 * result.fun,
        dof=errors.dof,
        fixed=treedef.unflatten(errors.fixed),
        names=Names(tuple(names)) if named else None,
    )


def is_vector(p: Any) -> bool:
    return getattr(p, "ndim", 0) == 1
