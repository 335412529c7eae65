"""SciPy's `least_squares`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxls import solvers
from jaxls._api.least_squares import fit_one
from jaxls._fits.fit import Fit, as_fit
from jaxls._inputs.bounds import Bounds
from jaxls._linalg import vectors as vec
from jaxls._solve.call import Call
from jaxls.result import Result
from jaxls.scipy._differences import Differences
from jaxls.scipy._methods import refuse_workers
from jaxls.scipy._minimize import SCHEMES, is_success, message_of
from jaxls.scipy._python import Counted, Python, Steps, can_trace, dense, keeps_records, shaped
from jaxls.scipy._results import Operator, OptimizeResult
from jaxls.status import Status

_MAX_RETURNED = 2**24  # entries of a Jacobian, beyond which the result holds an operator
_LOSSES = "linear", "huber", "soft_l1", "cauchy", "arctan"
_STATUSES = {Status.GTOL: 1, Status.FTOL: 2, Status.MAXFEV: 0, Status.MAXITER: 0}


class _Default(float):
    """SciPy's default tolerance. Here it means that none was given."""


_TOLERANCE = _Default(1e-8)


class Solved(NamedTuple):
    result: OptimizeResult
    status: Status
    by_differences: bool


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    lower, upper = (
        np.asarray(infinity if side is None else side, float)
        for side, infinity in zip(sides, (-np.inf, np.inf), strict=True)
    )
    if any(side.shape not in ((), (1,), (n,)) for side in (lower, upper)):
        raise ValueError("Inconsistent shapes between bounds and `x0`.")
    if not np.all(lower <= upper):
        raise ValueError("Each lower bound must be at most its upper bound.")
    return np.broadcast_to(lower, n), np.broadcast_to(upper, n)


def _vector(residuals: Any) -> np.ndarray:
    residuals = np.atleast_1d(residuals)
    if residuals.ndim != 1:
        raise ValueError(f"`fun` must return at most 1-d array_like. f0.shape: {residuals.shape}")
    return (
        np.concatenate([residuals.real, residuals.imag])
        if np.iscomplexobj(residuals)
        else residuals.astype(float)
    )


def _with_jacobian(call: Call, result: Result) -> tuple[Fit, Any]:
    jacobian = call.problem.objective.jacobian(result.x, 0.0)  # type: ignore[call-arg]
    small = jacobian.rows * vec.dimension(result.x) <= _MAX_RETURNED
    return as_fit(call, result), jacobian.columns().T if small else None


def _as_operator(fun: Callable[..., Any], x: np.ndarray, m: int) -> Operator:
    def product(transposed: bool, v: Any) -> np.ndarray:
        with jax.enable_x64(True):
            v = jnp.asarray(v, float)
            return np.array(jax.vjp(fun, x)[1](v)[0] if transposed else jax.jvp(fun, (x,), (v,))[1])

    return Operator(
        (m, len(x)), functools.partial(product, False), functools.partial(product, True)
    )


def _loss_in_python(loss: Any, python: Python, m: int) -> Any:
    """SciPy's function gives ρ, ρ′ and ρ″, so each row is the derivative of the one before."""
    if not callable(loss) or can_trace(loss, np.ones(m)):
        return loss
    rows = python.wrap(lambda z: shaped("loss", loss(z), (3, m)), (3, m))
    with_slopes = jax.custom_jvp(rows)
    with_slopes.defjvp(
        lambda z, dz: (r := with_slopes(*z), jnp.stack([r[1], r[2], 0 * r[2]]) * dz[0])
    )
    return with_slopes


