"""SciPy's `minimize`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._api import minimize as _minimize
from jaxls._inputs.bounds import Bounds
from jaxls._optax.solver import Solver, method_of
from jaxls._problem.problem import Problem
from jaxls._problem.space import Space
from jaxls.result import Result
from jaxls.scipy import _methods
from jaxls.scipy._differences import Differences
from jaxls.scipy._python import (
    SLOWER,
    Counted,
    Python,
    Steps,
    can_trace,
    dense,
    keeps_records,
    shaped,
)
from jaxls.scipy._results import Operator, OptimizeResult
from jaxls.status import Status

SCHEMES = "2-point", "3-point", "cs"
NOT_FINITE = Status.NONFINITE, Status.NONFINITE_START
_STOPPED = 99
_SECOND_ORDER = "newton-cg", "dogleg", "trust-ncg", "trust-exact"
_SPACING = 1e-5  # of x, for differences of a gradient that may itself be a difference


def _box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb") or isinstance(bounds, Bounds):
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    else:
        pairs = list(() if bounds is None else bounds) or [(None, None)]
        sides = [low for low, _ in pairs], [high for _, high in pairs]

    def filled(side: Any, infinity: float) -> np.ndarray:
        entries = [
            infinity if a is None else np.asarray(a, float).item()
            for a in np.array(side, object, ndmin=1)
        ]
        if len(entries) not in (1, n):
            raise ValueError("The number of bounds is not compatible with the length of `x0`.")
        return np.broadcast_to(entries, n)

    lower, upper = filled(sides[0], -np.inf), filled(sides[1], np.inf)
    if np.any(lower > upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    return lower, upper


def _number(value: Any) -> np.float64:
    if np.size(value) != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return np.float64(np.asarray(value).item())


class _InPython:
    """The user's functions, with differences for the derivatives that were not given."""

    def __init__(
        self, given: dict[str, Any], x0: np.ndarray, box: Any, options: dict[str, Any]
    ) -> None:
        jac, self.given, self.box = given["jac"], given, box
        self.fun = Counted(given["fun"])
        self.value = lambda x: _number(self.fun(x)[0] if jac is True else self.fun(x))
        steps = options.get("eps"), options.get("finite_diff_rel_step")
        differences = Differences(self.value, x0, box[0], box[1], *steps)

        def gradient(x: np.ndarray) -> np.ndarray:
            if jac is None:
                return differences(x, self.value(x))
            return shaped("jac", self.fun(x)[1] if jac is True else jac(x), x.shape)

        self.gradient = Counted(gradient)
        self.hess = given["hess"] and Counted(given["hess"])

    def _product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self.hess:
            matrix = self.hess(x)
            return shaped(
                "hess",
                (matrix if hasattr(matrix, "dot") and np.ndim(matrix) == 2 else dense(matrix)) @ v,
                x.shape,
            )
        if self.given["hessp"]:
            return shaped("hessp", self.given["hessp"](x, v), x.shape)
        if not np.any(v):
            return v
        step = _SPACING / np.max(np.abs(v) / np.maximum(np.abs(x), 1))
        ends = [np.clip(x + t * v, *self.box) for t in (step, -step)]
        return (self.gradient(ends[0]) - self.gradient(ends[1])) * (
            v @ v / (v @ (ends[0] - ends[1]))
        )

    def keywords(self, python: Python, n: int, second_order: bool) -> dict[str, Any]:
        both = python.wrap(lambda x: np.r_[self.value(x), self.gradient(x)], (n + 1,))

        def fun(x: Any) -> Any:
            output = both(x)
            return output[0], output[1:]

        return {
            "fun": fun,
            "jac": True,
            "hessp": python.wrap(self._product, (n,)) if second_order else None,
        }


def _traced(given: dict[str, Any], x0: np.ndarray) -> dict[str, Any] | None:
    fun, jac, hess, hessp = given.values()
    first = fun if jac else jax.value_and_grad(lambda x: jnp.reshape(fun(x), ()).astype(float))
    # A Hessian may be constant, so it is tried together with the value.
    with_second = lambda x: (
        first(x),
        callable(jac) and jac(x),
        hess and hess(x),
        hessp and hessp(x, x),
    )
    if not (can_trace(with_second, x0) and can_trace(fun, x0)):
        return None
    like_x = lambda f: lambda *a: jnp.reshape(jnp.asarray(f(*a), float), x0.shape)
    return {
        "fun": (lambda x: ((pair := fun(x))[0], like_x(lambda: pair[1])()))
        if jac is True
        else (lambda x: jnp.asarray(fun(x), float)),
        "jac": like_x(jac) if callable(jac) else jac,
        "hess": hess and (lambda x: jnp.asarray(hess(x), float)),
        "hessp": hessp and like_x(hessp),
    }


