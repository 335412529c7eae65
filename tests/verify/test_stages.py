"""Each stage of the check for a minimum, alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxls._problem.space import Space
from jaxls._verify import bisections, dense, iterative, profile, samples, scan
from jaxls._verify.certificate import Outcome, is_settled, probe_nearby
from jaxls._verify.curvature import Products, by_differences, hessian_products
from jaxls._verify.iterative import estimate_diagonal
from tests.problems import random_definite
from tests.verify.cases import (
    at,
    bent,
    bowl,
    certificate,
    hinge,
    jitter,
    problem_of,
    tail,
    vee,
    whole_check,
)


def test_conjugate_axes_resolve_curvature_that_a_matrix_loses():
    features = np.float32(np.vander(np.arange(1970, 2021), 3))
    products = Products(lambda v: (features.T @ (features @ v[0]),), np.finfo(np.float32).eps)
    found = dense.conjugate_axes(products, (jnp.zeros(3, np.float32),), jnp.zeros(3, bool))
    determinant = np.prod(np.linalg.svd(np.float64(features))[1] ** 2)
    assert found.strengths.min() < 1e-9
    assert_allclose(np.prod(np.float64(found.curvatures)), determinant, rtol=0.01)


def test_conjugate_axes_have_the_signs_of_the_eigenvalues():
    def curvatures(matrix):
        return dense.conjugate_axes(
            Products(lambda v: (matrix @ v[0],), 2e-16), (matrix[0],), jnp.zeros(6, bool)
        ).curvatures

    matrices = np.random.default_rng(0).normal(size=(40, 6, 6))
    matrices[::2] *= 1 - np.eye(6)
    matrices += matrices.mT.copy()
    negative = np.sum(np.linalg.eigvalsh(matrices) < 0, 1)
    assert np.all(np.sum(jax.vmap(curvatures)(matrices) < 0, 1) == negative)


def test_the_estimated_diagonal_finds_the_units():
    units = np.geomspace(1e-3, 1e3, 50)
    matrix = units[:, None] * random_definite(50, 3) * units
    (found,) = estimate_diagonal(Space(), (jnp.ones(50),), lambda v: (matrix @ v[0],))
    assert np.ptp(np.log10(found / np.diag(matrix))) < 2.5


def test_differences_match_the_hessian():
    fun, x, v = (
        lambda x: jnp.sum(jnp.exp(x * np.array([1e6, 1e-6]))),
        jnp.array([1e-6, 1e6]),
        jnp.array([1e-6, 2e6]),
    )
    problem = problem_of(fun, x)
    product = by_differences(problem, problem.evaluate((x,)), (x,), 1e-6)
    assert_allclose(product((v,))[0], jax.hessian(fun)(x) @ v, rtol=1e-8)


@jax.custom_jvp
def misleading(x):
    return jnp.sum(x**2)


misleading.defjvp(lambda x, v: (misleading(*x), -2 * jnp.sum(x[0] * v[0])))


@pytest.mark.parametrize(
    ("fun", "x", "outcome", "is_quick"),
    [
        (bowl, [1 + 1e-10, 1], Outcome.MINIMUM, True),
        (bowl, [1.1, 1], Outcome.LOWER, True),
        (lambda x: (x[0] + x[1] - 2) ** 2, [1, 1], Outcome.MINIMUM, False),
        (lambda x: (x[0] - 1) * (x[1] - 1), [1, 1], Outcome.LOWER, False),
        (tail, [60, 1], Outcome.PLATEAU, False),
        (hinge, [4, 1], Outcome.MINIMUM, False),
        (lambda x: 1 + 0 * x[0], [4, 1], Outcome.PLATEAU, False),
        (misleading, [1, 2], Outcome.STUCK, False),
        (bent(-0.01), [1e5, 1e-5], Outcome.PLATEAU, False),
        (vee, [1, 1], Outcome.MINIMUM, False),
    ],
)
def test_how_each_check_ends(fun, x, outcome, is_quick):
    (found, _), (first, meter) = at(whole_check, fun, x), at(certificate, fun, x)
    assert found.outcome == outcome
    assert first.outcome == (outcome if is_quick else Outcome.DOUBT) and meter.used == 3
    if outcome == Outcome.LOWER:
        assert fun(jnp.array(x) + found.vector[0]) < fun(jnp.array(x))


def test_a_well_is_no_minimum_however_steep_rounding_makes_it():
    def fun(x):
        return jnp.where(x[0] < 1, 1, 1e8 * (jitter(x) - 2) + 1e24 * jnp.sum((x - 5) ** 2))

    assert at(whole_check, fun, [5, 5])[0].outcome == Outcome.STUCK


@pytest.mark.parametrize(("edge", "expected"), [(9, 8), (3, 2), (0.3, 0.25), (1e-9, 0)])
def test_the_way_back_ends_at_the_first_point_that_can_be_trusted(edge, expected):
    fun = lambda x: jnp.sum((x - 9) ** 2) + jnp.where(x[0] > edge, 1e6 * (jitter(x) - 2), 0)

    def stage(here, meter):
        found, _ = samples.sample(here, bisections.from_start(here), 0 * here.value, meter)
        return bisections.trusted_share(here, found) * bisections.travelled(here)[0]

    assert_allclose(at(stage, fun, [8, 8]), expected)


@pytest.mark.parametrize(("slope", "reading"), [(80.0, "ROSE"), (10.0, "LOST")])
def test_a_noisy_rise_counts_if_the_model_has_predicted_it(slope, reading):
    def stage(here, meter):
        line = scan.side_of(here, jnp.int32(8), here.margin(0.01))._replace(curvature=80.0)
        before = samples.no_samples(jnp.asarray(0.01), 1.0)._replace(taken=1)
        pair = samples.Pair(1.0, 40.0, slope, 1.001, 70.0, slope)
        return samples.read(here, line, before, pair, np.False_)

    assert at(stage, bowl, [1, 1]) == samples.Reading[reading]


def test_noise_is_no_kink():
    def stage(here, meter):
        route = profile.across_kink(here, jnp.int32(0))
        return profile.walk(here, route, here.margin(0.0), meter)[0]

    assert profile.is_enclosed(at(stage, vee, [1, 1]))
    dip = lambda x: 1 + (x[1] - 1) ** 2 + 1e-6 * (x[0] != 1)
    assert not profile.is_enclosed(at(stage, dip, [1, 1]))


def test_a_model_whose_slopes_are_noise_settles_nothing():
    def stage(here, meter):
        near = probe_nearby(here, False, meter)[0]
        return is_settled(here, near), is_settled(here, near._replace(error=0.15))

    assert list(at(stage, bowl, [1 + 1e-10, 1])) == [True, False]


def test_curvature_that_rounding_made_up_is_scanned_where_f_is_noisy():
    def fun(x):
        made_up = 1e-7 * (x[0] - jax.lax.stop_gradient(x[0])) ** 2
        return tail(x) + made_up + 1e-9 * jitter(x)

    assert at(whole_check, fun, [60, 1 + 1e-10])[0].outcome == Outcome.PLATEAU


def test_a_budget_stops_the_check():
    assert at(whole_check, tail, [60, 1], limit=9)[1].used > 9


def test_the_noise_and_the_models_mismatch_are_measured():
    nearby = lambda here, meter: probe_nearby(here, True, meter)[0]
    noisy = lambda x: jnp.sum((x - 1) ** 2) + 1e-6 * jax.lax.stop_gradient(jnp.sin(1e16 * x[0]))
    assert 1e-8 < at(nearby, noisy, [1.0001, 1.0001]).noise < 2e-6
    assert_allclose(at(nearby, tail, [5, 1]).mismatch, 1 / np.e)


@pytest.mark.parametrize(("fun", "x", "decay"), [(tail, [60, 1], 1), (hinge, [4, 1], None)])
def test_a_scan_finds_the_flat_side_and_the_edge_its_kind(fun, x, decay):
    def stages(here, meter):
        scanned, _ = scan.scan_rays(here, jnp.zeros(()), np.True_, meter)
        return scanned, scanned.step[0], bisections.dies_away(here, scanned.samples, scanned.step)

    scanned, direction, dies_away = at(stages, fun, x)
    assert scanned.last_line == scan.EDGE and scanned.fall == 0 and direction[0] < 0
    assert dies_away == (decay is not None)
    if decay:
        pairs = scanned.samples.all
        edge = np.argmin(np.where(pairs.twin_step > pairs.step, pairs.step, np.inf))
        assert_allclose(-pairs.change[edge] / pairs.slope[edge] * direction[0], decay, rtol=0.01)


def test_twins_tell_a_change_from_noise():
    def judged(twins_change, twins_slope):
        pair = samples.Pair(1.0, 1.0, 2.0, 1.002, twins_change, twins_slope)
        return samples.is_real(pair, 1e-9, 1e-16), samples.is_swamped(pair, 1e-9, 1e-16, 1.0)

    assert judged(1.002**2, 2.004) == (True, False)
    assert judged(0.3, -40.0) == (False, True)


@pytest.mark.parametrize("shift", [-0.01, 1e-7])
def test_a_profile_follows_the_floor(shift):
    def walk(here, meter):
        valley = here.curvature.valley
        route = profile.along_valley(here, valley.leader(1e-8), valley.reach)
        found = profile.walk(here, route, here.margin(jnp.zeros(())), meter)[0]
        return route.leader, found.best_x, profile.runs_away(found)

    fun = bent(shift) if shift < 0 else lambda x: bent(shift)(x) - 1e-3
    leader, best, runs_away = at(walk, fun, [1e5, 1e-5], start=[1, 1])
    assert (leader, runs_away) == (0, shift < 0)
    assert_allclose(best.prod(), 1, rtol=1e-6)
    assert best[0] > 1e10 if runs_away else 0.5 < best[0] * shift < 2


@pytest.mark.parametrize("least", [1.0, -0.5])
def test_the_iterative_measure_gives_newtons_step_or_negative_curvature(least):
    curvatures, x = np.r_[least, np.linspace(1, 4, 199)], jnp.ones(200)
    problem = problem_of(lambda x: curvatures @ x**2 / 2, x)
    point = problem.evaluate((x,))
    products = hessian_products(problem, point, (x,))

    def measured():
        found = iterative.measure(Space(), point, (2 * x,), products, 2e-16, None, jnp.int32(0))
        return found.negative, found.finished, found.newton.vector[0]

    negative, finished, newton = jax.jit(measured)()
    assert (negative, finished) == (least < 0, True)
    assert negative or np.linalg.norm(curvatures * (newton + 1)) < 0.1 * np.linalg.norm(curvatures)
