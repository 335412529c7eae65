"""The result of a fit, and its table."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._backend.cache import call_compiled
from jaxls._core.printing import entry_names, is_concrete
from jaxls._solve.call import Call
from jaxls._solve.solve import with_structure
from jaxls._solve.tangents import constant, with_derivative
from jaxls._tracing.trace import is_top_level
from jaxls.result import Result
from jaxls.status import Status

_MAX_ROWS = 40
_NOT_THE_STARTS_FAULT = (
    Status.STOPPED,
    Status.INTERRUPTED,
    Status.INVALID_BOUNDS,
    Status.OFF_MANIFOLD,
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Names:
    """Of the entries of a vector of parameters."""

    names: tuple[str, ...]


class Fit(NamedTuple):
    """What `least_squares` and `curve_fit` return. In a batch, every array has a leading axis.

    Attributes:
        x: The solution, or the best point found, with the structure of the start.
        cost: Half the sum of the squared residuals, or of their robust loss.
        residuals: The residuals at `x`. Those of `curve_fit` are (model − ydata) / sigma.
        aux: The function's auxiliary output at `x`, or None.
        success: Whether the stopping rule that was asked for holds.
        status: Why the solve ended, as the number of a `Status`.
        nit: The steps taken.
        nfev: The points at which the cost and its gradient were evaluated.
        njev: The Jacobians that the method asked for.
        nhvp: The products with JᵀJ or with the Hessian.
        grad: The gradient of the cost.
        grad_norm: Its size, as `gtol` measures it.
        accuracy: The default rule's estimate of the relative error in `x`, or NaN if it has none.
        active_mask: Integers like `x`: −1 on the lower bound, 1 on the upper, and otherwise 0.
        runaway: Booleans like `x`. With `PLATEAU`, the entries that run away.
        history: A `History` if one was asked for, or None.
        packed_state: The storage behind `state`.
        covariance: From `curve_fit`, the covariance matrix of the raveled `x`.
        stderr: From `curve_fit`, the standard errors, like `x`. They are 0 for a parameter that
            a bound holds, and infinite for one that the data do not determine or if the fit failed.
        chi2: From `curve_fit`, twice the cost.
        dof: From `curve_fit`, the number of data less the number of parameters they determine.
        fixed: From `curve_fit`, booleans like `x` for the parameters whose bounds are equal.
        names: From `curve_fit`, what the table calls the parameters.
        verified: Whether the default rule's check ran to its end and found a minimum.
        minima: With `starts`, the `Minima`.
        multipliers: With `constraints`, and in their structure, the derivative of the minimum by
            each limit: positive at a lower limit, and negative at an upper one.
        violation: With `constraints`, the most by which one of them is missed.
        violated: Booleans like `multipliers`. After a failure, the constraints that are missed.
        intervals: From `curve_fit` with `intervals=`, the `Intervals`.
        bad_point: If a plain call could not start, the first residual with no finite slope.
    """

    x: Any
    cost: Array
    residuals: Any
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhvp: Array
    grad: Any
    grad_norm: Array
    accuracy: Array
    active_mask: Any
    runaway: Any
    history: Any
    packed_state: Any
    covariance: Array | None = None
    stderr: Any = None
    chi2: Array | None = None
    dof: Array | None = None
    fixed: Any = None
    names: Any = None
    verified: Any = None
    minima: Any = None
    multipliers: Any = None
    violation: Any = None
    violated: Any = None
    intervals: Any = None
    bad_point: Any = None

    @property
    def lower(self) -> Any:
        """From `curve_fit` with `intervals=`, the lower ends, like `x`."""
        return self.intervals and self.intervals.lower

    @property
    def upper(self) -> Any:
        """The upper ends."""
        return self.intervals and self.intervals.upper

    @property
    def state(self) -> Any:
        """The solver's whole state as a tree of arrays, to save and to pass as `resume=`."""
        return _as_result(self).state

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, the problems counted by status."""
        message = _as_result(self).message
        if np.ndim(self.status):
            return message
        if self.intervals is not None and self.success and not self.intervals.success:
            return f"{message} {self.intervals.message}".replace("`best`", "`fit.intervals.best`")
        return message + _advice(self)

    def __repr__(self) -> str:
        text = "Fit" + repr(_as_result(self)).removeprefix("Result").replace("fun =", "cost =", 1)
        if self.stderr is None or not is_concrete(self.status) or np.ndim(self.status):
            return text
        chi2, dof = float(np.asarray(self.chi2)), int(np.asarray(self.dof))
        quality = f"chi2 = {chi2:.6g} for {dof} degree{'s' * (dof != 1)} of freedom"
        return "\n  ".join([text.splitlines()[0], *_table(self), quality, self.message])


_SHARED = [name for name in Result._fields if name in Fit._fields]


def _advice(fit: Fit) -> str:
    status = Status(int(fit.status))
    if fit.success or fit.minima is not None or status in _NOT_THE_STARTS_FAULT:
        return ""
    if status == Status.NONFINITE_START and (place := _first_bad_slope(fit)):
        return place
    no_start = ", or leave out p0 to have starts found from the data" * (fit.stderr is not None)
    return f" The start may be at fault: pass starts=32 to try many{no_start}."


def _first_bad_slope(fit: Fit) -> str:
    """Where the model is finite and its slope is not."""
    bad = entry_names(jax.tree.map(lambda leaf: ~np.isfinite(leaf), fit.grad))
    if fit.names:
        bad = ", ".join(np.array(fit.names.names)[np.flatnonzero(~np.isfinite(fit.grad))])
    if not (bad and np.isfinite(fit.cost)):
        return ""
    row = "" if fit.bad_point is None or fit.bad_point < 0 else f" at point {int(fit.bad_point)}"
    return f" The model is finite, but its slope in {bad} is not{row}. Start elsewhere."


def _as_result(fit: Fit) -> Result:
    shared = {name: getattr(fit, name) for name in _SHARED}
    return Result(**shared, fun=fit.cost, jac=fit.grad, nhev=fit.njev, hess_inv=None)


def _residuals(objective: Any, x: Any, success: Array) -> Any:
    found = constant(objective).residuals(constant(x))
    return with_derivative(found, success, type(objective).residuals, objective, x)


def _bad_point(objective: Any, x: Any) -> Array:
    if not objective.can_mend(x):
        return jnp.int32(-1)
    bad = ~jnp.all(jnp.isfinite(objective.mended_columns(x, False)), axis=0)
    return jnp.where(jnp.any(bad), jnp.argmax(bad), -1)


def residuals_at(call: Call, result: Result) -> Any:
    return call_compiled(_residuals, call.problem.objective, result.x, result.success)


def as_fit(call: Call, result: Result) -> Fit:
    return fit_of(call, with_structure(call, result), residuals_at(call, result))


def fit_of(call: Call, result: Result, residuals: Any) -> Fit:
    """From a result that has the user's trees."""
    bad_point = None
    if is_top_level() and np.asarray(result.status) == Status.NONFINITE_START:
        x = tuple(jax.tree.leaves(result.x))
        bad_point = call_compiled(_bad_point, call.problem.objective, x)
    shared = {name: getattr(result, name) for name in _SHARED}
    return Fit(
        **shared,
        cost=result.fun,
        residuals=residuals,
        njev=result.nhev,
        grad=result.jac,
        bad_point=bad_point,
    )


