import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import Stationarity, modifications, trust_regions
from tests.problems import (
    METHODS,
    REPAIRS,
    SECOND_ORDER,
    START,
    beale,
    each_of,
    one_of,
    quadratic,
    random_definite,
    rosenbrock,
    train,
    wells,
    wood,
)

SOLVERS = {name: jaxls.newton(modification=build()) for name, build in REPAIRS.items()}
SOLVERS |= {name: METHODS[name] for name in SECOND_ORDER[1:]}
nonconvex = one_of(
    lambda x: rosenbrock(x[:2]) + rosenbrock(x[2:]),
    wood,
    lambda x: beale(x[:2]) + beale(x[2:]),
    wells,
    wells,
)
hessian = jax.jit(jax.hessian(nonconvex))
STARTS = np.array([[0, 1, 0, 1], [0, 1, 0, 1], [1, 1, 1, 1], [0, 0.5, 0.1, 0], [0, 0, 0, 0.0]])


@each_of(SOLVERS, quick=[])
def test_true_minimum_from_an_indefinite_start(name):
    loop = jax.jit(lambda x0, k: train(SOLVERS[name], lambda x: nonconvex(x, k), x0, 150)[0])
    for k, x0 in enumerate(STARTS):
        assert np.linalg.eigvalsh(hessian(x0, k))[0] < 0
        result = jaxls.minimize(nonconvex, x0, (np.int32(k),), method=SOLVERS[name], gtol=1e-9)
        assert result.success
        assert result.fun < 1e-15
        assert nonconvex(loop(x0, k), k) < 1e-15


def symmetric(n, number=40):
    rng = np.random.default_rng(n)
    a = rng.normal(size=(number, n, n))
    a[::4] = np.round(a[::4]) * (1 - np.eye(n))
    a[1::8] = a[1::8, :, :1] * a[1::8, :, :1].mT
    return a + a.mT


@pytest.mark.parametrize("n", [5, 14])
@pytest.mark.parametrize("name", REPAIRS)
def test_promises_of_the_modifications(name, n):
    apply, matrices = jax.jit(jax.vmap(REPAIRS[name]().apply)), symmetric(n)
    repaired = np.array(apply(matrices))
    values = np.linalg.eigvalsh(repaired)
    assert_allclose(repaired, repaired.mT, atol=1e-10)
    assert np.all(values[:, 0] > values[:, -1] * 1.4e-8 / (2 * n))
    assert_allclose(apply(matrices * 2.0**-100) * 2.0**100, repaired, rtol=1e-9, atol=1e-9)
    definite = np.stack([random_definite(n, 1e4, seed) for seed in range(40)])
    assert_allclose(apply(definite), definite, rtol=0, atol=0)
    assert np.all(np.linalg.eigvalsh(apply(0 * matrices)) > 0)

    before, added = np.linalg.eigvalsh(matrices), repaired - matrices
    least = 2.0**-26 * np.abs(matrices).max((1, 2))[:, None]
    shift = added[:, :1, :1] * np.eye(n)
    if name == "eigen_clip":
        assert_allclose(values, np.maximum(before, least), atol=1e-12)
    elif name == "eigen_flip":
        assert_allclose(values, np.sort(np.maximum(abs(before), least)), atol=1e-12)
    elif name == "eigen_shift":
        assert_allclose(
            added, np.maximum(least - before[:, :1], 0)[:, None] * np.eye(n), atol=1e-12
        )
    elif name == "cholesky_shift":
        assert_allclose(added, shift, atol=1e-12)
        assert np.all(
            added[:, 0, 0] <= 2 * np.maximum(-before[:, 0], 0) + 2e-3 * abs(before).max(1)
        )
    elif name == "modified_ldl":
        assert_allclose(added * (1 - np.eye(n)), 0, atol=0)
        assert np.all(added.max((1, 2)) <= 4 * n**2 * np.abs(matrices).max((1, 2)))
    else:
        # By Sylvester's law, the repair has one positive eigenvalue for each negative one.
        regular = abs(before).min(1) > 1e-3
        rank = (np.linalg.eigvalsh(added) > 1e-6).sum(1)
        assert np.all((rank == (before < 0).sum(1))[regular])


@pytest.mark.parametrize("n", [3, 12])
def test_subproblems(n):
    rng = np.random.default_rng(0)
    hessians, grads, radii = (
        symmetric(n, 200),
        rng.normal(size=(200, n)),
        10 ** rng.uniform(-2, 2, 200),
    )
    hessians[::3] = hessians[::3] @ hessians[::3] + 0.1 * np.eye(n)
    values, bases = np.linalg.eigh(hessians)
    lowest = bases[::5, :, 0]
    grads[::5] -= lowest * np.sum(lowest * grads[::5], 1, keepdims=True)  # hard cases
    grads[7] = 0

    def run(solver):
        p = np.array(jax.jit(jax.vmap(solver))(hessians, grads, radii))
        assert np.all(np.linalg.norm(p, axis=1) <= radii * (1 + 1e-12))
        return p, np.sum(p * (grads + np.einsum("bij,bj->bi", hessians, p) / 2), 1)

    floor, (p, best) = run(trust_regions.cauchy)[1], run(trust_regions.exact)
    for solver in (trust_regions.dogleg, trust_regions.steihaug):
        change = run(solver)[1]
        assert np.all(
            (best <= change + 1e-10 * abs(change)) & (change <= floor + 1e-10 * abs(floor))
        )
    residual, length = grads + np.einsum("bij,bj->bi", hessians, p), np.linalg.norm(p, axis=1)
    multiplier = -np.sum(residual * p, 1) / length**2
    assert_allclose(residual + multiplier[:, None] * p, 0, atol=1e-8)
    assert np.all(multiplier >= np.maximum(-values[:, 0], 0) - 1e-8)
    assert_allclose(multiplier * (radii - length), 0, atol=1e-7)


