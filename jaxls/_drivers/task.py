"""Check the arguments of a solve, and gather them into a task."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxls import solvers
from jaxls._core import vectors as vec
from jaxls._core.parts import Skeleton, is_array, require
from jaxls._core.tracing import Closure, is_top_level, trace
from jaxls._drivers import implicit, schedules, solve
from jaxls._drivers.inputs import example
from jaxls._drivers.monitoring import Iterate, Monitor
from jaxls._drivers.objective import Derivatives, Objective, build_objective
from jaxls._drivers.state import FORMAT_VERSION, SolveState, Task
from jaxls._drivers.stopping import ABSENT
from jaxls._drivers.transform import Recipe, Solver, recipe_of
from jaxls.result import Result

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
    # SciPy's names
    "CG": solvers.conjugate_gradient,
    "L-BFGS-B": solvers.lbfgs,
    "trust-exact": functools.partial(solvers.trust_region, "exact"),
    "dogleg": functools.partial(solvers.trust_region, "dogleg"),
    "trust-ncg": functools.partial(solvers.trust_region, "steihaug"),
}


@functools.cache
def _named(name: str) -> Recipe:
    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    for known, build in _NAMED.items():
        if letters(known) == letters(name):
            return recipe_of(build())
    raise ValueError(f"Got method={name!r}. Choose one of {', '.join(_NAMED)}.")


def _recipe(method: Any, x: Any, manifold: Any) -> Recipe:
    if method is None:
        n = sum(leaf.size for leaf in x)
        if manifold is not None or n > MAX_INFERRED_SCALE or vec.is_explicitly_sharded(example(x)):
            return _named("lbfgs")
        return (
            _named("bfgs") if n <= MAX_DEFAULT_BFGS else recipe_of(solvers.lbfgs(infer_scale=True))
        )
    if isinstance(method, str):
        return _named(method)
    if not isinstance(method, Solver):
        raise TypeError(
            f"Got method={method!r}. Pass a name such as 'lbfgs', or a built jaxls solver such as "
            "jaxls.lbfgs(). Other optax transformations have no stopping rule to drive."
        )
    recipe = recipe_of(method)
    if manifold is not None and recipe.manifold is not None and manifold != recipe.manifold:
        raise ValueError("The solver and `minimize` name different manifolds. Give only one.")
    return recipe


@functools.lru_cache(64)
def _on_device(values: tuple[Any, ...], dtype: Any) -> jax.Array:
    """Kept, because copying a few numbers to the device costs as much as a small solve."""
    return jax.device_put(np.array(values, dtype))


def _stack(values: list[Any], dtype: Any) -> Any:
    """The values as one operand."""
    if any(map(is_array, values)):
        return jnp.stack([jnp.asarray(value).astype(dtype) for value in values])
    if is_top_level() and jax.sharding.get_abstract_mesh().empty:
        kept = _on_device(tuple(values), dtype)
        if not kept.is_deleted():
            return kept
    return np.array(values, dtype)


def _checked(name: str, value: Any, least: int, default: Any) -> Any:
    if value is None:
        return default
    if not (isinstance(value, int | float) and value >= least):
        require(
            lambda v: v.ndim == 0 and v >= least, f"one number, {least} or more", **{name: value}
        )
    return (
        value
        if isinstance(value, jax.Array)
        else min(value, solve.NO_LIMIT)
        if name.startswith("max")
        else value
    )


def saved_state(name: str, saved: Any) -> SolveState | None:
    if saved is None:
        return None
    state = saved.state if isinstance(saved, Result) else saved
    if not isinstance(state, SolveState):
        raise TypeError(
            f"`{name}` takes a result of `minimize`, or its `.state`. A result of `minimize_batch` "
            "has one only with keep_state=True."
        )
    if not isinstance(state.version, jax.core.Tracer) and np.any(
        np.asarray(state.version) != FORMAT_VERSION
    ):
        raise ValueError(f"This jaxls reads saved states of format {FORMAT_VERSION}. Upgrade it.")
    return state


def _trace_stop(
    stop: Callable[[Iterate], Any], objective: Objective, treedef: Any, x: Any
) -> Closure:
    value, grad, aux = objective.shapes
    real, whole = jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0)

    def test(iterate: Iterate) -> Any:
        answer = jnp.asarray(stop(iterate))
        if answer.shape != () or answer.dtype != bool:
            raise TypeError(f"`stop` returned {answer.dtype}{list(answer.shape)}. Return one bool.")
        return answer

    trees = treedef.unflatten(example(x)), treedef.unflatten(grad)
    return trace(test, Iterate(trees[0], value, trees[1], aux, real, real, whole, whole))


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


def build_task(
    fun: Callable[..., Any],
    x: Any,
    treedef: Any,
    args: tuple[Any, ...],
    *,
    method: Any = None,
    has_aux: bool = False,
    manifold: Any = None,
    gtol: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    autodiff: str = "reverse",
    resume: SolveState | None = None,
    warm_start: SolveState | None = None,
    history: bool | int = False,
    keep_iterates: bool = False,
    stop: Callable[[Iterate], Any] | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    keep_state: bool = True,
) -> Task:
    if resume is not None and warm_start is not None:
        raise ValueError(
            "Give `resume` for the same problem or `warm_start` for a new one, not both."
        )
    tolerances = {"gtol": gtol, "ftol": ftol, "xtol": xtol}
    limits = [_checked(name, value, 0, ABSENT) for name, value in tolerances.items()]
    budgets = [
        _checked("maxiter", maxiter, 0, DEFAULT_MAXITER),
        _checked("maxfev", maxfev, 1, solve.NO_LIMIT),
    ]
    # The cheap refusals come before the objective is traced.
    problem = _recipe(method, x, manifold).problem(None, treedef, x, manifold)
    objective = build_objective(
        fun, treedef, x, args, Derivatives(has_aux, jac, hess, hessp, autodiff)
    )
    test = None if stop is None else _trace_stop(stop, objective, treedef, x)
    return Task(
        problem=dataclasses.replace(problem, objective=objective),
        x0=x,
        treedef=treedef,
        default_rule=all(value is None for value in tolerances.values()),
        tolerances=_stack(limits, jax.dtypes.canonicalize_dtype(np.float64)),
        budgets=_stack(budgets, np.int32),
        monitor=Monitor(
            _history_rows(history, keep_iterates, maxiter), keep_iterates, test, callback
        ),
        resume=resume,
        warm_direction=None if warm_start is None else warm_start.direction,
        keep_state=keep_state,
    )


def execute(skeleton: Skeleton, schedule: schedules.Schedule, operands: Any) -> Result:
    """Solve the task, and make the result differentiable."""
    task = skeleton.fill(operands)
    result = schedules.scheduled_solve(skeleton, [lax.stop_gradient(a) for a in operands], schedule)
    return solve.with_structure(task, implicit.differentiable(task.problem, result))
