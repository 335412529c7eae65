"""Race jaxls against optax inside a training loop, in float32. Shares below 1 favour jaxls."""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxls
from bench.minibatches import layers, network
from bench.results import Table, seconds

jax.config.update("jax_enable_x64", False)
table = functools.partial(Table, "speed")
WIDE, DEEP = (256, 600, 570, 10), (32,) * 17  # 500,000 weights, and 32 leaves


def misfit(params, x, y):
    return jnp.mean((network(params, x, jnp.tanh) - y) ** 2)


def regression(sizes, rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, sizes[0])).astype("f")
    y = network(layers(rng, sizes[0], 32, sizes[-1]), x, jnp.tanh)
    return jax.device_put((layers(rng, *sizes), x, y))


def compile_step(opt, params, x, y, reuse=True):
    """One step with a donated state, and the processor time to trace and compile it."""

    def step(params, state, x, y):
        loss = lambda p: misfit(p, x, y)
        from_state = functools.partial(optax.value_and_grad_from_state(loss), state=state)
        value, grad = (from_state if reuse else jax.value_and_grad(loss))(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    state = fresh(opt.init(params))
    jax.clear_caches()
    start = time.process_time()
    program = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, x, y).compile()
    return program, time.process_time() - start


def fresh(tree):
    """A copy that can be donated, with no weak types."""
    return jax.tree.map(lambda a: jnp.array(np.asarray(a)), tree)


def race(opts, rows, reuse=True, steps=25, turns=3):
    """For each, the time of a step, its scratch in vectors, and the last loss.

    The time is the mean of every step's best on one draw. The loss is a geometric mean of four.
    """
    programs = [compile_step(opt, *regression(WIDE, rows), reuse)[0] for opt in opts]
    times, losses = np.zeros((turns + 3, steps, len(opts))), {}
    for turn, seed in enumerate([0] * turns + [1, 2, 3]):
        params, x, y = regression(WIDE, rows, seed)
        carries = [fresh((params, opt.init(params))) for opt in opts]
        for step, k in np.ndindex(steps, len(opts)):
            start = time.perf_counter()
            carries[k] = jax.block_until_ready(programs[k](*carries[k], x, y))
            times[turn, step, k] = time.perf_counter() - start
        losses[seed] = [misfit(p, x, y) for p, _ in carries]
    vector = sum(leaf.nbytes for leaf in jax.tree.leaves(params))
    scratch = [program.memory_analysis().temp_size_in_bytes / vector for program in programs]
    return times[:turns].min(0).mean(0), scratch, np.exp(np.log(list(losses.values())).mean(0))


def armijo_pair(store_grad):
    """Both double the last step and then halve it, so they make the same trials."""
    search, rule = jaxls.searches.backtracking(max_step=500), jaxls.initial_steps.grow(2.0)
    theirs = optax.scale_by_backtracking_linesearch(
        60, decrease_factor=0.5, increase_factor=2, max_learning_rate=1e3, store_grad=store_grad
    )
    ours = jaxls.scale_by_linesearch(search, initial_step=rule)
    # optax doubles its very first step too.
    return [optax.chain(optax.scale(-2), ours), optax.chain(optax.scale(-1), theirs)]


def steps():
    columns = "step", "jaxls", "optax", "share", "scratch, in vectors (optax's)", "loss (optax's)"
    row = table("A training step on 500,000 weights", *columns).row
    races = {
        "L-BFGS": ([jaxls.lbfgs(), optax.lbfgs()], True),
        "Armijo": (armijo_pair(True), True),
        "Armijo, where optax keeps no gradient": (armijo_pair(False), False),
    }
    for name, (opts, reuse) in races.items():
        for rows in (128, 1024):
            times, scratch, losses = race(opts, rows, reuse)
            losses = [f"{loss:.3g}" for loss in losses]
            row(
                f"{name}, {rows} rows",
                *map(seconds, times),
                f"{times[0] / times[1]:.2f}",
                scratch,
                losses,
            )


def compiling():
    row = table("Compiling a training step", "step", "jaxls", "optax", "share").row
    for sizes in (DEEP, WIDE):
        params, x, y = regression(sizes, 64)
        once = lambda opt, args=(params, x, y): compile_step(opt, *args)[1]
        times = np.min([[once(jaxls.lbfgs()), once(optax.lbfgs())] for _ in range(3)], 0)
        row(f"L-BFGS, {2 * len(params)} leaves", *map(seconds, times), f"{times[0] / times[1]:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
