"""The default rule: a solve whose steps have become short must prove that it is at a minimum."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import common_case, seldom, select, when
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.stepper import Stepper
from jaxls._problem.problem import Problem
from jaxls._solve.rule import Action, Claim, Claimed, Finding, Quality, Situation, Step
from jaxls._verify import thresholds
from jaxls._verify.certificate import Conclusion, Outcome, certify, probe_nearby
from jaxls._verify.inquiry import inquire
from jaxls._verify.inspection import Inspection, SoFar, inspect, is_small
from jaxls._verify.meter import Meter
from jaxls._verify.scales import floor_share
from jaxls.status import SearchStatus, Status

_CHEAP_CHECK = 4  # unknowns
_MOST_EVALUATIONS = 2**30  # keeps a count within 32 bits
GO_ON, CHECK_AGAIN, FINISH = range(3)


class RuleState(NamedTuple):
    start: Vector
    floors: Vector  # under each variable's size, as last measured
    trigger: Array  # steps under this share of rtol make a claim
    best_distance: Array  # the shortest of Newton's steps so far
    scans: Array
    after_step: Array  # what follows the step or the restart that the rule has requested
    counted: Array  # evaluations of a check that a budget cut short
    has_restarted: Array  # from a point at which f was found to be good
    quality: Quality


def _has_stopped_falling(step: Step, eps: float) -> Array:
    """Whether as many steps again, each like the last, would change only the last digits of f."""
    line, change = step.following.trials.line, step.finished.outcome.trial.change
    steps = line.iteration.astype(change.dtype)
    return steps * jnp.abs(change) <= eps**thresholds.STOPPED_DIGITS * jnp.abs(line.value)


def _has_vanished(step: Step) -> Array:
    value = jnp.abs(step.following.trials.line.value)
    return value <= thresholds.NEGLIGIBLE**0.5 * jnp.abs(step.start_value).astype(value.dtype)


@part
class DefaultRule:
    tolerances: Array  # two that are absent, and rtol
    inquires: bool = True  # into what the certificate leaves in doubt
    hands_over: bool = False  # or else leaves that to a second program
    least_evaluations: ClassVar[int] = 1

    def _rtol(self, eps: float) -> Array:
        return jnp.where(self.tolerances[2] >= 0, self.tolerances[2], eps**0.5)

    def no_finer_than(self, rtol: Array, eps: float) -> "DefaultRule":
        rtol = rtol.astype(self.tolerances.dtype)
        looser = (jnp.arange(3) == 2) & (rtol > self._rtol(eps))
        return dataclasses.replace(self, tolerances=jnp.where(looser, rtol, self.tolerances))

    def init(self, problem: Problem, x: Vector) -> RuleState:
        zero = jnp.zeros((), vec.scalar_dtype(x))
        return RuleState(
            start=x,
            floors=vec.each(
                lambda size: jnp.full_like(size, jnp.inf), problem.space.magnitudes(x, x)
            ),
            # A check costs more with more unknowns, so they wait until it is likelier to pass.
            trigger=zero + min(max(_CHEAP_CHECK / vec.dimension(x), 1 / thresholds.TIGHTEN), 1),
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
            (after_step == FINISH, step.verdict),
            (refused | hopeless, step.failure),
            otherwise=Status.RUNNING,
        )
        short = self._steps_are_short(problem, state, step) | (after_step == CHECK_AGAIN)
        steps = step.following.trials.line.iteration
        period = thresholds.LONG_SOLVE * (
            1 if self.inquires or self.hands_over else thresholds.QUICK_WAIT
        )
        is_due = step.moved & (steps % period == 0)
        has_doubled = is_due & (steps & (steps - 1) == 0)
        claim = first_of(
            (refused, Claim.NONE),
            (step.stuck, Claim.ENDING),
            (short | (has_doubled & _has_vanished(step)), Claim.SHORT),
            (is_due & _has_stopped_falling(step, problem.epsilon(step.vector)), Claim.SHORT),
            # Only a small problem's valleys can be followed.
            (has_doubled & is_small(problem.space, step.vector), Claim.LONG),
            otherwise=Claim.NONE,
        )
        return Claimed(status=status, claim=claim, ending=step.failure)

    def verifies(self, stepper: Stepper) -> bool:
        return True

    def verify(self, state: RuleState, situation: Situation) -> tuple[RuleState, Finding]:
        """The certificate, or if that has left doubt, the inquiry."""
        if for_cpu() is not False or not self.hands_over:
            return self._examine(state, situation)
        (after, finding), is_rare = common_case(lambda: self._examine(state, situation))
        unsettled = finding._replace(claim=situation.claim | Claim.DOUBT.value)
        return select(is_rare, (state, unsettled), (after, finding))

    def _examine(self, state: RuleState, situation: Situation) -> tuple[RuleState, Finding]:
        problem, point, claim = situation.problem, situation.point, situation.claim
        # Conjugate gradients are too dear to run twice, so a large problem has one look.
        is_large = not is_small(problem.space, point.x)
        thorough: Any = self.inquires and (is_large or claim >= Claim.DOUBT.value)
        situation = situation._replace(claim=claim % Claim.DOUBT.value)
        so_far = SoFar(
            start=state.start,
            start_value=situation.start_value,
            effort=situation.effort,
            best_distance=state.best_distance,
            has_stopped=situation.claim != Claim.LONG.value,
            can_restart=situation.stepper.recovers,
            trusts_start=state.has_restarted,
        )
        # Measuring the curvature evaluates f at x, which counts as the first evaluation.
        limit = state.counted + jnp.minimum(situation.budget, _MOST_EVALUATIONS)
        meter = Meter(used=jnp.int32(1), products=jnp.int32(0), limit=limit)
        rtol = self._rtol(problem.epsilon(point.x))
        here, meter = inspect(problem, point, so_far, rtol, thorough, meter)

        def conclude() -> tuple[Conclusion, Meter]:
            near, after = probe_nearby(here, thorough, meter)
            first = certify(here, near)
            if not self.inquires:
                return first, after
            look = lambda _: inquire(here, near, first, after)
            in_doubt = thorough & (first.outcome == Outcome.DOUBT.value)
            return seldom(in_doubt, look, (first, after))

        found, meter = vec.apart(here.curvature.products, conclude, point.x)
        # A new start is evaluated whatever the budget, so one evaluation is kept for it.
        done = meter.used + vec.count(found.outcome == Outcome.WELL.value) <= limit
        is_settled = done & (found.outcome != Outcome.DOUBT.value)
        used = jnp.minimum(meter.used, limit)
        concluded, action, status = self._decide(state, situation, here, found)
        waiting = state._replace(counted=jnp.where(done, 0, used))
        return when(is_settled, lambda _: concluded, waiting), Finding(
            claim=first_of(
                (is_settled, Claim.NONE), (done, claim | Claim.DOUBT.value), otherwise=claim
            ),
            action=action,
            status=status,
            vector=found.vector,
            ceiling=found.ceiling,
            evaluations=used - state.counted,
            work=Work(products=jnp.where(done, meter.products, 0)),
        )

    def _decide(
        self, state: RuleState, situation: Situation, here: Inspection, found: Conclusion
    ) -> tuple[RuleState, Array, Array]:
        """The next state, the action and the status."""
        minimum, lower, plateau, _, well = (found.outcome == k for k in range(Outcome.DOUBT))
        curvature, recovers = here.curvature, situation.stepper.recovers
        stuck, has_stopped = situation.claim == Claim.ENDING.value, here.so_far.has_stopped
        scans = state.scans + vec.count(has_stopped & ~(found.advances & found.by_model))
        spent, asked = scans >= thresholds.MAX_SCANS, self.tolerances[2]
        # A fall from the start is some evidence of a minimum. Without one, this may be any saddle.
        has_fallen = here.descent > here.margin(0 * here.value)
        status = first_of(
            (minimum & ~(curvature.finished | has_fallen), Status.UNVERIFIED),
            (minimum & ((asked < 0) | (found.error <= asked)), Status.CONVERGED),
            (minimum | well, Status.PRECISION_EXHAUSTED),
            (plateau, Status.PLATEAU),
            (~stuck & ~spent, Status.RUNNING),
            (lower & curvature.negative & (not recovers), Status.SADDLE),
            (stuck, situation.ending),
            otherwise=Status.PRECISION_EXHAUSTED,
        )
        # A last correction costs one evaluation, and often doubles the digits.
        corrects = found.by_model & (here.distance > here.eps**0.85)
        corrects &= status == Status.CONVERGED.value
        steps = (corrects | (lower & ~spent)) & recovers
        action = first_of((well, Action.RESTART), (steps, Action.STEP), otherwise=Action.GO_ON)
        keep_trigger = (found.advances & recovers) | ~has_stopped
        concluded = state._replace(
            floors=here.floors(),
            trigger=jnp.where(keep_trigger, state.trigger, state.trigger / thresholds.TIGHTEN),
            best_distance=jnp.where(
                found.advances, jnp.minimum(state.best_distance, here.distance), jnp.inf
            ),
            scans=scans,
            after_step=first_of((corrects, FINISH), (found.by_model, CHECK_AGAIN), otherwise=GO_ON),
            counted=jnp.int32(0),
            quality=Quality(
                accuracy=jnp.where(minimum & curvature.bounded, found.error, jnp.inf),
                verified=minimum & curvature.finished,
                is_redundant=minimum & found.is_redundant,
                runaway=found.runaway,
            ),
        )
        if self.inquires:
            again = lambda now: self._restarted(situation.problem, now, found.vector, spent)
            concluded = when(well, again, concluded)
        return concluded, action, status

    def _restarted(self, problem: Problem, state: RuleState, x: Vector, spent: Array) -> RuleState:
        """From the same start, a solve would only leap into the same well, so it ends there."""
        is_last = spent | vec.all_equal(x, state.start)
        # A start that never changes is x0 itself, which saves a large solve one vector.
        start = state.start if vec.exceeds(vec.dimension(x), vec.LARGE) else x
        return self.init(problem, start)._replace(
            scans=state.scans,
            after_step=first_of((is_last, FINISH), otherwise=GO_ON),
            has_restarted=jnp.asarray(True),
        )

    def is_near(self, grad_norm: Array) -> bool:
        return False

    def is_success(self, status: Array) -> Array:
        return status == Status.CONVERGED.value

    def quality(self, state: RuleState) -> Quality:
        return state.quality
