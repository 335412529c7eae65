import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxls
from bench.schedules import counting_lanes
from jaxls import Status, manifolds
from tests.problems import rosenbrock, slow

pytestmark = pytest.mark.jax_internals
RNG = np.random.default_rng(0)
STARTS, CENTRES = RNG.normal(size=(2, 37, 3))
CENTRES[5] = np.nan


def fun(x, centre, weights):
    return jnp.sum(weights * jnp.cosh(x - centre))


WEIGHTS = np.array([1.0, 3, 9])
SHARED = {"args": (CENTRES, WEIGHTS), "in_axes": (0, None), "gtol": 1e-9}
COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute)(-start)?\(")


def assert_as_alone(batch, starts=STARTS, **options):
    for k in (0, 5, 6, len(starts) - 1):
        alone = jaxls.minimize(fun, starts[k], (CENTRES[k], WEIGHTS), **{"gtol": 1e-9} | options)
        assert (batch.status[k], batch.nit[k]) == (alone.status, alone.nit)
        assert_allclose(batch.x[k], alone.x, atol=1e-8)
    assert np.flatnonzero(~np.asarray(batch.success)).tolist() == [5]


@pytest.mark.parametrize(
    ("schedule", "options"),
    [
        ("map", {}),
        ("vmap", {}),
        slow("lanes", {"gtol": None}),
        ("lanes", {"method": "newton_cg", "manifold": manifolds.Sphere()}),
    ],
)
def test_each_schedule_agrees_with_minimize(schedule, options):
    starts = manifolds.Sphere().project(STARTS)
    batch = jaxls.minimize_batch(
        fun, starts, schedule=schedule, lanes=4, threads=2, **SHARED | options
    )
    assert_as_alone(batch, starts, **options)


@pytest.mark.exhaustive
def test_under_jit_nested_vmap_and_empty():
    assert_as_alone(jax.jit(lambda x: jaxls.minimize_batch(fun, x, **SHARED))(STARTS))
    solve = lambda x, centre: jaxls.minimize(fun, x, (centre, WEIGHTS), gtol=1e-9).x
    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(STARTS[:2], CENTRES[:4])
    assert_allclose(grid, np.stack([CENTRES[:4]] * 2, 1), atol=1e-8)
    empty = jaxls.minimize_batch(rosenbrock, np.zeros((0, 2)), gtol=1e-6)
    assert (empty.x.shape, empty.success.shape) == ((0, 2), (0,))
    assert "0 problems" in str(empty)


@pytest.mark.exhaustive
def test_a_batch_resumes():
    options = SHARED | {"keep_state": True, "threads": 1}
    first = jaxls.minimize_batch(fun, STARTS, maxiter=2, **options)
    assert_as_alone(jaxls.minimize_batch(fun, STARTS, resume=first, **options))


def test_progress_and_ctrl_c(capfd):
    assert_as_alone(jaxls.minimize_batch(fun, STARTS, progress=True, **SHARED))
    assert "37/37 problems" in capfd.readouterr().err
    pressed = []

    def press(_):
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    cut = jaxls.minimize_batch(fun, STARTS, progress=True, callback=press, **SHARED)
    assert (cut.status[0], cut.status[-1]) == (Status.GTOL, Status.INTERRUPTED)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum(jnp.sort(x) ** 2),
        lambda x: jnp.sum(x[jnp.array([0, 1, 1, 2])] ** 2),
        lambda x: jnp.sum(jnp.outer(x, jnp.linspace(1, 2, 3000)) ** 2),
        lambda x: jnp.sum((jnp.ones((9, 3)) @ jnp.diag(x) @ jnp.eye(3, 9)) ** 2),
    ],
)
def test_objectives_that_cannot_be_one_kernel(objective):
    assert jax.vmap(lambda x: jaxls.minimize(objective, x, gtol=1e-6))(STARTS).success.all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"args": (CENTRES, WEIGHTS)}, "sizes"),
        ({"args": (CENTRES, 2.0)}, "in_axes"),
        (SHARED | {"in_axes": (0,)}, "one entry for each"),
        (SHARED | {"schedule": "fast"}, "lanes"),
        (SHARED | {"tol": 1}, "gtol"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxls.minimize_batch(fun, STARTS, **options)


def compiled(function, *shapes):
    return jax.jit(function).lower(*shapes).compile()


@pytest.mark.parametrize("schedule", ["map", slow("lanes")])
def test_working_memory_does_not_grow_with_the_batch(schedule):
    solve = lambda x: jaxls.minimize_batch(rosenbrock, x, gtol=1e-6, schedule=schedule)
    small, large = (
        compiled(solve, jax.ShapeDtypeStruct((n, 10), float)).memory_analysis()
        for n in (10**4, 10**6)
    )
    assert large.temp_size_in_bytes - small.temp_size_in_bytes < 0.1 * large.output_size_in_bytes


@pytest.mark.parametrize(("gtol", "others"), [(1e-6, 12), (None, 20)])
@pytest.mark.exhaustive
def test_lbfgs_holds_its_history_and_few_other_vectors(gtol, others):
    n, fun = 10**6, lambda x: jnp.sum((x - 1) ** 2 + x**4)
    solve = lambda x: jaxls.minimize(fun, x, method="lbfgs", gtol=gtol).x
    memory = compiled(solve, jax.ShapeDtypeStruct((n,), float)).memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= (20 + others + 0.2) * 8 * n


def test_many_copies_of_a_problem_take_the_steps_of_one():
    total = lambda x: jnp.sum(jax.vmap(rosenbrock)(x))
    options = {"method": jaxls.lbfgs(memory=3, infer_scale=False), "gtol": 0, "maxiter": 12}
    start = np.array([[-1.2, 1.0, 0.5, 2.0]])
    one, many = (jaxls.minimize(total, start.repeat(k, 0), **options) for k in (1, 20_000))
    assert many.nfev == one.nfev
    assert_allclose(many.x, one.x.repeat(20_000, 0), rtol=1e-6)


def rows(kind=AxisType.Auto):
    return NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), PartitionSpec("batch"))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.exhaustive
