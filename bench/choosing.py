"""The evaluations that each direction needs with each search, and Newton with each modification."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench import workloads
from bench.results import Table
from bench.workloads import GTOL

DIRECTIONS = "steepest_descent conjugate_gradient lbfgs bfgs dfp sr1 ssbroyden newton newton_cg"
SEARCHES = """backtracking interpolating nonmonotone goldstein wolfe strong_wolfe more_thuente
hager_zhang exact"""
MODIFICATIONS = "eigen_clip eigen_flip eigen_shift cholesky_shift modified_ldl modified_indefinite"
SIZE = 100

PEAK = workloads.peak(SIZE)
STARTS = jnp.concatenate([workloads.rosen(4, SIZE).starts, PEAK.starts])


def _either(x, is_peak, y):
    return jax.lax.cond(is_peak, PEAK.fun, lambda x, _: workloads.rosenbrock(x), x, y)


def _cell(method):
    args = np.repeat([False, True], SIZE), jnp.tile(PEAK.args[0], (2, 1))
    result = jaxls.minimize_batch(_either, STARTS, args, method=method, gtol=GTOL, threads=1)
    medians = np.median(np.where(result.success, result.nfev, np.inf).reshape(2, SIZE), 1)
    return " / ".join(f"{median:.0f}" if np.isfinite(median) else "–" for median in medians)


def main():
    directions = DIRECTIONS.split()
    title = "Median evaluations on Rosenbrock's function / on peak fits"
    row = Table("choosing", title, "search", *(f"`{name}`" for name in directions)).row
    row("the default", *(_cell(name) for name in directions))
    for name in SEARCHES.split():
        search = getattr(jaxls.searches, name)()
        row(f"`{name}`", *(_cell(getattr(jaxls, direction)(search)) for direction in directions))
    repairs = [getattr(jaxls.modifications, name)() for name in MODIFICATIONS.split()]
    table = Table(
        "choosing",
        "Newton's modifications",
        "method",
        *(f"`{name}`" for name in MODIFICATIONS.split()),
    )
    table.row("`newton`", *(_cell(jaxls.newton(modification=repair)) for repair in repairs))


if __name__ == "__main__":
    main()
