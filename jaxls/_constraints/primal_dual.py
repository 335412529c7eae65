"""The loop of a constrained solve by primal-dual Newton steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._constraints import course as courses
from jaxls._constraints import derivatives, ending, resuming
from jaxls._constraints.course import Course
from jaxls._constraints.interior import DIRECTION
from jaxls._constraints.model import violations
from jaxls._constraints.raveled import Raveled
from jaxls._constraints.rows import Rows
from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.vectors import first_of
from jaxls._solve import solve
from jaxls._solve.call import Call, Pulse
from jaxls._solve.monitoring import History, Iterate, continued
from jaxls._solve.state import Caps
from jaxls._solve.tolerances import Tolerances
from jaxls.result import Result
from jaxls.status import Status

MAX_UNKNOWNS = 2048
MAX_ENTRIES = 2**24  # of the Jacobian


class PrimalDualState(NamedTuple):
    course: Course
    caps: Caps
    history: History | None


def _show(call: Call, nlp: Raveled, running: PrimalDualState, after: Course) -> PrimalDualState:
    """Show a new point to the history, the callback and the user's stopping test."""
    monitor, before, it = call.monitor, running.course, after.iterate
    at, moved, search = it.model.at, after.nit > before.nit, before.iterate.search
    iterate = Iterate(
        x=call.treedef.unflatten(nlp.tree(at.x)),
        fun=at.value,
        jac=call.treedef.unflatten(vec.conj(nlp.tree(at.grad))),
        aux=at.aux,
        grad_norm=after.grad_norm,
        step=search.step,
        nit=after.nit,
        nfev=after.nfev,
    )
    is_new = moved | (before.nfev == 0)
    history = monitor.show(running.history, iterate, search.trials + 1, is_new, moved)
    if monitor.stop is not None:
        stop = moved & (after.status == Status.RUNNING.value) & monitor.stop(iterate)
        after = after._replace(status=first_of((stop, Status.STOPPED), otherwise=after.status))
    return running._replace(course=vec.cast_like(after, before), history=history)


@part
class PrimalDual:
    rows: Rows
    warm: Array | None = None  # multipliers to begin with

    def _nlp(self, call: Call) -> Raveled:
        return Raveled(call.problem, self.rows, call.x0, is_dense=True)

    def begin(self, call: Call) -> PrimalDualState:
        nlp, sides = self._nlp(call), call.problem.space.sides
        if call.resume is not None:
            course = resuming.resumed_course(call, nlp)
        else:
            x = vec.ravel(call.problem.space.settle(call.x0, jnp.asarray(False)))
            course = courses.begin(nlp, x, self.rows.zeros() if self.warm is None else self.warm)
        is_valid = self.rows.limits().are_valid() & sides.are_valid()
        status = first_of((is_valid, Status.RUNNING), otherwise=Status.INVALID_BOUNDS)
        before = call.resume and call.resume.solve.history  # type: ignore[attr-defined]
        return PrimalDualState(
            course=course._replace(status=status),
            caps=call.caps(course.nit, course.nfev),
            history=continued(before, call.monitor.empty_history(call.x0, course.best.value)),
        )

    def is_open(self, call: Call, running: PrimalDualState) -> Array:
        course, caps, _ = running
        within = (course.nit < caps.nit) & (course.nfev < caps.nfev)
        return (course.status == Status.RUNNING.value) & (within | course.is_new)

    def can_tick(self, call: Call, running: PrimalDualState) -> Array:
        return self.is_open(call, running) & (running.course.iterate.stage <= DIRECTION)

    def tick(self, call: Call, running: PrimalDualState) -> PrimalDualState:
        nlp = self._nlp(call)
        return _show(call, nlp, running, courses.tick(nlp, running.course))

    def verifies(self, call: Call) -> bool:
        return True

    def verify(self, call: Call, running: PrimalDualState) -> PrimalDualState:
        nlp, gtol = self._nlp(call), solve.typed(call).rule.tolerances[0]
        is_due = self.is_open(call, running) & (running.course.iterate.stage > DIRECTION)
        is_warm = self.warm is not None or call.resume is not None

        def verified(now: PrimalDualState) -> PrimalDualState:
            # Side by side with others, a problem with nothing due must not keep them waiting.
            budget = jnp.where(is_due, now.caps.nfev - now.course.nfev, 0)
            after = courses.verify(nlp, now.course, is_warm, gtol, budget)
            return _show(call, nlp, now, after)

        return seldom(is_due, verified, running)

    def pulse(self, call: Call, running: PrimalDualState) -> Pulse:
        course, it = running.course, running.course.iterate
        return Pulse(
            is_open=self.is_open(call, running),
            nit=course.nit,
            nfev=course.nfev,
            x=vec.unravel(it.model.at.x, call.x0),
            value=it.model.at.value,
            grad_norm=course.grad_norm,
        )

    def report(self, call: Call, running: PrimalDualState) -> Result:
        (course, caps, history), nlp = running, self._nlp(call)
        it, rule, missing = course.iterate, solve.typed(call).rule, call.monitor.missing
        at, grad_norm = it.model.at, course.grad_norm
        is_running, passed = (course.status == s.value for s in (Status.RUNNING, Status.CONVERGED))
        status = first_of(
            (passed, ending.status_of_a_pass(rule, grad_norm, course.accuracy)),
            (is_running & (course.nit >= caps.nit), Status.MAXITER),
            (is_running, Status.MAXFEV),
            otherwise=course.status,
        )
        x, success = nlp.tree(at.x), rule.is_success(status)
        verified = success & (not isinstance(rule, Tolerances))
        runs_away = (status == Status.UNBOUNDED.value) | (status == Status.PLATEAU.value)
        state = resuming.pack_course(call, nlp, course, history) if call.keep_state else None
        return Result(
            x=x,
            fun=jnp.where(course.nfev > 0, at.value, missing),
            jac=vec.conj(nlp.tree(at.grad)),
            aux=at.aux,
            success=success,
            status=status,
            nit=course.nit,
            nfev=course.nfev,
            nhev=course.nhev,
            nhvp=jnp.int32(0),
            grad_norm=grad_norm,
            accuracy=jnp.where(verified, course.accuracy, missing),
            hess_inv=None,
            history=history,
            packed_state=state,
            runaway=solve.leaders(x, runs_away),
            active_mask=call.problem.space.sides.active_mask(x, nlp.tree(it.model.residual)),
            verified=verified,
            multipliers=ending.Duals(it.model.multipliers, it.active, it.lengths, it.shift),
            violation=jnp.max(violations(nlp, at)),
            violated=~success & courses.at_fault(nlp, course),
        )

    def differentiable(self, call: Call, result: Result) -> Result:
        return derivatives.differentiable(call.problem, self.rows, True, result)

    def with_structure(self, result: Result) -> Result:
        return ending.with_structure(self.rows.layout, result)
