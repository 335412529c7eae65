"""The same calls through `scipy.optimize` and `jaxls.scipy`."""

import math
import pickle
import subprocess
import sys
import threading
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
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod
from sklearn import linear_model
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxls.scipy
from tests.problems import START, compilations

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.03, len(T))
MINIMIZE = {
    "differences": (rosen, START),
    "traced": (lambda x: jnp.square(x[0] - 2) + x[0] * x[1] + x[1] ** 4, [0, 0], (), "BFGS"),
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


@pytest.mark.parametrize("name", MINIMIZE)
def test_minimize(name):
    with jax.enable_x64(True):  # for SciPy's calls of a function in jax.numpy
        ours, theirs = both("minimize", *MINIMIZE[name])
    assert_alike(ours, theirs)
    assert ours.status == theirs.status
    assert ours.fun <= theirs.fun + 1e-12
    assert ("jax.numpy" in ours.message) == (name == "differences")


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
        ({"method": "COBYLA", "constraints": {"type": "ineq", "fun": sum}}, "COBYLA"),
        ({"hess": scipy.optimize.BFGS(), "jac": rosen_der, "method": "trust-ncg"}, "Hessian"),
    ],
)
def test_what_jaxls_lacks_goes_to_scipy(options, words):
    ours, theirs = both("minimize", rosen, START, **options)
    assert_allclose(ours.x, theirs.x, rtol=0)
    assert "SciPy solved this" in ours.message and words in ours.message


def test_options_of_the_fits_that_jaxls_lacks_go_to_scipy():
    options = {"tr_solver": "lsmr", "tr_options": {"regularize": False}}
    assert "`tr_options`" in jaxls.scipy.least_squares(lambda x: x - 1, START, **options).message
    assert "`factor`" in jaxls.scipy.curve_fit(decay, T, Y, factor=10, full_output=True)[3]


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("method", [None, "trust-constr"])
def test_constraints(method):
    disc = scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    line = {"type": "eq", "fun": lambda x, k: x[0] - k * x[1], "args": (2,)}
    ours, theirs = (
        both("minimize", rosen, [0, 0, 0], method=method, constraints=[line, disc], tol=1e-10)
        if method
        else (
            jaxls.scipy.minimize(rosen, [0, 0, 0], constraints=[line, disc]),
            scipy.optimize.minimize(rosen, [0, 0, 0], constraints=[line, disc], tol=1e-12),
        )
    )
    assert ours.success and ours.status == (1 if method else 0)
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    key = "v" if method else "multipliers"
    assert_allclose(np.hstack(ours[key]), np.hstack(theirs[key]), atol=1e-3)
    clash = [{"type": "ineq", "fun": lambda x, s=s: s * x[0] - 1} for s in (1, -1)]
    assert not jaxls.scipy.minimize(rosen, START, method=method, constraints=clash).success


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


def test_a_function_that_logs_its_points_sees_only_numbers():
    points = []

    def fun(x):
        points.append(x.copy())
        return (x[0] - 1) ** 2 + x[1] ** 2

    result = jaxls.scipy.minimize(fun, START)
    assert np.array(points).shape == (result.nfev, 2)
    assert_allclose(result.x, [1, 0], atol=1e-8)


def test_the_function_that_is_solved_is_the_one_that_was_written():
    def guarded(x):
        try:
            return math.cosh(x[0] - 2)
        except Exception:
            return 1e10

    assert_allclose(jaxls.scipy.minimize(guarded, [0]).x, 2, rtol=1e-6)
    with pytest.raises(IndexError):
        jaxls.scipy.minimize(lambda x: jnp.square(x[2]), START)
    rng = np.random.default_rng(0)
    for xp in (np, jnp):
        noisy = jaxls.scipy.minimize(lambda x, xp=xp: xp.sum((x - rng.normal(size=2)) ** 2), START)
        assert noisy.fun > 1e-12


def test_a_numpy_function_compiles_nothing_and_stays_in_this_thread():
    threads = set()
    model = lambda t, *p: threads.add(threading.current_thread()) or decay(t, *p)
    with compilations() as compiled:
        for rows in (30, 17):
            jaxls.scipy.curve_fit(model, T[:rows], Y[:rows], [1, 1, 1])
        jaxls.scipy.minimize(rosen, np.zeros(5), bounds=[(0, 2)] * 5)
    assert not compiled and threads == {threading.current_thread()}


