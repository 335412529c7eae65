"""`line_search`: one search alone, for people who write their own solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._core.parts import as_operand, options_as, require, require_part
from jaxls._inputs.start import as_args, flatten_start
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.directions.steepest import Steepest
from jaxls._methods.steppers.method import line_stepper, read_space
from jaxls._methods.steppers.stepper import Stepper, run_trials
from jaxls._methods.steppers.trials import begin_search, of_start
from jaxls._methods.users import traced_stepper
from jaxls._problem.function import trace_function
from jaxls._problem.problem import Problem
from jaxls.initial_steps import unit
from jaxls.searches import Line, Search, strong_wolfe
from jaxls.status import SearchStatus


class LineSearchResult(NamedTuple):
    """What `line_search` returns.

    Attributes:
        step: The step α. After a failure, the best with sufficient decrease, or 0.
        x: The point at that step.
        fun: The value there.
        jac: The gradient there.
        aux: The objective's auxiliary output there, or None.
        success: Whether all of the search's conditions hold.
        status: How the search ended, as the number of a `SearchStatus`.
        decrease: Whether its sufficient-decrease condition holds.
        curvature: Whether its curvature condition holds. A search that has none reports the weak
            Wolfe condition with c2 = 0.9.
        trials: The steps tried.
        nfev: The trials, and the point at step 0 unless its value and gradient were given.
    """

    step: Array
    x: Any
    fun: Array
    jac: Any
    aux: Any
    success: Array
    status: Array
    decrease: Array
    curvature: Array
    trials: Array
    nfev: Array


def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: Any = (),
    search: Search | None = None,
    step: Any = 1.0,
    *,
    value: Any = None,
    grad: Any = None,
    has_aux: bool = False,
    manifold: Any = None,
) -> LineSearchResult:
    """Choose a step α for φ(α) = fun(x + α·direction, *args).

    Args:
        fun: The objective.
        x: The current point, a pytree.
        direction: A descent direction with the structure of `x`.
        args: Further arguments of `fun`.
        search: The default is `strong_wolfe()`.
        step: The first step to try.
        value: `fun` at `x`, if known.
        grad: Its `jax.grad` at `x`, if known. With both, `x` is not evaluated, unless `has_aux`.
        has_aux: Whether `fun` returns `(value, aux)`.
        manifold: Search along this manifold's retraction of a tangent `direction`.

    Examples:
        >>> found = jaxls.line_search(lambda x: (x - 3) ** 2, 0.0, 6.0)
        >>> float(found.step), int(found.nfev), bool(found.success)
        (0.5, 3, True)

    Reference:
        Nocedal & Wright, Numerical Optimization, chapter 3.
    """
    search = strong_wolfe() if search is None else search
    require_part("search", search, "judge", "jaxls.searches.backtracking()")
    require(lambda step: step > 0, "a positive first step", step=step)
    leaves, treedef = flatten_start(x, "x")

    def like_x(name: str, tree: Any) -> Vector:
        others, structure = flatten_start(tree, name)
        if structure != treedef or [a.shape for a in others] != [a.shape for a in leaves]:
            raise ValueError(f"`{name}` must have the structure and shapes of x.")
        return others

    direction = like_x("direction", direction)
    known = None
    if value is not None and grad is not None and not has_aux:
        known = as_operand(value), like_x("grad", grad)
    objective = trace_function(fun, treedef, leaves, as_args(args), Options(has_aux=has_aux))
    problem = Problem(objective, read_space(manifold, None, treedef, leaves))
    stepper = traced_stepper(line_stepper(Steepest(), search, unit()), leaves)
    found = run(_search, problem, leaves, stepper, direction, as_operand(step), known)
    return found._replace(x=treedef.unflatten(found.x), jac=treedef.unflatten(found.jac))


def _search(
    problem: Problem, x: Vector, stepper: Stepper, direction: Vector, step: Array, known: Any
) -> LineSearchResult:
    stepper, direction = options_as(vec.scalar_dtype(x), stepper), vec.cast_like(direction, x)
    if known is None:
        here = problem.evaluate(x)
    else:
        value, grad = vec.cast_like(known, (problem.objective.shapes[0], x))
        here = problem.space.point(x, value, vec.conj(grad), None)
    slope = vec.dot(here.ambient_grad, direction)
    line, step = Line(here.value.astype(slope.dtype), slope, jnp.int32(0)), step.astype(slope.dtype)
    trials = of_start(stepper.search, here)
    trials = trials._replace(direction=direction, direction_max=vec.max_abs(direction))
    trials = begin_search(stepper.search, trials, line, step)
    # No allowance for rounding: the conditions that are reported hold as they are written.
    _, trials = run_trials(stepper, problem, here, None, trials, slope < 0, None)
    there, outcome = trials.best, trials.outcome
    return LineSearchResult(
        step=outcome.trial.step,
        x=there.x,
        fun=there.value,
        jac=problem.space.report(there),
        aux=there.aux,
        success=outcome.status == SearchStatus.ACCEPTED.value,
        status=outcome.status,
        decrease=outcome.decrease,
        curvature=outcome.curvature,
        trials=trials.made,
        nfev=trials.made + int(known is None),
    )
