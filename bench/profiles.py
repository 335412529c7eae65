"""Do the ends of `intervals` agree with root-finding on the profile?

Each likelihood has a wall, where it turns NaN or infinite, or a bound. Its profiles are known in
closed form or by one more root, and SciPy finds their crossings in float64. An end is right if it
is within a share of its distance from the minimum: 1e-6 in float64, and 3e-3 in float32.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxls
from bench.results import Table

RISE = scipy.stats.chi2.ppf(0.95, 1) / 2
SHARES = {np.float64: 1e-6, np.float32: 3e-3}


class Likelihood(NamedTuple):
    fun: Any  # of (p, data, xp)
    data: Any
    best: Any
    given: Any  # (k, value) ↦ the best p that has this value as its entry k
    edges: Any  # the least and the greatest value of each entry
    bounds: Any = None


def poisson(mean, count, xp):
    return mean - count - count * xp.log(mean / count)


def on_and_off(p, data, xp=jnp):
    return poisson(p[0] + p[1], data[0], xp) + poisson(data[2] * p[1], data[1], xp)


def counts(rng, is_bounded, fun=on_and_off):
    """A signal and a background, whose sum is under a logarithm."""
    on, off, time = data = 1.0 + rng.poisson(10 ** rng.uniform(-0.5, 2, 3) * [1, 1, 0.03])
    least = 0 if is_bounded else -np.inf

    def given(k, value):
        if k == 1:
            return [max(on - value, least), value]
        half = (on + off - (1 + time) * value) / (2 * (1 + time))
        return [value, half + np.sqrt(half**2 + off * value / (1 + time))]

    best = given(0, max(on - off / time, least))
    bounds = jaxls.Bounds(np.array([0, -np.inf])) if is_bounded else None
    return Likelihood(fun, data, best, given, [(least, np.inf), (0, np.inf)], bounds)


def walled(p, data, xp=jnp):
    return xp.where((p[0] + p[1] > 0) & (p[1] > 0), on_and_off(p, data, xp), xp.inf)


def normal(p, data, xp=jnp):
    return data[0] / 2 * (xp.log(p[1] / data[2]) + (data[2] + (p[0] - data[1]) ** 2) / p[1])


def few_points(rng):
    """A mean and a variance, in any units."""
    unit = 10 ** rng.uniform(-4, 4)
    _, mean, variance = data = np.array([rng.integers(2, 9), unit * rng.normal(), unit**2])
    given = lambda k, value: [mean, value] if k else [value, variance + (value - mean) ** 2]
    return Likelihood(normal, data, [mean, variance], given, [(-np.inf, np.inf), (0, np.inf)])


def shares(p, data, xp=jnp):
    return -data @ xp.log(xp.array([p[0], p[1], 1 - p[0] - p[1]]) * data.sum() / data)


def three_classes(rng):
    """Two shares, whose sum must stay under 1."""
    data = 1.0 + rng.poisson(10 ** rng.uniform(-1, 1.7, 3))

    def given(k, value):
        other = (1 - value) * data[1 - k] / (data[1 - k] + data[2])
        return [other, value] if k else [value, other]

    return Likelihood(shares, data, data[:2] / data.sum(), given, [(0, 1)] * 2)


def excess(p, data, xp=jnp):
    return p[0] - data[0] * xp.log1p(p[0] / data[1])


def upper_limit(rng):
    """A signal at its bound of 0, on a known background of any size."""
    background = 10 ** rng.uniform(0, 6)
    data = np.array([np.floor(background - rng.uniform(0, 1) * background**0.5), background])
    return Likelihood(excess, data, [0.0], lambda k, v: [v], [(0, np.inf)], jaxls.Bounds(0))


KINDS = {
    "counts": lambda rng: counts(rng, False),
    "counts, bounded": lambda rng: counts(rng, True),
    "counts, infinite wall": lambda rng: counts(rng, False, walled),
    "variance": few_points,
    "shares": three_classes,
    "upper limit": upper_limit,
}


def true_end(case, k, sign):
    centre, edge = case.best[k], case.edges[k][sign > 0]
    height = lambda p: case.fun(np.array(p), case.data, np)
    over = lambda value: height(case.given(k, value)) - height(case.best) - RISE
    for j in range(1, 50):
        far = (
            centre + sign * 2.0 ** (2 * j - 30) if np.isinf(edge) else edge + (centre - edge) / 2**j
        )
        if over(far) > 0:
            return scipy.optimize.brentq(over, centre, far, xtol=1e-300, rtol=1e-13)
    return edge


def is_right(kind, seed, dtype):
    case = KINDS[kind](np.random.default_rng(seed))
    with jax.enable_x64(dtype is np.float64):
        args = (dtype(case.data),)
        x = jaxls.minimize(case.fun, dtype(case.best), args, bounds=case.bounds, jit=False).x
        found = jaxls.intervals(case.fun, x, args, bounds=case.bounds)
    wanted = np.array([[true_end(case, k, sign) for k in range(len(x))] for sign in (-1, 1)])
    errors = np.abs(np.array(found[:2]) - wanted)
    reach = np.maximum(np.abs(wanted - case.best), 0.01 * np.ptp(wanted, axis=0))
    return bool(found.success and np.all(errors <= SHARES[dtype] * reach))


if __name__ == "__main__":
    table = Table("accuracy", "Ends of profile intervals", "precision", "right, of 204", *KINDS)
    for dtype in SHARES:
        right = [sum(is_right(kind, seed, dtype) for seed in range(34)) for kind in KINDS]
        table.row(dtype.__name__, sum(right), *right)
