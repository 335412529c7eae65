import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_digits

import jaxls
from jaxls import Status
from jaxls.manifolds import (
    SPD,
    Euclidean,
    Grassmann,
    Manifold,
    Oblique,
    PoincareBall,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
    check_manifold,
)
from tests.problems import METHODS, each_of, random_definite, slow, train

SOLVERS = ["steepest_descent", "conjugate_gradient", "lbfgs", "newton_cg", "steihaug"]
RNG, KEY = np.random.default_rng(0), jax.random.key(0)
A = random_definite(5, 10)
EIGENVALUES, EIGENVECTORS = np.linalg.eigh(A)


@pytest.mark.parametrize(
    ("manifold", "shape", "dtype"),
    [
        (Euclidean(), (3,), float),
        (Sphere(), (2, 4), float),
        (Sphere(), (4,), complex),
        (Oblique(), (4, 3), np.float32),
        (Stiefel(), (2, 5, 3), float),
        (Stiefel(), (5, 2), complex),
        (Stiefel(), (14, 12), complex),
        (Stiefel("polar"), (5, 3), complex),
        (Grassmann(), (5, 2), complex),
        (Grassmann("polar"), (2, 5, 2), float),
        (SpecialOrthogonal(), (4, 3, 3), float),
        (SpecialOrthogonal("polar"), (4, 4), float),
        (SPD(), (2, 3, 3), float),
        (PoincareBall(), (2, 3), float),
    ],
)
def test_identities(manifold, shape, dtype):
    for seed in range(3):
        errors = check_manifold(manifold, shape, dtype, seed=seed)
        assert max(errors.values()) < (3e-3 if dtype is np.float32 else 1e-7)


@pytest.mark.parametrize(
    "manifold", [Sphere(), Stiefel("polar"), Grassmann("polar"), SPD(), PoincareBall()]
)
def test_taylor_expansion_along_a_second_order_retraction(manifold):
    shape = (5, 5) if manifold == SPD() else (5, 2)
    x = manifold.random(KEY, shape)
    v, cost = manifold.tangent(x, RNG.normal(size=shape)) / 9, lambda x: jnp.sum((x @ x.T - A) ** 2)
    grad, product = jax.jvp(jax.grad(cost), (x,), (v,))
    slope = manifold.inner(x, manifold.gradient(x, grad), v)
    bend = manifold.inner(x, manifold.hessian(x, grad, product, v), v)
    error = lambda t: abs(cost(manifold.retract(x, t * v)) - cost(x) - t * slope - t * t * bend / 2)
    assert error(1e-3) < 2e-3 * error(1e-2)


@pytest.mark.parametrize(
    "manifold", [Stiefel(), Stiefel("polar"), SpecialOrthogonal("polar"), SPD()]
)
def test_nothing_is_nan_at_the_identity(manifold):
    x, v = jnp.eye(3), manifold.tangent(jnp.eye(3), A[:3, 1:4])
    for direction in (v, 0 * v):
        assert_allclose(manifold.curve(x, direction, 0.0), (x, direction), atol=1e-15)


def hyperbolic_distance(x, y):
    return jnp.arccosh(1 + 2 * jnp.sum((x - y) ** 2) / ((1 - x @ x) * (1 - y @ y)))


