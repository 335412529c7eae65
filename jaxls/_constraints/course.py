"""The course of a primal-dual solve: its steps, its tests, and what it does when it is stuck."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._constraints import interior, optimality
from jaxls._constraints.interior import DIRECTION, KINKED, NEAR, OPENED, STUCK, TRIAL, InteriorPoint
from jaxls._constraints.model import TERM_ULPS, Nlp, Sample, is_violated, violations
from jaxls._constraints.optimality import PASSED, SADDLE, SPENT, KktPoint
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select, when
from jaxls._linalg.vectors import first_of, quotient
from jaxls.status import Status

_MAX_SETBACKS = 6
_AT_A_KINK = 4  # setbacks that one counts for, since no other start avoids the kink
_TIGHTEN = 10.0  # the trigger, after a test that came too early
_KICK = 0.05  # of a length: enough to leave a saddle, or a plane of symmetry
_TAIL = 6  # steps in a row that gain ever less, and get no shorter
_MARKS = 20  # steps from one to the next
_LONG_SOLVE = 20  # steps. Newton's take fewer to a far minimum than to infinity.


class Mark(NamedTuple):
    """The merit changes from step to step, so steps can go round in a circle. This finds out."""

    nit: Array
    value: Array
    violations: Array
    barrier: Array


class Course(NamedTuple):
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    iterate: InteriorPoint
    grad_norm: Array  # of the Lagrangian, less what the bounds bear
    accuracy: Array
    best: Sample  # the least violation, and among feasible points the least f
    was_feasible: Array
    was_infeasible: Array  # at a minimum of the violation
    first_length: Array  # the largest at the start, or 0 until that has been evaluated
    setbacks: Array
    tail: Array
    mark: Mark

    @property
    def is_new(self) -> Array:
        return self.first_length == 0

    def growth(self, x: Array) -> Array:
        return vec.max_abs((x,)) / self.first_length


def begin(nlp: Nlp, x: Array, multipliers: Array) -> Course:
    iterate, none, no = interior.blank(nlp, x, multipliers), jnp.int32(0), jnp.asarray(False)
    zero = jnp.zeros((), x.dtype)
    return Course(
        status=jnp.int32(Status.RUNNING),
        nit=none,
        nfev=none,
        nhev=none,
        iterate=iterate,
        grad_norm=zero + jnp.inf,
        accuracy=zero + jnp.inf,
        best=iterate.model.at,
        was_feasible=no,
        was_infeasible=no,
        first_length=zero,
        setbacks=none,
        tail=none,
        mark=Mark(
            nit=none, value=iterate.model.at.value, violations=multipliers, barrier=zero + jnp.inf
        ),
    )


def _moved(nlp: Nlp, course: Course) -> Course:
    it, is_first, best = interior.with_matrices(nlp, course.iterate), course.is_new, course.best
    at, is_feasible = it.model.at, ~jnp.any(is_violated(nlp, it.model))
    # A point is no better merely because it is farther out, where rounding hides more.
    units = it.model.row_terms(it.lengths)
    missed, least = (jnp.sum(quotient(violations(nlp, a), units)) for a in (at, best))
    is_better = jnp.where(
        course.was_feasible, is_feasible & (at.value < best.value), missed < least
    )
    is_better |= is_first | ~best.is_finite
    course = course._replace(
        first_length=jnp.where(is_first, jnp.max(it.lengths), course.first_length)
    )
    floor = -jnp.finfo(at.value.dtype).max * nlp.eps
    is_gone = (course.growth(at.x) > nlp.eps**-2) | (at.value < floor)
    is_unbounded = is_gone & is_feasible & is_better & ~it.is_restoring & ~is_first
    status = first_of(
        (is_gone & (course.tail >= _TAIL), Status.PLATEAU),
        (is_unbounded, Status.UNBOUNDED),
        otherwise=course.status,
    )
    mark, now = course.mark, Mark(course.nit, at.value, violations(nlp, at), it.barrier)
    rise = (
        now.value - mark.value + jnp.sum(it.search.penalties * (now.violations - mark.violations))
    )
    is_start, is_marked = it.search.noise == jnp.inf, course.nit >= mark.nit + _MARKS
    is_circling = (
        is_marked & ~is_start & ~it.is_restoring & (rise >= 0) & (now.barrier > mark.barrier / 2)
    )
    is_opened = is_first & ((it.barrier == 0) | ~at.is_finite)
    borne = jnp.where(is_opened, 0, it.sides[0] - it.sides[1])[: len(at.x)]
    return course._replace(
        status=status,
        nhev=course.nhev + 1,
        iterate=it._replace(
            stage=first_of((is_opened, OPENED), (is_gone | is_circling, STUCK), otherwise=it.stage)
        ),
        grad_norm=vec.max_abs((it.model.residual - borne,)),
        mark=select(is_start | is_marked, now, mark),
        best=select(is_better, at, best),
        was_feasible=course.was_feasible | (is_better & is_feasible & at.is_finite),
    )


def _tried(nlp: Nlp, course: Course) -> Course:
    before = course.iterate
    it, kept = interior.try_step(nlp, before, course.is_new & (before.barrier == 0))
    has_moved = ~course.is_new & jnp.any(it.model.at.x != before.model.at.x)
    course = course._replace(
        iterate=it, nit=course.nit + vec.count(has_moved), nfev=course.nfev + 1
    )
    return when(kept, lambda now: _moved(nlp, now), course)


def _directed(nlp: Nlp, course: Course) -> Course:
    """On the tail of exp(−x) or 1/x, Newton's steps gain ever less and yet get no shorter."""
    last, it = course.iterate.search, interior.with_direction(nlp, course.iterate)
    search, value = it.search, it.model.at.value
    gains = jnp.abs(it.model.residual * search.direction)
    goes_on = quotient(search.direction, last.direction) > 0.9
    is_tail = (jnp.sum(jnp.where(goes_on, gains, -gains)) > 0) & (last.step > 0.5)
    is_tail &= (search.gain < 0.8 * last.gain) & (search.gain > it.centring / 3) & ~it.is_restoring
    tail = jnp.clip(course.tail + jnp.where(is_tail, 1, -2), 0, 2 * _TAIL)
    tail = jnp.where(it.stage == DIRECTION, course.tail, tail)
    least = TERM_ULPS * nlp.eps * jnp.abs(value) + jnp.finfo(value.dtype).tiny ** 0.75
    is_level = is_tail & (tail >= _TAIL) & (search.gain <= least)
    stage = first_of(((it.stage == NEAR) & is_tail & (tail > 1), TRIAL), otherwise=it.stage)
    status = first_of((is_level, Status.PLATEAU), otherwise=course.status)
    return course._replace(status=status, iterate=it._replace(stage=stage), tail=tail)


