"""A call solves what the function computes now, and compiles only for a new structure."""

import enum
import gc
import tracemalloc
import types
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls._tracing.trace import trace
from tests.problems import compilations

pytestmark = pytest.mark.jax_internals
ZEROS = np.zeros(2)


def square(x, centre):
    return jnp.sum((x - centre) ** 2)


def _one_update(fun, *args):
    opt, loss = jaxls.steepest_descent(), lambda x: fun(x, *args)
    value, grad = jax.value_and_grad(loss)(ZEROS)
    return opt.update(grad, opt.init(ZEROS), ZEROS, value=value, grad=grad, value_fn=loss)[1].value


def _batch(fun, *args):
    return jaxls.minimize_batch(fun, ZEROS[None], args, in_axes=None, gtol=0, maxiter=0).fun[0]


# Each gives a number that depends on the objective's data.
CALLS = {
    "minimize": lambda fun, *args: jaxls.minimize(fun, ZEROS, args, gtol=0, maxiter=0).fun,
    "minimize_batch": _batch,
    "line_search": lambda fun, *args: jaxls.line_search(fun, ZEROS, ZEROS + 1, args).fun,
    "check_optimality": lambda fun, *args: jaxls.check_optimality(fun, ZEROS, args).grad_norm,
    "check_gradient": lambda fun, *args: (
        jaxls.check_gradient(fun, ZEROS, args, jac=lambda x, *_: x - 1).error
    ),
    "update": _one_update,
}


@pytest.mark.parametrize("name", CALLS)
def test_changed_data_is_seen_and_not_compiled_again(name):
    call, holder, buffer = CALLS[name], types.SimpleNamespace(y=np.ones(2)), np.ones(2)
    kinked = lambda x, centre: square(x, centre) + jnp.sum(jax.nn.relu(x - 9) ** 4)
    by_attribute, by_buffer = lambda x: kinked(x, holder.y), lambda x: kinked(x, buffer)
    ways = [
        lambda: call(by_attribute),
        lambda: call(by_buffer),
        lambda: call(lambda x, data: kinked(x, data.y), holder),
    ]
    before = [float(way()) for way in ways]
    holder.y = buffer[:] = np.array([3.0, 5.0])
    with compilations() as compiled:
        after = [float(way()) for way in ways]
    assert not compiled
    assert after == [after[0]] * 3
    assert before == [before[0]] * 3 != after


def test_a_python_float_that_the_objective_reads():
    fun = lambda x: square(x, target)
    for target in (1.0, 2.5, 4.0):
        with compilations() as compiled:
            assert_allclose(jaxls.minimize(fun, ZEROS, gtol=1e-9).x, target)
    assert not compiled


