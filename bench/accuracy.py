"""Solve NIST's certified fits and the CUTEst problems with jaxls and its peers."""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib import pyplot

import jaxls
from bench import cutest, nist, peers
from bench.timing import row, saved_as, table
from bench.workloads import GTOL

MAXITER, MAX_DENSE = 5000, 200
DENSE = "bfgs", "newton", "trust_region", "SciPy BFGS", "SciPy trust-exact"


def _ours(method, **options):
    def solve(fun, x0):
        result = jaxls.minimize(fun, x0, method=method, **options)
        return result.x, bool(result.success), int(result.nfev)

    return solve


@functools.lru_cache(1)
def _derivatives(fun):
    return jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))


def _scipy(method, **options):
    def solve(fun, x0):
        first, second = _derivatives(fun)
        given = {"hess": lambda x: np.asarray(second(x))} if method == "trust-exact" else {}
        try:
            result = scipy.optimize.minimize(
                lambda x: tuple(map(np.array, first(x))),
                np.array(x0),
                method=method,
                jac=True,
                options=options,
                **given,
            )
        except (ValueError, np.linalg.LinAlgError):  # it refuses a non-finite Hessian
            return x0, False, 0
        return result.x, result.success, result.nfev

    return solve


def _jax_peer(build):
    def solve(fun, x0):
        x, evaluations = jax.jit(build(fun))(x0)
        return x, True, int(evaluations)

    return solve


def _curve_fit(fit, x0):
    return jaxls.curve_fit(lambda x, *b: fit.model(jnp.stack(b), x), fit.x, fit.y, x0)


def _our_curve_fit(fit, x0):
    result = _curve_fit(fit, x0)
    return result.x, bool(result.success), int(result.nfev)


