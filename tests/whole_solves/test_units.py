"""Float32 solves whose variables have odd units, or lie far from the origin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxls
from jaxls.manifolds import Euclidean, SpecialOrthogonal


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("n", [2, 200])
def test_a_variable_that_starts_at_zero_may_have_far_larger_units(n):
    fun = lambda x: (x[0] / 1e12 - 0.1) ** 2 + jnp.sum((x[1:] - 1) ** 2) + 4
    result = jaxls.minimize(fun, np.zeros(n))
    assert result.success
    assert_allclose(result.x[0], 1e11, rtol=1e-3)


def test_an_alignment_in_nanometres_is_as_accurate_as_it_says():
    rng, turn = np.random.default_rng(0), Rotation.from_rotvec([0.4, -1, 0.7]).as_matrix()
    points = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3))
    before, after = np.float32(1e-9 * points), np.float32(1e-9 * (points @ turn.T + 3))
    fun = lambda x: jnp.sum((before @ x[0].T + x[1] - after) ** 2)
    start, manifold = (np.eye(3), np.zeros(3)), (SpecialOrthogonal(), Euclidean())
    result = jaxls.minimize(fun, start, manifold=manifold)
    assert result.success
    assert_allclose(result.x[0], turn, atol=2e-3)


def test_a_narrow_minimum_far_out_is_not_taken_for_a_kink():
    result = jaxls.minimize(lambda x: jnp.sqrt(100 + (x - 1e6 - 30) ** 2), 1e6)
    assert result.success and abs(result.x - 1e6 - 30) < 0.5


@pytest.mark.parametrize("datum", [3.3, 0.7, 100.0])
def test_a_valley_that_narrows_beyond_the_precision_is_no_minimum(datum):
    # The likelihood of one point grows without limit as its spread shrinks.
    fun = lambda p: p[1] + (datum - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2
    assert not jaxls.minimize(fun, np.zeros(2)).success


def test_the_multipliers_of_two_far_discs():
    disc = lambda centre: jaxls.Constraint(lambda x: jnp.sum((x - 1e5 - centre) ** 2), upper=100)
    discs = [disc(np.float32([0, 0])), disc(np.float32([19, 0]))]
    result = jaxls.minimize(lambda x: x[1] - 1e5, 1e5 + np.array([3.0, 2]), constraints=discs)
    depth = np.sqrt(100 - 9.5**2)
    assert result.success
    assert_allclose(result.x - 1e5, [9.5, -depth], atol=0.03)
    assert_allclose(result.multipliers, -1 / (4 * depth), rtol=0.01)
