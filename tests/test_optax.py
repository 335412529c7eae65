import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits

import jaxls
from jaxls import SearchStatus, searches
from tests.problems import DIRECTIONS, START, rosenbrock, train


def bowl(p):
    return sum(jnp.sum(jnp.arange(1, x.size + 1) * jnp.cosh(x - 1)) for x in jax.tree.leaves(p))


@pytest.mark.parametrize("name", DIRECTIONS)
def test_our_directions_precede_a_search_of_optax(name):
    direction = getattr(jaxls, f"scale_by_{name}")()
    search = optax.scale_by_backtracking_linesearch(30, slope_rtol=0.3, decrease_factor=0.5)
    if name in ("lbfgs", "conjugate_gradient"):
        search = optax.scale_by_zoom_linesearch(20, curv_rtol=0.1)
    x = train(optax.chain(direction, optax.scale(-1), search), bowl, jnp.zeros(3), 100)[0]
    assert_allclose(x, 1, atol=1e-5)


def test_scale_by_lbfgs_agrees_with_optax():
    x0 = jnp.linspace(-1, 2, 8)
    ours, theirs = (
        train(optax.chain(direction, optax.scale(-0.5)), bowl, x0, 12)[2][0]
        for direction in (jaxls.scale_by_lbfgs(memory=3), optax.scale_by_lbfgs(memory_size=3))
    )
    assert_allclose(ours, theirs, atol=1e-11)


MASK = {"a": True, "b": False}
SEARCH = jaxls.scale_by_linesearch()


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.adam(1.0, b1=0.0), SEARCH),
        optax.chain(optax.clip_by_global_norm(1e-3), jaxls.lbfgs()),
        optax.apply_if_finite(jaxls.lbfgs(), 3),
        optax.inject_hyperparams(jaxls.lbfgs, static_args=("memory",))(memory=4, scale=2.0),
        optax.inject_hyperparams(lambda c1: jaxls.bfgs(searches.backtracking(c1)))(c1=0.1),
        optax.chain(optax.masked(jaxls.scale_by_bfgs(), MASK), optax.scale(-1), SEARCH),
        optax.chain(
            optax.partition(
                {
                    "x": jaxls.scale_by_lbfgs(),
                    "y": jaxls.scale_by_sr1(),
                    "unused": jaxls.scale_by_bfgs(),
                },
                {"a": "x", "b": "y"},
            ),
            optax.scale(-1),
            SEARCH,
        ),
    ],
)
def test_chains_and_wrappers(opt):
    x0 = {"a": jnp.zeros(3), "b": jnp.full(2, 3.0)}
    params, _, (path, _) = train(opt, bowl, x0, 100)
    assert_allclose(jnp.concatenate(jax.tree.leaves(params)), 1, atol=1e-5)
    assert np.all(np.diff(jax.vmap(bowl)(path)) <= 1e-14)


def test_an_uphill_direction_moves_nothing():
    x, state, _ = train(SEARCH, bowl, jnp.zeros(2), 1)
    assert (x.tolist(), state.status, state.step_size) == ([0, 0], SearchStatus.NOT_DESCENT, 0)


def test_the_accepted_point_is_not_evaluated_twice():
    points = []

    def loss(x):
        jax.debug.callback(points.append, x)
        return rosenbrock(x)

    opt, x, trials = jaxls.lbfgs(), jnp.asarray(START), 0
    state = opt.init(x)
    for _ in range(5):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        x, trials = optax.apply_updates(x, updates), trials + int(state.trials)
    jax.effects_barrier()
    assert len(points) == trials + 1
    assert_allclose(state.value, rosenbrock(x))


def test_stochastic_armijo_trains_a_classifier():
    images, labels = load_digits(return_X_y=True)
    images = images / 16
    search = jaxls.scale_by_linesearch(
        searches.backtracking(0.1), initial_step=jaxls.initial_steps.grow(1.2)
    )
    opt = optax.chain(optax.scale(-1), search)

    def loss(w, x, y):
        return optax.softmax_cross_entropy_with_integer_labels(x @ w, y).mean()

    def step(carry, batch):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w, *batch)
        given = {"value": value, "grad": grad, "value_fn": loss, "x": batch[0], "y": batch[1]}
        updates, state = opt.update(grad, state, w, ignored=0, **given)
        return (w + updates, state), state[1].step_size

    rows, w = np.random.default_rng(0).integers(0, 1400, (300, 128)), jnp.zeros((64, 10))
    (w, _), steps = jax.lax.scan(step, (w, opt.init(w)), (images[rows], labels[rows]))
    assert np.mean(np.argmax(images[1400:] @ w, 1) == labels[1400:]) > 0.88
    assert np.diff(steps).min() < 0 < np.diff(steps).max()


INPUTS = np.random.default_rng(0).normal(size=(20, 3))
TARGETS = INPUTS @ np.array([[1.0], [2], [3]]) + 4


def test_flax_nnx():
    model = nnx.Linear(3, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    graph, start = nnx.split(nnx.clone(model))
    loss = lambda state: jnp.mean((nnx.merge(graph, state)(INPUTS) - TARGETS) ** 2)
    assert jaxls.minimize(loss, start, gtol=1e-8).fun < 1e-14

    @nnx.jit
    def step(model, optimizer):
        value, grad = jax.value_and_grad(loss)(nnx.state(model))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)

    optimizer = nnx.Optimizer(model, jaxls.lbfgs(), wrt=nnx.Param)
    for _ in range(20):
        step(model, optimizer)
    assert_allclose(model.bias[...], 4)


def test_equinox():
    model = eqx.nn.MLP(3, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)
    loss = lambda p, static: jnp.mean((jax.vmap(eqx.combine(p, static))(INPUTS) - TARGETS) ** 2)
    assert jaxls.minimize(loss, params, (static,), gtol=1e-4).fun < 1e-4
    assert loss(train(jaxls.lbfgs(), lambda p: loss(p, static), params, 100)[0], static) < 0.05


def test_checkpoints_resume_on_the_same_steps(tmp_path):
    opt = jaxls.lbfgs(searches.nonmonotone())
    run = jax.jit(lambda x, state: train(opt, rosenbrock, x, 6, state)[:2])
    blank = opt.init(START)
    x, state = run(START, blank)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "state", blank)
    from_flax = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    for restored in (from_orbax, from_flax):
        chex.assert_trees_all_equal(run(x, restored), run(x, state))


def test_errors_name_the_remedy():
    opt = jaxls.lbfgs()
    with pytest.raises(TypeError, match="needs value, grad, value_fn"):
        opt.update(START, opt.init(START), START)
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(jaxls.lbfgs)().init(START)
    with pytest.raises(ValueError, match="lbfgs"):
        jaxls.bfgs().init(jnp.zeros(10**6))