def test_the_hard_case():
    p = trust_regions.exact(np.diag([-1.0, 3]), np.array([0, 2.0]), 1)
    assert_allclose([abs(p[0]), p[1]], [0.8660254, -0.5], atol=1e-7)


def test_a_given_radius_is_kept():
    method = jaxls.trust_region(radius=0.1, max_radius=0.3, scale=1)
    result = jaxls.minimize(rosenbrock, START, method=method, gtol=1e-8, keep_iterates=True)
    lengths = np.linalg.norm(np.diff(result.history.x[: result.nit + 1], axis=0), axis=1)
    assert result.success
    assert_allclose(lengths[0], 0.1)
    assert lengths.max() <= 0.3 + 1e-12


@pytest.mark.exhaustive
def test_newton_cg_solves_100_000_variables():
    fun = lambda x: jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)
    result = jaxls.minimize(fun, np.tile(START, 50_000), method="Newton-CG")
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)
    assert result.nhev == 0
    assert result.nhvp > result.nit


@pytest.mark.parametrize(("name", "schedule"), [("newton", "auto"), ("exact", "map")])
def test_one_hessian_for_each_step(name, schedule):
    calls = []

    def hess(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jax.hessian(rosenbrock)(x)

    options = {"method": METHODS[name], "hess": hess, "gtol": 1e-8, "schedule": schedule}
    result = jaxls.minimize_batch(rosenbrock, np.stack([START, [1.1, 1.2]]), **options)
    assert result.nit[0] > 2 * result.nit[1]
    jax.block_until_ready(result), jax.effects_barrier()
    assert len(calls) == result.nhev.sum() == result.nit.sum() + 2 < result.nfev.sum()


@pytest.mark.parametrize(
    "build",
    [
        jaxls.steepest_descent,
        jaxls.conjugate_gradient,
        jaxls.lbfgs,
        jaxls.bfgs,
        jaxls.newton_cg,
        jaxls.trust_region,
        lambda **given: jaxls.trust_region("steihaug", **given),
    ],
)
def test_the_right_scaling_makes_a_quadratic_easy(build):
    sizes, matrix = np.geomspace(1e-3, 1e3, 8), random_definite(8, 1e4)
    given = {"preconditioner": lambda v: np.linalg.inv(matrix) @ v}
    if build in (jaxls.steepest_descent, jaxls.lbfgs):
        matrix, given = np.diag(sizes**-2), {"scale": sizes}
    result = jaxls.minimize(
        quadratic, 3 * sizes, (matrix, matrix @ sizes), method=build(**given), gtol=1e-6
    )
    assert result.success
    assert result.nit <= 3
    assert result.nhvp <= 20


@pytest.mark.exhaustive
def test_dense_methods_scale_from_the_diagonal():
    fun = lambda y, units: wells(y * units) + jnp.prod(y * units) / 4
    for method in ("newton", "trust_region"):
        units = np.array([1e-7, 1e7])
        result = jaxls.minimize(fun, np.array([0.3, 0.2]) / units, (units,), method=method)
        assert result.success
        assert result.nit < 20
        assert_allclose(abs(result.x * units), np.sqrt(15 / 16), rtol=1e-9)


def test_a_modification_needs_a_square_matrix():
    with pytest.raises(ValueError, match="symmetric matrix"):
        modifications.eigen_clip().apply(np.ones((2, 3)))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.exhaustive
def test_check_optimality(dense):
    def check(x, curvature, factor):
        fun = lambda x: (
            factor * (curvature * (x[0] - 1) ** 2 + (x[0] - 1) ** 4 + 3 * jnp.sum((x[1:] - 1) ** 2))
        )
        return jaxls.check_optimality(fun, x, dense=dense)

    x = jnp.ones((4, 3)).at[3, 1].set(1.01)
    for factor in (1e-20, 1e20):
        found = jax.vmap(check, (0, 0, None))(x, jnp.array([1.0, -1, 0, 1]), jnp.array(factor))
        assert found.verdict.tolist() == list(Stationarity)
        assert found.is_minimum.tolist() == [True, False, False, False]
        assert_allclose(found.min_eigenvalue / factor, [2, -2, 0, 2], atol=1e-9)


def test_check_optimality_of_a_large_problem_and_near_an_inflection():
    weights = jnp.linspace(1, 100, 20_000)
    fun = lambda x, weights: jnp.sum(weights * x**2) / 2
    assert jaxls.check_optimality(fun, 0 * weights, (weights,)).is_minimum
    saddle = jaxls.check_optimality(fun, 0 * weights, (weights.at[5].set(-1),))
    assert saddle.verdict == Stationarity.SADDLE_OR_MAXIMUM
    assert_allclose(saddle.min_eigenvalue, -1)
    inflection = jaxls.check_optimality(lambda x: (x - 1) ** 3, 1 + 1e-9)
    assert inflection.verdict == Stationarity.DEGENERATE
