"""The request for one CPU kernel is made where it helps, and never makes a program fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxls
from jaxls._backend import kernel
from tests.problems import START, rosenbrock

pytestmark = pytest.mark.jax_internals


def asks_for_a_kernel(function, *inputs):
    return "xla_cpu_small_call" in jax.jit(function).lower(*inputs).as_text()


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton", "trust_region"])
def test_a_small_solve_is_one_kernel(method):
    solve = lambda x: jaxls.minimize(rosenbrock, x, method=method).x
    assert asks_for_a_kernel(jax.vmap(solve), START[None])


def test_a_constrained_quadratic_form_is_one_kernel():
    budget = jaxls.Constraint(lambda w, risk: jnp.sum(w), equals=1)
    variance = lambda w, risk: w @ risk @ w
    solve = lambda risk: jaxls.minimize(variance, np.ones(8), (risk,), constraints=budget).x
    assert asks_for_a_kernel(jax.vmap(solve), np.eye(8)[None])


def test_newtons_method_is_not_run_side_by_side_on_a_cpu():
    def lowered(schedule):
        options = {"method": "newton", "gtol": 1e-6, "single_kernel": False, "schedule": schedule}
        solve = lambda x: jaxls.minimize_batch(rosenbrock, x, **options).x
        return jax.jit(solve).lower(np.zeros((7, 3))).as_text()

    assert "7x3x3xf64" in lowered("vmap") and "7x3x3xf64" not in lowered("auto")


def test_a_small_bounded_fit_is_one_kernel():
    t, model = np.linspace(0, 1, 64), lambda t, a, b: a * jnp.exp(b * t)
    fit = lambda y: jaxls.curve_fit(model, t, y, [1.0, 1.0], bounds=(0, 9)).x
    assert asks_for_a_kernel(fit, t)


def test_a_batch_loops_inside_the_kernel():
    solve = jax.vmap(lambda x: jaxls.minimize(rosenbrock, x, gtol=1e-9))
    starts = START + np.arange(3.0)[:, None]
    program = jax.jit(solve).lower(starts).compile()
    assert " while(" not in program.as_text().split("ENTRY")[1]
    assert_allclose(program(starts).x, 1, atol=1e-7)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_each_device_of_a_sharded_batch_has_a_kernel(kind):
    rows = NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), PartitionSpec("batch"))
    solve = lambda x: jaxls.minimize_batch(rosenbrock, x, gtol=1e-9, sharding=rows).x
    starts = jax.device_put(START + np.arange(8.0)[:, None] / 4, rows)
    assert asks_for_a_kernel(solve, starts)
    assert_allclose(jax.jit(solve)(starts), 1, atol=1e-7)


def test_a_newer_jax_gets_no_request(monkeypatch):
    monkeypatch.setattr(kernel, "NEWEST_TESTED", (0, 1, 0))
    solve = lambda x: jaxls.minimize(rosenbrock, x, gtol=1e-9).x
    assert not asks_for_a_kernel(solve, np.zeros(7))
    assert_allclose(jax.jit(solve)(START), 1, atol=1e-7)


def test_the_switch():
    one = lambda x: jaxls.minimize(rosenbrock, x, gtol=1e-6, single_kernel=False).x
    many = lambda x: jaxls.minimize_batch(rosenbrock, x, gtol=1e-6, single_kernel=False).x
    assert not asks_for_a_kernel(one, START)
    assert not asks_for_a_kernel(many, START[None])


@pytest.mark.parametrize("rows", [4095, 4096])
def test_each_side_of_the_limit_on_rows(rows):
    matrix, truth = np.random.default_rng(0).normal(size=(rows, 3)), np.arange(3.0)

    def solve(matrix, y):
        fun = lambda w: (r := matrix @ w - y) @ r / rows
        return jaxls.minimize(fun, jnp.zeros(3), gtol=1e-9).x

    assert asks_for_a_kernel(solve, matrix, matrix @ truth) == (rows == 4095)
    assert_allclose(jax.jit(solve)(matrix, matrix @ truth), truth, atol=1e-8)


def test_a_plain_call_survives_a_request_that_xla_cannot_meet(monkeypatch):
    monkeypatch.setattr(kernel, "fits_one_kernel", lambda jaxpr: True)
    fun = lambda x: jnp.sum(jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x - 1) ** 2)
    solve = lambda x: jaxls.minimize(fun, x, gtol=1e-9, jit=True).x
    assert asks_for_a_kernel(solve, START)
    if jax.__version_info__ < (0, 11):  # later versions compile it even so
        with pytest.raises(jax.errors.JaxRuntimeError):
            jax.jit(solve)(START / 9 + 1)
    assert_allclose(solve(START / 9 + 1), 1)


def test_a_rotation_with_a_short_memory():
    target = np.float32([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
    options = {"manifold": jaxls.manifolds.SpecialOrthogonal(), "method": jaxls.lbfgs(memory=3)}
    solve = lambda r: jaxls.minimize(lambda r: jnp.sum((r - target) ** 2), r, gtol=1e-4, **options)
    assert_allclose(jax.jit(solve)(np.eye(3, dtype=np.float32)).x, target, atol=1e-3)


CONTRACTIONS = "ij,j ij,jk ijk,kl i,i ji,j ij,kj ijk,jk bij,bj->bi i,j ij,ij".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.exhaustive] * (k >= 4)) for k in range(50)]
)
def test_random_contractions_compile(seed):
    """Under `jit`, where there is no second try."""
    rng, formula = np.random.default_rng(seed), CONTRACTIONS[seed % len(CONTRACTIONS)]
    data_axes, x_axes = formula.split("->")[0].split(",")
    sizes = {axis: rng.choice([1, 2, 3, 4, 7]) for axis in x_axes}
    long = [1, 3, 7, 8, 32, 33, 600, 4095, 4096][: 9 if len(data_axes) < 3 else 6]
    sizes = {axis: rng.choice(long) for axis in data_axes} | sizes
    dtype = [np.float32, np.float64][rng.integers(2)]
    data, truth = (
        rng.normal(size=[sizes[axis] for axis in axes]).astype(dtype)
        for axes in (data_axes, x_axes)
    )
    options = {
        "method": str(rng.choice(["bfgs", "lbfgs", "newton", "newton_cg", "trust_region"])),
        "autodiff": str(rng.choice(["reverse", "forward"])),
        "gtol": None if seed % 7 == 6 else 1e-5,
    }
    fun = lambda x, data, y: jnp.mean((jnp.einsum(formula, data, x) - y) ** 2)
    solve = jax.jit(lambda *args: jaxls.minimize(fun, np.zeros_like(truth), args, **options).fun)
    assert solve(data, np.einsum(formula, data, truth)) < 1e-5
