"""The parts as optax transformations: one step of the same searches and directions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.parts import call_compiled, identity_key, options_as, part
from jaxls._core.site import Move, Site
from jaxls._core.space import Space
from jaxls._core.vectors import Vector, select
from jaxls._drivers import aiming
from jaxls._drivers import attempt as attempts
from jaxls._drivers.attempt import Attempt, Rounding
from jaxls._drivers.inputs import build_space
from jaxls._drivers.objective import Objective, build_objective
from jaxls._drivers.problem import Point, Problem, build_preconditioner, check_direction
from jaxls._drivers.state import FORMAT_VERSION
from jaxls.initial_steps import LastStep
from jaxls.searches import Line
from jaxls.status import SearchStatus


class SolverState(NamedTuple):
    """The optax state of a solver or of `scale_by_linesearch`.

    Attributes:
        value: f at the new parameters, or inf if it is not known.
        grad: `jax.grad` of f there.
        grad_norm: The size of that gradient; on a manifold, of the Riemannian one.
        step_size: The step length α taken, or 0.
        trials: The evaluations that the last update made.
        status: How its search ended, as a `SearchStatus`.
        decrease: Whether sufficient decrease holds at the step.
        curvature: Whether the curvature condition holds at the step.
        iteration: The number of updates.
        version: The format of this state.
        direction: The direction's memory.
        search: The search's memory.
        last: The scalars that the initial-step rule reads.
    """

    value: Array
    grad: Any
    grad_norm: Array
    step_size: Array
    trials: Array
    status: Array
    decrease: Array
    curvature: Array
    iteration: Array
    version: Array
    direction: Any
    search: Any
    last: LastStep


class DirectionState(NamedTuple):
    """The optax state of a `scale_by_<direction>`."""

    iteration: Array
    version: Array
    last_params: Vector
    last_updates: Vector
    direction: Any


@part
class Recipe:
    """The parts of a solver. One without a direction or without a search is half of one."""

    direction: Any
    search: Any
    initial_step: Any = None
    manifold: Any = None
    scale: Any = None
    preconditioner: Callable[[Any], Any] | None = None

    def problem(self, objective: Any, treedef: Any, x: Any, manifold: Any = None) -> Problem:
        space = build_space(self.manifold if manifold is None else manifold, treedef, x)
        if self.direction is not None:
            check_direction(self.direction, x, not space.is_flat)
        preconditioner = build_preconditioner(self.scale, self.preconditioner, treedef, x)
        return Problem(
            objective, space, self.direction, self.search, self.initial_step, preconditioner
        )


class _OfRecipe:
    """A function that compares by its recipe, so that equal solvers are equal static arguments."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    def _key(self) -> Any:
        return type(self), identity_key(self.recipe)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OfRecipe) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class _Init(_OfRecipe):
    def __call__(self, params: Any) -> SolverState | DirectionState:
        x = _leaves(params)
        recipe = options_as(vec.scalar_dtype(x), self.recipe)
        version, none = jnp.int32(FORMAT_VERSION), jnp.int32(0)
        direction = None
        if recipe.direction is not None and x:
            check_direction(recipe.direction, x, curved=False)
            direction = recipe.direction.init(x)
        if recipe.search is None:
            return DirectionState(none, version, vec.zeros_like(x), vec.zeros_like(x), direction)
        zero, no = jnp.zeros((), vec.scalar_dtype(x)), jnp.asarray(False)
        search = recipe.search.start(None, Line(zero, zero, none), zero + 1)[0]
        state = SolverState(
            zero + jnp.inf, _shaped_like(params, vec.zeros_like(x)), zero, zero,
            none, jnp.int32(SearchStatus.RUNNING), no, no, none, version, direction,
            _carried(recipe.search, search), aiming.no_last_step(x),
        )  # fmt: skip
        # No two leaves share a buffer, so that the state can be donated.
        return jax.tree.map(jnp.copy, state)


