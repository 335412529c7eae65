"""Stop on `gtol`, `ftol` or `xtol`. A Hessian-based method first looks for negative curvature."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.steppers.recovery import steps_are_short, way_off_saddle
from jaxls._methods.steppers.stepper import Stepper
from jaxls._problem.problem import Problem
from jaxls._solve.rule import Action, Claim, Claimed, Finding, Situation, Step
from jaxls.status import SearchStatus, Status

_NEAR = 100  # rounding errors in a gradient vary by about this factor from point to point


@part
class Tolerances:
    tolerances: Array  # gtol, ftol, xtol
    inquires: ClassVar[bool] = False
    least_evaluations: ClassVar[int] = 0

    def no_finer_than(self, rtol: Array, eps: float) -> "Tolerances":
        return self

    def init(self, problem: Problem, x: Vector) -> None:
        return None

    def _status(self, step: Step) -> Array:
        gtol, ftol, xtol = self.tolerances
        finished, dtype = step.finished, step.grad_norm.dtype
        accepted = ~finished.requested & (finished.outcome.status == SearchStatus.ACCEPTED.value)
        before, after = step.previous_value.astype(dtype), finished.best.value.astype(dtype)
        flat = jnp.abs(after - before) <= ftol * jnp.maximum(jnp.abs(before), jnp.abs(after))
        short = finished.step_size <= xtol * step.x_scale
        # A solve that can change neither f nor x meets a tolerance on either.
        at_rest = step.stuck & (step.failure == Status.PRECISION_EXHAUSTED.value) & (gtol < 0)
        return first_of(
            (step.grad_norm <= gtol, Status.GTOL),
            ((ftol >= 0) & ((accepted & flat) | at_rest), Status.FTOL),
            ((xtol >= 0) & ((accepted & short) | at_rest), Status.XTOL),
            (step.stuck, step.failure),
            otherwise=Status.RUNNING,
        )

    def claim(self, problem: Problem, stepper: Stepper, state: None, step: Step) -> Claimed:
        status, none = self._status(step), jnp.int32(Status.RUNNING)
        if not self.verifies(stepper):
            return Claimed(status=status, claim=jnp.int32(Claim.NONE), ending=step.failure)
        last_size = jnp.where(step.moved, step.finished.step_size, jnp.inf)
        eps = problem.epsilon(step.vector)
        short = steps_are_short(step.following, last_size, step.x_scale, eps) & stepper.recovers
        tried = step.finished.requested & ~step.finished.outcome.found
        claim = first_of(
            (tried, Claim.NONE),
            (status != none, Claim.ENDING),
            (short, Claim.SHORT),
            otherwise=Claim.NONE,
        )
        ending = jnp.where(status != none, status, step.failure)
        return Claimed(status=jnp.where(tried, status, none), claim=claim, ending=ending)

    def verifies(self, stepper: Stepper) -> bool:
        return stepper.learner.uses_hessian

    def verify(self, state: None, situation: Situation) -> tuple[None, Finding]:
        stepper, point, claim = situation.stepper, situation.point, situation.claim
        info = situation.problem.local_info(point)
        way = way_off_saddle(stepper, point, info, situation.memory, jnp.asarray(True))
        status = first_of(
            (way.found & (not stepper.recovers), Status.SADDLE),
            (claim == Claim.SHORT.value, Status.RUNNING),
            otherwise=situation.ending,
        )
        return None, Finding(
            claim=jnp.int32(Claim.NONE),
            action=first_of((way.found & stepper.recovers, Action.STEP), otherwise=Action.GO_ON),
            status=status,
            vector=way.step,
            ceiling=way.ceiling,
            evaluations=jnp.int32(0),
            work=way.work,
        )

    def is_near(self, grad_norm: Array) -> Array:
        return grad_norm <= _NEAR * self.tolerances[0]

    def is_success(self, status: Array) -> Array:
        has_gtol = self.tolerances[0] >= 0
        return jnp.where(has_gtol, status == Status.GTOL.value, status <= Status.XTOL.value)

    def quality(self, state: None) -> None:
        return None