def test_the_present_context_applies():
    seen = []

    def fun(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return square(np.eye(2) @ x, 1)

    jax.eval_shape(lambda: jaxls.minimize(fun, ZEROS, gtol=1e-6))
    with jax.default_matmul_precision("tensorfloat32"):
        jax.eval_shape(lambda: jaxls.minimize(fun, ZEROS, gtol=1e-6))
    assert (seen[0], seen[-1]) == ("highest", "tensorfloat32")


def test_python_values_keep_their_meaning():
    kind = enum.IntEnum("Kind", "A B")

    def fun(x, k, n, which, flag, word):
        assert (type(k), which, word) == (int, kind.A, "word")
        return square(x, 10**-k + n * n / 1e20 + (which is kind.A) + (flag is True))

    args = 1, 10**10, kind.A, True, "word"
    assert_allclose(jaxls.minimize(fun, ZEROS, args, gtol=1e-9).x, 3.1)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_two_rules_are_never_taken_for_one(kind):
    def with_slope(slope):
        if kind == "jvp":
            identity = jax.custom_jvp(lambda x: x)
            identity.defjvp(lambda x, v: (x[0], slope(x[0]) * v[0]))
        else:
            identity = jax.custom_vjp(lambda x: x)
            identity.defvjp(lambda x: (x, x), lambda x, g: (slope(x) * g,))
        return jaxls.minimize(lambda x: jnp.sum(identity(x)), ZEROS + 1, gtol=0, maxiter=0).jac

    assert_allclose([with_slope(jnp.sin), with_slope(jnp.cos)], [[np.sin(1)] * 2, [np.cos(1)] * 2])
    with compilations() as compiled:
        again = with_slope(lambda x: jnp.sin(x))
    assert not compiled
    assert_allclose(again, np.sin(1))


@pytest.mark.parametrize("form", ["closure", "jac", "jit"])
def test_closures_compile_once_and_are_not_kept(form):
    def fit(k):
        data = jnp.asarray(np.full(1000, k + 1.0))
        fun = lambda x: jnp.mean((x - data) ** 2)
        options = {"fun": fun, "jac": jax.grad(fun) if form == "jac" else None}
        if form == "jit":
            options["fun"] = lambda x: jax.jit(lambda x, data: jnp.mean((x - data) ** 2))(x, data)
        assert_allclose(jaxls.minimize(x0=0.0, gtol=1e-9, **options).x, k + 1)
        return weakref.ref(data)

    references = [fit(0)]
    with compilations() as compiled:
        references += [fit(k) for k in range(1, 6)]
    gc.collect()
    assert not compiled
    assert sum(reference() is not None for reference in references) <= 1


@pytest.mark.exhaustive
def test_memory_is_flat_over_many_closures():
    def used_after(fits):
        for k in range(fits):
            data = np.full(1000, float(k))
            jaxls.minimize(lambda x, data=data: jnp.mean((x - data) ** 2), 0.0, gtol=1e-9)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    used_after(1)
    tracemalloc.start()
    try:
        first, second = used_after(50), used_after(1000)
    finally:
        tracemalloc.stop()
    assert second - first < 50 * 8000  # the data of 50 fits


def test_a_jitted_closure_is_never_stale_and_an_equal_one_compiles_nothing():
    def solve(level):
        data = jnp.asarray(np.full(9, level))
        return jaxls.minimize(jax.jit(lambda x: jnp.mean((x - data) ** 2)), 0.0, gtol=1e-9).x

    assert_allclose([solve(1.0), solve(2.0)], [1, 2])
    with compilations() as compiled:
        assert_allclose(solve(1.0), 1)
    assert not compiled


def test_a_users_manifold_schedule_and_search_are_never_stale():
    holder = types.SimpleNamespace()

    class Level(jaxls.manifolds.Manifold):
        project = lambda self, x: x * holder.mask
        tangent = lambda self, x, v: v * holder.mask

    class Shrunk(NamedTuple):
        max_step: float = np.inf
        max_trials: int = 1
        start = lambda self, last, line, step: (None, 0 * step + holder.step)
        judge = lambda self, state, line, trial: (
            None,
            jaxls.searches.Verdict(*[trial.step > 0, trial.step, trial.step > 0, trial.step > 0]),
        )

    schedule = jaxls.steepest_descent(jaxls.searches.fixed(lambda _: holder.step))
    for holder.mask, holder.step in ((np.array([1.0, 0]), 0.1), (np.array([0.0, 1]), 0.2)):
        assert_allclose(
            jaxls.minimize(square, ZEROS, (1.0,), manifold=Level(), gtol=1e-9).x, holder.mask
        )
        assert_allclose(
            jaxls.minimize(square, ZEROS, (1.0,), method=schedule, gtol=0, maxiter=1).x,
            2 * holder.step,
        )
        assert_allclose(
            jaxls.line_search(square, ZEROS, ZEROS + 1, (1.0,), Shrunk()).step, holder.step
        )


def test_callbacks_that_were_equal_once_are_not_taken_for_one():
    def make():
        centre = [1.0]
        read = lambda: jax.experimental.io_callback(
            lambda: np.float32(centre[0]), jax.ShapeDtypeStruct((), "f4")
        )
        return centre, lambda: jaxls.minimize(lambda x: (x - read()) ** 2, 0.0, gtol=1e-6).x

    (_, first), (centre, second) = make(), make()
    first(), second()
    centre[0] = 5.0
    assert_allclose([first(), second()], [1, 5])


def test_a_whole_exponent_stays_visible_to_the_compiler():
    programs = [trace(lambda x, p=p: 1.5 * p * x**p, 1.0).program for p in (2.0, 3.0, 1.3, 1.7)]
    assert programs[0] != programs[1] and programs[2] == programs[3]


def test_a_batch_copies_the_buffers_that_it_is_given():
    buffer, results = np.zeros((3, 4096)), []
    for buffer[:] in (1.0, 2.0):
        results.append(jaxls.minimize_batch(square, np.zeros(3), (buffer,), gtol=1e-6))
    assert_allclose([result.x for result in results], [[1] * 3, [2] * 3])
