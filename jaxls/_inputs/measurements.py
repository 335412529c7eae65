"""A curve's data and their errors, checked and made ready for weighting."""

import contextlib
import datetime
import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array

from jaxls._core.parts import is_array
from jaxls._inputs import data


class Measurements(NamedTuple):
    y: Any  # 0 where a point does not count
    weights: Any = None  # 1/σ, or NaN for a σ that is not positive
    cholesky: Any = None  # of a covariance matrix

    def whiten(self, deviations: Array) -> Array:
        if self.weights is not None:
            weights = jnp.broadcast_to(self.weights, deviations.shape).astype(deviations.dtype)
            deviations = jnp.where(weights == 0, 0, deviations) * weights
        if self.cholesky is None:
            return deviations
        factor = self.cholesky.astype(deviations.dtype)
        return jax.scipy.linalg.solve_triangular(factor, deviations, lower=True)

    def whiten_in_numpy(self) -> np.ndarray:
        """The whitened y, for data that are not traced. It compiles nothing."""
        y = np.asarray(self.y) * (1 if self.weights is None else np.asarray(self.weights))
        if self.cholesky is not None:
            y = scipy.linalg.solve_triangular(self.cholesky, y, lower=True, check_finite=False)
        return y.astype(self.y.dtype)

    def times(self, factor: Any) -> "Measurements":
        if factor is None:
            return self
        return self._replace(weights=factor if self.weights is None else factor * self.weights)

    def residuals(self, predicted: Any) -> Array:
        predicted = jnp.asarray(predicted)
        if not _broadcasts(predicted.shape, self.y.shape):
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
        weights = self.weights
        return xp.broadcast_to(True if weights is None else xp.asarray(weights) != 0, self.y.shape)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in pairs)


