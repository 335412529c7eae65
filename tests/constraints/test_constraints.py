"""Equalities and inequalities, against closed forms and SciPy."""

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxls
from jaxls import Bounds, Constraint, Status
from tests.problems import START, rosenbrock, slow

square, total = lambda x, *_: jnp.sum(x**2), lambda x, *_: jnp.sum(x)
first = lambda x, *_: x[0]
BUDGET = Constraint(total, equals=1)

# The objective, the start, the constraints, the bounds and the answer.
SOLVED = {
    "repeated equalities": (square, [1.0, 0, 2], [BUDGET, BUDGET], None, [1 / 3] * 3),
    "more equalities than unknowns": (
        square,
        [0.0, 0],
        Constraint(lambda x: jnp.r_[x, x.sum()], equals=[1, 2, 3]),
        None,
        [1, 2],
    ),
    "an equality as two inequalities": (
        square,
        [3.0, 0],
        [Constraint(total, lower=1), Constraint(total, upper=1)],
        None,
        [0.5, 0.5],
    ),
    "tiny f": (
        lambda x: 1e-16 * ((x[0] - 2) ** 2 + x[1] ** 2),
        [0.0, 0],
        Constraint(total, upper=1),
        None,
        [1.5, -0.5],
    ),
    "a tiny product": (
        lambda x: -jnp.prod(x),
        np.full(20, 0.1),
        Constraint(square, upper=1),
        Bounds(0),
        [20**-0.5] * 20,
    ),
    "a start at a maximum": (first, [1.0, 0], Constraint(square, equals=1), None, [-1, 0]),
    "a zero Jacobian at the start": (total, [0.0, 0], Constraint(square, equals=2), None, [-1, -1]),
    "undefined outside the box": (
        lambda x: jnp.sum(x**1.5) + x[0],
        [1.0, 1],
        Constraint(total, equals=0.25),
        Bounds(0),
        [0, 0.25],
    ),
    "a large limit": (
        lambda x: -total(x),
        [0.0, 0],
        Constraint(lambda x: x[0] + 2 * x[1], upper=1_296_000),
        Bounds(0),
        [1_296_000, 0],
    ),
    "Wächter and Biegler's example": (
        first,
        [-2.0, 3, 1],
        Constraint(lambda x: jnp.stack([x[0] ** 2 - x[1], x[0] - x[2]]), equals=[1, 0.5]),
        Bounds([-np.inf, 0, 0]),
        [1, 0, 0.5],
    ),
    "infinite limits": (
        rosenbrock,
        START,
        Constraint(lambda x: x, [-np.inf, -np.inf], [np.inf, 9]),
        None,
        [1, 1],
    ),
}


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize(
    "name", [slow(name) if name == "a tiny product" else name for name in SOLVED]
)
def test_hard_cases(name, dtype):
    fun, start, constraints, bounds, answer = SOLVED[name]
    with jax.enable_x64(dtype is np.float64):
        result = jaxls.minimize(fun, dtype(start), constraints=constraints, bounds=bounds)
    assert result.success, result.message
    tolerance = np.finfo(dtype).eps ** 0.4
    assert_allclose(result.x, answer, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("fun", "bounds", "names"),
    [
        (square, None, ["big", "small"]),
        (lambda x: 0 * x[0] + 1, None, ["big", "small"]),
        (square, Bounds(None, 0.0), ["big"]),
    ],
)
def test_a_contradiction_is_named(fun, bounds, names):
    constraints = {
        "big": Constraint(first, lower=1),
        "small": Constraint(first, upper=0),
        "fine": Constraint(total, upper=9),
    }
    result = jaxls.minimize(fun, [0.3, 0.4], constraints=constraints, bounds=bounds)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert [name for name in constraints if f"constraints['{name}']" in result.message] == names
    assert result.violation >= 0.49