def _scipy_curve_fit(fit, x0):
    model, jacobian = (
        lambda x, *b, f=f: np.asarray(f(np.array(b), x))
        for f in (jax.jit(fit.model), jax.jit(jax.jacfwd(fit.model)))
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.curve_fit(
                model, fit.x, fit.y, x0, jac=jacobian, full_output=True
            )
    except RuntimeError:
        return x0, False, 0
    return found[0], True, found[2]["nfev"]


def nist_solvers():
    ours = {name: _ours(name) for name in ("lbfgs", "newton", "trust_region")}
    theirs = {f"SciPy {name}": _scipy(name) for name in ("BFGS", "trust-exact", "L-BFGS-B")}
    on_sums = {"default": _ours(None)} | ours | theirs
    return {"curve_fit": _our_curve_fit, "SciPy curve_fit": _scipy_curve_fit} | {
        name: lambda fit, x0, solve=solve: solve(fit.fun, x0) for name, solve in on_sums.items()
    }


def cutest_solvers():
    limits = {"gtol": GTOL, "maxiter": MAXITER}
    names = "lbfgs", "conjugate_gradient", "bfgs", "newton", "trust_region"
    return (
        {"default": _ours(None, **limits)}
        | {name: _ours(name, **limits) for name in names}
        | {"SciPy L-BFGS-B": _scipy("L-BFGS-B", ftol=0, maxfun=10**6, **limits)}
        | {f"SciPy {name}": _scipy(name, **limits) for name in ("CG", "BFGS", "trust-exact")}
        | {
            "optax L-BFGS": _jax_peer(lambda f: peers.optax_lbfgs(f, GTOL, MAXITER)),
            "Optimistix L-BFGS": _jax_peer(
                lambda f: peers.optimistix(f, GTOL, 4 * MAXITER, limited=True)
            ),
        }
    )


def _cached(folder, name, compute, *args):
    """`compute(*args)` as an array, kept in `folder` if there is one. The counts are repeatable."""
    if folder is None:
        return np.array(compute(*args), float)
    path = folder / f"{name}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, np.array(compute(*args), float))
    return np.load(path)


def _fit_all(fits, solve):
    rng, runs = np.random.default_rng(0), []
    for fit in fits:
        for start in fit.starts:
            x, success, evaluations = solve(fit, start)
            moved = solve(fit, start * rng.uniform(0.95, 1.05, len(start)))[0]
            runs.append((fit.digits(x), fit.digits(moved), success, evaluations))
    return runs


def run_nist(folder, solvers, cache):
    columns = "right, of 54", "from starts 5% off", "success under 2 digits", "median evaluations"
    table("NIST at default settings", "solver", *columns, "missed")
    fits, costs = nist.load(folder), {}
    labels = np.array([f"{fit.name} ({k})" for fit in fits for k in (1, 2)])
    for name, solve in solvers.items():
        digits, moved, success, evaluations = _cached(
            cache, f"nist {name}", _fit_all, fits, solve
        ).T
        missed = ", ".join(labels[digits < 6]) if " " not in name else ""
        counts = (digits >= 6).sum(), (moved >= 6).sum(), int(success[digits < 2].sum())
        row(name, *counts, int(np.median(evaluations)), missed)
        costs[name] = np.where(digits >= 6, evaluations, np.inf)
    return costs


def run_deviations(folder):
    table("NIST's certified standard deviations", "sets to 4 digits", "missed", "median Jacobians")
    fits, missed, jacobians = nist.load(folder), [], []
    for fit in fits:
        results = [_curve_fit(fit, start) for start in fit.starts]
        # Sorted, as a symmetry of the model may exchange parameters.
        errors = np.sort([result.stderr for result in results]) / np.sort(fit.deviations) - 1
        missed += [fit.name] * int(not np.abs(errors).max() < 1e-4)
        jacobians += [result.njev for result in results]
    row(f"{len(fits) - len(missed)} of {len(fits)}", ", ".join(missed), np.median(jacobians))


def _solve_all(problems, solve, dense):
    """The evaluations for each problem: inf if it is unsolved, and NaN if it is too large."""
    costs = []
    for _, fun, x0 in problems:
        if dense and x0.size > MAX_DENSE:
            costs.append(np.nan)
            continue
        x, _, evaluations = solve(fun, x0)
        check = jax.jit(jax.value_and_grad(fun))
        value, grad = check(x)
        solved = np.abs(grad).max() <= GTOL and value <= check(x0)[0]
        costs.append(evaluations if solved else np.inf)
        jax.clear_caches()
    return costs


def run_cutest(solvers, held_out, cache):
    problems, prefix = cutest.load(held_out), "held out" if held_out else "cutest"
    labels = np.array([name for name, _, _ in problems])
    costs = {
        name: _cached(cache, f"{prefix} {name}", _solve_all, problems, solve, name in DENSE)
        for name, solve in solvers.items()
    }
    table("CUTEst", "solver", "solved", "evaluations / SciPy L-BFGS-B's", "unsolved")
    base = costs.get("SciPy L-BFGS-B", np.full(len(problems), np.nan))
    for name, cost in costs.items():
        both = np.isfinite(cost) & np.isfinite(base)
        ratio = f"{np.exp(np.mean(np.log(cost[both] / base[both]))):.2f}" if both.any() else ""
        unsolved = ", ".join(labels[np.isinf(cost)]) if " " not in name else ""
        row(name, f"{np.isfinite(cost).sum()} of {(~np.isnan(cost)).sum()}", ratio, unsolved)
    return costs


def draw_profile(ax, title, costs):
    """Dolan and Moré's profile, over the problems that all of these solvers ran on."""
    matrix = np.array(list(costs.values()), float)
    matrix = matrix[:, ~np.isnan(matrix).any(0)]
    factors, best = np.geomspace(1, 64, 200), np.minimum(matrix.min(0), 1e300)
    for name, cost in zip(costs, matrix, strict=True):
        shares = np.mean(cost / best <= factors[:, None], 1)
        ax.semilogx(factors, shares, "--" if " " in name else "-", label=name, base=2)
    ax.set(title=title, xlabel="evaluations / the fewest", ylabel="share solved", ylim=(0, 1))
    ax.legend(fontsize="x-small")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", help="the folder of NIST's .dat files")
    parser.add_argument("--sets", nargs="+", choices=("nist", "cutest"), default=("nist", "cutest"))
    parser.add_argument("--only", nargs="+", help="the solvers to run, as the tables name them")
    parser.add_argument("--held-out", action="store_true", help="use sif2jax's other problems")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    parser.add_argument("--cache", type=Path, help="a folder in which to keep and reuse results")
    parser.add_argument("--page", type=Path, help="write the tables to this file")
    options = parser.parse_args()

    def chosen(solvers):
        return {k: v for k, v in solvers.items() if not options.only or k in options.only}

    def save(name, profiles):
        profiles = {title: costs for title, costs in profiles.items() if costs}
        figure, axes = pyplot.subplots(
            1, len(profiles), figsize=(5.5 * len(profiles), 4), layout="constrained", squeeze=False
        )
        for ax, (title, costs) in zip(axes[0], profiles.items(), strict=True):
            draw_profile(ax, title, costs)
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / f"{name}.png", dpi=90)

    with saved_as(options.page, "Accuracy"):
        if "nist" in options.sets:
            costs = run_nist(options.nist, chosen(nist_solvers()), options.cache)
            save("nist", {"NIST, to 6 digits": costs})
            if "curve_fit" in costs:
                run_deviations(options.nist)
        if "cutest" in options.sets:
            costs = run_cutest(chosen(cutest_solvers()), options.held_out, options.cache)
            sparse = {name: cost for name, cost in costs.items() if name not in DENSE}
            dense = {name: cost for name, cost in costs.items() if name in DENSE}
            save("cutest", {"CUTEst, all problems": sparse, "CUTEst, n ≤ 200": dense})


if __name__ == "__main__":
    main()