def test_every_call_counts_and_budgets_hold():
    calls = []
    fun = lambda x: calls.append(1) or rosen(x)
    result = jaxls.scipy.minimize(fun, np.zeros(9), method="L-BFGS-B", options={"maxfun": 55})
    assert (len(calls), result.nfev, result.status) == (55, 55, 1)
    assert result.fun == rosen(result.x) < rosen(np.zeros(9))
    calls.clear()
    with pytest.raises(RuntimeError, match="maxfev"):
        jaxls.scipy.curve_fit(
            lambda t, *p: calls.append(1) or decay(t, *p), T, Y, [9, 9, 9], maxfev=10
        )
    assert len(calls) <= 10


def test_differences_are_frugal():
    matrix = np.random.default_rng(0).normal(size=(150, 40))
    result = jaxls.scipy.minimize(lambda x: np.sum(np.logaddexp(0, matrix @ x)), np.zeros(40))
    assert result.success and result.nfev < 100 * 40
    walled = jaxls.scipy.minimize(lambda x: 1e12 if x[0] < 1 else x @ x, [3, 1])
    assert walled.nfev < 3000 and not walled.success


@pytest.mark.parametrize(
    ("x0", "centre", "offset"),
    [
        ([5, 5], 0, 0),
        ([0, 0], 0, 0),
        ([1, 0], 0, 0),
        ([3, 3], 3, 0),
        ([1e-30, 1e-30], 2, 0),
        ([1e-30, 1e-30], 0, 1),
        ([0, 0], 1e18, 0),
        ([1e12, -1e9], 2, 0),
        ([0, 1], 2, 1e8),
    ],
)
@pytest.mark.exhaustive
def test_a_sum_of_squares_is_solved_from_any_start(x0, centre, offset):
    result = jaxls.scipy.minimize(lambda x: np.sum((x - centre) ** 2) + offset, x0)
    assert result.success
    assert_allclose(result.x, centre, rtol=1e-6, atol=1e-6 + 1e-11 * offset)


@pytest.mark.parametrize(
    "options",
    [{"options": {"eps": 1e-8}}, {"options": {"finite_diff_rel_step": 1e-20}}, {"jac": "cs"}],
)
def test_a_step_that_is_lost_is_no_slope_of_zero(options):
    result = jaxls.scipy.minimize(lambda x: np.sum((x - 2e9) ** 2) / 1e9, [1e9, 1e9], **options)
    assert result.success
    assert_allclose(result.x, 2e9)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize("inside", [np.float32, np.float64])
def test_a_function_in_float32_is_solved_to_its_precision(inside, returned):
    residuals = lambda p: returned(decay(inside(T), *np.float32(p).astype(inside)) - inside(Y))
    wanted = scipy.optimize.curve_fit(decay, T, Y)[0]
    fit = jaxls.scipy.least_squares(residuals, np.ones(3))
    lowest = jaxls.scipy.minimize(lambda p: residuals(p) @ residuals(p), np.ones(3))
    assert fit.success and lowest.success and "float32" in fit.message
    assert_allclose([fit.x, lowest.x], [wanted] * 2, rtol=2e-3)


@pytest.mark.parametrize(("origin", "width"), [(2459000.5, 0.01), (1.7e9, 10), (0, 1e-9)])
def test_steps_are_shorter_than_a_peak_is_wide(origin, width):
    peak = lambda t, height, at, width: height * np.exp(-(((t - at) / width) ** 2))
    y = peak(T, 2, 2.2, 0.7) + (Y - decay(T, 2, 1.3, 0.5))
    wanted, covariance = scipy.optimize.curve_fit(peak, T - 2, y, [1, 0, 1])
    found = jaxls.scipy.curve_fit(peak, origin + width * (T - 2), y, [1, origin, width])
    units = np.array([1, width, width])
    assert_allclose((found[0] - [0, origin, 0]) / units, wanted, atol=1e-3)
    assert_allclose(np.diag(found[1]) / units**2, np.diag(covariance), rtol=1e-2)
    with np.errstate(over="ignore"):
        lowest = jaxls.scipy.minimize(lambda x: np.cosh((x[0] - origin) / width - 1), [origin])
    assert lowest.success and abs((lowest.x[0] - origin) / width - 1) < 1e-3


def test_a_model_in_float32_beside_data_in_float64_has_errors():
    ours = jaxls.scipy.curve_fit(lambda t, *p: np.float32(decay(t, *p)), T, Y, [1, 1, 1])
    assert_allclose(ours[1], scipy.optimize.curve_fit(decay, T, Y)[1], rtol=1e-2)


def test_a_constraint_near_zero_keeps_its_slope_beside_a_bound():
    matrix = np.random.default_rng(0).normal(size=(12, 6))
    risk = lambda w: np.sum((matrix @ w) ** 2) - 9 * w @ np.arange(6)
    options = {"bounds": [(0, 1)] * 6, "constraints": {"type": "eq", "fun": lambda w: sum(w) - 1}}
    ours, theirs = both("minimize", risk, np.ones(6) / 6, **options)
    assert_alike(ours, theirs)
    assert 0 in ours.x


