"""When a change in f may be rounding error, so that the slopes should speak for it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls.searches import Line, Trial

ULPS = 16  # the rounding error of a sum of many terms, in units of its last place
# A fall is sudden beyond these multiples of f's size and of the fall that its slope predicts.
# That of a convex f is never more than the prediction.
_SUDDEN, _BEYOND_SLOPE = 8, 2


class Rounding(NamedTuple):
    eps: float
    largest_change: Array  # that can be put down to rounding
    highest_value: Array  # that a step taken on slopes alone may reach


def rounding_at(eps: float, value: Array, highest_value: Array, noise: Any = 0) -> Rounding:
    """Cancellation inside f may cost half its digits, or as much as the `noise` seen before."""
    largest = jnp.maximum(eps**0.5 * jnp.abs(value), noise)
    return Rounding(eps=eps, largest_change=largest, highest_value=highest_value)


def below_rounding(rounding: Rounding | None, line: Line, trial: Trial, value: Array) -> Array:
    """Whether the trial's change may be rounding error, and its slopes allow no more."""
    if rounding is None:
        return jnp.asarray(False)
    change = jnp.abs(trial.change)
    slopes_allow = trial.step * jnp.maximum(jnp.abs(line.slope), jnp.abs(trial.slope))
    lost = slopes_allow <= jnp.maximum(change, ULPS * rounding.eps * jnp.abs(line.value))
    lost = (lost & (change <= rounding.largest_change)) | (change == 0)
    return lost & (value <= rounding.highest_value)


def is_sudden(line: Line, step: Array, change: Array) -> Array:
    """Whether f has fallen as only rounding makes it fall, as when a matrix turns singular.

    Such a trial counts as too long. A true fall is then followed in several shorter steps.
    """
    most = _SUDDEN * jnp.abs(line.value) + _BEYOND_SLOPE * step * jnp.abs(line.slope)
    return (change < -most) & (change > -jnp.inf)
