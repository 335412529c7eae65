"""Profile intervals, against statsmodels, root finding and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxls
import jaxls.plot
from jaxls import Bounds

T = np.linspace(0, 3, 12)
NOISE = np.random.default_rng(0).normal(size=(3000, len(T)))
RISE = scipy.stats.chi2.ppf(0.95, 1) / 2
line = lambda t, offset, slope: offset + slope * t
poisson = lambda rate, count: rate - count * jnp.log(rate + (count == 0))


def test_a_line_gets_students_interval():
    y = line(T, 1, 2) + NOISE[0]
    fit = jaxls.curve_fit(line, T, y, [0, 0], intervals=0.9)
    wanted = sm.OLS(y, sm.add_constant(T)).fit().conf_int(0.1)
    assert_allclose(np.transpose([fit.lower, fit.upper]), wanted, rtol=1e-7)
    assert f"[{wanted[1, 0]:.3g}, {wanted[1, 1]:.3g}]" in str(fit)
    known = jaxls.curve_fit(line, T, y, [0, 0], absolute_sigma=True, intervals=0.9)
    assert_allclose(known.upper - known.x, scipy.stats.norm.ppf(0.95) * known.stderr, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_count_gets_a_lopsided_interval_or_its_bound(dtype):
    excess = lambda rate: rate - 3 - 3 * np.log(rate / 3) - RISE
    found, none = (
        jaxls.intervals(poisson, dtype(k), (dtype(k),), bounds=Bounds(0)) for k in (3, 0)
    )
    wanted = scipy.optimize.brentq(excess, 0.01, 3), scipy.optimize.brentq(excess, 3, 99), 0, RISE
    assert found.success
    assert_allclose([*found[:2], *none[:2]], wanted, rtol=4 * np.finfo(dtype).eps ** 0.4)


def test_an_end_that_is_never_reached_is_infinite():
    s = np.linspace(0.1, 1, 12)
    fit = jaxls.curve_fit(
        lambda s, top, half: top * s / (half + s),
        s,
        9 * s / (8 + s) + NOISE[3] / 30,
        [5, 5],
        intervals=0.95,
    )
    assert fit.success and fit.intervals.success
    assert np.all((fit.lower > 0) & (fit.lower < fit.x)) and np.isposinf(fit.upper).all()


def test_a_lower_minimum_is_reported():
    tilted = lambda x: (x**2 - 1) ** 2 + x / 2
    found = jaxls.intervals(tilted, jaxls.minimize(tilted, 1.0).x)
    assert found.improved and not found.success and "lower minimum" in found.message
    assert found.best < 0
    assert "no minimum" in jaxls.intervals(tilted, 3.0).message


@pytest.mark.exhaustive
def test_coverage_of_a_nonlinear_fit_under_vmap():
    decay, truth = lambda t, height, time: height * jnp.exp(-t / time), np.array([2, 0.8])
    fit = lambda y: jaxls.curve_fit(decay, T, y, truth, bounds=(1e-3, np.inf), intervals=0.9)
    fits = jax.jit(jax.vmap(fit))(decay(T, *truth) + 0.3 * NOISE)
    assert_allclose(np.mean((fits.lower < truth) & (truth < fits.upper), 0), 0.9, atol=0.02)


def test_the_plot_shows_the_profile():
    fun = lambda p: (p["a"] - p["b"]) ** 2 + p["b"] ** 2  # whose profile in a is a²/2
    points, rises = jaxls.plot.profile(fun, {"a": 0.0, "b": 0.0}, "a").lines[0].get_data()
    assert_allclose(rises, np.square(points) / 2, atol=1e-12)
    assert max(rises) > RISE
    pyplot.close("all")
