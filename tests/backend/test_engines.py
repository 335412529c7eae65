"""NumPy and XLA run the same solver, and a plain call moves between them by counts."""

import signal
import subprocess
import sys
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxls
from jaxls import manifolds
from jaxls._backend import engines
from jaxls._backend.numpy import primitives
from jaxls._backend.numpy.translate import translate
from tests.problems import METHODS, START, compilations, random_definite, rosenbrock, slow

pytestmark = pytest.mark.jax_internals
SPACES = {
    "flat": {},
    "box": {"bounds": jaxls.Bounds(-0.2, 0.9)},
    "sphere": {"manifold": manifolds.Sphere()},
}


def bowl(x, matrix, centre):
    return (x - centre) @ matrix @ (x - centre) / 2 + jnp.sum(jnp.cosh(x))


@pytest.mark.parametrize(
    ("method", "space", "dtype"),
    [
        ("bfgs", "box", np.float32),
        slow("lm", "flat", np.float64),
        slow("lbfgs", "sphere", np.float64),
        slow("newton_cg", "sphere", np.float32),
        slow("conjugate_gradient", "flat", np.float32),
        slow("newton", "box", np.float64),
        slow("exact", "flat", np.float64),
        slow("lm", "box", np.float32),
    ],
)
def test_both_engines_find_the_same(method, space, dtype):
    residuals = lambda x, matrix, centre: jnp.r_[matrix @ (x - centre), jnp.sinh(x)]
    solve, fun = (jaxls.least_squares, residuals) if method == "lm" else (jaxls.minimize, bowl)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x0, args = (
            rng.normal(size=4),
            (dtype(random_definite(4, 30, seed)), dtype(rng.normal(size=4))),
        )
        x0, options = (
            dtype(x0 / np.linalg.norm(x0)),
            {"method": METHODS.get(method, method), **SPACES[space]},
        )
        numpy, xla = (solve(fun, x0, args, jit=jit, **options) for jit in (False, True))
        assert numpy.success and numpy.status == xla.status
        chex.assert_trees_all_equal_shapes_and_dtypes(numpy, xla)
        assert_allclose(numpy.x, xla.x, atol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.exhaustive
def test_the_table_has_every_operation_of_the_solvers(monkeypatch):
    lacking = []
    by_jax = primitives._by_jax
    monkeypatch.setattr(
        primitives, "_by_jax", lambda e: lacking.append(e.primitive.name) or by_jax(e)
    )
    for n, method in ((5, "bfgs"), (5, "trust_region"), (13, "newton"), (157, "lbfgs")):
        jaxls.minimize(rosenbrock, np.zeros(n), method=method, bounds=jaxls.Bounds(-3), maxiter=1)
    jaxls.curve_fit(lambda t, p: p * t, np.ones(13), np.ones(13), {"p": np.zeros(13)})
    assert not lacking


MATRIX = random_definite(3, 9)
OPERATIONS = {
    "extremes": lambda a: (
        jnp.maximum(a[0, 0], np.nan),
        jnp.minimum(np.nan, a[0, 0]),
        jnp.maximum(a, 2),
        a.argmin(0),
    ),
    "integers": lambda a: (
        lax.div(-(9 * a).astype(int), 4),
        (9 * a).astype(int) % 4,
        (9 * a).astype(np.int32) >> 1,
    ),
    "windows": lambda a: (
        lax.dynamic_slice(a, (2, 7), (2, 2)),
        lax.dynamic_update_slice(a, a[:1], (5, 0)),
    ),
    "shapes": lambda a: (
        lax.pad(a, 7.0, [(1, 0, 1), (0, 2, 0)]),
        jnp.flip(a, 0),
        jnp.split(a, [1]),
        jnp.round(a),
    ),
    "products": lambda a: jnp.einsum(
        "bij,bkj->bki", jnp.stack([a, a**2]), jnp.stack([a[:2], a[1:]])
    ),
    "factors": lambda a: (
        jnp.linalg.cholesky(a),
        jnp.linalg.cholesky(-a)[0, 0],
        jnp.linalg.eigvalsh(a),
        abs(jnp.linalg.qr(a)[1]),
    ),
    "solves": lambda a: [
        lax.linalg.triangular_solve(a, a**2, left_side=left, lower=True, transpose_a=flip)
        for left in (False, True)
        for flip in (False, True)
    ],
    "loops": lambda a: (
        lax.scan(lambda c, row: (c + row, c), a[0], a, reverse=True),
        jax.vmap(lambda row: lax.while_loop(lambda r: r.sum() < 99, lambda r: 2 * r + 1, row))(
            abs(a)
        ),
        lax.switch(a.argmax(), [jnp.sign, jnp.abs, jnp.exp], a),
    ),
    "not in the table": lambda a: (jnp.sort(a), a[jnp.argsort(a[0])]),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_translated_operations_match_jax(name):
    found = translate(jax.make_jaxpr(OPERATIONS[name])(MATRIX))(None, MATRIX)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(OPERATIONS[name])(MATRIX)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def scratch(v):
    held = jax.new_ref(v)
    held[0] = v[0] / 2
    return held[...]


def random_step(k):
    keys = lax.map(lambda i: jax.random.fold_in(jax.random.key(0), k + i), jnp.arange(2))
    return 0.2 + 0.1 * jax.random.uniform(keys[0])


def test_a_users_parts_have_jaxs_meaning_and_never_reach_the_translator(monkeypatch):
    sizes, x0 = jnp.arange(1.0, 7).reshape(2, 3), jnp.zeros((3, 2))
    scaled = lambda v: scratch(v * lax.broadcast_in_dim(sizes, (3, 2), (1, 0)))
    method = jaxls.steepest_descent(jaxls.searches.fixed(random_step), preconditioner=scaled)
    never = lambda at: ((1e30 * at.fun).astype(int) < 0) | (lax.rem(at.nit, jnp.int32(0)) == 0)
    monkeypatch.setattr(primitives, "_by_jax", None)
    fun = lambda x: jnp.sum((x - 1) ** 2) / 2
    result = jaxls.minimize(fun, x0, method=method, stop=never, maxiter=1, gtol=0, jit=False)
    assert result.status == jaxls.Status.MAXITER
    assert_allclose(result.x / result.x[1, 0], scaled(x0 + 1) / 2)


def test_an_objective_may_keep_a_scratch_reference():
    result = jaxls.minimize(lambda x: jnp.sum((scratch(x) - 1) ** 2), START, gtol=1e-9, jit=True)
    assert_allclose(result.x, [2, 1])


def test_the_answer_stays_on_the_device_that_the_start_is_committed_to():
    x0 = jax.device_put(START, jax.devices()[0])
    with jax.default_device(jax.devices()[1]):
        x = jaxls.minimize(rosenbrock, x0).x
    assert x.committed and x.devices() == x0.devices()


def test_an_interrupt_that_the_process_ignores_stays_ignored():
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        press = lambda at: signal.raise_signal(signal.SIGINT)
        assert jaxls.minimize(rosenbrock, START, progress=True, callback=press).success
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_new_objective_or_length_compiles_only_itself():
    decay = lambda t, a, b: a * jnp.exp(-b * t)
    fit = lambda rows: jaxls.curve_fit(
        decay, t := np.linspace(0, 3, rows), np.exp(-t) + t / 99, [2, 2]
    )
    # A flat minimum takes both parts of the check.
    jaxls.minimize(rosenbrock, START), jaxls.minimize(lambda x: jnp.sum(x**4) + 1, START), fit(20)
    traced = engines.NumpyEngine.bound.__globals__["_translated"].cache_info
    before = traced().misses
    with compilations() as compiled:
        assert jaxls.minimize(lambda x: jnp.sum(jnp.cosh(x - 3) * np.array([1, 9])), START).success
    assert len(compiled) == 2  # the gradient, and its product
    assert fit(21).success
    assert traced().misses == before


@pytest.mark.parametrize(
    ("extra", "optimized"),
    [
        (lambda x: jnp.sum(jnp.cos(x[0] + np.arange(10.0))), False),
        (lambda x: jnp.sum(jnp.cos(x[0] + np.arange(1e5))), True),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, a: jnp.cos(a), x[0]), True),
    ],
)
def test_only_a_small_function_with_no_loop_is_left_unoptimized(extra, optimized, monkeypatch):
    asked, scope = set(), engines.NumpyEngine.bound.__globals__
    jitted = scope["jitted"]
    spy = lambda *statics, optimized: asked.add(optimized) or jitted(*statics, optimized=optimized)
    monkeypatch.setitem(scope, "jitted", spy)
    assert jaxls.minimize(lambda x: rosenbrock(x) + extra(x), START, jit=False).success
    assert asked == {optimized}


