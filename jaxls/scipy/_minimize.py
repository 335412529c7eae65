"""SciPy's `minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult
from scipy.optimize import minimize as scipy_minimize

from jaxls._constraints.loop import Multipliers
from jaxls._inputs.bounds import Bounds
from jaxls._problem.function import trace_function
from jaxls.scipy import _methods
from jaxls.scipy._constraints import WeightedRows, as_list, is_known
from jaxls.scipy._functions import Counted, Scalar
from jaxls.scipy._solve import (
    SCHEMES,
    Solved,
    begin_call,
    by_scipy,
    read_box,
    solve,
    traced_if_it_agrees,
)
from jaxls.status import Status

_SECOND_ORDER = "newton-cg", "dogleg", "trust-ncg", "trust-exact"


def _box(bounds: Any, n: int) -> Any:
    if hasattr(bounds, "lb") or isinstance(bounds, Bounds):
        return read_box(bounds, n)
    pairs = list(() if bounds is None else bounds) or [(None, None)]
    return read_box(tuple(zip(*pairs, strict=True)), n)


def _with_args(function: Any, args: tuple[Any, ...]) -> Any:
    if callable(function):
        return lambda *vectors: function(*vectors, *args)
    return True if function is True else None


def _lacking(
    name: str | None, method: Any, hess: Any, box: Any, listed: list[Any], options: Any
) -> str | None:
    reasons = {
        f"the method {getattr(method, '__name__', method)}": name is None,
        "updates of a Hessian": not (hess is None or callable(hess) or hess in SCHEMES),
        f"constraints with {method}": bool(listed) and name not in _methods.CONSTRAINED,
        "such constraints": not all(map(is_known, listed)),
        "such bounds": box is None,
        "`workers`": (options or {}).get("workers") not in (None, 1, map),
    }
    return next(filter(reasons.get, reasons), None)


def _status(name: str, solved: Solved) -> int:
    not_finite = 3 if name in ("bfgs", "cg", "newton-cg") else 2
    numbers = {Status.STOPPED: 99, Status.MAXITER: 1, Status.MAXFEV: 1}
    numbers |= {Status.NONFINITE: not_finite, Status.NONFINITE_START: not_finite}
    if name == "slsqp":
        numbers |= {Status.MAXITER: 9, Status.INFEASIBLE: 4}
    if name == "trust-constr":
        numbers |= {Status.MAXITER: 0, Status.STOPPED: 3}
        return 1 if solved.success else numbers.get(solved.status, 4)
    return 0 if solved.success else numbers.get(solved.status, 2)


def _inverse_hessian(memory: Any) -> LbfgsInvHessProduct:
    order = np.roll(np.arange(len(memory.curvatures)), -int(memory.slot))
    slots, rows = order[np.asarray(memory.curvatures)[order] > 0], np.asarray(memory.history[0])
    return LbfgsInvHessProduct(rows[2 * slots], rows[2 * slots + 1] / np.asarray(memory.diagonal))


def _with_state(callback: Any) -> Any:
    """The older callback of trust-constr, which stops the solve by returning True."""

    def watcher(intermediate_result: Any) -> None:
        if callback(intermediate_result.x, intermediate_result):
            raise StopIteration

    return watcher


def _of_constraints(name: str, result: Any, rows: WeightedRows | None) -> dict[str, Any]:
    nit, each = -(-int(result.nit) // _methods.STEPS_PER_ITERATION), result.multipliers or []
    y = np.concatenate([np.zeros(0), *each])
    lower, upper = np.hstack([np.zeros((2, 0)), *(rows.sides if rows else ())])
    if name == "slsqp":  # equalities first, and then each finite side as an inequality
        sides = (
            (y, lower == upper),
            (np.maximum(y, 0), np.isfinite(lower)),
            (np.maximum(-y, 0), np.isfinite(upper)),
        )
        kept = [a[has & ((lower == upper) == (k == 0))] for k, (a, has) in enumerate(sides)]
        return {"nit": nit, "multipliers": np.concatenate(kept)}
    x = np.array(result.x)
    jacobian = rows.jacobian(x) if rows else np.zeros((0, len(x)))
    split = lambda array: np.split(array, np.cumsum([len(a) for a in each]))[:-1]
    return {
        "nit": nit,
        "niter": nit,
        "grad": np.array(result.jac),
        "lagrangian_grad": result.jac - y @ jacobian,
        "optimality": float(result.grad_norm),
        "constr_violation": float(result.violation or 0),
        "constr": split(rows.values(x)) if rows else [],
        "jac": split(jacobian),
        "v": split(-y),
    }


def _for_jax(given: dict[str, Any], x0: np.ndarray) -> dict[str, Any]:
    like_x = lambda v: jnp.reshape(jnp.asarray(v, float), x0.shape)
    fun, jac, hess, hessp = given.values()
    with_gradient = lambda x: ((pair := fun(x))[0], like_x(pair[1]))
    return {
        "fun": with_gradient if jac is True else lambda x: jnp.asarray(fun(x), float),
        "jac": (lambda x: like_x(jac(x))) if callable(jac) else jac,
        "hess": hess and (lambda x: jnp.asarray(hess(x), float)),
        "hessp": hessp and (lambda x, v: like_x(hessp(x, v))),
    }


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize `fun(x, *args)`, as `scipy.optimize.minimize` does.

    Args:
        fun: The objective, written with NumPy or with `jax.numpy`.
        x0: The start, a vector.
        args: Further arguments of `fun` and its derivatives.
        method: BFGS, L-BFGS-B, CG, Newton-CG, dogleg, trust-ncg, trust-exact, SLSQP or
            trust-constr. SciPy runs any other.
        jac: The gradient, or True if `fun` returns it too.
        hess: The Hessian.
        hessp: Its product with a vector.
        bounds: A `Bounds`, or a (min, max) for each variable. Every method takes them.
        constraints: SciPy's dictionaries, `LinearConstraint`s or `NonlinearConstraint`s.
        tol: The method's tolerance. With none here or in `options`, the minimum is verified.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        options: SciPy's options for the method.

    Examples:
        >>> from jaxls.scipy import minimize
        >>> result = minimize(lambda x: (x[0] - 2) ** 2, [0], bounds=[(None, 1)])
        >>> result.success, result["x"]
        (True, array([1.]))

    Reference:
        Virtanen and others (2020), SciPy 1.0.
    """
    start = np.array(x0, float, ndmin=1)
    n, options = len(start), None if options is None else dict(options)
    listed, box = as_list(constraints), _box(bounds, n)
    name = _methods.method_name(method, n, bounds is not None, bool(listed))
    lacking = _lacking(name, method, hess, box, listed, options)
    if lacking or name is None or start.ndim != 1:
        rest = jac, hess, hessp, bounds, constraints, tol, callback, options
        return by_scipy(scipy_minimize(fun, x0, args, method, *rest), lacking or "such a start")
    args = args if isinstance(args, tuple) else (args,)
    functions = {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp}
    given = {key: _with_args(function, args) for key, function in functions.items()}
    for key in ("hess", "hessp"):
        if given[key] and name not in (*_SECOND_ORDER, "trust-constr"):
            warnings.warn(
                f"Method {name} does not use Hessian information ({key}).", RuntimeWarning, 2
            )
            given[key] = None
    options = _methods.read_options(name, tol, options)
    with jax.enable_x64(True):
        found = _minimize(name, given, np.clip(start, *box), box, listed, callback, options)
    if options.get("disp") or options.get("iprint", -1) >= 0:
        print(found.message, f"Current function value: {found.fun:f}", sep="\n")
    return found


