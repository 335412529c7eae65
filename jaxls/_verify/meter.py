"""Count the check's evaluations, and stop every stage when the budget runs out.

A check that was cut short is simply made again when the solve resumes. It repeats exactly, so the
evaluations that were counted before are not counted twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array, lax

from jaxls._linalg import vectors as vec

State = TypeVar("State")


class Meter(NamedTuple):
    used: Array  # it passes the limit when a stage is refused an evaluation
    limit: Any


def evaluate_while(
    wanted: Callable[[State], Array], step: Callable[[State], State], state: State, meter: Meter
) -> tuple[State, Meter]:
    """Repeat `step`, which evaluates f once."""
    state, used = lax.while_loop(
        lambda carry: wanted(carry[0]) & (carry[1] < meter.limit),
        lambda carry: (vec.cast_like(step(carry[0]), carry[0]), carry[1] + 1),
        (state, meter.used),
    )
    return state, meter._replace(used=used + vec.count(wanted(state)))


def repeat_while(
    wanted: Callable[[State], Array],
    step: Callable[[State, Meter], tuple[State, Meter]],
    state: State,
    meter: Meter,
) -> tuple[State, Meter]:
    """Repeat `step`, which counts its own evaluations."""

    def once(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, after = step(carry[0], meter._replace(used=carry[1]))
        return vec.cast_like(state, carry[0]), after.used

    is_open = lambda carry: wanted(carry[0]) & (carry[1] <= meter.limit)
    state, used = lax.while_loop(is_open, once, (state, meter.used))
    return state, meter._replace(used=used)
