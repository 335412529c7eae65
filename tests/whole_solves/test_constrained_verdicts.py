"""A constrained success is true, whatever the units, the origin and the start."""

import pathlib

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxls
from jaxls import Bounds, Constraint, Status
from tests.problems import slow
from tests.saved.constrained import CALLS, on_a_disc

total, square = lambda x, *_: jnp.sum(x), lambda x, *_: jnp.sum(x**2)
volume = lambda x: np.pi * x[0] ** 2 * x[1]
INF = np.inf
RADIUS = (1000 / 2 / np.pi) ** (1 / 3)


@pytest.fixture(params=[np.float32, slow(np.float64)])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


# In two unknowns with two rows, so that all share one translation of the solver:
# f, c, the limits, the lower bounds, the start, the answer and its multipliers.
KNOWN = {
    "a can": (
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        lambda x: jnp.r_[volume(x), x[0]],
        ([1000, -INF], [INF, 99]),
        [0.125, 0.125],
        [1, 1],
        ([RADIUS, 2 * RADIUS], [2 / RADIUS, 0]),
    ),
    "a disc": (
        lambda x: square(x - np.float32([3, 4])),
        lambda x: jnp.r_[square(x), x[0]],
        ([-INF, -5], [1, 5]),
        [-INF, -INF],
        [0.125, 0.125],
        ([0.6, 0.8], [-4, 0]),
    ),
    "a vertex": (
        lambda x: -3 * x[0] - 2 * x[1],
        lambda x: jnp.r_[x[0] + x[1], 2 * x[0] + x[1]],
        ([-INF, -INF], [4, 6]),
        [0, 0],
        [0, 0],
        ([2, 2], [-1, -1]),
    ),
    "a circle and a bound": (
        total,
        lambda x: jnp.r_[square(x), x[1]],
        ([25, -INF], [25, 9]),
        [-3, -INF],
        [-1, -2],
        ([-3, -4], [-1 / 8, 0]),
    ),
}


def in_other_units(name, dtype, seed, **options):
    """The result, and its x and multipliers in the first units."""
    fun, rows, limits, lower, start, _ = KNOWN[name]
    rng = np.random.default_rng(seed)
    of_x, of_rows, of_f = (2.0 ** rng.integers(-12, 13, size) for size in (2, 2, ()))
    origin = np.round(rng.uniform(-1, 1, 2) * np.finfo(dtype).eps ** -0.35) * (seed % 2)
    back = lambda x, units: x / units[0] - units[1]
    result = jaxls.minimize(
        lambda x, units: units[3] * fun(back(x, units)),
        dtype((start + origin) * of_x),
        (tuple(np.asarray(a, dtype) for a in (of_x, origin, of_rows, of_f)),),
        bounds=Bounds(dtype((lower + origin) * of_x)),
        constraints=Constraint(lambda x, u: u[2] * rows(back(x, u)), *(limits * of_rows)),
        **options,
    )
    return result, back(np.float64(result.x), (of_x, origin)), result.multipliers * of_rows / of_f


@pytest.mark.parametrize("method", [None, slow("bfgs")])
@pytest.mark.parametrize("name", KNOWN)
def test_units_and_the_origin_do_not_matter(name, dtype, method):
    tolerance = np.finfo(dtype).eps ** 0.45
    for seed in range(8):
        result, *found = in_other_units(name, dtype, seed, method=method)
        assert result.success, (seed, result.message)
        assert method or result.nfev <= 60
        assert_allclose(found, KNOWN[name][-1], rtol=tolerance, atol=tolerance)


