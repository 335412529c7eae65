"""Fit data of an extreme size in other units, so that their squares stay in range."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.options import Options
from jaxls._fits.fit import Fit
from jaxls._inputs.measurements import Measurements

# The residuals keep this power of the data's size. The parameter that carries that size is as
# extreme as they are, so its curvature needs the other half of the range.
_KEPT = 0.45


def factor_for(found: Measurements) -> Any:
    """A power of 2 for the residuals. None if the data are known to need none."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in found)
    xp: Any = jnp if traced else np
    y = jax.lax.stop_gradient(found.whiten(found.y)) if traced else found.whiten_in_numpy()
    limits, size = jnp.finfo(y.dtype), xp.max(xp.abs(y))
    exponent = xp.log2(xp.where(xp.isfinite(size) & (size > 0), size, 1))
    shift = xp.where(xp.abs(exponent) > limits.maxexp // 4, xp.round((_KEPT - 1) * exponent), 0)
    factor = (2.0**shift).astype(limits.dtype)
    return factor if traced or factor != 1 else None


def _unscaled(record: Any, factor: Any, *names: str) -> Any:
    """With these fields, which are in the units of the cost, as the user knows them."""
    back = lambda a: a / factor.astype(a.dtype) / factor.astype(a.dtype)
    return record._replace(**{name: jax.tree.map(back, getattr(record, name)) for name in names})


def options_in_units(options: Options, factor: Any) -> Options:
    if factor is None:
        return options
    seen = lambda iterate: _unscaled(iterate, factor, "fun", "jac", "grad_norm")
    stop, callback = options.stop, options.callback
    if callback is not None and not isinstance(factor, jax.core.Tracer):
        callback = lambda iterate: options.callback(seen(iterate))
    return dataclasses.replace(
        options,
        gtol=None if options.gtol is None else options.gtol * factor * factor,
        f_scale=options.f_scale if options.loss == "linear" else options.f_scale * factor,
        stop=stop and (lambda iterate: stop(seen(iterate))),
        callback=callback,
    )


def in_users_units(fit: Fit, factor: Any) -> Fit:
    if factor is None:
        return fit
    return _unscaled(fit, factor, "cost", "chi2", "grad", "grad_norm")._replace(
        residuals=fit.residuals / factor.astype(fit.residuals.dtype),
        history=fit.history and _unscaled(fit.history, factor, "fun", "grad_norm"),
        minima=fit.minima and _unscaled(fit.minima, factor, "fun"),
    )
