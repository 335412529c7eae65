"""Counts that stand for time: operations in the program, and evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxls
from tests.problems import START, rosenbrock

T = np.linspace(-4, 4, 64)


def valley(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def peak(p):
    return p[0] * jnp.exp(-(((T - p[1]) / jnp.exp(p[2])) ** 2) / 2) + p[3]


@pytest.mark.parametrize(
    ("solve", "fun", "options", "most"),
    [
        (jaxls.minimize, rosenbrock, {"gtol": 1e-6}, 1300),
        (jaxls.minimize, rosenbrock, {"gtol": 1e-6, "bounds": jaxls.Bounds(0)}, 1650),
        (jaxls.minimize, rosenbrock, {}, 5500),
        (jaxls.minimize, rosenbrock, {"verify": "quick"}, 2700),
        (jaxls.least_squares, valley, {}, 6200),
    ],
)
def test_operations_in_the_program(solve, fun, options, most):
    text = jax.jit(lambda x: solve(fun, x, **options).x).lower(START).as_text()
    assert text.count("= stablehlo.") <= most


@pytest.mark.parametrize(
    ("solve", "reduce", "most"),
    [
        (jaxls.minimize_batch, lambda r: r @ r, {"nfev": 24.5, "nhvp": 4.2}),
        (jaxls.least_squares_batch, lambda r: r, {"nfev": 14, "njev": 10.5, "nhvp": 4.2}),
    ],
)
@pytest.mark.exhaustive
def test_evaluations_of_a_plain_fit(solve, reduce, most):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, -0.7, 0], [3, 1, 0.4, 1], (30, 4))
    ys, starts = jax.vmap(peak)(truth) + rng.normal(0, 0.05, (30, 64)), np.eye(4)[[0] * 30]
    result = solve(lambda p, y: reduce(peak(p) - y), starts, (ys,))
    assert result.success.all()
    means = {count: float(np.mean(getattr(result, count))) for count in most}
    assert all(means[count] <= most[count] for count in most), means


def test_copies_of_a_fits_model():
    fit = lambda y: jaxls.curve_fit(lambda t, a, b: a * jnp.tanh(b * t), T, y, [1.0, 1])
    assert 1 < jax.jit(fit).lower(T).as_text().count("stablehlo.tanh") <= 12


@pytest.mark.exhaustive
def test_a_trust_region_does_not_leap_where_a_diagonal_entry_is_near_zero():
    start, misfit = np.eye(4)[0], lambda p, y: jnp.sum((peak(p) - y) ** 2) / 2
    truth = lambda height: np.array([height, 0.3, 0.2, 0.6])
    entry = lambda height: jax.hessian(misfit)(start, peak(truth(height)))[2, 2]
    flat = scipy.optimize.brentq(entry, 1, 4)
    truths = np.array([truth(flat + shift) for shift in (-1e-2, -1e-4, 1e-4, 1e-2)])
    result = jaxls.minimize_batch(
        misfit, np.tile(start, (4, 1)), (jax.vmap(peak)(truths),), method="trust_region", gtol=1e-9
    )
    np.testing.assert_allclose(result.x, truths, atol=1e-7)
    assert result.nit.max() <= 15


def test_a_curve_fit_without_its_errors_does_not_compute_them():
    fit = lambda y: jaxls.curve_fit(lambda t, *p: peak(p), T, y, [1.0, 0, 0, 0], gtol=1e-6)
    values, errors = (
        jax.jit(lambda y, field=field: getattr(fit(y), field))
        .lower(T)
        .as_text()
        .count("exponential")
        for field in ("x", "stderr")
    )
    assert values < errors
