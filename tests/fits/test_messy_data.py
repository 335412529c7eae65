"""Curves on data as they come: zeros, integers, gaps, extreme sizes and outliers."""

import concurrent.futures
import datetime
import warnings

import chex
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
from tests.problems import compilations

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


COUNTS = np.arange(24)
SECONDS, MILLISECONDS = 1_700_000_001 + 10 * COUNTS, 1_700_000_000_001 + 10 * COUNTS


@pytest.mark.parametrize(
    ("x", "feature", "wanted"),
    [
        (SECONDS, lambda n: n - n[0], 10 * COUNTS),
        (jnp.int32(SECONDS), jax.jit(lambda n: (n - jnp.min(n)) ** 2), 100 * COUNTS**2),
        (SECONDS, lambda n: n % 7, SECONDS % 7),
        (SECONDS, lambda n: n - n.mean(), 10 * (COUNTS - 11.5)),
        (SECONDS, lambda n: (n - n[0]) ** 5, (10.0 * COUNTS) ** 5),
        (MILLISECONDS, lambda n: n - n[0], 10 * COUNTS),
        (SECONDS + 0.5, lambda t: t - t[0], 10 * COUNTS),
        (10**7 * COUNTS + 1, lambda n: jnp.square(n), (1e7 * COUNTS + 1) ** 2),
        (COUNTS, lambda n: jnp.full_like(n, 0.5), 0.5 + 0 * COUNTS),
    ],
)
def test_no_digit_of_x_is_lost_in_float32(x, feature, wanted):
    with jax.enable_x64(False):
        fit = jaxls.curve_fit(lambda x, a: a * feature(x), x, 2.0 * wanted, [1])
    assert fit.success
    assert_allclose(fit.x, 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "model"),
    [
        (SECONDS, lambda n, at: n - at),
        (1.7e9 + 3600 * COUNTS + 1, lambda t, at: t - at),
        (SECONDS + 0.5, lambda t, at: t - at),
        (MILLISECONDS, lambda n, a: a * (n - jnp.min(n))),
        (COUNTS.astype(np.uint8), lambda n, a: jnp.ones(24)[n] + a * n**2),
    ],
)
def test_x_that_must_round_or_wrap_gets_the_remedy(x, model):
    with jax.enable_x64(False), pytest.raises(ValueError, match="Subtract an origin"):
        jaxls.curve_fit(model, x, Y, [1])


@pytest.mark.exhaustive
def test_traced_integers_take_the_form_that_suits_their_values():
    xs = np.int32([SECONDS, 1000 * COUNTS, SECONDS + 1000 * COUNTS])
    ys = 2 * (1.0 * xs - xs[:, :1]) ** 3
    one = lambda n, y: jaxls.curve_fit(lambda n, a: a * (n - n[0]) ** 3, n, y, [1], ftol=1e-6)
    with jax.enable_x64(False):
        fits = jax.vmap(one)(xs, ys)
    assert_allclose(fits.x[:2], 2, rtol=1e-6)
    assert fits.success.tolist() == [True, True, False]  # the last would round or wrap


def test_labels_draw_no_warning_and_threads_change_no_filter():
    model = lambda data, a, b: a * jax.nn.one_hot(data[0], 2)[:, 1] + b * data[1]
    one = lambda k: jaxls.curve_fit(model, (COUNTS % 2, COUNTS), k * (COUNTS % 2 + COUNTS), [1, 1])
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            fits = list(pool.map(one, range(1, 9)))
        assert warnings.filters == before and not seen
    assert_allclose(fits[-1].x, 8)


@pytest.mark.exhaustive
def test_numpys_error_settings_do_not_matter():
    peak, t = lambda t, a, w: a * jnp.exp(-((t / w) ** 2)), np.linspace(-12, 12, 41)
    y = 2 * np.exp(-(t**2))  # whose tails underflow in float32
    cost = lambda p, y: jnp.sum((peak(t, *p) - y) ** 2) + jnp.sum(p[0] * np.array([1e-60]))
    with jax.enable_x64(False), np.errstate(all="raise"):
        fit = jaxls.curve_fit(peak, t, y, [1, 1.5], sigma=0.1, intervals=0.9)
        assert "±" in str(fit)
        assert_allclose([fit.x, jaxls.minimize(cost, [1, 1.5], (y,)).x], [[2, 1]] * 2, rtol=1e-4)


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


