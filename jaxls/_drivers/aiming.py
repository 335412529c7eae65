"""Between two searches: learn from the step, choose a direction, and recover from a bad one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.site import Move, Site, Work
from jaxls._core.vectors import Vector, select
from jaxls._drivers import attempt as attempts
from jaxls._drivers.attempt import Attempt
from jaxls._drivers.problem import Point, Problem
from jaxls.initial_steps import BarzilaiBorwein, LastStep
from jaxls.searches import Line

_CAUTION = 0.1  # a first step as long as x would flip signs, and leap to another basin


class Aim(NamedTuple):
    attempt: Attempt
    direction_state: Any
    length: Array  # of the direction, for the initial-step rule
    descends: Array
    fresh: Array
    work: Work


def no_last_step(x: Vector) -> LastStep:
    return LastStep(*(jnp.zeros((), vec.scalar_dtype(x)) for _ in LastStep._fields))


def last_step(attempt: Attempt, length: Array) -> LastStep:
    """The finished attempt as the next one's initial-step rule sees it."""
    trial = attempt.kept_trial
    step = jnp.where(attempt.found & (attempt.mode == attempts.SEARCH), trial.step, 0)
    return LastStep(step, trial.change, attempt.line.slope, trial.slope, length)


def move_between(problem: Problem, old: Point, attempt: Attempt, taken: Array, size: Array) -> Move:
    new, space = attempt.kept, problem.space
    if space.is_flat:
        trial, slopes = attempt.kept_trial, None
        if vec.dimension(new.x) > vec.LARGE and not problem.bends:
            slopes = trial.step * attempt.line.slope, trial.step * trial.slope
        return Move(taken, old.x, vec.sub(new.x, old.x), old.grad, size, slopes)
    step = space.transport(old.x, new.x, vec.scale(attempt.kept_trial.step, attempt.direction))
    return Move(taken, old.x, step, space.transport(old.x, new.x, old.grad), size)


def natural_length(x_size: Array, value: Array, grad_size: Array) -> Array:
    """A length for a step when nothing is known about curvature.

    It is the size of x, unless x is so near 0 that f, falling at its present rate, would take
    longer to vanish.
    """
    reach = jnp.minimum(vec.ratio(jnp.abs(value).astype(x_size.dtype), grad_size, 1.0), 1)
    length = jnp.maximum(x_size, reach)
    return jnp.where(length > 0, length, 1)


def slope_along(here: Point, direction: Vector) -> tuple[Array, Array]:
    """The slope, and whether it is downhill by more than the rounding of its terms."""
    slope = vec.dot(here.ambient_grad, direction)
    terms = vec.dot(vec.each(jnp.abs, here.ambient_grad), vec.each(jnp.abs, direction))
    return slope, slope < -vec.epsilon(direction) * terms


def first_step(rule: Any, last: LastStep, slope: Array, length: Array, otherwise: Array) -> Array:
    step = rule.suggest(last, slope, length)
    return jnp.where((step > 0) & jnp.isfinite(step), step, otherwise)


def length_for(rule: Any, site: Site, direction: Vector, slope: Array) -> Array:
    if not isinstance(rule, BarzilaiBorwein):
        return jnp.ones_like(slope)
    # In a preconditioner's norm, the square of steepest descent's length is its slope.
    return jnp.sqrt(jnp.abs(slope)) if site.precondition else site.space.norm(site.x, direction)


def aim(
    problem: Problem,
    here: Point,
    site: Site,
    x_size: Array,
    state: Any,
    attempt: Attempt,
    last: LastStep,
    iteration: Array,
    reset: Array | bool,
) -> Aim:
    """Launch a search from `here`: along the proposal, or after a reset along steepest descent."""
    state, proposal = problem.direction.propose(state, site)
    direction, fresh = proposal.vector, jnp.asarray(proposal.fresh)
    extent = vec.max_abs(direction)
    slope = vec.dot(here.ambient_grad, direction)
    # A cheap bound on the slope's rounding settles nearly every step; `repair` looks closer.
    descends = slope < -vec.epsilon(direction) * vec.dimension(direction) * site.size * extent

    if problem.recovers:

        def repair(usual: tuple[Any, ...]) -> tuple[Any, ...]:
            state, direction, extent, slope, _, fresh = usual
            # The slope of a direction of size 1 cannot overflow or underflow.
            in_range = jnp.isfinite(slope) & (slope != 0)
            scaled = vec.scale(jnp.where(in_range, 1, vec.ratio(1, extent)), direction)
            replace = reset | ~slope_along(here, scaled)[1]
            v = select(replace, site.solve(vec.scale(-vec.ratio(1, site.size), site.grad)), scaled)
            # A zero gradient is no fault of the direction, whose curvature is worth keeping.
            memory = select(replace & (site.size > 0), problem.direction.reset(state), state)
            return (
                memory,
                v,
                vec.max_abs(v),
                *slope_along(here, v),
                fresh | replace | (~in_range & (last.step == 0)),
            )

        usual = state, direction, extent, slope, descends, fresh
        needed = reset | ~descends | ~jnp.isfinite(slope)
        state, direction, extent, slope, descends, fresh = vec.when(needed, repair, usual)

    guess = natural_length(x_size, here.value, site.size)
    length = length_for(problem.initial_step, site, direction, slope)
    if problem.bends:
        step = guess * problem.direction.radius_unit(state, site)
        attempt = attempt._replace(
            search=select(reset, problem.search.start(None, attempt.line, step)[0], attempt.search)
        )
    else:
        guess = vec.ratio(guess, extent, 1.0)
        step = first_step(problem.initial_step, last, slope, length, _CAUTION * guess)
        step = jnp.where(proposal.doubtful, jnp.minimum(step, guess), step)
        step = jnp.where(fresh, _CAUTION * guess, step)
    step = vec.shared(step)
    line = Line(here.value.astype(slope.dtype), slope, iteration)
    attempt = attempts.launch_search(problem.search, attempt, direction, extent, line, step)
    return Aim(attempt, state, length, descends, fresh, proposal.work)


def escape(
    problem: Problem,
    here: Point,
    site: Site,
    x_size: Array,
    state: Any,
    attempt: Attempt,
    wanted: Array,
) -> tuple[Attempt, Array, Work]:
    """If `wanted` and the Hessian has negative curvature, launch a step along it."""

    def look() -> tuple[Attempt, Array, Work]:
        found = problem.direction.escape(state, site)
        length = jnp.where(x_size > 0, x_size, 1) / vec.max_abs(found.vector)
        uphill = vec.dot(here.ambient_grad, found.vector) > 0
        v = vec.scale(jnp.where(uphill, -length, length), found.vector)
        launched = attempts.launch_along(attempt, attempts.ESCAPE, problem, here, v)
        work = Work(*map(jnp.int32, found.work))
        return select(found.found & problem.recovers, launched, attempt), found.found, work

    return lax.cond(
        wanted, look, lambda: (attempt, jnp.asarray(False), Work(jnp.int32(0), jnp.int32(0)))
    )


def nudge(here: Point, attempt: Attempt, seed: Array, wanted: Array) -> Attempt:
    """If `wanted`, change the last digits of x, to draw other rounding errors."""

    def jolt(_: Vector) -> Vector:
        return vec.scale(256 * vec.epsilon(here.x), vec.times(vec.noise_like(here.x, seed), here.x))

    direction = vec.when(wanted, jolt, attempt.direction)
    mode, step = jnp.where(wanted, attempts.NUDGE, attempt.mode), jnp.where(wanted, 1, attempt.step)
    return attempt._replace(direction=direction, mode=mode, step=step)
