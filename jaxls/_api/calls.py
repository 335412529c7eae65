"""Check the arguments of a solve, and gather them into a call."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls import solvers
from jaxls._api.states import saved_state, with_layouts
from jaxls._constraints.loop import Multipliers
from jaxls._constraints.primal_dual import MAX_ENTRIES, MAX_UNKNOWNS, PrimalDual
from jaxls._constraints.rows import Rows, trace_rows
from jaxls._core.options import Options
from jaxls._core.parts import require, require_choice
from jaxls._inputs.start import as_args
from jaxls._linalg import vectors as vec
from jaxls._methods.steppers.method import Method, derivatives_for, read_space
from jaxls._methods.users import traced_stepper
from jaxls._optax.solver import Solver, method_of
from jaxls._problem.function import trace_function
from jaxls._problem.objective import Objective
from jaxls._problem.problem import Problem
from jaxls._solve.call import NO_LIMIT, Call
from jaxls._solve.default_rule import DefaultRule
from jaxls._solve.monitoring import Iterate, Monitor
from jaxls._solve.rule import ABSENT, Rule
from jaxls._solve.saved import ConstrainedState
from jaxls._solve.solve import Rounds
from jaxls._solve.starts import read_starts
from jaxls._solve.tolerances import Tolerances
from jaxls._tracing.trace import Closure, example, is_top_level, precise_products, trace
from jaxls._verify.inspection import is_small

DEFAULT_MAXITER = 10_000
DEFAULT_HISTORY = 1_000
MAX_DEFAULT_BFGS = 150
MAX_INFERRED_SCALE = 100_000  # beyond this, one more vector and its passes cost too much

_NAMED: dict[str, Callable[[], Solver]] = {
    "steepest_descent": solvers.steepest_descent,
    "conjugate_gradient": solvers.conjugate_gradient,
    "bfgs": solvers.bfgs,
    "dfp": solvers.dfp,
    "sr1": solvers.sr1,
    "ssbroyden": solvers.ssbroyden,
    "lbfgs": solvers.lbfgs,
    "newton": solvers.newton,
    "newton_cg": solvers.newton_cg,
    "trust_region": solvers.trust_region,
    "levenberg_marquardt": solvers.levenberg_marquardt,
    "gauss_newton": solvers.gauss_newton,
    # SciPy's names
    "lm": solvers.levenberg_marquardt,
    "CG": solvers.conjugate_gradient,
    "L-BFGS-B": solvers.lbfgs,
    "trust-exact": functools.partial(solvers.trust_region, "exact"),
    "dogleg": functools.partial(solvers.trust_region, "dogleg"),
    "trust-ncg": functools.partial(solvers.trust_region, "steihaug"),
}


@functools.cache
def _named(name: str) -> Method:
    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    for known, build in _NAMED.items():
        if letters(known) == letters(name):
            return method_of(build())
    raise ValueError(f"Got method={name!r}. Choose one of {', '.join(_NAMED)}.")


def _chosen(method: Any, x: Any, manifold: Any) -> Method:
    if method is None:
        n = sum(leaf.size for leaf in x)
        if manifold is not None or n > MAX_INFERRED_SCALE or vec.is_explicitly_sharded(example(x)):
            return _named("lbfgs")
        return (
            _named("bfgs") if n <= MAX_DEFAULT_BFGS else method_of(solvers.lbfgs(infer_scale=True))
        )
    if isinstance(method, str):
        return _named(method)
    if not isinstance(method, Solver):
        raise TypeError(
            f"Got method={method!r}. Pass a name such as 'lbfgs', or a built jaxls solver such as "
            "jaxls.lbfgs(). Other optax transformations have no stopping rule to drive."
        )
    return method_of(method)


def _method(method: Any, x: Any, manifold: Any, bounds: Any) -> Method:
    chosen = _chosen(method, x, manifold)
    if manifold is not None:
        if chosen.manifold is not None and manifold != chosen.manifold:
            raise ValueError("The solver and the call name different manifolds. Give only one.")
        chosen = dataclasses.replace(chosen, manifold=manifold)
    if bounds is not None:
        if chosen.bounds is not None and bounds is not chosen.bounds:
            raise ValueError("The solver and the call both have bounds. Give them only once.")
        chosen = dataclasses.replace(chosen, bounds=bounds)
    return chosen


def _stack(values: list[Any], dtype: Any) -> Any:
    """The values as one operand."""
    if any(isinstance(value, jax.Array) for value in values):
        return jnp.stack([jnp.asarray(value).astype(dtype) for value in values])
    return np.array(values, dtype)


def _checked(name: str, value: Any, least: int, default: Any) -> Any:
    if value is None:
        return default
    if not (isinstance(value, int | float) and value >= least):
        require(
            lambda v: v.ndim == 0 and v >= least, f"one number, {least} or more", **{name: value}
        )
    is_budget = name.startswith("max") and not isinstance(value, jax.Array)
    return min(value, NO_LIMIT) if is_budget else value


def _rule(rtol: Any, verify: str, **tolerances: Any) -> Rule:
    require_choice("verify", verify, ("full", "quick"))
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    given = [name for name, value in tolerances.items() if value is not None]
    if given and rtol is not None:
        raise ValueError(
            f"`rtol` sets the default rule, which `{given[0]}` replaces. Give only one."
        )
    if given:
        return Tolerances(
            _stack([_checked(*item, 0, ABSENT) for item in tolerances.items()], dtype)
        )
    if rtol is not None:
        require(lambda rtol: rtol.ndim == 0 and 0 < rtol < 1, "one number, 0 < rtol < 1", rtol=rtol)
    asked = _stack([ABSENT, ABSENT, ABSENT if rtol is None else rtol], dtype)
    return DefaultRule(asked, inquires=verify == "full")


def _trace_stop(
    stop: Callable[[Iterate], Any], objective: Objective, treedef: Any, x: Any
) -> Closure:
    value, aux = objective.shapes
    real: Any
    whole: Any
    real, whole = (jax.ShapeDtypeStruct((), dtype) for dtype in (vec.scalar_dtype(x), np.int32))

    def test(iterate: Iterate) -> Any:
        answer = jnp.asarray(stop(iterate))
        if answer.shape != () or answer.dtype != bool:
            raise TypeError(f"`stop` returned {answer.dtype}{list(answer.shape)}. Return one bool.")
        return answer

    tree = treedef.unflatten(x)
    return trace(
        test,
        Iterate(
            x=tree, fun=value, jac=tree, aux=aux, grad_norm=real, step=real, nit=whole, nfev=whole
        ),
    )


def _history_rows(history: Any, keep_iterates: bool, maxiter: Any) -> int:
    if not isinstance(history, bool):
        require(
            lambda n: n.dtype.kind == "i" and n >= 1, "True or a number of steps", history=history
        )
        return int(history) + 1
    if not (history or keep_iterates):
        return 0
    if isinstance(maxiter, jax.core.Tracer):
        raise TypeError("A traced maxiter cannot size the history. Pass history=<number of steps>.")
    return int(DEFAULT_HISTORY if maxiter is None else maxiter) + 1


def _saved(options: Options) -> dict[str, Any]:
    resume, warm_start = (saved_state(k, getattr(options, k)) for k in ("resume", "warm_start"))
    return {"resume": resume, "warm_memory": None if warm_start is None else warm_start.direction}


def read_call(x: Any, treedef: Any, options: Options) -> Call:
    """A call that lacks only its objective. The cheap refusals come before that is traced."""
    if options.resume is not None and options.warm_start is not None:
        raise ValueError(
            "Give `resume` for the same problem or `warm_start` for a new one, not both."
        )
    if options.resume is not None and options.starts is not None:
        raise ValueError("`resume` continues one solve. Leave out `starts`.")
    require_choice("jit", options.jit, (None, True, False))
    rule = _rule(
        options.rtol, options.verify, gtol=options.gtol, ftol=options.ftol, xtol=options.xtol
    )
    budgets = [
        _checked("maxiter", options.maxiter, 0, DEFAULT_MAXITER),
        _checked("maxfev", options.maxfev, 1, NO_LIMIT),
    ]
    chosen = _method(options.method, x, options.manifold, options.bounds)
    return Call(
        problem=chosen.problem(None, treedef, x),
        stepper=traced_stepper(chosen.stepper, x),
        rule=rule,
        loop=Rounds(),
        x0=x,
        treedef=treedef,
        budgets=_stack(budgets, np.int32),
        monitor=Monitor(
            rows=_history_rows(options.history, options.keep_iterates, options.maxiter),
            keep_iterates=options.keep_iterates,
            callback=options.callback,
            avoids_nan=bool(jax.config.jax_debug_nans),  # type: ignore[attr-defined]
        ),
        **_saved(options),
        keep_state=options.keep_state,
        starts=read_starts(options.starts, x, treedef),
    )


def _suits_matrices(call: Call, rows: Rows, options: Options) -> bool:
    x = example(call.x0)
    n, is_plain = vec.dimension(x), call.problem.space.is_flat and not vec.is_explicitly_sharded(x)
    fits = n <= MAX_UNKNOWNS and n * rows.layout.size <= MAX_ENTRIES
    return options.method is None and is_plain and fits


def _with_constraints(call: Call, rows: Rows, options: Options) -> Call:
    x, saved = example(call.x0), saved_state("warm_start", options.warm_start)
    warm = saved.outer[2] if isinstance(saved, ConstrainedState) else None
    if warm is not None and example((warm,))[0].shape != (rows.layout.size,):
        warm = None  # they are those of other constraints
    objectives = call.problem.objective, rows.weighted
    if not _suits_matrices(call, rows, options) or any(o.why_no_curvature(x) for o in objectives):
        return dataclasses.replace(call, loop=Multipliers(rows, warm))
    # The stepper takes no step here. It only gives the saved state the shapes that it always had.
    stepper = _named("newton").stepper if is_small(call.problem.space, x) else call.stepper
    return dataclasses.replace(call, loop=PrimalDual(rows, warm), stepper=stepper, warm_memory=None)


@precise_products()
def trace_call(
    call: Call, tracer: Any, fun: Any, args: Any, options: Options, constraint_args: Any = None
) -> Call:
    """The call with its functions. `tracer` is `trace_function` or `trace_residuals`."""
    if isinstance(options.resume, Mapping) or isinstance(options.warm_start, Mapping):
        unsaved = dataclasses.replace(options, resume=None, warm_start=None)
        options = with_layouts(
            options, trace_call(call, tracer, fun, args, unsaved, constraint_args)
        )
        call = dataclasses.replace(call, **_saved(options))
    space, x, treedef, args = call.problem.space, call.x0, call.treedef, as_args(args)
    given = args if constraint_args is None else constraint_args
    rows = trace_rows(options.constraints, treedef, x, given, options)
    if call.resume is not None and isinstance(call.resume, ConstrainedState) != (rows is not None):
        raise ValueError("The saved state does not fit this call. Give the same constraints.")
    needs = derivatives_for(call.stepper.learner)
    # Both the check of a minimum and a derivative through the solve use the Hessian's product.
    if call.rule.verifies(call.stepper) or not is_top_level():
        needs.add("product")
    if rows is not None:  # for the test of optimality, whatever the method
        needs |= {"product", "hessian"}
    call = call.with_objective(tracer(fun, treedef, x, args, options, needs, space))
    if rows is not None:
        call = _with_constraints(call, rows, options)
    if options.stop is None:
        return call
    stop = _trace_stop(options.stop, call.problem.objective, treedef, x)
    return dataclasses.replace(call, monitor=dataclasses.replace(call.monitor, stop=stop))


@precise_products()
def trace_problem(
    fun: Any, x: Any, treedef: Any, args: Any, options: Options, needs: Collection[str] = ()
) -> Problem:
    """For a call that examines a point, and solves nothing."""
    space = read_space(options.manifold, options.bounds, treedef, x)
    return Problem(trace_function(fun, treedef, x, as_args(args), options, needs), space)