def test_a_long_solve_moves_to_the_compiled_form(monkeypatch):
    fun, options = lambda x: rosenbrock(x) + 0.5, {"gtol": 1e-9, "history": 99}
    alone = jaxls.minimize(fun, START, jit=False, **options)
    with compilations() as compiled:
        jaxls.minimize(fun, START, **options)
        assert not compiled
        monkeypatch.setattr(engines, "CALLS_BEFORE_COMPILING", 2 * int(alone.nfev) + 20)
        moved = jaxls.minimize(fun, START, **options)
        assert len(compiled) == 1
    hot = jaxls.minimize(fun, START, **options)
    chex.assert_trees_all_equal_shapes_and_dtypes(hot, alone)
    assert (hot.status, hot.nfev) == (moved.status, moved.nfev) == (alone.status, alone.nfev)
    assert_allclose(moved.history.fun, alone.history.fun, rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
def test_a_callbacks_exception_arrives_as_it_was_raised(jit):
    error, threads = LookupError("enough"), set()

    def callback(iterate):
        threads.add(threading.current_thread())
        if iterate.nit == 3:
            raise error

    with pytest.raises(LookupError) as raised:
        jaxls.minimize(rosenbrock, START, gtol=1e-9, callback=callback, jit=jit)
    assert raised.value is error
    assert jit or threads == {threading.current_thread()}


@pytest.mark.exhaustive
@pytest.mark.parametrize("jit", [False, True])
def test_ctrl_c_ends_an_endless_solve(jit):
    program = f"""
import signal, jax.numpy as jnp, jaxls
signal.signal(signal.SIGINT, signal.default_int_handler)
method = jaxls.steepest_descent(jaxls.searches.fixed(1.0))
started = lambda at: print(flush=True) if at.nit == 9 else None
jaxls.minimize(jnp.square, 1.0, method=method, gtol=0, maxiter=2e9, callback=started, jit={jit})
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
        try:
            child.stdout.readline(), child.send_signal(signal.SIGINT)
            assert child.wait(60) == -signal.SIGINT
        finally:
            child.kill()


def test_ctrl_c_inside_a_compiled_callback_is_a_keyboard_interrupt():
    pressed = []

    def press():
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    def fun(x):
        jax.debug.callback(press)
        return rosenbrock(x)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxls.minimize(fun, START, gtol=1e-6, jit=True)
    finally:
        signal.signal(signal.SIGINT, before)


def test_jit_false_needs_a_plain_call():
    with pytest.raises(ValueError, match="plain call"):
        jax.vmap(lambda x: jaxls.minimize(rosenbrock, x, jit=False))(START[None])