def known_answers():
    """name: (manifold, start, cost, what to compare, its right value)."""
    points, moved = RNG.normal(size=(2, 8, 3))
    rotation = Rotation.align_vectors(moved, points)[0].as_matrix()
    p, q, root = random_definite(3, 5, 1), random_definite(3, 9, 2), scipy.linalg.sqrtm
    midpoint = root(p) @ root(np.linalg.inv(root(p)) @ q @ np.linalg.inv(root(p))) @ root(p)
    whiteners = [np.linalg.inv(np.linalg.cholesky(m)) for m in (p, q)]
    ends = np.array([[0.9, 0], [-0.2, 0]])
    same, covariance = lambda x: x, np.cov(load_digits().data.T / 8)
    top = np.linalg.eigh(covariance)[1][:, -3:]
    return {
        "digits": (
            Grassmann(),
            Grassmann().random(KEY, (64, 3)),
            lambda x: -jnp.sum(x * (covariance @ x)),
            lambda x: x @ x.T,
            top @ top.T,
        ),
        "eigenvector": (
            Sphere(),
            Sphere().random(KEY, (5,)),
            lambda x: -x @ A @ x,
            abs,
            abs(EIGENVECTORS[:, -1]),
        ),
        "brockett": (
            Stiefel(),
            np.eye(5, 2),
            lambda x: jnp.sum(x * (A @ x) * np.array([2, 1])),
            abs,
            abs(EIGENVECTORS[:, :2]),
        ),
        "procrustes": (
            SpecialOrthogonal(),
            np.eye(3),
            lambda r: jnp.sum((points @ r.T - moved) ** 2),
            same,
            rotation,
        ),
        "covariance": (
            SPD(),
            np.eye(3),
            lambda s: jnp.linalg.slogdet(s)[1] + jnp.trace(jnp.linalg.solve(s, p)),
            same,
            p,
        ),
        "karcher": (
            SPD(),
            np.eye(3),
            lambda s: sum(
                jnp.sum(jnp.log(jnp.linalg.eigvalsh(w @ s @ w.T)) ** 2) for w in whiteners
            ),
            same,
            midpoint,
        ),
        "hyperbolic": (
            PoincareBall(),
            np.array([0, 0.5]),
            lambda x: sum(hyperbolic_distance(x, end) ** 2 for end in ends),
            same,
            [np.tanh(np.arctanh(ends[:, 0]).mean()), 0],
        ),
    }


KNOWN = known_answers()


