"""Each stage of the check for a minimum, alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxls._core.options import Options
from jaxls._problem.function import trace_function
from jaxls._problem.problem import Problem
from jaxls._problem.space import Space
from jaxls._verify import dense, survey
from jaxls._verify.conclusion import Verdict, conclude
from jaxls._verify.curvature import Products, by_differences
from jaxls._verify.inspection import inspect
from jaxls._verify.iterative import Effort, estimate_diagonal
from jaxls._verify.survey import Stage
from tests.problems import random_definite


def problem_of(fun, x):
    return Problem(
        trace_function(fun, jax.tree.structure(x), (x,), (), Options(), {"product"}), Space()
    )


def examine(fun, x, start):
    problem = problem_of(fun, x)
    point, start_value = problem.evaluate((x,)), fun(start)
    seen = inspect(problem, point, (start,), start_value, jnp.asarray(1.5e-8), Effort(jnp.int32(0)))
    found, evaluations = survey.run(problem, seen, survey.blank(x.dtype), 10_000, 0.0)
    return found, conclude(seen, found), evaluations


def test_conjugate_axes_resolve_curvature_that_a_matrix_loses():
    features = np.float32(np.vander(np.arange(1970, 2021), 3))
    products = Products(lambda v: (features.T @ (features @ v[0]),), np.finfo(np.float32).eps)
    found = dense.conjugate_axes(products, (jnp.zeros(3, np.float32),), jnp.zeros(3, bool))
    determinant = np.prod(np.linalg.svd(np.float64(features))[1] ** 2)
    assert found.strengths.min() < 1e-9
    assert_allclose(np.prod(np.float64(found.curvatures)), determinant, rtol=0.01)


def test_conjugate_axes_have_the_signs_of_the_eigenvalues():
    def curvatures(matrix):
        return dense.conjugate_axes(
            Products(lambda v: (matrix @ v[0],), 2e-16), (matrix[0],), jnp.zeros(6, bool)
        ).curvatures

    matrices = np.random.default_rng(0).normal(size=(40, 6, 6))
    matrices[::2] *= 1 - np.eye(6)
    matrices += matrices.mT.copy()
    negative = np.sum(np.linalg.eigvalsh(matrices) < 0, 1)
    assert np.all(np.sum(jax.vmap(curvatures)(matrices) < 0, 1) == negative)


def test_the_estimated_diagonal_finds_the_units():
    units = np.geomspace(1e-3, 1e3, 50)
    matrix = units[:, None] * random_definite(50, 3) * units
    (found,) = estimate_diagonal(Space(), (jnp.ones(50),), lambda v: (matrix @ v[0],))
    assert np.ptp(np.log10(found / np.diag(matrix))) < 2.5


def test_differences_match_the_hessian():
    fun, x, v = (
        lambda x: jnp.sum(jnp.exp(x * np.array([1e6, 1e-6]))),
        jnp.array([1e-6, 1e6]),
        jnp.array([1e-6, 2e6]),
    )
    problem = problem_of(fun, x)
    product = by_differences(problem, problem.evaluate((x,)), (x,), 1e-6)
    assert_allclose(product((v,))[0], jax.hessian(fun)(x) @ v, rtol=1e-8)


@jax.custom_jvp
def misleading(x):
    return jnp.sum(x**2)


misleading.defjvp(lambda x, v: (misleading(*x), -2 * jnp.sum(x[0] * v[0])))


@pytest.mark.parametrize(
    ("fun", "x", "stage", "verdict"),
    [
        (
            lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[1] - 1),
            [1 + 1e-10, 1],
            Stage.SETTLED,
            Verdict.MINIMUM,
        ),
        (lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[1] - 1), [1.1, 1], Stage.ADVANCE, Verdict.LOWER),
        (lambda x: (x[0] + x[1] - 2) ** 2, [1, 1], Stage.SCANNED, Verdict.MINIMUM),
        (lambda x: (x[0] - 1) * (x[1] - 1), [1, 1], Stage.SCANNED, Verdict.LOWER),
        (lambda x: 1 + jnp.exp(-x[0]) + (x[1] - 1) ** 2, [60, 1], Stage.RUNAWAY, Verdict.PLATEAU),
        (
            lambda x: 1 + jnp.maximum(3 - x[0], 0) ** 2 + (x[1] - 1) ** 2,
            [4, 1],
            Stage.SCANNED,
            Verdict.MINIMUM,
        ),
        (lambda x: 1 + 0 * x[0], [4, 1], Stage.SCANNED, Verdict.PLATEAU),
        (misleading, [1, 2], Stage.CONTRADICTED, Verdict.STUCK),
    ],
)
def test_how_each_survey_ends(fun, x, stage, verdict):
    x = jnp.array(x, float)
    found, conclusion, evaluations = jax.jit(examine, static_argnums=0)(fun, x, jnp.zeros(2))
    assert (found.stage, conclusion.verdict) == (stage, verdict)
    assert (evaluations == 3) == (stage in (Stage.SETTLED, Stage.ADVANCE))
    if verdict == Verdict.LOWER:
        assert fun(x + conclusion.step[0]) < fun(x)


def test_the_noise_is_measured():
    noisy = lambda x: jnp.sum((x - 1) ** 2) + 1e-6 * jax.lax.stop_gradient(jnp.sin(1e16 * x[0]))
    found, conclusion, _ = jax.jit(examine, static_argnums=0)(
        noisy, jnp.full(2, 1.0001), jnp.zeros(2)
    )
    assert 1e-8 < found.noise < 2e-6
    assert conclusion.verdict != Verdict.STUCK
