"""Optax loops whose states are saved. Run this file with a release on the path to write its own."""

import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxls

START = {"w": np.array([[0.5, -1.0], [2.0, 0.1]]), "b": np.array([0.3, -0.2])}
X = np.linspace(-1, 1, 12).reshape(6, 2)


def armijo():
    return jaxls.scale_by_linesearch(jaxls.searches.backtracking())


LOOPS = {
    "lbfgs": lambda: jaxls.lbfgs(memory=2),
    "halves": lambda: optax.chain(jaxls.scale_by_lbfgs(memory=2), optax.scale(-1), armijo()),
    "levenberg_marquardt": lambda: jaxls.levenberg_marquardt(),
}


def residuals(p):
    return jnp.tanh(X @ p["w"] + p["b"]) - X**2


def loss(p):
    return jnp.sum(residuals(p) ** 2) / 2


def go_on(opt, p, state):
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(p)
        given = {"value": value, "grad": grad, "value_fn": loss, "residual_fn": residuals}
        updates, state = opt.update(grad, state, p, **given)
        p = optax.apply_updates(p, updates)
    return p, state


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    saved = {}
    for name, build in LOOPS.items():
        if name == "halves" or hasattr(jaxls, name):
            p, state = go_on(opt := build(), START, opt.init(START))
            saved[name] = {"x": p, "state": state, "later": go_on(opt, p, state)[0]}
    path = Path(__file__).parent / f"format{sys.argv[1]}-loops.msgpack"
    path.write_bytes(flax.serialization.to_bytes(saved))