def test_failures_are_truthful():
    above = Constraint(lambda x: x[1] - x[0], lower=0)
    assert jaxls.minimize(first, [0.0, 1], constraints=above).status == Status.UNBOUNDED
    nan = Constraint(lambda x: jnp.log(x[0]), lower=0)
    assert jaxls.minimize(square, [-1.0, 1], constraints=nan).status == Status.NONFINITE_START
    result = jaxls.minimize(
        rosenbrock, START, constraints=Constraint(lambda x: 1e10 * square(x), equals=0)
    )
    assert result.success and np.abs(result.x).max() < 1e-6


def test_no_call_leaves_the_bounds():
    points = []

    def watched(x):
        jax.debug.callback(points.append, x)
        return total(x)

    fun = lambda x: jnp.sum((x - np.array([-1, 3])) ** 2)
    assert jaxls.minimize(
        fun, [5.0, -5], bounds=Bounds(0, 2), constraints=Constraint(watched, equals=1)
    ).success
    assert 0 <= np.min(points) <= np.max(points) <= 2


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = [
    {"type": "eq", "fun": lambda x: x @ x - 40},
    scipy.optimize.NonlinearConstraint(jnp.prod, 25, np.inf),
]


@pytest.mark.parametrize(
    "options", [{}, slow({"method": "lbfgs"}), slow({"jit": True}), slow({"gtol": 1e-9})]
)
def test_scipys_forms_against_slsqp(options):
    constraints = [*HS71, scipy.optimize.LinearConstraint(np.ones((1, 4)), 0, 99)]
    ours = jaxls.minimize(
        hs71, [1, 5, 5, 1], bounds=Bounds(1, 5), constraints=constraints, **options
    )
    theirs = scipy.optimize.minimize(
        hs71, [1, 5, 5, 1], jac=jax.grad(hs71), bounds=[(1, 5)] * 4, constraints=HS71, tol=1e-12
    )
    assert ours.success and ours.violation < 1e-9
    assert_allclose(ours.x, theirs.x, rtol=1e-6)
    assert_allclose(np.hstack(ours.multipliers), [*theirs.multipliers, 0], rtol=1e-5)
    assert_allclose(ours.jac, jax.grad(hs71)(ours.x))


def project(point, radius, **options):
    """Onto a ball, twice over, and under a ceiling."""
    ball = Constraint(lambda p, _: square(p["x"]), upper=radius**2)
    return jaxls.minimize(
        lambda p, point: square(p["x"] - point) / 2,
        {"x": jnp.zeros(3)},
        (point,),
        constraints=[ball, ball, Constraint(lambda p, _: p["x"], upper=99)],
        **options,
    )


@pytest.mark.parametrize("mode", [jax.jacrev, slow(jax.jacfwd)])
def test_derivatives_reach_the_data_and_the_limits(mode):
    def solved(point, radius):
        result = project(point, radius)
        return result.x["x"], result.fun, result.multipliers[0] + result.multipliers[1]

    def exact(point, radius):
        length = jnp.linalg.norm(point)
        return point * radius / length, (length - radius) ** 2 / 2, (1 - length / radius) / 2

    found, wanted = (jax.jit(mode(f, (0, 1)))(jnp.array([1.0, 2, 2]), 1.5) for f in (solved, exact))
    chex.assert_trees_all_close(found, wanted, atol=1e-7)


@pytest.mark.exhaustive
def test_the_derivative_of_a_projection_on_a_line_and_a_bound():
    fun = lambda x, point: square(x - point)
    onto = lambda point: (
        jaxls.minimize(fun, jnp.zeros(3), (point,), constraints=BUDGET, bounds=Bounds(0)).x
    )
    assert_allclose(
        jax.jacfwd(onto)(jnp.array([1.0, 1.2, -3])),
        [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]],
        atol=1e-8,
    )


@pytest.mark.exhaustive
def test_one_bad_member_of_a_batch_spoils_no_other():
    points = np.array([[1.0, 2, 2], [np.nan, 0, 0], [0.1, 0.2, 0], [1, 1, 1]])
    tops = np.array([1.0, 1, 1, -1])
    result = jaxls.minimize_batch(
        lambda x, point: square(x - point),
        np.zeros((4, 3)),
        (points,),
        constraints=Constraint(square, upper=tops),
    )
    assert result.status.tolist() == [0, Status.NONFINITE_START, 0, Status.INFEASIBLE]
    assert_allclose(result.x[::2], [points[0] / 3, points[2]], atol=1e-9)


