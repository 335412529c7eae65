"""SciPy's `least_squares`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from scipy.optimize import OptimizeResult
from scipy.optimize import least_squares as scipy_least_squares

from jaxls import solvers
from jaxls._backend.cache import call_compiled
from jaxls._linalg import vectors as vec
from jaxls._problem.residuals import trace_residuals
from jaxls.scipy._differences import EPS, Differences, Steps, complex_steps
from jaxls.scipy._functions import NAMED_IN_NUMPY, Counted, Squares, epsilon_of, with_args
from jaxls.scipy._solve import (
    SCHEMES,
    begin_call,
    by_scipy,
    read_box,
    show,
    solve,
    traced_if_it_agrees,
)
from jaxls.status import Status

_MAX_RETURNED = 2**24  # entries of JAX's Jacobian, beyond which the result holds an operator
_STATUSES = {
    Status.GTOL: 1,
    Status.FTOL: 2,
    Status.MAXFEV: 0,
    Status.MAXITER: 0,
    Status.STOPPED: -2,
}
_OF_COLUMNS = 0.61  # the power of ε to which central differences give a Jacobian
_OFF_THE_BOUND = 1e-10  # how far SciPy moves a start that lies on one


class _Default(float):
    """SciPy's default tolerance. Here it means that none was given."""


_TOLERANCE = _Default(1e-8)


class Keywords(NamedTuple):
    """Those of SciPy's `least_squares`, in its order."""

    jac: Any = "2-point"
    bounds: Any = (-np.inf, np.inf)
    method: str = "trf"
    ftol: Any = _TOLERANCE
    xtol: Any = _TOLERANCE
    gtol: Any = _TOLERANCE
    x_scale: Any = None
    loss: Any = "linear"
    f_scale: float = 1.0
    diff_step: Any = None
    tr_solver: str | None = None
    tr_options: Any = None
    jac_sparsity: Any = None
    max_nfev: int | None = None
    verbose: int = 0
    callback: Any = None
    workers: Any = None


def lacking(x0: np.ndarray, given: Keywords) -> str | None:
    """Why SciPy must take this call. If the call is wrong, SciPy raises its own error."""
    box, scale = read_box(given.bounds, x0.size), _scale(given.x_scale)
    if box is None or x0.ndim > 1 or np.iscomplexobj(x0) or np.any((x0 < box[0]) | (x0 > box[1])):
        return "such a start or bounds"
    takes = {
        "method": given.method in ("trf", "dogbox")
        or (given.method == "lm" and given.loss == "linear" and not np.isfinite(box).any()),
        "jac": callable(given.jac) or given.jac in (None, *SCHEMES),
        "jac_sparsity": given.jac_sparsity is None or (given.method != "lm" and given.jac != "cs"),
        "loss": callable(given.loss) or given.loss in NAMED_IN_NUMPY,
        "x_scale": scale is None
        or (scale.dtype.kind in "iuf" and scale.shape in ((), x0.shape) and np.all(scale > 0)),
        "ftol": (given.ftol, given.xtol, given.gtol) != (None,) * 3,
        "tr_solver": given.tr_solver in (None, "exact", "lsmr"),
        "tr_options": not given.tr_options,
        "max_nfev": given.max_nfev is None or given.max_nfev > 0,
        "verbose": given.verbose in (0, 1, 2),
        "workers": given.workers in (None, 1, map),
    }
    return next((f"this `{name}`" for name, taken in takes.items() if not taken), None)


def _scale(x_scale: Any) -> np.ndarray | None:
    return None if x_scale is None or np.array_equal(x_scale, "jac") else np.asarray(x_scale)


def _vector(residuals: Any) -> np.ndarray:
    residuals = np.atleast_1d(residuals)
    if residuals.ndim != 1:
        raise ValueError(f"`fun` must return at most 1-d array_like. f0.shape: {residuals.shape}")
    is_complex = np.iscomplexobj(residuals)
    return np.r_[residuals.real, residuals.imag] if is_complex else residuals.astype(float)


def _interior(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, Any]:
    """A start and a box strictly inside the bounds. Near 0 the gap is far under any digit of x0."""
    room, gap = (upper - lower) / 2, EPS**2 * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
    inner = [
        np.where(np.isfinite(side), side + sign * np.minimum(EPS * np.abs(side) + gap, room), side)
        for side, sign in ((lower, 1), (upper, -1))
    ]
    shift = np.minimum(_OFF_THE_BOUND * np.maximum(np.abs(x0), 1), room)
    return np.clip(x0 + shift * ((x0 == lower) * 1.0 - (x0 == upper)), *inner), inner


def _columns(objective: Any, x: Any) -> Any:
    return objective.mended_columns(x, False)


def _exact_jacobian(objective: Any, fun: Any, x: np.ndarray) -> Any:
    if objective.rows * len(x) <= _MAX_RETURNED:
        return np.array(call_compiled(_columns, objective, (x,))).T

    def product(transposed: bool, v: Any) -> np.ndarray:
        with jax.enable_x64(True):
            v = jnp.asarray(v, float).ravel()
            return np.array(jax.vjp(fun, x)[1](v)[0] if transposed else jax.jvp(fun, (x,), (v,))[1])

    products = lambda v: product(False, v), lambda v: product(True, v)
    return scipy.sparse.linalg.LinearOperator((objective.rows, len(x)), *products, dtype=float)


class Fitted(NamedTuple):
    result: OptimizeResult
    status: Status
    calls: int  # those for differences included
    precision: float | None  # of a Jacobian that is differenced


