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
from bench import profiles
from jaxls import Bounds
from tests.problems import slow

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


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("counts", np.float64),
        slow("counts, infinite wall", np.float64),
        ("upper limit", np.float32),
        *(slow(kind, np.float32) for kind in ("counts, bounded", "variance", "shares")),
    ],
)
def test_ends_beside_a_wall_or_a_bound_are_the_profiles_roots(kind, dtype):
    assert all(profiles.is_right(kind, seed, dtype) for seed in range(3))


@pytest.mark.parametrize(
    ("fun", "lower", "upper"),
    [
        (lambda x: jnp.where(x > 1, jnp.inf, x**2 / 2), -((2 * RISE) ** 0.5), 1),
        (lambda x: x**2 / 2 + 0 * jnp.sqrt(1 - x), -((2 * RISE) ** 0.5), np.nan),
        (lambda x: x**2 / (1 + x**2), -np.inf, np.inf),
        (lambda x: jnp.log1p(x**2) / 20, *np.expm1(20 * RISE) ** 0.5 * np.array([-1, 1])),
        (
            lambda x: x**2 / (1 + x**2) + (x / 1e9) ** 2,
            *1e9 * (RISE - 1) ** 0.5 * np.array([-1, 1]),
        ),
        (lambda x: 1e15 + x**2, np.nan, np.nan),
    ],
)
def test_an_end_is_a_crossing_or_a_level_profile_or_a_failure(fun, lower, upper):
    found = jaxls.intervals(fun, 0.0)
    assert_allclose(found[:2], [lower, upper], rtol=1e-5)
    assert found.success == (not np.isnan(upper))
    for end in ("lower", "upper"):
        assert (f"the {end} end" in found.message) == np.isnan(getattr(found, end))


def test_a_wall_that_the_others_could_slide_along_is_no_end():
    fun = lambda p: jnp.where(p[0] + p[1] > 1, jnp.inf, p @ p / 2)
    found = jaxls.intervals(fun, np.zeros(2))
    root = (1 + (4 * RISE - 1) ** 0.5) / 2
    assert_allclose(found.lower, -((2 * RISE) ** 0.5))
    assert np.all(np.isclose(found.upper, root) | (np.isnan(found.upper) & ~found.success))


@pytest.mark.exhaustive
def test_redundant_parameters_have_no_ends_in_float32():
    with jax.enable_x64(False):
        model = lambda t, a, b, slope: line(t, a + b, slope)
        fit = jaxls.curve_fit(model, T, line(T, 1, 2) + NOISE[0] / 99, [1, 1, 1], intervals=0.9)
    assert fit.intervals.success
    assert np.isinf([fit.lower, fit.upper]).tolist() == [[True, True, False]] * 2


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


@pytest.mark.exhaustive
def test_the_plot_shows_the_profile():
    fun = lambda p: (p["a"] - p["b"]) ** 2 + p["b"] ** 2  # whose profile in a is a²/2
    points, rises = jaxls.plot.profile(fun, {"a": 0.0, "b": 0.0}, "a").lines[0].get_data()
    assert_allclose(rises, np.square(points) / 2, atol=1e-12)
    assert max(rises) > RISE
    pyplot.close("all")
