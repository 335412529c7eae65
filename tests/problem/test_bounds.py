import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlog1py, xlogy
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import Bounds, Status
from jaxls._core.options import Options
from jaxls._linalg.target import tracing_for
from jaxls._problem.function import trace_function
from jaxls._problem.inside import evaluate_from_inside
from jaxls._problem.sides import Sides
from tests.problems import (
    METHODS,
    SEARCHES,
    START,
    compilations,
    each_of,
    quadratic,
    random_definite,
    rosenbrock,
    train,
)

# An objective of (x, y), the lower and upper bounds, the start, and the answer.
CASES = {
    "rounding leaves the box": (
        lambda x, y: x + (x - 0.1) ** 1.5 + y**2,
        [(0.1, -inf), (1, inf), (0.5, 0), (0.1, 0)],
    ),
    "lower equals upper": (
        lambda x, y: (x - 1) ** 2 + (y - x) ** 2,
        [(3, -inf), (3, inf), (3, 0), (3, 3)],
    ),
    "everything fixed": (lambda x, y: x * y, [(3, 1), (3, 1), (0, 0), (3, 1)]),
    "start outside": (lambda x, y: x - jnp.log(x), [(0.5, 0), (4, 0), (-1, 0), (1, 0)]),
    "start on a bound": (lambda x, y: (x - 3) ** 2, [(0, 0), (inf, 0), (0, 0), (3, 0)]),
    "narrow": (lambda x, y: (1e9 * x - 2) ** 2, [(0, 0), (1e-8, 0), (5e-9, 0), (2e-9, 0)]),
    "no curvature": (lambda x, y: -x, [(-1, -1), (1, 1), (1, 0), (1, 0)]),
    "no curvature, y free": (lambda x, y: x, [(0, -inf), (inf, inf), (1, 0), (0, 0)]),
    "concave": (lambda x, y: -(x**2) - y**2, [(-1, -1), (2, 2), (0.1, 0.1), (2, 2)]),
    "infinite value": (lambda x, y: 10 * x - jnp.log(x), [(0, 0), (5, 0), (1, 0), (0.1, 0)]),
    "infinite slope outward": (
        lambda x, y: jnp.sqrt(x) + (y - 2) ** 2,
        [(0, -inf), (4, inf), (1, 0), (0, 2)],
    ),
    "infinite slope inward": (lambda x, y: x - jnp.sqrt(x), [(0, 0), (4, 0), (0, 0), (0.25, 0)]),
    "clipping the free step": (
        lambda x, y: 100 * (x - y) ** 2 + (x + y + 2) ** 2 + (y - 1) ** 2,
        [(0, -inf), (inf, inf), (1, 1), (0, -1 / 102)],
    ),
}
POINTS = []


def any_case(x, index):
    jax.debug.callback(POINTS.append, x)
    return jax.lax.switch(index, [fun for fun, _ in CASES.values()], *x)


@each_of(METHODS, quick=["bfgs"])
@pytest.mark.parametrize("case", CASES)
def test_hard_cases(name, case):
    lower, upper, start, answer = np.array(CASES[case][1], float)
    index, box = np.int32(list(CASES).index(case)), Bounds(lower, upper)
    POINTS.clear()
    result = jaxls.minimize(any_case, start, (index,), method=METHODS[name], bounds=box)
    assert result.success, result.message
    jax.effects_barrier()
    assert np.all((np.array(POINTS) >= lower) & (np.array(POINTS) <= upper))
    assert_allclose(result.x, answer, rtol=1e-7, atol=1e-15)
    active = (answer == lower) | (answer == upper)
    assert_array_equal(result.x[active], answer[active])
    assert_array_equal(result.active_mask != 0, active)


def poisson(means, counts=(7.0, 0.0)):
    return jnp.sum(means - xlogy(jnp.array(counts, means.dtype), means))


# Each is finite on a bound where autodiff gives NaN. An objective, the upper bound, and the answer.
NAN_SLOPES = {
    "a count of 0": (lambda p: poisson(jnp.stack([p[0] + p[1], 3 * p[1]])), inf, (7, 0)),
    "a matrix spreads it": (lambda p: poisson(jnp.array([[1, 1], [0, 3]]) @ p), inf, (7, 0)),
    "no failures": (lambda p: (p[0] - p[1] / 2) ** 2 - xlog1py(0.0, -p[1]) - p[1], 1, (0.5, 1)),
    "rounded to 0": (lambda p: poisson(jnp.stack([p[0], 1 - jnp.exp(-p[1])])), inf, (7, 0)),
    "falls inward": (lambda p: jnp.sum(xlogy(p, p) + 3 * p), inf, np.exp([-4, -4])),
}


