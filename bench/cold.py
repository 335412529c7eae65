"""First answers in a new process: `python -m bench.cold <job> <solver>` prints their times.

The second answer is for another objective of the same shape, and a fit's third is for more data.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench import peers
from bench.workloads import GTOL, rosenbrock


def valley(solver):
    for fun in (rosenbrock, lambda x: rosenbrock(x) + jnp.sum(jnp.cosh(x))):
        yield lambda fun=fun: solver(fun, np.array([-1.2, 1]))


def curve(solver):
    decay, peak = (
        lambda t, a, b, c: a * jnp.exp(-b * t) + c,
        lambda t, a, b, c: a / (1 + b * t**2) + c,
    )
    for model, rows in ((decay, 40), (peak, 40), (peak, 55)):
        t = np.linspace(0, 4, rows)
        y = 2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, rows)
        if solver is ours:
            yield lambda model=model, t=t, y=y: jaxls.curve_fit(model, t, y, np.ones(3)).success
        else:
            yield lambda model=model, t=t, y=y: solver(
                lambda p, y: jnp.sum((model(t, *p) - y) ** 2), np.ones(3), y
            )


def network(solver):
    """Two layers with 61 weights, and a ridge that gives them a minimum."""
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 64)[:, None]
    start = rng.normal(size=61) / 2
    for unit in (jnp.tanh, jnp.sin):

        def loss(w, y, unit=unit):
            return (
                jnp.mean((unit(t * w[:20] + w[20:40]) @ w[40:60] + w[60] - y) ** 2) + 1e-3 * w @ w
            )

        yield lambda loss=loss: solver(loss, start, np.sin(3 * t[:, 0]))


def ours(fun, x0, *args):
    return jaxls.minimize(fun, x0, args).success


def optax(fun, x0, *args):
    return jax.jit(peers.optax_lbfgs(fun, GTOL))(x0, *args)[1] > 0


def batches():
    """200 fits of a decay in float32, by each call."""
    t, start = np.linspace(0, 4, 40, dtype=np.float32), np.ones(3, np.float32)
    ys = np.float32(
        2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, (200, 40))
    )
    decay = lambda t, a, b, c: a * jnp.exp(-b * t) + c
    misfit = lambda p, y: jnp.sum((decay(t, *p) - y) ** 2)
    solve = lambda **options: jax.vmap(lambda y: jaxls.minimize(misfit, start, (y,), **options).x)
    calls = {
        "optax": jax.jit(
            jax.vmap(lambda y: peers.optax_lbfgs(misfit, 1e-3)(jnp.asarray(start), y)[0])
        ),
        "`vmap(minimize)`": solve(),
        "`vmap(curve_fit)`": jax.vmap(lambda y: jaxls.curve_fit(decay, t, y, start).x),
        "`jit(vmap(minimize))`": jax.jit(solve()),
        'the same with `verify="quick"`': jax.jit(solve(verify="quick")),
    }
    is_solved = lambda x: abs(jax.vmap(jax.grad(misfit))(x, ys)).max() < 0.01
    return calls, ys, is_solved


def first_batch(name):
    jax.config.update("jax_enable_x64", False)
    calls, ys, is_solved = batches()
    start = time.perf_counter()
    x = calls[name](ys).block_until_ready()
    took = time.perf_counter() - start
    assert is_solved(x)
    return took


JOBS = {"Rosenbrock": valley, "curve_fit": curve, "network": network}

if __name__ == "__main__":
    jax.devices()
    if sys.argv[1] == "batch":
        sys.exit(print(first_batch(sys.argv[2])))
    times = []
    for solve in JOBS[sys.argv[1]]({"jaxls": ours, "optax": optax}[sys.argv[2]]):
        start = time.perf_counter()
        assert solve()
        times.append(time.perf_counter() - start)
    print(json.dumps(times))
