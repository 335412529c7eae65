"""The fields in which SLSQP and trust-constr report their constraints."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxls.result import Result
from jaxls.scipy._constraints import Row


def _multipliers(rows: list[Row], result: Result) -> list[np.ndarray]:
    found = iter(result.multipliers or ())
    return [np.array(next(found)) if row.size else np.zeros(0) for row in rows]


def multipliers_of_slsqp(rows: list[Row], result: Result) -> np.ndarray:
    """The equalities, and then each constraint's lower and upper sides."""
    equalities: list[float] = []
    inequalities: list[float] = []
    of_mixed: list[float] = []
    for row, y in zip(rows, _multipliers(rows, result), strict=True):
        is_equality = row.lower == row.upper
        equalities += y[is_equality].tolist()
        # SciPy splits a constraint that has both kinds, and puts its inequalities last.
        listed = of_mixed if is_equality.any() else inequalities
        for sign, side in ((1, row.lower), (-1, row.upper)):
            listed += np.maximum(sign * y, 0)[np.isfinite(side) & ~is_equality].tolist()
    return np.array(equalities + inequalities + of_mixed, float)


def of_trust_constr(rows: list[Row], box: Any, result: Result, is_sparse: Any) -> dict[str, Any]:
    """The bounds are the last constraint. jaxls has no radius or barrier to report."""
    x, grad, v = np.array(result.x), np.array(result.jac), [-y for y in _multipliers(rows, result)]
    values, jacobians = [row.values(x) for row in rows], [row.jacobian(x) for row in rows]
    residual = grad + sum(y @ jacobian for y, jacobian in zip(v, jacobians, strict=True))
    if box is not None:
        holds = ((x <= box[0]) & (residual > 0)) | ((x >= box[1]) & (residual < 0))
        v, values = [*v, np.where(holds, -residual, 0)], [*values, x.copy()]
        residual = residual + v[-1]
        is_sparse = is_sparse or (is_sparse is None and not rows)
        jacobians.append(scipy.sparse.eye_array(len(x)) if is_sparse else np.eye(len(x)))
    if is_sparse is None:
        is_sparse = any(scipy.sparse.issparse(row.jac and row.jac(x)) for row in rows)
    calls = lambda name: [
        *(0 if row.is_linear else getattr(getattr(row, name), "calls", 0) for row in rows),
        *[0] * (box is not None),
    ]
    has_sides = box is not None or any(np.any(row.lower < row.upper) for row in rows)
    return {
        "grad": grad,
        "lagrangian_grad": residual,
        "optimality": np.max(np.abs(residual)),
        "constr_violation": np.float64(result.violation or 0),
        "constr": values,
        "jac": list(map(scipy.sparse.csr_array, jacobians)) if is_sparse else jacobians,
        "v": v,
        "constr_nfev": calls("fun"),
        "constr_njev": calls("jac"),
        "constr_nhev": [0] * len(values),
        "method": "tr_interior_point" if has_sides else "equality_constrained_sqp",
        "cg_niter": 0,
        "cg_stop_cond": 0,
    } | dict.fromkeys(
        ("tr_radius", "constr_penalty", *("barrier_parameter", "barrier_tolerance") * has_sides),
        np.nan,
    )
