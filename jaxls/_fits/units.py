"""Fit data of an extreme size in other units, so that their squares stay in range.

The factor is one of the objective's weights. `Monitor.in_users_units` takes it out of every record
on its way to the user.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxls._backend.cache import call_compiled
from jaxls._core.options import Options
from jaxls._core.parts import as_operand
from jaxls._fits.errors import Data
from jaxls._inputs.data import is_traced, namespace
from jaxls._inputs.measurements import Measurements, Unweighed, floats
from jaxls._methods.models.gauss_newton import FactoredState
from jaxls._methods.steppers.region import RegionStepper
from jaxls._solve.call import Call
from jaxls._solve.monitoring import Units

# The residuals keep this power of the data's size. The parameter that carries that size is as
# extreme as they are, so its curvature needs the other half of the range.
_KEPT = 0.45


class Scaled(NamedTuple):
    found: Measurements
    data: Data
    factor: Any  # a power of 2, or None if the data are known to need none
    gtol: Any
    f_scale: Any


def _exponent(size: Any, xp: Any) -> Any:
    return xp.log2(xp.where(xp.isfinite(size) & (size > 0), size, 1))


def _scaled(given: Any, absolute_sigma: Any, gtol: Any, f_scale: Any, are_safe: Any) -> Scaled:
    found = given.weighed() if isinstance(given, Unweighed) else given
    xp, y = namespace((given, absolute_sigma, are_safe)), floats(found.y)
    for is_safe in are_safe:
        y = jnp.where(is_safe, y, np.nan)
    if found.weights is not None:
        y = xp.where(found.weights == 0, 0, y)
    found, finfo = found._replace(y=y), jnp.finfo(y.dtype)
    plain = xp.asarray(y) if xp is np else lax.stop_gradient(y)
    sizes = xp.abs(found.whiten(plain, xp))
    sizes = sizes if xp is np else lax.stop_gradient(sizes)
    exponent, own = (_exponent(xp.max(a), xp) for a in (sizes, xp.abs(plain)))
    # An extreme sigma hides the size of y, which a parameter still carries.
    is_hidden = xp.abs(own) > _KEPT * finfo.maxexp
    shift = xp.round(_KEPT * xp.where(is_hidden, own, exponent) - exponent)
    shift = xp.where(is_hidden | (xp.abs(exponent) > finfo.maxexp // 4), shift, 0)
    factor = (2.0**shift).astype(finfo.dtype)
    data = Data(
        points=xp.sum(found.counted(xp), dtype=np.int32) * np.int32(1 + jnp.iscomplexobj(y)),
        rounding=xp.sum((sizes * factor * (finfo.eps / 4)) ** 2),
        known_variance=xp.asarray(absolute_sigma, finfo.dtype) * factor**2,
    )
    if xp is np and factor == 1:
        return Scaled(found=found, data=data, factor=None, gtol=gtol, f_scale=f_scale)
    return Scaled(
        found=found.times(factor),
        data=data,
        factor=factor,
        gtol=None if gtol is None else gtol * factor * factor,
        f_scale=None if f_scale is None else f_scale * factor,
    )


def in_working_units(
    given: Measurements | Unweighed, absolute_sigma: Any, are_safe: list[Any], options: Options
) -> tuple[Scaled, Options]:
    """Traced data take one compiled function, since each loose operation would be another."""
    f_scale = None if options.loss == "linear" else options.f_scale
    gtol, f_scale = (a if a is None else as_operand(a) for a in (options.gtol, f_scale))
    inputs = given, absolute_sigma, gtol, f_scale, are_safe
    scaled = call_compiled(_scaled, *inputs) if is_traced(inputs) else _scaled(*inputs)
    if scaled.factor is None:
        return scaled, options
    f_scale = options.f_scale if f_scale is None else scaled.f_scale
    return scaled, dataclasses.replace(options, gtol=scaled.gtol, f_scale=f_scale)


def shown_in_users_units(call: Call, options: Options, factor: Any) -> tuple[Call, Options]:
    """So that `callback` and `stop` see nothing of the factor."""
    if factor is None:
        return call, options
    # Levenberg–Marquardt measures a step by its effect on the residuals, unless it has a `scale`.
    is_lm = isinstance(call.stepper, RegionStepper) and call.stepper.learner.uses_residuals
    is_dense = is_lm and isinstance(
        jax.eval_shape(call.stepper.learner.init, call.x0), FactoredState
    )
    in_steps = is_dense and call.problem.preconditioner is None
    monitor, stop = dataclasses.replace(call.monitor, units=Units(factor, in_steps)), options.stop
    shown = stop and (lambda iterate: stop(monitor.in_users_units(iterate)))
    return dataclasses.replace(call, monitor=monitor), dataclasses.replace(options, stop=shown)
