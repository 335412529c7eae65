"""SciPy's constraints, as rows whose functions run in Python."""

from typing import Any

import jax
import numpy as np

from jaxls._backend.numpy.stand_in import StandIn
from jaxls._constraints.rows import Layout, Rows
from jaxls.scipy._differences import Differences, SecondDifferences
from jaxls.scipy._functions import Counted, InPythonMethods, as_matrix, dense


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def is_known(constraint: Any) -> bool:
    """jaxls may step outside a constraint, so one with `keep_feasible` goes to SciPy."""
    if isinstance(constraint, dict):
        return str(constraint.get("type")).lower() in ("eq", "ineq") and "fun" in constraint
    return hasattr(constraint, "lb") and not np.any(getattr(constraint, "keep_feasible", False))


def _parts(constraint: Any) -> tuple[Any, ...]:
    """The function, the Jacobian or None, and the two limits."""
    if hasattr(constraint, "A"):
        return lambda x: constraint.A @ x, lambda x: constraint.A, constraint.lb, constraint.ub
    if not isinstance(constraint, dict):
        return (
            constraint.fun,
            callable(constraint.jac) and constraint.jac,
            constraint.lb,
            constraint.ub,
        )
    with_args = lambda f: f and (lambda x: f(x, *constraint.get("args", ())))
    upper = 0 if constraint["type"].lower() == "eq" else np.inf
    return with_args(constraint["fun"]), with_args(constraint.get("jac")), 0, upper


class WeightedRows(InPythonMethods):
    """The function w·c(x) of x and w that `Rows` is made from."""

    def __init__(self, constraints: list[Any], x0: np.ndarray, box: Any, steps: Any) -> None:
        funs, jacs, lowers, uppers = zip(*map(_parts, constraints), strict=True)
        funs = tuple(Counted(lambda x, f=f: np.ravel(f(x)).astype(float)) for f in funs)  # type: ignore[misc]
        firsts = [Differences(fun, x0, box, steps) for fun in funs]

        def jacobian(x: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                each = zip(funs, jacs, firsts, strict=True)
                return np.vstack(
                    [
                        dense(as_matrix(jac(x) if jac else first(x, fun(x))))
                        for fun, jac, first in each
                    ]
                )

        self.values = lambda x: np.concatenate([fun(x) for fun in funs])
        self.jacobian, self._weights = Counted(jacobian), b""
        self.second = SecondDifferences(firsts[0], has_gradient=all(jacs))
        layout = Layout(jax.tree.structure([0] * len(funs)), tuple(fun(x0).shape for fun in funs))
        pairs = zip(lowers, uppers, layout.shapes, strict=True)
        self.sides = tuple(
            tuple(np.broadcast_to(a, shape) * 1.0 for a in both) for *both, shape in pairs
        )
        self.rows = Rows(self._objective(StandIn, not all(jacs)), self.sides, layout)  # type: ignore[arg-type]

    def evaluate(self, x: np.ndarray, w: np.ndarray) -> Any:
        c = self.values(x)
        return w @ c, w @ self.jacobian(x) if w.any() else np.zeros_like(x), c

    def product(self, x: np.ndarray, w: np.ndarray, v: np.ndarray, u: np.ndarray) -> Any:  # type: ignore[override]
        jacobian, bend = self.jacobian(x), np.zeros_like(x)
        if w.any():
            # The weights change from one check to the next, so no Hessian is kept for others.
            if self._weights != w.tobytes():
                self._weights = w.tobytes()
                self.second.forget()
            bend = self.second.product(
                lambda x: w @ self.values(x), lambda x: w @ self.jacobian(x), x, v
            )
        return bend + u @ jacobian, jacobian @ v
