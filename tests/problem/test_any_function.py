"""If JAX can compile a function's gradient in either mode, jaxls solves it at default settings.

Each entry is an increasing map m of two numbers. Its misfit from m(TRUTH) must lead back there.
"""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro
import optax
import pytest
from jax import lax
from jax.experimental import sparse
from jax.experimental.ode import odeint
from jax.scipy import linalg, ndimage, signal, special, stats
from numpy.testing import assert_allclose

import jaxls
from tests.problems import compilations

pytestmark = pytest.mark.jax_internals
TRUTH, START = np.array([0.7, 1.2]), np.array([1.0, 1.0])
GRID, TIMES = np.linspace(0, 3, 31), np.linspace(0, 1, 4)
COUPLING = np.array([[2.0, 0.3], [0.3, 1.0]])


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (cubed(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


@jax.custom_jvp
def on_the_host(x):
    return jax.pure_callback(
        np.sinh, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
    )


on_the_host.defjvps(lambda tangent, value, x: tangent * jnp.sqrt(1 + value**2))


@jax.custom_vjp
def opaque(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
    )


def _opaque_backward(x, cotangent):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return (
        jax.pure_callback(lambda x, c: np.exp(x) * c, like, x, cotangent, vmap_method="sequential"),
    )


opaque.defvjp(lambda x: (opaque(x), x), _opaque_backward)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stretched(rate, x):
    return jnp.sinh(rate * x)


stretched.defjvp(lambda rate, x, v: (stretched(rate, *x), rate * jnp.cosh(rate * x[0]) * v[0]))


@jax.custom_gradient
def doubled(x):
    return 2 * x, lambda cotangent: 2 * cotangent


def root(a):
    return lax.while_loop(lambda s: abs(s * s - a) > 1e-14, lambda s: (s + a / s) / 2, a + 1)


def by_custom_root(x):
    solve = lambda f, guess: lax.fori_loop(0, 9, lambda _, s: s - f(s) / (2 * s), guess)
    return lax.custom_root(lambda s: s * s - x, jnp.ones(2), solve, lambda g, y: y / g(jnp.ones(2)))


def by_diffrax(x, **options):
    term, at = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 1, 0.1, x[0], x[1], saveat=at, max_steps=16, **options
    ).ys


def by_equinox(x):
    network = eqx.nn.MLP(2, 2, 4, 1, jax.nn.softplus, key=jax.random.key(0))
    return 3 * x + eqx.error_if(network(x), jnp.any(x > 1e99), "too large")


def by_numpyro(x):
    def model(y):
        scale = numpyro.sample("scale", numpyro.distributions.Exponential(1.0))
        numpyro.sample("y", numpyro.distributions.Normal(0, scale), obs=y)

    density = lambda a: numpyro.infer.util.log_density(model, (0.1,), {}, {"scale": jnp.exp(a)})[0]
    return jnp.stack([density(x[0]), density(x[1])])


def with_a_reference(x):
    total = jax.new_ref(jnp.zeros(2))
    total[...] += x**3
    return total[...] + x


MAPS = {
    "indexing": lambda x: (
        jnp.zeros(3).at[np.array([2, 0])].add(x)[::-2] + x[jnp.argsort(x)].sum() / 9
    ),
    "segments": lambda x: (
        jax.ops.segment_sum(jnp.tile(x, 2), np.array([0, 1, 0, 1]), 2) + jnp.cumsum(x)
    ),
    "interp": lambda x: jnp.interp(x + 0.03, GRID, np.sinh(GRID)),
    "map_coordinates": lambda x: ndimage.map_coordinates(
        np.sinh(GRID), [10 * x + 0.3], 1, "nearest"
    ),
    "digitize": lambda x: x + jnp.digitize(x, np.array([-99.0, 99])),
    "expm": lambda x: jnp.diag(linalg.expm(jnp.diag(x) + 0.1)),
    "eigh": lambda x: x + jnp.linalg.eigvalsh(COUPLING + jnp.diag(x) / 9),
    "cholesky and svd": lambda x: (
        jnp.diag(jnp.linalg.cholesky(COUPLING + jnp.diag(jnp.exp(x))))
        + jnp.linalg.svd(COUPLING * x, compute_uv=False) / 9
    ),
    "conjugate gradients": lambda x: jax.scipy.sparse.linalg.cg(
        lambda v: COUPLING @ v, x, tol=1e-14
    )[0],
    "special": lambda x: (
        special.gammaln(2 + jnp.exp(x)) + special.erf(x) + special.i1e(x) + stats.norm.logcdf(x)
    ),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(jnp.pad(x, 1)) * np.array([1, 2, 3])),
    "convolution": lambda x: signal.convolve(x, np.array([1.0, 0.3])),
    "sparse": lambda x: (
        sparse.BCOO((np.array([2.0, 1, 3]), np.array([[0, 0], [0, 1], [1, 1]])), shape=(2, 2)) @ x
    ),
    "random": lambda x: x * jax.random.uniform(jax.random.key(1), (2,), minval=1, maxval=2),
    "a float power": lambda x: x + (x + 3) ** 2.0 + jnp.exp(x) ** 1.7,
    "cond and switch": lambda x: (
        lax.cond(x[0] > -9, jnp.sinh, jnp.sin, x) + lax.switch(1, [jnp.cos, jnp.exp], x)
    ),
    "scan": lambda x: lax.scan(lambda a, t: (a + t * x, a), x, TIMES)[1],
    "associative scan": lambda x: lax.associative_scan(jnp.logaddexp, jnp.tile(x, 2)),
    "while": lambda x: jnp.stack([root(jnp.exp(x[0])), root(jnp.exp(x[1]))]),
    "vmap of while": lambda x: jax.vmap(root)(jnp.exp(x)),
    "checkpoint": jax.checkpoint(lambda x: jax.nn.relu(x + 9) + jax.nn.softplus(x)),
    "an inner gradient": jax.grad(lambda x: jnp.sum(jnp.cosh(x))),
    "an inner solve": lambda x: (
        jaxls.minimize(lambda z: jnp.sum((z - x) ** 2 + z**2), x, gtol=1e-13).x
    ),
    "a reference": with_a_reference,
    "custom_vjp": lambda x: x + cubed(x),
    "custom_vjp of a callback": opaque,
    "custom_jvp of a callback": on_the_host,
    "a rule that reads a traced value": lambda x: stretched(jnp.ones(()) / 2, x),
    "custom_gradient": doubled,
    "custom_root": lambda x: by_custom_root(jnp.exp(x)),
    "odeint": lambda x: odeint(
        lambda y, t, rate: -rate * y, x[0], TIMES, x[1], rtol=1e-11, atol=1e-11
    ),
    "diffrax": by_diffrax,
    "diffrax forward": functools.partial(by_diffrax, adjoint=diffrax.ForwardMode()),
    "lineax": lambda x: (
        lineax.linear_solve(
            lineax.MatrixLinearOperator(COUPLING + jnp.diag(jnp.exp(x))), jnp.ones(2)
        ).value
    ),
    "equinox": by_equinox,
    "numpyro": by_numpyro,
}
SLOW = "odeint", "diffrax", "diffrax forward", "an inner solve"


