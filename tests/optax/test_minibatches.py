import functools

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxls
from jaxls import SearchStatus
from tests.problems import train

STEPS, RNG = 1500, np.random.default_rng(0)
X = np.float32(RNG.normal(size=(1000, 5)))
Y = np.sign(X.sum(1))
X += 0.5 * Y[:, None]
Y[:4] *= -1  # wrong labels
ROWS = RNG.integers(0, len(Y), (STEPS, 8))
OPT, ONES = jaxls.stochastic_descent(STEPS), np.ones(STEPS, np.float32)


def logistic(w, rows=slice(None)):
    return jnp.mean(jax.nn.softplus(-jnp.asarray(Y)[rows] * (jnp.asarray(X)[rows] @ w)))


@jax.jit
def run(factors, shift=0.0):
    """From 0, with the loss of each batch multiplied by its factor."""
    loss = lambda w, batch: batch[1] * logistic(w, batch[0]) + shift
    return train(OPT, loss, jnp.zeros(5, "float32"), batches=(ROWS, factors))


@functools.cache
def lowest():
    return scipy.optimize.minimize(jax.value_and_grad(logistic), np.zeros(5), jac=True).fun


def test_wrong_labels_do_no_harm_and_a_step_makes_about_one_trial():
    w, state, (_, states) = run(ONES)
    assert logistic(w) < 1.05 * lowest()
    assert states.trials.mean() < 1.1
    assert state.momentum.dtype == state.step_size.dtype == np.float32


@pytest.mark.parametrize("unit", [2.0**-80, 2.0**80])
def test_the_units_of_the_loss_do_not_matter(unit):
    assert_allclose(run(unit * ONES)[0], run(ONES)[0], rtol=1e-3)


@pytest.mark.parametrize("factor", [0, np.nan, np.inf])
def test_bad_batches_do_no_harm(factor):
    factors = ONES.copy()
    factors[[0, 300, 301, 700]] = factor
    assert logistic(run(factors)[0]) < 1.05 * lowest()


@pytest.mark.parametrize("when", [0, 100])
def test_a_wild_batch_is_soon_forgotten(when):
    factors = ONES.copy()
    factors[when] = 1e8
    assert logistic(run(factors)[0]) < 1.05 * lowest()


def test_a_nan_batch_moves_nothing_and_leaves_no_trace():
    factors = ONES.copy()
    factors[50] = np.nan
    path, states = run(factors)[2]
    assert states.status[50] == SearchStatus.NONFINITE
    for trace in jax.tree.leaves((path, states.spread, states.momentum, states.search)):
        assert np.array_equal(trace[50], trace[49])


@pytest.mark.parametrize("shift", [-3.0, 1000.0])
def test_a_lower_bound_that_is_wrong_or_far_does_no_harm(shift):
    assert logistic(run(ONES, shift)[0]) < 1.1 * lowest()


def test_frozen_leaves_a_checkpoint_and_the_end_of_the_run():
    opt = optax.chain(optax.freeze({"w": False, "b": True}), jaxls.stochastic_descent(300))
    loss = lambda p: jnp.sum((p["w"] * p["b"] - jnp.array([1, -2])) ** 2)
    go_on = jax.jit(lambda p, state: train(opt, loss, p, 150, state)[:2])
    start = {"w": jnp.zeros(2), "b": jnp.array(1e3)}
    p, state = go_on(start, opt.init(start))
    restored = flax.serialization.from_bytes(opt.init(start), flax.serialization.to_bytes(state))
    p, state = go_on(p, restored)
    assert p["b"] == 1e3
    assert_allclose(p["w"], [1e-3, -2e-3], rtol=1e-3)
    chex.assert_trees_all_equal(go_on(p, state)[0], p)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["bfloat16", "complex64"])
def test_other_dtypes(dtype):
    target = jnp.array([1, -2j if dtype == "complex64" else -2], dtype)
    loss = lambda w: jnp.sum(jnp.abs(w - target) ** 2)
    assert loss(train(jaxls.stochastic_descent(300), loss, 0 * target, 300)[0]) < 1e-3


def test_wrong_options_are_named():
    with pytest.raises(ValueError, match="steps=0"):
        jaxls.stochastic_descent(0)
    with pytest.raises(ValueError, match="lowest=-inf"):
        jaxls.stochastic_descent(10, -np.inf)
