"""Verdicts where a straight scan is blind: valleys that bend, kinks, wells and large saddles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import Status
from tests.problems import slow
from tests.verify.cases import NOISE, T, jitter

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])

# The model, the start, data with no finite minimum, and a distant truth.
VALLEYS = {
    "charging": (lambda t, top, time: top * -jnp.expm1(-t / time), [1, 1], T + T**2 / 50, [60, 50]),
    "logarithm": (
        lambda t, a, b, c: a * jnp.log(t + b) + c,
        [1, 1, 0],
        T + T**2 / 50,
        [30, 25, -90],
    ),
    "flank of a peak": (
        lambda t, a, at, w: a * jnp.exp(-(((t - at) / w) ** 2)),
        [9, 6, 3],
        np.exp(T / 2 + T**2 / 99),
        [300, 16, 7],
    ),
}


def fit(model, y, start, dtype, **options):
    with jax.enable_x64(dtype is np.float64):
        return jaxls.curve_fit(model, dtype(T), dtype(y), dtype(start), **options)


@both_precisions
@pytest.mark.parametrize("name", ["charging", "logarithm", slow("flank of a peak")])
def test_a_runaway_ends_promptly_and_its_twin_is_solved(name, dtype):
    model, start, endless, truth = VALLEYS[name]
    runaway = fit(model, endless + NOISE / 1e3, start, dtype)
    assert not runaway.success and runaway.nfev < 3000
    assert runaway.status == Status.PLATEAU
    assert "x[0]" in runaway.message and "do not determine" in runaway.message
    twin = fit(model, np.asarray(model(T, *truth)) + NOISE / 1e3, start, dtype)
    assert twin.success and np.all(abs(twin.x - np.array(truth)) < 4 * twin.stderr)


@both_precisions
@pytest.mark.exhaustive
def test_runaways_that_rounding_hides_or_that_bend_sharply(dtype):
    decline = lambda t, a, b, c: a * (1 + t / b) ** -c
    lognormal = lambda t, a, m, w: jnp.exp(a - ((t - m) / w) ** 2 / 2)
    for seed in range(4):
        scatter = np.random.default_rng(seed).normal(1, 0.003, len(T))
        faster = fit(decline, 5 * np.exp(-T / 2 - T**2 / 50) * scatter, [5, 2, 2], dtype)
        convex = fit(lognormal, 30 * np.exp(T**2 / 50 - T / 2) * scatter, [4, -1, 2], dtype)
        assert not faster.success and convex.status == Status.PLATEAU and convex.nit < 600


@both_precisions
def test_a_tail_that_dies_as_a_power_is_no_minimum(dtype):
    for tail in (lambda x: -jnp.arctan(x), lambda x: 1 + (1 + x * x) ** -0.25):
        with jax.enable_x64(dtype is np.float64):
            found = jaxls.minimize(lambda x, f=tail: f(x[0]) + (x[1] - 2) ** 2, dtype([1, 0]))
        assert found.status == Status.PLATEAU and found.runaway.tolist() == [True, False]


@pytest.mark.parametrize(("dtype", "origin"), [(np.float32, 1e3), (np.float64, 1e8)])
def test_an_inflection_far_from_the_origin_is_left(dtype, origin):
    fun = lambda u, v: 5 + u**2 + v**3 + v**4
    with jax.enable_x64(dtype is np.float64):
        found = jaxls.minimize(lambda x: fun(*(x - origin)), np.full(2, origin, dtype))
    assert found.success and abs(found.fun - fun(0, -3 / 4)) < 1e-4


def test_a_distant_root_is_not_taken_for_a_singular_one():
    found = jaxls.minimize(lambda x: (x[0] * x[1] - 1) ** 2 + (x[1] - 1e-7) ** 2, [1.0, 2])
    assert found.success and abs(found.x[0] / 1e7 - 1) < 1e-6


def test_an_amplitude_of_zero_does_not_hide_a_lost_rate():
    decay = lambda t, a, rate, c: a * jnp.exp(-rate * (t + 0.2)) + c
    found = fit(decay, np.exp(-T) + NOISE / 50, [1500, 600, 0], np.float32)
    assert found.success and abs(found.x[1] - 1) < 0.1


def test_a_saturated_model_and_a_lost_rate_are_led_back_to_the_data():
    step = lambda t, height, at: height * jnp.tanh(t + 2000 - at)
    saturated = fit(step, np.tanh(T - 1) + NOISE / 50, [1, 1], np.float64)
    assert saturated.success and saturated.chi2 < 0.1
    decay = lambda t, a, rate, c: a * jnp.exp(-rate * (t + 0.2)) + c
    lost = fit(decay, np.exp(-T) + NOISE / 50, [1e7, 80, 0], np.float32)
    assert lost.success and lost.chi2 < 0.1


@both_precisions
@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b: a * b * t,
        lambda t, a, b: (a + b) * t,
        lambda t, a, unused: a * t + (jnp.exp(unused) - jnp.exp(unused)),
    ],
)
def test_a_redundancy_is_a_success_that_claims_no_accuracy(model, dtype):
    found = fit(model, 2 * T + NOISE / 9, [1, 0.5], dtype)
    assert found.success and found.verified and np.isposinf(found.accuracy)
    assert "redundant" in found.message and "settled" not in found.message


@pytest.mark.exhaustive
def test_a_variable_that_cancels_until_it_is_rounding_is_no_runaway():
    def misfit(p, y):
        cuts = p[0] + jnp.cumsum(jnp.exp(p[1:])) - jnp.exp(p[1])
        return -jnp.sum(jnp.log(jnp.diff(jax.nn.sigmoid(jnp.r_[-99, cuts, 99]))[y]))

    with jax.enable_x64(False):
        for seed in range(100):
            ratings = np.random.default_rng(seed).integers(4, size=200)
            assert jaxls.minimize(misfit, np.zeros(4), (ratings,)).success, seed


@both_precisions
@pytest.mark.exhaustive
def test_a_minimum_on_a_kink_at_a_data_point(dtype):
    joined = lambda t, at, level, left, right: level + jnp.where(t < at, left, right) * (t - at)
    y = np.asarray(joined(T, T[10], 1, -1, 2)) - 0.5 * (T[10] == T) + NOISE / 50
    found = fit(joined, y, [3, 0, 0, 1], dtype)
    columns = np.c_[T**0, np.minimum(T - T[10], 0), np.maximum(T - T[10], 0)]
    assert found.success and found.nit < 300 and np.isfinite(found.stderr).all()
    assert_allclose(
        found.x, [T[10], *np.linalg.lstsq(columns, y)[0]], rtol=3 * np.finfo(dtype).eps ** 0.5
    )


def gaussian_process(t, kernel=lambda d: jnp.exp(-d)):
    def misfit(p, y):
        matrix = jnp.exp(p[0]) * kernel(np.subtract.outer(t, t) ** 2 / jnp.exp(p[1]))
        matrix += jnp.exp(p[2]) * np.eye(len(t), dtype=t.dtype)
        return y @ jnp.linalg.solve(matrix, y) + jnp.linalg.slogdet(matrix)[1]

    return misfit


@pytest.mark.parametrize("kernel", [lambda d: jnp.exp(-d), slow(lambda d: 1 / (1 + d))])
@pytest.mark.parametrize(("dtype", "scatter"), [(np.float64, 0.004), (np.float32, 0.04)])
@pytest.mark.exhaustive
def test_a_minimum_beside_a_singular_matrix_is_found(dtype, scatter, kernel):
    t = np.linspace(0, 4, 40, dtype=dtype)
    misfit = gaussian_process(t, kernel)
    for seed, size in enumerate(np.geomspace(0.1, 3, 30)):
        y = size * (np.tanh(t - 2) + np.random.default_rng(seed).normal(0, scatter, 40))
        with jax.enable_x64(dtype is np.float64):
            result = jaxls.minimize(misfit, np.zeros(3, dtype), (dtype(y),))
        assert result.success and 0.5 < np.exp(result.x[2] / 2) / (size * scatter) < 2


def test_exact_data_leave_a_gaussian_process_neither_in_a_well_nor_a_success():
    """Its misfit falls without end as the noise vanishes, and is at least about −900 in float32."""
    t = np.linspace(0, 3, 30, dtype=np.float32)
    for size in np.geomspace(0.2, 2, 8, dtype=np.float32):
        with jax.enable_x64(False):
            result = jaxls.minimize(gaussian_process(t), 0 * t[:3], (size * np.sin(t),), jit=False)
        assert not result.success and -2000 < result.fun < -50


def beside_a_well(x):
    """Least at 3, and so gentle on the way that a quasi-Newton step leaps past it."""
    smooth = jnp.sum(jnp.sqrt(0.1 + (x - 3) ** 2))
    return jnp.where(x[0] < 3.5, smooth, 2 * jitter(x) - 4)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton", "conjugate_gradient"])
@pytest.mark.parametrize("bounds", [None, slow(jaxls.Bounds(-9, 9))])
def test_a_leap_into_a_well_is_taken_back(method, bounds):
    start, options = np.array([1.0, 2]), {"method": method, "bounds": bounds}
    assert jaxls.minimize(beside_a_well, start, gtol=1e-9, **options).fun < 0
    result = jaxls.minimize(beside_a_well, start, **options)
    assert result.success
    assert_allclose(result.x, 3, rtol=1e-7)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.exhaustive
def test_a_leap_is_taken_back_alike_under_any_budget(jit):
    solve = lambda **options: jaxls.minimize(beside_a_well, np.array([1.0, 2]), jit=jit, **options)
    whole, part = solve(), solve(maxfev=1)
    while part.status == Status.MAXFEV:
        before, part = part.nfev, solve(maxfev=1, resume=part.state)
        assert part.nfev == before + 1 and np.isfinite(part.fun)
    assert part.success and np.all(part.x == whole.x)


@pytest.mark.exhaustive
def test_leaps_are_taken_back_side_by_side_and_under_constraints():
    starts = np.array([[1.0, 2], [0, 1], [3, 2.9], [-5, 0]])
    assert_allclose(jaxls.minimize_batch(beside_a_well, starts, schedule="vmap").x, 3, rtol=1e-7)
    capped = jaxls.Constraint(lambda x: x[1], upper=2.5)
    solve = lambda start, **named: jaxls.minimize(beside_a_well, start, constraints=capped, **named)
    assert_allclose(solve(starts[0], method="newton").x, [3, 2.5], 1e-7)
    # Primal-dual steps have no way back, but must not take the well for a minimum.
    for found in map(solve, [*starts, np.array([2.0, 2])]):
        assert bool(found.success) == np.allclose(found.x, [3, 2.5])


def test_a_wall_is_no_well():
    result = jaxls.minimize(lambda x: jnp.where(x < 2, (x - 3) ** 2, 1e10), 0.0)
    assert not result.success and 2 - 1e-12 < result.x < 2 and result.nfev < 400


def test_a_true_sudden_fall_is_followed():
    result = jaxls.minimize(lambda x: 1 - 1e9 * jnp.exp(-x * x), 6.0)
    assert result.success and abs(result.x) < 1e-7 and result.nfev < 60


@pytest.mark.parametrize("n", [500, slow(30_000)])
def test_a_large_saddle_is_left_or_is_no_success(n):
    def rod(x):
        return (
            jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2)
            - 2 * (np.pi / (n + 1)) ** 2 * x @ x
            + jnp.sum(x**4) / n**2
        )

    result = jaxls.minimize(rod, np.zeros(n), maxiter=20)
    assert not result.success and not result.verified
    assert result.fun < 0 if n == 500 else result.status == Status.UNVERIFIED


def test_stale_scales_are_forgotten_and_squares_are_never_unbounded():
    rate = lambda t, a, energy: a * jnp.exp(-energy / (2500 + 130 * t))
    truth = np.asarray(rate(T, 1e12, 8e4))
    found = fit(rate, truth * (1 + NOISE / 30), [1, 1], np.float32, sigma=truth / 30)
    assert found.success and abs(found.x[1] / 8e4 - 1) < 0.02
    cooling = lambda t, a, time, c: a * jnp.exp(-(50 + 600 * t) / time) + c
    assert (
        fit(cooling, np.asarray(cooling(T, 70, 400, 9)), [1, 1, 1], np.float32).status
        != Status.UNBOUNDED
    )


@pytest.mark.exhaustive
def test_sixteen_bits_do_not_call_a_slope_a_redundancy():
    x = jnp.arange(500.0, 530.0, dtype=np.float32)
    result = jaxls.minimize(
        lambda b: jnp.mean((b[0] + b[1] * x - (x / 2 - 256)) ** 2), jnp.ones(2, jnp.bfloat16)
    )
    assert result.status == Status.PRECISION_EXHAUSTED and result.fun > 10  # the least is 0


@pytest.mark.exhaustive
def test_a_start_at_a_minimum_whose_terms_cancel_is_in_no_well():
    # A saturated model's deviance is 0 at the shares that were counted, so f is all rounding.
    def deviance(p, counts):
        return -counts @ jnp.log(jnp.append(p, 1 - p.sum()) * counts.sum() / counts)

    rng = np.random.default_rng(0)
    counts = np.float32(1 + rng.poisson(30, (100, 3)))
    shares = counts[:, :2] / counts.sum(1, keepdims=True)
    starts = np.float32(shares * (1 + np.finfo(np.float32).eps * rng.integers(-3, 4, shares.shape)))
    assert jaxls.minimize_batch(deviance, starts, (counts,)).success.all()
    found = jax.vmap(lambda p, counts: jaxls.covariance(deviance, p, (counts,)))(starts, counts)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(1, keepdims=True))
    assert_allclose(found.stderr, errors, rtol=1e-3)
