"""The default rule: a solve whose steps have become short must prove that it is at a minimum."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, select
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.stepper import Stepper
from jaxls._problem.problem import Problem
from jaxls._solve.rule import Finding, Situation, Step
from jaxls._verify import survey as surveys
from jaxls._verify.conclusion import Conclusion, Verdict, conclude
from jaxls._verify.inspection import LONG_SOLVE, Inspection, inspect
from jaxls._verify.iterative import Effort
from jaxls._verify.scales import NEGLIGIBLE, floor_share
from jaxls._verify.survey import Stage, Survey
from jaxls.status import SearchStatus, Status

# Rounds that may find a lower point without the quadratic model. A smooth f needs a few for each
# saddle or plateau that it leaves, but among kinks there is always another small fall.
MAX_SCANS = 32
_TIGHTEN = 8  # the trigger, after a claim that Newton's step could not set right
_CHEAP_CHECK = 4  # unknowns
GO_ON, CHECK_AGAIN, FINISH = range(3)


class RuleState(NamedTuple):
    start: Vector
    floors: Vector  # under each variable's size, as last measured
    trigger: Array  # steps under this share of rtol make a claim
    best_distance: Array  # the shortest of Newton's steps so far
    scans: Array
    after_step: Array  # what follows the step that the rule has requested
    accuracy: Array
    runaway: Vector
    survey: Survey


def _has_crawled_to_zero(step: Step) -> Array:
    """Whether f may have vanished in a long solve. It is asked only when the steps have doubled."""
    line = step.following.trials.line
    doubled = (line.iteration >= LONG_SOLVE) & (line.iteration & (line.iteration - 1) == 0)
    start = jnp.abs(step.start_value).astype(line.value.dtype)
    return step.moved & doubled & (jnp.abs(line.value) <= NEGLIGIBLE**0.5 * start)


@part
class DefaultRule:
    tolerances: Array  # two that are absent, and rtol
    least_evaluations: ClassVar[int] = 1

    def _rtol(self, eps: float) -> Array:
        return jnp.where(self.tolerances[2] >= 0, self.tolerances[2], eps**0.5)

    def init(self, problem: Problem, x: Vector) -> RuleState:
        zero = jnp.zeros((), vec.scalar_dtype(x))
        return RuleState(
            start=x,
            floors=vec.each(
                lambda size: jnp.full_like(size, jnp.inf), problem.space.magnitudes(x, x)
            ),
            # A check costs more with more unknowns, so they wait until it is likelier to pass.
            trigger=zero + min(max(_CHEAP_CHECK / vec.dimension(x), 1 / _TIGHTEN), 1),
            best_distance=zero + jnp.inf,
            scans=jnp.int32(0),
            after_step=jnp.int32(GO_ON),
            accuracy=zero + jnp.inf,
            runaway=vec.each(lambda leaf: jnp.zeros_like(leaf, bool), x),
            survey=surveys.blank(zero.dtype),
        )

    def _steps_are_short(self, problem: Problem, state: RuleState, step: Step) -> Array:
        """The next step, and unless that is Newton's the last too, is under rtol of each size."""
        space, x, following = problem.space, step.finished.best.x, step.following
        rtol = self._rtol(problem.epsilon(x))
        floor = floor_share(rtol, problem.epsilon(x)) * step.x_scale
        sizes = vec.each(
            lambda size, known: size + jnp.minimum(floor, known),
            space.magnitudes(x, x),
            state.floors,
        )
        last = vec.scale(vec.count(~following.estimate_is_error), space.magnitudes(x, step.vector))
        after = vec.scale(following.estimate, space.magnitudes(x, following.trials.direction))
        largest = vec.max_abs(
            vec.each(lambda a, b, size: jnp.maximum(a, b) / size, last, after, sizes)
        )
        return (largest <= state.trigger * rtol) & (step.moved | following.estimate_is_error)

    def claim(
        self, problem: Problem, stepper: Stepper, state: RuleState, step: Step
    ) -> tuple[Array, Array]:
        finished = step.finished
        after_step = jnp.where(finished.requested, state.after_step, GO_ON)
        refused = finished.requested & ~finished.outcome.found
        hopeless = step.stuck & (
            (step.failure == Status.UNBOUNDED.value)
            | (finished.outcome.status == SearchStatus.NONFINITE.value)
        )
        status = first_of(
            (after_step == FINISH, Status.CONVERGED),
            (refused | hopeless, step.failure),
            otherwise=Status.RUNNING,
        )
        short = self._steps_are_short(problem, state, step) | (after_step == CHECK_AGAIN)
        claim = first_of(
            (refused, Status.RUNNING),
            (step.stuck, step.failure),
            (short | _has_crawled_to_zero(step), Status.CONVERGED),
            otherwise=Status.RUNNING,
        )
        return status, claim

    def verifies(self, stepper: Stepper) -> bool:
        return True

    def verify(self, state: RuleState, situation: Situation) -> tuple[RuleState, Finding]:
        problem, point = situation.problem, situation.point
        rtol = self._rtol(problem.epsilon(point.x))
        seen = inspect(
            problem, point, state.start, situation.start_value, rtol, Effort(situation.effort)
        )
        survey, evaluations = vec.apart(
            seen.curvature.products,
            lambda: surveys.run(problem, seen, state.survey, situation.budget, state.best_distance),
            point.x,
        )
        conclusion = vec.apart(evaluations, lambda: conclude(seen, survey), point.x)
        conclusion = vec.with_shared_scalars(conclusion)
        done = surveys.is_done(survey)
        concluded, status, has_step = self._decide(state, situation, seen, survey, conclusion)
        concluded, status, has_step = vec.with_shared_scalars((concluded, status, has_step))
        return select(done, concluded, state._replace(survey=survey)), Finding(
            done=done,
            status=status,
            has_step=has_step,
            step=conclusion.step,
            ceiling=conclusion.ceiling,
            evaluations=evaluations,
            work=Work(products=seen.curvature.products),
        )

    def _decide(
        self,
        state: RuleState,
        situation: Situation,
        seen: Inspection,
        survey: Survey,
        conclusion: Conclusion,
    ) -> tuple[RuleState, Array, Array]:
        """The next state, the status unless a step is taken, and whether there is a step."""
        minimum, lower, plateau = (
            conclusion.verdict == verdict.value
            for verdict in (Verdict.MINIMUM, Verdict.LOWER, Verdict.PLATEAU)
        )
        advance = survey.stage == Stage.ADVANCE.value
        stuck = situation.claim != Status.CONVERGED.value
        scans = state.scans + vec.count(~(advance & conclusion.by_model))
        spent, asked = scans >= MAX_SCANS, self.tolerances[2]
        accurate = (asked < 0) | (conclusion.error <= asked)
        status = first_of(
            (minimum & accurate, Status.CONVERGED),
            (plateau, Status.PLATEAU),
            (~stuck & ~spent & ~minimum, Status.RUNNING),
            (lower & seen.curvature.negative & (not situation.stepper.recovers), Status.SADDLE),
            (stuck & ~minimum, situation.claim),
            otherwise=Status.PRECISION_EXHAUSTED,
        )
        # A last correction costs one evaluation, and often doubles the digits.
        finish = minimum & accurate & conclusion.by_model & (seen.distance > seen.eps**0.85)
        keep_trigger = advance & situation.stepper.recovers
        concluded = state._replace(
            floors=seen.floors(),
            trigger=jnp.where(keep_trigger, state.trigger, state.trigger / _TIGHTEN),
            best_distance=jnp.where(
                advance, jnp.minimum(state.best_distance, seen.distance), jnp.inf
            ),
            scans=scans,
            after_step=first_of(
                (finish, FINISH), (conclusion.by_model, CHECK_AGAIN), otherwise=GO_ON
            ),
            accuracy=jnp.where(minimum & seen.curvature.bounded, conclusion.error, jnp.inf),
            runaway=conclusion.runaway,
            survey=surveys.blank(seen.value.dtype),
        )
        return concluded, status, finish | (lower & ~spent)

    def is_near(self, grad_norm: Array) -> bool:
        return False

    def is_success(self, status: Array) -> Array:
        return status == Status.CONVERGED.value

    def accuracy(self, state: RuleState) -> Array:
        return state.accuracy

    def runaway(self, state: RuleState) -> Vector:
        return state.runaway
