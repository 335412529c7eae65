"""Resuming, watching and interrupting a solve."""

import signal

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import Status, plot
from tests.problems import (
    METHODS,
    START,
    quadratic,
    random_definite,
    rosenbrock,
    slow,
)

NONMONOTONE = jaxls.lbfgs(jaxls.searches.nonmonotone())


def summary(result):
    return result.x, result.fun, result.status, result.nit, result.nfev, result.nhev


@pytest.mark.parametrize("method", [NONMONOTONE, slow(METHODS["trust_sr1"])])
def test_resuming_after_every_evaluation_equals_one_run(method):
    whole = jaxls.minimize(rosenbrock, START, method=method)
    result = jaxls.minimize(rosenbrock, START, method=method, maxiter=3)
    for _ in range(whole.nfev):
        result = jaxls.minimize(rosenbrock, result.x, method=method, maxfev=1, resume=result)
    assert whole.success
    chex.assert_trees_all_equal(summary(result), summary(whole))


def test_resuming_from_bytes_and_with_a_tighter_tolerance():
    first = jaxls.minimize(rosenbrock, START, gtol=1e-2)
    data = flax.serialization.to_bytes(first.state)
    state = flax.serialization.from_bytes(jax.tree.map(jnp.zeros_like, first.state), data)
    tighter = jaxls.minimize(rosenbrock, START, gtol=1e-10, resume=state)
    assert tighter.success
    assert first.nit < tighter.nit < first.nit + 8
    with pytest.raises(ValueError, match="does not fit"):
        jaxls.minimize(rosenbrock, START, method="lbfgs", resume=first)


def test_a_warm_start_keeps_the_curvature():
    matrix, b = random_definite(10, 1e3), np.ones(10)
    first = jaxls.minimize(quadratic, 0 * b, (matrix, b), gtol=1e-8)
    nearby = {"args": (matrix, b + np.linspace(0, 0.1, 10)), "gtol": 1e-8}
    warm = jaxls.minimize(quadratic, first.x, warm_start=first, **nearby)
    assert warm.success
    assert warm.nfev < 0.7 * jaxls.minimize(quadratic, first.x, **nearby).nfev


def test_history_callback_and_stop_under_vmap():
    seen = []

    def solve(level):
        options = {
            "stop": lambda it: it.fun < level,
            "callback": lambda it: seen.append(float(it.fun)),
        }
        return jaxls.minimize(rosenbrock, START, gtol=0, history=60, keep_iterates=True, **options)

    result = jax.block_until_ready(jax.jit(jax.vmap(solve))(jnp.array([1.0, 1e-3])))
    jax.effects_barrier()
    assert result.status.tolist() == [Status.STOPPED] * 2
    assert len(seen) == result.nit.sum()
    for k, level in enumerate([1.0, 1e-3]):
        history, last = jax.tree.map(lambda rows, k=k: rows[k], result.history), result.nit[k]
        assert history.fun[last] == result.fun[k] < level <= history.fun[last - 1]
        assert np.isnan(history.fun[last + 1 :]).all()
        assert history.trials.sum() == result.nfev[k]
        assert_allclose(jax.vmap(rosenbrock)(history.x), history.fun, rtol=1e-12)
        assert set(history.fun[1 : last + 1].tolist()) <= set(seen)


def test_progress_changes_nothing_and_ctrl_c_stops(capfd):
    plain = jaxls.minimize(rosenbrock, START, gtol=1e-9, history=True)
    shown = jaxls.minimize(rosenbrock, START, gtol=1e-9, history=True, progress=True)
    chex.assert_trees_all_equal((summary(shown), shown.history), (summary(plain), plain.history))
    assert f"{plain.nit}/10000 steps" in capfd.readouterr().err

    press = lambda it: signal.raise_signal(signal.SIGINT) if it.nit == 2 else None
    cut = jaxls.minimize(rosenbrock, START, gtol=1e-9, progress=True, callback=press)
    assert cut.status == Status.INTERRUPTED
    assert 2 <= cut.nit < plain.nit
    with pytest.raises(ValueError, match="plain call"):
        jax.jit(lambda x: jaxls.minimize(rosenbrock, x, progress=True))(START)


def test_plots_show_the_data():
    result = jaxls.minimize(rosenbrock, START, gtol=1e-6, keep_iterates=True)
    rows = result.nit + 1
    assert_allclose(
        plot.convergence({"bfgs": result}).lines[0].get_ydata(), result.history.grad_norm[:rows]
    )
    assert_allclose(plot.path(rosenbrock, result).lines[0].get_xydata(), result.history.x[:rows])
    axes = plot.line_search(lambda x: (x - 3) ** 2, 0.0, 16.0, search=jaxls.searches.backtracking())
    trials = next(line for line in axes.lines if line.get_label() == "trials")
    assert trials.get_xdata().tolist() == [1, 0.5, 0.25]
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(result._replace(history=None))