@each_of(METHODS, quick=[])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", NAN_SLOPES)
def test_a_nan_slope_on_a_bound_is_taken_from_inside(name, dtype, case):
    fun, upper, answer = NAN_SLOPES[case]
    for start in np.array([[0.9, 0.9], [0.9, 0]], dtype):
        result = jaxls.minimize(fun, start, method=METHODS[name], bounds=Bounds(0, upper))
        assert result.success, result.message
        assert_allclose(result.x, answer, rtol=10 * np.finfo(dtype).eps ** 0.5)


def test_an_accelerator_takes_a_nan_slope_from_inside_too():
    objective = trace_function(
        NAN_SLOPES["a matrix spreads it"][0], jax.tree.structure(0), (START,), (), Options()
    )
    with tracing_for(cpu=False):
        grad = evaluate_from_inside(objective, Sides((0.0,), (inf,)), (jnp.array([7.0, 0]),))[1]
    assert_allclose(grad[0], [0, 3], atol=1e-12)


def random_boxes(size, n, dtype):
    rng = np.random.default_rng(0)
    lower, widths = rng.normal(size=(size, n)) - 0.5, rng.choice([0, 0.1, 1, 3, inf], (size, n))
    upper, lower = lower + widths, np.where(rng.random((size, n)) < 0.2, -inf, lower)
    matrices = np.stack([random_definite(n, 30, seed) for seed in range(size)])
    arrays = lower, upper, rng.normal(size=(size, n)), matrices, 9 * rng.normal(size=(size, n))
    return [array.astype(dtype) for array in arrays]


def convex(x, matrix, b):
    return quadratic(x, matrix, b) + jnp.sum(x**4) / 4


def assert_optimal(dtype, **options):
    lower, upper, starts, *args = random_boxes(40, 6, dtype)
    solve = lambda low, high, x, *args: jaxls.minimize(
        convex, x, args, bounds=Bounds(low, high), **options
    )
    result = jax.vmap(solve)(lower, upper, starts, *args)
    x, grad = np.asarray(result.x), jax.vmap(jax.grad(convex))(result.x, *args)
    assert result.success.all(), result.message
    assert np.all((lower <= x) & (x <= upper))
    assert np.abs(x - np.clip(x - grad, lower, upper)).max() < 100 * np.finfo(dtype).eps ** 0.5
    assert_array_equal(result.active_mask != 0, (x == lower) | (x == upper))
    assert np.all(result.active_mask * grad <= 0)
    return x


@each_of(METHODS, quick=["lbfgs"])
def test_optimality_on_random_boxes(name):
    found = assert_optimal(np.float64, method=METHODS[name])
    for x, low, high, start, *args in zip(found, *random_boxes(40, 6, float), strict=True):
        fun = lambda x, a, b: (x @ a @ x / 2 - b @ x + np.sum(x**4) / 4, a @ x - b + x**3)
        box = scipy.optimize.Bounds(low, high)
        judge = scipy.optimize.minimize(fun, start, tuple(args), jac=True, bounds=box, tol=1e-14)
        assert_allclose(x, judge.x, atol=1e-6)


@pytest.mark.exhaustive
def test_random_boxes_in_float32():
    assert_optimal(np.float32)


@each_of(SEARCHES, quick=["backtracking"])
def test_each_search_follows_the_projected_path(name):
    assert_optimal(np.float64, method=jaxls.lbfgs(SEARCHES[name]), gtol=1e-7)


@pytest.mark.exhaustive
def test_many_bounds_change_at_once():
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(1500, 1000)), rng.normal(size=1500)
    fun = lambda x, matrix, y: jnp.sum((matrix @ x - y) ** 2)
    result = jaxls.minimize(fun, np.ones(1000), (matrix, y), bounds=Bounds(0))
    answer = scipy.optimize.nnls(matrix, y)[0]
    assert result.success
    assert_allclose(result.x, answer, atol=1e-8)
    assert_array_equal(result.x == 0, answer == 0)
    assert result.nit < np.sum(answer == 0) / 4


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_hold_active_variables_and_reach_the_bounds(mode):
    fun = lambda x, p: (x[0] - p) ** 2 + (x[1] - x[0]) ** 2

    def solution(p, low):
        box = Bounds(jnp.array([low, -inf]))
        return jaxls.minimize(fun, jnp.ones(2), (p,), bounds=box, gtol=1e-10).x

    slopes = jax.jit(mode(solution, (0, 1)))
    assert_allclose(slopes(-1.0, 0.0), [[0, 0], [1, 1]], atol=1e-9)
    assert_allclose(slopes(2.0, 0.0), [[1, 1], [0, 0]], atol=1e-9)