def solve(
    fun: Callable[[Any], Any],
    x0: Any,
    jac: Any = None,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    *,
    ftol: Any = _TOLERANCE,
    xtol: Any = _TOLERANCE,
    gtol: Any = _TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    callback: Any = None,
    workers: Any = None,
    watched: bool = False,
) -> Solved:
    x0 = np.atleast_1d(x0)
    refusals = {
        "`method` must be 'trf', 'dogbox' or 'lm'.": method not in ("trf", "dogbox", "lm"),
        "`jac` must be '2-point', '3-point', 'cs' or callable.": not (
            jac is None or callable(jac) or jac in SCHEMES
        ),
        "`tr_solver` must be None, 'exact' or 'lsmr'.": tr_solver not in (None, "exact", "lsmr"),
        f"`loss` must be one of {_LOSSES} or a callable.": not (callable(loss) or loss in _LOSSES),
        "method='lm' supports only 'linear' loss function.": method == "lm" and loss != "linear",
        "`verbose` must be in [0, 1, 2].": verbose not in (0, 1, 2),
        "`max_nfev` must be None or positive integer.": max_nfev is not None and max_nfev <= 0,
        "`x0` must be real.": np.iscomplexobj(x0),
        "`x0` must have at most 1 dimension.": x0.ndim > 1,
        "jaxls does not take `tr_options`. Leave them out.": bool(tr_options),
        "At least one of the tolerances must be given.": ftol is xtol is gtol is None,
    }
    for reason in filter(refusals.get, refusals):
        raise ValueError(reason)
    refuse_workers(workers)
    x0, n, jac = x0.astype(float), len(x0), jac if callable(jac) else None
    box = read_bounds(bounds, n)
    if method == "lm" and np.isfinite(box).any():
        raise ValueError("Method 'lm' doesn't support bounds. Use 'trf'.")
    if np.any((x0 < box[0]) | (x0 > box[1])):
        raise ValueError("Initial guess is outside of provided bounds")
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    limits = {name: value for name, value in given.items() if not isinstance(value, _Default)}
    solver = solvers.levenberg_marquardt(
        linear_solver={"exact": "dense", "lsmr": "iterative"}.get(tr_solver or ""),
        scale=_scale(x_scale, n),
    )
    options = {
        "method": solver,
        "bounds": Bounds(*box) if np.isfinite(box).any() else None,
        "f_scale": f_scale,
        "maxfev": max_nfev,
    }
    values = Counted(lambda x: _vector(fun(x)))
    differences = Differences(values, x0, *box, relative_step=diff_step)
    jacobians = Counted(lambda x: dense(jac(x)) if jac else differences(x, values(x)))
    traced = lambda x: vec.ravel((jnp.atleast_1d(jnp.asarray(fun(x)) * 1.0),))

    def describe(x: np.ndarray, cost: float, nit: int, nfev: int) -> OptimizeResult:
        return OptimizeResult(x=x, fun=values(x), cost=cost, nit=nit, nfev=nfev)

    def attempt(in_python: bool) -> tuple[Fit, Any, Steps]:
        python, steps = Python(), Steps(callback, describe)
        m = len(values(x0)) if in_python else jax.eval_shape(traced, x0).size
        if method == "lm" and m < n:
            raise ValueError(
                "Method 'lm' needs at least as many residuals as variables. Use 'trf'."
            )
        residuals, jacobian = traced, jac and (lambda x: jnp.atleast_2d(jnp.asarray(jac(x), float)))
        if in_python:
            if m * n > _MAX_RETURNED:
                raise ValueError(
                    "In Python the Jacobian is dense, with or without `jac_sparsity`, and "
                    f"{m:,} × {n:,} is too large. Write `fun` with jax.numpy and leave out `jac`."
                )
            residuals = python.wrap(lambda x: shaped("fun", values(x), (m,)), (m,))
            jacobian = python.wrap(lambda x: shaped("jac", jacobians(x), (m, n)), (m, n))
        own = {
            "jac": jacobian,
            "loss": _loss_in_python(loss, python, m),
            "stop": steps.as_stop(python),
        }
        fit, matrix = python.run(
            lambda: fit_one(residuals, x0, (), _with_jacobian, options | limits | own)
        )
        return fit, matrix, steps

    with jax.enable_x64(True):
        derivative = jac or (lambda x: jax.grad(lambda x: jnp.sum(traced(x)))(x))
        in_python = watched or not (
            can_trace(_one_dimensional(fun), x0) and can_trace(lambda x: (x, derivative(x)), x0)
        )
        fit, matrix, steps = attempt(in_python)
        if not (in_python or jac) and int(fit.status) == Status.NONFINITE_START:
            fit, matrix, steps = attempt(in_python := True)
        status = Status(int(fit.status))
        if status == Status.NONFINITE_START:
            raise ValueError("Residuals are not finite in the initial point.")
        success, x = is_success(status, limits) and not steps.stopped, np.array(fit.x)
        result = OptimizeResult(
            message=message_of(fit, success, steps.stopped, in_python),
            success=success,
            status=-2 if steps.stopped else _STATUSES.get(status, 3 if success else -1),
            fun=np.array(fit.residuals),
            x=x,
            cost=np.float64(fit.cost),
            jac=_as_operator(traced, x, len(fit.residuals)) if matrix is None else np.array(matrix),
            grad=np.array(fit.grad),
            optimality=np.float64(fit.grad_norm),
            active_mask=np.array(fit.active_mask, int),
            nfev=int(fit.nfev),
            njev=jacobians.calls if in_python else int(fit.njev),
        )
    if verbose:
        print(
            result.message,
            f"Final cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}.",
            sep="\n",
        )
    return Solved(result, status, by_differences=in_python and jac is None)