def test_a_flat_region_is_not_taken_for_a_lost_step():
    hinge = lambda x: 1 + np.maximum(x[0] - 1, 0) ** 2 + (x[1] - 2) ** 2
    result = jaxls.scipy.minimize(hinge, [0.99, 0], tol=1e-6)
    assert result.success and result.jac[0] == 0


@pytest.mark.exhaustive
def test_functions_that_need_jaxs_arrays_get_them():
    shifted = lambda x: x.at[0].add(1) - 2
    looped = lambda x: jax.lax.fori_loop(0, 2, lambda k, total: total + shifted(x)[k] ** 2, 0.0)
    assert_allclose(jaxls.scipy.minimize(looped, START).x, [1, 2])
    assert_allclose(jaxls.scipy.least_squares(shifted, START).x, [1, 2])
    assert_allclose(jaxls.scipy.minimize(looped, START, method="Powell").x, [1, 2], atol=1e-4)
    fitted = jaxls.scipy.curve_fit(
        lambda t, a, b: a * t.at[0].set(1) + b, T, np.r_[3, 2 * T[1:] + 1]
    )
    assert_allclose(fitted[0], [2, 1])


SIDES = [
    scipy.optimize.LinearConstraint([1, 0, 0], -np.inf, 1),
    scipy.optimize.NonlinearConstraint(lambda x: x[1], 0, 5),
]
bowl = lambda x: np.sum((x - [2, -3, 4]) ** 2)


def test_slsqp_counts_its_callbacks_and_orders_its_multipliers_as_scipy_does():
    seen, none = [], {"type": "ineq", "fun": lambda x: x[:0]}
    options = {"constraints": [*SIDES, none], "bounds": [(-9, 2)] * 3}
    ours = jaxls.scipy.minimize(bowl, np.zeros(3), callback=seen.append, **options)
    theirs = scipy.optimize.minimize(bowl, np.zeros(3), **options)
    assert_alike(ours, theirs)
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)
    assert len(seen) == ours.nit
    assert_allclose(seen[-1], ours.x)
    ours, theirs = both("minimize", rosen, [-1.2, 2, -3], options={"maxiter": 3}, **options)
    assert (ours.status, ours.nit) == (theirs.status, theirs.nit) == (9, 3)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_trust_constr_reports_its_bounds_and_its_state():
    states, options = [], {"method": "trust-constr", "constraints": SIDES, "bounds": [(-9, 2)] * 3}
    watch = lambda x, state: states.append(state)
    ours = jaxls.scipy.minimize(bowl, np.zeros(3), callback=watch, **options)
    theirs = scipy.optimize.minimize(bowl, np.zeros(3), **options)
    assert_alike(ours, theirs)
    for field in ("v", "constr", "jac"):
        assert_allclose(np.concatenate(ours[field]), np.concatenate(theirs[field]), atol=5e-3)
    assert ours.optimality == np.abs(ours.lagrangian_grad).max() < 1e-6
    assert [state.nit for state in states] == list(range(1, ours.nit + 1))
    assert set(states[0]) == set(theirs) - {"message", "success"}
    stopped = jaxls.scipy.minimize(bowl, np.zeros(3), callback=lambda x, state: True, **options)
    assert (stopped.status, stopped.nit, stopped.success) == (3, 1, False)


def test_constraints_that_cannot_be_met_end_soon():
    calls = []
    never = {"type": "eq", "fun": lambda x: calls.append(1) or [1.0, x.sum() - 1]}
    assert not jaxls.scipy.minimize(lambda x: 0, np.ones(3), constraints=never).success
    assert len(calls) < 2000


@pytest.mark.parametrize(
    "options",
    [
        {"method": "BFGS", "options": {"disp": True, "maxiter": 2}},
        {"method": "dogleg", "hess": rosen_hess, "options": {"disp": True, "maxiter": 1}},
        {"method": "BFGS", "hess": rosen_hess},
        {"method": "SLSQP", "options": {"return_all": True}},
        {"method": "trust-constr", "options": {"initial_tr_radius": 2}},
        {"method": "L-BFGS-B", "options": {"iprint": -1}},
    ],
)
def test_warnings_are_scipys(options):
    kinds = []
    for module in (jaxls.scipy, scipy.optimize):
        with warnings.catch_warnings(record=True, action="always") as seen:
            module.minimize(rosen, START, jac=rosen_der, **options)
        kinds.append([warning.category for warning in seen])
    assert kinds[0] == kinds[1]


