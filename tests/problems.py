"""Objectives, methods and helpers that several test files use."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from jaxls import modifications, searches

FIRST_ORDER = {
    name: getattr(jaxls, name)
    for name in (
        "steepest_descent",
        "conjugate_gradient",
        "bfgs",
        "dfp",
        "sr1",
        "ssbroyden",
        "lbfgs",
    )
}
DIRECTIONS = FIRST_ORDER | {"newton": jaxls.newton, "newton_cg": jaxls.newton_cg}
TRUST_REGIONS = {name: jaxls.trust_region(name) for name in ("exact", "dogleg", "steihaug")}
METHODS = {name: build() for name, build in DIRECTIONS.items()} | TRUST_REGIONS
METHODS["trust_sr1"] = jaxls.trust_region(model="sr1")
SECOND_ORDER = ["newton", "newton_cg", *TRUST_REGIONS]
SEARCHES = {
    "backtracking": searches.backtracking(),
    "interpolating": searches.interpolating(),
    "nonmonotone": searches.nonmonotone(),
    "goldstein": searches.goldstein(),
    "wolfe": searches.wolfe(),
    "strong_wolfe": searches.strong_wolfe(),
    "more_thuente": searches.more_thuente(),
    "hager_zhang": searches.hager_zhang(),
    "exact": searches.exact(),
}
VARIANTS = {
    "average": searches.nonmonotone(reference="average"),
    "bisection": searches.exact("bisection"),
    "golden": searches.exact("golden"),
}
REPAIRS = {
    name: getattr(modifications, name)
    for name in (
        "eigen_clip",
        "eigen_flip",
        "eigen_shift",
        "cholesky_shift",
        "modified_ldl",
        "modified_indefinite",
    )
}
START = np.array([-1.2, 1.0])


def slow(*values):
    """A case that runs in `make exhaustive`, not `make test`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def each_of(names, quick):
    """Parametrize over `names`. Those not in `quick` run in `make exhaustive`, not `make test`."""

    def marks(name):
        # The tests of one method share compilations, so they run in one process.
        return [pytest.mark.xdist_group(name), *[pytest.mark.exhaustive] * (name not in quick)]

    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=marks(name)) for name in names]
    )


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def wood(x):
    coupling = 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2) + 19.8 * (x[1] - 1) * (x[3] - 1)
    return rosenbrock(x[:2]) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2 + coupling


def beale(x):
    return sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in ((1, 1.5), (2, 2.25), (3, 2.625)))


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def random_definite(n, condition, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return basis * np.geomspace(1, condition, n) @ basis.T


def one_of(*funs):
    """An objective fun(x, index) that costs one compilation for all of `funs`."""
    return lambda x, index: jnp.stack([fun(x) for fun in funs])[index]


def train(opt, loss, params, steps=None, state=None, batches=None):
    """A plain optax loop. Returns the last parameters and state, and those after every step."""

    def step(carry, batch):
        params, state = carry
        now = loss if batch is None else lambda params: loss(params, batch)
        value, grad = jax.value_and_grad(now)(params)
        uphill = jax.tree.map(jnp.conj, grad)
        updates, state = opt.update(uphill, state, params, value=value, grad=grad, value_fn=now)
        return ((optax.apply_updates(params, updates), state),) * 2

    start = params, opt.init(params) if state is None else state
    (params, state), path = jax.lax.scan(step, start, batches, length=steps)
    return params, state, path


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
