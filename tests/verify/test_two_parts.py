"""The certificate settles a plain minimum, and the inquiry is built only for what is in doubt."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import Status
from jaxls._backend import cache, engines, threads
from jaxls._backend.numpy import run
from jaxls._solve import default_rule
from tests.problems import slow
from tests.verify.cases import bent, hinge, tail

pytestmark = pytest.mark.jax_internals


def mixed(x, weights):
    """By its weights: a plain minimum at (2, 1), a plateau, a redundancy or a saddle at 0."""
    plain = jnp.cosh(x[0] - 2) + jnp.cosh(x[1] - 1)
    saddle = x[0] * x[1] + jnp.sum(x**4)
    return weights @ jnp.stack([plain, tail(x), jnp.cosh(x[0] + x[1] - 3), saddle])


KINDS, START = np.eye(4), np.zeros(2)
STATUSES = np.array([Status.CONVERGED, Status.PLATEAU, Status.CONVERGED, Status.CONVERGED])
solve = lambda weights, **options: jaxls.minimize(mixed, START, (weights,), **options)


@pytest.fixture
def inquiries(monkeypatch):
    """One entry for each time that the inquiry is traced, from empty caches."""
    traced, inquire = [], default_rule.inquire
    monkeypatch.setattr(default_rule, "inquire", lambda *a: traced.append(1) or inquire(*a))
    monkeypatch.setattr(run, "_translated", functools.cache(run._translated.__wrapped__))
    cache._jitted.cache_clear()
    engines._usage.cache_clear()
    return traced


def assert_as_alone(batch, kinds):
    alone = [solve(weights) for weights in KINDS]
    assert_array_equal(batch.status, STATUSES[kinds])
    # Rounding decides how far a plateau is followed, and where on a redundancy x ends.
    assert_allclose(batch.fun, np.array([one.fun for one in alone])[kinds], atol=1e-12)
    assert_array_equal(np.isinf(batch.accuracy), kinds == 2)
    assert np.all(batch.nfev[kinds == 0] == alone[0].nfev)


@pytest.mark.exhaustive
def test_only_doubt_builds_the_inquiry(inquiries):
    assert solve(KINDS[0]).success and not inquiries
    assert jax.vmap(solve)(KINDS[[0] * 5]).success.all() and not inquiries
    kinds = np.array([0, 1, 0, 2, 3])
    assert_as_alone(jax.vmap(solve)(KINDS[kinds]), kinds)
    assert len(inquiries) == 1


@pytest.mark.exhaustive
def test_a_derivative_with_no_jit_needs_no_inquiry(inquiries):
    centre = lambda c: jaxls.minimize(lambda x: jnp.cosh(x - c**2), 0.0).x
    assert_allclose(jax.grad(centre)(1.5), 3)
    assert_allclose(jax.vmap(jax.grad(centre))(np.arange(3.0)), [0, 2, 4], atol=1e-12)
    assert_allclose(
        jax.grad(lambda c: jax.vmap(centre)(c).sum())(np.arange(3.0)), [0, 2, 4], atol=1e-12
    )
    assert not inquiries


@pytest.mark.exhaustive
def test_two_programs_give_the_verdicts_and_counts_of_one():
    kinds = np.random.default_rng(0).integers(4, size=(15, 20))
    one = jax.jit(jax.vmap(jax.vmap(solve)))(KINDS[kinds])
    two = jax.vmap(jax.vmap(solve))(KINDS[kinds])
    assert_as_alone(two, kinds)
    for field in ("status", "nit", "nfev", "nhvp", "verified", "runaway"):
        assert_array_equal(getattr(one, field), getattr(two, field))


@pytest.mark.exhaustive
def test_a_batch_keeps_its_budgets_and_starts_through_the_inquiry():
    whole = solve(KINDS[1])
    batch = lambda **options: jaxls.minimize_batch(mixed, np.zeros((4, 2)), (KINDS,), **options)
    cut = batch(maxfev=int(whole.nfev) - 5)
    assert (cut.status[1], cut.nfev[1], cut.packed_state) == (Status.MAXFEV, whole.nfev - 5, None)
    many = batch(starts=3)
    assert_array_equal(many.minima.status, np.repeat(STATUSES[:, None], 3, 1))
    assert_allclose(many.fun, [2, 1, 1, -1 / 8], atol=1e-12)


@pytest.mark.parametrize("kind", range(4))
def test_a_quick_check_leaves_doubt_for_resume_to_finish(kind):
    quick, whole = solve(KINDS[kind], verify="quick"), solve(KINDS[kind])
    assert quick.status == (Status.UNVERIFIED if kind else Status.CONVERGED)
    assert bool(quick.success) == bool(quick.verified) == (kind == 0)
    finished = solve(KINDS[kind], resume=quick)
    # With no inquiry, a solve goes farther along a plateau before it is looked at.
    for field in ("status",) if kind == 1 else ("x", "status", "nit", "nfev", "nhvp"):
        assert_array_equal(getattr(finished, field), getattr(whole, field))
    assert kind == 0 or 'resume=result and verify="full"' in quick.message


@pytest.mark.exhaustive
def test_a_quick_batch_under_jit_is_finished_outside_it(inquiries):
    kinds = np.arange(4)
    quick = jax.jit(jax.vmap(functools.partial(solve, verify="quick")))(KINDS)
    assert quick.success.tolist() == [True, False, False, False] and not inquiries
    assert_as_alone(jax.vmap(lambda w, last: solve(w, resume=last))(KINDS, quick), kinds)


def test_the_certificate_accepts_no_point_that_is_no_plain_minimum():
    cubic = lambda x: (x[0] - 1) ** 3 + (x[1] - 1) ** 2
    rng = np.random.default_rng(0)
    for fun, point in [
        (tail, [30, 1]),
        (hinge, [4, 1]),
        (bent(-0.01), [1e4, 1e-4]),
        (cubic, [1, 1]),
    ]:
        for scale in 10 ** rng.uniform(-12, -2, 10):
            start = np.array(point) * (1 + scale * abs(rng.normal(size=2)))
            assert not jaxls.minimize(fun, start, verify="quick", maxiter=100).success


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_gradient_of_exactly_zero_is_certified_unless_a_kink_hides_a_fall(power, sign):
    fun = lambda x, depth: x @ x - depth * jax.nn.relu(sign * (x[0] - x[1])) ** power
    quick = lambda depth: jaxls.minimize(fun, START, (depth,), verify="quick")
    assert quick(0.0).success and not quick(0.0).x.any() and not quick(3.0).success


@pytest.mark.parametrize("upper", [[1, 3], [1, 0.5]])
def test_a_minimum_on_bounds_is_certified(upper):
    found = solve(KINDS[0], bounds=jaxls.Bounds(-1, np.array(upper, float)), verify="quick")
    assert found.success and np.allclose(found.x, np.minimum([2, 1], upper))


@pytest.mark.exhaustive
def test_python_numbers_stay_data_beneath_vmap(inquiries):
    fun, traced = lambda x, shift, weights: mixed(x, weights) + shift, []
    for shift in (1.0, 2.0):
        each = jax.vmap(lambda w, shift=shift: jaxls.minimize(fun, START, (shift, w)))(KINDS)
        batch = jaxls.minimize_batch(fun, np.zeros((4, 2)), (shift, KINDS), in_axes=(None, 0))
        assert_allclose([each.fun, batch.fun], [np.array([2, 1, 1, -1 / 8]) + shift] * 2)
        traced.append(len(inquiries))
    assert traced[0] == traced[1]


def test_a_wrong_choice_of_check():
    with pytest.raises(ValueError, match="'full', 'quick'"):
        solve(KINDS[0], verify=False)


@pytest.mark.exhaustive
def test_vmap_with_no_jit_uses_threads_unless_f_calls_python(monkeypatch):
    pools, pool = [], threads._pool
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(threads, "_pool", lambda workers: pools.append(workers) or pool(workers))
    centres = np.linspace(0, 1, 100)
    least = lambda fun: jax.vmap(lambda c: jaxls.minimize(fun, 0.0, (c,), gtol=1e-9).x)(centres)
    assert_allclose(least(lambda x, c: jnp.cosh(x - c)), centres, atol=1e-8)
    assert pools == [3]
    least(lambda x, c: jax.debug.callback(threading.get_ident) or jnp.cosh(x - c))
    assert pools == [3]


@pytest.mark.parametrize("n", [20, slow(200)])
def test_differences_count_as_evaluations_and_maxfev_holds(n):
    points = set()

    def on_host(x):
        points.add(np.asarray(x).tobytes())
        return np.sum(np.cosh(np.asarray(x) - 1)), np.sinh(np.asarray(x) - 1)

    fun = lambda x: jax.pure_callback(on_host, (jnp.sum(x), x), x)
    start = np.linspace(0, 0.5, n)
    whole = jaxls.minimize(fun, start, jac=True)
    assert whole.success and 2 * whole.nhvp < len(points) <= whole.nfev
    for budget in range(int(whole.nfev) - 2 * int(whole.nhvp) - 4, int(whole.nfev) - 1, 3):
        points.clear()
        cut = jaxls.minimize(fun, start, jac=True, maxfev=budget)
        assert cut.status == Status.MAXFEV and len(points) <= cut.nfev == budget
    assert jaxls.minimize(fun, start, jac=True, resume=cut).nfev == whole.nfev


def test_the_products_of_a_walk_along_a_valley_are_counted():
    fun, calls = bent(-0.01), []

    def hessp(x, v):
        jax.debug.callback(lambda: calls.append(1))
        return jax.jvp(jax.grad(fun), (x,), (v,))[1]

    result = jaxls.minimize(fun, np.ones(2), hessp=hessp)
    jax.effects_barrier()
    assert result.status == Status.PLATEAU and result.nhvp == len(calls) > 20
