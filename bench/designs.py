"""Constrained problems as people write them: in their own units, from a careless start.

Each family has one limit b. Its answer x(b) is a closed form or SciPy's, and differences of that
give the true multiplier and dx/db. Each draw is solved at default settings, in float32 and float64.
It is right if it is a success with all of those right, or `INFEASIBLE` where no point is feasible.
"""

import argparse
import collections
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from bench.results import Table

FAMILIES = {}
TOLERANCE = {"float32": 1e-2, "float64": 1e-5}  # relative


class Design(NamedTuple):
    fun: Callable  # of (x, data)
    limited: Callable  # of (x, data): the one number that b limits
    side: str  # "lower", "upper" or "equals"
    answer: Callable | None  # (data, b) -> x, or None if no point is feasible
    draw: Callable  # (rng, far) -> x0, data, b. An origin can be `far` away in this precision.
    bounds: tuple | None = None
    others: Callable | None = None  # of (x, data): further rows, each at least 0
    origin: Callable = lambda data: 0  # from which the size of x is measured


def design(*fields, into=FAMILIES, **named):
    def register(draw):
        into[draw.__name__] = Design(*fields, draw, **named)

    return register


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def level(excess, low, high):
    return scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-15, maxiter=500)


@design(
    lambda x, _: 2 * np.pi * x[0] * (x[0] + x[1]),
    lambda x, _: np.pi * x[0] ** 2 * x[1],
    "lower",
    lambda _, b: (b / 2 / np.pi) ** (1 / 3) * np.array([1, 2]),
    bounds=(1e-3, np.inf),
)
def can(rng, far):
    return np.ones(2) * decades(rng, -1, 1), np.zeros(1), decades(rng, 0, 6)


@design(
    lambda x, d: d[0] @ x,
    lambda x, d: jnp.prod(x ** d[1]),
    "lower",
    lambda d, b: d[1] / d[0] * (b / np.prod((d[1] / d[0]) ** d[1])) ** (1 / d[1].sum()),
    bounds=(1e-6, np.inf),
)
def cheapest_inputs(rng, far):
    return np.ones(3), [decades(rng, -0.5, 0.5, 3), rng.uniform(0.4, 1.5, 3)], decades(rng, 1, 7)


@design(
    lambda x, d: jnp.sum((x - d[1]) ** 2),
    lambda x, d: jnp.sum((x - d[0]) ** 2),
    "upper",
    lambda d, b: d[0] + b**0.5 * (d[1] - d[0]) / np.linalg.norm(d[1] - d[0]),
    origin=lambda d: d[0],
)
def disc_on_a_map(rng, far):
    centre = far * rng.uniform(0.3, 1, 2)
    return centre + 0.1, [centre, centre + rng.uniform(3, 6, 2)], rng.uniform(1, 4)


@design(
    lambda x, v: jnp.sum((x - v) ** 2),
    lambda x, _: jnp.sum(x),
    "equals",
    lambda v, b: np.maximum(v - np.max((np.cumsum(np.sort(v)[::-1]) - b) / np.arange(1, 9)), 0),
    bounds=(0, np.inf),
)
def simplex(rng, far):
    return np.full(8, 0.125), rng.normal(size=8), 1.0


@design(
    lambda x, d: -d[0, :5] @ x,
    lambda x, d: d[1, :5] @ x,
    "upper",
    lambda d, b: scipy.optimize.linprog(-d[0, :5], d[1:, :5], np.r_[b, d[2:, 5]]).x,
    others=lambda x, d: jnp.r_[d[2:, 5] - d[2:, :5] @ x, x],
)
def production_plan(rng, far):
    units, table = (
        decades(rng, 0, 6),
        np.r_[rng.uniform(10, 50, (1, 6)), rng.uniform(0.5, 5, (4, 6))],
    )
    table[:, 5] = units * rng.uniform(1, 3, 5)
    return np.zeros(5), table, units


def _best_return(d, b):
    x = np.linalg.solve(d[1:], d[0])
    return x * np.sqrt(b / (d[0] @ x))


@design(lambda x, d: -d[0] @ x, lambda x, d: x @ d[1:] @ x, "upper", _best_return)
def portfolio_in_dollars(rng, far):
    factors = 0.12 * rng.normal(size=(6, 3))
    risk = factors @ factors.T + np.diag(rng.uniform(0.01, 0.06, 6))
    return np.full(6, 1 / 6), np.r_[rng.uniform(0.02, 0.12, (1, 6)), risk], decades(rng, -1, 5) ** 2


