import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import SearchStatus, searches
from tests.problems import SEARCHES, VARIANTS, one_of

every_search = pytest.mark.parametrize("name", SEARCHES | VARIANTS)
FIRST_STEPS = jnp.array([1e-3, 0.1, 10, 1e3])


def ripples(a, beta=0.01):
    middle = (a - 1) ** 2 / (2 * beta) + beta / 2
    base = jnp.where(a <= 1 - beta, 1 - a, jnp.where(a >= 1 + beta, a - 1, middle))
    return base + 2 * (1 - beta) / (39 * jnp.pi) * jnp.sin(39 * jnp.pi * a / 2)


def yanai(p, q):
    gamma = lambda t: np.sqrt(1 + t**2) - t
    return lambda a: gamma(p) * jnp.sqrt((1 - a) ** 2 + q**2) + gamma(q) * jnp.sqrt(a**2 + p**2)


paper = one_of(
    lambda a: -a / (a**2 + 2),
    lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
    ripples,
    yanai(0.001, 0.001),
    yanai(0.01, 0.001),
    yanai(0.001, 0.01),
)


def on_paper_function(index, search):
    return jax.vmap(
        lambda step: jaxls.line_search(paper, 0.0, 1.0, (np.int32(index),), search, step)
    )(FIRST_STEPS)


def test_more_thuente_takes_the_papers_trials():
    constants = np.array([(1e-3, 0.1), (0.1, 0.1), (0.1, 0.1)] + [(1e-3, 1e-3)] * 3)
    found = [on_paper_function(k, searches.more_thuente(*c)) for k, c in enumerate(constants)]
    assert [result.trials.tolist() for result in found] == [
        [6, 3, 1, 4], [12, 8, 8, 11], [12, 12, 10, 13], [4, 1, 3, 4], [6, 3, 7, 8], [13, 11, 8, 11],
    ]  # fmt: skip


@every_search
@pytest.mark.exhaustive
def test_succeeds_on_the_functions_of_more_and_thuente(name):
    for index in range(6):
        assert on_paper_function(index, (SEARCHES | VARIANTS)[name]).success.all(), index


def wavy(a, c):
    value = -c[0] * a + c[1] * a**2 + c[2] * (jnp.cos(c[3] * a) - 1) + c[4] * a**4
    return jnp.where(a < c[5], value, jnp.nan)


@every_search
def test_reported_conditions_hold(name):
    rng = np.random.default_rng(0)
    c, first = 10 ** rng.uniform(-2, 1.5, (500, 6)), 10 ** rng.uniform(-4, 4, 500)
    search = (SEARCHES | VARIANTS)[name]
    found = jax.vmap(lambda c, step: jaxls.line_search(wavy, 0.0, 1.0, (c,), search, step))(
        c, first
    )
    value, slope = jax.vmap(jax.value_and_grad(wavy))(found.step, c)
    bend = jax.vmap(jax.hessian(wavy))(found.step, c)
    slope0, c1 = -c[:, 0], getattr(search, "c1", 0.0)
    decrease = value <= c1 * found.step * slope0
    if name == "hager_zhang":
        decrease |= (value <= 0) & (slope <= (2 * c1 - 1) * slope0)
    curvature = {
        "goldstein": value >= (1 - c1) * found.step * slope0,
        "wolfe": slope >= 0.9 * slope0,
        "hager_zhang": slope >= 0.9 * slope0,
        "strong_wolfe": abs(slope) <= -0.9 * slope0,
        "more_thuente": abs(slope) <= -0.9 * slope0,
        "exact": abs(slope) <= -1e-10 * slope0,
        "bisection": abs(slope) <= -1e-10 * slope0,
        "golden": slope**2 / bend <= 1e-14 * (abs(value) + c[:, 2] + bend * found.step**2),
    }.get(name)
    assert_allclose(found.fun, value, rtol=1e-9, atol=1e-14)
    assert found.success.mean() > 0.6
    assert decrease[found.success | found.decrease].all()
    if curvature is None:
        assert (found.curvature == (slope >= 0.9 * slope0))[found.success].all()
    else:
        assert curvature[found.success | found.curvature].all()


parabola = lambda x: (x - 3) ** 2


