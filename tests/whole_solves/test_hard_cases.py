"""Faults that users of other optimizers have met, for every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import SearchStatus, Status
from tests.problems import METHODS, SECOND_ORDER, START, each_of, rosenbrock, train, wells

every_method = each_of(METHODS, quick=["bfgs", "newton"])


@jax.custom_jvp
def wrong_square(x):
    return jnp.sum(x**2)


wrong_square.defjvp(lambda x, v: (wrong_square(*x), -2 * jnp.sum(x[0] * v[0])))


def likelihood(b):
    p = jnp.exp(b) / (1 + jnp.exp(b))
    return jnp.sum(-700 * jnp.log(p) - 300 * jnp.log(1 - p))


CASES = {
    "rosenbrock": rosenbrock,
    "zero at the start": lambda x: jnp.sum((x - 2) ** 2) - 8,
    "squares": lambda x: jnp.sum(x**2),
    "nan": lambda x: jnp.sum(0 * x) + jnp.nan,
    "wrong gradient": wrong_square,
    "uneven": lambda x: 1e9 * x[0] ** 2 + x[1] ** 2,
    "units": lambda x: rosenbrock(x * jnp.array([1e-6, 1e6], x.dtype)),
    "cosh": lambda x: jnp.sum(jnp.cosh(x)),
    "log": lambda x: jnp.sum(x - 4 * jnp.log(x)),
    "barrier": lambda x: jnp.sum(jnp.where(x > 0, x - 4 * jnp.log(jnp.abs(x)), jnp.inf)),
    "linear": lambda x: -jnp.sum(x),
    "kink": lambda x: jnp.sum(jnp.abs(x)),
    "wells": wells,
    "singular": lambda x: (x[0] + x[1] - 2) ** 2,
    "flat start": lambda x: jnp.sum(x**4 - 4 * x),
    "quartic": lambda x: jnp.sum((x - 0.3) ** 4),
    "unused": lambda x: (x[0] - 3) ** 2 + 1,
    "plateau": lambda x: 1 + jnp.exp(-x[0]) + (x[1] - 1) ** 2,
    "hinge": lambda x: jnp.sum(jnp.maximum(3 - x, 0) ** 2),
    "underflow": lambda x: jnp.sum(jnp.exp(-x)),
}


def objective(x, index, factor):
    value = factor * jax.lax.switch(index, list(CASES.values()), x)
    return value, 2 * x


@functools.partial(jax.jit, static_argnums=0)
def traced_once(name, x0, args, options):
    return jaxls.minimize(objective, x0, args, method=METHODS[name], has_aux=True, **options)


def solve(name, case, x0, factor=1.0, **options):
    args = list(CASES).index(case), np.float64(factor)
    return traced_once(name, np.float64(x0), args, {"maxiter": 10_000, "maxfev": 10**9} | options)


def narrow_objective(x, is_likelihood, factor, offset):
    return factor * jax.lax.cond(is_likelihood, likelihood, rosenbrock, x) + offset


def solve_in_float32(name, x0, is_likelihood=False, factor=1.0, offset=0.0, **options):
    args = np.bool_(is_likelihood), factor, offset
    return jaxls.minimize(narrow_objective, np.float32(x0), args, method=METHODS[name], **options)


def assert_solved(result, x, atol=1e-7):
    assert result.success, result.message
    assert_allclose(result.x, np.broadcast_to(x, 2), atol=atol, rtol=0)


@every_method
class TestDefaultRule:
    @pytest.mark.exhaustive
    def test_zero_value_at_the_start(self, name):
        assert_solved(solve(name, "zero at the start", [0, 0]), 2)

    def test_start_at_the_optimum(self, name):
        result = solve(name, "squares", [0, 0])
        assert_solved(result, 0, atol=0)
        assert (result.nit, result.fun, result.grad_norm) == (0, 0, 0)

    def test_non_finite_start(self, name):
        for case, x0 in (("squares", [np.nan, 1]), ("underflow", [np.inf, 1]), ("nan", [1, 1])):
            result = solve(name, case, x0)
            assert (result.status, result.nit, result.success) == (Status.NONFINITE_START, 0, False)

    def test_wrong_gradient(self, name):
        result = solve(name, "wrong gradient", [1, 2])
        assert result.status == Status.SEARCH_FAILED
        assert result.x.tolist() == [1, 2]
        assert "check_gradient" in result.message

    def test_scale_of_f(self, name):
        results = [solve(name, "rosenbrock", START, factor) for factor in (1e-20, 1e-7, 1.0, 1e20)]
        for result in results:
            assert_solved(result, 1)
        steps = [int(result.nit) for result in results]
        assert max(steps) <= (3 if name == "steepest_descent" else 1.5) * min(steps)

    def test_scale_of_x(self, name):
        assert_solved(solve(name, "uneven", [1, 1]), 0)
        result = solve(name, "units", START * [1e6, 1e-6])
        assert result.success
        assert_allclose(result.x, [1e6, 1e-6], rtol=1e-6)

    def test_entries_that_are_tiny_by_accident(self, name):
        for x0 in ([-1.2, 1e-12], [1e-12, 1e-12], [1e-200, 0]):
            assert_solved(solve(name, "rosenbrock", x0), 1)

    def test_huge_first_gradient(self, name):
        assert_solved(solve(name, "cosh", [30, 30]), 0)
        assert_solved(solve(name, "cosh", [30, -20]), 0)

    def test_step_leaves_the_domain(self, name):
        for case in ("log", "barrier"):
            for x0 in (0.5, 20, 50):
                result = solve(name, case, [x0, 2 * x0])
                assert_solved(result, 4)
                assert result.hess_inv is None or np.all(np.isfinite(result.hess_inv))

    def test_unbounded(self, name):
        result = solve(name, "linear", [0, 1])
        assert result.status == Status.UNBOUNDED
        assert np.isfinite(result.fun)
        assert result.nfev < 1000

    def test_kink(self, name):
        result = solve(name, "kink", [0.3, 0.7])
        assert result.status != Status.MAXITER
        assert result.fun <= (1e-6 if result.success else 0.5)  # of 1 at the start

    def test_budget_ends_inside_a_search(self, name):
        exact = jax.jit(jax.value_and_grad(rosenbrock))
        for option, counter, status in (
            ("maxfev", "nfev", Status.MAXFEV),
            ("maxiter", "nit", Status.MAXITER),
        ):
            for budget in range(1, 16):
                result = solve(name, "rosenbrock", START, **{option: budget})
                assert (getattr(result, counter), result.status) == (budget, status)
                value, grad = exact(result.x)
                assert_allclose(result.fun, value, rtol=1e-12)
                assert_allclose(result.jac, grad, rtol=1e-9, atol=1e-12)
                assert_allclose(result.aux, 2 * result.x, rtol=0)
                assert result.fun <= rosenbrock(START) * (1 + 1e-15)

    def test_saddle_or_maximum(self, name):
        assert solve(name, "wells", [0, 0.5]).fun < 1e-14
        if name in SECOND_ORDER:
            assert solve(name, "wells", [0, 0]).fun < 1e-14

    def test_singular_or_zero_hessian(self, name):
        result = solve(name, "singular", [5, -1])
        assert result.success
        assert result.fun < 1e-20
        assert_solved(solve(name, "flat start", [0, 0]), 1)
        assert_solved(solve(name, "quartic", [1, -1]), 0.3, atol=1e-5)
        assert_solved(solve(name, "unused", [1, 7]), [3, 7])

    def test_a_plateau_is_no_minimum(self, name):
        assert not solve(name, "plateau", [0, 0]).success
        assert not solve(name, "underflow", [0, 1]).success
        assert solve(name, "hinge", [0, 1]).success


@every_method
class TestFloat32:
    def test_decrease_below_rounding(self, name):
        result = solve_in_float32(name, START, offset=1000.0)
        assert_allclose(result.x, 1, atol=3e-2)
        assert result.nit < 3000
        assert result.x.dtype == result.fun.dtype == np.float32

    def test_overflow_in_a_trial(self, name):
        assert_solved(solve_in_float32(name, [0, 0], is_likelihood=True), 0.847298, atol=1e-5)

    def test_scale_of_f(self, name):
        for factor in (1e-20, 1.0, 1e20):
            assert_solved(solve_in_float32(name, START, factor=factor), 1, atol=1e-3)


@every_method
def test_tolerances_and_bad_problems_in_one_batch(name, capfd):
    def alone(factor, offset, ripple, gtol, ftol):
        def fun(x):
            bowl = jnp.sum(np.float32([1, 2, 3]) * (x - 2) ** 2 + ripple * jnp.sin(3 * x))
            return factor * bowl + offset

        return jaxls.minimize(
            fun, np.zeros(3, np.float32), method=METHODS[name], gtol=gtol, ftol=ftol
        )

    off = -1  # traced values are not checked, and a negative tolerance is an absent one
    rows = [
        (1, 5, 0, off, 1e-6),
        (-1, 5, 0, off, 1e-6),
        (np.nan, 5, 0, off, 1e-6),
        (2, -5, 0, off, 1e-6),
        (1, 0, 0.3, 1e-30, off),
    ]
    result = jax.vmap(alone)(*np.float32(rows).T)
    assert result.status.tolist() == [
        Status.FTOL,
        Status.UNBOUNDED,
        Status.NONFINITE_START,
        Status.FTOL,
        Status.PRECISION_EXHAUSTED,
    ]
    assert_allclose(result.x[::3], 2, atol=1e-2)
    assert result.nfev[4] < 300
    assert result.grad_norm[4] < 1e-4
    assert "jax_enable_x64" in result.message
    assert capfd.readouterr() == ("", "")


@functools.cache
def optax_loop(name):
    """2,000 float32 updates, with weights on Rosenbrock's function and on a quartic at each."""

    def loss(x, weights):
        return weights[0] * rosenbrock(x) + weights[1] * jnp.sum((x - 0.3) ** 4)

    run = jax.jit(lambda batches: train(METHODS[name], loss, np.float32(START), batches=batches)[2])
    return lambda weights: run(np.broadcast_to(np.float32(weights), (2000, 2)))


