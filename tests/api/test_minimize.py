"""The call itself: inputs, transformations, compilation and errors."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import Status
from tests.problems import METHODS, START, compilations, each_of, rosenbrock, train


def distance(x, centre=1.0):
    return sum(jnp.sum(jnp.cosh(leaf - centre)) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("x0", "solution"),
    [
        (3.0, 1.0),
        ([0, 0], np.ones(2)),
        (np.zeros(2, int), np.ones(2)),
        ({"w": np.zeros(2), "b": 0.5, "off": None}, {"w": np.ones(2), "b": 1.0, "off": None}),
    ],
)
def test_starts_as_people_type_them(x0, solution):
    result = jaxls.minimize(distance, x0, gtol=1e-10)
    assert result.success
    solution = jax.tree.map(jnp.float64, solution)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, solution)
    chex.assert_trees_all_close(result.x, solution, rtol=1e-7)


@each_of(["bfgs", "lbfgs", "steihaug"], quick=["lbfgs"])
def test_mixed_and_complex_leaves_under_strict_promotion(name):
    centre = np.array([1, 1j], np.complex64)

    def fun(p):
        gap = p["z"] - centre
        narrow = jnp.sum(gap.real**2 + gap.imag**2) + jnp.sum(jnp.cosh(p["narrow"] - 1))
        return narrow.astype(np.float64) + (p["wide"] - 2) ** 2

    x0 = {
        "z": np.zeros(2, np.complex64),
        "narrow": np.zeros((2, 2), np.float32),
        "wide": np.float64(0),
    }
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jaxls.minimize(fun, x0, method=METHODS[name])
        trained = train(METHODS[name], fun, x0, 20)[0]
    assert result.success
    for x in (result.x, trained):
        chex.assert_trees_all_equal_shapes_and_dtypes(x, x0)
        assert_allclose(x["z"], centre, atol=1e-3)
        assert_allclose(x["narrow"], 1, atol=1e-3)


def test_without_float64():
    with jax.enable_x64(False):
        result = jaxls.minimize(rosenbrock, START)
        batch = jaxls.minimize_batch(rosenbrock, np.tile(START, (40, 1)), gtol=1e-3, threads=2)
    assert result.success
    assert result.x.dtype == batch.x.dtype == np.float32
    assert_allclose(result.x, 1, atol=1e-4)
    assert batch.success.all()


def test_a_trace_for_each_call_one_compilation_and_one_call_site():
    traces, points = [], []
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=50)
    def fun(x, centre):
        traces.append(1)
        jax.debug.callback(points.append, x)
        return distance(x, centre)

    with compilations() as compiled:
        for k in range(1, 50):
            method = jaxls.lbfgs(jaxls.searches.wolfe(c2=0.8))
            result = jaxls.minimize(
                fun, np.full(2, k / 9), (k / 7,), method=method, gtol=1e-9 * k, maxiter=99 + k
            )
    assert (len(traces), len(compiled)) == (49, 1)
    assert_allclose(result.x, 7)

    points.clear()
    result = jaxls.minimize(fun, np.zeros(2), (1.0,), jit=True)
    jax.block_until_ready(result), jax.effects_barrier()
    assert len(points) == result.nfev
    program = jax.make_jaxpr(lambda x: jaxls.minimize(distance, x, gtol=1e-6))(START)
    assert str(program).count(" cosh ") == 1


def test_captured_data_is_never_stale_under_a_transformation():
    data = {}
    fun = lambda x: distance(x, data["centre"])
    solve = lambda: jax.vmap(lambda x: jaxls.minimize(fun, x, gtol=1e-9).x)(np.zeros((2, 2)))
    data["centre"] = jnp.array([1.0, 2])
    assert_allclose(solve()[0], [1, 2])
    data["centre"] = jnp.array([3.0, 4])
    with compilations() as compiled:
        second = solve()
    assert not compiled
    assert_allclose(second[0], [3, 4])


def test_solvers_that_differ_share_nothing():
    steps = [
        int(jaxls.minimize(rosenbrock, START, method=m, gtol=1e-6).nit)
        for m in ("ssbroyden", "steepest_descent")
    ]
    assert steps[0] < steps[1]
    assert jaxls.lbfgs() == jaxls.lbfgs() != jaxls.lbfgs(memory=3)
    assert hash(jaxls.newton()) == hash(jaxls.newton())


def test_inside_scan_with_aux_and_static_arguments():
    def fun(x, centre, size, kind):
        assert kind == "cosh"
        return distance(x[:size], centre), {"size": jnp.int32(size), "sum": x.sum()}

    def step(x, centre):
        result = jaxls.minimize(fun, x, (centre, 2, "cosh"), has_aux=True, gtol=1e-10)
        return result.x, result.aux["sum"]

    assert_allclose(jax.lax.scan(step, jnp.zeros(2), jnp.arange(3.0))[1], [0, 2, 4], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "status", "success"),
    [
        ({"ftol": 1e-3}, Status.FTOL, True),
        ({"xtol": 1e-3}, Status.XTOL, True),
        ({"gtol": 1e-3, "ftol": 0.0}, Status.GTOL, True),
        ({"gtol": 1e-12, "ftol": 0.5}, Status.FTOL, False),
        ({"gtol": 1e-12, "ftol": 0.0, "maxiter": 0}, Status.MAXITER, False),
    ],
)
def test_each_rule_has_its_status(options, status, success):
    result = jaxls.minimize(distance, [3.0, -2.0], **options)
    assert (result.status, result.success) == (status, success)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("L-BFGS", jaxls.lbfgs()),
        ("Newton-CG", jaxls.newton_cg()),
        ("CG", jaxls.conjugate_gradient()),
        ("BFGS", jaxls.bfgs()),
        ("trust-ncg", jaxls.trust_region("steihaug")),
        ("trust-exact", jaxls.trust_region("exact")),
        ("dogleg", jaxls.trust_region("dogleg")),
        ("Steepest-Descent", jaxls.steepest_descent()),
    ],
)
def test_names(name, solver):
    solve = lambda method: jaxls.minimize(rosenbrock, START, method=method, gtol=1e-6).x
    assert str(jax.make_jaxpr(lambda: solve(name))()) == str(
        jax.make_jaxpr(lambda: solve(solver))()
    )


@pytest.mark.parametrize(
    ("fun", "x0", "options", "words"),
    [
        (distance, {"w": 1.0, "act": jnp.tanh}, {}, r"x0\['act'\] is a .*args"),
        (distance, {"name": "relu"}, {}, r"x0\['name'\] is a str"),
        (distance, {}, {}, "no numbers"),
        (jnp.sin, np.ones(3), {}, r"shape \(3,\).*jnp.sum"),
        (lambda x: (x, x), 1.0, {}, "has_aux=True"),
        (lambda x: x, 1.0, {"has_aux": True}, "pair"),
        (lambda x: x * 1j, 1.0, {}, "jnp.real"),
        (distance, 1.0, {"method": "nelder-mead"}, "lbfgs"),
        (distance, 1.0, {"method": jaxls.lbfgs}, r"jaxls.lbfgs\(\)"),
        (distance, 1.0, {"method": optax.adam(0.1)}, "jaxls solver"),
        (distance, 1.0, {"gtol": -1}, "gtol=-1"),
        (distance, 1.0, {"rtol": 0}, "0 < rtol < 1"),
        (distance, 1.0, {"rtol": 1e-3, "gtol": 1e-3}, "only one"),
        (distance, 1.0, {"maxfev": 0}, "1 or more"),
        (distance, np.ones(2), {"jac": lambda x: x[0]}, "`jac` returned shapes"),
        (distance, np.ones(2), {"method": jaxls.lbfgs(scale=np.ones(3))}, "`scale` does not fit"),
        (distance, np.ones(10**6), {"method": "bfgs"}, "lbfgs, newton_cg"),
        (distance, np.ones(10**6), {"method": "newton"}, "lbfgs, newton_cg"),
    ],
)
def test_a_wrong_call_names_cause_and_remedy(fun, x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxls.minimize(fun, x0, **options)


def test_messages_and_printing():
    result = jaxls.minimize(distance, [3.0, -2.0], ftol=1e-3)
    messages = {result._replace(status=np.int32(status)).message for status in Status}
    assert len(messages) == len(Status)
    assert f"{result.nit} steps and {result.nfev} evaluations" in result.message
    assert len(str(result).splitlines()) == 4
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), result)
    batch = batch._replace(status=np.int32([2, 4, 2]), success=np.array([True, False, True]))
    assert str(batch).split("\n  ") == [
        "Result of 3 problems, 2 successful",
        "FTOL: 2",
        "MAXITER: 1",
    ]
    assert "Problem 1: Not converged" in batch.message


class TestOwnDerivatives:
    @staticmethod
    def opaque(x):
        return jax.pure_callback(
            lambda x: np.sum((x - 1) ** 4 + x**2), jax.ShapeDtypeStruct((), x.dtype), x
        )

    @staticmethod
    def grad(x):
        return 4 * (x - 1) ** 3 + 2 * x

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"method": "newton", "hess": lambda x: jnp.diag(12 * (x - 1) ** 2 + 2)},
            {"method": "newton_cg", "hessp": lambda x, v: (12 * (x - 1) ** 2 + 2) * v},
        ],
    )
    def test_given(self, options):
        # No derivative of this gradient can be taken, so only the given ones can serve.
        jac = lambda x: jax.pure_callback(self.grad, x, x)
        result = jaxls.minimize(self.opaque, np.zeros(2), jac=jac, gtol=1e-10, **options)
        assert result.success
        assert_allclose(self.grad(result.x), 0, atol=1e-10)

    def test_value_and_gradient(self):
        fun = lambda x: (self.opaque(x), self.grad(x))
        assert jaxls.minimize(fun, np.zeros(2), jac=True, gtol=1e-10).success

    def test_the_default_needs_no_second_derivative(self):
        fun = jax.custom_vjp(self.opaque)
        fun.defvjp(
            lambda x: (self.opaque(x), x), lambda x, g: (g * jax.pure_callback(self.grad, x, x),)
        )
        assert jaxls.minimize(fun, np.zeros(2)).success

    def test_forward_mode(self):
        def fun(x):
            root = jax.lax.while_loop(
                lambda r: abs(r * r - x) > 1e-14, lambda r: (r + x / r) / 2, x
            )
            return (root - 1.5) ** 2

        assert_allclose(jaxls.minimize(fun, 3.0).x, 2.25)
        assert_allclose(
            jaxls.minimize(fun, 3.0, method="newton", autodiff="forward", gtol=1e-10).x, 2.25
        )

    @pytest.mark.parametrize(
        "x", [np.array([1e-12, 3.0]), np.linspace(-1, 1, 300), np.float32([-1.2, 1])]
    )
    def test_check_gradient(self, x):
        check = jax.jit(
            lambda k: jaxls.check_gradient(rosenbrock, x, jac=lambda x: k * jax.grad(rosenbrock)(x))
        )
        assert check(1.0).ok
        assert not check(1.02).ok
        assert_allclose(check(1.02).error, 0.02, rtol=0.05)
