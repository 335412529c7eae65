"""SciPy's `curve_fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeWarning
from scipy.optimize import curve_fit as scipy_curve_fit

from jaxls._backend.numpy.run import NumpyEngine, square_factor
from jaxls._fits.curve import parameter_names
from jaxls._fits.errors import spread_of, with_infinities
from jaxls._problem.local import Jacobian
from jaxls._problem.space import Space
from jaxls.scipy._functions import as_matrix, dense, with_args
from jaxls.scipy._least_squares import Keywords, fit, lacking
from jaxls.scipy._solve import read_box
from jaxls.status import Status


def _inside(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    low, high = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, ...]:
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


def _whitening(sigma: Any, m: int) -> Callable[[Any], Any] | None:
    """It acts on the first axis, of NumPy's arrays and JAX's alike. None if `sigma` is wrong."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (m,):
        return lambda rows: (rows.T / sigma.ravel()).T
    try:
        inverse = scipy.linalg.solve_triangular(np.linalg.cholesky(sigma), np.eye(m), lower=True)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return lambda rows: inverse @ rows


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """With the options of MINPACK's interface under their other names."""
    options = {name: value for name, value in options.items() if name != "maxfev"}
    if (epsfcn := options.pop("epsfcn", None)) is not None:
        options["diff_step"] = np.sqrt(max(epsfcn, np.finfo(float).eps))
    if (diag := options.pop("diag", None)) is not None:
        options["x_scale"] = 1 / np.asarray(diag, float)
    return options


def _inverse_gram(precision: float | None, columns: Any) -> Any:
    x, given = (jnp.zeros(len(columns)),), lambda: columns
    jacobian = Jacobian(rows=1, columns=given, mended_columns=given, gram=NotImplementedError)  # type: ignore[arg-type]
    spread = spread_of(jacobian, Space(), x, precision)
    return with_infinities(spread.matrix, 1 / spread.lengths, spread.undetermined, x)[0]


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
        full_output: Also return SciPy's dictionary, the message and the status.
        nan_policy: `"omit"` leaves out points with a NaN, and `"raise"` refuses them.
        **kwargs: The keywords of `least_squares`, and `maxfev`, `epsfcn` and `diag`. Any other
            hands the call to SciPy.

    Examples:
        >>> from jaxls.scipy import curve_fit
        >>> popt, pcov = curve_fit(lambda t, a, b: a * t + b, [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1])
        >>> popt.round(3), pcov.diagonal().round(3)
        (array([2., 1.]), array([0.004, 0.014]))

    Reference:
        Virtanen and others (2020), SciPy 1.0.
    """
    n, keywords = len(parameter_names(f)) if p0 is None else np.size(p0), _keywords(kwargs)
    box, (x, y, errors) = read_box(bounds, n), _data(xdata, ydata, sigma, check_finite, nan_policy)
    whiten, unknown = _whitening(errors, y.size), set(keywords) - set(Keywords._fields)
    reason: str | None = ", ".join(f"`{name}`" for name in sorted(unknown)) or "such a call"
    if n and box and whiten and not unknown and nan_policy in (None, "raise", "omit"):
        start = _inside(*box) if p0 is None else np.ravel(p0)
        chosen = method or ("trf" if np.isfinite(box).any() else "lm")
        given = Keywords(jac=jac, bounds=box, method=chosen, **keywords)
        reason = lacking(start, given)
    if reason or whiten is None:
        rest = p0, sigma, absolute_sigma, check_finite, bounds, method, jac
        found = scipy_curve_fit(
            f, xdata, ydata, *rest, full_output=True, nan_policy=nan_policy, **kwargs
        )
        note = f"{found[3]} (SciPy solved this, as jaxls lacks {reason}.)"
        return (*found[:3], note, found[4]) if full_output else found[:2]
    if chosen == "lm" and 1 != y.size < n:
        raise TypeError(
            f"The number of func parameters={n} must not exceed the number of data points={y.size}"
        )

    model, slopes = with_args(f), with_args(jac)

    def residuals(p: Any) -> Any:
        predicted = model(x, *p)
        return whiten(
            (predicted if isinstance(predicted, jax.Array) else np.asarray(predicted)) - y
        )

    def jacobian(p: Any) -> Any:
        matrix = slopes(x, *p)
        return whiten(matrix if isinstance(matrix, jax.Array) else dense(as_matrix(matrix)))

    # MINPACK's `maxfev` counts every call. For the other methods it is `max_nfev`.
    maxfev = kwargs.get("maxfev") or None
    given = given._replace(jac=jacobian if callable(jac) else jac)
    most_calls = maxfev if chosen == "lm" else None
    if chosen != "lm" and given.max_nfev is None:
        given = given._replace(max_nfev=maxfev)
    with jax.enable_x64(True):
        result, status, calls, precision = fit(residuals, start, given, most_calls)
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
            engine = NumpyEngine(precision, None)
            pcov = np.array(engine(_inverse_gram, square_factor(dense(result.jac).T)))
        pcov[np.isfinite(pcov)] *= 1 if absolute_sigma else 2 * result.cost / dof
    if not np.isfinite(pcov).all():
        reason = "" if result.success else f". {result.message}"
        warnings.warn(
            f"Covariance of the parameters could not be estimated{reason}", OptimizeWarning, 2
        )
    if not full_output:
        return result.x, pcov
    extras = {"nfev": result.nfev, "fvec": result.fun}
    if chosen == "lm":  # with MINPACK's factors of the Jacobian
        q, r, order = scipy.linalg.qr(
            dense(result.jac), pivoting=True, mode="economic", check_finite=False
        )
        fjac = np.pad(r, [(0, len(q) - len(r)), (0, 0)]).T
        extras |= {"nfev": calls, "fjac": fjac, "ipvt": order, "qtf": q.T @ result.fun}
    return result.x, pcov, extras, result.message, result.status
