"""SciPy's method names and options, as solvers and keywords of `jaxls.minimize`."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxls import searches, solvers
from jaxls._optax.solver import Solver

_MAX_DENSE_DEFAULT = 1000  # unknowns, up to which the default is BFGS, as SciPy's always is
# An iteration of SciPy's constrained methods solves a subproblem, and is worth this many steps.
STEPS_PER_ITERATION = 10
_COMMON = "maxiter disp return_all eps finite_diff_rel_step workers"
_REGION = "gtol initial_trust_radius max_trust_radius eta"
# For each method: the options that `tol` sets, and the others that it takes.
_METHODS = {
    "bfgs": ("gtol", "norm xrtol c1 c2 hess_inv0"),
    "cg": ("gtol", "norm c1 c2"),
    "l-bfgs-b": ("ftol gtol", "maxcor maxfun maxls iprint"),
    "newton-cg": ("xtol", "c1 c2"),
    "dogleg": ("gtol", _REGION),
    "trust-ncg": ("gtol", _REGION),
    "trust-exact": ("gtol", _REGION),
    # Their tolerances mean other things, so these two always run to the default rule.
    "slsqp": ("", "ftol iprint"),
    "trust-constr": ("", "gtol xtol barrier_tol verbose sparse_jacobian"),
}
CONSTRAINED = "slsqp", "trust-constr"
_SUBPROBLEMS = {"dogleg": "dogleg", "trust-ncg": "steihaug", "trust-exact": "exact"}


def method_name(method: Any, n: int, has_bounds: bool, has_constraints: bool) -> str | None:
    """None if jaxls does not have it."""
    if method is None and has_constraints:
        return "slsqp"
    if method is None:
        return "l-bfgs-b" if has_bounds or n > _MAX_DENSE_DEFAULT else "bfgs"
    return name if (name := str(method).lower()) in _METHODS else None


def read_options(name: str, tol: Any, options: Any) -> dict[str, Any]:
    by_tol, others = (names.split() for names in _METHODS[name])
    given = {key: value for key, value in dict(options or {}).items() if value is not None}
    if unknown := [key for key in given if key not in (*by_tol, *others, *_COMMON.split())]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    given = {key: value for key, value in given.items() if key not in unknown}
    return ({} if tol is None else dict.fromkeys(by_tol, tol)) | given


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
    wolfe: dict[str, Any] = {key: options[key] for key in ("c1", "c2") if key in options}
    if "maxls" in options:
        wolfe["max_trials"] = options["maxls"]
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


def limits(name: str, options: dict[str, Any], n: int) -> dict[str, Any]:
    if name in CONSTRAINED:
        steps = options.get("maxiter")
        return {"maxiter": steps and steps * STEPS_PER_ITERATION}
    gtol = options.get("gtol")
    norm = 2 if name in _SUBPROBLEMS else options.get("norm", math.inf)
    return {
        # If no entry exceeds this, the norm that was asked for is within gtol.
        "gtol": None if gtol is None else gtol / n ** (1 / norm),
        "ftol": options.get("ftol"),
        "xtol": options.get("xtol", options.get("xrtol") or None),
        "maxiter": options.get("maxiter"),
        "maxfev": options.get("maxfun"),
    }
