"""The default rule: a solve whose steps have become short must prove that it is at a minimum."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.stepper import Stepper
from jaxls._problem.problem import Problem
from jaxls._solve.rule import Claim, Claimed, Finding, Quality, Restart, Situation, Step
from jaxls._verify import thresholds as limits
from jaxls._verify.conclusion import Conclusion, Outcome, examine
from jaxls._verify.inspection import Inspection, inspect, is_small
from jaxls._verify.iterative import Effort
from jaxls._verify.meter import Meter
from jaxls._verify.scales import floor_share
from jaxls._verify.trusted import Trusted, find_trusted
from jaxls.status import SearchStatus, Status

_CHEAP_CHECK = 4  # unknowns
_MOST_EVALUATIONS = 2**30  # keeps a count within 32 bits
GO_ON, CHECK_AGAIN, FINISH, GIVE_UP = range(4)


class RuleState(NamedTuple):
    start: Vector
    floors: Vector  # under each variable's size, as last measured
    trigger: Array  # steps under this share of rtol make a claim
    best_distance: Array  # the shortest of Newton's steps so far
    scans: Array
    after_step: Array  # what follows the step that the rule has requested
    counted: Array  # evaluations of a check that a budget cut short
    has_restarted: Array  # from a point at which f was found to be good
    quality: Quality


def _has_vanished(value: Array, start_value: Array) -> Array:
    return jnp.abs(value) <= limits.NEGLIGIBLE**0.5 * jnp.abs(start_value).astype(value.dtype)


def _is_long(problem: Problem, step: Step) -> Array:
    """Whether the steps have doubled. A large check is dear, and is made only if f has vanished."""
    line = step.following.trials.line
    doubled = (line.iteration >= limits.LONG_SOLVE) & (line.iteration & (line.iteration - 1) == 0)
    worthwhile = is_small(problem.space, step.vector) or _has_vanished(line.value, step.start_value)
    return step.moved & doubled & worthwhile


@part
class DefaultRule:
    tolerances: Array  # two that are absent, and rtol
    inquires: bool = True  # into what the certificate leaves in doubt
    least_evaluations: ClassVar[int] = 1

    def _rtol(self, eps: float) -> Array:
        return jnp.where(self.tolerances[2] >= 0, self.tolerances[2], eps**0.5)

    def no_finer_than(self, rtol: Array, eps: float) -> "DefaultRule":
        looser = (jnp.arange(3) == 2) & (rtol > self._rtol(eps))
        return DefaultRule(jnp.where(looser, rtol, self.tolerances), self.inquires)

    def init(self, problem: Problem, x: Vector) -> RuleState:
        zero = jnp.zeros((), vec.scalar_dtype(x))
        return RuleState(
            start=x,
            floors=vec.each(
                lambda size: jnp.full_like(size, jnp.inf), problem.space.magnitudes(x, x)
            ),
            # A check costs more with more unknowns, so they wait until it is likelier to pass.
            trigger=zero + min(max(_CHEAP_CHECK / vec.dimension(x), 1 / limits.TIGHTEN), 1),
            best_distance=zero + jnp.inf,
            scans=jnp.int32(0),
            after_step=jnp.int32(GO_ON),
            counted=jnp.int32(0),
            has_restarted=jnp.asarray(False),
            quality=Quality(
                accuracy=zero + jnp.inf,
                verified=jnp.asarray(False),
                is_redundant=jnp.asarray(False),
                runaway=vec.each(lambda leaf: jnp.zeros_like(leaf, bool), x),
            ),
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

    def claim(self, problem: Problem, stepper: Stepper, state: RuleState, step: Step) -> Claimed:
        finished = step.finished
        after_step = jnp.where(finished.requested, state.after_step, GO_ON)
        refused = finished.requested & ~finished.outcome.found
        hopeless = step.stuck & (
            (step.failure == Status.UNBOUNDED.value)
            | (finished.outcome.status == SearchStatus.NONFINITE.value)
        )
        status = first_of(
            (after_step == FINISH, Status.CONVERGED),
            (after_step == GIVE_UP, Status.PRECISION_EXHAUSTED),
            (refused | hopeless, step.failure),
            otherwise=Status.RUNNING,
        )
        short = self._steps_are_short(problem, state, step) | (after_step == CHECK_AGAIN)
        claim = first_of(
            (refused, Claim.NONE),
            (step.stuck, Claim.ENDING),
            (short, Claim.SHORT),
            (_is_long(problem, step), Claim.LONG),
            otherwise=Claim.NONE,
        )
        return Claimed(status=status, claim=claim, ending=step.failure)

    def verifies(self, stepper: Stepper) -> bool:
        return True

    def verify(self, state: RuleState, situation: Situation) -> tuple[RuleState, Finding]:
        problem, point = situation.problem, situation.point
        rtol = self._rtol(problem.epsilon(point.x))
        seen = inspect(
            problem, point, state.start, situation.start_value, rtol, Effort(situation.effort)
        )
        has_stopped = situation.claim != Claim.LONG.value
        has_stopped |= _has_vanished(seen.value, situation.start_value)
        # Measuring the curvature evaluates f at x, which counts as the first evaluation.
        limit = state.counted + jnp.minimum(situation.budget, _MOST_EVALUATIONS)
        meter = Meter(used=jnp.int32(1), limit=limit)
        conclusion, meter = vec.apart(
            seen.curvature.products,
            lambda: examine(problem, seen, state.best_distance, has_stopped, meter),
            point.x,
        )
        conclusion = vec.with_shared_scalars(conclusion)
        in_doubt = conclusion.may_be_rounding & situation.stepper.recovers
        trusted, meter = find_trusted(problem, seen, state.has_restarted, in_doubt, meter)
        # A new start is evaluated whatever the budget, so one evaluation is kept for it.
        done, used = meter.used + vec.count(trusted.found) <= limit, jnp.minimum(meter.used, limit)
        trusted, done, used = vec.with_shared_scalars((trusted, done, used))
        concluded, status, has_step = vec.with_shared_scalars(
            self._decide(state, situation, seen, conclusion, has_stopped)
        )
        concluded = vec.branch(
            trusted.found, lambda now: self._taken_back(problem, now, trusted), concluded
        )
        return vec.branch(done, lambda _: concluded, state._replace(counted=used)), Finding(
            done=done,
            status=status,
            has_step=has_step,
            step=conclusion.step,
            ceiling=conclusion.ceiling,
            evaluations=used - state.counted,
            work=Work(products=seen.curvature.products),
            restart=Restart(wanted=done & trusted.found, x=trusted.x),
        )

    def _taken_back(self, problem: Problem, state: RuleState, trusted: Trusted) -> RuleState:
        """From the same start, a solve would only leap into the same well."""
        is_last = trusted.is_start | (state.scans >= limits.MAX_SCANS)
        after_step = first_of((is_last, GIVE_UP), otherwise=GO_ON)
        # A start that never changes is x0 itself, which saves a large solve one vector.
        start = state.start if vec.exceeds(vec.dimension(state.start), vec.LARGE) else trusted.x
        return self.init(problem, start)._replace(
            scans=state.scans, after_step=after_step, has_restarted=jnp.asarray(True)
        )

    def _decide(
        self,
        state: RuleState,
        situation: Situation,
        seen: Inspection,
        found: Conclusion,
        has_stopped: Array,
    ) -> tuple[RuleState, Array, Array]:
        """The next state, the status unless a step is taken, and whether there is a step."""
        minimum, lower, plateau = (
            found.outcome == outcome.value
            for outcome in (Outcome.MINIMUM, Outcome.LOWER, Outcome.PLATEAU)
        )
        curvature, recovers = seen.curvature, situation.stepper.recovers
        stuck = situation.claim == Claim.ENDING.value
        scans = state.scans + vec.count(has_stopped & ~(found.advances & found.by_model))
        spent, asked = scans >= limits.MAX_SCANS, self.tolerances[2]
        accurate = (asked < 0) | (found.error <= asked)
        # A fall from the start is some evidence of a minimum. Without one, this may be any saddle.
        unproven = jnp.logical_not(curvature.finished) & (
            seen.descent <= seen.margin(0 * seen.value)
        )
        status = first_of(
            (minimum & unproven, Status.UNVERIFIED),
            (minimum & accurate, Status.CONVERGED),
            (plateau, Status.PLATEAU),
            (~stuck & ~spent & ~minimum, Status.RUNNING),
            (lower & curvature.negative & (not recovers), Status.SADDLE),
            (stuck & ~minimum, situation.ending),
            otherwise=Status.PRECISION_EXHAUSTED,
        )
        # A last correction costs one evaluation, and often doubles the digits.
        finish = (
            (status == Status.CONVERGED.value) & found.by_model & (seen.distance > seen.eps**0.85)
        )
        keep_trigger = (found.advances & recovers) | ~has_stopped
        concluded = state._replace(
            floors=seen.floors(),
            trigger=jnp.where(keep_trigger, state.trigger, state.trigger / limits.TIGHTEN),
            best_distance=jnp.where(
                found.advances, jnp.minimum(state.best_distance, seen.distance), jnp.inf
            ),
            scans=scans,
            after_step=first_of((finish, FINISH), (found.by_model, CHECK_AGAIN), otherwise=GO_ON),
            counted=jnp.int32(0),
            quality=Quality(
                accuracy=jnp.where(minimum & curvature.bounded, found.error, jnp.inf),
                verified=minimum & curvature.finished,
                is_redundant=minimum & found.is_redundant,
                runaway=found.runaway,
            ),
        )
        return concluded, status, finish | (lower & ~spent)

    def is_near(self, grad_norm: Array) -> bool:
        return False

    def is_success(self, status: Array) -> Array:
        return status == Status.CONVERGED.value

    def quality(self, state: RuleState) -> Quality:
        return state.quality
