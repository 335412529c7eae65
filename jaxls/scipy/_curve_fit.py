"""SciPy's `curve_fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._api.curve_fit import parameter_names
from jaxls._core.parts import call_compiled
from jaxls._fits.errors import spread_of, with_infinities
from jaxls._methods.protocols import Jacobian
from jaxls._problem.space import Space
from jaxls.scipy import _differences
from jaxls.scipy._least_squares import read_bounds, solve
from jaxls.scipy._python import dense, keeps_records
from jaxls.scipy._results import OptimizeWarning
from jaxls.status import Status


def _inside(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    low, high = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, ...]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"Got nan_policy={nan_policy!r}. Choose None, 'raise' or 'omit'.")
    check = nan_policy is None if check_finite is None else check_finite
    read = np.asarray_chkfinite if check else np.asarray
    y, sigma = read(ydata, float), None if sigma is None else np.asarray(sigma, float)
    x = read(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy is None or check:
        return x, y, sigma
    missing = np.isnan(y) | np.isnan(np.asarray(x, float)).reshape(-1, *y.shape).any(0)
    if nan_policy == "raise" and missing.any():
        raise ValueError("The input contains nan values")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[~missing] * sigma.ndim)]
    return np.asarray(x, float)[..., ~missing], y[~missing], sigma


def _whitening(sigma: Any, m: int) -> Callable[[Any], Any]:
    """It acts on the first axis, of NumPy's arrays and JAX's alike."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (m,):
        return lambda rows: (rows.T / sigma.ravel()).T
    if sigma.shape != (m, m):
        raise ValueError("`sigma` has incorrect shape.")
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return lambda rows: inverse @ rows


def _as_least_squares(options: dict[str, Any]) -> dict[str, Any]:
    """With the options of MINPACK's interface under their other names."""
    options = dict(options)
    if "args" in options:
        raise ValueError("'args' is not a supported keyword argument.")
    for name in ("factor", "col_deriv", "Dfun"):
        if options.pop(name, None):
            raise ValueError(f"jaxls does not take `{name}`. Leave it out.")
    if maxfev := options.pop("maxfev", None):
        options.setdefault("max_nfev", maxfev)
    if (epsfcn := options.pop("epsfcn", None)) is not None:
        options["diff_step"] = np.sqrt(max(epsfcn, np.finfo(float).eps))
    if (diag := options.pop("diag", None)) is not None:
        options["x_scale"] = 1 / np.asarray(diag, float)
    return options


def _inverse_gram(matrix: Any, precision: float | None) -> Any:
    x = (jnp.zeros(matrix.shape[1]),)
    jacobian = Jacobian(
        rows=len(matrix),
        columns=lambda: matrix.T,
        gram=lambda: lambda v: (v[0] @ matrix.T @ matrix,),
    )
    spread = spread_of(jacobian, Space(), x, precision)
    return with_infinities(spread.matrix, spread.undetermined, x)[0]


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ydata ≈ `f(xdata, *p)`, and return `popt, pcov` as SciPy's function does.

    Args:
        f: The model, written with NumPy or with `jax.numpy`.
        xdata: What the model takes.
        ydata: The data.
        p0: The start. The default is 1 for each argument of `f`, or a point inside the bounds.
        sigma: The errors of `ydata`, or their covariance matrix.
        absolute_sigma: Trust the size of `sigma`.
        check_finite: Refuse data that is not finite.
        bounds: A `Bounds`, or (lower, upper).
        method: As for `least_squares`.
        jac: The model's Jacobian, called like the model.
        full_output: Also return a dictionary with `nfev` and `fvec`, the message and the status.
        nan_policy: `"omit"` leaves out points with a NaN, and `"raise"` refuses them.
        **kwargs: The keywords of `least_squares`, and `maxfev`, `epsfcn` and `diag`.

    Examples:
        >>> from jaxls.scipy import curve_fit
        >>> popt, pcov = curve_fit(lambda t, a, b: a * t + b, [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1])
        >>> popt.round(3), pcov.diagonal().round(3)
        (array([2., 1.]), array([0.004, 0.014]))

    Reference:
        Virtanen and others (2020), SciPy 1.0.
    """
    if p0 is None and not parameter_names(f):
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    n = len(parameter_names(f)) if p0 is None else np.size(p0)
    box = read_bounds(bounds, n)
    method = method or ("trf" if np.isfinite(box).any() else "lm")
    x, y, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and 1 != y.size < n:
        raise TypeError(
            f"The number of func parameters={n} must not exceed the number of data points={y.size}"
        )
    whiten = _whitening(sigma, y.size)

    def residuals(p: Any) -> Any:
        predicted = f(x, *p)
        return whiten(
            (predicted if isinstance(predicted, jax.Array) else np.asarray(predicted)) - y
        )

    def jacobian(p: Any) -> Any:
        matrix = jac(x, *p)
        return whiten(matrix if isinstance(matrix, jax.Array) else dense(matrix))

    start, given = _inside(*box) if p0 is None else np.ravel(p0), jacobian if callable(jac) else jac
    result, status, by_differences = solve(
        residuals,
        start,
        given,
        box,
        method,
        watched=keeps_records(f) or keeps_records(jac),
        **_as_least_squares(kwargs),
    )
    if not result.success and status in (
        Status.MAXFEV,
        Status.MAXITER,
        Status.STOPPED,
        Status.NONFINITE,
    ):
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    pcov, dof = np.full((n, n), np.inf), len(result.fun) - n
    if result.success and (absolute_sigma or dof > 0):
        with jax.enable_x64(True):
            precision = _differences.PRECISION if by_differences else None
            pcov = np.array(call_compiled(_inverse_gram, dense(result.jac), precision))
        pcov[np.isfinite(pcov)] *= 1 if absolute_sigma else 2 * result.cost / dof
    if not np.isfinite(pcov).all():
        reason = "" if result.success else f". {result.message}"
        warnings.warn(
            f"Covariance of the parameters could not be estimated{reason}", OptimizeWarning, 2
        )
    extras = {"nfev": result.nfev, "fvec": result.fun}, result.message, result.status
    return (result.x, pcov, *extras) if full_output else (result.x, pcov)
