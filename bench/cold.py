"""The first call in a new process: `python -m bench.cold <job> <solver> [cache folder]`."""

import sys
import time

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxls
from bench import peers, workloads


def small_fit():
    load = workloads.peak(1)
    return load.fun, load.starts[0], (load.args[0][0],)


def network():
    from flax import linen

    layers = linen.Sequential(
        [linen.Dense(32), jnp.tanh, linen.Dense(32), jnp.tanh, linen.Dense(1)]
    )
    t = jnp.linspace(-1, 1, 128)[:, None]
    params = jax.tree.map(lambda a: a.astype(float), layers.init(jax.random.key(0), t))
    flat, unravel = ravel_pytree(params)
    return (lambda x, y: jnp.mean((layers.apply(unravel(x), t) - y) ** 2)), flat, (jnp.sin(3 * t),)


JOBS = {"small fit": small_fit, "Flax network": network}
SOLVERS = {
    "jaxls, `gtol`": lambda f, x, args: jaxls.minimize(f, x, args, gtol=1e-6, maxiter=50),
    "jaxls, default rule": lambda f, x, args: jaxls.minimize(f, x, args, maxiter=50),
    "optax L-BFGS": lambda f, x, args: jax.jit(peers.optax_lbfgs(f, 1e-6, 50))(x, *args),
}

if __name__ == "__main__":
    job, solver, *cache = sys.argv[1:]
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache[0])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    fun, x0, args = JOBS[job]()
    start = time.perf_counter()
    jax.block_until_ready(SOLVERS[solver](fun, x0, args))
    print(time.perf_counter() - start)
