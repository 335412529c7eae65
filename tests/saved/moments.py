"""Solves that are saved at every kind of moment, with the answer that each went on to give.

`python -m tests.saved.moments` writes the files of the current format that do not exist yet.
"""

from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jaxls
from tests.problems import START, rosenbrock, wells

FOLDER = Path(__file__).parent


def with_aux(x):
    return rosenbrock(x), {"sum": x.sum()}


def rippled(x):
    return jnp.sum(np.float32([1, 2, 3]) * (x - 2) ** 2 + 0.3 * jnp.sin(3 * x))


SOLVES = {
    "default": (rosenbrock, START, {}),
    "gtol": (with_aux, START, {"gtol": 1e-9, "has_aux": True, "history": 60}),
    "unused": (lambda x: jnp.cosh(x[0] - 3), np.array([1.0, 7]), {}),
    "saddle": (wells, np.array([0, 0.5]), {"method": "newton"}),
    "corrected": (wells, np.array([0, 0.5]), {"method": "lbfgs"}),
    "perturbed": (rippled, np.zeros(3, np.float32), {"gtol": 3e-8}),
    "long": (lambda x: jnp.sum(jnp.cosh(x - jnp.arange(50) / 25)), np.zeros(50), {"method": "CG"}),
}
BATCH = np.array([START, -START, 2 * START])


def solve(name, **options):
    fun, x0, fixed = SOLVES[name]
    return jaxls.minimize(fun, x0, **fixed | options)


def solve_batch(**options):
    return jaxls.minimize_batch(rosenbrock, BATCH, keep_state=True, **options)


def moments(name):
    """The first state of each kind that a solve passes through, and its final x."""
    whole, found = solve(name), {}
    for budget in range(1, int(whole.nfev) + 1):
        state = solve(name, maxfev=budget).state
        stage = 0 if state.confirmation is None else min(int(state.confirmation.number), 8)
        kind = int(state.status), int(state.attempt.mode), stage, int(state.attempt.trials > 0)
        found.setdefault("-".join(map(str, kind)), state)
    return {"states": found, "x": whole.x}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prefix = f"format{solve('default', maxiter=0).state.version}"
    for name in [*SOLVES, "batch"]:
        if not (path := FOLDER / f"{prefix}-moments-{name}.msgpack").exists():
            saved = moments(name) if name in SOLVES else solve_batch(maxfev=45).state
            path.write_bytes(flax.serialization.to_bytes(saved))
    if not (path := FOLDER.resolve() / f"{prefix}-orbax").exists():
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(path, solve("default", maxfev=20).state)