def _with_error(value: Any, error: float) -> str:
    """The value to the second digit of its error."""
    if not 0 < error < np.inf:
        return f"{value:.6g}"
    error = float(f"{error:.2g}")
    place = np.floor(np.log10(error))
    # Half a last digit more, as 0.999 may round up to 1.00.
    digits = np.floor(np.log10(max(abs(value) + 10**place / 20, error))) - place + 2
    return f"{value:#.{int(min(digits, 16))}g} ± {error:#.2g}"


def _as_interval(lower: float, upper: float) -> str:
    """Each end to the third digit of the width."""
    width = upper - lower if 0 < upper - lower < np.inf else np.inf
    sizes = (min(abs(end) / width, 1e13) if np.isfinite(end) else 0 for end in (lower, upper))
    digits = [3 + int(np.log10(max(size, 1))) for size in sizes]
    return f"  [{lower:.{digits[0]}g}, {upper:.{digits[1]}g}]"


def _table(fit: Fit) -> list[str]:
    rows = []
    ends = (fit.lower, fit.upper) if fit.intervals else ()
    columns = (jax.tree.leaves(tree) for tree in (fit.stderr, fit.active_mask, fit.fixed, *ends))
    for (path, values), *others in zip(jax.tree.leaves_with_path(fit.x), *columns, strict=True):
        label = jax.tree_util.keystr(path, simple=True, separator=".") or "p"
        values, errors, active, fixed, *sides = map(np.asarray, (values, *others))
        for index, _ in zip(np.ndindex(values.shape), range(_MAX_ROWS + 1), strict=False):
            notes = {
                "fixed": fixed[index],
                "at its lower bound": active[index] < 0,
                "at its upper bound": active[index] > 0,
                "undetermined": fit.success and np.isinf(errors[index]),
            }
            name = fit.names.names[index[0]] if fit.names else f"{label}{list(index) or ''}"
            note = next((f"  ({note})" for note, holds in notes.items() if holds), "")
            text = _with_error(values[index].item(), float(errors[index]))
            if sides and not fixed[index]:
                text += _as_interval(*(float(side[index]) for side in sides))
            rows.append((name, text + note))
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}} = {text}" for name, text in rows[:_MAX_ROWS]]
    return lines + ["..."] * (len(rows) > _MAX_ROWS)
