import re
from pathlib import Path

import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits

import jaxls
from jaxls import SearchStatus, searches
from tests.problems import DIRECTIONS, METHODS, SEARCHES, START, each_of, rosenbrock, slow, train


def bowl(p):
    return sum(jnp.sum(jnp.arange(1, x.size + 1) * jnp.cosh(x - 1)) for x in jax.tree.leaves(p))


@pytest.mark.parametrize("name", DIRECTIONS)
@pytest.mark.exhaustive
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
    # NNX imports private names of JAX, so it can lag behind the newest. The oldest runs this too.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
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


RNG = np.random.default_rng(1)
NET = {"w": RNG.normal(size=(3, 2)), "b": np.array([0.3, -0.2]), "v": np.array([0.5, 1.0])}


def misfits(p):
    return jnp.tanh(INPUTS @ p["w"] + p["b"]) @ p["v"] - np.sin(INPUTS[:, 0])


def misfit(p):
    return jnp.sum(misfits(p) ** 2) + 0.1 * optax.tree.norm(p, squared=True)


def one_update(opt, loss, params, **given):
    value, grad = jax.value_and_grad(loss)(params)
    given = {"value": value, "grad": grad, "value_fn": loss} | given
    return opt.update(grad, opt.init(params), params, **given)


def with_search(direction):
    return optax.chain(direction, optax.scale(-1), SEARCH)


FROZEN = METHODS | {
    "bounded": jaxls.lbfgs(bounds=jaxls.Bounds(-9, 9)),
    "half": with_search(jaxls.scale_by_newton()),
}


@each_of(FROZEN, quick=["lbfgs"])
def test_what_a_mask_has_zeroed_stays_put_and_the_rest_is_minimized(name):
    kept = np.array([[1.0, 0], [1, 1], [0, 1]])
    prune = optax.stateless(lambda g, _: g | {"w": kept * g["w"]})
    opt = optax.chain(optax.freeze({"w": False, "b": True, "v": False}), prune, FROZEN[name])
    p, state, _ = train(opt, misfit, NET, 400)
    assert_allclose(optax.tree.get(state, "value"), misfit(p), rtol=1e-12)
    assert name == "half" or optax.tree.get(state, "grad_norm") < 1e-5
    assert np.array_equal(p["b"], NET["b"])
    assert np.array_equal(p["w"][kept == 0], NET["w"][kept == 0])
    grad = jax.grad(misfit)(p)
    assert_allclose(np.append(kept * grad["w"], grad["v"]), 0, atol=1e-5)


@pytest.mark.parametrize("solver", [jaxls.newton(), slow(jaxls.gauss_newton())])
def test_a_frozen_leaf_stays_put_where_its_own_gradient_is_zero(solver):
    residuals, p = lambda p: jnp.stack([p["a"] + p["b"] - 1, p["b"] + 1]), {"a": 0.0, "b": 0.0}
    opt = optax.chain(optax.freeze({"a": False, "b": True}), solver)
    updates = one_update(opt, lambda p: jnp.sum(residuals(p) ** 2), p, residual_fn=residuals)[0]
    assert_allclose([updates["a"], updates["b"]], [1, 0], rtol=1e-12)


def test_a_masked_newton_direction():
    p, mask = {"w": jnp.zeros(2), "b": jnp.array(3.0)}, {"w": True, "b": False}
    opt = optax.masked(jaxls.scale_by_newton(), mask)
    coupled = lambda p: jnp.sum(jnp.array([1, 5]) * (p["w"] - p["b"]) ** 2)
    assert_allclose(one_update(opt, coupled, p)[0]["w"], -3)
    curved = lambda p: jnp.sum((p["w"] * p["b"] - 1) ** 2)
    with pytest.warns(UserWarning, match="optax.freeze"):
        assert np.all(one_update(opt, curved, p)[0]["w"] < 0)
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        one_update(optax.masked(jaxls.lbfgs(), mask), coupled, p)


KINDS = {
    "lbfgs": jaxls.lbfgs(),
    "newton": jaxls.scale_by_newton(),
    "stochastic": jaxls.stochastic_descent(10),
}


@each_of(KINDS, quick=["lbfgs"])
def test_metrics_and_integer_leaves_are_carried_along(name):
    opt, count = KINDS[name], {"count": jnp.array(2**40 + 1)}
    loss = lambda p: (misfit({key: p[key] for key in NET}) * (p["count"] % 2), {"name": "text"})
    value, grad = jax.value_and_grad(lambda p: loss(p)[0], allow_int=True)(p := NET | count)
    given = {"value": value, "grad": grad, "value_fn": loss, "has_aux": True}
    updates = opt.update(grad, opt.init(p), p, **given)[0]
    assert updates.pop("count") == 0
    optax.tree_map_params(opt, lambda a, _: a, opt.init(p), p)
    chex.assert_trees_all_close(updates, one_update(opt, misfit, NET)[0], rtol=1e-9)


@pytest.mark.parametrize(
    "opt", [*KINDS.values(), jaxls.bfgs(), jaxls.steepest_descent(), jaxls.scale_by_lbfgs()]
)
def test_abstract_init_and_tree_map_params(opt):
    state = opt.init(NET)
    chex.assert_trees_all_equal(opt.init(jax.eval_shape(lambda: NET)), state)
    mapped = optax.tree_map_params(opt, lambda a, b: a + b, state, NET)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)
    for field in ("grad", "momentum"):
        chex.assert_trees_all_equal(optax.tree.get(mapped, field, NET), NET)