@pytest.mark.parametrize(("size", "power"), [(1e-20, 1), (1e-25, 2), (1e22, 2)])
def test_sigma_may_be_as_extreme_as_y(size, power):
    sigma = lambda unit: 0.1 * unit if power == 1 else (0.1 * unit) ** 2 * np.eye(24)
    with jax.enable_x64(False):
        plain, far = (
            jaxls.curve_fit(line, T, u * Y, [u, u], sigma=sigma(u), absolute_sigma=True)
            for u in (1, size)
        )
    assert_allclose(np.float64([far.x, far.stderr]) / size, [plain.x, plain.stderr], rtol=1e-3)
    assert_allclose(far.chi2, plain.chi2, rtol=1e-3)


def all_that_is_seen(size, transform):
    seen = []
    cap = jaxls.Constraint(lambda p: p[0], upper=1.5) if transform is None else None
    fit = (transform or (lambda f: f))(
        lambda y: jaxls.curve_fit(
            lambda t, a, b: size * line(t, a, b),
            T,
            y,
            [1, 1],
            constraints=cap,
            history=1,
            starts=2 if cap else None,
            callback=seen.append,
            stop=lambda at: at.fun < size**2 * 1e-9,
            gtol=None if cap else size**2 * 1e-6,
        )
    )(size * Y)
    jax.effects_barrier()
    first = seen[0]
    return {
        0: (fit.x, fit.stderr, fit.status),
        1: (fit.residuals, None if cap else (first.step, fit.history.step[1])),
        2: (fit.cost, fit.chi2, fit.history.fun[0], fit.history.grad_norm[0], first.fun),
        2.0001: cap and (fit.multipliers, fit.grad[0], fit.minima.fun),
    }


@pytest.mark.exhaustive
@pytest.mark.parametrize("transform", [None, jax.jit])
def test_the_user_sees_no_internal_units(transform):
    size = 2.0**300
    plain, far = all_that_is_seen(1.0, transform), all_that_is_seen(size, transform)
    for power, values in far.items():
        unscaled = jax.tree.map(lambda a, power=power: a / size ** round(power), values)
        chex.assert_trees_all_close(unscaled, jax.tree.map(np.float64, plain[power]), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_mapped_fit_compiles_its_stages_and_no_loose_operation():
    one = lambda y, s: jaxls.curve_fit(line, T, y, [1, 1], sigma=s, nan_policy="omit", ftol=1e-9)
    with compilations() as compiled:
        fits = jax.vmap(one)(np.stack([Y, 2 * Y, 3 * Y]), np.ones(3))
    assert len(compiled) <= 5  # the data, the solve, its derivatives, errors, and vmap's broadcast
    assert_allclose(fits.x[2], 3 * np.polyfit(T, Y, 1))


@pytest.mark.parametrize("centre", [jnp.nanmean, jnp.mean, jnp.max])
def test_the_model_sees_no_stand_in_for_a_missing_x(centre):
    model = lambda t, slope, level: line(t - centre(t), slope, level)
    jac = lambda t, *_: jnp.stack([t - centre(t), t**0], 1)
    t, y = (np.r_[a[:5], np.full(9, np.nan), a[5:]] for a in (T, Y))
    for given in (None, jac):
        fit = jaxls.curve_fit(model, t, y, [1, 1], jac=given, nan_policy="omit")
        assert_allclose(fit.x, np.polyfit(T - centre(T), Y, 1))
        assert fit.dof == 22 and not np.any(fit.residuals[5:14])


@pytest.mark.parametrize("axis", [0, 1])
def test_a_missing_x_is_omitted_from_every_output(axis):
    held = np.ones(24)  # with this, the model cannot take fewer points
    for factor in (1, held):
        model = lambda t, a, k, factor=factor: jnp.stack([jnp.exp(-k * t), a * t * factor], axis)
        t = np.where(COUNTS == 4, np.nan, T)
        fit = jaxls.curve_fit(model, t, model(T, 2, 1.3), [1, 1], nan_policy="omit")
        assert fit.success and fit.dof == 44
        assert_allclose(fit.x, [2, 1.3])


@pytest.mark.exhaustive
def test_ragged_series_are_centred_on_their_own_points():
    model = lambda t, slope, level: line(t - jnp.nanmean(t), slope, level)
    ts = np.stack([T, np.where(T < 4, T, np.nan)])
    fitted = lambda t, y: jaxls.curve_fit(model, t, y, [1, 1], nan_policy="omit").x[1]
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted, 1), (0, None)))(ts, Y)
    assert_allclose(levels, [Y.mean(), Y[T < 4].mean()])
    assert_allclose(slopes[1], (T < 4) / np.sum(T < 4), atol=1e-12)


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
