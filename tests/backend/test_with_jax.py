"""A solve inside the rest of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxls
from tests.problems import START, rosenbrock, slow, train

pytestmark = pytest.mark.jax_internals


def square(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("options", [{"gtol": 1e-6, "history": 99}, {}])
def test_debug_nans(options):
    with jax.debug_nans():
        assert jaxls.minimize(rosenbrock, START, **options).success


def test_checkify():
    def fun(x, index):
        checkify.check(jnp.all(x < 5), "too big")
        return square(x, jnp.array([1.0, 9.0, 1.0])[index])

    solve = lambda index: jaxls.minimize(fun, jnp.zeros(2), (index,), gtol=1e-6).x
    checked = jax.jit(checkify.checkify(solve, checkify.index_checks | checkify.user_checks))
    fine, big, outside = (checked(jnp.int32(index))[0].get() for index in (0, 1, 7))
    assert fine is None
    assert "too big" in big
    assert "out-of-bounds" in outside


@pytest.mark.parametrize("inner", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_checkify_sees_into_a_batch_that_has_run_without_it(inner):
    fun = lambda x, index: square(x, jnp.array([1.0, 9.0])[index])
    solve = lambda index: jaxls.minimize(fun, jnp.zeros(2), (index,), gtol=1e-6).x
    assert_allclose(jax.jit(jax.vmap(solve))(jnp.array([0, 1]))[:, 0], [1, 9])
    checked = jax.jit(checkify.checkify(jax.vmap(inner(solve)), checkify.index_checks))
    error, x = checked(jnp.array([0, 1]))
    assert error.get() is None
    assert_allclose(x[:, 0], [1, 9])
    assert "out-of-bounds" in checked(jnp.array([0, 7]))[0].get()


def test_typed_keys_and_callbacks_in_a_batch():
    keys, calls = jax.random.split(jax.random.key(0), 4), []
    draw = lambda key: jax.random.normal(key, (3,))
    result = jaxls.minimize_batch(
        lambda x, key: square(x, draw(key)),
        np.zeros((4, 3)),
        (keys,),
        gtol=1e-9,
        callback=lambda iterate: calls.append(iterate.x.shape),
    )
    assert_allclose(result.x, jax.vmap(draw)(keys))
    assert calls == [(3,)] * int(result.nit.sum())


@pytest.mark.parametrize("option", ["in_shardings", "out_shardings"])
def test_jit_with_shardings(option):
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    matrix, truth = np.random.default_rng(0).normal(size=(100, 4)), np.arange(4.0)
    fit = lambda a, y: jaxls.minimize(lambda w: square(a @ w, y), jnp.zeros(4), gtol=1e-9).x
    assert_allclose(jax.jit(fit, **{option: rows})(matrix, matrix @ truth), truth, atol=1e-9)


def test_export_with_symbolic_sizes():
    def fit(y):
        mean = jaxls.minimize(square, 0.0, (y,), gtol=1e-9).x
        each = jax.vmap(lambda entry: jaxls.minimize(square, 0.0, (entry,), gtol=1e-9).x)(y)
        return mean, each

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), float)
    mean, each = jax.export.export(jax.jit(fit))(rows).call(np.arange(5.0))
    assert_allclose([mean, *each], [2, 0, 1, 2, 3, 4], atol=1e-9)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_transfer_guard(threads):
    starts, centres = jnp.zeros((40, 3)), jnp.ones((40, 3))
    with jax.transfer_guard("disallow"):
        result = jaxls.minimize_batch(square, starts, (centres,), gtol=1e-6, threads=threads)
    assert result.success.all()


def test_a_ref_can_be_read_but_not_written():
    centre = jax.new_ref(jnp.ones(3))
    for value in (2.0, 3.0):
        centre[...] = jnp.full(3, value)
        result = jaxls.minimize(lambda x: square(x, centre[...]), np.zeros(3), gtol=1e-9)
        assert_allclose(result.x, value)

    def writes(x):
        centre[...] = x
        return square(x, 1)

    with pytest.raises(TypeError, match="Ref"):
        jaxls.minimize(writes, np.zeros(3))


def test_complex_parameters_in_an_optax_chain():
    centre = np.array([1 + 2j, -1j])
    loss = lambda x: jnp.sum(np.array([1, 3.0]) * jnp.abs(x - centre) ** 2)
    opt, x = optax.chain(optax.clip_by_global_norm(1.0), jaxls.lbfgs()), jnp.zeros(2, complex)
    assert_allclose(train(opt, loss, x, 30)[0], centre, atol=1e-6)

    def conjugated(_, carry):
        x, state = carry
        value, grad = loss(x), jnp.conj(jax.grad(loss)(x))
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state

    assert_allclose(jax.lax.fori_loop(0, 30, conjugated, (x, opt.init(x)))[0], centre, atol=1e-6)


def test_a_collective_of_the_surrounding_vmap():
    centred = lambda y: (
        jaxls.minimize(lambda x: square(x, y - jax.lax.pmean(y, "all")), 0.0, gtol=1e-9).x
    )
    assert_allclose(jax.vmap(centred, axis_name="all")(jnp.arange(3.0)), [-1, 0, 1], atol=1e-9)


@pytest.mark.exhaustive
def test_explicitly_sharded_rows_and_parameters():
    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        t = jax.device_put(np.arange(8.0), jax.P("d"))
        fit = jaxls.curve_fit(lambda t, a, b: a * t + b, t, 2 * t + 1, [0, 0], absolute_sigma=True)
        slopes = jax.grad(lambda c: jaxls.minimize(square, 0 * t, (c,), gtol=1e-9).x.sum())(t)
    assert_allclose(fit.x, [2, 1])
    assert_allclose(fit.covariance, np.linalg.inv([[140, 28], [28, 8]]))
    assert_allclose(slopes, 1)


@pytest.mark.parametrize("job", [slow("minimize"), "large", "fit", "constrained", "multipliers"])
def test_every_stage_traces_under_strict_promotion(job):
    box, disc = jaxls.Bounds(-2, 2), jaxls.Constraint(lambda x: x @ x, upper=1)
    solve = {
        "minimize": lambda x: jaxls.minimize(rosenbrock, x, bounds=box),
        "large": lambda x: jaxls.minimize(rosenbrock, jnp.tile(x, 100)),
        "fit": lambda x: jaxls.curve_fit(lambda t, a, b: a * t**b, x, x, x, intervals=0.9),
        "constrained": lambda x: jaxls.minimize(rosenbrock, x, constraints=disc),
        "multipliers": lambda x: jaxls.minimize(rosenbrock, x, constraints=disc, method="bfgs"),
    }[job]
    starts = np.ones((4096, 2), np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        if job == "minimize":  # in stages
            batch = jax.jit(jax.vmap(lambda x: solve(x).x))
            found = jax.export.export(batch, platforms=["cuda"])(starts)
            assert found.out_avals[0].dtype == np.float32
        assert jax.eval_shape(solve, starts[0]).x.dtype == np.float32