@design(
    lambda x, gain: -jnp.sum(jnp.log1p(gain * x)),
    lambda x, _: jnp.sum(x),
    "upper",
    lambda g, b: np.maximum(
        level(lambda w: np.maximum(w - 1 / g, 0).sum() - b, 0, 2 * b + 1 / g.min()) - 1 / g, 0
    ),
    bounds=(0, np.inf),
)
def power_over_channels(rng, far):
    watts = decades(rng, -4, 3)
    return np.zeros(10), decades(rng, 0, 2, 10) / watts, watts


@design(
    lambda t, d: jnp.sum((t - d[0]) ** 2),
    lambda t, _: t[1] - t[0],
    "lower",
    None,
    others=lambda t, d: d[1:] - (t[1] - t[0]),
)
def dates_that_conflict(rng, far):
    year = far * rng.uniform(0.3, 1)
    return year + np.arange(2), [year, rng.uniform(0.5, 1.5)], 2.0


def outcome(family, data, b, dtype, infeasible, success, x, multiplier, slope=None):
    if family.answer is None:
        return "false success" if success else "right" if infeasible else "unsolved"
    if not success:
        return "unsolved"
    best, below, above = (family.answer(data, b * (1 + h)) for h in (0, -1e-4, 1e-4))
    with jax.enable_x64(True):
        price = float(family.fun(above, data) - family.fun(below, data)) / (2e-4 * b)
        worth = abs(float(family.fun(best, data))) / b
    size, tolerance = np.abs(best - family.origin(data)).max(), TOLERANCE[dtype]
    if not np.abs(x - best).max() <= tolerance * size:
        return "false success"
    if not abs(multiplier - price) <= 3 * tolerance * (abs(price) or worth):
        return "wrong multiplier"
    if (
        slope is not None
        and not np.abs(slope * b - (above - below) / 2e-4).max() <= 3 * tolerance * size
    ):
        return "wrong derivative"
    return "right"


def with_jaxls(family, derivatives):
    def solve(x0, data, b):
        rows = [jaxls.Constraint(family.limited, **{family.side: b})]
        rows += [jaxls.Constraint(family.others, lower=0)] if family.others else []
        r = jaxls.minimize(
            family.fun,
            x0,
            (data,),
            bounds=family.bounds and jaxls.Bounds(*family.bounds),
            constraints=rows,
        )
        return r.x, (r.nfev, r.status == jaxls.Status.INFEASIBLE, r.success, r.x, r.multipliers[0])

    @jax.jit
    def differentiated(x0, data, b):
        _, slope, found = jax.jvp(
            lambda b: solve(x0, data, b), (b,), (jnp.ones_like(b),), has_aux=True
        )
        return *found, slope

    return differentiated if derivatives else lambda *drawn: solve(*drawn)[1]


def judge(families, seeds, derivatives=False, solver=with_jaxls):
    """The count of each outcome, and every solve's evaluations."""
    total, costs = collections.Counter(), []
    for family in families.values():
        for dtype in TOLERANCE:
            counts, solve = collections.Counter(), solver(family, derivatives)
            for seed in seeds:
                drawn = family.draw(np.random.default_rng(seed), np.finfo(dtype).eps ** -0.45)
                x0, data, b = (np.asarray(a, dtype) for a in drawn)
                with jax.enable_x64(dtype == "float64"):
                    cost, *found = jax.device_get(solve(x0, data, b))
                counts[outcome(family, data.astype(float), float(b), dtype, *found)] += 1
                costs.append(int(cost))
            total += counts
        jax.clear_caches()
    return total, costs


OUTCOMES = "right", "unsolved", "false success", "wrong multiplier", "wrong derivative"
CALLS = {"plain calls": False, "under `jit` and `jvp`": True}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="seed. jaxls was tuned on 0 to 9.")
    parser.add_argument("--only", nargs="+", choices=CALLS, default=CALLS)
    options = parser.parse_args()
    table = Table("accuracy", "Constrained designs", "calls", *OUTCOMES, "median evaluations")
    for name in options.only:
        total, costs = judge(FAMILIES, range(options.first, options.first + 10), CALLS[name])
        label = f"{name}, seeds from {options.first}"
        table.row(label, *(total[kind] for kind in OUTCOMES), int(np.median(costs)))