def _one_dimensional(fun: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Residuals of another shape are left to Python, which refuses them as SciPy does."""
    return lambda x: residuals if (residuals := jnp.asarray(fun(x))).ndim <= 1 else None


def _scale(x_scale: Any, n: int) -> np.ndarray | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    scale = np.asarray(x_scale)
    if scale.dtype.kind not in "iuf" or not np.all((scale > 0) & np.isfinite(scale)):
        raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
    if scale.shape not in ((), (n,)):
        raise ValueError("Inconsistent shapes between `x_scale` and `x0`.")
    return scale.astype(float)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _TOLERANCE,
    xtol: float | None = _TOLERANCE,
    gtol: float | None = _TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimize ½·Σ ρ(rᵢ²) for r = `fun(x, *args, **kwargs)`, as SciPy's function does.

    Args:
        fun: The residuals, written with NumPy or with `jax.numpy`.
        x0: The start, a vector.
        jac: The Jacobian. For a scheme's name, it is exact if JAX can trace `fun`.
        bounds: A `Bounds`, or (lower, upper).
        method: `"trf"`, `"dogbox"` and `"lm"` all run Levenberg–Marquardt.
        ftol: Only the tolerances that are given apply. With none, the minimum is verified.
        xtol: As for `jaxls.minimize`.
        gtol: As for `jaxls.minimize`.
        x_scale: The sizes of the variables. The default takes them from the Jacobian.
        loss: A robust loss, by name or as a function that gives ρ, ρ′ and ρ″.
        f_scale: The size of an outlier.
        diff_step: The relative step of differences.
        tr_solver: `"exact"` factors the Jacobian, and `"lsmr"` uses its products.
        tr_options: Refused.
        jac_sparsity: Not needed, as a large Jacobian is used by its products.
        max_nfev: The most evaluations.
        verbose: Print how the solve ended.
        args: Further arguments of `fun` and `jac`.
        kwargs: Their keywords.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        workers: Refused.

    Examples:
        >>> from jaxls.scipy import least_squares
        >>> least_squares(lambda x: x**2 - 4, [1.0]).x.round(6)
        array([2.])

    Reference:
        Virtanen and others (2020), SciPy 1.0.
    """

    def with_args(function: Any) -> Any:
        return (lambda x: function(x, *args, **kwargs or {})) if callable(function) else function

    return solve(
        with_args(fun),
        x0,
        with_args(jac),
        bounds,
        method,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
        verbose=verbose,
        callback=callback,
        workers=workers,
        watched=keeps_records(fun) or keeps_records(jac),
    ).result