def cases(names, quick):
    return pytest.mark.parametrize(
        "name", [pytest.param(k, marks=[pytest.mark.exhaustive] * (k not in quick)) for k in names]
    )


def problem(name):
    """The residuals, the loss and the data."""
    residuals = lambda x, y: jnp.ravel(MAPS[name](x)) - y
    return residuals, lambda x, y: jnp.sum(residuals(x, y) ** 2), jax.jit(residuals)(TRUTH, 0.0)


@cases(MAPS, quick=[name for name in MAPS if name not in SLOW][::2])
def test_minimize_and_fit(name):
    residuals, loss, y = problem(name)
    for result in (jaxls.minimize(loss, START, (y,)), jaxls.least_squares(residuals, START, (y,))):
        assert result.success, result.message
        assert_allclose(result.x, TRUTH, rtol=1e-6)


HARD = (
    "interp",
    "vmap of while",
    "custom_vjp",
    "custom_vjp of a callback",
    "a rule that reads a traced value",
    "diffrax",
)


@cases(HARD, quick=["custom_vjp"])
def test_under_jit_vmap_and_grad(name):
    """Moving the data along the map moves the answer by as much."""
    _, loss, y = problem(name)
    along = (problem_at(name, TRUTH + 1e-5) - problem_at(name, TRUTH - 1e-5)) / 2e-5
    total = lambda t: jaxls.minimize(loss, START, (y + t * along,)).x.sum()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.zeros(2))
    assert_allclose([values, slopes], [[TRUTH.sum()] * 2, [2, 2]], rtol=1e-4)


