"""Many starts, and curves with none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import Bounds
from tests.problems import slow


def rippled(x, centre=0.0):
    """Its lowest minimum is at the centre."""
    return jnp.sum((x - centre) ** 2 / 10 - jnp.cos(3 * (x - centre)))


def test_the_lowest_success_is_returned_with_all_the_others():
    assert jaxls.minimize(rippled, 4.0).fun > 0
    result, again = (
        jaxls.minimize(rippled, 4.0, bounds=Bounds(-5, 5), starts=12) for _ in range(2)
    )
    assert result.success and abs(result.x) < 1e-8
    assert result.minima.x.shape == (12,) and np.all(np.diff(result.minima.fun) >= 0)
    assert_allclose(result.minima.fun, jax.vmap(rippled)(result.minima.x))
    assert_allclose(again.minima.x, result.minima.x, rtol=0)


def test_a_lower_failure_is_passed_over():
    fun = lambda p: p["x"] ** 2 - p["x"] ** 3 / 3
    result = jaxls.minimize(fun, {"x": 0.0}, starts={"x": np.array([9, np.nan, 1])})
    assert result.minima.status.tolist() == [
        jaxls.Status.UNBOUNDED,
        0,
        jaxls.Status.NONFINITE_START,
    ]
    assert result.success and abs(result.x["x"]) < 1e-8
    with pytest.raises(ValueError, match="one more axis"):
        jaxls.minimize(fun, {"x": 0.0}, starts={"x": 1.0})


def test_starts_under_jit_vmap_and_grad():
    lowest = lambda c: (
        jaxls.minimize(rippled, 4.0, (c,), bounds=Bounds(-5, 5), starts=12, gtol=1e-9).x
    )
    centres = jnp.array([-2.0, 0.5])
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(lowest)))(centres), [centres, [1, 1]])


def test_starts_on_a_manifold():
    fun = lambda x: -jnp.sum(np.array([1, 3, 2]) * x**4)
    result = jaxls.minimize(fun, np.eye(3)[0], manifold=jaxls.manifolds.Sphere(), starts=8)
    assert_allclose([result.fun, result.minima.fun[-1]], [-3, -1])


# The model, its x and its parameters, in awkward units.
CURVES = {
    "line on a slope": (
        lambda x, area, at, width, slope: area * width / ((x - at) ** 2 + width**2) + slope * x,
        np.linspace(6400, 6700, 90),
        [3e-7, 6563, 9, 1e-12],
    ),
    "line in metres": (
        lambda x, depth, at, width, level: level - depth * jnp.exp(-(((x - at) / width) ** 2)),
        np.linspace(6540e-10, 6590e-10, 80),
        [0.3, 6563e-10, 3e-10, 1],
    ),
    "saturation": (
        lambda x, top, half: top * x / (half + x),
        np.geomspace(1e-7, 1e-4, 20),
        [8e5, 4e-6],
    ),
    "tide": (
        lambda x, size, period, lag: size * jnp.cos(2 * np.pi * (x - lag) / period),
        np.arange(0, 9e4, 600),
        [2, 22357, 4e3],
    ),
    "arrhenius": (
        lambda x, rate, energy: rate * jnp.exp(-energy / x),
        np.linspace(300, 400, 20),
        [1e7, 6e3],
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("line on a slope", np.float64),
        ("saturation", np.float32),
        slow("line in metres", np.float32),
        slow("tide", np.float64),
        slow("arrhenius", np.float64),
    ],
)
def test_a_curve_needs_no_start(name, dtype):
    model, x, truth = CURVES[name]
    clean = np.asarray(model(x, *truth))
    x, y = dtype(x), dtype(clean + np.random.default_rng(0).normal(0, 0.02 * np.ptp(clean), len(x)))
    with jax.enable_x64(dtype is np.float64):
        fit, guided = jaxls.curve_fit(model, x, y), jaxls.curve_fit(model, x, y, truth)
    assert fit.success and fit.chi2 < 1.001 * guided.chi2
    assert set(fit.x) == set(guided.names.names)


@pytest.mark.exhaustive
def test_no_start_under_vmap_with_bounds_in_the_signatures_order():
    model, x, truth = CURVES["saturation"]
    ys = np.outer([1, 3], model(x, *truth))
    fits = jax.vmap(lambda y: jaxls.curve_fit(model, x, y, bounds=([0, 0], [2e6, 1])))(ys)
    assert fits.success.all()
    assert_allclose(fits.x["top"], [8e5, 2e6])


@pytest.mark.exhaustive
def test_the_guess_uses_the_loss_and_the_count_of_starts():
    t, peak = np.linspace(0, 10, 100), lambda t, a, at, c: a * jnp.exp(-6 * (t - at) ** 2) + c
    y = peak(t, 1, 3, 0) + 30 * np.isin(np.arange(100), [70, 85, 86])
    fit = jaxls.curve_fit(peak, t, y, loss="cauchy", f_scale=0.02, starts=11)
    assert fit.success and fit.minima.fun.shape == (11,)
    assert_allclose([fit.x["a"], fit.x["at"]], [1, 3], rtol=1e-3)


@pytest.mark.exhaustive
def test_the_guess_stays_inside_the_bounds():
    seen, t = [], np.linspace(0, 2, 8)

    def decay(t, height, rate):
        p = jax.lax.stop_gradient(jnp.stack([height, rate]))
        note = lambda p: seen.extend([np.min(p), np.max(p)]) or np.zeros_like(p)
        zeros = jax.pure_callback(note, p, p, vmap_method="expand_dims")
        return height * jnp.exp(-rate * t) + zeros[0]

    fit = jaxls.curve_fit(decay, t, 1.5 * np.exp(-1.5 * t), bounds=(1, 2), starts=2)
    assert fit.success and fit.minima.fun.shape == (2,) and 1 <= min(seen) <= max(seen) <= 2


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_plainest_alias_is_returned(dtype):
    t = np.linspace(0, 1, 200)
    by_period = lambda t, size, period, phase: size * jnp.sin(2 * np.pi * t / period + phase)
    with jax.enable_x64(dtype is np.float64):
        for hertz in (7, 50, 93):
            y = np.sin(2 * np.pi * hertz * t + 0.3) + np.random.default_rng(0).normal(0, 0.1, 200)
            assert_allclose(1 / abs(jaxls.curve_fit(by_period, t, y).x["period"]), hertz, atol=0.1)


def test_with_no_start_a_model_of_one_vector_gets_the_remedy():
    for model in (lambda t, p: p[0] * t + p[1], lambda t, p: jnp.polyval(p, t)):
        with pytest.raises(TypeError, match=r'p0=\{"p": vector\}'):
            jaxls.curve_fit(model, np.arange(5.0), np.arange(5.0))


def test_a_failure_suggests_other_starts():
    peak = lambda x, height, at: height * jnp.exp(-((x - at) ** 2))
    x = np.linspace(90, 110, 50)
    fit = jaxls.curve_fit(peak, x, peak(x, 2, 101), [1, 1])
    assert not fit.success and "starts=" in fit.message and "leave out p0" in fit.message
    with pytest.raises(TypeError, match="pass p0"):
        jaxls.curve_fit(lambda x, *p: p[0] * x, x, x)