@every_search
def test_limits_and_an_uphill_direction(name):
    search = (SEARCHES | VARIANTS)[name]
    limited = type(search)(
        **vars(search) | {"max_step": np.float64(0.01), "max_trials": np.int32(9)}
    )
    capped = jaxls.line_search(parabola, 0.0, 6.0, search=limited)
    assert (capped.step, capped.decrease, capped.curvature) == (0.01, True, False)
    starved = jaxls.line_search(parabola, 0.0, 1e200, search=limited)
    assert (starved.status, starved.trials, starved.step) == (SearchStatus.MAX_TRIALS, 9, 0)
    uphill = jaxls.line_search(parabola, 0.0, -1.0, search=limited)
    assert (uphill.status, uphill.step, uphill.fun) == (SearchStatus.NOT_DESCENT, 0, 9)


def test_exact_search_needs_few_trials_on_a_quadratic():
    found = jax.vmap(lambda a: jaxls.line_search(parabola, 0.0, 1.0, (), searches.exact(), a))(
        FIRST_STEPS
    )
    assert_allclose(found.step, 3, rtol=1e-13)
    assert found.trials.max() <= 4


def test_the_first_point_is_counted_unless_given():
    assert jaxls.line_search(parabola, 0.0, 3.0).nfev == 2
    assert jaxls.line_search(parabola, 0.0, 3.0, value=9.0, grad=-6.0).nfev == 1


def test_fixed_follows_a_schedule_uphill_too():
    schedule = optax.linear_schedule(0.0, 1.5, 3)
    method = jaxls.steepest_descent(searches.fixed(schedule))
    result = jaxls.minimize(parabola, 0.0, method=method, maxiter=5, keep_iterates=True, gtol=-0.0)
    assert_allclose(result.history.x[:3], [0, 0, 3], atol=1e-6)
    method = jaxls.steepest_descent(searches.fixed(1.5))
    assert_allclose(jaxls.minimize(parabola, 0.0, method=method, maxiter=3).x, 3 - 3 * (-2) ** 3)
    diverged = jaxls.minimize(parabola, 0.0, method=method)
    assert (diverged.status, diverged.x) == (jaxls.Status.NONFINITE, 0)


def test_fixed_steps_meet_the_default_rule():
    method = jaxls.steepest_descent(searches.fixed(0.01))
    result = jaxls.minimize(parabola, 0.0, method=method)
    assert result.success
    assert_allclose(result.x, 3, rtol=3e-8)


@pytest.mark.parametrize("reference", ["max", "average"])
def test_nonmonotone_stays_under_its_reference(reference):
    method = jaxls.steepest_descent(searches.nonmonotone(reference=reference, memory=5))
    fun = lambda x: jnp.sum(jnp.geomspace(1, 100, 10) * x**2)
    values = np.array(
        jaxls.minimize(
            fun, jnp.ones(10), method=method, gtol=0, maxiter=60, history=True
        ).history.fun
    )
    assert np.any(np.diff(values) > 0)
    for k in range(1, 61):
        weights = 0.85 ** np.arange(k)[::-1]
        bound = (
            values[max(k - 5, 0) : k].max()
            if reference == "max"
            else np.average(values[:k], weights=weights)
        )
        assert values[k] < bound


@pytest.mark.parametrize(
    "build",
    [
        lambda: searches.backtracking(c1=1.0),
        lambda: searches.backtracking(shrink=1.0),
        lambda: searches.interpolating(max_trials=0),
        lambda: searches.wolfe(c1=0.5, c2=0.4),
        lambda: searches.strong_wolfe(c2=float("nan")),
        lambda: searches.goldstein(c1=0.5),
        lambda: searches.more_thuente(max_step=0),
        lambda: searches.hager_zhang(c1=0.6),
        lambda: searches.nonmonotone(memory=0),
        lambda: searches.exact("newton"),
        lambda: searches.fixed(-1),
    ],
)
def test_constants_out_of_range_are_refused(build):
    with pytest.raises(ValueError, match="Choose"):
        build()


def test_constants_may_be_traced():
    step = lambda c2: jaxls.line_search(parabola, 0.0, 0.25, search=searches.wolfe(c2=c2)).step
    assert jax.vmap(step)(jnp.array([0.9, 0.5])).tolist() == [2, 8]