@pytest.mark.exhaustive
def test_a_manifold_and_thousands_of_unknowns():
    cap = Constraint(lambda x: x[2], upper=0.6)
    sphere = jaxls.minimize(
        lambda x: -x[2] - x[0] / 9, [0.0, 1, 0], manifold=jaxls.manifolds.Sphere(), constraints=cap
    )
    assert sphere.success
    assert_allclose(sphere.x, [0.8, 0, 0.6], atol=1e-7)

    target = np.sin(np.arange(3000.0))
    pairs = Constraint(lambda x: x[::2] + x[1::2], upper=0.5)
    solve = lambda x: jaxls.minimize(lambda x: square(x - target), x, constraints=pairs)
    result = solve(np.zeros(3000))
    assert result.success
    assert_allclose(
        result.x, target - np.repeat(np.maximum(pairs.fun(target) - 0.5, 0), 2) / 2, atol=1e-7
    )
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(lambda x: solve(x).x), platforms=[platform])(
            np.zeros(3000)
        ).mlir_module()
        assert "1500x" in text and not any(
            f"{a}x{b}x" in text for a in (1500, 3000) for b in (1500, 3000)
        )


def test_a_fits_errors_allow_for_the_active_constraints():
    t = np.linspace(0, 1, 30)
    y = 0.3 + 0.9 * t + np.random.default_rng(0).normal(0, 0.05, 30)
    constraints = [Constraint(total, equals=1), Constraint(first, upper=9)]
    fit = jaxls.curve_fit(lambda t, a, b: a + b * t, t, y, [0, 0], constraints=constraints)
    value, variance = scipy.optimize.curve_fit(lambda t, a: a + (1 - a) * t, t, y)
    assert (fit.success, fit.dof) == (True, 29)
    assert_allclose(fit.x[0], value[0], rtol=1e-7)
    assert_allclose(fit.covariance, variance * np.array([[1, -1], [-1, 1]]), rtol=1e-6)


@pytest.mark.exhaustive
def test_it_resumes_from_bytes_and_shows_the_users_values():
    solve = lambda **given: jaxls.minimize(
        hs71, [1, 5, 5, 1], bounds=Bounds(1, 5), constraints=HS71, **given
    )
    seen = []
    whole, part = solve(callback=seen.append), solve(maxiter=4)
    assert_allclose([at.fun for at in seen], [hs71(at.x) for at in seen])
    assert (part.status, part.nit) == (Status.MAXITER, 4)
    state = flax.serialization.from_bytes(
        solve(maxiter=0).state, flax.serialization.to_bytes(part.state)
    )
    rest = solve(resume=state)
    assert rest.success
    assert_allclose(rest.x, whole.x, rtol=1e-9)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"risk": Constraint(total, 2, 1)}, r"constraints\['risk'\].*crossed"),
        (
            [BUDGET, Constraint(lambda x: x, upper=np.ones(3))],
            r"constraints\[1\] returns shape \(2,\)",
        ),
        (Constraint(total, lower=0, equals=1), "either"),
        ([total], r"constraints\[0\].*jaxls.Constraint"),
    ],
)
def test_wrong_constraints_are_named(constraints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxls.minimize(square, START, constraints=constraints)


def test_a_constrained_minimum_far_from_the_start_is_still_a_success():
    fun = lambda x: jnp.sum((x - np.float32([1e8, 2e8])) ** 2)
    with jax.enable_x64(False):
        total = jaxls.Constraint(jnp.sum, equals=2e8)
        result = jaxls.minimize(fun, np.ones(2, np.float32), constraints=total)
    assert result.success
    assert_allclose(result.x, [5e7, 1.5e8], rtol=1e-3)