def _is_numbers(node: Any) -> bool:
    """Whether SciPy would read this as one array."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_numbers(item) for item in node)


def _floats(name: str, value: Any) -> Any:
    value = data.as_array(value, name)
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        value = jnp.asarray(value) if traced else np.asarray(value)
    if value.dtype.kind in "OUSMm":
        raise TypeError(f"{name} has dtype {value.dtype}. Convert it to numbers.")
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else np.float64
    return value.astype(jax.dtypes.canonicalize_dtype(dtype))


def _refuse_dates(value: Any) -> None:
    first = value[0] if type(value) in (list, tuple) and value else value
    kinds = [getattr(getattr(value, "dtype", None), "kind", "")]
    if getattr(value, "dtype", None) == object and value.size:  # noqa: E721
        first = np.asarray(value).flat[0]
    if {"M", "m"} & set(kinds) or isinstance(first, datetime.date | datetime.timedelta):
        raise TypeError(
            "xdata holds dates or durations. Convert them to numbers in a unit of your choice, "
            'such as (dates - dates[0]) / np.timedelta64(1, "D").'
        )


def read_xdata(xdata: Any, omits: bool) -> Any:
    """Lists, ranges and series become arrays. Frames, and whatever else a model may read, stay."""

    def leaf(value: Any) -> Any:
        _refuse_dates(value)
        value = data.native(_unmasked(value) if omits else value, "xdata")
        if data.is_pandas(value) and value.ndim == 1:
            return data.as_array(value, "xdata")
        return np.asarray(value) if _is_numbers(value) or type(value) is range else value

    return jax.tree.map(leaf, xdata, is_leaf=_is_numbers)


def with_floats(xdata: Any, predict: Callable[[Any], Any]) -> Any:
    """Integers as floats, since powers of them wrap around, unless the model needs integers."""
    leaves, treedef = jax.tree.flatten(xdata)
    for k, leaf in enumerate(leaves):
        if is_array(leaf) and leaf.dtype.kind in "iu":
            changed = [
                *leaves[:k],
                leaf.astype(jax.dtypes.canonicalize_dtype(float)),
                *leaves[k + 1 :],
            ]
            # Labels that are used as indices raise one error or another, or a warning.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
                jax.eval_shape(functools.partial(predict, jax.tree.unflatten(treedef, changed)))
                leaves = changed
    return jax.tree.unflatten(treedef, leaves)


def numbers_in(xdata: Any) -> list[Any]:
    """The arrays of real numbers, from which the sizes of parameters can be guessed."""
    leaves = [data.as_array(leaf, "xdata") for leaf in jax.tree.leaves(xdata)]
    return [leaf for leaf in leaves if is_array(leaf) and leaf.dtype.kind == "f" and leaf.size]


def _unmasked(value: Any) -> Any:
    if not np.ma.is_masked(value):
        return value
    return (value if value.dtype.kind in "fc" else value.astype(float)).filled(np.nan)


def _refuse(name: str, wrong: Any, remedy: str) -> None:
    if np.any(wrong):
        index = np.argwhere(np.atleast_1d(wrong))[0].tolist()
        raise ValueError(f"{name}{index if np.ndim(wrong) else ''} {remedy}")


def _is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _correlated(y: Any, covariance: Any) -> Measurements:
    if _is_traced(covariance):
        return Measurements(y=y, cholesky=jnp.linalg.cholesky(covariance))
    covariance = np.asarray(covariance)
    try:
        tolerance = np.finfo(covariance.dtype).eps ** 0.5 * np.abs(covariance).max()
        if not np.all(np.abs(covariance - covariance.T) <= tolerance):
            raise np.linalg.LinAlgError
        return Measurements(y=y, cholesky=np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix, but not symmetric positive definite. Pass the covariance of "
            "ydata, or one error for each point."
        ) from None


def _weighted(y: Any, sigma: Any) -> Measurements:
    if not _broadcasts(sigma.shape, y.shape) or sigma.dtype.kind == "c":
        raise ValueError(
            f"sigma is {sigma.dtype}{list(sigma.shape)}, and ydata has shape {y.shape}. Pass one "
            "real error, one for each point, or an m × m covariance matrix."
        )
    if not _is_traced(sigma):
        sigma = np.asarray(sigma)
        _refuse("sigma", ~(sigma > 0), "is not positive. To leave a point out, give it inf.")
    where = jnp.where if _is_traced(y, sigma) else np.where
    weights = (jnp.where if _is_traced(sigma) else np.where)(sigma > 0, 1 / sigma, np.nan)
    counted = (jnp if _is_traced(sigma) else np).broadcast_to(weights != 0, y.shape)
    return Measurements(y=where(counted, y, 0), weights=weights)


def _missing(xdata: Any, y: Any, sigma: Any) -> Any:
    """The points with a NaN in y, in their error or in xdata."""
    xs = numbers_in(xdata)
    xp: Any = jnp if _is_traced(y, sigma, *xs) else np
    missing = xp.isnan(y)
    if sigma is not None and _broadcasts(sigma.shape, y.shape):
        missing |= xp.isnan(sigma)
    for leaf in xs:
        if (extra := leaf.ndim - y.ndim) >= 0 and y.shape in (
            leaf.shape[extra:],
            leaf.shape[: y.ndim],
        ):
            is_last = leaf.shape[extra:] == y.shape
            missing |= xp.isnan(leaf).any(
                tuple(range(extra) if is_last else range(y.ndim, leaf.ndim))
            )
    return missing


def read_measurements(xdata: Any, ydata: Any, sigma: Any, omits: bool) -> Measurements:
    y = _floats("ydata", _unmasked(ydata) if omits else ydata)
    if y.size == 0:
        raise ValueError("ydata is empty. Pass at least one point.")
    sigma = None if sigma is None else _floats("sigma", _unmasked(sigma) if omits else sigma)
    missing: Any = _missing(xdata, y, sigma) if omits else False
    xp: Any = jnp if _is_traced(missing, sigma) else np
    if sigma is not None and y.ndim == 1 and sigma.shape == y.shape * 2:
        if omits:  # a missing point is independent of the others
            sigma = xp.where(
                missing[:, None] | missing[None, :], xp.eye(y.size, dtype=sigma.dtype), sigma
            )
        found = _correlated(y, sigma)
        if omits:
            found = found._replace(
                y=xp.where(missing, 0, y), weights=(~missing).astype(sigma.dtype)
            )
    elif sigma is not None or omits:
        sigma = np.ones((), y.real.dtype) if sigma is None else sigma
        fits = omits and _broadcasts(sigma.shape, y.shape)
        found = _weighted(y, xp.where(missing, np.inf, sigma) if fits else sigma)
    else:
        found = Measurements(y=y)
    if found.weights is not None:
        # With no points at all, any parameters would fit.
        xp = jnp if _is_traced(found.weights) else np
        found = found._replace(weights=xp.where(xp.any(found.weights != 0), found.weights, np.nan))
        if xp is np and np.isnan(found.weights).all():
            return found
    if _is_traced(found.weights):
        return found
    remedy = "is not finite. Pass nan_policy='omit' to drop missing points, or give it sigma=inf."
    if not _is_traced(found.y):
        _refuse("ydata", ~np.isfinite(found.y), remedy)
    for leaf in jax.tree.leaves(xdata):
        if is_array(leaf) and leaf.dtype.kind in "fc" and not _is_traced(leaf):
            counted = None if found.weights is None else _along(found.weights != 0, y, leaf, np)
            _refuse("xdata", ~np.isfinite(leaf) & (True if counted is None else counted), remedy)
    return found


def _along(flags: Any, y: Any, leaf: Any, xp: Any) -> Any:
    """Flags for the points, lined up with a leaf of xdata that has an entry for each, or None."""
    flags, extra = xp.broadcast_to(flags, y.shape), leaf.ndim - y.ndim
    if extra >= 0 and leaf.shape[extra:] == y.shape:
        return xp.broadcast_to(flags, leaf.shape)
    if extra > 0 and leaf.shape[: y.ndim] == y.shape:
        return xp.broadcast_to(flags.reshape(y.shape + (1,) * extra), leaf.shape)
    return None


def without_bad_padding(xdata: Any, found: Measurements, predict: Callable[[Any], Any]) -> Any:
    """Move padding at which the model is not finite to a real point. It would spoil a gradient."""
    weights, y = found.weights, found.y
    if weights is None or not (_is_traced(weights) or np.any(weights == 0)):
        return xdata
    padding, predicted = jnp.broadcast_to(weights == 0, y.shape), jnp.asarray(predict(xdata))
    if not _broadcasts(predicted.shape, y.shape):
        return xdata
    real = jnp.arange(y.size).reshape(y.shape) == jnp.argmin(padding)

    def moved(leaf: Any) -> Any:
        if not (is_array(leaf) and leaf.dtype.kind in "fc") or _along(real, y, leaf, jnp) is None:
            return leaf
        last = leaf.shape[leaf.ndim - y.ndim :] == y.shape
        axes = tuple(range(-y.ndim, 0) if last else range(y.ndim))
        good = jnp.sum(jnp.where(_along(real, y, leaf, jnp), leaf, 0), axes, keepdims=True)
        bad = _along(~jnp.isfinite(predicted), y, leaf, jnp) | ~jnp.isfinite(leaf)
        return jnp.where(_along(padding, y, leaf, jnp) & bad, good, leaf)

    return jax.tree.map(moved, xdata)
