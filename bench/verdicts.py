"""Does jaxls tell the truth on the models that people fit?

Each family in models.py, or frontier.py, is drawn ten times and solved at default settings, in
float32 and float64. A curve is solved by `minimize`, and again by `least_squares`. The answer is
judged in float64 by SciPy, which tries to lower f from it. The outcomes are:

    right          success at a minimum, or no success where there is none
    unsolved       no success, and the point is not clearly a minimum: truthful, but a miss
    false alarm    no success at a minimum found as well as that precision can
    false success  success where f still falls clearly, or where no minimum exists
    gave up        stopped by a budget, not by a verdict
"""

import argparse
import collections
import functools
import itertools
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxls
from bench import frontier, models
from bench.results import Table
from bench.schedules import as_on_an_accelerator

MAX_EVALUATIONS = 20_000
# The share of |f| that is still to gain: under the first it is a minimum, over the second not.
LIMITS = {"float32": (1e-6, 1e-3), "float64": (1e-12, 1e-6)}


def _frame(matrix, x, size, bounds):
    """A basis scaled by the Hessian, a start in it that is off any saddle, and the bounds in it."""
    units = np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1) ** -0.5
    if bounds is not None:
        lower, upper = (np.asarray(side, float) - x for side in bounds)
        inward = (lower >= 0) * 1.0 - (upper <= 0)
        if inward.any():
            return (
                np.diag(units),
                1e-3 * size * inward,
                scipy.optimize.Bounds(lower / units, upper / units),
            )
    curvatures, axes = np.linalg.eigh(units[:, None] * matrix * units)
    lengths = np.sqrt(np.maximum(np.abs(curvatures), 1e-14))
    return (
        units[:, None] * axes / lengths,
        0.01 * size * (curvatures[0] < -1e-6) * (np.arange(len(x)) == 0),
        None,
    )


def still_to_gain(derivatives, x, args, bounds=None):
    """Descend in variables scaled by the Hessian at x, and leave a saddle."""
    value_and_grad, hessian = derivatives
    inside = (lambda x: x) if bounds is None else (lambda x: np.clip(x, *bounds))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        start = best = float(value_and_grad(x, *args)[0])
        for _ in range(3):
            basis, z0, box = _frame(
                np.nan_to_num(np.asarray(hessian(x, *args))), x, np.sqrt(abs(best) + 1e-12), bounds
            )

            def scaled(z, x=x, basis=basis):
                value, grad = value_and_grad(inside(x + basis @ z), *args)
                return np.nan_to_num(float(value), nan=np.inf), np.nan_to_num(
                    np.asarray(grad) @ basis
                )

            fit = scipy.optimize.minimize(
                scaled,
                z0,
                jac=True,
                method="L-BFGS-B",
                bounds=box,
                options={"ftol": 1e-15, "gtol": 0, "maxfun": 100},
            )
            x, gained, best = inside(x + basis @ fit.x), best - fit.fun, min(best, fit.fun)
            if gained <= 1e-14 * abs(best):
                break
    return (start - best) / (abs(start) + 1e-6)


def outcome(success, gave_up, gain, dtype):
    """`gain` is None where no minimum exists."""
    if gave_up:
        return "gave up"
    if gain is None:
        return "false success" if success else "right"
    if success:
        return "right" if gain <= LIMITS[dtype][1] else "false success"
    return "false alarm" if gain <= LIMITS[dtype][0] else "unsolved"


def _solver(family, as_residuals, dtype, **options):
    options["maxfev"] = MAX_EVALUATIONS
    if family.bounds is not None:
        options["bounds"] = jaxls.Bounds(*(np.asarray(side, dtype) for side in family.bounds))
    residuals = lambda p, t, y: family.model(p, t) - y
    solve, fun = (jaxls.least_squares, residuals) if as_residuals else (jaxls.minimize, family.fun)

    def one(x0, args):
        found = solve(fun, x0, args, **options)
        spent = (found.status == jaxls.Status.MAXITER) | (found.status == jaxls.Status.MAXFEV)
        return found.x, found.success, spent

    return one


