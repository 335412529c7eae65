"""The tests that end a solve, from the accepted iterates alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.vectors import first_of
from jaxls._drivers.attempt import Attempt
from jaxls.status import SearchStatus, Status


class Rules(NamedTuple):
    """Which tolerances were given."""

    gtol: bool
    ftol: bool
    xtol: bool

    @property
    def default(self) -> bool:
        return not any(self)


class Watch(NamedTuple):
    """The scales of the start, and the records by which progress is judged."""

    start_value: Array
    start_length: Array
    best_value: Array
    best_size: Array  # of the gradient
    idle: Array  # steps since either record fell
    noise: Array  # in f, once a failed search has suggested that it is more than rounding f shows
    creeping: Array  # f came near 0 by underflow


def initial_watch(value: Array, length: Array, size: Array) -> Watch:
    return Watch(value, length, value, size, jnp.int32(0), jnp.zeros_like(size), jnp.asarray(False))


def watch_step(watch: Watch, value: Array, size: Array, moved: Array, eps: float) -> Watch:
    record = (value < watch.best_value) | (size < watch.best_size)
    start = jnp.abs(watch.start_value).astype(size.dtype)
    underflow = jnp.finfo(value.dtype).tiny / eps
    return watch._replace(
        best_value=jnp.minimum(watch.best_value, value),
        best_size=jnp.minimum(watch.best_size, size),
        idle=jnp.where(record, 0, watch.idle + vec.count(moved)),
        noise=jnp.where(moved, watch.noise, 16 * eps * start),
        creeping=watch.creeping | ((value != 0) & (jnp.abs(value) < underflow)),
    )


def stalled(watch: Watch, iteration: Array) -> Array:
    """Whether steps taken on slopes alone have wandered for too long."""
    return watch.idle > 10 + iteration // 4


def unbounded(watch: Watch, attempt: Attempt, x_size: Array, eps: float) -> Array:
    growth, largest = x_size / watch.start_length, jnp.finfo(x_size.dtype).max
    still_falling = attempt.status != SearchStatus.ACCEPTED.value
    value = attempt.kept.value
    floor = jnp.minimum(-jnp.finfo(value.dtype).max * eps, -jnp.abs(watch.start_value) / eps)
    far = (growth > eps**-2) & (still_falling | (growth > jnp.sqrt(largest)))
    return (far & (value < watch.start_value)) | (value < floor)


def diagnose(attempt: Attempt, ceiling: Array, length: Array, eps: float) -> Array:
    """Why a search found nothing: rounding, if the slope turns before f or x could change."""
    drowned = attempt.turn * jnp.abs(attempt.line.slope) <= ceiling
    negligible = attempt.turn * attempt.extent <= eps**0.5 * length
    return first_of(
        (attempt.worst < 0, Status.UNBOUNDED),
        (attempt.status == SearchStatus.NONFINITE.value, Status.NONFINITE),
        (drowned | negligible, Status.PRECISION_EXHAUSTED),
        (attempt.worst > 0, Status.NONFINITE),
        otherwise=Status.SEARCH_FAILED,
    )


def tolerance_met(
    rules: Rules,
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
    rest: Any = at_rest & (not rules.gtol)
    return first_of(
        (rules.gtol & (size <= gtol), Status.GTOL),
        (rules.ftol & ((stepped & flat) | rest), Status.FTOL),
        (rules.xtol & ((stepped & (lengths[0] <= xtol * lengths[1])) | rest), Status.XTOL),
        otherwise=Status.RUNNING,
    )


def is_success(rules: Rules, status: Array) -> Array:
    return status == Status.GTOL.value if rules.gtol else status <= Status.XTOL.value
