"""Success means a minimum, and a minimum means success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import jaxls
from jaxls import Stationarity, Status, manifolds
from tests.problems import METHODS, START, each_of, random_definite, rosenbrock, slow

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def fits(fun, draw, dtype, seeds=4, **options):
    """Solve `draw(rng) -> (x0, *args)` for several seeds, with one compilation."""
    for seed in range(seeds):
        x0, *args = (np.asarray(a, dtype) for a in draw(np.random.default_rng(seed)))
        with jax.enable_x64(dtype is np.float64):
            result = jaxls.minimize(fun, x0, tuple(args), **options)
        yield result, [np.float64(a) for a in args]


def logistic(b, features, y):
    scores = features @ b
    return jnp.sum(jax.nn.softplus(scores) - y * scores)


def squares(b, features, y):
    return jnp.sum((features @ b - y) ** 2)


@both_precisions
class TestNoFiniteMinimum:
    def test_separable_data_end_without_success(self, dtype):
        def draw(rng):
            features = np.c_[np.ones(48), rng.normal(size=(48, 2))]
            return np.zeros(3), features, features @ [0.3, 1, -2] > 0

        for result, _ in fits(logistic, draw, dtype, seeds=8, maxiter=2000):
            assert result.status in (Status.PLATEAU, Status.PRECISION_EXHAUSTED)
            assert result.nfev < 10_000
            assert np.isnan(result.accuracy)

    def test_the_message_names_the_variables_that_run_away(self, dtype):
        def draw(rng):
            group = np.arange(48) >= 8
            features = np.c_[np.ones(48), rng.normal(size=48), group]
            return np.zeros(3), features, ~group | (np.arange(48) % 2 == 0)

        for result, args in fits(logistic, draw, dtype):
            assert result.status == Status.PLATEAU
            assert result.runaway.tolist() == [True, False, True]
            # A few reaches, and not out where rounding digs wells.
            assert abs(result.x).max() < 1000
            assert "No finite minimum" in result.message
            assert "x[0], x[2] running away" in result.message
            check = jaxls.check_optimality(logistic, result.x, tuple(map(dtype, args)))
            assert (check.is_minimum, check.status) == (False, Status.PLATEAU)

    def test_a_well_dug_by_rounding(self, dtype):
        # Student's t for light tails: the degrees of freedom grow until gammaln cancels.
        def fun(p, y):
            return -jnp.sum(stats.t.logpdf(y, jnp.exp(p[2]), p[0], jnp.exp(p[1])))

        for result, _ in fits(fun, lambda rng: (np.zeros(3), rng.uniform(-1, 1, 300)), dtype):
            assert not result.success


@pytest.mark.exhaustive
def test_a_runaway_among_many_unknowns():
    def draw(rng):
        group = np.arange(1200) >= 30
        features = np.c_[np.ones(1200), group, rng.normal(size=(1200, 158))]
        return np.zeros(160), features, ~group | (rng.random(1200) < 0.5)

    for result, _ in fits(logistic, draw, np.float64, seeds=2):
        assert result.status == Status.PLATEAU
        assert np.flatnonzero(result.runaway).tolist() == [0, 1]


@both_precisions
class TestMinimaThatLookDoubtful:
    def test_a_hinge_that_reaches_zero(self, dtype):
        def draw(rng):
            features = rng.normal(size=(30, 2))
            return np.zeros(2), features + np.sign(features) / 2, np.sign(features[:, 0])

        hinge = lambda b, features, y: jnp.sum(jnp.maximum(1 - y * (features @ b), 0) ** 2)
        for result, _ in fits(hinge, draw, dtype):
            assert result.success
            assert result.fun < 1e-10

    @pytest.mark.parametrize("classes", [5, slow(300)])
    def test_a_redundant_softmax(self, dtype, classes):
        fun = lambda scores, counts: -counts @ jax.nn.log_softmax(scores)
        draw = lambda rng: (np.zeros(classes), rng.integers(5, 50, classes))
        for result, (counts,) in fits(fun, draw, dtype):
            assert result.success
            assert_allclose(special.softmax(result.x), counts / counts.sum(), rtol=1e-3)
        check = jaxls.check_optimality(fun, result.x, (dtype(counts),))
        assert (check.verdict, check.status) == (Stationarity.DEGENERATE, Status.CONVERGED)
        assert str(check).startswith("A minimum")

    def test_a_narrow_line_far_from_zero(self, dtype):
        u = np.linspace(-3, 3, 61)
        fun = lambda p, t, y: jnp.sum((p[0] / (1 + ((t - p[1]) / p[2]) ** 2) - y) ** 2)
        draw = lambda rng: (
            [1, 6563.2, 0.7],
            6563 + u,
            2 / (1 + 4 * u**2) + rng.normal(0, 0.01, 61),
        )
        for result, _ in fits(fun, draw, dtype):
            assert result.success
            assert_allclose(result.x, [2, 6563, 0.5], rtol=0, atol=0.03)

    def test_a_noisy_likelihood(self, dtype):
        def fun(p, t, y):
            kernel = jnp.exp(p[0] - (t[:, None] - t) ** 2 / jnp.exp(p[1]))
            kernel += (jnp.exp(p[2]) + 1e-6) * jnp.eye(len(t), dtype=t.dtype)
            return -stats.multivariate_normal.logpdf(y, 0 * y, kernel)

        t = np.linspace(0, 6, 50)
        for result, _ in fits(
            fun, lambda rng: (np.zeros(3), t, np.cos(t) + rng.normal(0, 0.04, 50)), dtype
        ):
            assert result.success
            assert 0.025 < np.exp(result.x[2] / 2) < 0.06


@pytest.mark.parametrize(("dtype", "degree"), [(np.float32, 2), (np.float64, 4)])
def test_an_ill_conditioned_trend_is_finished_and_its_accuracy_is_true(dtype, degree):
    years = np.arange(1970.0, 2021)

    def draw(rng):
        y = 300 + 0.02 * (years - 1960) ** 2 + rng.normal(size=51)
        return np.zeros(degree + 1), np.vander(years, degree + 1, increasing=True), y

    understated = []
    for result, (features, y) in fits(squares, draw, dtype):
        exact = np.polynomial.Polynomial.fit(years, y, degree)
        assert result.success
        assert squares(np.float64(result.x), features, y) < 1.002 * np.sum((exact(years) - y) ** 2)
        understated.append(np.max(abs(result.x / exact.convert().coef - 1)) / result.accuracy)
    # The estimate rests on four samples of the rounding, which now and then are all small.
    assert np.median(understated) < 5 and max(understated) < 100


@both_precisions
def test_the_accuracy_of_random_quadratics_is_never_far_understated(dtype):
    def draw(rng):
        condition = np.finfo(dtype).eps ** -rng.uniform(0, 0.8)
        matrix = dtype(random_definite(4, condition, rng.integers(1000)))
        return np.zeros(4), (matrix + matrix.T) / 2, matrix @ rng.uniform(1, 2, 4)

    for result, (matrix, b) in fits(lambda x, a, b: x @ (a @ x / 2 - b), draw, dtype, seeds=60):
        assert result.success
        assert np.max(abs(result.x / np.linalg.solve(matrix, b) - 1)) < 10 * result.accuracy


@each_of(METHODS, quick=["bfgs"])
def test_saddles_reached_by_symmetry_are_left(name):
    # From 0 the gradient and the whole diagonal are 0. From equal factors, they stay equal.
    target = np.diag([3.0, 2, 1])
    fun = lambda p: jnp.sum((p[0] @ p[1].T - target) ** 2)
    for start in (0.0, 1.0):
        result = jaxls.minimize(fun, np.full((2, 3, 2), start), method=METHODS[name])
        assert result.success
        assert_allclose(result.fun, 1, rtol=1e-10)


@pytest.mark.exhaustive
def test_saddles_of_large_and_curved_problems_are_left():
    wells = jaxls.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), np.r_[0, np.full(499, 0.5)])
    sphere = jaxls.minimize(
        lambda x: x**2 @ np.arange(1.0, 6), np.eye(5)[2], manifold=manifolds.Sphere()
    )
    assert wells.success
    assert sphere.success
    assert_allclose([wells.fun, sphere.fun], [0, 1], atol=1e-13)


def test_an_inflection_is_no_minimum():
    result = jaxls.minimize(lambda x: (x - 1) ** 3 + (x - 1) ** 4, 2.0, method="newton")
    assert result.success
    assert_allclose(result.x, 0.25)


@pytest.mark.exhaustive
def test_sixteen_bits_claim_no_false_success():
    result = jaxls.minimize(lambda x: rosenbrock(x.astype(np.float32)), START.astype(jnp.bfloat16))
    assert (result.fun < 0.1) if result.success else result.status == Status.PRECISION_EXHAUSTED
    assert result.fun < 5  # of 24 at the start


@pytest.mark.exhaustive
def test_kinks_are_not_blamed_on_nan_and_maxiter_bounds_the_work():
    def draw(rng):
        return rng.normal(size=(4, 6)) / 2, rng.normal(size=(80, 3)), rng.normal(size=80)

    fun = lambda p, x, y: jnp.mean((jax.nn.relu(x @ p[:3]) @ p[3] - y) ** 2) + jnp.sum(p**2) / 100
    for result, _ in fits(fun, draw, np.float32, seeds=10, maxiter=500):
        assert result.status != Status.NONFINITE
        assert result.nfev < 10_000


def test_rtol_asks_for_fewer_or_more_digits():
    def fun(x):
        return jnp.sum(jnp.cosh(x - jnp.linspace(1, 2, 3000))) + 20 * jnp.sum(jnp.diff(x) ** 2)

    rough, usual, fine, absurd = (
        jaxls.minimize(fun, jnp.cos(jnp.arange(3000.0)), rtol=rtol)
        for rtol in (1e-3, None, 1e-12, 1e-20)
    )
    work = lambda result: int(result.nfev + result.nhvp)
    assert (rough.success, usual.success, fine.success) == (True, True, True)
    assert absurd.status == Status.PRECISION_EXHAUSTED
    assert work(rough) < 0.7 * work(usual) < 0.7 * work(fine)
    assert work(usual) - usual.nit < 0.7 * usual.nit
    for result, rtol in ((rough, 1e-3), (usual, 1.5e-8), (fine, 1e-12)):
        assert result.accuracy <= rtol
        assert_allclose(result.x, absurd.x, rtol=rtol)


@pytest.mark.exhaustive
def test_a_check_that_cannot_finish_says_so():
    n = 20_000
    fun = lambda x: jnp.sum(jnp.diff(jnp.pad(x[1:], 1)) ** 2) + jnp.cosh(x[0] - 1)
    result = jaxls.minimize(fun, np.zeros(n))
    assert result.status == Status.CONVERGED and not result.verified and np.isnan(result.accuracy)
    assert "claims no accuracy" in result.message
    assert_allclose(result.x, np.eye(1, n)[0], atol=1e-7)


def test_without_a_second_derivative():
    def on_host(function, like):
        return lambda x: jax.pure_callback(function, like(x), x)

    value = on_host(lambda x: np.sum((x**2 - 1) ** 2), jnp.sum)
    result = jaxls.minimize(
        value, np.array([0, 0.5]), jac=on_host(lambda x: 4 * x * (x**2 - 1), abs)
    )
    assert result.success
    assert_allclose(abs(result.x), 1, rtol=1e-8)


@pytest.mark.exhaustive
def test_a_nonmonotone_search_is_not_taken_for_a_stall():
    method = jaxls.conjugate_gradient(search=jaxls.searches.nonmonotone())
    fun = lambda x, a: x @ a @ x / 2 + jnp.sum(jnp.logaddexp(0, x - 1))
    for seed in range(10):
        result = jaxls.minimize(
            fun, np.full(6, 3.0), (random_definite(6, 30, seed),), method=method, gtol=1e-6
        )
        assert result.success


@pytest.mark.exhaustive
def test_a_scan_resumes_exactly_at_every_evaluation():
    fun = lambda x: jnp.sum(jnp.maximum(3 - x[0], 0) ** 2) + (x[1] ** 2 - 1) ** 2
    whole = jaxls.minimize(fun, np.zeros(2))
    result = jaxls.minimize(fun, np.zeros(2), maxfev=1)
    for nfev in range(1, whole.nfev):
        assert (result.status, result.nfev) == (Status.MAXFEV, nfev)
        result = jaxls.minimize(fun, np.zeros(2), maxfev=1, resume=result.state)
    assert whole.success
    for field in ("x", "status", "nit", "nfev", "nhvp", "accuracy"):
        assert_allclose(getattr(result, field), getattr(whole, field), rtol=1e-12)


@pytest.mark.exhaustive
def test_the_checks_print_sentences():
    at_minimum = jaxls.check_gradient(rosenbrock, np.ones(2))
    assert (at_minimum.ok, at_minimum.error) == (True, 0)
    assert "both 0 within rounding" in str(at_minimum)
    narrow = jaxls.check_gradient(lambda x: jnp.exp(-((x - 5007) ** 2)), np.float32(5007.5))
    assert str(narrow).startswith("The gradient agrees")
    assert "disagrees" in str(jaxls.check_gradient(jnp.sin, 1.0, jac=jnp.sin))
    checks = jax.vmap(lambda x: jaxls.check_optimality(rosenbrock, x))(np.array([[1, 1], START]))
    assert [line.split(": ")[1][:10] for line in str(checks).splitlines()] == [
        "A strict l",
        "No minimum",
    ]


@pytest.mark.exhaustive
def test_a_narrow_valley_beyond_a_plateau_is_found():
    t, y = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
    fun = lambda p: jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - y) ** 2)
    starts = np.stack([np.full(30, 150.0), np.geomspace(50, 600, 30)], 1)
    result = jaxls.minimize_batch(fun, starts)
    assert np.all(result.success | (result.status == Status.PLATEAU)) and result.success.sum() >= 15
    assert_allclose(result.x[result.success, 1], 0.54723748542, rtol=1e-7)