def tick(nlp: Nlp, course: Course) -> Course:
    """One evaluation at most, and one factorization at most."""
    course = when(course.iterate.stage == TRIAL, lambda now: _tried(nlp, now), course)
    return when(course.iterate.stage == DIRECTION, lambda now: _directed(nlp, now), course)


def verify(nlp: Nlp, course: Course, is_warm: bool, gtol: Any, budget: Array) -> Course:
    """Test the iterate. Unless it passes, go on, begin again nearby, or give up."""
    it, n = course.iterate, len(course.iterate.lengths)
    at, y, is_opening = it.model.at, it.model.multipliers, it.stage == OPENED
    given = optimality.guess_from(nlp, at.x, y)
    is_due = ~it.is_restoring & (~is_opening | is_warm)
    candidate = KktPoint(at.x, y, jnp.where(is_opening, given, it.active), it.lengths)
    verdict = optimality.examine(nlp, candidate, gtol, jnp.where(is_due, budget, 0))
    passed, is_saddle = verdict.outcome == PASSED, verdict.outcome == SADDLE
    is_spent = is_due & (verdict.outcome == SPENT)

    is_off = jnp.any(is_violated(nlp, it.model))
    is_early = (it.stage == NEAR) & is_due & ~is_saddle
    is_restored = it.is_restoring & (~is_off | interior.is_restored(nlp, it))
    is_least = it.is_restoring & ~is_restored & (it.stage == NEAR)
    is_setback = ~(is_opening | is_early | is_restored | is_spent)
    cost = jnp.where(jnp.any(it.kinks >= KINKED), _AT_A_KINK, 1)
    setbacks = course.setbacks + jnp.where(is_setback, cost, 0)
    has_run_off = (course.growth(at.x) > nlp.eps**-0.75) & (course.nit >= _LONG_SOLVE)
    status = first_of(
        # Rounding hides whether f falls beyond x, along a direction that led far to get there.
        (passed & (verdict.shift > 0) & (has_run_off | (course.tail >= _TAIL)), Status.PLATEAU),
        (passed, Status.CONVERGED),
        (is_spent, Status.MAXFEV),
        # A start on a bound, as at log 0, gets a second try from inside.
        (~at.is_finite & ~(is_opening & jnp.any(given[:n] != 0)), Status.NONFINITE_START),
        # One minimum of the violation may be a bad start's, so it takes two.
        (is_least & course.was_infeasible & ~course.was_feasible, Status.INFEASIBLE),
        (~is_setback | (setbacks <= _MAX_SETBACKS), Status.RUNNING),
        (is_saddle, Status.SADDLE),
        otherwise=Status.PRECISION_EXHAUSTED,
    )

    restores = is_setback & is_off & ~it.is_restoring & ~is_saddle
    kick = _KICK * it.lengths * vec.noise_like((at.x,), course.setbacks)[0]
    kick = jnp.where(is_setback & (~restores | course.was_infeasible), kick, 0)
    is_lost = (course.growth(at.x) > nlp.eps**-2) | (is_least & course.was_feasible)
    to = first_of((is_lost, course.best.x), (is_saddle, verdict.at.x + kick), otherwise=at.x + kick)
    trigger = jnp.minimum(it.trigger, it.length_of(it.search.direction)) / _TIGHTEN
    going_on = it._replace(stage=jnp.int32(TRIAL), trigger=trigger)
    again = lambda _: interior.restarted(nlp, it, to, restores, is_opening)

    is_found = passed | (is_spent & (verdict.evaluations > 0))
    is_worse = (status == Status.PRECISION_EXHAUSTED.value) & course.was_feasible
    last = select(is_found, verdict.at, select(is_worse, course.best, at))
    ended = it._replace(
        model=it.model._replace(at=last, multipliers=jnp.where(is_found, verdict.multipliers, y)),
        barrier=jnp.zeros_like(it.barrier),  # so that a solve that is resumed begins with the test
        lengths=jnp.where(passed, verdict.lengths, it.lengths),
        shift=verdict.shift,
        active=verdict.active,
    )
    return course._replace(
        status=status,
        nit=course.nit + vec.count(is_found & jnp.any(last.x != at.x)),
        nfev=course.nfev + verdict.evaluations,
        nhev=course.nhev + verdict.hessians,
        iterate=when(
            status == Status.RUNNING.value,
            lambda _: when(~is_early, again, going_on),
            vec.cast_like(ended, it),
        ),
        grad_norm=jnp.where(is_found, verdict.grad_norm, course.grad_norm),
        accuracy=verdict.accuracy,
        was_infeasible=course.was_infeasible | is_least,
        setbacks=setbacks,
    )


def at_fault(nlp: Nlp, course: Course) -> Array:
    """The rows that are missed, or at whose kinks the solve is stuck."""
    it, is_stuck = course.iterate, course.status == Status.PRECISION_EXHAUSTED.value
    is_kinked = it.kinks >= KINKED
    return jnp.where(is_stuck & jnp.any(is_kinked), is_kinked, is_violated(nlp, it.model))
