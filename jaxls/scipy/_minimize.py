"""SciPy's `minimize`."""

import copy
import dataclasses
import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning
from scipy.optimize import minimize as scipy_minimize

from jaxls._constraints.loop import Multipliers
from jaxls._constraints.primal_dual import PrimalDual
from jaxls._inputs.bounds import Bounds
from jaxls._problem.function import trace_function
from jaxls.scipy import _fields, _methods
from jaxls.scipy._constraints import Row, WeightedRows, as_list, is_known
from jaxls.scipy._differences import Steps
from jaxls.scipy._functions import Counted, Scalar, with_args
from jaxls.scipy._solve import (
    SCHEMES,
    Solved,
    begin_call,
    by_scipy,
    checked_by_scipy,
    read_box,
    show,
    solve,
    traced_if_it_agrees,
)
from jaxls.status import Status

_MOST_NEWTON = 150  # unknowns with constraints, beyond which differenced Hessians cost too much
_REGIONS = "dogleg", "trust-ncg", "trust-exact"
_SECOND_ORDER = "newton-cg", *_REGIONS, "trust-constr"
_REPORTED = {
    "fun": "Current function value",
    "nit": "Iterations",
    "nfev": "Function evaluations",
    "njev": "Gradient evaluations",
    "nhev": "Hessian evaluations",
}


def _box(bounds: Any, n: int) -> Any:
    if hasattr(bounds, "lb") or isinstance(bounds, Bounds):
        return read_box(bounds, n)
    pairs = list(() if bounds is None else bounds) or [(None, None)]
    return read_box(tuple(zip(*pairs, strict=True)), n)


def _lacking(
    name: str | None, method: Any, hess: Any, box: Any, listed: list[Any], options: Any
) -> str | None:
    reasons = {
        f"the method {getattr(method, '__name__', method)}": name is None,
        "updates of a Hessian": not (hess is None or callable(hess) or hess in SCHEMES),
        f"constraints with {method}": bool(listed) and name not in _methods.CONSTRAINED,
        "such constraints": not all(map(is_known, listed)),
        "such bounds": box is None,
        "`workers`": options.get("workers") not in (None, 1, map),
    } | {f"`{key}`": options.get(key) is not None for key in _methods.ONLY_SCIPYS.split()}
    return next(filter(reasons.get, reasons), None)


def _check(name: str, x0: Any, given: dict[str, Any], rows: list[Row], options: Any) -> None:
    """jaxls needs no derivatives, and takes bounds with every method. SciPy judges the rest."""

    def mute(row: Row) -> Any:
        muted = copy.copy(row.given)
        if not row.is_linear:
            muted.fun = lambda x: np.zeros(row.size)
            muted.jac = lambda x: np.zeros((row.size, len(x)))
        return muted

    converted = [mute(row) for row in rows if row.size and not isinstance(row.given, dict)]
    keywords = {"jac": bool, "hess": bool if name in _SECOND_ORDER else given["hess"]}
    keywords |= {"hessp": given["hessp"], "constraints": converted * (name == "slsqp")}
    checked_by_scipy(scipy_minimize, x0, method=name, options=options, **keywords)


def _status(name: str, solved: Solved) -> int:
    not_finite = 3 if name in ("bfgs", "cg", "newton-cg") else 2
    numbers = {Status.STOPPED: 99, Status.MAXITER: 1, Status.MAXFEV: 1}
    numbers |= {Status.NONFINITE: not_finite, Status.NONFINITE_START: not_finite}
    if name == "slsqp":
        numbers = {Status.STOPPED: 99, Status.MAXITER: 9, Status.MAXFEV: 9, Status.INFEASIBLE: 4}
        return 0 if solved.success else numbers.get(solved.status, 8)
    if name == "trust-constr":
        numbers = {Status.STOPPED: 3, Status.MAXITER: 0, Status.MAXFEV: 0}
        return 1 if solved.success else numbers.get(solved.status, 4)
    return 0 if solved.success else numbers.get(solved.status, 2)


def _inverse_hessian(memory: Any) -> LbfgsInvHessProduct:
    order = np.roll(np.arange(len(memory.curvatures)), -int(memory.slot))
    slots, rows = order[np.asarray(memory.curvatures)[order] > 0], np.asarray(memory.history[0])
    return LbfgsInvHessProduct(rows[2 * slots], rows[2 * slots + 1] / np.asarray(memory.diagonal))