# f, the row with its limits, the lower bound, the start and the answer.
SOLVED = {
    "a steep row": (total, (lambda x: x[0] ** 2 * x[1], 4e6), 1e-3, [1, 1], [200, 100]),
    "a tiny can": (KNOWN["a can"][0], (volume, 1e-9), 0, [1, 1], [RADIUS / 1e4, RADIUS / 5e3]),
    "a huge can": (KNOWN["a can"][0], (volume, 1e12), 0, [1, 1], [RADIUS * 1e3, RADIUS * 2e3]),
    "a flat row at the start": (lambda x: square(x - 2), (square, None, 2), -INF, [0, 0], [1, 1]),
    "no length at the start": (total, (square, None, 2e-4), -INF, [0, 0], [-0.01, -0.01]),
    "a slack row at its tip": (square, (jnp.linalg.norm, None, 1), -INF, [0, 0], [0, 0]),
    "a start at the tip": (
        lambda x: square(x - 2),
        (jnp.linalg.norm, None, 1),
        -INF,
        [0, 0],
        [0.5**0.5] * 2,
    ),
    "a slack root at its bound": (
        lambda x: square(x - np.float32([2, -1])),
        (lambda x: total(jnp.sqrt(x)), None, 10),
        0,
        [1, 1],
        [2, 0],
    ),
    "a logarithm from its bound": (lambda x: -total(jnp.log(x)), (total, 2, 2), 0, [0, 0], [1, 1]),
    "a slope that the row bears": (
        lambda x: 1e3 * total(x) + square(x - np.float32([1, 0])),
        (total, 1, 1),
        -INF,
        [0, 3],
        [1, 0],
    ),
    "an answer of 0": (lambda x: total(jnp.cosh(x)), (total, 0, 0), -INF, [1, 2], [0, 0]),
    "digits lost in the row": (
        lambda x: x[1] ** 2 - x[0],
        (lambda x: jnp.cos(x[0]) - 0.99, 0),
        -1,
        [0.1, 1],
        [np.arccos(0.99), 0],
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_hard_designs_in_float32(name):
    fun, row, lower, start, answer = SOLVED[name]
    with jax.enable_x64(False):
        bounds = Bounds(np.float32([lower] * 2))
        result = jaxls.minimize(fun, np.float32(start), bounds=bounds, constraints=Constraint(*row))
    assert result.success, result.message
    assert_allclose(result.x, answer, rtol=1e-3, atol=1e-3 * (np.abs(answer).max() or 1))


gap = lambda x: jnp.r_[x[1] - x[0], x[1] - x[0]]
# f, the rows with their limits, the start and the status.
UNSOLVABLE = {
    "dates that conflict": (
        lambda x: square(x - 2000),
        (gap, [2, -INF], [INF, 1]),
        [2000, 2001],
        Status.INFEASIBLE,
    ),
    "a narrow contradiction": (square, (gap, [1.0001, -INF], [INF, 1]), [0, 1], Status.INFEASIBLE),
    "a fall along a contradiction": (total, (gap, [1, 2], [1, 2]), [0, 1], Status.INFEASIBLE),
    "an empty ball": (total, (lambda x: x**2, None, -1), [1, 2], Status.INFEASIBLE),
    "a tail": (
        lambda x: jnp.exp(-x[0]) + x[1] ** 2,
        (lambda x: x, [-1, 1]),
        [0, 0],
        Status.PLATEAU,
    ),
    "an inflection": (
        lambda x: x[0] ** 3 + x[1] ** 2,
        (lambda x: x, [-INF, 1]),
        [1, 0],
        Status.UNBOUNDED,
    ),
}


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_minimum_is_no_success(name, dtype):
    fun, rows, start, status = UNSOLVABLE[name]
    bounds = Bounds(np.full(2, -INF, dtype))
    result = jaxls.minimize(fun, dtype(start), bounds=bounds, constraints=Constraint(*rows))
    assert (result.status, result.success) == (status, False)


def test_an_infinite_slope_does_not_make_a_problem_infeasible():
    above = Constraint(lambda x: x[1] - jnp.array([3 * x[0], 1 - x[0]]) ** 3, lower=0)
    bounds = Bounds(np.array([-INF, 0]))
    result = jaxls.minimize(lambda x: jnp.sqrt(x[1]), [3.0, 1.0], bounds=bounds, constraints=above)
    assert result.success
    assert_allclose(result.x, [0.25, 0.75**3])


def test_a_corner_where_all_derivatives_vanish_is_left():
    def parcel(girth, **options):
        row = Constraint(lambda x: x @ np.array([1, 2, 2]), upper=girth)
        given = {"bounds": Bounds(0), "constraints": row}
        return jaxls.minimize(lambda x: -jnp.prod(x), np.zeros(3), **given, **options)

    for result in (parcel(72), parcel(72, warm_start=parcel(0))):
        assert result.success
        assert_allclose(result.x, [24, 12, 12])


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-9, 1e-15, 1e15])
def test_a_fit_whose_parameters_differ_widely_in_size(unit):
    t = np.linspace(0, 4, 30)
    y, shape = 2 * np.exp(-t), np.exp(-t / 2)
    height = shape @ y / (shape @ shape)
    with jax.enable_x64(False):
        model, cap = lambda t, a, b: a * jnp.exp(-b * t), Constraint(lambda p: p[1], upper=0.5)
        fit = jaxls.curve_fit(model, t, y * unit, [unit, 3.0], constraints=cap)
    assert fit.success
    price = (-height * t * shape) @ (height * shape - y)
    assert_allclose([*fit.x, fit.multipliers], [height * unit, 0.5, price * unit**2], rtol=1e-4)


