"""What a GPU or TPU would be given, read from the exported program, and run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from bench.schedules import as_on_an_accelerator, counting_lanes
from jaxls import manifolds
from jaxls._backend import schedules, stages
from jaxls._tracing.fingerprint import equations
from tests.problems import (
    FIRST_ORDER,
    METHODS,
    REPAIRS,
    SEARCHES,
    VARIANTS,
    each_of,
    rosenbrock,
    slow,
    train,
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
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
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


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


@each_of(["lm", "newton", "exact", "dogleg"], quick=["lm", "newton"])
def test_a_batchs_first_ticks_ask_neither_the_host_nor_a_library(name, monkeypatch):
    ticks = []

    def spy(problems, running, least, credit=0, tick=stages._tick):
        ticks.append(jax.make_jaxpr(lambda now: problems.each(tick, now))(running))
        return running, jnp.float32(credit)

    monkeypatch.setattr(stages, "_ticks", spy)
    solve = lambda x: jaxls.minimize(rosenbrock, x, method=METHODS[name], gtol=1e-3).x
    if name == "lm":
        solve = lambda x: jaxls.least_squares(valley, x, gtol=1e-3).x
    exported(jax.vmap(solve), np.ones((5, 16), np.float32), ["cuda"])
    common, whole = ({e.primitive.name for e in equations(tick.jaxpr)} for tick in ticks)
    assert not common & {"while", "cond", "eigh", "svd", "qr", "cholesky", "triangular_solve"}
    assert "while" in whole and not whole & {"qr", "cholesky", "triangular_solve"}


SLACK = jaxls.Constraint(lambda x: x @ x, upper=2)
JOBS = {
    "minimize": lambda x: jaxls.minimize(rosenbrock, x, bounds=BOX),
    "least_squares": lambda x: jaxls.least_squares(valley, x, bounds=BOX),
    "newton": lambda x: jaxls.minimize(rosenbrock, x, bounds=BOX, method="newton", gtol=1e-9),
    "starts": lambda x: jaxls.minimize(rosenbrock, x, bounds=BOX, starts=x * np.c_[[1, -1]]),
    "primal_dual": lambda x: jaxls.minimize(rosenbrock, x, bounds=BOX, constraints=SLACK),
    "multipliers": lambda x: jaxls.minimize(
        rosenbrock, x, bounds=BOX, constraints=SLACK, method="bfgs"
    ),
}


@each_of(JOBS, quick=["minimize"])
def test_an_accelerators_stages_give_the_same_answers(name):
    starts = np.random.default_rng(0).uniform(-2, 2, (23, 2))
    starts[5] = np.nan
    with as_on_an_accelerator(fewest_lanes=1):
        program = jax.jit(jax.vmap(JOBS[name])).lower(starts)
    assert "xla_cpu" not in program.as_text()
    result = program.compile()(starts)
    assert np.flatnonzero(~result.success).tolist() == [5]
    assert_allclose(np.delete(result.x, 5, 0), [[0.8, 0.64]] * 22, rtol=1e-7)


@pytest.mark.exhaustive
def test_rare_cases_and_doubts_reach_the_narrow_stage():
    """Half of the fits have two equal columns, which need singular values and the inquiry."""
    t, twins = np.linspace(0, 1, 9), np.arange(16) % 2 == 0
    model = lambda p, twin: p[0] * t + p[1] * jnp.where(twin, t, t**2)
    fit = lambda twin: jaxls.least_squares(lambda p: model(p, twin) - 3 * t, jnp.ones(2))
    with as_on_an_accelerator(fewest_lanes=1):
        result = jax.jit(jax.vmap(fit))(twins)
    assert result.success.all()
    assert_allclose(result.x.sum(1), 3)
    assert_allclose(result.x[~twins], [[3, 0]] * 8, atol=1e-9)
    assert np.isinf(result.accuracy).tolist() == twins.tolist()


@pytest.mark.parametrize("gtol", [1e-6, None])
@pytest.mark.exhaustive
def test_slow_problems_do_not_keep_every_lane_busy(gtol):
    starts, widths = np.random.default_rng(0).uniform(-2, 2, (512, 2)), []
    starts[7] = 900, -700
    counted = counting_lanes(widths)
    solve = lambda x: jaxls.minimize(lambda x: rosenbrock(counted(x)), x, gtol=gtol)
    with as_on_an_accelerator(fewest_lanes=2):
        result = jax.jit(jax.vmap(solve))(starts)
    assert result.success.all() and result.nfev[7] > 3 * np.median(result.nfev)
    assert {512, 2} <= set(widths) and sum(widths) <= 3 * result.nfev.sum()


def test_a_batch_beyond_the_limit_of_memory_goes_in_groups(monkeypatch):
    monkeypatch.setattr(schedules, "_MOST_BYTES", 2**20)
    centres, weights, widths = np.linspace(1, 2, 101), np.linspace(1, 2, 1000), []
    counted = counting_lanes(widths)
    fun = lambda x, centre: jnp.cosh(weights * (counted(x) - centre)).mean()
    with as_on_an_accelerator():
        found = jax.jit(jax.vmap(lambda c: jaxls.minimize(fun, 1.0, (c,), gtol=1e-9).x))(centres)
    assert_allclose(found, centres)
    assert set(widths) == {15}  # 16 fit, at eight arrays of 8,000 bytes each


@pytest.mark.exhaustive
def test_intervals_are_scheduled_as_a_batch():
    centres = np.linspace(1, 2, 112)
    ends = lambda c: jaxls.intervals(lambda x: jnp.sum((x - c) ** 2) / 2, jnp.full(2, c))
    with as_on_an_accelerator(fewest_lanes=1):
        program = jax.jit(jax.vmap(ends)).lower(centres)
    assert "tensor<7x2xf64>" in program.as_text()  # the narrow stage
    assert_allclose(program.compile()(centres).upper[:, 0], centres + 1.959964, rtol=1e-6)


@pytest.mark.parametrize(("chosen", "used"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_the_objectives_products_are_precise_unless_the_user_has_chosen(chosen, used):
    matrix = np.random.default_rng(0).normal(size=(37, 3)).astype(np.float32)
    fit = lambda x: jaxls.least_squares(lambda x: matrix @ x - 1, x, gtol=1e-3).x
    solve = lambda x: jaxls.minimize(lambda x: jnp.cosh(matrix @ x).sum(), x, gtol=1e-3).x
    with jax.default_matmul_precision(chosen):
        assert precisions_of(lambda x: (solve(x), fit(x))) == {used}


def test_an_optax_update_keeps_its_callers_precision():
    matrix = np.random.default_rng(0).normal(size=(37, 3)).astype(np.float32)
    loss = lambda x: jnp.cosh(matrix @ x).sum()
    assert precisions_of(lambda x: train(jaxls.bfgs(), loss, x, steps=1)[0]) == {"DEFAULT"}


def precisions_of(function):
    """Of the products with a matrix of 37 rows."""
    text = exported(function, np.ones(3, np.float32), ["cuda"])
    products = re.findall(r"dot_general.*<37x3xf32>", text)
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


def test_a_derivative_uses_the_devices_own_eigensolver():
    slope = jax.grad(
        lambda c: jaxls.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), 0 * c, gtol=1e-3).x[0]
    )
    small, large = (exported(slope, np.ones(n), ["cuda"]).count("stablehlo.while") for n in (3, 30))
    assert small == large
