"""100,000 fits of a peak, by jaxls and by Optimistix."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench import peers, workloads

GTOL = 1e-2
SIZE = 100_000


def residuals(p, y):
    return workloads.peak_model(np.float32(workloads.PEAK_TIMES), *p) - y


def misfit(p, y):
    return jnp.sum(residuals(p, y) ** 2) / 2


BFGS, LM = "Optimistix BFGS, to `gtol`", "Optimistix Levenberg–Marquardt"
# Each job's solve of one problem, and the peer that it is compared with.
JOBS = {
    BFGS: (lambda x, y: peers.optimistix(misfit, GTOL)(x, y)[0], BFGS),
    "`minimize`, `gtol`": (lambda x, y: jaxls.minimize(misfit, x, (y,), gtol=GTOL).x, BFGS),
    "`minimize`, default rule": (lambda x, y: jaxls.minimize(misfit, x, (y,)).x, BFGS),
    LM: (lambda x, y: peers.optimistix_lm(residuals, 1e-3)(x, y)[0], LM),
    "`least_squares`": (lambda x, y: jaxls.least_squares(residuals, x, (y,)).x, LM),
}


def inputs(size=SIZE):
    load = workloads.peak(size)
    return load.starts, *load.args


def share_solved(x, y):
    return f"{np.mean(np.abs(jax.vmap(jax.grad(misfit))(x, y)).max(1) <= 2 * GTOL):.1%}"
