"""The textbook's theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import initial_steps, modifications, searches
from tests.problems import START, quadratic, random_definite, rosenbrock

MATRIX, B = random_definite(6, 50), np.arange(1.0, 7)


def path(fun, x0, method, args=(), gtol=1e-11, maxiter=200):
    result = jaxls.minimize(
        fun, x0, args, method=method, gtol=gtol, maxiter=maxiter, keep_iterates=True
    )
    return jax.tree.map(lambda rows: np.array(rows[: result.nit + 1]), result.history)


def test_steepest_descent_zigzags_at_the_worst_rate():
    kappa = 10
    args = np.diag([1.0, kappa]), np.zeros(2)
    run = path(quadratic, [kappa, 1.0], jaxls.steepest_descent(searches.exact()), args, maxiter=10)
    steps = np.diff(run.x, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    assert_allclose(np.sum(steps[1:] * steps[:-1], axis=1), 0, atol=1e-12)
    assert_allclose(run.fun[1:] / run.fun[:-1], ((kappa - 1) / (kappa + 1)) ** 2, rtol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        *(
            jaxls.conjugate_gradient(searches.exact(), beta=beta)
            for beta in (
                "fletcher_reeves",
                "polak_ribiere",
                "hestenes_stiefel",
                "dai_yuan",
                "hager_zhang",
            )
        ),
        *(
            build(searches.exact())
            for build in (jaxls.bfgs, jaxls.dfp, jaxls.lbfgs, jaxls.ssbroyden)
        ),
    ],
)
@pytest.mark.exhaustive
def test_n_exact_steps_solve_a_quadratic(method):
    run = path(quadratic, np.zeros(6), method, (MATRIX, B), gtol=1e-9)
    assert len(run.x) == 7
    assert_allclose(run.x[-1], np.linalg.solve(MATRIX, B), atol=1e-9)


@pytest.mark.parametrize("build", [jaxls.bfgs, jaxls.dfp])
def test_the_textbook_update_recovers_the_inverse_hessian(build):
    method = build(searches.exact(), scale_up=False)
    result = jaxls.minimize(quadratic, np.zeros(6), (MATRIX, B), method=method, gtol=1e-9)
    assert_allclose(result.hess_inv, np.linalg.inv(MATRIX), atol=1e-9)


def test_barzilai_borwein_steps():
    method = jaxls.steepest_descent(
        searches.nonmonotone(memory=50), initial_step=initial_steps.barzilai_borwein()
    )
    run = path(quadratic, np.zeros(6), method, (MATRIX, B), maxiter=12)
    s = np.diff(run.x, axis=0)[:-1]
    expected, unshortened = np.sum(s * s, 1) / np.sum(s * (s @ MATRIX), 1), run.trials[2:] == 1
    assert unshortened.sum() > 5
    assert_allclose(run.step[2:][unshortened], expected[unshortened], rtol=1e-9)


def test_zoutendijks_bound():
    c1, c2, lipschitz = 1e-4, 0.9, 50
    run = path(quadratic, np.zeros(6), jaxls.lbfgs(searches.wolfe(c1, c2)), (MATRIX, B), gtol=1e-5)
    grads, steps = run.x[:-1] @ MATRIX - B, np.diff(run.x, axis=0)
    terms = np.sum(grads * steps, 1) ** 2 / np.sum(steps**2, 1)
    assert np.all(-np.diff(run.fun) >= c1 * (1 - c2) / lipschitz * terms)


def test_bfgs_is_superlinear_and_comes_to_take_unit_steps():
    run = path(rosenbrock, START, jaxls.bfgs())
    errors = np.linalg.norm(run.x - 1, axis=1)
    assert errors[-1] < 1e-4 * errors[-4]
    assert run.step[-5:].tolist() == run.trials[-5:].tolist() == [1] * 5


def test_newton_is_quadratic_with_unit_steps():
    run = path(lambda x: jnp.sum(jnp.exp(x) - x), [1.0, -0.5], jaxls.newton())
    errors = np.abs(run.x).max(axis=1)
    assert np.all(errors[1:] <= errors[:-1] ** 2 + 1e-15)
    assert np.all(run.step[1:] == 1)


def test_newton_cg_is_superlinear():
    fun = lambda x: quadratic(x, random_definite(40, 100), np.ones(40)) + jnp.sum(x**4)
    sizes = path(fun, np.zeros(40), jaxls.newton_cg()).grad_norm
    assert sizes[-1] < 1e-3 * sizes[-2]


def test_newton_solves_a_quadratic_in_one_step():
    result = jaxls.minimize(quadratic, np.zeros(6), (MATRIX, B), method="newton")
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x, np.linalg.solve(MATRIX, B), rtol=1e-12)


def test_newton_does_not_depend_on_a_linear_change_of_variables():
    fun = lambda y, change: rosenbrock(change @ y)
    change = np.array([[3.0, 100.0], [-0.02, 1.0]])
    plain = path(fun, START, jaxls.newton(), (np.eye(2),), maxiter=15)
    changed = path(fun, np.linalg.solve(change, START), jaxls.newton(), (change,), maxiter=15)
    assert_allclose(changed.x @ change.T, plain.x, atol=1e-7)


def test_pure_newton_step_for_step():
    pure = jaxls.newton(searches.fixed(), modification=modifications.none())
    x = START
    for iterate in path(rosenbrock, START, pure, maxiter=5).x:
        assert_allclose(iterate, x, rtol=1e-9)
        x = x - np.linalg.solve(jax.hessian(rosenbrock)(x), jax.grad(rosenbrock)(x))
    maximum = jaxls.minimize(jnp.cos, 0.5, method=pure, gtol=1e-10)
    assert abs(maximum.x) < 1e-10
    assert maximum.status == jaxls.Status.SADDLE
