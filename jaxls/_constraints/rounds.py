"""Between two rounds of the method of multipliers: new multipliers and penalties, or an end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._constraints.model import LocalModel, Nlp, is_violated, lengths, violations
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector, first_of, quotient
from jaxls.status import Status

_FIRST_RTOL = 1e-2  # early multipliers are rough, so early rounds need not be exact
_STIFFEN = 10.0
_STRAYED = 4  # a violation this many times the last, or x's size, means that the merit is unbounded
_STALLED = 0.9  # a round that leaves this share of the gaps has not lowered them
_PATIENCE = 4  # such rounds in a row, each stiffer than the last, end the solve
_MAX_ROUNDS = 100
_PROBES = 8
_CANCELS = 0.01  # of the violated rows' pulls, that may be left at a minimum of the violation


class Outer(NamedTuple):
    """What is kept from round to round. The fields are keys in users' checkpoints."""

    status: Array
    rounds: Array
    multipliers: Array
    penalties: Array
    first_penalties: Array  # what they would be, had no round stiffened them
    units: Array  # of each constraint: its change when x moves by its own size
    x: Vector  # where the last round that was kept ended
    violation: Array  # there, in those units
    error: Array  # the largest gap there, in those units
    stalls: Array
    rtol: Array  # of this round
    offset: Array  # of the merit
    is_retry: Array
    last_step: Array  # that this round may take


def first_round(x: Vector, multipliers: Array) -> Outer:
    """It takes no step. Its end sizes the penalties."""
    ones, zero, none = jnp.ones_like(multipliers), jnp.zeros((), multipliers.dtype), jnp.int32(0)
    return Outer(
        status=jnp.int32(Status.RUNNING),
        rounds=none,
        multipliers=multipliers,
        penalties=ones,
        first_penalties=ones,
        units=ones,
        x=x,
        violation=zero + jnp.inf,
        error=zero + jnp.inf,
        stalls=none,
        rtol=zero + _FIRST_RTOL,
        offset=zero,
        is_retry=jnp.asarray(False),
        last_step=jnp.int32(-1),
    )


class Round(NamedTuple):
    """One that has ended."""

    before: Outer
    status: Array  # of its solve, which is `RUNNING` if it ran out of steps
    x: Vector
    model: LocalModel  # of f alone
    multipliers: Array  # that the merit implies
    gaps: Array

    @property
    def is_first(self) -> Array:
        return self.before.last_step < 0

    @property
    def error(self) -> Array:
        return jnp.max(jnp.abs(self.gaps) / self.before.units)


def typical(nlp: Nlp, model: LocalModel) -> Array:
    found = lengths(nlp, model)
    return jnp.where(found > 0, found, 1)


