"""Whether a solve is getting anywhere, and if not, why."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import first_of
from jaxls._methods.steppers.rounding import ULPS, Rounding
from jaxls._methods.steppers.trials import Trials
from jaxls.status import SearchStatus, Status

# Steps taken on slopes alone may wander this long without a record, and a quarter of the solve's
# steps more, as a slow method sets records slowly. Tuned on CUTEst.
_PATIENCE, _PATIENCE_NEAR_TOLERANCE = 10, 100


class Progress(NamedTuple):
    """The scales of the start, and the records by which progress is judged."""

    start_value: Array
    start_length: Array
    best_value: Array
    best_grad_norm: Array
    steps_without_progress: Array
    noise: Array  # in f, once a failed search has suggested that it is more than rounding f shows
    failure: Array  # the status that would explain ending here


def at_start(value: Array, length: Array, grad_norm: Array) -> Progress:
    return Progress(
        start_value=value,
        start_length=length,
        best_value=value,
        best_grad_norm=grad_norm,
        steps_without_progress=jnp.int32(0),
        noise=jnp.zeros_like(grad_norm),
        failure=jnp.int32(Status.PRECISION_EXHAUSTED),
    )


def after_step(
    progress: Progress,
    finished: Trials,
    previous_value: Array,
    grad_norm: Array,
    x_scale: Array,
    eps: float,
) -> Progress:
    value, change = finished.best.value, finished.outcome.trial.change
    record = (value < progress.best_value) | (grad_norm < progress.best_grad_norm)
    # A nonmonotone search may go many steps without a record, but f then changes in earnest.
    earnest = change == (value - previous_value).astype(change.dtype)
    earnest &= jnp.abs(change) > jnp.maximum(
        ULPS * eps * jnp.abs(finished.line.value), progress.noise
    )
    # A search that gave up and kept a short step has only picked over rounding errors, or kinks.
    status = finished.outcome.status
    gave_up = (status == SearchStatus.STALLED.value) | (status == SearchStatus.MAX_TRIALS.value)
    futile = gave_up & (finished.step_size <= eps**0.25 * x_scale)
    count = progress.steps_without_progress + vec.count(futile | ~earnest)
    return progress._replace(
        best_value=jnp.minimum(progress.best_value, value),
        best_grad_norm=jnp.minimum(progress.best_grad_norm, grad_norm),
        steps_without_progress=jnp.where(record & ~futile, 0, count),
        failure=jnp.int32(Status.PRECISION_EXHAUSTED),
    )


def after_failure(
    progress: Progress, finished: Trials, rounding: Rounding, x_scale: Array
) -> Progress:
    """Note why a search found nothing: rounding, if the slope turns before f or x could change."""
    outcome, eps = finished.outcome, rounding.eps
    hidden_in_f = outcome.slope_root * jnp.abs(finished.line.slope) <= rounding.largest_change
    hidden_in_x = outcome.slope_root * finished.direction_max <= eps**0.5 * x_scale
    failure = first_of(
        (outcome.nonfinite_sign < 0, Status.UNBOUNDED),
        (outcome.status == SearchStatus.NONFINITE.value, Status.NONFINITE),
        (hidden_in_f | hidden_in_x, Status.PRECISION_EXHAUSTED),
        (outcome.nonfinite_sign > 0, Status.NONFINITE),
        otherwise=Status.SEARCH_FAILED,
    )
    noise = ULPS * eps * jnp.abs(progress.start_value).astype(x_scale.dtype)
    return progress._replace(noise=noise, failure=failure)


def is_stalled(progress: Progress, near_tolerance: Array | bool, nit: Array) -> Array:
    patience = jnp.where(near_tolerance, _PATIENCE_NEAR_TOLERANCE, _PATIENCE)
    return progress.steps_without_progress > patience + nit // 4


def is_unbounded(progress: Progress, finished: Trials, x_max: Array, eps: float) -> Array:
    """Whether f or x has left the range in which the start could matter to any digit."""
    value, growth = finished.best.value, x_max / progress.start_length
    still_falling = finished.outcome.status != SearchStatus.ACCEPTED.value
    near_overflow = growth > jnp.sqrt(jnp.finfo(x_max.dtype).max)
    far = (growth > eps**-2) & (still_falling | near_overflow)
    floor = jnp.minimum(-jnp.finfo(value.dtype).max * eps, -jnp.abs(progress.start_value) / eps)
    return (far & (value < progress.start_value)) | (value < floor)
