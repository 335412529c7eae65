"""The method of multipliers: minimize the merit, update its multipliers and penalties, repeat.

Each round is an ordinary solve with the call's own method and rule. The rounds only lead to a
candidate. Whether it is a success is for `optimality.py` to say.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._constraints import derivatives, ending, optimality, resuming, rounds
from jaxls._constraints.ending import Duals
from jaxls._constraints.merit import Merit
from jaxls._constraints.optimality import PASSED, SADDLE, KktPoint
from jaxls._constraints.raveled import Raveled
from jaxls._constraints.rounds import Outer, Round
from jaxls._constraints.rows import Rows
from jaxls._core.packing import pack
from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import first_of
from jaxls._solve import descend, solve
from jaxls._solve.call import NO_LIMIT, Call, Pulse, initial_state
from jaxls._solve.monitoring import Iterate
from jaxls._solve.saved import is_primal_dual, store_constrained
from jaxls._solve.state import Caps, State
from jaxls._solve.tolerances import Tolerances
from jaxls.result import Result
from jaxls.status import Status

_ROUND_STEPS = 100  # or as many as there are unknowns. Then the multipliers are updated anyway.
_NEAR = 1e-2  # gaps of this share of their units are worth a test
# Up to here the test forms its matrices, and beyond it uses their products.
_MAX_FORMED, _MAX_FORMED_ROWS = 300, 3000
# The statuses that no other multipliers could change.
_FINAL = Status.OFF_MANIFOLD, Status.INVALID_BOUNDS, Status.STOPPED


class MultipliersState(NamedTuple):
    state: State
    caps: Caps
    outer: Outer
    duals: Duals  # from the last test
    accuracy: Array


def _as_users(iterate: Iterate) -> Iterate:
    return iterate._replace(fun=iterate.aux.value, aux=iterate.aux.aux)


@part
class Multipliers:
    rows: Rows
    warm: Array | None = None  # multipliers to begin with

    def _is_dense(self, call: Call) -> bool:
        is_small = (
            vec.dimension(call.x0) <= _MAX_FORMED and self.rows.layout.size <= _MAX_FORMED_ROWS
        )
        return is_small and not vec.is_explicitly_sharded(call.x0)

    def _merit(self, call: Call, outer: Outer) -> Merit:
        weights = outer.multipliers, outer.penalties, outer.offset
        sides = call.problem.space.sides
        return Merit(call.problem.objective, self.rows, self.rows.limits(), *weights, sides)

    def _inner(self, call: Call, outer: Outer) -> Call:
        call = call.with_objective(self._merit(call, outer))
        monitor = dataclasses.replace(call.monitor, view=_as_users)
        rule = call.rule.no_finer_than(outer.rtol, call.problem.epsilon(call.x0))
        return solve.typed(dataclasses.replace(call, rule=rule, monitor=monitor))

    def begin(self, call: Call) -> MultipliersState:
        resume: Any = call.resume
        outer = rounds.first_round(call.x0, self.rows.zeros() if self.warm is None else self.warm)
        if resume is not None:
            before = resuming.saved_outer(call, self.rows)
            is_paused = (before.status == Status.RUNNING.value) | (
                before.status == Status.STOPPED.value
            )
            # One that has ended is a warm start, as the limits or the tolerances may be new.
            anew = rounds.first_round(resume.solve.here.x, before.multipliers)
            outer = select(is_paused & ~is_primal_dual(before), before, anew)
        inner = dataclasses.replace(self._inner(call, outer), resume=resume and resume.solve)
        state, caps = solve.open_state(inner)
        is_valid = self.rows.limits().are_valid()
        status = first_of((is_valid, Status.RUNNING), otherwise=Status.INVALID_BOUNDS)
        flat = vec.ravel(call.x0)
        active = jnp.zeros(len(flat) + self.rows.layout.size, jnp.int32)
        duals = Duals(outer.multipliers, active, jnp.ones_like(flat), outer.offset)
        return MultipliersState(state, caps, outer._replace(status=status), duals, outer.error)

    def _of_round(self, running: MultipliersState) -> Caps:
        """The first round is over before its first evaluation."""
        return running.caps._replace(nit=jnp.minimum(running.caps.nit, running.outer.last_step))

    def _is_inside_a_round(self, call: Call, running: MultipliersState) -> Array:
        state, outer = running.state, running.outer
        is_open = solve.is_open(call, state, self._of_round(running))
        return is_open & (outer.last_step >= 0) & (outer.status == Status.RUNNING.value)

    def is_open(self, call: Call, running: MultipliersState) -> Array:
        state, caps, outer = running[:3]
        has_steps = (state.nit < caps.nit) | ~state.running | state.starting
        is_able = self._is_inside_a_round(call, running) | has_steps
        return (outer.status == Status.RUNNING.value) & (state.nfev < caps.nfev) & is_able

    def can_tick(self, call: Call, running: MultipliersState) -> Array:
        can_descend = descend.can_descend(running.state, self._of_round(running))
        return can_descend & self._is_inside_a_round(call, running) & self.is_open(call, running)

    def tick(self, call: Call, running: MultipliersState) -> MultipliersState:
        state = descend.tick(self._inner(call, running.outer), running.state)
        return running._replace(state=vec.cast_like(state, running.state))

    def verifies(self, call: Call) -> bool:
        return True

    def verify(self, call: Call, running: MultipliersState) -> MultipliersState:
        state, caps, outer = running[:3]
        nfev = jnp.where(self._is_inside_a_round(call, running), caps.nfev, -1)
        state = solve.verify(self._inner(call, outer), state, caps._replace(nfev=nfev))
        running = running._replace(state=state)
        is_over = self.is_open(call, running) & ~self._is_inside_a_round(call, running)
        return seldom(is_over, lambda now: self._next_round(call, now, is_over), running)

    def _next_round(
        self, call: Call, running: MultipliersState, is_wanted: Array
    ) -> MultipliersState:
        state, caps, outer = running[:3]
        space, learner = call.problem.space, call.stepper.learner
        x, start = space.sides.clip(state.point.x), space.sides.clip(call.x0)
        nlp = Raveled(call.problem, self.rows, x, self._is_dense(call))
        at = nlp.sample(vec.ravel(x))
        gaps, y, _ = self._merit(call, outer).implied(at.rows)
        # A doubt of the round's own check is for the test to settle.
        status = first_of((state.has_claim, Status.CONVERGED), otherwise=state.status)
        ended = Round(outer, status, x, nlp.model(at, self.rows.zeros()), y, gaps)
        after = rounds.following(nlp, ended, start, learner.uses_hessian or learner.uses_residuals)
        status = first_of(*((status == s.value, s) for s in _FINAL), otherwise=after.status)

        y = jnp.where(ended.is_first, outer.multipliers, y)
        is_near = jnp.where(ended.is_first, call.resume is not None, ended.error <= _NEAR)
        is_due = is_wanted & is_near & (status != Status.STOPPED.value) & at.is_finite
        is_due &= ended.status != Status.PLATEAU.value
        past_lengths = jnp.maximum(rounds.typical(nlp, ended.model), jnp.abs(vec.ravel(start)))
        verdict = optimality.examine(
            nlp,
            KktPoint(at.x, y, optimality.guess_from(nlp, at.x, y), past_lengths),
            solve.typed(call).rule.tolerances[0],
            jnp.where(is_due, caps.nfev - state.nfev - 1, 0),
        )
        passed = verdict.outcome == PASSED
        grad_norm = verdict.grad_norm
        of_a_pass = ending.status_of_a_pass(solve.typed(call).rule, grad_norm, verdict.accuracy)
        status = first_of((passed, of_a_pass), otherwise=status)

        # More steps as the solve goes on, or a slow method would never finish a round.
        steps = max(_ROUND_STEPS, vec.dimension(x)) + state.nit // 2
        last_step = state.nit + jnp.minimum(steps, NO_LIMIT - state.nit)
        after = after._replace(last_step=jnp.where(after.last_step < 0, -1, last_step))
        is_saddle = verdict.outcome == SADDLE
        after = after._replace(x=select(is_saddle, nlp.tree(verdict.at.x), after.x))
        found = outer._replace(
            x=select(passed, nlp.tree(verdict.at.x), x),
            multipliers=jnp.where(passed, verdict.multipliers, y),
            units=after.units,
        )
        after = select(status == Status.RUNNING.value, after, found)._replace(status=status)
        inner, is_kept = self._inner(call, after), vec.all_equal(after.x, x) | passed
        again = initial_state(inner, after.x)._replace(
            nit=state.nit,
            nfev=state.nfev + 1 + verdict.evaluations,
            work=state.work._replace(hessians=state.work.hessians + verdict.hessians),
            grad_norm=jnp.where(passed, grad_norm, state.grad_norm),
            memory=select(is_kept, state.memory, learner.reset(state.memory)),
            # The first start gives the sizes of variables that have since gone to 0.
            rule=inner.rule.init(inner.problem, start),
            history=state.history,
        )
        duals = Duals(after.multipliers, verdict.active, verdict.lengths, verdict.shift)
        return MultipliersState(again, caps, after, duals, verdict.accuracy)

    def pulse(self, call: Call, running: MultipliersState) -> Pulse:
        pulse = solve.Rounds().pulse(call, running[:2])
        return pulse._replace(
            is_open=self.is_open(call, running), value=running.state.point.aux.value
        )

    def report(self, call: Call, running: MultipliersState) -> Result:
        state, caps, outer, duals, accuracy = running
        is_running, space = outer.status == Status.RUNNING.value, call.problem.space
        spent = first_of((state.nit >= caps.nit, Status.MAXITER), otherwise=Status.MAXFEV)
        status = jnp.where(is_running, spent, outer.status)
        inner = dataclasses.replace(self._inner(call, outer), keep_state=False)
        found = solve.report(inner, state._replace(status=status), caps)
        point, c = call.problem.evaluate(found.x), self.rows.values(found.x)
        merit, success = self._merit(call, outer), call.rule.is_success(status)
        y = jnp.where(is_running & ~state.starting, merit.implied(c).multipliers, outer.multipliers)
        slopes = vec.sub(point.ambient_grad, self.rows.pull(found.x, y))
        violation = merit.limits.violation(c)
        shares = violation / outer.units
        verified = success & (not isinstance(call.rule, Tolerances))
        return found._replace(
            fun=point.value,
            jac=space.report(point),
            aux=point.aux,
            success=success,
            status=status,
            grad_norm=jnp.where(jnp.isnan(found.grad_norm), call.monitor.missing, found.grad_norm),
            accuracy=jnp.where(verified, accuracy, call.monitor.missing),
            verified=verified,
            hess_inv=None,
            packed_state=pack((state, outer), store_constrained) if call.keep_state else None,
            active_mask=space.sides.active_mask(found.x, slopes),
            multipliers=duals._replace(multipliers=y),
            violation=jnp.max(violation),
            violated=~success & (shares > jnp.max(shares) * call.problem.epsilon(found.x) ** 0.25),
        )

    def differentiable(self, call: Call, result: Result) -> Result:
        return derivatives.differentiable(call.problem, self.rows, self._is_dense(call), result)

    def with_structure(self, result: Result) -> Result:
        return ending.with_structure(self.rows.layout, result)