@each_of(["lbfgs", "conjugate_gradient", "bfgs", "newton", "trust_region"], quick=["lbfgs"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_optax_loop_stays_inside(name, dtype):
    lower = np.linspace(0.01, 0.45, 30).astype(dtype)
    loss = lambda x: jnp.sum(x + (x - lower) ** 1.5)
    opt = getattr(jaxls, name)(bounds=Bounds(lower, 1))
    x, _, (path, _) = train(opt, loss, np.full(30, 0.5, dtype), 12)
    assert np.all((path >= lower) & (path <= 1))
    assert_array_equal(x, lower)


def test_the_forms_of_bounds_share_a_compilation():
    solve = lambda bounds: jaxls.minimize(rosenbrock, START, bounds=bounds, gtol=1e-9).x
    solve(Bounds(np.zeros(2), np.ones(2)))
    forms = (
        Bounds([-2, -inf], [0.5, None]),
        [(-2, 0.5), (None, None)],
        scipy.optimize.Bounds([-2, -inf], [0.5, inf]),
        np.array([[-2, 0.5], [-inf, inf]]),
    )
    with compilations() as compiled:
        answers = list(map(solve, forms))
    assert not compiled
    assert_allclose(answers, [[0.5, 0.25]] * 4)


@pytest.mark.exhaustive
def test_beside_a_manifold_and_checked_for_optimality():
    fun = lambda p: jnp.sum((p["size"] * p["axis"] - np.array([3.0, 0, 4])) ** 2)
    space = {"axis": jaxls.manifolds.Sphere(), "size": jaxls.manifolds.Euclidean()}
    options = {"manifold": space, "bounds": Bounds(None, {"size": 2})}
    result = jaxls.minimize(fun, {"axis": np.array([0, 1.0, 0]), "size": 1.0}, **options)
    assert (result.success, result.x["size"], result.active_mask["size"]) == (True, 2, 1)
    assert_allclose(result.x["axis"], [0.6, 0, 0.8], atol=1e-8)
    assert jaxls.check_optimality(fun, result.x, **options).is_minimum
    assert not jaxls.check_optimality(fun, result.x | {"size": 1.0}, **options).is_minimum


def test_bad_bounds_in_a_batch_spoil_only_their_problem():
    upper = np.array([[0.5, 9], [-3, 9], [np.nan, 9], [0.25, 9]])
    starts, box = np.tile(START, (4, 1)), Bounds(-2, upper)
    result = jaxls.minimize_batch(rosenbrock, starts, bounds=box, gtol=1e-9)
    assert result.status.tolist() == [Status.GTOL, *[Status.INVALID_BOUNDS] * 2, Status.GTOL]
    assert_allclose(result.x[::3], [[0.5, 0.25], [0.25, 0.0625]])


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (START, {"bounds": Bounds([0, 2], 1)}, r"x\[1\].*crossed"),
        ({"a": 1.0, "b": 1.0}, {"bounds": Bounds({"b": np.nan})}, r"x\['b'\].*NaN"),
        ({"a": START}, {"bounds": Bounds({"a": np.ones(3)})}, r"x0\['a'\] has shape \(3,\)"),
        ({"a": 1.0}, {"bounds": Bounds({"c": 0})}, "structure"),
        ({"z": 1j}, {"bounds": Bounds(0)}, r"x0\['z'\] is complex"),
        (START, {"bounds": (np.zeros(2), np.ones(2))}, "jaxls.Bounds"),
        (START, {"bounds": [(0, 1)] * 3}, "3 lower bounds for 2"),
        (np.eye(2)[0], {"bounds": Bounds(0), "manifold": jaxls.manifolds.Sphere()}, "a manifold"),
    ],
)
def test_wrong_bounds_are_named(x0, options, words):
    with pytest.raises(ValueError, match=words):
        jaxls.minimize(lambda x: 0.0, x0, **options)


def test_a_bound_that_holds_only_until_the_others_settle_is_released():
    """The steps become short at a = 1500, where an error of 2e-4 in b turns a's slope outward."""
    valley = lambda a, b, c: (b - a * a) ** 2 + (a - c) ** 2
    fun, box = lambda p, c: valley(p["a"] / 1e3, p["b"] * 1e2, c), jaxls.Bounds(None, {"a": 1500.0})
    solve = lambda c: jaxls.minimize(fun, {"a": -1200.0, "b": 0.01}, (c,), bounds=box).x["a"]
    with jax.enable_x64(False):
        assert_allclose(jax.value_and_grad(solve)(1.498936), [1498.936, 1000], rtol=1e-4)