def test_a_kink_ends_promptly_and_is_named():
    rows = {"floor": Constraint(total, -9), "budget": Constraint(lambda x: total(abs(x)), upper=1)}
    result = jaxls.minimize(lambda x: square(x - np.array([2, 0.3])), [0.1, 0.2], constraints=rows)
    assert result.status == Status.PRECISION_EXHAUSTED and result.nfev < 500
    assert ": constraints['budget'] can" in result.message and "kink" in result.message


@pytest.mark.parametrize("method", [None, "lbfgs"])
@pytest.mark.exhaustive
def test_budgets_hold_and_a_resumed_solve_may_be_a_new_problem(method):
    def solve(limit, **options):
        fun, ball = lambda x: jnp.sum(jnp.cosh(x - 2)), Constraint(square, upper=limit)
        return jaxls.minimize(fun, [0.1, 0.3], constraints=ball, method=method, **options)

    whole = solve(1.0)
    for maxfev in range(1, min(whole.nfev, 12)):
        part = solve(1.0, maxfev=maxfev)
        assert part.status == Status.MAXFEV and part.nfev <= maxfev
    part = solve(1.0, maxiter=1)
    while part.status == Status.MAXITER and part.nit < 200:
        part = solve(1.0, maxiter=1, resume=part)
    assert_allclose([whole.x, part.x], 0.5**0.5, rtol=1e-12)
    assert_allclose(solve(0.5, resume=whole).x, 0.5, rtol=1e-12)
    assert_allclose(solve(99.0, resume=whole).x, 2, rtol=1e-12)
    fine = solve(99.0, gtol=1e-10, resume=solve(99.0, gtol=0.1))
    assert fine.status == Status.GTOL and np.abs(np.sinh(fine.x - 2)).max() <= 1e-10


@pytest.mark.parametrize("call", ["default", *map(slow, list(CALLS)[1:])])
def test_states_of_the_last_release_load_whole_and_go_on(call):
    path = pathlib.Path(__file__).parents[1] / "saved" / "format3-constrained.msgpack"
    template = on_a_disc(**CALLS[call], maxiter=0).state
    kinds = lambda tree: jax.tree.map(lambda a: (a.shape, a.dtype), tree)
    for saved in flax.serialization.msgpack_restore(path.read_bytes())[call].values():
        assert kinds(saved) == kinds(flax.serialization.to_state_dict(template))
        state = flax.serialization.from_state_dict(template, saved)
        result = on_a_disc(**CALLS[call], resume=state)
        assert result.success and result.nfev > saved["solve"]["nfev"]
        assert_allclose(result.x, CALLS[call]["size"] ** -0.5, rtol=1e-6)


def test_a_history_and_a_stopping_test_see_every_step():
    result = on_a_disc(3, history=40, keep_iterates=True)
    assert np.isfinite(result.history.fun).sum() == result.nit + 1
    assert_allclose(result.history.x[result.nit], result.x)
    stopped = on_a_disc(3, stop=lambda at: at.nit == 2)
    assert stopped.status == Status.STOPPED
    assert_allclose(stopped.x, result.history.x[2])


