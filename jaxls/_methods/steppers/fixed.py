"""The textbook's step, for a search that tests nothing. No direction is reset or replaced."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._methods.protocols import Move
from jaxls._methods.steppers.line import LineStepper, heading_of
from jaxls._methods.steppers.rounding import Rounding
from jaxls._methods.steppers.stepper import Begun, Origin
from jaxls._methods.steppers.trials import Measured, Trials, judge
from jaxls._problem.space import Point
from jaxls.status import SearchStatus


@part
class FixedStepper(LineStepper):
    recovers: ClassVar[bool] = False

    def begin(self, origin: Origin, memory: Any, trials: Trials, reset: Array) -> Begun:
        memory, proposal = self.learner.propose(memory, origin.info._replace(textbook=True))
        heading = heading_of(origin, memory, proposal)
        # Uphill will do.
        heading = heading._replace(descends=origin.info.grad_norm > 0)
        return self.begin_along(origin, heading, proposal, trials)

    def judge(
        self,
        point: Point,
        memory: Any,
        trials: Trials,
        measured: Measured,
        rounding: Rounding | None,
    ) -> tuple[Any, Trials]:
        trials = judge(self.search, self.remembers, trials, measured, None)
        outcome = trials.outcome
        lost = ~outcome.found & ~jnp.isfinite(measured.trial.change + measured.trial.slope)
        status = vec.first_of((lost, SearchStatus.NONFINITE), otherwise=outcome.status)
        return memory, trials._replace(outcome=outcome._replace(status=status))

    def is_stuck(self, begun: Begun, finished: Trials, move: Move, stalled: Array) -> Array:
        lost = vec.all_equal(finished.best.x, move.origin) & (finished.step_size > 0)
        return lost | ~begun.descends