def fit(fun: Any, x0: np.ndarray, given: Keywords, most_calls: Any = None) -> Fitted:
    n, jac = len(x0), given.jac if callable(given.jac) else None
    with np.errstate(invalid="ignore"):
        x0, box = _interior(x0.astype(float), *read_box(given.bounds, n))  # type: ignore[misc]
    output = Counted(fun, most_calls)
    values, first_output = lambda x: _vector(output(x)), output(x0)
    if not np.all(np.isfinite(values(x0))):
        raise ValueError("Residuals are not finite in the initial point.")
    if given.method == "lm" and len(values(x0)) < n:
        raise ValueError("Method 'lm' needs at least as many residuals as variables. Use 'trf'.")
    pattern = None if given.jac_sparsity is None else scipy.sparse.csc_array(given.jac_sparsity)
    differences = Differences(values, x0, box, Steps(given.jac, relative=given.diff_step), pattern)
    differences.eps, scale = epsilon_of(first_output), _scale(given.x_scale)
    by_steps = given.jac == "cs" and (
        lambda x: complex_steps(lambda x: np.atleast_1d(output(x)), x)
    )
    own = Squares(values, jac or by_steps or None, differences, given.loss, given.f_scale)
    linear_solver = {"exact": "dense", "lsmr": "iterative"}.get(given.tr_solver or "")
    tolerances = {name: getattr(given, name) for name in ("ftol", "xtol", "gtol")}
    call, options = begin_call(
        x0,
        box,
        method=solvers.levenberg_marquardt(
            linear_solver=linear_solver, scale=scale if scale is None else 1.0 * scale
        ),
        jac=jac and (lambda x: jnp.atleast_2d(jnp.asarray(jac(x), float))),
        loss=given.loss,
        f_scale=given.f_scale,
        maxfev=given.max_nfev,
        **{name: value for name, value in tolerances.items() if not isinstance(value, _Default)},
    )
    for_jax, traced = lambda x: vec.ravel((jnp.atleast_1d(jnp.asarray(fun(x)) * 1.0),)), None
    if isinstance(first_output, jax.Array):
        traced = traced_if_it_agrees(
            call, trace_residuals, for_jax, options, own.cost(values(x0))[0]
        )

    def watch(nit: int, pulse: Any, _: Any) -> None:
        x, counts = np.array(pulse.x[0]), {"nit": nit, "nfev": int(pulse.nfev)}
        if given.verbose == 2:
            print(f"{nit:5d} cost = {pulse.value:13.6e} optimality = {pulse.grad_norm:9.2e}")
        if given.callback:
            r = values(x) if traced else own.model(x)[1]
            show(given.callback, OptimizeResult(x=x, fun=r, cost=float(pulse.value), **counts))

    call = traced or call.with_objective(own.objective(x0))
    solved = solve(call, options, (given.callback or given.verbose == 2) and watch)
    if most_calls and solved.status == Status.MAXFEV:  # a Jacobian would cost more of them
        spent = OptimizeResult(success=False, message=solved.message)
        return Fitted(spent, solved.status, output.calls, None)
    result, x, output.most = solved.result, np.array(solved.result.x), None
    with np.errstate(all="ignore"):
        r, matrix = (
            (values(x), _exact_jacobian(traced.problem.objective, for_jax, x))
            if traced
            else own.model(x)[1:3]
        )
        cost, _, curvatures = own.cost(r)
    if given.loss != "linear":  # SciPy returns the Jacobian whose JᵀJ is the cost's curvature
        roots = scipy.sparse.diags_array(np.sqrt(np.maximum(curvatures, EPS)))
        matrix = (
            scipy.sparse.linalg.aslinearoperator(roots) if hasattr(matrix, "matvec") else roots
        ) @ matrix
    found = OptimizeResult(
        message=solved.message,
        success=solved.success,
        status=_STATUSES.get(solved.status, 3 if solved.success else -1),
        fun=r,
        x=x,
        cost=np.float64(cost),
        jac=matrix,
        grad=np.array(result.jac),
        optimality=np.float64(result.grad_norm),
        active_mask=np.array(result.active_mask, int),
        nfev=int(result.nfev),
        njev=int(result.nhev) if traced else own.jacobian.calls,
    )
    if given.method == "lm" and not jac:
        found.njev = None  # as SciPy documents
    if given.verbose:
        ending = f"Final cost {found.cost:.4e}, first-order optimality {found.optimality:.2e}."
        print(found.message, ending, sep="\n")
    precision = None if traced or jac or by_steps else differences.eps**_OF_COLUMNS
    return Fitted(found, solved.status, int(result.nfev) if traced else output.calls, precision)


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
        jac: The Jacobian. For a scheme's name, it is exact if `fun` returns JAX arrays.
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
        tr_options: Hands the call to SciPy.
        jac_sparsity: Which entries of the Jacobian may be nonzero. It saves calls and memory.
        max_nfev: The most points tried. As in SciPy, it and `nfev` leave out differences.
        verbose: 1 prints how the solve ended, and 2 each step too.
        args: Further arguments of `fun` and `jac`.
        kwargs: Their keywords.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        workers: Hands the call to SciPy.

    Examples:
        >>> from jaxls.scipy import least_squares
        >>> least_squares(lambda x: x**2 - 4, [1.0]).x.round(6)
        array([2.])

    Reference:
        Virtanen and others (2020), SciPy 1.0.
    """
    given = Keywords(
        jac=with_args(jac, args, kwargs),
        bounds=bounds,
        method=method,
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
    )
    with jax.enable_x64(True):
        if reason := lacking(np.atleast_1d(x0), given):
            found = scipy_least_squares(with_args(fun, args, kwargs), x0, **given._asdict())
            return by_scipy(found, reason)
        return fit(with_args(fun, args, kwargs), np.atleast_1d(x0), given).result