def sparsemax(v):
    ranks = jnp.arange(1, len(v) + 1)
    return jnp.maximum(v - jnp.max((jnp.cumsum(-jnp.sort(-v)) - 1) / ranks), 0)


def onto_the_simplex(v, start=None, **options):
    start = jnp.full_like(v, 1 / len(v)) if start is None else start
    fun, rows = lambda z, v: square(z - v), Constraint(total, equals=1)
    return jaxls.minimize(fun, start, (v,), bounds=Bounds(0), constraints=rows, **options)


@pytest.mark.exhaustive
def test_a_simplex_layer_has_the_gradients_of_sparsemax():
    with jax.enable_x64(False):
        points = np.random.default_rng(0).normal(size=(3000, 8)).astype(np.float32)
        of = lambda layer: jax.vmap(jax.grad(lambda v: layer(v) @ jnp.arange(8.0)))(points)
        assert_allclose(of(lambda v: onto_the_simplex(v).x), of(sparsemax), atol=1e-4)


@pytest.mark.exhaustive
def test_a_warm_start_is_carried_through_a_control_loop():
    points = np.sin(np.arange(8) + 0.02 * np.arange(100)[:, None])

    def step(last, v):
        result = onto_the_simplex(v, last[0], warm_start=last[1])
        return (result.x, result.state), (result.x, result.nfev)

    first = onto_the_simplex(points[0])
    found, counts = jax.lax.scan(step, (first.x, first.state), points)[1]
    assert_allclose(found, jax.vmap(sparsemax)(points), atol=1e-14)
    assert counts.max() <= 4 < first.nfev


@pytest.mark.exhaustive
def test_a_pendulum_of_300_unknowns(dtype):
    def dynamics(z):
        angle, speed, torque = z.reshape(3, -1)
        before = lambda a: jnp.r_[0, a[:-1]]
        force = torque - jnp.sin(before(angle))
        ends = angle[-1] - np.pi, speed[-1]
        return jnp.r_[angle - before(angle) - speed / 20, speed - before(speed) - force / 20, *ends]

    start = dtype(np.r_[np.linspace(0, np.pi, 100), np.zeros(200)])
    effort = lambda z: square(z[200:]) / 20
    result = jaxls.minimize(effort, start, constraints=Constraint(dynamics, equals=0))
    assert result.success and result.nfev <= 30
    assert_allclose(result.fun, 2.4247279, rtol=1e-4)  # by Newton's method on the KKT system


@pytest.mark.exhaustive
@pytest.mark.parametrize("rows", [4, 200])
def test_linear_programs_in_the_millions_against_highs(rows, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        use, price = dtype(rng.uniform(0.5, 5, (rows, 5))), dtype(rng.uniform(10, 50, 5))
        stock = dtype(rng.uniform(1, 5, rows) * 1e6)
        limits = [Constraint(lambda x, a=use: a @ x, upper=stock), Constraint(lambda x: x, lower=0)]
        result = jaxls.minimize(lambda x, p=price: -p @ x, np.zeros(5, dtype), constraints=limits)
        best = scipy.optimize.linprog(-price, use, stock)
        assert result.success
        assert_allclose(result.x, best.x, rtol=1e-3, atol=1)
        assert_allclose(result.multipliers[0], best.ineqlin.marginals, rtol=1e-3)


@pytest.mark.exhaustive
def test_profile_intervals_stay_inside_the_constraints():
    t = np.linspace(0, 4, 40)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
    model = lambda t, a, rate, c: a * jnp.exp(-rate * t) + c
    fit = lambda **given: jaxls.curve_fit(model, t, y, [1.0, 1, 0], intervals=0.95, **given)
    by_row = fit(constraints=Constraint(lambda p: p[1], upper=1.3))
    by_bound = fit(bounds=Bounds(None, [INF, 1.3, INF]))
    assert by_row.intervals.success
    assert_allclose([by_row.lower, by_row.upper], [by_bound.lower, by_bound.upper], rtol=1e-4)