def _show_state(callback: Any, state: OptimizeResult) -> None:
    """The callback of trust-constr may take x and the state, and may stop it by returning True."""
    try:
        inspect.signature(callback).bind(state.x, state)
    except (TypeError, ValueError):
        answer = show(callback, state)
    else:
        answer = callback(state.x, state)
    if answer:
        raise StopIteration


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
    n, options, args = len(start), dict(options or {}), args if isinstance(args, tuple) else (args,)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    listed, box = as_list(constraints), _box(bounds, n)
    name = _methods.method_name(method, n, bounds is not None, bool(listed))
    lacking = _lacking(name, method, hess, box, listed, options)
    if callable(method):
        rest = jac, hess, hessp, bounds, constraints, tol, callback, options
        return by_scipy(scipy_minimize(fun, x0, args, method, *rest), lacking)
    functions = {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp}
    given = {key: with_args(function, args) for key, function in functions.items()}
    with jax.enable_x64(True):
        if lacking or name is None or start.ndim != 1:
            rest = *list(given.values())[1:], bounds, listed, tol, callback, options
            found = scipy_minimize(given["fun"], x0, (), method, *rest)
            return by_scipy(found, lacking or "such a start")
        start = np.clip(start, *box)
        steps = Steps(
            scheme=jac if isinstance(jac, str) else None,
            absolute=options.get("eps"),
            relative=options.get("finite_diff_rel_step"),
        )
        rows = [Row(constraint, start, box, steps) for constraint in listed]
        _check(name, start, given, rows, options)
        uses = {"fun": True, "jac": True} | dict.fromkeys(("hess", "hessp"), name in _SECOND_ORDER)
        given = {
            key: f if uses[key] and (callable(f) or f is True) else None for key, f in given.items()
        }
        options = _methods.read_options(name, tol, options)
        task = _Minimization(name, given, start, box, steps, rows, bounds is not None, options)
        found = task.solved(callback)
    if options.get("disp") or (name == "trust-constr" and options.get("verbose")):
        if found.success or name in ("l-bfgs-b", *_methods.CONSTRAINED):
            print(found.message)
        else:
            # Programs filter this warning by SciPy's first words.
            start = "Maximum number of iterations has been exceeded. " * (found.status == 1)
            warnings.warn(
                start + found.message, RuntimeWarning if name in _REGIONS else OptimizeWarning, 2
            )
        for key in filter(found.__contains__, _REPORTED):
            print(f"         {_REPORTED[key]}: {found[key]:{'f' if key == 'fun' else 'd'}}")
    return found


class _Minimization:
    def __init__(
        self,
        name: str,
        given: dict[str, Any],
        x0: np.ndarray,
        box: Any,
        steps: Steps,
        rows: list[Row],
        has_bounds: bool,
        options: dict[str, Any],
    ) -> None:
        self.name, self.given, self.options, self.began = name, given, options, time.time()
        self.rows, self.box, self.points = rows, box if has_bounds else None, [x0]
        self.fun = Counted(given["fun"], max(options.get("maxfun", np.inf), 1))
        self.own, for_jax = Scalar(self.fun, given, x0, box, steps), _for_jax(given, x0)
        traceable, stopping = for_jax.pop("fun"), _methods.stopping(name, options, len(x0))
        method = _methods.solver(name, options, len(x0))
        call, self.chosen = begin_call(x0, box, method=method, **stopping, **for_jax)
        self.first_value, traced = self.own.value(x0), None
        if isinstance(self.own.first_output, jax.Array):
            traced = traced_if_it_agrees(
                call, trace_function, traceable, self.chosen, self.first_value
            )
        self.call = traced or call.with_objective(self.own.objective(x0))
        self.is_traced = traced is not None
        if used := [row for row in rows if row.size]:
            objective: Any = self.call.problem.objective
            has_hessian = traced is None or objective.has("hessian", call.x0)
            loop = PrimalDual if has_hessian and len(x0) <= _MOST_NEWTON else Multipliers
            self.call = dataclasses.replace(self.call, loop=loop(WeightedRows(used, x0).rows))

    def _described(self, result: Any, nit: int) -> OptimizeResult:
        own, name = self.own, self.name
        found = OptimizeResult(
            fun=np.float64(result.fun if result.nfev else self.first_value),
            x=np.array(result.x),
            nit=nit,
            jac=np.array(result.jac),
            nfev=int(result.nfev) if self.is_traced else self.fun.calls,
            njev=int(result.nfev) if self.is_traced else own.gradient.calls,
        )
        if name in _SECOND_ORDER:
            found.nhev = int(result.nhev + result.nhvp) if self.is_traced else own.hessian_calls
        if name == "slsqp":
            found.multipliers = _fields.multipliers_of_slsqp(self.rows, result)
        if name == "trust-constr":
            is_sparse = self.options.get("sparse_jacobian")
            found.update(_fields.of_trust_constr(self.rows, self.box, result, is_sparse))
            found.update(niter=nit, execution_time=time.time() - self.began)
        elif not self.is_traced and self.given["jac"] is None and self.box is not None:
            found.jac[self.box[0] == self.box[1]] = np.nan  # there was no room for a difference
        return found

    def solved(self, callback: Any) -> OptimizeResult:
        name, options, keeps = self.name, self.options, self.options.get("return_all")
        level = options.get("iprint", 1) * bool(options.get("disp")) if name == "slsqp" else 0
        prints = options.get("verbose", 0) > 1 if name == "trust-constr" else level > 1

        def watch(nit: int, pulse: Any, report: Any) -> None:
            self.points += [np.array(pulse.x[0])] * bool(keeps)
            if prints:
                print(f"{nit:5d} f = {pulse.value:13.6e} gradient = {pulse.grad_norm:9.2e}")
            if callback and name == "trust-constr":
                _show_state(callback, OptimizeResult(self._described(report(), nit), status=None))
            elif callback:
                show(callback, OptimizeResult(x=np.array(pulse.x[0]), fun=np.float64(pulse.value)))

        steps_in = lambda nit: _methods.steps_in(name, nit)
        solved = solve(self.call, self.chosen, (callback or keeps or prints) and watch, steps_in)
        found = OptimizeResult(
            message=solved.message,
            success=solved.success,
            status=_status(name, solved),
            **self._described(solved.result, solved.nit),
        )
        if name in _REGIONS and self.given["hess"]:
            found.hess = self.own.hess(found.x)
            found.nhev = found.nhev if self.is_traced else self.own.hessian_calls
        if name == "bfgs":
            found.hess_inv = np.array(solved.result.hess_inv)
        if name == "l-bfgs-b":
            found.hess_inv = _inverse_hessian(solved.running[0].memory)
        if keeps:
            found.allvecs = self.points
        return found
