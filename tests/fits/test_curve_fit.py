"""Fitted parameters and their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxls
import jaxls.plot
from jaxls import Bounds, Status
from tests.problems import slow

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=(2000, len(T)))
SIGMA = np.linspace(0.02, 0.05, len(T))
TRUTH = np.array([2.0, 1.3, 0.5])
Y = 2 * np.exp(-1.3 * T) + 0.5 + SIGMA * NOISE[0]


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def by_scipy(model, t, y, p0, **options):
    return scipy.optimize.curve_fit(model, t, y, p0, ftol=1e-15, xtol=1e-15, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        slow({"sigma": np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(T, T) / T[1])}),
    ],
)
def test_against_scipy(options):
    fit = jaxls.curve_fit(decay, T, Y, [1, 1, 0], **options)
    values, covariance = by_scipy(decay, T, Y, [1, 1, 0], **options)
    assert (fit.success, fit.dof) == (True, 27)
    assert_allclose(fit.x, values, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert_allclose(fit.chi2, np.sum(fit.residuals**2))

    ax = jaxls.plot.fit(decay, T, Y, fit, sigma=options["sigma"])
    band = ax.collections[-1].get_paths()[0].vertices
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]) / 2, np.sqrt(covariance[::2, ::2].sum()), 1e-4)
    assert_allclose(ax.child_axes[0].lines[0].get_ydata(), Y - decay(T, *fit.x))
    pyplot.close("all")


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.exhaustive
def test_intervals_cover_the_truth(dtype):
    t, sigma, ys = (a.astype(dtype) for a in (T, SIGMA, decay(T, *TRUTH) + SIGMA * NOISE))
    fit = lambda y: jaxls.curve_fit(decay, t, y, np.ones(3, dtype), sigma=sigma)
    fits = jax.jit(jax.vmap(fit))(ys)
    assert fits.success.all()
    student = scipy.stats.t.ppf(0.975, 27)
    assert_allclose(np.mean(np.abs(fits.x - TRUTH) < student * fits.stderr, 0), 0.95, atol=0.015)


@pytest.mark.exhaustive
def test_undetermined_fixed_and_pressed_parameters():
    def model(t, a, b, c, unused, fixed, pressed):
        return (a + b) * t + c + fixed * t**2 + pressed * t**3

    y, start = 2 * T + 1 - T**3 / 99 + SIGMA * NOISE[0], dict.fromkeys("a b c unused".split(), 1.0)  # noqa: SIM905
    box = Bounds({"fixed": 0, "pressed": 0}, {"fixed": 0})
    fit = jaxls.curve_fit(model, T, y, start | {"fixed": 0, "pressed": 1}, bounds=box)
    line, covariance = np.polyfit(T, y, 1, cov=True)
    assert (fit.success, fit.dof) == (True, 28)
    assert_allclose([fit.x["a"] + fit.x["b"], fit.x["c"]], line)
    errors = [np.inf, np.inf, np.sqrt(covariance[1, 1]), 0, 0, np.inf]
    assert_allclose(jax.tree.leaves(fit.stderr), errors)
    rows = dict(line.replace(" ", "").split("=", 1) for line in str(fit).splitlines()[1:7])
    assert "undetermined" in rows["a"] and "±" in rows["c"]
    assert (rows["fixed"], rows["pressed"]) == ("0(fixed)", "0(atitslowerbound)")


@pytest.mark.exhaustive
def test_units_do_not_matter():
    peak = lambda t, height, at, width: height * jnp.exp(-(((t - at) / width) ** 2))
    y = peak(T, 1, 2, 0.7) + SIGMA * NOISE[0]
    plain = jaxls.curve_fit(peak, T, y, [0.8, 1.8, 1])
    epoch, units = np.array([0, 1.7e9, 0]), np.array([1e-9, 60, 60])
    far = jaxls.curve_fit(peak, 1.7e9 + 60 * T, 1e-9 * y, epoch + units * [0.8, 1.8, 1])
    assert far.success
    assert_allclose((far.x - epoch) / units, plain.x, rtol=1e-6)
    assert_allclose(far.stderr / units, plain.stderr, rtol=1e-6)


@pytest.mark.exhaustive
def test_ragged_batches_and_traced_bad_data():
    counted = np.arange(len(T)) < np.array([30, 17, 9, 30, 30])[:, None]
    t, y, sigma = (np.where(counted, a, b) for a, b in ((T, np.nan), (Y, np.nan), (SIGMA, np.inf)))
    y[3, 4], sigma[4, 2] = np.nan, -1
    fits = jax.vmap(lambda t, y, s: jaxls.curve_fit(decay, t, y, TRUTH, sigma=s))(t, y, sigma)
    assert fits.status.tolist() == [Status.CONVERGED] * 3 + [Status.NONFINITE_START] * 2
    assert np.isinf(fits.stderr[3:]).all()
    for k, m in enumerate((30, 17, 9)):
        values, covariance = by_scipy(decay, T[:m], Y[:m], TRUTH, sigma=SIGMA[:m])
        assert fits.dof[k] == m - 3
        assert_allclose(fits.x[k], values, rtol=1e-5)
        assert_allclose(fits.covariance[k], covariance, rtol=1e-4)


@pytest.mark.exhaustive
def test_complex_data():
    impedance = lambda w, r, c: r / (1 + 1j * w * r * c)
    parts = lambda z: np.concatenate([z.real, z.imag])
    z = impedance(T, 3, 0.4) + 0.02 * (NOISE[0] + 1j * NOISE[1])
    fit = jaxls.curve_fit(impedance, T, z, [1, 1])
    values, covariance = by_scipy(lambda *a: parts(impedance(*a)), T, parts(z), [1, 1])
    assert fit.dof == 58
    assert_allclose(fit.x, values, rtol=1e-6)
    assert_allclose(fit.stderr**2, np.diag(covariance), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": np.where(T > 3, np.nan, Y)}, r"ydata\[22\] is not finite"),
        ({"xdata": np.where(T > 3, np.inf, T)}, r"xdata\[22\]"),
        ({"sigma": T}, r"sigma\[0\] is not positive"),
        ({"sigma": SIGMA[:, None]}, "sigma is"),
        ({"sigma": -np.eye(len(T))}, "positive definite"),
        ({"ydata": Y[:, None]}, r"ydata has \(30, 1\)"),
        ({"xdata": T[:, None]}, r"shape \(30, 1\)"),
        ({"p0": [1, 1]}, "p0 does not fit"),
    ],
)
def test_bad_data_is_named(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxls.curve_fit(**{"model": decay, "xdata": T, "ydata": Y, "p0": TRUTH} | changes)


def test_the_covariance_of_a_likelihood():
    y = 3 + 2 * NOISE[0]

    def gaussian(p):
        deviations = (y - p["mean"] - p["twin"]) / p["sd"]
        return jnp.sum(deviations**2 / 2 + jnp.log(p["sd"]))

    best, held = {"mean": y.mean(), "sd": y.std(), "twin": 0.0}, Bounds({"twin": 0}, {"twin": 0})
    loose = Bounds({"twin": -9}, {"twin": 9})
    errors = lambda x, box: jax.tree.leaves(jaxls.covariance(gaussian, x, bounds=box).stderr)
    assert_allclose(errors(best, held), [y.std() / 30**0.5, y.std() / 60**0.5, 0])
    assert_allclose(errors(best, loose), [np.inf, y.std() / 60**0.5, np.inf])
    elsewhere = jaxls.covariance(gaussian, best | {"sd": 3.0}, bounds=held)
    assert not elsewhere.success and "no minimum" in elsewhere.message
    assert np.isinf(jax.tree.leaves(elsewhere.stderr)).all()


@pytest.mark.exhaustive
def test_values_and_errors_have_derivatives():
    def fitted(y):
        fit = jaxls.curve_fit(decay, T, y, TRUTH, gtol=1e-12)
        return jnp.append(fit.x, fit.stderr)

    step, fitted = 1e-6 * NOISE[1], jax.jit(fitted)
    difference = (fitted(Y + step) - fitted(Y - step)) / 2
    assert_allclose(jax.jacrev(fitted)(Y) @ step, difference, rtol=1e-4)
