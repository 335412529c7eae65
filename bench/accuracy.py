"""Solve NIST's certified fits and the CUTEst problems with jaxls and its peers.

A false success is never counted as solved.
"""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from bench import nist, peers
from bench.cutest import constrained, listed, problems, unconstrained
from bench.results import Table
from bench.workloads import GTOL

MAXITER = 5000
MAX_JACOBIAN_ENTRIES = 10**8  # over a whole fit, which keeps the largest to a minute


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
        return x, None, int(evaluations)  # it has no status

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
    ours = {name: _ours(name) for name in ("trust_region",)}
    theirs = {f"SciPy {name}": _scipy(name) for name in ("BFGS", "L-BFGS-B")}
    on_sums = {"default": _ours(None)} | ours | theirs
    return {"curve_fit": _our_curve_fit, "SciPy curve_fit": _scipy_curve_fit} | {
        name: lambda fit, x0, solve=solve: solve(fit.fun, x0) for name, solve in on_sums.items()
    }


def cutest_solvers():
    limits = {"gtol": GTOL, "maxiter": MAXITER}
    return {
        "default": _ours(None, **limits),
        "SciPy L-BFGS-B": _scipy("L-BFGS-B", ftol=0, maxfun=10**6, **limits),
        "optax L-BFGS": _jax_peer(lambda f: peers.optax_lbfgs(f, GTOL, MAXITER)),
    }


def _fit_all(fits, solve):
    rng, runs = np.random.default_rng(0), []
    for fit in fits:
        for start in fit.starts:
            x, success, evaluations = solve(fit, start)
            moved = solve(fit, start * rng.uniform(0.95, 1.05, len(start)))[0]
            runs.append((fit.digits(x), fit.digits(moved), success, evaluations))
    return runs


def run_nist(options):
    columns = "right, of 54", "from starts 5% off", "success under 2 digits", "median evaluations"
    table, fits = (
        Table("accuracy", "NIST at default settings", "solver", *columns, "missed"),
        nist.load(options.nist),
    )
    labels = np.array([f"{fit.name} ({k})" for fit in fits for k in (1, 2)])
    for name, solve in options.chosen(nist_solvers()):
        digits, moved, success, evaluations = np.array(_fit_all(fits, solve), float).T
        missed = ", ".join(labels[digits < 6]) if " " not in name else ""
        counts = (digits >= 6).sum(), (moved >= 6).sum(), int(success[digits < 2].sum())
        table.row(
            name,
            *counts,
            int(np.median(evaluations)),
            missed,
            costs=np.where(digits >= 6, evaluations, np.inf),
        )

    table, missed = (
        Table(
            "accuracy",
            "NIST's certified standard deviations",
            "solver",
            "to 4 digits, of 27",
            "missed",
        ),
        [],
    )
    for fit in fits:
        # Sorted, as a symmetry of the model may exchange parameters.
        errors = (
            np.sort([_curve_fit(fit, start).stderr for start in fit.starts])
            / np.sort(fit.deviations)
            - 1
        )
        missed += [fit.name] * int(not np.abs(errors).max() < 1e-4)
    table.row("curve_fit", len(fits) - len(missed), ", ".join(missed))


def _tally(label, outcomes):
    """`outcomes` gives each problem's name, whether it is solved, and whether it claims so."""
    table, found = (
        Table("accuracy", "CUTEst", "set, solver", "solved", "of", "false successes", "unsolved"),
        [],
    )
    for outcome in outcomes:
        found.append(outcome)
        jax.clear_caches()
    unsolved = [name for name, solved, success in found if not (solved and success)]
    false = sum(bool(success and not solved) for _, solved, success in found)
    table.row(
        label,
        len(found) - len(unsolved),
        len(found),
        false,
        ", ".join(unsolved) * label.endswith("default"),
    )


def run_unconstrained(options):
    def outcome(solve, name, fun, x0):
        x, success, _ = solve(fun, x0)
        (value, grad), (first, _) = map(jax.jit(jax.value_and_grad(fun)), (x, x0))
        solved = np.abs(grad).max() <= GTOL and value <= first
        return name, solved, solved if success is None else success

    label = "held out" if options.held_out else "unconstrained"
    for name, solve in options.chosen(cutest_solvers()):
        _tally(
            f"{label}, {name}",
            (outcome(solve, *problem) for problem in unconstrained.load(options.held_out)),
        )


def run_bounded(options):
    def outcome(name):
        fun, x0, *box = problems.bounded(name)
        result = jaxls.minimize(fun, x0, bounds=jaxls.Bounds(*box), gtol=GTOL, maxiter=MAXITER)
        (value, grad), (first, _) = map(
            jax.jit(jax.value_and_grad(fun)), (result.x, jnp.clip(x0, *box))
        )
        return (
            name,
            np.abs(result.x - np.clip(result.x - grad, *box)).max() <= GTOL and value <= first,
            result.success,
        )

    _tally("bounded, default", (outcome(row["name"]) for row in listed("bounded")))


def run_equations(options):
    def outcome(row):
        budget = min(MAXITER, MAX_JACOBIAN_ENTRIES // (int(row["n"]) * int(row["m"])))
        fit = jaxls.least_squares(*problems.least_squares(row["name"]), maxfev=budget)
        # Another local minimum is unsolved, but is no false success.
        solved = fit.success and fit.cost <= float(row["best_cost"]) * (1 + 1e-6) + 1e-10
        return row["name"], solved, solved

    _tally("equations, default", map(outcome, listed("equations")))


def run_constrained(options):
    def outcome(form, number, row):
        fun, x0, box, *both = constrained.constrained(row["name"])
        rng, sizes = (
            np.random.default_rng(number),
            (1, int(row["equalities"]), int(row["inequalities"])),
        )
        factors = [
            10.0 ** rng.integers(-6, 7, size) if form == "rescaled" else np.ones(size)
            for size in sizes
        ]
        equal, above = (
            lambda x, c=c, k=k: jnp.tile(k * c(x), 1 + (form == "repeated"))
            for c, k in zip(both, factors[1:], strict=True)
        )
        given = [jaxls.Constraint(equal, equals=0), jaxls.Constraint(above, lower=0)]
        result = jaxls.minimize(
            lambda x: factors[0][0] * fun(x), x0, bounds=jaxls.Bounds(*box), constraints=given
        )
        if row["ipopt"]:
            counts[form].append((int(result.nfev), int(row["ipopt"])))
        return (
            row["name"],
            constrained.solved(row["name"], result.x, float(row["best_f"])),
            result.success,
        )

    rows = listed("constrained")
    counts = {form: [] for form in options.forms}
    for form in options.forms:
        _tally(f"constrained {form}, default", (outcome(form, *pair) for pair in enumerate(rows)))
        ours, theirs = np.transpose(counts[form])
        title = "Constrained CUTEst: evaluations as a multiple of IPOPT's on the problems as given"
        table = Table("accuracy", title, "form", "median", "total")
        table.row(form, np.median(ours / theirs), ours.sum() / theirs.sum())


SETS = {
    run.__name__[4:]: run
    for run in (run_nist, run_unconstrained, run_bounded, run_equations, run_constrained)
}
FORMS = "as given", "repeated", "rescaled"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, default="nist", help="the folder of NIST's .dat files")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--only", nargs="+", help="the solvers to run, as the tables name them")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS, help="of constraints")
    parser.add_argument("--held-out", action="store_true", help="use sif2jax's other problems")
    options = parser.parse_args()
    options.chosen = lambda solvers: [
        pair for pair in solvers.items() if pair[0] in (options.only or solvers)
    ]
    for name in options.sets:
        SETS[name](options)
