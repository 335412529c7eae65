"""The objectives that speed is measured on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

GTOL = 1e-6


class Workload(NamedTuple):
    fun: Callable
    starts: jnp.ndarray
    args: tuple = ()
    in_axes: tuple = ()


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosen(n, size=10_000):
    return Workload(rosenbrock, jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (size, n))))


PEAK_TIMES = np.linspace(-4, 4, 64)
PEAK_BOUNDS = (
    np.array([0, -0.8, -1, 0.1]),
    np.array([5, 0.8, 1, 2]),
)  # active in a third of the fits


def peak_model(t, height, at, log_width, floor, exp=jnp.exp):
    return height * exp(-(((t - at) / exp(log_width)) ** 2) / 2) + floor


def peak(size=10_000):
    rng, t = np.random.default_rng(0), PEAK_TIMES
    height, at, width, floor = (
        rng.uniform(*span, (size, 1)) for span in ((1, 3), (-1, 1), (0.5, 1.5), (0, 1))
    )
    y = height * np.exp(-(((t - at) / width) ** 2) / 2) + floor + rng.normal(0, 0.05, (size, 64))

    def misfit(p, y):
        return jnp.sum((peak_model(t, *p) - y) ** 2) / 2

    return Workload(misfit, jnp.tile(jnp.array([1.0, 0, 0, 0]), (size, 1)), (jnp.asarray(y),), (0,))


def _logistic(w, features, signs):
    return jnp.mean(jnp.logaddexp(0, -signs * (features @ w))) + 0.005 * jnp.sum(w**2)


def _labels(rng, margins):
    return jnp.asarray(np.sign(margins + rng.logistic(size=margins.shape)))


def logit(size=2_000):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(size, 200, 20))
    signs = _labels(rng, np.einsum("bij,bj->bi", features, rng.normal(size=(size, 20))))
    return Workload(_logistic, jnp.zeros((size, 20)), (jnp.asarray(features), signs), (0, 0))


def large(n):
    """An ill-conditioned separable problem of n unknowns."""

    def fun(x, weights):
        return jnp.sum(weights * (x - 1) ** 2 / 2 + x**4 / 4)

    return Workload(fun, jnp.zeros(n), (jnp.linspace(1, 1e4, n),))


BATCHES = {
    "rosen2": lambda: rosen(2),
    "peak": peak,
    "rosen10": lambda: rosen(10),
    "logit": logit,
}
