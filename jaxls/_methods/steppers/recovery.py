"""What `minimize` and the optax step do when a step fails or a saddle may be near."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, when
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.rounding import Rounding
from jaxls._methods.steppers.stepper import Begun, Origin, Stepper
from jaxls._methods.steppers.trials import Trials, request
from jaxls._problem.local import LocalInfo
from jaxls._problem.space import Point
from jaxls.status import Status

_PERTURBATION = 256  # units of rounding: the steps back from there end at another neighbour


class WayDown(NamedTuple):
    """A step along negative curvature, to be halved until f is at most `ceiling`."""

    found: Array
    step: Vector
    ceiling: Array
    work: Work


def should_retry(stepper: Stepper, finished: Trials, retrying: Array) -> Array:
    """A search that found nothing gets one more try, straight downhill and with no memory."""
    return ~finished.outcome.found & ~finished.requested & ~retrying & stepper.recovers


def _perturbed(origin: Origin, trials: Trials, rounding: Rounding) -> Trials:
    """A step that changes the last digits of x, so that the gradient has other rounding errors."""
    point, x = origin.point, origin.point.x
    step = vec.scale(
        _PERTURBATION * rounding.eps, vec.times(vec.noise_like(x, origin.iteration), x)
    )
    value = point.value.astype(origin.x_max.dtype)
    ceiling = jnp.minimum(
        value + rounding.largest_change, rounding.highest_value.astype(value.dtype)
    )
    return request(trials, point, vec.shared(origin.info.space.tangent(x, step)), ceiling)


def past_rounding(
    stepper: Stepper,
    origin: Origin,
    begun: Begun,
    near: Any,
    retry: Array,
    failure: Array,
    rounding: Rounding,
) -> Begun:
    """If rounding alone has ended a search `near` the tolerance, retry from a nearby point."""
    if near is False or not stepper.recovers:
        return begun
    unlucky = near & retry & (failure == Status.PRECISION_EXHAUSTED.value)
    perturb = lambda trials: _perturbed(origin, trials, rounding)
    return begun._replace(trials=seldom(unlucky, perturb, begun.trials, cheap=True))


def steps_are_short(begun: Begun, last_size: Array, x_max: Array, eps: float) -> Array:
    """Whether the method has all but stopped, at what may be a saddle."""
    next_size = begun.estimate * begun.trials.direction_max
    size = jnp.where(begun.estimate_is_error, next_size, jnp.maximum(next_size, last_size))
    return (size > 0) & (size <= eps**0.5 * x_max)


def way_off_saddle(
    stepper: Stepper, point: Point, info: LocalInfo, memory: Any, wanted: Array
) -> WayDown:
    """If `wanted`, ask a Hessian-based method for negative curvature. The step is as long as x."""
    value = point.value.astype(info.grad_norm.dtype)
    ceiling = value - jnp.maximum(
        vec.epsilon((point.value,)) * jnp.abs(value), jnp.finfo(value.dtype).tiny
    )
    none = WayDown(
        found=jnp.asarray(False),
        step=vec.zeros_like(point.x),
        ceiling=ceiling,
        work=Work(hessians=jnp.int32(0), products=jnp.int32(0)),
    )

    def look(none: WayDown) -> WayDown:
        escape, x_max = stepper.learner.escape(memory, info), vec.max_abs(point.x)
        length = jnp.where(x_max > 0, x_max, 1) / vec.max_abs(escape.vector)
        uphill = vec.dot(point.ambient_grad, escape.vector) > 0
        step = vec.scale(jnp.where(uphill, -length, length), escape.vector)
        return none._replace(found=escape.found, step=step, work=escape.work)

    return when(wanted, look, none)