def test_a_sharded_batch_is_solved_where_it_lies(kind):
    starts, centres = jax.device_put((STARTS[:36], CENTRES[:36]), rows(kind))
    solve = lambda x, c, **named: jaxls.minimize_batch(
        fun, x, **SHARED | {"args": (c, WEIGHTS)}, **named
    )
    result = solve(starts, centres)
    assert result.x.sharding.is_equivalent_to(rows(kind), 2)
    assert_as_alone(jax.device_get(result), STARTS[:36])
    plain = jax.vmap(lambda x, c: jaxls.minimize(fun, x, (c, WEIGHTS), gtol=1e-9).x)(
        starts, centres
    )
    assert_allclose(plain, result.x, atol=1e-8)
    text = compiled(lambda x, c: solve(x, c, sharding=rows(kind)), starts, centres).as_text()
    assert not COLLECTIVE.search(text)


def test_a_batch_that_does_not_divide_among_the_devices():
    assert_as_alone(jax.device_get(jaxls.minimize_batch(fun, STARTS, sharding=rows(), **SHARED)))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.exhaustive
def test_one_sharded_problem_keeps_its_history_sharded(kind):
    n = 120_000
    x0, weights = jax.device_put((np.zeros(n), np.linspace(1, 9, n)), rows(kind))
    reductions = []
    with jax.set_mesh(rows(kind).mesh):
        for memory in (3, 12):
            solve = lambda x, w, m=memory: jaxls.minimize(
                fun, x, (1.0, w), method=jaxls.lbfgs(memory=m)
            )
            program = compiled(solve, x0, weights)
            reductions.append(COLLECTIVE.findall(program.as_text()))
        result = program(x0, weights)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-7)
    assert len(reductions[0]) == len(reductions[1])
    assert {name for name, _ in reductions[1]} == {"all-reduce"}
    shards = (leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(result))
    assert max(shards) == 24 * n / 4


@pytest.mark.exhaustive
def test_one_batch_across_two_processes():
    with socket.socket() as probe:
        probe.bind(("localhost", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.backend.two_processes", str(port)]
    root = Path(__file__).parents[2]
    workers = [
        subprocess.Popen([*command, rank], cwd=root, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0].splitlines()[-1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert outputs == ["[0.0, 1.0, 2.0, 3.0]", "[4.0, 5.0, 6.0, 7.0]"]


def test_arguments_that_the_compiler_finds_unused():
    fun = lambda x, ignored, unread: jnp.sum(jnp.where(True, x**2, ignored))
    assert jaxls.minimize(fun, STARTS[0], (STARTS[1], np.arange(5)), gtol=1e-6).success


@pytest.mark.parametrize("schedule", ["lanes", "vmap"])
def test_a_schedule_that_cannot_be_used_is_refused_aloud(schedule):
    steps, options = [], {"gtol": 1e-8, "schedule": schedule}
    with pytest.warns(RuntimeWarning, match='is refused.*schedule="map"') as caught:
        result = jaxls.minimize_batch(jnp.cosh, np.arange(3.0), callback=steps.append, **options)
    assert caught[0].filename == __file__ and len(steps) == result.nit.sum()


@pytest.mark.exhaustive
def test_constraints_get_the_lanes_that_are_asked_for():
    radii, widths = np.linspace(1, 2, 11), []
    counted = counting_lanes(widths)
    circle = jaxls.Constraint(lambda x, radius: x @ x - radius**2, equals=0)
    options = {"constraints": circle, "schedule": "lanes", "lanes": 3, "threads": 1}
    height = lambda x, radius: counted(x)[0]
    result = jaxls.minimize_batch(height, np.tile([-1.0, 1], (11, 1)), (radii,), **options)
    assert_allclose(result.x[:, 0], -radii)
    assert np.median(widths) == 3


@pytest.mark.jax_internals
@pytest.mark.exhaustive
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_error_checks_run_side_by_side_and_see_only_what_a_lone_solve_would(transform):
    widths, centres = [], np.linspace(0, 3, 7)
    counted = counting_lanes(widths)

    def fun(x, centre):
        # The first problem starts at its answer, where the next step would be 0/0.
        x = equinox.error_if(x, ~(jnp.abs(x) < 100).all(), "out of range")
        return jnp.sum(jnp.sqrt(1 + (counted(x) - centre) ** 2))

    solve = lambda c: jaxls.minimize_batch(fun, np.zeros((7, 2)), (c,), schedule="vmap")
    result = transform(solve)(centres)
    assert result.success.all() and max(widths) == 7
    assert_allclose(result.x[:, 0], centres, atol=1e-9)