def _minimize(
    name: str,
    given: dict[str, Any],
    x0: np.ndarray,
    box: Any,
    constraints: list[Any],
    callback: Any,
    options: dict[str, Any],
) -> OptimizeResult:
    fun, for_jax, points = Counted(given["fun"], options.get("maxfun")), _for_jax(given, x0), [x0]
    own = Scalar(fun, given, x0, box, (options.get("eps"), options.get("finite_diff_rel_step")))
    traceable, limits = for_jax.pop("fun"), _methods.limits(name, options, len(x0))
    call, chosen = begin_call(
        x0, box, method=_methods.solver(name, options, len(x0)), **limits, **for_jax
    )
    value, traced = own.value(x0), None
    if isinstance(fun(x0)[0] if given["jac"] is True else fun(x0), jax.Array):
        traced = traced_if_it_agrees(call, trace_function, traceable, chosen, value)

    def describe(pulse: Any) -> OptimizeResult:
        points.extend([np.array(pulse.x[0])] * bool(options.get("return_all")))
        return OptimizeResult(x=np.array(pulse.x[0]), fun=np.float64(pulse.value))

    watcher = callback or (options.get("return_all") and (lambda x: None))
    if name == "trust-constr" and callback and len(inspect.signature(callback).parameters) == 2:
        watcher = _with_state(callback)
    call, rows = traced or call.with_objective(own.objective), None
    if constraints:
        rows = WeightedRows(constraints, x0, box, (options.get("eps"), None))
        call = dataclasses.replace(call, loop=Multipliers(rows.rows))
    solved = solve(call, chosen, watcher, describe)
    result = solved.result
    found = OptimizeResult(
        message=solved.message,
        success=solved.success,
        status=_status(name, solved),
        fun=np.float64(result.fun if result.nfev else value),
        x=np.array(result.x),
        nit=int(result.nit),
        jac=np.array(result.jac),
        nfev=int(result.nfev) if traced else fun.calls,
        njev=int(result.nfev) if traced else own.gradient.calls,
    )
    if not traced and given["jac"] is None:
        found.jac[box[0] == box[1]] = np.nan  # there was no room for a difference
    if name in _SECOND_ORDER:
        found.nhev = own.hess.calls if own.hess and not traced else int(result.nhev + result.nhvp)
    if name in _SECOND_ORDER[1:] and given["hess"]:
        found.hess = given["hess"](found.x.copy())
    if name in ("bfgs", "l-bfgs-b"):
        found.hess_inv = (
            np.array(result.hess_inv) if name == "bfgs" else _inverse_hessian(solved.memory)
        )
    if name in _methods.CONSTRAINED:
        found.update(_of_constraints(name, result, rows))
    if options.get("return_all"):
        found.allvecs = points
    return found
