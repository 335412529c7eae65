"""The same calls through `scipy.optimize` and `jaxls.scipy`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxls.scipy
from tests.problems import START, each_of

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.03, len(T))
MINIMIZE = {
    "differences": (rosen, START),
    "traced": (lambda x: (x[0] - 2) ** 2 + x[0] * x[1] + x[1] ** 4, [0, 0], (), "BFGS"),
    "CG": (rosen, START, (), "CG", rosen_der),
    "Newton-CG": (rosen, START, (), "Newton-CG", rosen_der, None, rosen_hess_prod),
    "dogleg": (rosen, START, (), "dogleg", rosen_der, rosen_hess),
    "trust-ncg": (rosen, START, (), "trust-ncg", rosen_der, rosen_hess),
    "trust-exact": (rosen, START, (), "trust-exact", rosen_der, rosen_hess),
    "L-BFGS-B": (
        *(lambda x, k: (k * rosen(x), k * rosen_der(x)), START, 2.0, "L-BFGS-B", True),
        *(None, None, [(None, 0.5), (0, None)]),
    ),
}


@pytest.fixture(autouse=True)
def jaxs_default_precision():
    with jax.enable_x64(False):
        yield


def both(name, *args, **options):
    return (getattr(module, name)(*args, **options) for module in (jaxls.scipy, scipy.optimize))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def assert_alike(ours, theirs):
    assert set(theirs) <= set(ours)
    assert ours.success is True and ours["x"] is ours.x
    assert (type(ours.x), ours.x.dtype, type(ours.nfev)) == (np.ndarray, np.float64, int)
    assert_allclose(ours.x, theirs.x, atol=2e-3)


@each_of(MINIMIZE, quick=["differences", "traced", "trust-exact", "L-BFGS-B"])
def test_minimize(name):
    ours, theirs = both("minimize", *MINIMIZE[name])
    assert_alike(ours, theirs)
    assert ours.status == theirs.status
    assert ours.fun <= theirs.fun + 1e-12
    assert ("jax.numpy" in ours.message) == (name != "traced")


def test_options_and_callbacks():
    ours, theirs = both("minimize", rosen, START, jac=rosen_der, tol=1e-9, options={"maxiter": 3})
    assert (ours.status, ours.success, ours.nit) == (theirs.status, False, 3)
    points = []
    result = jaxls.scipy.minimize(rosen, START, jac=rosen_der, tol=1e-9, callback=points.append)
    assert np.abs(result.jac).max() <= 1e-9
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    ours, theirs = both("minimize", rosen, START, jac=rosen_der, tol=1e-9, callback=stop)
    assert (ours.status, ours.success, ours.message) == (theirs.status, False, theirs.message)
    assert 0.1 < ours.fun < 1
    with pytest.warns(OptimizeWarning, match="Unknown solver options: speed"):
        jaxls.scipy.minimize(rosen, START, tol=1, options={"speed": 1})


def test_differences_stay_inside_and_exceptions_get_out():
    error = LookupError("outside")

    def fun(x):
        if not np.all((np.asarray(x) >= 0) & (x <= 0.5)):
            raise error
        return rosen(x)

    assert_allclose(jaxls.scipy.minimize(fun, [0, 0], bounds=[(0, 0.5)] * 2).x, [0.5, 0.25], 1e-6)
    with pytest.raises(LookupError) as raised:
        jaxls.scipy.minimize(fun, [0, 0], bounds=[(0, 2)] * 2)
    assert raised.value is error


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "Nelder-Mead"}, "Nelder-Mead"),
        ({"constraints": {"type": "eq", "fun": sum}}, "constraints"),
        ({"hess": scipy.optimize.BFGS(), "method": "trust-ncg"}, "hess"),
    ],
)
def test_what_it_cannot_do_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jaxls.scipy.minimize(rosen, START, **options)


@pytest.mark.parametrize("xp", [np, jnp])
def test_least_squares(xp):
    residuals = lambda p, t, y: p[0] * xp.exp(-p[1] * t) + p[2] - y
    options = {"args": (T,), "kwargs": {"y": Y}, "bounds": (0, [9, 9, 0.45]), "loss": "soft_l1"}
    ours = jaxls.scipy.least_squares(residuals, [1, 1, 0], **options)
    theirs = scipy.optimize.least_squares(lambda p, t, y: decay(t, *p) - y, [1, 1, 0], **options)
    assert_alike(ours, theirs)
    assert ours.status > 0
    for field in ("cost", "fun", "jac", "grad", "active_mask"):
        assert_allclose(ours[field], theirs[field], atol=1e-4)


def test_curve_fit():
    ours, theirs = both("curve_fit", decay, T, Y, sigma=1 + T)
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)
    with pytest.warns(OptimizeWarning, match="could not be estimated"):
        covariance = jaxls.scipy.curve_fit(lambda t, a, b, c: decay(t, a + b, 1, c), T, Y)[1]
    assert np.isinf(np.diag(covariance)).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("error", "changes"),
    [
        (RuntimeError, {"maxfev": 2}),
        (ValueError, {"ydata": Y * np.nan}),
        (ValueError, {"sigma": [1, 2]}),
        (ValueError, {"p0": [1, 1, 1], "bounds": (2, 3)}),
        (TypeError, {"xdata": T[:2], "ydata": Y[:2]}),
    ],
)
def test_curve_fit_raises_where_scipy_does(error, changes):
    for module in (scipy.optimize, jaxls.scipy):
        with pytest.raises(error):
            module.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


def test_it_imports_nothing_that_it_needs_from_scipy():
    code = "import sys, jax, optax; sys.modules['scipy.optimize'] = None; import jaxls.scipy"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_function_that_logs_its_points_sees_only_numbers():
    points = []

    def fun(x):
        points.append(x.copy())
        return (x[0] - 1) ** 2 + x[1] ** 2

    result = jaxls.scipy.minimize(fun, START)
    assert np.array(points).shape == (result.nfev, 2)
    assert_allclose(result.x, [1, 0], atol=1e-8)
