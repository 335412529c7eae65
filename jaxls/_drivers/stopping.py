"""The tests that end a solve, from the accepted iterates alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.vectors import first_of
from jaxls._drivers.attempt import Attempt
from jaxls.status import SearchStatus, Status

ABSENT = -1.0  # a tolerance that was not given, and that nothing meets


class Watch(NamedTuple):
    """The scales of the start, and the records by which progress is judged."""

    start_value: Array
    start_length: Array
    best_value: Array
    best_size: Array  # of the gradient
    idle: Array  # steps since either record fell
    noise: Array  # in f, once a failed search has suggested that it is more than rounding f shows
    failure: Array  # the status that would explain being stuck here


def initial_watch(value: Array, length: Array, size: Array) -> Watch:
    failure = jnp.int32(Status.PRECISION_EXHAUSTED)
    return Watch(value, length, value, size, jnp.int32(0), jnp.zeros_like(size), failure)


def watch_step(watch: Watch, value: Array, size: Array) -> Watch:
    record = (value < watch.best_value) | (size < watch.best_size)
    return watch._replace(
        best_value=jnp.minimum(watch.best_value, value),
        best_size=jnp.minimum(watch.best_size, size),
        idle=jnp.where(record, 0, watch.idle + 1),
        failure=jnp.int32(Status.PRECISION_EXHAUSTED),
    )


def near_miss(watch: Watch, tolerances: Array) -> Array:
    """Whether `gtol` is so close that the rounding errors in a neighbour's gradient may meet it."""
    return watch.best_size <= 100 * tolerances[0]


def stalled(watch: Watch, tolerances: Array, iteration: Array) -> Array:
    """Whether steps taken on slopes alone have wandered for too long."""
    return watch.idle > jnp.where(near_miss(watch, tolerances), 100, 10) + iteration // 4


def unbounded(watch: Watch, attempt: Attempt, x_size: Array, eps: float) -> Array:
    growth, largest = x_size / watch.start_length, jnp.finfo(x_size.dtype).max
    still_falling = attempt.status != SearchStatus.ACCEPTED.value
    value = attempt.kept.value
    floor = jnp.minimum(-jnp.finfo(value.dtype).max * eps, -jnp.abs(watch.start_value) / eps)
    far = (growth > eps**-2) & (still_falling | (growth > jnp.sqrt(largest)))
    return (far & (value < watch.start_value)) | (value < floor)


def watch_failure(
    watch: Watch, attempt: Attempt, ceiling: Array, length: Array, eps: float
) -> Watch:
    """Note why a search found nothing: rounding, if the slope turns before f or x could change."""
    drowned = attempt.turn * jnp.abs(attempt.line.slope) <= ceiling
    negligible = attempt.turn * attempt.extent <= eps**0.5 * length
    failure = first_of(
        (attempt.worst < 0, Status.UNBOUNDED),
        (attempt.status == SearchStatus.NONFINITE.value, Status.NONFINITE),
        (drowned | negligible, Status.PRECISION_EXHAUSTED),
        (attempt.worst > 0, Status.NONFINITE),
        otherwise=Status.SEARCH_FAILED,
    )
    noise = 16 * eps * jnp.abs(watch.start_value).astype(length.dtype)
    return watch._replace(noise=noise, failure=failure)


def tolerance_met(
    tolerances: Array,
    size: Array,
    stepped: Array,
    values: tuple[Array, Array],
    lengths: tuple[Array, Array],
    at_rest: Array,
) -> Array:
    """The status of the first given tolerance that holds.

    `values` are f before and after the step, and `lengths` are those of the step and of x. A solve
    `at_rest` can change neither f nor x, so it meets a tolerance on either.
    """
    gtol, ftol, xtol = tolerances
    before, after = (value.astype(size.dtype) for value in values)
    flat = jnp.abs(after - before) <= ftol * jnp.maximum(jnp.abs(before), jnp.abs(after))
    rest = at_rest & (gtol < 0)
    return first_of(
        (size <= gtol, Status.GTOL),
        ((ftol >= 0) & ((stepped & flat) | rest), Status.FTOL),
        ((xtol >= 0) & ((stepped & (lengths[0] <= xtol * lengths[1])) | rest), Status.XTOL),
        otherwise=Status.RUNNING,
    )


def is_success(tolerances: Array, status: Array) -> Array:
    return jnp.where(tolerances[0] >= 0, status == Status.GTOL.value, status <= Status.XTOL.value)