class _Update(_OfRecipe):
    def __call__(
        self,
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, Any]:
        recipe, given = self.recipe, _leaves(updates)
        if not given:
            return updates, state
        needed = {"params": params}
        if recipe.search is not None:
            needed |= {"value": value, "grad": grad, "value_fn": value_fn}
        elif hasattr(recipe.direction, "escape"):
            needed["value_fn"] = value_fn
        if missing := [name for name, item in needed.items() if item is None]:
            raise TypeError(
                f"update() needs {', '.join(missing)}. Call it as "
                "update(grad, state, params, value=value, grad=grad, value_fn=loss)."
            )
        x, treedef = _leaves(params), jax.tree.structure(params)
        objective = _objective(value_fn, extra_args, treedef, x) if "value_fn" in needed else None
        problem = recipe.problem(objective, treedef, x)
        if recipe.search is None:
            leaves, state = call_compiled(_direct, problem, state, x, given)
        else:
            inputs = x, given, jnp.asarray(value), _leaves(grad)
            leaves, state = call_compiled(_step, problem, state, *inputs)
        return _shaped_like(updates, leaves), state


class Solver(optax.GradientTransformationExtraArgs):
    """A direction and a search. Pass it to `minimize(method=...)`, or use it in an optax loop.

    Its `update(updates, state, params, *, value, grad, value_fn)` returns what is to be added.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Solver{repr(recipe_of(self)).removeprefix('Recipe')}"


def solver(recipe: Recipe) -> Solver:
    return Solver(_Init(recipe), _Update(recipe))


def transformation(recipe: Recipe) -> optax.GradientTransformationExtraArgs:
    return optax.GradientTransformationExtraArgs(_Init(recipe), _Update(recipe))


def recipe_of(method: Any) -> Recipe:
    return method.update.recipe


def _carried(search: Any, state: Any) -> Any:
    """What outlives a step. Most searches carry nothing, so they share one state format."""
    return state if getattr(search, "remembers", False) else None


def _shaped_like(tree: Any, leaves: Vector) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _leaves(tree: Any) -> Vector:
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return tuple(lax.convert_element_type(a, a.dtype) if a.weak_type else a for a in leaves)


def _objective(value_fn: Any, extra_args: dict[str, Any], treedef: Any, x: Vector) -> Objective:
    named = list(inspect.signature(value_fn).parameters.values()) if extra_args else []
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in named):
        extra_args = {p.name: extra_args[p.name] for p in named[1:] if p.name in extra_args}
    return build_objective(lambda p, kw: value_fn(p, **kw), treedef, x, (extra_args,), reuse=False)


def _direct(
    problem: Problem, state: DirectionState, x: Vector, given: Vector
) -> tuple[Vector, DirectionState]:
    """Precondition `given`, learning from how it and the parameters changed since the last call."""
    direction, given = problem.with_options_as(x).direction, vec.cast_like(given, x)
    size, objective = vec.max_abs(given), problem.objective
    site = Site(
        x, given, size, Space(), problem.preconditioner, lambda: objective.hessian(x),
        lambda: objective.linearize(x), textbook=True,
    )  # fmt: skip
    step, finite = vec.sub(x, state.last_params), jnp.isfinite(size)
    taken = (state.iteration > 0) & finite & (vec.max_abs(step) > 0)
    move = Move(
        taken, x, step, state.last_updates, jnp.maximum(size, vec.max_abs(state.last_updates))
    )
    memory, proposal = direction.propose(direction.learn(state.direction, move, site), site)

    unit = vec.scale(vec.ratio(1, size), given)
    replace = ~(vec.dot(unit, proposal.vector) < 0)
    memory = select(replace, direction.reset(memory), memory)
    vector = select(replace, site.solve(given), vec.neg(proposal.vector))
    # Without curvature, keep the step within length 1, as optax's L-BFGS does.
    cap = jnp.minimum(1, vec.ratio(1, Space().norm(x, vector), 1.0))
    vector = vec.scale(jnp.where(proposal.fresh, cap, 1), vector)
    updated = DirectionState(optax.safe_increment(state.iteration), state.version, x, given, memory)
    return vector, select(finite, vec.cast_like(updated, state), state)


class _Round(NamedTuple):
    attempt: Attempt
    direction: Any
    length: Array
    trials: Array
    looked: Array  # for negative curvature
    number: Array


def _search_with_recovery(
    problem: Problem,
    state: SolverState,
    here: Point,
    given: Vector,
    start: _Round,
    rounding: Rounding,
) -> _Round:
    """Search along the direction, and if that fails once more after a reset."""
    x_size, eps = vec.max_abs(here.x), problem.epsilon(here.x)

    def search(before: _Round) -> _Round:
        retry = before.number > 0
        site = problem.site(here._replace(grad=problem.space.gradient(here.x, given)), moved=~retry)
        aimed = aiming.aim(
            problem,
            here,
            site,
            x_size,
            before.direction,
            before.attempt,
            state.last,
            state.iteration,
            retry,
        )
        attempt, descends, looked = aimed.attempt, aimed.descends, before.looked
        if problem.second_order and problem.recovers:
            reach = state.last.step if problem.bends else attempt.step * attempt.extent
            wanted = ~looked & (retry | ~descends | ((reach > 0) & (reach <= eps**0.5 * x_size)))
            attempt, found, _ = aiming.escape(
                problem, here, site, x_size, aimed.direction_state, attempt, wanted
            )
            descends, looked = descends | found, looked | wanted
        model = aimed.direction_state if problem.bends else None
        attempt, model = attempts.run_search(problem, here, attempt, descends, model, rounding)
        memory = model if problem.bends else aimed.direction_state
        after = _Round(
            attempt, memory, aimed.length, before.trials + attempt.trials, looked, before.number + 1
        )
        return vec.cast_like(after, before)

    rounds = 2 if problem.recovers else 1
    return lax.while_loop(lambda r: ~r.attempt.found & (r.number < rounds), search, start)


def _step(
    problem: Problem, state: SolverState, x: Vector, given: Vector, value: Array, grad: Vector
) -> tuple[Vector, SolverState]:
    problem, space = problem.with_options_as(x), problem.space
    given, grad = vec.cast_like((given, grad), (x, x))
    ambient = vec.conj(grad)
    if problem.direction is not None and any(map(jnp.iscomplexobj, x)):
        # optax has the caller conjugate `updates`, and many pass that same tree as `grad`.
        ambient = select(vec.max_abs(vec.sub(given, grad)) == 0, grad, ambient)
    here = problem.point(x, value.astype(problem.objective.shapes[0].dtype), ambient, None)
    ceiling = problem.epsilon(x) ** 0.5 * jnp.abs(value).astype(state.step_size.dtype)
    rounding = Rounding(ceiling, here.value)
    attempt = attempts.idle(problem.search, here)
    if state.search is not None:
        attempt = attempt._replace(search=state.search)
    size = space.gradient_size(x, here.grad)

    if problem.direction is None:
        slope, descends = aiming.slope_along(here, given)
        length = aiming.length_for(problem.initial_step, problem.site(here), given, slope)
        step = aiming.first_step(
            problem.initial_step, state.last, slope, length, jnp.ones_like(slope)
        )
        line = Line(value.astype(slope.dtype), slope, state.iteration)
        attempt = attempts.launch_search(
            problem.search, attempt, given, vec.max_abs(given), line, step
        )
        attempt, _ = attempts.run_search(problem, here, attempt, descends, None, rounding)
        memory, trials = None, attempt.trials
    else:
        none = jnp.int32(0)
        start = _Round(
            attempt, state.direction, jnp.zeros_like(size), none, jnp.asarray(False), none
        )
        attempt, memory, length, trials, _, _ = _search_with_recovery(
            problem, state, here, given, start, rounding
        )

    there, step, found = attempt.kept, attempt.kept_trial.step, attempt.found
    new_size = space.gradient_size(there.x, there.grad)
    finite = jnp.isfinite(there.value) & jnp.isfinite(new_size)
    if problem.direction is not None:
        move = aiming.move_between(problem, here, attempt, found, jnp.maximum(size, new_size))
        memory = problem.direction.learn(memory, move, problem.site(there, new_size))

    def if_finite(new: Any, otherwise: Any) -> Any:
        return select(finite, vec.cast_like(new, otherwise), otherwise)

    updates = vec.scale(step, attempt.direction) if space.is_flat else vec.sub(there.x, x)
    new_grad = if_finite(vec.conj(there.ambient_grad), vec.zeros_like(x))
    updated = state._replace(
        value=jnp.where(finite, there.value, jnp.inf),
        grad=_shaped_like(state.grad, new_grad),
        grad_norm=jnp.where(finite, new_size, jnp.inf),
        step_size=step,
        trials=trials,
        status=attempt.status,
        decrease=attempt.decrease,
        curvature=attempt.curvature,
        iteration=optax.safe_increment(state.iteration),
        direction=if_finite(memory, state.direction),
        search=select(found, _carried(problem.search, attempt.search), state.search),
        last=select(found, aiming.last_step(attempt, length), state.last),
    )
    return select(found, updates, vec.zeros_like(x)), vec.cast_like(updated, state)
