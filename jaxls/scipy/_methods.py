"""SciPy's method names and options, as solvers and keywords of `jaxls.minimize`."""

import math
from typing import Any

import numpy as np

from jaxls import searches, solvers
from jaxls._optax.solver import Solver

_MAX_DENSE_DEFAULT = 1000  # unknowns, up to which the default is BFGS, as SciPy's always is
_MOST_STEPS, _MOST_TRIALS = 10, 20  # in an iteration of a constrained method, and in a step
_ITERATIONS = {"slsqp": 100, "trust-constr": 1000}  # SciPy's budgets
# The options that `tol` sets. Those of the last two mean other things, so they run to the default
# rule.
_TOLERANCES = {
    "bfgs": "gtol",
    "cg": "gtol",
    "l-bfgs-b": "ftol gtol",
    "newton-cg": "xtol",
    "dogleg": "gtol",
    "trust-ncg": "gtol",
    "trust-exact": "gtol",
    "slsqp": "",
    "trust-constr": "",
}
# These steer parts that only SciPy's own algorithms have.
ONLY_SCIPYS = (
    "initial_tr_radius initial_constr_penalty initial_barrier_parameter initial_barrier_tolerance "
    "factorization_method subproblem_maxiter inexact"
)
CONSTRAINED = "slsqp", "trust-constr"
_SUBPROBLEMS = {"dogleg": "dogleg", "trust-ncg": "steihaug", "trust-exact": "exact"}


def method_name(method: Any, n: int, has_bounds: bool, has_constraints: bool) -> str | None:
    """None if jaxls does not have it."""
    if method is None and has_constraints:
        return "slsqp"
    if method is None:
        return "l-bfgs-b" if has_bounds or n > _MAX_DENSE_DEFAULT else "bfgs"
    return name if (name := str(method).lower()) in _TOLERANCES else None


def read_options(name: str, tol: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Without those that are None, or that are the tolerances of other methods."""
    own = _TOLERANCES[name].split() + {"bfgs": ["xrtol"], "l-bfgs-b": ["maxfun"]}.get(name, [])
    others = {"gtol", "ftol", "xtol", "xrtol", "maxfun"} - set(own)
    given = {
        key: value for key, value in options.items() if value is not None and key not in others
    }
    return ({} if tol is None else dict.fromkeys(_TOLERANCES[name].split(), tol)) | given


def steps_in(name: str, iterations: int) -> int:
    """An iteration of SLSQP or trust-constr solves a subproblem, so it may take several steps."""
    if name not in CONSTRAINED:
        return iterations
    # As in SciPy, a solve that takes no step has still made one.
    return min(iterations + iterations**2 // 8, _MOST_STEPS * iterations) if iterations else -1


def solver(name: str, options: dict[str, Any], n: int) -> Solver:
    if name in CONSTRAINED:
        return solvers.bfgs() if n <= _MAX_DENSE_DEFAULT else solvers.lbfgs()
    if name in _SUBPROBLEMS:
        radii = options.get("initial_trust_radius"), options.get("max_trust_radius", math.inf)
        return solvers.trust_region(
            _SUBPROBLEMS[name],
            radius=radii[0],
            max_radius=radii[1],
            eta=options.get("eta", 1e-4),
            scale=None if radii == (None, math.inf) else 1.0,  # SciPy's radii are those of a ball
        )
    names = {"maxls": "max_trials"} if name == "l-bfgs-b" else {"c1": "c1", "c2": "c2"}
    wolfe = {ours: options[theirs] for theirs, ours in names.items() if theirs in options}
    if not 0 < wolfe.get("c1", 1e-4) < wolfe.get("c2", 0.9) < 1:
        raise ValueError("'c1' and 'c2' do not satisfy '0 < c1 < c2 < 1'.")
    search = (
        searches.strong_wolfe(**({"c2": 0.4} if name == "cg" else {}) | wolfe) if wolfe else None
    )
    if name == "bfgs" and "hess_inv0" in options:
        first = np.asarray(options["hess_inv0"], float)
        if (
            first.shape != (n, n)
            or not np.allclose(first, first.T)
            or np.linalg.eigvalsh(first)[0] <= 0
        ):
            raise ValueError("'hess_inv0' matrix isn't positive definite.")
        return solvers.bfgs(search, preconditioner=lambda v: v @ first)
    if name == "l-bfgs-b":
        return solvers.lbfgs(search, memory=int(options.get("maxcor", 10)), infer_scale=True)
    if name == "bfgs":
        return solvers.bfgs(search)
    return solvers.conjugate_gradient(search) if name == "cg" else solvers.newton_cg(search)


def stopping(name: str, options: dict[str, Any], n: int) -> dict[str, Any]:
    if name in CONSTRAINED:
        steps = max(steps_in(name, int(min(options.get("maxiter", _ITERATIONS[name]), 1e7))), 0)
        return {"maxiter": steps, "maxfev": _MOST_TRIALS * (steps + n + 1)}
    gtol = options.get("gtol")
    norm = 2 if name in _SUBPROBLEMS else options.get("norm", math.inf)
    return {
        # If no entry exceeds this, the norm that was asked for is within gtol.
        "gtol": None if gtol is None else gtol / n ** (1 / norm),
        "ftol": options.get("ftol"),
        "xtol": options.get("xtol", options.get("xrtol") or None),
        "maxiter": max(options["maxiter"], 0) if "maxiter" in options else None,
        "maxfev": max(options["maxfun"], 1) if "maxfun" in options else None,
    }
