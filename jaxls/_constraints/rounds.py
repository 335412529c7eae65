"""What one round of the method of multipliers has shown, and what the next one is given."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of, select
from jaxls.status import Status

FIRST_RTOL = 1e-2  # early multipliers are rough, so early rounds need not be exact
_STIFFEN = 10.0
_STRAYED = 4  # a violation this many times the last, or x's size, means that the merit is unbounded
_GONE = 1e3  # so does this growth of x, if the constraints are still far from met
_STALLED = 0.9  # a round that leaves this share of the violation has not lowered it
_PATIENCE = 4  # such rounds in a row, each stiffer than the last, end the solve
_MAX_ROUNDS = 100
# The statuses that no other multipliers could change.
_FINAL = Status.NONFINITE_START, Status.OFF_MANIFOLD, Status.INVALID_BOUNDS, Status.STOPPED


class Outer(NamedTuple):
    """What is kept from round to round. The fields are keys in users' checkpoints."""

    status: Array
    rounds: Array
    multipliers: Array
    penalties: Array
    first_penalties: Array
    units: Array  # of each constraint: its change when the start moves by its own size
    x: Vector  # where the last round that was kept ended
    violation: Array  # there, in those units
    error: Array  # the largest gap there, as a share of its constraint's terms
    stalls: Array
    rtol: Array  # of this round
    offset: Array  # of the merit
    is_retry: Array
    last_step: Array  # that this round may take


class Round(NamedTuple):
    before: Outer
    status: Array  # of its solve, which is `RUNNING` if it ran out of steps
    solved: Array
    x: Vector
    multipliers: Array
    violation: Array
    errors: Array  # each gap, as a share of its constraint's terms
    offset: Array
    eps: float

    @property
    def error(self) -> Array:
        return jnp.max(self.errors)

    def has_strayed(self) -> Array:
        """Whether the merit falls away from the constraints, so that the round is to be undone."""
        worse = self.violation > _STRAYED * jnp.maximum(self.before.violation, 1)
        gone = vec.max_abs(self.x) > _GONE * jnp.maximum(vec.max_abs(self.before.x), 1)
        far = ~self.solved & (worse | (gone & (self.violation > 1)))
        return (far | (self.status == Status.UNBOUNDED.value)) & (self.error > self.eps**0.25)

    def stalls(self) -> Array:
        lowered = self.error < _STALLED * self.before.error
        lowered |= self.violation < _STALLED * self.before.violation
        stalled = (self.status != Status.RUNNING.value) & ~lowered & ~self.has_strayed()
        return jnp.where(stalled, self.before.stalls + 1, 0)

    def is_exact(self) -> Array:
        return self.error <= self.eps**0.85

    def is_stiff(self) -> Array:
        """Whether f has become too small a part of the merit to hold a gap open."""
        return jnp.max(self.before.penalties / self.before.first_penalties) > self.eps**-0.5

    def is_closed(self) -> Array:
        """Whether the gaps are as small as rounding lets them be, and at most √ε."""
        allowed = jnp.where(self.is_stiff(), self.eps**0.5, self.eps**0.75)
        return self.is_exact() | ((self.error <= allowed) & (self.stalls() > 0))

    def verdict(self) -> Array:
        before, eps, status = self.before, self.eps, self.status
        gave_up = (self.stalls() >= _PATIENCE) & (self.is_stiff() | self.is_closed())
        violated = (self.error > eps**0.25) & (self.violation > eps**0.5)
        return first_of(
            *((status == final.value, final) for final in _FINAL),
            (self.solved & self.is_closed() & (before.rtol == 0), status),
            ((status == Status.UNBOUNDED.value) & ~self.has_strayed(), status),
            (gave_up & violated, Status.INFEASIBLE),
            (gave_up & ~self.solved, status),
            (gave_up | (before.rounds >= _MAX_ROUNDS), Status.PRECISION_EXHAUSTED),
            otherwise=Status.RUNNING,
        )

    def following(self, likes_stiffness: bool) -> Outer:
        """A method with the Hessian does not mind a stiff merit, and gains speed from one."""
        before, strayed = self.before, self.has_strayed()
        wanted = _STIFFEN**-2 if likes_stiffness else 1 / 4
        slow = (self.status != Status.RUNNING.value) & (self.error > wanted * before.error)
        lagging = slow & ~self.is_exact() & (self.errors >= self.error * _STIFFEN**-3)
        factor = first_of((strayed, _STIFFEN**2), (lagging, _STIFFEN), otherwise=1.0)
        kept = before._replace(
            multipliers=self.multipliers,
            x=self.x,
            violation=self.violation,
            error=self.error,
            offset=self.offset,
        )
        rtol = jnp.minimum(before.rtol, self.error / _STIFFEN)
        return select(strayed, before, kept)._replace(
            rounds=before.rounds + 1,
            penalties=before.penalties * factor.astype(rtol.dtype),
            stalls=self.stalls(),
            rtol=jnp.where(rtol > self.eps**0.25 / _STIFFEN, rtol, 0),
        )


def has_run_off(x: Vector, start: Vector, violation: Array, accuracy: Array, eps: float) -> Array:
    """Whether x has grown without being pinned down, until any violation passes for rounding."""
    far = eps * vec.max_abs(x) > jnp.maximum(vec.max_abs(start), 1)
    return far & (violation > eps**0.5) & ~jnp.isfinite(accuracy)


def retried(outer: Outer, start: Vector) -> Outer:
    """From the start again, with far stiffer penalties."""
    return outer._replace(
        multipliers=jnp.zeros_like(outer.multipliers),
        penalties=_STIFFEN**3 * outer.first_penalties,
        x=start,
        offset=jnp.zeros_like(outer.offset),
        error=outer.error + jnp.inf,
        stalls=jnp.int32(0),
        is_retry=jnp.asarray(True),
    )
