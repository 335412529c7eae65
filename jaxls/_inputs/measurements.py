"""A curve's data and their errors, checked and made ready for weighting.

Known values are handled by NumPy, which compiles nothing. The same code takes traced ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array

from jaxls._inputs import data
from jaxls._inputs.data import broadcasts, is_traced, namespace
from jaxls._inputs.xdata import arrays_in, at_points


class Measurements(NamedTuple):
    y: Any
    weights: Any = None  # 1/σ: 0 for a point that does not count, and NaN for a σ that is wrong
    cholesky: Any = None  # of a covariance matrix

    def whiten(self, deviations: Any, xp: Any = jnp) -> Any:
        if self.weights is not None:
            weights = xp.broadcast_to(self.weights, deviations.shape).astype(deviations.dtype)
            deviations = xp.where(weights == 0, 0, deviations) * weights
        if self.cholesky is None:
            return deviations
        solve = (scipy.linalg if xp is np else jax.scipy.linalg).solve_triangular
        factor = self.cholesky.astype(deviations.dtype)
        return solve(factor, deviations, lower=True, check_finite=False)

    def times(self, factor: Any) -> "Measurements":
        if self.cholesky is not None:  # deviations might underflow before they are solved with it
            return self._replace(cholesky=self.cholesky / factor)
        return self._replace(weights=factor if self.weights is None else factor * self.weights)

    def residuals(self, predicted: Any) -> Array:
        predicted = jnp.asarray(predicted)
        if not broadcasts(predicted.shape, self.y.shape):
            raise ValueError(
                f"The model returned shape {predicted.shape}, and ydata has {self.y.shape}. Give "
                "xdata and ydata shapes that make them equal."
            )
        dtype = (
            np.result_type(predicted.dtype, self.y.dtype)
            if predicted.dtype.kind in "fc"
            else self.y.dtype
        )
        return self.whiten(
            jnp.broadcast_to(predicted.astype(dtype), self.y.shape) - jnp.asarray(self.y, dtype)
        )

    def counted(self, xp: Any) -> Any:
        return xp.broadcast_to(self.weights is None or self.weights != 0, self.y.shape)


class Unweighed(NamedTuple):
    """The data as they were given."""

    y: Any
    sigma: Any
    xs: list[Any] | None  # the arrays of xdata, if points with a NaN are to be omitted

    def weighed(self) -> Measurements:
        xp, y, sigma = namespace(self.weighed_by), self.y, self.sigma
        is_matrix = sigma is not None and not broadcasts(sigma.shape, y.shape)
        # Variances are squares, so they are rounded only after their root has been taken.
        sigma = (
            sigma if sigma is None or (is_matrix and sigma.dtype.kind in "fc") else floats(sigma)
        )
        weights = cholesky = None
        if sigma is not None and not is_matrix:
            weights = xp.where(sigma > 0, 1 / sigma, np.nan)
        if self.xs is not None:
            missing = xp.isnan(y) | (weights is not None and xp.isnan(sigma))
            for leaf in self.xs:
                missing |= at_points(xp.isnan(leaf), y.shape)
            one = np.ones((), jnp.finfo(floats(y).dtype).dtype)
            weights = xp.where(missing, 0, one if weights is None else weights)
            if is_matrix:  # a missing point is independent of the others
                alone = xp.eye(y.size, dtype=sigma.dtype)
                sigma = xp.where(missing[:, None] | missing[None, :], alone, sigma)
        if is_matrix:
            cholesky = floats(_cholesky(sigma) if xp is np else jnp.linalg.cholesky(sigma))
        if weights is not None:  # with no points at all, any parameters would fit
            weights = xp.where(xp.any(weights != 0), weights, np.nan)
        return Measurements(y=self.y, weights=weights, cholesky=cholesky)

    @property
    def weighed_by(self) -> Any:
        return self.sigma if self.xs is None else self


def floats(value: Any) -> Any:
    if value is None:
        return None
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else np.float64
    return value.astype(jax.dtypes.canonicalize_dtype(dtype))


def _numbers(name: str, value: Any, omits: bool) -> Any:
    value = data.as_array(data.unmasked(value) if omits else value, name)
    if isinstance(value, jax.Array) and (is_traced(value) or value.dtype.kind in "fc"):
        return value
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.dtype.kind in "OUSMm":
        raise TypeError(f"{name} has dtype {value.dtype}. Convert it to numbers.")
    return value


def _refuse(name: str, wrong: Any, remedy: str) -> None:
    if np.any(wrong):
        index = np.argwhere(np.atleast_1d(wrong))[0].tolist()
        raise ValueError(f"{name}{index if np.ndim(wrong) else ''} {remedy}")


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    try:
        tolerance = np.finfo(covariance.dtype).eps ** 0.5 * np.abs(covariance).max()
        if not np.all(np.abs(covariance - covariance.T) <= tolerance):
            raise np.linalg.LinAlgError
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix, but not symmetric positive definite. Pass the covariance of "
            "ydata, or one error for each point."
        ) from None


def _refuse_bad_values(given: Unweighed, found: Measurements, xdata: Any) -> None:
    counted, shape = found.counted(np), found.y.shape
    if given.sigma is not None and found.cholesky is None:
        wrong = ~(given.sigma > 0) & (given.xs is None or counted & np.isfinite(given.y))
        _refuse("sigma", wrong, "is not positive. To leave a point out, give it inf.")
    if found.weights is not None and np.isnan(found.weights).all():
        return
    omitting = "Pass nan_policy='omit' to drop missing points," if given.xs is None else "Use NaN,"
    remedy = f"is not finite. {omitting} or give it sigma=inf."
    if not is_traced(found.y):
        _refuse("ydata", ~np.isfinite(found.y) & counted, remedy)
    for leaf in jax.tree.leaves(xdata):
        if not (data.is_pandas(leaf) or is_traced(leaf)) and arrays_in(leaf, "fc"):
            wrong = ~np.isfinite(leaf)
            _refuse("xdata", wrong if counted.all() else at_points(wrong, shape) & counted, remedy)


def read_measurements(xdata: Any, ydata: Any, sigma: Any, omits: bool) -> Measurements | Unweighed:
    """They are weighed and checked here, unless the weights are traced."""
    y = _numbers("ydata", ydata, omits)
    y = y if is_traced(y) else floats(y)
    if y.size == 0:
        raise ValueError("ydata is empty. Pass at least one point.")
    if sigma is not None:
        sigma = _numbers("sigma", sigma, omits)
        is_matrix = y.ndim == 1 and sigma.shape == y.shape * 2
        if not (is_matrix or (broadcasts(sigma.shape, y.shape) and sigma.dtype.kind != "c")):
            raise ValueError(
                f"sigma is {sigma.dtype}{list(sigma.shape)}, and ydata has shape {y.shape}. Pass "
                "one real error, one for each point, or an m × m covariance matrix."
            )
        if y.size == 1 and is_matrix:  # a variance
            sigma = sigma[0] ** 0.5
    given = Unweighed(y=y, sigma=sigma, xs=arrays_in(xdata, "fc") if omits else None)
    if is_traced(given.weighed_by):
        return given
    given = given._replace(sigma=None if sigma is None else np.asarray(sigma))
    _refuse_bad_values(given, found := given.weighed(), xdata)
    return found
