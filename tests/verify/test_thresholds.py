"""Each threshold of the check has a case that holds with it, and fails once it is spoiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls
from jaxls import Status
from jaxls._backend.numpy import run
from jaxls._problem.space import Space
from jaxls._verify import certificate, iterative, profile, samples, scan, thresholds
from jaxls._verify.certificate import Outcome
from tests.problems import each_of
from tests.verify.cases import NOISE, T, at, bent, bowl, hinge, jitter, tail, whole_check

CASES = {}


def needs(**spoiled):
    """Register a case under each threshold that it needs, with a value that disables it."""

    def register(case):
        CASES.update({name: (case, value) for name, value in spoiled.items()})
        return case

    return register


def solve(fun, x0, **options):
    return jaxls.minimize(fun, np.array(x0, float), jit=False, **{"maxfev": 1500} | options)


def misfit(curve, y):
    return lambda p: jnp.sum((curve(T, *p) - y) ** 2)


def outcome(fun, x, start=(0, 0)):
    return at(whole_check, fun, x, start)[0].outcome


def nearby(here, meter):
    return certificate.probe_nearby(here, True, meter)[0]


@needs(VALUE_ULPS=0)
def a_gain_under_the_last_digit_of_f_is_not_asked_for():
    assert outcome(lambda x: 1 + 1e-18 * (x[0] - 5) ** 2 + x[1] ** 2, [1, 0]) == Outcome.MINIMUM


@needs(NEIGHBOURS=1, NOISE_MARGIN=1)
def the_margin_covers_the_noise_wherever_x_lies():
    def margins(here, meter):
        def margin(shift):
            moved = here._replace(point=here.problem.evaluate((here.point.x[0] + shift,)))
            return here.margin(nearby(moved, meter).noise)

        return jax.lax.map(margin, np.linspace(0, 1e-12, 100))

    found = at(margins, lambda x: bowl(x) + 1e-6 * jitter(x), [1, 1])
    assert np.mean(found > 3e-6) > 0.9


@needs(FARTHEST_NEIGHBOUR=1)
def neighbours_stay_near_in_sixteen_bits():
    x, eps = (jnp.ones(9, jnp.bfloat16),), float(jnp.finfo(jnp.bfloat16).eps)
    assert (
        abs(certificate.neighbour(Space(), x, (jnp.zeros(9),), eps, jnp.int32(0))[0]).max() < 0.01
    )


@needs(SWAMPED=1e9)
def a_hollow_in_noise_is_no_minimum():
    assert outcome(lambda x: bowl(x) + jitter(x), [1, 1], start=[1, 1]) == Outcome.STUCK


@needs(FELT=1)
def a_region_of_minima_claims_no_accuracy():
    found = solve(lambda x: 1 + jnp.maximum(3 - x[0], 0) ** 4 + (x[1] - 1) ** 2, [0, 0])
    assert found.success and np.isposinf(found.accuracy)


@needs(NEGLIGIBLE=0.0)
def a_crawl_toward_a_singular_root_ends():
    def powell(x):
        squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
        return jnp.sum(squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4)

    found = solve(powell, np.add.outer([3, -1, 0, 1], np.linspace(0, 1, 50)), maxfev=6000)
    assert found.success and found.fun < 1e-24


@needs(HEADS_FOR_ZERO=1e9)
def a_flat_minimum_at_zero_is_measured_against_the_start():
    assert solve(lambda x: jnp.sum(x**4), [1, 2]).accuracy < 1e-8


@needs(LEADING=1e-30, MAX_AXES=0, MAX_STATIONS=3, CORRECTIONS=1)
def a_crawl_along_a_bent_valley_ends_and_names_its_leader():
    found = solve(bent(-0.01), [1, 1])
    assert found.status == Status.PLATEAU and found.runaway.tolist() == [True, False]


@needs(PIVOT=0, MAX_SCANS=1)
def a_saddle_with_next_to_no_diagonal_is_left():
    found = solve(lambda x: x[0] * x[1] + 1e-30 * x[0] ** 2 + jnp.sum(x**4), [0, 0])
    assert found.success and abs(found.fun + 1 / 8) < 1e-12


@needs(SAME_SCALE=1)
def the_scatter_of_an_estimated_diagonal_is_not_taken_for_units():
    metric = lambda here, meter: iterative.metric_of(here.curvature.scales)[0]
    chain = lambda x: jnp.sum(jnp.diff(x) ** 2) + x @ x
    found = at(metric, chain, np.ones(200), start=np.zeros(200))
    assert found.max() < 1.001 * found.min()


@needs(CAME_BACK=1, THOROUGH_PRODUCTS=0)
def weak_negative_curvature_among_many_unknowns_is_found():
    rod = lambda x: jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - 2 * (np.pi / 501) ** 2 * x @ x
    assert at(lambda here, _: here.curvature.negative, rod, np.zeros(500), np.zeros(500))


@needs(FOLLOWS=1e9, FOLLOWS_CLOSELY=1e9)
def a_tail_follows_the_model_loosely_and_an_overshoot_does_not():
    def follows(here, meter):
        near = nearby(here, meter)
        # With no limit on the distance or the gain, only the mismatch keeps x from being settled.
        lax = here._replace(
            rtol=jnp.inf,
            tolerable_gain=jnp.inf,
            curvature=here.curvature._replace(firmness=jnp.ones(1)),
        )
        closely = certificate.is_settled(lax, near._replace(error=0.0))
        return jnp.stack([certificate.follows_model(here, near), closely])

    assert at(follows, tail, [5, 1]).tolist() == [True, False]
    assert not at(follows, lambda x: jnp.sum(jnp.hypot(1, x)), [0.8, 0]).any()


@needs(FLAT=1)
def a_change_of_a_few_margins_is_no_response():
    # Outward, f is flat but for its last digits.
    ripple = lambda x: tail(x) + 3e-15 * jnp.clip(x[0] - 70, 0, 1)
    assert outcome(ripple, [60, 1]) == Outcome.PLATEAU


@needs(RISEN=1)
def a_fall_that_noise_hides_is_seen_from_inside():
    assert outcome(bent(-0.01), [1e17, 1e-17], start=[1, 1]) == Outcome.PLATEAU


@needs(GROWTH=1000)
def a_scan_does_not_step_over_a_dip_in_a_flat_direction():
    fun = lambda x: 1 + x[1] ** 2 - jnp.maximum(0.45**2 - (x[0] - 1.5) ** 2, 0) ** 2
    assert outcome(fun, [1, 0]) == Outcome.LOWER


@needs(SHARP=0.9)
def a_tail_that_was_far_overshot_is_no_hinge():
    assert outcome(tail, [1e4, 1]) == Outcome.PLATEAU


@needs(MAX_SAMPLES=1, FARTHEST=1, LOCAL=1e9)
def a_tail_that_begins_beyond_zero_is_found():
    assert outcome(lambda x: tail(x + np.array([40, 0])), [20, 1]) == Outcome.PLATEAU


@needs(FARTHEST_UNFELT=4)
def a_saturated_model_is_led_back_to_the_data():
    step = lambda t, height, at: height * jnp.tanh(t + 200 - at)
    assert solve(misfit(step, np.tanh(T - 1) + NOISE / 50), [1, 1]).fun < 0.1


@needs(AGREES=1e9)
def rounding_far_along_an_unused_variable_is_not_a_better_fit():
    y, cancels = (
        2 * T + NOISE / 9,
        lambda t, a, unused: (a + jnp.exp(unused)) * t - jnp.exp(unused) * t,
    )
    found = solve(misfit(cancels, y), [1, 0.5])
    assert found.success and abs(found.fun - np.linalg.lstsq(T[:, None], y)[1][0]) < 1e-9


@needs(TWIN=1e-30)
def a_fall_that_its_slope_does_not_explain_is_not_real():
    def is_real(here, meter):
        margin = here.margin(jnp.zeros(()))
        side = scan.side_of(here, jnp.int32(2), margin)
        pair, _, _ = samples.measure(here, side, jnp.asarray(0.3), margin, meter)
        return pair.change < 0, samples.is_real(pair, margin, here.eps)

    stairs = lambda x: 1 + 1e-6 * jnp.sin(jnp.floor(1e6 * x[0])) + x[1] ** 2
    assert tuple(at(is_real, stairs, [1.0000025, 0])) == (True, False)


@needs(BISECTIONS=2, INWARD=0)
def the_flat_side_of_a_hinge_is_a_minimum():
    assert outcome(hinge, [4, 1]) == Outcome.MINIMUM


@needs(STRIDE=16)
def a_valley_that_narrows_beyond_the_precision_runs_away():
    logarithm = lambda t, a, b, c: a * jnp.log(t + b) + c
    assert solve(misfit(logarithm, T + T**2 / 50 + NOISE / 1e3), [1, 1, 0]).status == Status.PLATEAU


@needs(MAX_POWER=0, STEADY=2, LONG_SOLVE=2**20)
def a_valley_along_which_variables_grow_at_two_rates_is_followed():
    s = np.geomspace(1, 50, 40)
    y = 30 * s**-0.7 * np.exp(0.03 * np.log(s) ** 2)
    lognormal = lambda p: jnp.exp(p[0] - ((np.log(s) - p[1]) / p[2]) ** 2 / 2) - y
    assert jaxls.least_squares(lognormal, [4.0, -1, 2], maxiter=300).status == Status.PLATEAU


@needs(FAR_GROWN=1e30)
def a_runaway_into_noise_is_no_redundancy():
    noisy = lambda x: bent(0)(x) + jnp.where(abs(x[0] - 1e8) > 1e6, 1e-3 * (2 + jitter(x)), 0)
    assert outcome(noisy, [1e8, 1e-8], start=[1, 1]) == Outcome.PLATEAU


@needs(STOPPED_DIGITS=9)
def a_large_solve_whose_f_has_stopped_falling_is_checked():
    curvatures = np.geomspace(1e-5, 1, 200)
    assert solve(lambda x: 1e9 + curvatures @ (x - 1) ** 2, np.zeros(200), maxiter=900).success


@needs(QUICK_WAIT=1)
def a_long_solve_with_no_inquiry_is_not_ended_by_a_valley_on_its_way():
    steep = lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    found = solve(steep, [-8, 64], verify="quick")
    assert found.success and found.nit > 128


@needs(LEVEL_STATIONS=1)
def one_level_station_does_not_end_a_side():
    def outward(here, meter):
        route = profile.along_valley(here, jnp.int32(0), here.curvature.valley.reach)
        return profile.walk(here, route, here.margin(0.0), meter)[0].outward.ending

    fun = lambda x: (x[0] * x[1] - 1) ** 2 + jnp.maximum(x[0] - 25, 0) ** 2 + 1
    assert at(outward, fun, [10, 0.1], start=[1, 1]) == profile.Ending.ROSE


@needs(ALIGNED=0)
def a_kink_in_one_variable_is_crossed():
    joined = lambda t, at, level, right: level + jnp.where(t < at, -1, right) * (t - at)
    y = np.asarray(joined(T, T[10], 1, 2)) - 0.5 * (T[10] == T) + NOISE / 50
    assert solve(misfit(joined, y), [3, 0, 1]).success


@needs(TIGHTEN=1)
def many_unknowns_are_seldom_checked_in_vain():
    curvatures = np.geomspace(1, 300, 100)
    found = solve(lambda x: curvatures @ jnp.cosh(x - 1), np.zeros(100))
    assert found.success and found.nhvp < 150


# Half and double must pass too. These have limits, which the values in their place come near.
NEAR_LIMITS = {
    # With two probes, or a margin of 2, the noise escapes in over a tenth of the places.
    "NEIGHBOURS": (3, 8),
    "NOISE_MARGIN": (3, 8),
    "FOLLOWS": (0.4, 0.625),  # over a tail's 1/e, and under the overshoot's miss
    "STEADY": (0.225, 0.56),  # under 1/STRIDE
    "STOPPED_DIGITS": (1 / 3, 5 / 6),  # a share of the digits, so under 1
    # Ratios over 1, so it is their logarithms that are halved and doubled.
    "SHARP": (1.4**0.5, 1.4**2),
    "STRIDE": (1.75**0.5, 1.75**2),
}


@each_of([name for name in vars(thresholds) if name.isupper()], quick=["PIVOT", "SHARP"])
def test_a_threshold_is_needed_and_not_finely_tuned(name, monkeypatch):
    (case, spoiled), value = CASES[name], getattr(thresholds, name)

    def with_value(value):
        monkeypatch.setattr(thresholds, name, value)
        # Thresholds are read when the solver is traced, and such a trace must not be kept.
        monkeypatch.setattr(run, "_translated", functools.cache(run._translated.__wrapped__))
        case()

    case()
    half = round(value / 2) if isinstance(value, int) else value / 2
    for other in NEAR_LIMITS.get(name, (half, 2 * value)):
        with_value(other)
    with pytest.raises(AssertionError):
        with_value(spoiled)