@each_of(SOLVERS, quick=["lbfgs"])
def test_known_answers_as_one_product(name):
    spaces, starts = ({key: problem[k] for key, problem in KNOWN.items()} for k in (0, 1))
    cost = lambda x: sum(problem[2](x[key]) for key, problem in KNOWN.items())
    result = jaxls.minimize(cost, starts, method=METHODS[name], manifold=spaces, gtol=1e-7)
    assert result.success
    for key, (_, _, _, view, answer) in KNOWN.items():
        assert_allclose(view(result.x[key]), answer, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("problem", ["brockett", slow("covariance")])
def test_default_settings_and_check_optimality(problem):
    manifold, start, cost, view, answer = KNOWN[problem]
    result = jaxls.minimize(cost, start, manifold=manifold)
    assert result.success
    assert_allclose(view(result.x), answer, atol=1e-7)
    assert jaxls.check_optimality(cost, result.x, manifold=manifold).is_minimum
    assert not jaxls.check_optimality(cost, start, manifold=manifold).is_stationary


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.exhaustive
def test_curvature_on_the_sphere(dense):
    check = lambda x: jaxls.check_optimality(lambda x: x @ A @ x, x, manifold=Sphere(), dense=dense)
    found = jax.vmap(check)(EIGENVECTORS.T[:2])
    assert found.verdict.tolist() == [0, 1]
    assert_allclose(found.min_eigenvalue, 2 * (EIGENVALUES[1] - EIGENVALUES[0]) * np.array([1, -1]))


@each_of(SOLVERS, quick=["lbfgs"])
def test_a_batch_of_rigid_alignments(name):
    points, shifts = RNG.normal(size=(10, 3)), RNG.normal(size=(20, 3))
    rotations = Rotation.random(20, rng=1).as_matrix()
    cost = lambda pose, target: jnp.sum((points @ pose["r"].T + pose["t"] - target) ** 2)
    options = {
        "manifold": {"r": SpecialOrthogonal(), "t": Euclidean()},
        "method": METHODS[name],
        "gtol": 1e-8,
    }
    align = lambda target: (
        jaxls.minimize(cost, {"r": np.eye(3), "t": np.zeros(3)}, (target,), **options).x
    )
    found = jax.vmap(align)(points @ rotations.mT + shifts[:, None])
    assert_allclose(found["r"], rotations, atol=1e-7)
    assert_allclose(found["t"], shifts, atol=1e-7)


@each_of(SOLVERS, quick=["lbfgs"])
def test_optax_steps_descend_meet_armijo_and_do_not_drift(name):
    build = getattr(jaxls, name, jaxls.trust_region)
    weights, x0 = jnp.arange(1, 6, dtype=np.float32), jnp.full(5, 5**-0.5, np.float32)
    cost = lambda x: jnp.sum(weights * x**2)
    x, state, (path, _) = train(build(manifold=Sphere()), cost, x0, 5000)
    assert abs(np.linalg.norm(np.float64(path), axis=1) - 1).max() < 4 * np.finfo(np.float32).eps
    assert_allclose(abs(x), np.eye(5)[0], atol=1e-3)
    assert state.grad_norm < 1e-2

    path = np.float64([x0, *path[:4]])
    for old, new in itertools.pairwise(path):
        step, grad = new / (new @ old) - old, Sphere().tangent(old, 2 * np.float64(weights) * old)
        if cost(old) - 1 > 1e-4:
            assert grad @ step < -0.01 * np.linalg.norm(grad) * np.linalg.norm(step)
            assert cost(new) <= cost(old) + 1e-4 * grad @ step


@pytest.mark.exhaustive
def test_complex_points_and_many_copies():
    b = RNG.normal(size=(4, 4)) + 1j * RNG.normal(size=(4, 4))
    matrix = b + b.conj().T
    cost = lambda p: jnp.vdot(p["x"], matrix @ p["x"]).real + jnp.vdot(p["y"], p["y"] @ matrix).real
    start = {
        "x": Grassmann().random(KEY, (4, 2), complex),
        "y": Sphere().random(KEY, (3, 4), complex),
    }
    result = jaxls.minimize(cost, start, manifold={"x": Grassmann(), "y": Sphere()})
    values = np.linalg.eigvalsh(matrix)
    assert result.success
    assert_allclose(result.fun, 4 * values[0] + values[1], rtol=1e-12)


class Ball(Manifold):
    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return self.radius * x / jnp.linalg.norm(x)

    def tangent(self, x, v):
        return v - x * (x @ v) / (x @ x)


@pytest.mark.exhaustive
def test_a_users_manifold_and_the_checker():
    check_manifold(Ball(2.0), (3,))
    solve = lambda r: (
        jaxls.minimize(jnp.sum, r * np.eye(4)[0], method="newton_cg", manifold=Ball(r), gtol=1e-9).x
    )
    assert_allclose(jax.vmap(solve)(jnp.array([2.0, 4])), [[-1] * 4, [-2] * 4], atol=1e-7)

    class Forgetful(Ball):
        def hessian(self, x, grad, product, v):
            return self.tangent(x, product)

    with pytest.raises(AssertionError, match="hessian gives"):
        check_manifold(Forgetful(2.0), (3,))


def test_bad_input():
    solve = lambda x, **options: jaxls.minimize(
        jnp.sum, x, **{"manifold": Sphere(), "gtol": 1e-8} | options
    )
    nearly = solve(np.float64(np.float32([0.6, 0.8])), maxiter=0)
    assert_allclose(np.linalg.norm(nearly.x), 1, rtol=1e-15)
    assert_allclose(nearly.jac @ nearly.x, 0, atol=1e-15)
    with pytest.raises(ValueError, match=r"Sphere\(\).project"):
        solve(np.ones(2))
    assert jax.jit(solve)(np.ones(2)).status == Status.OFF_MANIFOLD
    with pytest.raises(ValueError, match=r"x0\['w'\] has shape \(2, 3\)"):
        solve({"w": np.ones((2, 3))}, manifold=Stiefel())
    with pytest.raises(ValueError, match="not a prefix"):
        solve({"w": np.ones(2)}, manifold={"v": Sphere()})
    with pytest.raises(ValueError, match="Use lbfgs"):
        solve(np.eye(2)[0], method="bfgs")
