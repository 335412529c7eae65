"""What a GPU or TPU would be given, read from the exported program, and run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import manifolds
from jaxls._backend import primitive
from tests.problems import (
    FIRST_ORDER,
    METHODS,
    REPAIRS,
    SEARCHES,
    VARIANTS,
    each_of,
    rosenbrock,
    slow,
)

BOX = jaxls.Bounds(-2, 0.8)
FORBIDDEN = re.compile(r"xla_cpu|lapack|callback|bitcast_convert.*[if]64")
CURVED = [
    getattr(manifolds, name)()
    for name in manifolds.__all__
    if name not in ("Manifold", "check_manifold")
]


def exported(function, x, platforms=("cuda", "tpu")):
    module = jax.export.export(jax.jit(function), platforms=platforms)(x).mlir_module()
    return "\n".join(line for line in module.splitlines() if not line.startswith("#loc"))


def solves_of(name, x):
    square, residuals = lambda x: jnp.sum(jnp.cosh(x)), lambda x: jnp.exp(x.ravel()) - 2
    if name == "searches":
        lines = [*SEARCHES.values(), *VARIANTS.values(), jaxls.searches.fixed()]
        return [jaxls.line_search(square, x, -x, search=search).x for search in lines]
    if name == "repairs":
        methods = [jaxls.newton(modification=build()) for build in REPAIRS.values()]
        return [jaxls.minimize(square, x, method=method, gtol=1e-3).x for method in methods]
    if name == "manifolds":
        return [
            jaxls.minimize(square, x, method="newton_cg", manifold=m, gtol=1e-3).x
            for m in [*CURVED, manifolds.Stiefel("polar")]
        ]
    if name == "fits":
        model = lambda t, a, b: a * jnp.exp(b * t)
        return jaxls.curve_fit(model, x, x, x[0, :2], bounds=BOX, loss="huber").stderr
    if name == "gauss_newton":
        return jaxls.least_squares(residuals, x, method=name, gtol=1e-3).x
    if name == "large":
        return jaxls.minimize(square, jnp.tile(x, 10_000), gtol=1e-3).x
    method = METHODS[name]
    return (
        jaxls.minimize(square, x, method=method, gtol=1e-3).x,
        jaxls.minimize_batch(square, x, method=method, bounds=BOX, lanes=2).x,
    )


@each_of(
    [*METHODS, "searches", "repairs", "manifolds", "fits", "gauss_newton", "large"],
    quick=["bfgs", "fits", "large"],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nothing_is_left_of_the_cpu(name, dtype):
    text = exported(lambda x: solves_of(name, x), np.eye(3, dtype=dtype))
    assert "stablehlo.while" in text
    assert not FORBIDDEN.findall(text)


def test_the_cpu_has_its_own_program():
    text = exported(lambda x: jaxls.minimize(rosenbrock, x, gtol=1e-3).x, np.ones(3), ["cpu"])
    assert "xla_cpu" in FORBIDDEN.findall(text)


@each_of(FIRST_ORDER, quick=["bfgs", "lbfgs"])
def test_a_first_order_tick_holds_no_loop(name):
    solve = lambda x: jaxls.minimize(rosenbrock, x, method=name, gtol=1e-3, bounds=BOX).x
    assert exported(solve, np.ones(3), ["cuda"]).count("stablehlo.while") == 1


@pytest.mark.parametrize("job", ["minimize", slow("least_squares")])
def test_an_accelerators_schedule_gives_the_same_answers(job, monkeypatch):
    starts = np.random.default_rng(0).uniform(-2, 2, (23, 2))
    starts[5] = np.nan
    residuals = lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    monkeypatch.setattr(primitive, "Target", lambda **_: ACCELERATOR)
    batch, fun = getattr(jaxls, f"{job}_batch"), rosenbrock if job == "minimize" else residuals
    program = jax.jit(lambda x: batch(fun, x, bounds=BOX, lanes=4)).lower(starts)
    assert "xla_cpu" not in program.as_text()
    result = program.compile()(starts)
    assert np.flatnonzero(~result.success).tolist() == [5]
    assert_allclose(np.delete(result.x, 5, 0), [[0.8, 0.64]] * 22, rtol=1e-8)


ACCELERATOR = primitive.Target(cpu=False, one_device=True)


def test_a_derivative_uses_the_devices_own_eigensolver():
    slope = jax.grad(
        lambda c: jaxls.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), 0 * c, gtol=1e-3).x[0]
    )
    small, large = (exported(slope, np.ones(n), ["cuda"]).count("stablehlo.while") for n in (3, 30))
    assert small == large
