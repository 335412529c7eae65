"""Curves on data as they come: zeros, integers, gaps, extreme sizes and outliers."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxls
from jaxls import Status

NOISE = np.random.default_rng(1).normal(size=24)
T = np.linspace(0, 6, 24)
line = lambda t, slope, offset: slope * t + offset
Y = line(T, 2, 1) + NOISE / 9

# A model that is finite where autodiff gives NaN, its x, the truth and a start.
UNDEFINED_SLOPES = {
    "a power of 0": (
        lambda xp, x, top, half, n: top / (1 + (x / half) ** n),
        T,
        [9, 1.5, 0.7],
        [8, 1, 1],
    ),
    "a power of a growth curve": (
        lambda xp, x, top, k, n: top * (1 - xp.exp(-k * x)) ** n,
        T,
        [9, 0.6, 1.5],
        [8, 1, 1.2],
    ),
    "the tip of a norm": (
        lambda xp, x, top, at: top * xp.exp(-xp.sqrt((x - at) ** 2)),
        T,
        [9, 2.5],
        [8, T[9]],
    ),
    "an overflow": (
        lambda xp, x, top, k, at: top / (1 + xp.exp(-k * (x - at))),
        T,
        [9, 9, 5.3],
        [8, 140, 5.21],
    ),
}


@pytest.mark.parametrize("name", UNDEFINED_SLOPES)
def test_a_slope_that_autodiff_loses_is_differenced(name):
    model, x, truth, start = UNDEFINED_SLOPES[name]
    y = model(np, x, *truth) + NOISE / 20
    fit = jaxls.curve_fit(lambda x, *p: model(jnp, x, *p), x, y, start)
    values, covariance = scipy.optimize.curve_fit(
        lambda x, *p: model(np, x, *p), x, y, truth, xtol=1e-13, ftol=1e-13
    )
    assert fit.success
    assert_allclose(fit.x, values, rtol=1e-6)
    assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=1e-4)


def test_slopes_that_overflow_to_infinity_beside_nan_are_differenced():
    t, model = np.linspace(0, 150, 76), lambda xp, t, top, k, at: top / (1 + xp.exp(k * (at - t)))
    y = model(np, t, 500, 0.2, 100) + np.random.default_rng(1).normal(size=76)
    with jax.enable_x64(False):
        fit = jaxls.curve_fit(lambda t, *p: model(jnp, t, *p), t, y, [500, 1, 100])
    values, _ = scipy.optimize.curve_fit(lambda t, *p: model(np, t, *p), t, y, [500, 0.2, 100])
    assert fit.success
    assert_allclose(fit.x, values, rtol=1e-4)


def test_a_slope_that_cannot_be_mended_is_named():
    fit = jaxls.curve_fit(lambda x, size, edge: size * jnp.sqrt(x - edge), T[::-1], Y, [1, 0])
    assert fit.status == Status.NONFINITE_START
    assert "slope in edge" in fit.message and "point 23" in fit.message


def test_integers_are_floats_unless_they_are_labels():
    x = np.arange(0, 24_000, 1000, dtype=np.int32)
    for form in (x, x.tolist(), range(0, 24_000, 1000), pd.Series(x)):
        assert_allclose(jaxls.curve_fit(lambda x, a: a * x**3, form, 2 * (1.0 * x) ** 3, [1]).x, 2)
    groups = np.arange(24) % 2
    model = lambda data, levels, a: levels[data[0]] + a * data[1] ** 3
    fit = jaxls.curve_fit(
        model, (groups, x), 5 * groups + (x / 1e4) ** 3, {"levels": np.zeros(2), "a": 0.0}
    )
    assert_allclose([*fit.x["levels"], 1e12 * fit.x["a"]], [0, 5, 1], atol=1e-9)


@pytest.mark.parametrize(
    "form", [np.asarray, pd.Series, lambda dates: [datetime.date(2020, 1, 1)] * len(dates)]
)
def test_dates_get_the_remedy(form):
    with pytest.raises(TypeError, match="timedelta64"):
        jaxls.curve_fit(line, form(pd.date_range("2020", periods=24)), Y, [1, 1])


@pytest.mark.parametrize("size", [1e-30, 1e-20, 1e30])
def test_the_size_of_y_does_not_matter_in_float32(size):
    decay = lambda t, height, rate: height * jnp.exp(-rate * t)
    y = 3 * np.exp(-T / 2) + NOISE / 20
    with jax.enable_x64(False):
        plain, far = (jaxls.curve_fit(decay, T, unit * y, [unit, 1]) for unit in (1, size))
    assert far.success
    assert_allclose(np.float64([far.x, far.stderr]) / [size, 1], [plain.x, plain.stderr], rtol=1e-3)
    assert_allclose(np.float64(far.residuals) / size, plain.residuals, atol=1e-3)


@pytest.mark.parametrize("sigma", [None, 0.5 ** np.abs(np.subtract.outer(T, T))])
def test_missing_points_are_omitted(sigma):
    kept = ~np.isin(np.arange(24), [2, 5, 9])
    x, y = (
        np.where(T[2] == T, np.nan, T),
        np.ma.array(np.where(T[5] == T, np.nan, Y), mask=T[9] == T),
    )
    fit = jaxls.curve_fit(line, x, y, [0, 0], sigma=sigma, nan_policy="omit")
    values, covariance = scipy.optimize.curve_fit(
        line, T[kept], Y[kept], sigma=None if sigma is None else sigma[kept][:, kept]
    )
    assert fit.dof == 19
    assert_allclose(fit.x, values, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    with pytest.raises(ValueError, match="nan_policy"):
        jaxls.curve_fit(line, x, Y, [0, 0])


@pytest.mark.exhaustive
def test_a_series_with_no_points_is_no_success():
    ys = np.stack([np.where(T < 1, np.nan, Y), np.full(24, np.nan)])
    one = lambda y: jaxls.curve_fit(line, T, y, [7, 7], nan_policy="omit")
    fits = jax.vmap(one)(ys)
    assert fits.success.tolist() == [True, False] and not one(ys[1]).success
    assert_allclose(fits.x[0], np.polyfit(T[T >= 1], Y[T >= 1], 1))


def test_two_pairs_of_bounds_that_would_fix_everything():
    with pytest.raises(ValueError, match=r"jaxls\.Bounds"):
        jaxls.curve_fit(line, T, Y, [1, 1], bounds=[(0, 5), (0, 5)])
    with pytest.raises(ValueError, match=r"jaxls\.Bounds"):
        jaxls.minimize(jnp.sum, [0.2, 0.2], bounds=[np.zeros(2), np.ones(2)])


@pytest.mark.exhaustive
def test_errors_are_never_small_on_an_ill_conditioned_jacobian():
    matrix = np.eye(24) - 2.5 * np.eye(24, k=1)  # no pivot is small
    fit = jaxls.curve_fit(lambda a, p: a @ p, matrix, Y, {"p": np.zeros(24)}, absolute_sigma=True)
    assert_allclose(fit.stderr["p"], np.linalg.norm(np.linalg.inv(matrix), axis=1), rtol=1e-4)


def test_robust_errors_are_hubers():
    y = Y + 3 * (np.arange(24) % 7 == 3)
    theirs = sm.RLM(y, np.c_[T, T**0]).fit(tol=1e-13)
    fit = jaxls.curve_fit(line, T, y, [1, 1], loss="huber", f_scale=1.345 * theirs.scale)
    assert_allclose([fit.x, fit.stderr], [theirs.params, theirs.bse], rtol=1e-5)