def test_small_budgets_and_iterators():
    residuals = lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]]
    ours, theirs = both("least_squares", residuals, START, max_nfev=5)
    assert (ours.nfev, ours.status) == (theirs.nfev, theirs.status) == (5, 0)
    spent = jaxls.scipy.minimize(rosen, np.zeros(9), method="L-BFGS-B", options={"maxfun": 5})
    assert np.isnan(spent.jac).all() and (spent.fun, spent.status) == (8, 1)
    pairs = zip([-1, -1], [0.5, 1], strict=True)
    assert jaxls.scipy.minimize(rosen, [0, 0], method="TNC", bounds=pairs).x[0] == 0.5


def test_full_output_has_minpacks_factors():
    _, covariance, found, *_ = jaxls.scipy.curve_fit(decay, T, Y, full_output=True)
    root = np.triu(found["fjac"].T[:3]) @ np.eye(3)[found["ipvt"]]
    assert_allclose(np.linalg.inv(root.T @ root) * np.sum(found["fvec"] ** 2) / 27, covariance)
    assert set(found) == set(scipy.optimize.curve_fit(decay, T, Y, full_output=True)[2])


def test_a_sparse_jacobian_takes_few_calls():
    n, chain = 3000, lambda x: x**3 + x - 2 + np.r_[np.diff(x), 0] / 9
    pattern = scipy.sparse.eye_array(n) + scipy.sparse.eye_array(n, k=1)
    result = jaxls.scipy.least_squares(chain, np.zeros(n), jac_sparsity=pattern)
    assert result.success and result.nfev < n and scipy.sparse.issparse(result.jac)
    assert_allclose(result.x, 1)


def test_a_fit_stays_strictly_inside_its_bounds():
    points = []
    result = jaxls.scipy.least_squares(
        lambda x: points.append(x) or x - [-1, 3], [0, 1], bounds=(0, 2)
    )
    assert result.active_mask.tolist() == [-1, 1]
    assert 0 < np.min(points) <= np.max(points) < 2


def test_results_are_scipys_and_can_be_pickled():
    # One step, along (1, 2). Later ones are rounding error, and may point anywhere.
    options = {"bounds": [(-9, 9)] * 2, "options": {"maxiter": 1}}
    result = pickle.loads(pickle.dumps(jaxls.scipy.minimize(lambda x: x @ x, [1, 2], **options)))
    assert type(result) is scipy.optimize.OptimizeResult
    assert_allclose(result.hess_inv.matvec(np.array([1.0, 2])), [0.5, 1], rtol=1e-2)


def test_a_jax_model_takes_a_series():
    model = lambda t, *p: p[0] * jnp.exp(-p[1] * t) + p[2]
    found = jaxls.scipy.curve_fit(model, pd.Series(T), pd.Series(Y), [1, 1, 1])[0]
    assert_allclose(found, scipy.optimize.curve_fit(decay, T, Y)[0], rtol=1e-5)


def test_a_redescending_loss_does_not_overshoot_from_zero():
    y = 2 + np.r_[np.zeros(20), np.full(4, 6.0)] + np.sin(np.arange(24)) / 20
    ours, theirs = both("least_squares", lambda level: level - y, [0.0], loss="arctan", f_scale=0.1)
    assert_allclose(ours.x, theirs.x, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_forked_worker_can_fit():
    program = """
import multiprocessing, numpy as np
from jaxls.scipy import least_squares
def solve(n):
    return least_squares(lambda x: np.exp(x) - 1, np.ones(n)).success
assert solve(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all(pool.map_async(solve, [1, 2]).get(120))
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True)


def test_other_libraries_get_scipys_answers(monkeypatch):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(120, 3))
    y = features @ [1, -0.5, 0.2] + rng.normal(size=120)
    kernel = kernels.RBF() + kernels.WhiteKernel()
    fits = [
        lambda: linear_model.LogisticRegression(tol=1e-9).fit(features, y > 0).coef_,
        lambda: linear_model.HuberRegressor(tol=1e-9).fit(features, y).coef_,
        lambda: linear_model.PoissonRegressor(tol=1e-9).fit(features, np.round(abs(y))).coef_,
        lambda: GaussianProcessRegressor(kernel).fit(features, y).kernel_.theta,
        lambda: sm.Logit(y > 0, features).fit(method="minimize", disp=0).params,
    ]
    theirs = [fit() for fit in fits]
    monkeypatch.setattr(scipy.optimize, "minimize", jaxls.scipy.minimize)
    chex.assert_trees_all_close([fit() for fit in fits], theirs, atol=1e-3)
