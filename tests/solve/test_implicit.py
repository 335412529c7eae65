"""Derivatives through a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import manifolds
from tests.problems import slow

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(9, 3)), RNG.normal(size=9)


def ridge(w, penalty, y):
    return jnp.sum((A @ w - y) ** 2) + penalty * w @ w, jnp.sum(w**3) * penalty


def solved(penalty, y=Y):
    result = jaxls.minimize(
        lambda w, p: ridge(w, p, y), jnp.zeros(3), (penalty,), has_aux=True, gtol=1e-11
    )
    return result.x, result.fun, result.aux


def closed_form(penalty, y=Y):
    w = jnp.linalg.solve(A.T @ A + penalty * jnp.eye(3), A.T @ y)
    return w, *ridge(w, penalty, y)


def assert_close(a, b, atol=1e-9):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=atol, equal_nan=False), a, b)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, slow(jax.hessian)])
def test_ridge_regression_by_arguments_and_captured_values(derivative):
    assert_close(*(jax.jit(derivative(f, (0, 1)))(0.7, Y) for f in (solved, closed_form)))


@pytest.mark.exhaustive
def test_under_vmap_and_through_minimize_batch():
    penalties, total = jnp.array([0.1, 1, 10]), lambda f: lambda p: f(p)[0].sum()
    expected = jax.vmap(jax.grad(total(closed_form)))(penalties)
    assert_close(jax.vmap(jax.grad(total(solved)))(penalties), expected)

    def batch(penalties):
        options = {"in_axes": (0, None), "has_aux": True, "gtol": 1e-11}
        return jaxls.minimize_batch(ridge, jnp.zeros((3, 3)), (penalties, Y), **options).x.sum()

    assert_close(jax.grad(batch)(penalties), expected)


def test_matrix_free_against_finite_differences():
    def fun(x, c):
        return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(
            jnp.cosh(x - c * jnp.linspace(0, 1, x.size) ** 2)
        )

    outer = jax.jit(
        lambda c: jnp.sum(jaxls.minimize(fun, jnp.zeros(1000), (c,), gtol=1e-12).x ** 2)
    )
    assert_allclose(jax.grad(outer)(2.0), (outer(2.0001) - outer(1.9999)) / 2e-4, rtol=1e-6)


@pytest.mark.exhaustive
def test_on_manifolds():
    base, change = np.diag([1.0, 2, 4]), A.T @ A / 9

    def fun(p, t):
        matrix = base + t * change
        spread = jnp.linalg.slogdet(p[1])[1] + jnp.trace(jnp.linalg.solve(p[1], matrix))
        return p[0] @ matrix @ p[0] + spread

    def by_solving(t):
        space = manifolds.Sphere(), manifolds.SPD()
        v, s = jaxls.minimize(
            fun, (jnp.ones(3) / 3**0.5, jnp.eye(3)), (t,), manifold=space, gtol=1e-11
        ).x
        return v**2, s

    exact = lambda t: (jnp.linalg.eigh(base + t * change)[1][:, 0] ** 2, base + t * change)
    both = lambda f: jax.jit(lambda t: (jax.jacrev(f)(t), jax.hessian(f)(t)))(0.3)
    assert_close(both(by_solving), both(exact), atol=1e-8)


def test_a_failed_solve_or_an_undetermined_quantity_gives_nan():
    def derivatives(product_weight, ridge_weight, maxiter):
        def solve(c):
            fun = lambda x: (
                (x[0] * x[1] ** product_weight - c) ** 2 + ridge_weight * (x[1] - 1) ** 2
            )
            result = jaxls.minimize(fun, jnp.array([3.0, 2]), gtol=1e-7, maxiter=maxiter)
            return jnp.stack([result.x[0], result.fun])

        return jax.jacrev(solve)(2.0), jax.jacfwd(solve)(2.0)

    found, forward = jax.vmap(derivatives)(
        jnp.array([1.0, 1, 1, 0]), jnp.array([1.0, 1, 0, 0]), jnp.array([99, 2, 99, 99])
    )
    assert_allclose(found, [[1, 0], [np.nan, np.nan], [np.nan, 0], [1, 0]], atol=1e-6)
    # Forward mode cannot know what is asked for, so along a redundancy it takes the shortest move.
    assert_allclose(forward[np.array([0, 1, 3])], [[1, 0], [np.nan, np.nan], [1, 0]], atol=1e-6)
    assert np.isfinite(forward[2]).all()


def test_it_costs_nothing_when_unused():
    text = jax.jit(solved).lower(0.7).as_text()
    assert "cholesky" not in text.lower()
    assert len(text) < 0.9 * len(jax.jit(jax.jacfwd(solved)).lower(0.7).as_text())


@pytest.mark.parametrize(
    ("start", "dtype"),
    [
        slow([[0, 0, 0], [1, 0.2, 0.1], [1.3, 0.9, -0.2]], np.float64),
        slow([[0, 0, 0], [1, 0.2, 0], [1.3, 0.9, 0]], np.float64),  # no curvature at all in z
        slow([[0, 0, 0], [1, 0.2, 0.1], [1.3, 0.9, -0.2]], np.float32),
    ],
)
def test_a_free_triangles_sides_follow_their_rest_lengths(start, dtype):
    sides = lambda points: jnp.linalg.norm(points - jnp.roll(points, 1, 0), axis=1)
    relax = lambda rest: jaxls.minimize(lambda p: jnp.sum((sides(p) - rest) ** 2), dtype(start)).x
    rest = dtype([1.5, 1.1, 0.9])
    assert np.abs(relax(rest) - dtype(start)).max() < 0.5  # it has not slid along the redundancy
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(derivative(lambda rest: sides(relax(rest)))(rest), np.eye(3), atol=1e-4)
    assert np.isnan(jax.grad(lambda rest: relax(rest)[0, 0])(rest)).all()


@pytest.mark.parametrize("classes", [4, slow(400)])
def test_a_softmaxs_probabilities_follow_the_counts(classes):
    def probabilities(counts):
        fit = jaxls.minimize(lambda s: -counts @ jax.nn.log_softmax(s), jnp.zeros(classes))
        return jax.nn.softmax(fit.x)

    counts, first = 1.0 + jnp.arange(classes) % 7, lambda f: jax.grad(lambda c: f(c)[0])
    assert_close(first(probabilities)(counts), first(lambda c: c / c.sum())(counts))


def test_a_degenerate_minimum_gives_nan():
    solve = lambda c: jaxls.minimize(lambda x: jnp.sum((x - c) ** jnp.array([4, 2])), [3.0, 3]).x
    assert np.isnan(jax.jacfwd(solve)(1.0)).all()


def test_a_masked_failure_does_not_spoil_a_shared_gradient():
    def total(weight, ys):
        found = jax.vmap(lambda y: jaxls.minimize(lambda x: (weight * x - y) ** 2, 0.0, gtol=1e-9))(
            ys
        )
        return jnp.sum(jnp.where(found.success, found.x + found.fun, 0))

    assert_allclose(jax.jit(jax.grad(total))(2.0, jnp.array([3.0, np.nan])), -3 / 4)


def test_an_infinite_slope_at_a_bound_does_not_spoil_the_others():
    fun, box = lambda x, c: c * x[0] ** 0.5 + (x[1] - c**2) ** 2, jaxls.Bounds(0)
    free = lambda c: jaxls.minimize(fun, [0.01, 1], (c,), bounds=box, gtol=1e-9).x[1]
    assert_allclose(jax.jit(jax.grad(free))(3.0), 6)


@pytest.mark.exhaustive
def test_the_derivative_of_a_robust_fits_errors():
    t = np.linspace(0, 2, 9)
    y = (np.exp(-t) + Y / 50) + (t == 1)
    options = {"loss": "cauchy", "f_scale": 0.1, "gtol": 1e-12}
    error = lambda s: jaxls.curve_fit(
        lambda t, a, b: a * jnp.exp(-b * t), s * t, y, [1, 1], **options
    ).stderr[1]
    assert_allclose(
        jax.jit(jax.grad(error))(1.0), -error(1.0), rtol=1e-7
    )  # as it is in proportion to 1/s


@pytest.mark.exhaustive
def test_a_gradient_holds_one_product_at_a_time():
    fun = lambda w, ridge, group: jnp.sum(jnp.cosh(w[group] - 1)) + ridge * w @ w
    total = lambda *args: jaxls.minimize(fun, jnp.zeros(200), args, gtol=1e-6).x.sum()
    program = (
        jax.jit(jax.grad(total)).lower(1.0, jax.ShapeDtypeStruct((10**6,), np.int32)).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 20 * 8 * 10**6