def with_jaxls(batched=None, **options):
    """By plain calls, or by `batched(solve)` for all draws at once."""

    def solve(family, as_residuals, draws):
        one = _solver(family, as_residuals, draws[0][0].dtype, **options)
        if batched is None:
            return [one(*draw) for draw in draws]
        return zip(*batched(one)(*jax.tree.map(lambda *rows: np.stack(rows), *draws)), strict=True)

    return solve


def with_scipy(method):
    """With exact gradients. Its fits are `least_squares`, and a box needs L-BFGS-B."""
    derivatives = functools.cache(lambda fun: jax.jit(jax.value_and_grad(fun)))
    residuals = functools.cache(lambda model: (jax.jit(model), jax.jit(jax.jacfwd(model))))

    def solve(family, as_residuals, x0, args):
        typed = lambda function, *rest: (
            lambda x: jax.tree.map(np.float64, function(x.astype(x0.dtype), *rest))
        )
        sides = (np.broadcast_to(side, x0.shape) for side in family.bounds or (-np.inf, np.inf))
        box, start = scipy.optimize.Bounds(*sides), np.float64(x0)
        with warnings.catch_warnings(action="ignore"):
            if as_residuals:
                model, jacobian = (typed(function, args[0]) for function in residuals(family.model))
                found = scipy.optimize.least_squares(
                    lambda x: model(x) - np.float64(args[1]), start, jacobian, box
                )
            else:
                options = (
                    {"method": "L-BFGS-B", "bounds": box} if family.bounds else {"method": method}
                )
                found = scipy.optimize.minimize(
                    typed(derivatives(family.fun), *args), start, jac=True, **options
                )
        return found.x, found.success, found.status == int(not as_residuals)

    return lambda family, as_residuals, draws: [solve(family, as_residuals, *d) for d in draws]


def judge(families, solve, seeds):
    """The count of each outcome. It prints each solve that is not right."""
    counts = collections.Counter()
    for name, family in families.items():
        derivatives = jax.jit(jax.value_and_grad(family.fun)), jax.jit(jax.hessian(family.fun))
        forms = (False, True) if family.model else (False,)
        for as_residuals, dtype in itertools.product(forms, LIMITS):
            drawn = (family.draw(np.random.default_rng(seed)) for seed in seeds)
            typed = [[np.asarray(a, dtype) for a in draw] for draw in drawn]
            draws = [(x0, tuple(args)) for x0, *args in typed]
            with jax.enable_x64(dtype == "float64"):
                ends = list(solve(family, as_residuals, draws))
            for seed, (x, success, gave_up), (_, args) in zip(seeds, ends, draws, strict=True):
                wide = np.asarray(x, float), [a.astype(float) for a in args]
                gain = None
                if family.has_minimum:
                    gain = still_to_gain(derivatives, *wide, family.bounds)
                counts[kind := outcome(success, gave_up, gain, dtype)] += 1
                if kind != "right":
                    print(f"  {kind}: {name}, {dtype}, seed {seed}{', a fit' * as_residuals}")
        jax.clear_caches()
    return counts


def _staged(one):
    def batch(*draws):
        with as_on_an_accelerator(fewest_lanes=1):
            return jax.jit(jax.vmap(one))(*draws)

    return batch


OUTCOMES = "right", "false success", "false alarm", "unsolved", "gave up"
SETS = {"models": models.FAMILIES, "valleys": frontier.FAMILIES}
SOLVERS = {
    "jaxls": with_jaxls(),
    "jaxls under `vmap`": with_jaxls(jax.vmap),
    "jaxls under `jit(vmap)`": with_jaxls(lambda one: jax.jit(jax.vmap(one))),
    "jaxls by the accelerator's schedule": with_jaxls(_staged),
    "SciPy BFGS and `least_squares`": with_scipy("BFGS"),
    "SciPy L-BFGS-B and `least_squares`": with_scipy("L-BFGS-B"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--tuning", action="store_true", help="the draws that jaxls was tuned on")
    options = parser.parse_args()
    draws, seeds = (
        ("tuning draws", range(10)) if options.tuning else ("new draws", range(2000, 2010))
    )
    table = Table("accuracy", "Verdicts", "solver, set", *OUTCOMES)
    for name, solver in itertools.product(options.sets, options.only):
        counts = judge(SETS[name], SOLVERS[solver], seeds)
        table.row(f"{solver}, {name}, {draws}", *(counts[kind] for kind in OUTCOMES))