@pytest.mark.parametrize(
    ("dtype", "of_loss"),
    [("bfloat16", "bfloat16"), slow("float16", "float16"), slow("bfloat16", "float32")],
)
def test_a_stored_value_of_16_bits(dtype, of_loss):
    target = jnp.array([0.5, -2, 1], dtype)
    loss, opt = lambda w: jnp.sum((w - target).astype(of_loss) ** 2), jaxls.lbfgs()

    def step(_, carry):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return w + updates, state

    state = opt.init(0 * target)
    assert state.value.dtype == np.float32  # as saved states have it
    if of_loss != "float32":
        state = optax.tree.set(state, value=jnp.asarray(jnp.inf, of_loss))
    assert loss(jax.lax.fori_loop(0, 5, step, (0 * target, state))[0]) < 0.01


@pytest.mark.parametrize("name", ["backtracking", "nonmonotone", "goldstein"])
def test_a_trial_that_is_too_long_costs_no_gradient(name):
    passes = []

    @jax.custom_vjp
    def counted(x):
        return x

    def note(kind, x):
        jax.debug.callback(lambda _: passes.append(kind), x)
        return x

    counted.defvjp(lambda x: (note("forward", x), None), lambda _, g: (note("backward", g),))
    opt, x = jaxls.scale_by_linesearch(SEARCHES[name]), jnp.ones(2)
    loss = lambda x: jnp.sum(counted(x) ** 2)
    updates, state = opt.update(-20 * x, opt.init(x), x, value=2.0, grad=2 * x, value_fn=loss)
    jax.effects_barrier()
    assert (state.trials, passes.count("forward"), passes.count("backward")) == (5, 5, 1)
    assert_allclose(state.grad, 2 * (x + updates))


def compiled_step(opt, loss, params):
    def step(p, state):
        value, grad = jax.value_and_grad(loss)(p)
        updates, state = opt.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(p, updates), state

    lowered = jax.jit(step, donate_argnums=(0, 1)).lower(params, jax.eval_shape(opt.init, params))
    return lowered.compile()


@pytest.mark.jax_internals
@pytest.mark.parametrize(
    "opt", [jaxls.lbfgs(), slow(optax.chain(jaxls.scale_by_lbfgs(), optax.scale(-1)))]
)
def test_a_donated_history_changes_in_place(opt):
    w, loss = jax.ShapeDtypeStruct((500, 400), jnp.float32), lambda w: jnp.sum(jnp.cosh(w - 1))
    vectors = compiled_step(opt, loss, w).memory_analysis().temp_size_in_bytes / (4 * w.size)
    assert vectors < 10  # the history is 20


@pytest.mark.exhaustive
@pytest.mark.jax_internals
def test_many_leaves_take_the_same_steps_in_a_program_that_grows_linearly():
    leaves = lambda count: list(jnp.linspace(-1, 2, 3 * count).reshape(count, 3))
    loss = lambda p: rosenbrock(jnp.ravel(jnp.asarray(p)))
    apart, whole = (
        train(jaxls.lbfgs(), loss, p, 5)[0] for p in (leaves(12), jnp.stack(leaves(12)))
    )
    assert_allclose(apart, whole, atol=1e-9)
    assert_allclose(jaxls.minimize(loss, leaves(12), method="lbfgs", maxiter=5).x, whole, atol=1e-9)
    sizes = [compiled_step(jaxls.lbfgs(), bowl, leaves(n)).as_text().count("\n") for n in (16, 32)]
    assert sizes[1] < 2 * sizes[0]


@pytest.mark.exhaustive
def test_a_given_jacobian_beside_an_integer_leaf():
    opt, p = jaxls.gauss_newton(), {"n": jnp.array(2), "w": jnp.zeros(2)}
    residuals = lambda p: p["n"] * p["w"] - jnp.array([2.0, 4])
    jacobian = jax.jacobian(residuals, allow_int=True)
    updates = opt.update(None, opt.init(p), p, residual_fn=residuals, jac_fn=jacobian)[0]
    assert_allclose(updates["w"], [1, 2])


def test_a_given_jacobian_metrics_and_a_mask_on_residuals():
    opt = optax.chain(optax.freeze({"w": True, "b": True, "v": False}), jaxls.gauss_newton())

    def residuals(p, shift):  # which autodiff cannot see through
        return jax.lax.stop_gradient(misfits(p)) - shift, "metrics"

    given = {"residual_fn": residuals, "jac_fn": jax.jacobian(misfits), "has_aux": True}
    updates = one_update(opt, misfit, NET, shift=1.0, **given)[0]
    features = np.tanh(INPUTS @ NET["w"] + NET["b"])
    answer = np.linalg.lstsq(features, np.sin(INPUTS[:, 0]) + 1)[0]
    assert_allclose(NET["v"] + updates["v"], answer)
    assert not (updates["w"].any() or updates["b"].any())


@pytest.mark.exhaustive
def test_every_recipe_of_the_manual_trains_its_network():
    page = (Path(__file__).parents[2] / "docs" / "optax.md").read_text()
    recipes = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert all("assert" in recipe for recipe in recipes[1:])
    with jax.enable_x64(False):
        exec("\n".join(recipes), {})
