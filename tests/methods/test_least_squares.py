import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxls
from jaxls import Bounds, Status
from tests.problems import SEARCHES, START, each_of

T = np.linspace(0, 10, 41)
METHODS = {
    "lm": jaxls.levenberg_marquardt(),
    "gauss_newton": jaxls.gauss_newton(),
    "iterative": jaxls.levenberg_marquardt(linear_solver="iterative"),
}


def valley(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def large_residual(x, p=1.0):
    return jnp.stack([x + p, -4 * x**2 + x - 1])


CASES = {
    "valley": lambda x, y: valley([x, y]),
    "circle": lambda x, y: jnp.stack([x**2 + y**2 - 1]),
    "large residual": lambda x, y: jnp.append(large_residual(x), y),
    "domain": lambda x, y: jnp.stack([jnp.log(x) + 3, y]),
    "far peak": lambda a, c: a * jnp.exp(-((T - c) ** 2)) - np.exp(-((T - 6) ** 2)),
    "singular": lambda x, y: jnp.stack([x**2, 10 * x / (x + 0.1) + 2 * y**2]),
}


def any_case(x, index):
    padded = lambda fun: lambda *x: jnp.pad(r := fun(*x), (0, len(T) - len(r)))
    return jax.lax.switch(index, list(map(padded, CASES.values())), *x)


@each_of(METHODS, quick=["lm"])
class TestHardCases:
    @staticmethod
    def solve(name, case, start):
        index = np.int32(list(CASES).index(case))
        return jaxls.least_squares(any_case, np.array(start, float), (index,), method=METHODS[name])

    def test_zero_residual(self, name):
        fit = self.solve(name, "valley", START)
        assert fit.success
        assert_allclose(fit.x, 1, rtol=1e-13)

    def test_fewer_residuals_than_unknowns(self, name):
        fit = self.solve(name, "circle", [2, 1])
        assert fit.success
        assert_allclose(np.hypot(*fit.x), 1)

    def test_large_residual(self, name):
        fit = self.solve(name, "large residual", [1, 1])
        assert fit.success
        assert_allclose([*fit.x, fit.cost], [0, 0, 1], atol=1e-9)
        assert fit.nfev < (200 if name == "iterative" else 100)

    def test_a_trial_outside_the_domain(self, name):
        fit = self.solve(name, "domain", [10, 0])
        assert fit.success
        assert_allclose(fit.x[0], np.exp(-3))

    def test_zero_jacobian_at_the_start(self, name):
        fit = self.solve(name, "far peak", [1, -50])
        assert fit.status == Status.PLATEAU or np.allclose(fit.x, [1, 6])


@pytest.mark.xdist_group("lm")
@pytest.mark.exhaustive
def test_a_jacobian_that_is_singular_at_the_answer():
    fit = TestHardCases.solve("lm", "singular", [3, 1])
    assert fit.success
    assert fit.cost < 1e-20
    assert np.isnan(fit.accuracy)


@each_of(SEARCHES, quick=[])
def test_gauss_newton_under_each_search(name):
    fit = jaxls.least_squares(valley, START, method=jaxls.gauss_newton(SEARCHES[name]), gtol=1e-9)
    assert_allclose(fit.x, 1)


def test_derivatives_use_the_true_hessian():
    slope = jax.jit(
        jax.grad(lambda p: jaxls.least_squares(large_residual, 1.0, (p,), gtol=1e-12).x)
    )
    assert_allclose(slope(1.0), -0.1)


@pytest.mark.exhaustive
def test_clipping_the_free_step_and_a_start_on_a_bound():
    residuals = lambda x, a: jnp.stack([10 * (x[0] - x[1]), x[0] + x[1] + a, x[1] - 1])
    box, starts = ([0, -np.inf], np.inf), np.array([[1.0, 1], [0, 0]])
    fits = jaxls.least_squares_batch(residuals, starts, (np.array([2.0, -2]),), bounds=box)
    assert fits.success.all()
    assert_allclose(fits.x, [[0, -1 / 102], [1, 1]])
    assert fits.active_mask.tolist() == [[-1, 0], [0, 0]]


@each_of(["soft_l1", "huber", "cauchy", "arctan", "function"], quick=["cauchy"])
def test_outliers(name):
    y = 2 * T + 1 + np.random.default_rng(0).normal(0, 0.3, len(T))
    y[::10] += 30
    residuals, loss = lambda p: p[0] * T + p[1] - y, "cauchy" if name == "function" else name
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    judge = scipy.optimize.least_squares(residuals, [1.5, 0], loss=loss, f_scale=0.7, **tight)
    loss = jnp.log1p if name == "function" else loss
    fit = jaxls.least_squares(residuals, [1.5, 0], loss=loss, f_scale=0.7)
    assert fit.success
    assert_allclose([*fit.x, fit.cost], [*judge.x, judge.cost], rtol=1e-6)


@pytest.mark.exhaustive
def test_trees_of_complex_residuals_on_a_manifold_in_float32():
    target = np.float32([0.6, 0, 0.8])
    residuals = lambda p: {"axis": p["axis"] - 2 * target, "z": p["z"] ** 2 - 2j}
    start = {"axis": np.float32([0, 1, 0]), "z": np.complex64(2 + 1j)}
    space = {"axis": jaxls.manifolds.Sphere(), "z": jaxls.manifolds.Euclidean()}
    fit = jaxls.least_squares(residuals, start, manifold=space)
    assert fit.success
    assert_allclose([*fit.x["axis"], fit.x["z"], fit.cost], [*target, 1 + 1j, 0.5], atol=1e-3)
    assert fit.residuals["z"].dtype == np.complex64


def test_own_jacobian_history_and_resuming():
    opaque = lambda x: jax.lax.stop_gradient(valley(x))
    options = {"jac": jax.jacobian(valley), "gtol": 1e-10, "history": 50}
    whole, first = (jaxls.least_squares(opaque, START, maxfev=k, **options) for k in (99, 5))
    rest = jaxls.least_squares(opaque, START, resume=first.state, **options)
    assert_allclose(whole.x, 1)
    assert (first.status, rest.nfev, rest.njev) == (Status.MAXFEV, whole.nfev, whole.njev)
    assert np.all(np.diff(whole.history.fun[: whole.nit + 1]) < 0)


@each_of(["levenberg_marquardt", "gauss_newton"], quick=["levenberg_marquardt"])
def test_in_an_optax_loop(name):
    opt, x = getattr(jaxls, name)(bounds=Bounds(None, 0.5)), jnp.array([-1.2, 0.5])
    state = opt.init(x)
    for _ in range(30):
        updates, state = opt.update(x, state, x, residual_fn=valley)
        x = optax.apply_updates(x, updates)
    assert_allclose(x, [0.5, 0.25])


@pytest.mark.exhaustive
def test_many_unknowns_take_the_memory_of_a_few_residual_vectors():
    n = 200_000

    def broyden(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    program = jax.jit(lambda x: jaxls.least_squares(broyden, x)).lower(-np.ones(n)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * 8 * n
    fit = program(-np.ones(n))
    assert fit.success
    assert np.abs(fit.residuals).max() < 1e-9


def test_many_rows_take_the_memory_of_a_few_jacobians():
    solve = lambda a, y: jaxls.least_squares(lambda x: jnp.tanh(a @ x) - y, jnp.zeros(10), gtol=0).x
    shapes = jax.ShapeDtypeStruct((10**6, 10), float), jax.ShapeDtypeStruct((10**6,), float)
    memory = jax.jit(solve).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 6 * 8 * 10**7


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxls.least_squares(valley, START, loss="l2"), "soft_l1"),
        (lambda: jaxls.least_squares(valley, START, loss="huber", f_scale=0), "f_scale"),
        (lambda: jaxls.least_squares(valley, START, jac=lambda x: jnp.ones((3, 2))), "2 × 2"),
        (lambda: jaxls.least_squares(valley, START, tol=1), "gtol"),
        (lambda: jaxls.minimize(jnp.sum, START, method="lm"), "jaxls.least_squares"),
        (
            lambda: jaxls.least_squares(
                jnp.sin, np.ones(10**5), method=jaxls.levenberg_marquardt(linear_solver="dense")
            ),
            "iterative",
        ),
    ],
)
def test_wrong_calls(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.exhaustive
def test_a_sharded_batch():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    starts, squares = jax.device_put((np.ones(8), np.arange(1.0, 9)), rows)
    fits = jaxls.least_squares_batch(lambda x, a: x**2 - a, starts, (squares,))
    assert fits.x.sharding.is_equivalent_to(rows, 1)
    assert_allclose(fits.x**2, squares)
