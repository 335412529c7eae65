"""A search along the line that a direction proposes."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select, when
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Move, Proposal
from jaxls._methods.steppers.rounding import Rounding
from jaxls._methods.steppers.stepper import Begun, Candidate, Origin, natural_length, slope_along
from jaxls._methods.steppers.trials import Measured, Trials, begin_search, judge
from jaxls._problem.local import LocalInfo
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point
from jaxls.initial_steps import InitialStep
from jaxls.searches import Line, Search

_CAUTION = 0.1  # a first step as long as x would flip signs, and leap to another basin


class Heading(NamedTuple):
    """A direction, with what decides whether and how far to follow it."""

    memory: Any
    vector: Vector
    vector_max: Array
    slope: Array
    descends: Array
    fresh: Array


def heading_of(origin: Origin, memory: Any, proposal: Proposal) -> Heading:
    vector = origin.info.space.inward(origin.point.x, proposal.vector)
    largest, slope = vec.max_abs(vector), vec.dot(origin.point.ambient_grad, vector)
    # A cheap bound on the slope's rounding settles nearly every step; `repair` looks closer.
    rounding = vec.epsilon(vector) * vec.dimension(vector) * origin.info.grad_norm * largest
    return Heading(
        memory=memory,
        vector=vector,
        vector_max=largest,
        slope=slope,
        descends=slope < -rounding,
        fresh=jnp.asarray(proposal.fresh),
    )


@part
class LineStepper:
    learner: Direction
    search: Search
    initial_step: InitialStep
    monotone: bool
    remembers: bool
    reads_slope: bool
    reads_length: bool  # the initial-step rule needs the direction's norm
    recovers: ClassVar[bool] = True

    def begin(self, origin: Origin, memory: Any, trials: Trials, reset: Array) -> Begun:
        memory, proposal = self.learner.propose(memory, origin.info)
        heading = heading_of(origin, memory, proposal)
        doubtful = reset | ~heading.descends | ~jnp.isfinite(heading.slope)
        heading = seldom(doubtful, lambda h: self._repair(origin, h, reset), heading, cheap=True)
        return self.begin_along(origin, heading, proposal, trials)

    def _repair(self, origin: Origin, heading: Heading, reset: Array) -> Heading:
        """Rescale a direction whose slope is out of range, and replace one that climbs."""
        point, info = origin.point, origin.info
        in_range = jnp.isfinite(heading.slope) & (heading.slope != 0)
        scaled = vec.scale(jnp.where(in_range, 1, vec.ratio(1, heading.vector_max)), heading.vector)
        replace = reset | ~slope_along(point, scaled)[1]
        steepest = info.solve(vec.scale(-vec.ratio(1, info.grad_norm), info.grad))
        vector = select(replace, info.space.inward(point.x, steepest), scaled)
        slope, descends = slope_along(point, vector)
        # A zero gradient is no fault of the direction, whose curvature is worth keeping.
        forget = replace & (info.grad_norm > 0)
        return Heading(
            memory=select(forget, self.learner.reset(heading.memory), heading.memory),
            vector=vector,
            vector_max=vec.max_abs(vector),
            slope=slope,
            descends=descends,
            fresh=heading.fresh | replace | (~in_range & (origin.last.step == 0)),
        )

    def begin_along(
        self, origin: Origin, heading: Heading, proposal: Proposal, trials: Trials
    ) -> Begun:
        norm = self.norm_of(origin.info, heading.vector, heading.slope)
        suggested = self.first_step(origin, heading.slope, norm, 0).astype(heading.slope.dtype)

        def guessed(suggested: Array) -> Array:
            length = natural_length(origin.x_max, origin.point.value, origin.info.grad_norm)
            guess = vec.ratio(length, heading.vector_max, 1.0)
            step = jnp.where(suggested > 0, suggested, _CAUTION * guess)
            step = jnp.where(proposal.doubtful, jnp.minimum(step, guess), step)
            return jnp.where(heading.fresh, _CAUTION * guess, step).astype(suggested.dtype)

        is_usable = (suggested > 0) & ~(heading.fresh | proposal.doubtful)
        step = when(~is_usable, guessed, suggested)
        trials = trials._replace(
            direction=heading.vector, direction_max=heading.vector_max, direction_norm=norm
        )
        trials = begin_search(self.search, trials, line_at(origin, heading.slope), step)
        return Begun(
            memory=heading.memory,
            trials=trials,
            descends=heading.descends,
            work=proposal.work,
            estimate=jnp.where(heading.fresh, 0, trials.outcome.next_step),
            estimate_is_error=~heading.fresh & proposal.newton,
        )

    def first_step(self, origin: Origin, slope: Array, norm: Array, otherwise: Any) -> Array:
        step = self.initial_step.suggest(origin.last, slope, norm)
        return jnp.where((step > 0) & jnp.isfinite(step), step, otherwise)

    def norm_of(self, info: LocalInfo, direction: Vector, slope: Array) -> Array:
        if not self.reads_length:
            return jnp.ones_like(slope)
        # In a preconditioner's norm, the square of steepest descent's length is its slope.
        return jnp.sqrt(jnp.abs(slope)) if info.precondition else info.space.norm(info.x, direction)

    def candidate(self, problem: Problem, point: Point, memory: Any, trials: Trials) -> Candidate:
        return Candidate(trials, trials.outcome.next_step, predicted_slope=trials.line.slope)

    def judge(
        self,
        point: Point,
        memory: Any,
        trials: Trials,
        measured: Measured,
        rounding: Rounding | None,
    ) -> tuple[Any, Trials]:
        return memory, judge(self.search, self.remembers, trials, measured, rounding)

    def is_stuck(self, begun: Begun, finished: Trials, move: Move, stalled: Array) -> Array:
        return stalled | ~begun.descends

    def end_slopes(self, finished: Trials) -> tuple[Array, Array]:
        trial = finished.outcome.trial
        return trial.step * finished.line.slope, trial.step * trial.slope


def line_at(origin: Origin, slope: Array) -> Line:
    return Line(
        value=origin.point.value.astype(slope.dtype), slope=slope, iteration=origin.iteration
    )
