"""A trust region: each trial minimizes a model within a radius, which the ratio test adapts."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select, when
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Model, Move, Work
from jaxls._methods.steppers.line import line_at
from jaxls._methods.steppers.rounding import Rounding
from jaxls._methods.steppers.stepper import Begun, Candidate, Origin, natural_length
from jaxls._methods.steppers.trials import Measured, Trials, begin_search, judge
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point
from jaxls.searches import Search


@part
class RegionStepper:
    """The search's step is the radius. A trial's direction has length 1 in the region's norm."""

    learner: Model
    search: Search
    monotone: ClassVar[bool] = True
    remembers: ClassVar[bool] = True
    reads_slope: ClassVar[bool] = True
    recovers: ClassVar[bool] = True

    def begin(self, origin: Origin, memory: Any, trials: Trials, reset: Array) -> Begun:
        info, zero = origin.info, jnp.zeros_like(origin.x_max)
        memory = select(reset & (info.grad_norm > 0), self.learner.reset(memory), memory)
        memory, work = self.learner.prepare(memory, info)
        length = natural_length(origin.x_max, origin.point.value, info.grad_norm)
        radius = vec.shared(self.learner.first_radius(memory, info, length))
        # Until the first trial has a direction, the slope is that of steepest descent.
        line = line_at(origin, -info.grad_norm)
        last = select(reset, self.search.start(None, line, radius)[0], trials.outcome.search)
        trials = trials._replace(outcome=trials.outcome._replace(search=last))
        if (minimizer := self.learner.known_minimizer(memory, info)) is not None:
            trials = trials._replace(direction=minimizer)
        return Begun(
            memory=memory,
            trials=begin_search(self.search, trials, line, radius),
            descends=info.grad_norm > 0,
            work=work,
            estimate=zero + float(minimizer is not None),
            estimate_is_error=jnp.asarray(minimizer is not None),
        )

    def candidate(self, problem: Problem, point: Point, memory: Any, trials: Trials) -> Candidate:
        radius = trials.outcome.next_step

        def by_model(_: Any) -> tuple[Vector, Array, Array, Any]:
            info = problem.local_info(point)
            found = self.learner.solve_subproblem(memory, info, radius)
            step = info.space.inward(point.x, found.step)
            direction = vec.scale(vec.ratio(1, found.length), step)
            return direction, found.length, found.change / found.length, found.work.products

        requested = trials.direction, radius, trials.line.slope, jnp.int32(0)
        direction, step, model_slope, products = when(~trials.requested, by_model, requested)
        line = trials.line._replace(slope=vec.dot(point.ambient_grad, direction))
        trials = trials._replace(
            direction=direction, direction_max=vec.max_abs(direction), line=line
        )
        return Candidate(trials, step, predicted_slope=model_slope, work=Work(products=products))

    def judge(
        self,
        point: Point,
        memory: Any,
        trials: Trials,
        measured: Measured,
        rounding: Rounding | None,
    ) -> tuple[Any, Trials]:
        step = vec.sub(measured.point.x, point.x)
        grad_change = vec.sub(measured.point.ambient_grad, point.ambient_grad)
        informative = ~trials.requested & jnp.isfinite(measured.trial.change)
        memory = select(informative, self.learner.observe(memory, step, grad_change), memory)
        return memory, judge(self.search, self.remembers, trials, measured, rounding)

    def is_stuck(self, begun: Begun, finished: Trials, move: Move, stalled: Array) -> Array:
        return stalled | ~begun.descends

    def end_slopes(self, finished: Trials) -> None:
        return None
