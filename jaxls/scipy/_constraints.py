"""SciPy's constraints, as rows whose functions run in Python."""

from typing import Any

import jax
import numpy as np

from jaxls._backend.numpy.stand_in import StandIn
from jaxls._constraints.rows import Layout, Rows
from jaxls.scipy._differences import Differences, SecondDifferences, Steps, complex_steps
from jaxls.scipy._functions import (
    Counted,
    InPythonMethods,
    as_matrix,
    dense,
    epsilon_of,
    shaped,
    with_args,
)


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return (
        [constraints]
        if isinstance(constraints, dict) or hasattr(constraints, "lb")
        else list(constraints)
    )


def is_known(constraint: Any) -> bool:
    """jaxls may step outside a constraint, so one with `keep_feasible` goes to SciPy."""
    if isinstance(constraint, dict):
        return str(constraint.get("type")).lower() in ("eq", "ineq") and "fun" in constraint
    return hasattr(constraint, "lb") and not np.any(getattr(constraint, "keep_feasible", False))


class Row:
    """One of the user's constraints, which may have any number of entries."""

    def __init__(self, given: Any, x0: np.ndarray, box: Any, steps: Steps) -> None:
        self.given, self.is_linear = given, hasattr(given, "A")
        if isinstance(given, dict):
            fun, jac = (with_args(given.get(key), given.get("args", ())) for key in ("fun", "jac"))
            limits = 0, 0 if given["type"].lower() == "eq" else np.inf
        elif self.is_linear:
            fun, jac, limits = lambda x: given.A @ x, lambda x: given.A, (given.lb, given.ub)
        else:
            fun, jac, limits = with_args(given.fun), with_args(given.jac), (given.lb, given.ub)
            if not callable(jac) and (jac != "2-point" or given.finite_diff_rel_step is not None):
                steps = Steps(scheme=jac, relative=given.finite_diff_rel_step)
        self.fun = Counted(fun)
        self.first = Differences(
            self.values, x0, box, steps._replace(scheme="3-point", adapts=False)
        )
        self.first.eps, self.size = epsilon_of(self.fun(x0)), len(self.values(x0))
        self.lower, self.upper = (np.broadcast_to(a, self.size) * 1.0 for a in limits)
        self.jac = Counted(jac) if callable(jac) and self.size else None
        self.is_exact = self.jac is not None or steps.scheme == "cs" or not self.size

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self.fun(x)).astype(float)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.jac is not None:
            return shaped("jac", dense(as_matrix(self.jac(x))), (self.size, len(x)))
        with np.errstate(all="ignore"):
            if self.is_exact:
                return complex_steps(lambda x: np.ravel(self.fun(x)), x)
            return dense(as_matrix(self.first(x, self.values(x))))


class WeightedRows(InPythonMethods):
    """The function w·c(x) of x and w that `Rows` is made from."""

    def __init__(self, each: list[Row], x0: np.ndarray) -> None:
        self.values = Counted(lambda x: np.concatenate([row.values(x) for row in each]))
        self.jacobian = Counted(lambda x: np.vstack([row.jacobian(x) for row in each]))
        self.jacobian(x0)  # which finds how precise the functions are
        is_exact, self._weights = all(row.is_exact for row in each), b""
        self.second = SecondDifferences(
            max((row.first for row in each), key=lambda a: a.eps), is_exact
        )
        self._each, self._curved = each, Counted(self._curved_at)
        layout = Layout(jax.tree.structure([0] * len(each)), tuple((row.size,) for row in each))
        sides = tuple((row.lower, row.upper) for row in each)
        self.rows = Rows(self._objective(StandIn, not is_exact), sides, layout)

    def evaluate(self, x: np.ndarray, w: np.ndarray) -> Any:
        c = self.values(x)
        return w @ c, w @ self.jacobian(x) if w.any() else np.zeros_like(x), c

    def _curved_at(self, x: np.ndarray) -> list[tuple[Row, slice]]:
        """Most constraints are linear, and their differences would be n² calls for noise."""
        jacobian, ends = self.jacobian(x), np.cumsum([row.size for row in self._each])
        pairs = [
            (row, slice(end - row.size, end)) for row, end in zip(self._each, ends, strict=True)
        ]
        return [(row, at) for row, at in pairs if not row.first.is_straight(x, jacobian[at])]

    def product(self, x: np.ndarray, w: np.ndarray, v: np.ndarray, u: np.ndarray) -> Any:  # type: ignore[override]
        jacobian, bend = self.jacobian(x), np.zeros_like(x)
        if w.any() and (curved := [(row, w[at]) for row, at in self._curved(x) if w[at].any()]):
            # The weights change from one check to the next, so no Hessian is kept for others.
            if self._weights != w.tobytes():
                self._weights = w.tobytes()
                self.second.forget()
            value = lambda x: sum(own @ row.values(x) for row, own in curved)
            gradient = lambda x: sum(own @ row.jacobian(x) for row, own in curved)
            bend = self.second.product(value, gradient, x, v)
        return bend + u @ jacobian, jacobian @ v