@every_method
class TestOptaxLoop:
    def test_it_takes_the_steps_of_minimize(self, name):
        # In float64, since six interpolating searches can magnify a last digit a billion times.
        params, states = train(METHODS[name], rosenbrock, START, 6)[2]
        for steps in range(1, 7):
            result = solve(name, "rosenbrock", START, maxiter=steps)
            assert_allclose(params[steps - 1], result.x, atol=1e-6)
            assert states.trials[:steps].sum() + 1 == result.nfev
        assert np.all(states.status[:6] == SearchStatus.ACCEPTED)

    def test_its_first_steps_are_those_of_minimize_in_float32(self, name):
        params, start = optax_loop(name)([1, 0])[0], np.float32(START)
        for steps in (1, 2):
            result = jaxls.minimize(rosenbrock, start, method=METHODS[name], gtol=0, maxiter=steps)
            assert_allclose(params[steps - 1], result.x, atol=2e-3)

    def test_running_on_past_the_minimum(self, name):
        params, states = optax_loop(name)([0, 1])
        assert_allclose(params[-1], 0.3, atol=1e-3)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))

    def test_steps_move_again_after_a_nan_batch(self, name):
        weights = np.tile([0.0, 1], (2000, 1))
        weights[2] = np.nan
        params, states = optax_loop(name)(weights)
        assert (states.status[2], params[2].tolist()) == (
            SearchStatus.NONFINITE,
            params[1].tolist(),
        )
        assert_allclose(params[-1], 0.3, atol=1e-3)


@pytest.mark.parametrize("build", [jaxls.bfgs, jaxls.lbfgs, jaxls.sr1])
def test_negative_curvature_along_a_step(build):
    method = build(jaxls.searches.backtracking())
    result = jaxls.minimize(lambda x: x**4 / 4 - x**2 / 2, 0.1, method=method, gtol=1e-9)
    assert result.success
    assert_allclose(abs(result.x), 1)


def test_a_tolerance_among_the_gradients_rounding_errors_is_met():
    rows, columns = np.arange(1.0, 40), np.arange(2.0, 20)
    fun = lambda x: jnp.sum((rows * jnp.sum(columns * x) - 1) ** 2)
    starts = 1 + 1e-9 * np.arange(20)[:, None] * np.ones(len(columns))
    assert jaxls.minimize_batch(fun, starts, gtol=3e-10).success.mean() >= 0.9
