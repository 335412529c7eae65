"""The method of multipliers: minimize the merit, update its multipliers and penalties, repeat.

Each round is an ordinary solve with the call's own method and rule. So a success is a verified
minimum of the merit, at a point where the merit's gaps are 0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._constraints import derivatives
from jaxls._constraints.derivatives import Duals
from jaxls._constraints.merit import Merit
from jaxls._constraints.rounds import FIRST_RTOL, Outer, Round, has_run_off, retried
from jaxls._constraints.rows import Rows
from jaxls._constraints.scaling import PROBES, sensitivity, sizes_at
from jaxls._core.packing import pack
from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, ratio, select
from jaxls._solve import solve
from jaxls._solve.call import NO_LIMIT, Call, Pulse, initial_state
from jaxls._solve.monitoring import Iterate
from jaxls._solve.saved import ConstrainedState, store
from jaxls._solve.state import Limits, State
from jaxls.result import Result
from jaxls.status import Status

# At first, a violation as large as a move of x by its own size costs this many times f's change.
_FIRST_PENALTY = 10
_FIRST_MOVE = 0.1  # of x, over which that is measured
_ROUND_STEPS = 100  # or as many as there are unknowns. Then the multipliers are updated anyway.


class Running(NamedTuple):
    state: State
    limits: Limits
    outer: Outer


def _as_users(iterate: Iterate) -> Iterate:
    return iterate._replace(fun=iterate.aux.value, aux=iterate.aux.aux)


def _store(both: tuple[State, Outer]) -> ConstrainedState:
    return ConstrainedState(solve=store(both[0]), outer=both[1])


@part
class Multipliers:
    rows: Rows

    def _merit(self, call: Call, outer: Outer) -> Merit:
        return Merit(
            call.problem.objective,
            self.rows,
            self.rows.limits(),
            outer.multipliers,
            outer.penalties,
            outer.offset,
        )

    def _inner(self, call: Call, outer: Outer) -> Call:
        call = call.with_objective(self._merit(call, outer))
        monitor = dataclasses.replace(call.monitor, view=_as_users)
        rule = call.rule.no_finer_than(outer.rtol, call.problem.epsilon(call.x0))
        return solve.typed(dataclasses.replace(call, rule=rule, monitor=monitor))

    def _round_steps(self, call: Call, nit: Array) -> Array:
        """More as the solve goes on, or a slow method would never finish a round."""
        return nit + jnp.minimum(
            max(_ROUND_STEPS, vec.dimension(call.x0)) + nit // 2, NO_LIMIT - nit
        )

    def _first(self, call: Call) -> Outer:
        space, objective = call.problem.space, call.problem.objective
        x = space.settle(call.x0, jnp.asarray(False))
        both = lambda x: jnp.append(
            self.rows.values(x), objective(x)[0].astype(vec.scalar_dtype(x))
        )
        at = both(x)
        changes = sensitivity(both, at, space, x, sizes_at(space, x, x, 1), _FIRST_MOVE)
        violation = self.rows.limits().violation(at[:-1])
        units = first_of(
            (changes[:-1] > 0, changes[:-1]), (violation > 0, violation), otherwise=1.0
        )
        penalties = _FIRST_PENALTY * jnp.where(changes[-1] > 0, changes[-1], 1) / units / units
        zero = jnp.zeros_like(at[-1])
        return Outer(
            status=first_of(
                (self.rows.limits().are_valid(), Status.RUNNING), otherwise=Status.INVALID_BOUNDS
            ),
            rounds=jnp.int32(0),
            multipliers=self.rows.zeros(),
            penalties=penalties,
            first_penalties=penalties,
            units=units,
            x=x,
            violation=jnp.max(violation / units),
            error=zero + jnp.inf,
            stalls=jnp.int32(0),
            rtol=zero + FIRST_RTOL,
            offset=zero,
            is_retry=jnp.asarray(False),
            last_step=self._round_steps(call, jnp.int32(0)),
        )

    def begin(self, call: Call) -> Running:
        saved: Any = call.resume
        outer = self._first(call) if saved is None else Outer(*saved.outer)
        if saved is not None and outer.multipliers.shape != (self.rows.layout.size,):
            raise ValueError("The saved state does not fit this call. Give the same constraints.")
        inner = dataclasses.replace(self._inner(call, outer), resume=saved and saved.solve)
        state, limits = solve.open_state(inner)
        paused = outer.status == Status.STOPPED.value
        outer = outer._replace(status=first_of((paused, Status.RUNNING), otherwise=outer.status))
        return Running(
            state._replace(nfev=state.nfev + (PROBES + 1) * (saved is None)), limits, outer
        )

    def _round_is_over(self, running: Running) -> Array:
        state, limits, outer = running
        is_long = (state.nit >= outer.last_step) & (state.nit < limits.nit) & ~state.has_claim
        return ~state.running | is_long

    def _is_open(self, call: Call, running: Running) -> Array:
        state, limits, outer = running
        can_go_on = solve.is_open(call, state, limits) & (state.nfev < limits.nfev)
        return (outer.status == Status.RUNNING.value) & (can_go_on | self._round_is_over(running))

    def advance(self, call: Call, running: Running, pause: Array | None) -> Running:
        def one_round(now: Running) -> Running:
            limits = now.limits._replace(nit=jnp.minimum(now.limits.nit, now.outer.last_step))
            state, _ = solve.Rounds().advance(
                self._inner(call, now.outer), (now.state, limits), pause
            )
            now = now._replace(state=state)
            return vec.seldom(
                self._round_is_over(now), lambda now: self._next_round(call, now), now
            )

        until = NO_LIMIT if pause is None else pause
        is_open = lambda now: self._is_open(call, now) & (now.state.nfev < until)
        return lax.while_loop(is_open, one_round, running)

    def _terms(self, call: Call, x: Vector, c: Array) -> Array:
        """The size of what each constraint is made of."""
        space, eps = call.problem.space, call.problem.epsilon(x)
        sizes = sizes_at(space, x, call.x0, eps**0.25)
        return sensitivity(self.rows.values, c, space, x, sizes, eps**0.25) + jnp.abs(c)

    def _ended_round(self, call: Call, running: Running) -> Round:
        state, _, outer = running
        merit, x, c = self._merit(call, outer), state.point.x, state.point.aux.rows
        gaps, multipliers, _ = merit.implied(c)
        terms = self._terms(call, x, c)
        offset = jnp.sum(jnp.abs(multipliers) * terms)
        # A late round begins at its answer, which says nothing about how that was reached.
        moved_before = (state.status == Status.UNVERIFIED.value) & (state.nit > 0)
        status = first_of((moved_before, Status.CONVERGED), otherwise=state.status)
        violation = jnp.max(merit.limits.violation(c) / outer.units)
        eps = self._inner(call, outer).problem.epsilon(x)
        if (quality := call.rule.quality(state.rule)) is not None:
            accuracy = jnp.where(quality.is_redundant, jnp.inf, quality.accuracy)
            lost = call.rule.is_success(status) & has_run_off(x, call.x0, violation, accuracy, eps)
            status = first_of((lost, Status.PRECISION_EXHAUSTED), otherwise=status)
        return Round(
            before=outer,
            status=status,
            solved=call.rule.is_success(status),
            x=x,
            multipliers=multipliers,
            violation=violation,
            errors=jnp.where(gaps == 0, 0, ratio(jnp.abs(gaps), terms, jnp.inf)),
            offset=jnp.where(state.point.aux.value < 0, -offset, offset),
            eps=eps,
        )

    def _next_round(self, call: Call, running: Running) -> Running:
        state, _, outer = running
        ended, learner = self._ended_round(call, running), call.stepper.learner
        status = ended.verdict()
        following = ended.following(likes_stiffness=learner.uses_hessian or learner.uses_residuals)
        # Too weak a first penalty may have let x wander to a local minimum of the violation.
        retry = (status == Status.INFEASIBLE.value) & ~outer.is_retry
        following = select(retry, retried(outer, call.problem.space.sides.clip(call.x0)), following)
        following = following._replace(last_step=self._round_steps(call, state.nit))

        inner = self._inner(call, following)
        again = initial_state(inner, following.x)._replace(
            nit=state.nit,
            nfev=state.nfev,
            work=state.work,
            memory=select(ended.has_strayed() | retry, learner.reset(state.memory), state.memory),
            # The first start gives the sizes of variables that have since gone to 0.
            rule=inner.rule.init(inner.problem, call.problem.space.sides.clip(call.x0)),
            history=state.history,
        )
        after = running._replace(
            state=vec.cast_like(again, state), outer=vec.cast_like(following, outer)
        )
        goes_on = retry | (status == Status.RUNNING.value)
        return select(goes_on, after, running._replace(outer=outer._replace(status=status)))

    def pulse(self, call: Call, running: Running) -> Pulse:
        pulse = solve.Rounds().pulse(call, running[:2])
        return pulse._replace(
            is_open=self._is_open(call, running), value=running.state.point.aux.value
        )

    def report(self, call: Call, running: Running) -> Result:
        state, limits, outer = running
        inner = dataclasses.replace(self._inner(call, outer), keep_state=False)
        found, merit = solve.report(inner, state, limits), self._merit(call, outer)
        # A budget may have ended the solve before the round's first evaluation.
        point, c = call.problem.evaluate(found.x), self.rows.values(found.x)
        spent = first_of((state.nit >= limits.nit, Status.MAXITER), otherwise=Status.MAXFEV)
        status = jnp.where(outer.status == Status.RUNNING.value, spent, outer.status)
        success, violation = call.rule.is_success(status), merit.limits.violation(c)
        shares = violation / outer.units
        duals = Duals(
            multipliers=merit.implied(c).multipliers,
            penalties=outer.penalties,
            violated=~success & (shares > jnp.max(shares) * call.problem.epsilon(found.x) ** 0.25),
        )
        return found._replace(
            fun=point.value,
            jac=call.problem.space.report(point),
            aux=point.aux,
            success=success,
            status=status,
            accuracy=jnp.where(success, found.accuracy, call.monitor.missing),
            verified=found.verified & success,
            hess_inv=None,
            packed_state=pack((state, outer), view=_store) if call.keep_state else None,
            multipliers=duals,
            violation=jnp.max(violation),
        )

    def differentiable(self, call: Call, result: Result) -> Result:
        return derivatives.differentiable(call.problem, self.rows, result)

    def with_structure(self, result: Result) -> Result:
        duals, structured = result.multipliers, self.rows.layout.structured
        return result._replace(
            multipliers=structured(duals.multipliers), violated=structured(duals.violated)
        )