def _is_least_violation(nlp: Nlp, ended: Round, sizes: Array, is_wanted: Array) -> Array:
    """Whether the violated rows pull in opposite ways, or against bounds, or not at all."""
    at, jacobian, n = ended.model.at, ended.model.jacobian, len(sizes)
    y = jnp.where(is_violated(nlp, ended.model), ended.multipliers, 0)
    pull = jacobian.T.times(y)
    is_blocked = jnp.where(pull > 0, at.x >= nlp.upper[:n], at.x <= nlp.lower[:n])
    cost = jnp.sum(jnp.abs(y) * violations(nlp, at))
    left = jnp.abs(jacobian.T.times(ended.multipliers))
    is_level = left <= _CANCELS * (jacobian.T.terms(ended.multipliers) + cost / sizes)
    cancels = left <= _CANCELS * jacobian.T.terms(ended.multipliers)

    def is_lower(number: Array, found: Array) -> Array:
        step = vec.noise_like((sizes,), number // 2)[0] * sizes * jnp.where(number % 2, -0.1, 0.1)
        rows = nlp.sample(nlp.moved(at.x, step.astype(sizes.dtype))).rows
        return found | (jnp.sum(y * (rows - at.rows)) > 0)

    # A slope that is merely small beside the violation may be a saddle's, or a plateau's.
    probes = _PROBES * vec.count(is_wanted & ~jnp.all(cancels | is_blocked))
    falls = lax.fori_loop(jnp.int32(0), probes, is_lower, jnp.asarray(False))
    return is_wanted & (cost > 0) & jnp.all(is_level | is_blocked) & ~falls


def following(nlp: Nlp, ended: Round, start: Vector, likes_stiffness: bool) -> Outer:
    """With the status of a failure, or `RUNNING`. Only the test of optimality gives a success."""
    before, model, eps, status = ended.before, ended.model, nlp.eps, ended.status
    sizes, missed = typical(nlp, model), violations(nlp, model.at)
    violation, is_open = jnp.max(missed / before.units), jnp.any(is_violated(nlp, model))
    # The merit falls away from the constraints, so the round is undone.
    is_worse = violation > _STRAYED * jnp.maximum(before.violation, 1)
    strayed = ~ended.is_first & is_open & (is_worse | (status == Status.UNBOUNDED.value))
    moved = vec.max_abs((vec.ravel(vec.sub(ended.x, before.x)) / sizes,))
    is_cut_short = (status == Status.RUNNING.value) & (moved > _FIRST_RTOL)
    is_stalled = ~(
        ended.is_first | is_cut_short | strayed | (ended.error < _STALLED * before.error)
    )
    stalls = jnp.where(is_stalled, before.stalls + 1, 0)

    # A violation as large as a move of x by its own size costs `stiffness` times f's change.
    units = model.jacobian.terms(sizes) + missed
    units = jnp.where(units > 0, units, 1)
    first = _STIFFEN * linalg.magnitude(jnp.sum(model.slope_terms(sizes) * sizes)) / units / units
    # A method with the Hessian does not mind a stiff merit, and gains speed from one.
    is_slow = ended.error > (_STIFFEN**-2 if likes_stiffness else 1 / 4) * before.error
    stiffens = is_slow & is_open & ~is_cut_short & ~ended.is_first
    stiffness = before.penalties / before.first_penalties * jnp.where(stiffens, _STIFFEN, 1)
    multipliers = jnp.where(ended.is_first, before.multipliers, ended.multipliers)
    offset = jnp.sum(jnp.abs(multipliers) * model.row_terms(nlp.sizes(model.at.x)))
    rtol = jnp.where(ended.is_first, before.rtol, jnp.minimum(before.rtol, ended.error) / _STIFFEN)
    kept = before._replace(
        multipliers=multipliers,
        penalties=stiffness * first,
        first_penalties=first,
        units=units,
        x=ended.x,
        violation=jnp.max(missed / units),
        error=jnp.where(ended.is_first, jnp.inf, jnp.max(jnp.abs(ended.gaps) / units)),
        rtol=jnp.where(rtol > eps**0.25 / _STIFFEN, rtol, 0),
        offset=jnp.where(model.at.value < 0, -offset, offset),
    )
    after = select(strayed, before._replace(penalties=before.penalties * _STIFFEN**2), kept)

    is_stiff = jnp.max(quotient(after.penalties, after.first_penalties)) > eps**-0.5
    gives_up = ((stalls >= _PATIENCE) & (is_stiff | ~is_open)) | (before.rounds >= _MAX_ROUNDS)
    is_infeasible = _is_least_violation(nlp, ended, sizes, gives_up)
    # Too weak a first penalty may have let x wander to a local minimum of the violation.
    retries = gives_up & is_open & ~before.is_retry
    again = first_round(start, jnp.zeros_like(multipliers))
    again = again._replace(penalties=_STIFFEN**3 * again.penalties, is_retry=jnp.asarray(True))
    has_cause = (status > Status.MAXFEV.value) & (status < Status.RUNNING.value)
    status = first_of(
        (retries, Status.RUNNING),
        (~model.at.is_finite | (status == Status.NONFINITE_START.value), Status.NONFINITE_START),
        ((status == Status.UNBOUNDED.value) & ~strayed, status),
        (is_infeasible, Status.INFEASIBLE),
        (gives_up & has_cause, status),
        (gives_up, Status.PRECISION_EXHAUSTED),
        otherwise=Status.RUNNING,
    )
    after = after._replace(stalls=stalls, rounds=before.rounds + 1, last_step=jnp.int32(0))
    return select(retries, again, vec.cast_like(after, again))._replace(status=status)
