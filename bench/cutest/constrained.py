"""Constrained problems, and a judge that trusts no solver.

Feasible means lower <= x <= upper, equalities(x) == 0 and inequalities(x) >= 0.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

from bench.cutest import flat, module, root

# sif2jax promises c >= 0, but gives these as c <= 0.
NEGATED = """
CANTILVR CSFI1 CSFI2 DEMYMALO GOFFIN HAIFAS HS101 HS108 HS64 MAKELA3 MAKELA4 MINMAXBD OPTPRLOC
PENTAGON POLAK1 POLAK2 POLAK4 POLAK5 POLAK6 TENBARS1 TRO3X3 TRO4X4 ZECEVIC3
""".split()  # noqa: SIM905


def constrained(name):
    """The objective, the start, the bounds, the equalities and the inequalities."""
    problem = _problem(name)
    x0, args = flat(problem.y0), problem.args
    sign = -1 if name in NEGATED else 1
    sides = problem.bounds or (-jnp.inf, jnp.inf)
    bounds = tuple(jnp.broadcast_to(flat(side), x0.shape) for side in sides)
    return (
        lambda x: jnp.asarray(problem.objective(x, args), jnp.float64).reshape(()),
        x0,
        bounds,
        lambda x: flat(problem.constraint(x)[0]),
        lambda x: sign * flat(problem.constraint(x)[1]),
    )


def solved(name, x, best_f=-np.inf, tol=1e-6):
    """Whether x is feasible, and is a KKT point or as low as `best_f`, all to `tol`."""
    evaluate, bounds, equalities = _derivatives(name)
    x = np.asarray(x, float)
    f, g, c, jac = map(np.asarray, evaluate(x))
    return passes(f, *residuals(x, f, g, c, jac, equalities, *bounds), best_f, tol)


def passes(f, violation, kkt, best_f=-np.inf, tol=1e-6):
    as_low = np.isfinite(best_f) and f <= best_f + tol * max(1, abs(best_f))
    return bool(violation <= tol and (kkt <= tol or as_low))


def residuals(x, f, g, c, jac, equalities, lower, upper):
    """The absolute violation, and the KKT error. The first `equalities` of c are equalities.

    The multipliers are the judge's own: those of the right sign that minimize the Lagrangian's
    gradient over max(1, |g|) together with multiplier * slack over max(1, |f|). So no threshold
    decides which constraints are active.
    """
    if not (np.isfinite(x).all() and np.isfinite(f) and np.isfinite(c).all()):
        return np.inf, np.inf
    below, above, eye = np.isfinite(lower), np.isfinite(upper), np.eye(x.size)
    slack = np.concatenate([c[equalities:], (x - lower)[below], (upper - x)[above]])
    violation = max(np.abs(c[:equalities]).max(initial=0), -slack.min(initial=0))
    if not (np.isfinite(g).all() and np.isfinite(jac).all()):
        return violation, np.inf
    normals = np.vstack(
        [jac[equalities:], eye[below], -eye[above], jac[:equalities], -jac[:equalities]]
    )
    size = max(1, np.abs(g).max())
    gaps = np.eye(slack.size, len(normals)) * np.maximum(slack, 0)[:, None] / max(1, abs(f))
    matrix = np.vstack([normals.T / size, gaps])
    matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    target = np.concatenate([g / size, np.zeros(slack.size)])
    multipliers = nnls(matrix, target, maxiter=50 * len(normals))[0]
    return violation, np.abs(matrix @ multipliers - target).max()


@functools.cache
def _derivatives(name):
    fun, x0, bounds, equalities, inequalities = constrained(name)
    rows = lambda x: jnp.concatenate([equalities(x), inequalities(x)])
    evaluate = jax.jit(lambda x: (*jax.value_and_grad(fun)(x), rows(x), jax.jacfwd(rows)(x)))
    return evaluate, tuple(map(np.asarray, bounds)), jax.eval_shape(equalities, x0).size


def _problem(name):
    for folder in ("_constrained_minimisation", "_quadratic_problems"):
        if (root() / "cutest" / folder / f"{name.lower()}.py").exists():
            return getattr(module(f"{folder}.{name.lower()}"), name)()
    raise KeyError(name)
