"""The evaluations that each direction needs with each search, and Newton with each modification."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench import workloads
from bench.timing import row, saved_as, table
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
    print(
        f"\nEach cell is the median number of evaluations to a gradient of {GTOL:g}: from {SIZE} "
        f"random starts of Rosenbrock's function in 4 variables / on {SIZE} peak fits. A dash "
        "means that half or more did not get there. Hessians are not counted."
    )
    table("Directions and searches", "search", *(f"`{name}`" for name in directions))
    row("the default", *(_cell(name) for name in directions))
    for name in SEARCHES.split():
        search = getattr(jaxls.searches, name)()
        row(f"`{name}`", *(_cell(getattr(jaxls, direction)(search)) for direction in directions))
    repairs = [getattr(jaxls.modifications, name)() for name in MODIFICATIONS.split()]
    table("Newton", *(f"`{name}`" for name in MODIFICATIONS.split()))
    row(*(_cell(jaxls.newton(modification=repair)) for repair in repairs))


if __name__ == "__main__":
    with saved_as(Path(sys.argv[1]) if sys.argv[1:] else None, "Evaluations"):
        main()