def _inverse_hessian(result: Result, solver: Solver) -> Operator:
    def product(v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            point = Space().point((result.x,), result.fun, (jnp.asarray(v, float),), None)
            info = Problem(None, Space()).local_info(point, textbook=True)  # type: ignore[arg-type]
            direction: Any = method_of(solver).stepper.learner
            return -np.array(direction.propose(result.state.direction, info)[1].vector[0])

    return Operator((len(result.x),) * 2, product, product)


def is_success(status: Status, limits: dict[str, Any]) -> bool:
    """Any one tolerance will do, and a solve that cannot change f or x meets one on either."""
    on_change = limits.get("ftol") is not None or limits.get("xtol") is not None
    return status <= Status.XTOL or (status == Status.PRECISION_EXHAUSTED and on_change)


def _status(name: str, status: Status, limits: dict[str, Any]) -> int:
    if is_success(status, limits):
        return 0
    if status in (Status.MAXITER, Status.MAXFEV):
        return 1
    return 3 if status in NOT_FINITE and name in ("bfgs", "cg", "newton-cg") else 2


def message_of(result: Any, success: bool, stopped: bool, in_python: bool) -> str:
    if stopped:
        return "`callback` raised `StopIteration`."
    at_rest = success and int(result.status) == Status.PRECISION_EXHAUSTED
    text = "Stopped: rounding leaves f and x unchanged." if at_rest else result.message
    for advice in (", continue with resume=result,", ", or continue with resume=result"):
        text = text.replace(advice, "")
    return text + SLOWER * in_python


def _with_args(name: str, function: Any, args: tuple[Any, ...]) -> Any:
    if function is None or function is False or (isinstance(function, str) and function in SCHEMES):
        return None
    if function is True and name == "jac":
        return True
    if not callable(function):
        raise ValueError(
            f"jaxls does not take {name}={function!r}. Pass a function, or leave it out."
        )
    return lambda *vectors: function(*vectors, *args)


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
        method: BFGS, L-BFGS-B, CG, Newton-CG, dogleg, trust-ncg or trust-exact.
        jac: The gradient, or True if `fun` returns it too.
        hess: The Hessian.
        hessp: Its product with a vector.
        bounds: A `Bounds`, or a (min, max) for each variable. Every method takes them.
        constraints: Refused, unless there are none.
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
    if constraints is not None and (not isinstance(constraints, tuple | list) or len(constraints)):
        raise ValueError("jaxls does not take `constraints`. Use `bounds`, a manifold, or SciPy.")
    x0 = np.array(x0, float, ndmin=1)
    if x0.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    n, args = len(x0), args if isinstance(args, tuple) else (args,)
    name, box = _methods.method_name(method, n, bounds is not None), _box(bounds, n)
    options, x0 = _methods.read_options(name, tol, options), np.clip(x0, *box)
    functions = {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp}
    given = {key: _with_args(key, function, args) for key, function in functions.items()}
    for key in ("hess", "hessp"):
        if given[key] and name not in _SECOND_ORDER:
            warnings.warn(
                f"Method {name} does not use Hessian information ({key}).", RuntimeWarning, 2
            )
            given[key] = None
    solver, limits = _methods.solver(name, options, n), _methods.limits(name, options, n)
    solve = functools.partial(
        _minimize.minimize,
        x0=x0,
        method=solver,
        bounds=Bounds(*box) if np.isfinite(box).any() else None,
        **limits,
    )

    def attempt(keywords: Callable[[Python], dict[str, Any]]) -> tuple[Result, Steps]:
        python, steps = Python(), Steps(callback, lambda x, f, *_: OptimizeResult(x=x, fun=f))
        steps.keeps_points = bool(options.get("return_all"))
        return python.run(
            functools.partial(solve, stop=steps.as_stop(python), **keywords(python))
        ), steps

    with jax.enable_x64(True):
        own, watched = None, any(map(keeps_records, functions.values()))
        if traced := None if watched else _traced(given, x0):
            result, steps = attempt(lambda _: traced)
        # Autodiff gives NaN at points such as the tip of a norm, which differences step over.
        if not traced or (int(result.status) == Status.NONFINITE_START and given["jac"] is None):
            own = _InPython(given, x0, box, options)
            result, steps = attempt(lambda python: own.keywords(python, n, name in _SECOND_ORDER))
        status = _STOPPED if steps.stopped else _status(name, Status(int(result.status)), limits)
        found = OptimizeResult(
            message=message_of(result, status == 0, steps.stopped, own is not None),
            success=status == 0,
            status=status,
            fun=np.float64(result.fun),
            x=np.array(result.x),
            nit=int(result.nit),
            jac=np.array(result.jac),
            nfev=own.fun.calls if own else int(result.nfev),
            njev=own.gradient.calls if own else int(result.nfev),
        )
        if own and given["jac"] is None:
            found.jac[box[0] == box[1]] = np.nan  # there was no room for a difference
        if name in _SECOND_ORDER:
            found.nhev = own.hess.calls if own and own.hess else int(result.nhev + result.nhvp)
        if name in _SECOND_ORDER[1:] and given["hess"]:
            found.hess = given["hess"](found.x.copy())
        if name in ("bfgs", "l-bfgs-b"):
            found.hess_inv = (
                np.array(result.hess_inv) if name == "bfgs" else _inverse_hessian(result, solver)
            )
    if steps.keeps_points:
        found.allvecs = [x0, *steps.points]
    if options.get("disp") or options.get("iprint", -1) >= 0:
        print(found.message, f"Current function value: {found.fun:f}", sep="\n")
    return found