def problem_at(name, x):
    return jnp.ravel(MAPS[name](jnp.asarray(x)))


@cases(["vmap of while", "custom_vjp of a callback", "diffrax"], quick=[])
def test_errors_checks_and_the_optax_update(name):
    _, loss, y = problem(name)
    steps = 1e-5 * np.eye(2)
    columns = (
        np.array([problem_at(name, TRUTH + h) - problem_at(name, TRUTH - h) for h in steps]) / 2e-5
    )
    wanted = np.linalg.inv(columns @ columns.T)
    fit = jaxls.curve_fit(lambda _, *x: problem_at(name, x), None, y, START, absolute_sigma=True)
    assert_allclose(fit.covariance, wanted, rtol=1e-5, atol=1e-9)
    assert_allclose(2 * jaxls.covariance(loss, TRUTH, (y,)).matrix, wanted, rtol=1e-4, atol=1e-7)
    assert jaxls.check_optimality(loss, TRUTH, (y,)).is_minimum
    assert jaxls.check_gradient(loss, START, (y,)).ok
    solver, x = jaxls.lbfgs(), jnp.asarray(START)
    grad = 2 * jnp.array([(loss(x + h, y) - loss(x - h, y)) / 4e-5 for h in steps])
    updates, _ = solver.update(
        grad, solver.init(x), x, value=loss(x, y), grad=grad, value_fn=loss, y=y
    )
    assert loss(optax.apply_updates(x, updates), y) < loss(x, y)


@cases(["checkpoint", "lineax", "custom_vjp", "diffrax"], quick=["checkpoint", "lineax"])
def test_a_second_call_compiles_nothing(name):
    _, loss, y = problem(name)
    jaxls.minimize(loss, START, (y,))
    with compilations() as compiled:
        assert jaxls.minimize(loss, START, (y,)).success
    assert not compiled


def test_a_rule_may_read_an_argument():
    result = jaxls.minimize(lambda x, rate: (stretched(rate, x) - 1) ** 2, 0.0, (2.0,))
    assert_allclose(result.x, np.arcsinh(1) / 2)


@pytest.mark.exhaustive
def test_two_rules_give_two_derivatives_through_a_solve():
    def slope_with(factor):
        passed = jax.custom_jvp(lambda c: c)
        passed.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda c: jaxls.minimize(lambda x: (x - passed(c)) ** 2, 0.0, gtol=1e-9).x)(
            1.0
        )

    assert_allclose([slope_with(1.0), slope_with(3.0)], [1, 3])


@pytest.mark.parametrize("model", [lambda z: z + cubed(z), lambda z: jax.vmap(root)(jnp.exp(z))])
def test_a_fits_memory_is_linear_in_the_rows_in_either_mode(model):
    fit = lambda t, y: jaxls.least_squares(lambda p: model(p[0] * t + p[1]) - y, START, gtol=1e-6).x
    rows = jax.ShapeDtypeStruct((100_000,), float)
    assert (
        jax.jit(fit).lower(rows, rows).compile().memory_analysis().temp_size_in_bytes
        < 100 * 8 * 100_000
    )


@pytest.mark.exhaustive
def test_forward_mode_beyond_the_dense_jacobian():
    fit = jaxls.least_squares(lambda x: jax.vmap(root)(x) - 2, np.ones(501))
    assert fit.success
    assert_allclose(fit.x, 4)
