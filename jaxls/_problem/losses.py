"""Robust losses ρ(z) of a squared residual z, as SciPy defines them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import require_choice
from jaxls._tracing.trace import Closure, trace

# The loss's own curvature vanishes on an outlier, and far from the fit every point is one. This
# share of the weight ρ′ keeps a step within a few times that of reweighted least squares.
LEAST_CURVATURE = 0.25

_NAMED: dict[str, Any] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2·(√(1 + z) − 1), without cancellation
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def trace_loss(loss: str | Callable[[Array], Any], like: Any) -> Closure | None:
    """z ↦ (ρ, ρ′), entry by entry."""
    if not callable(loss):
        require_choice("loss", loss, _NAMED)
    function = loss if callable(loss) else _NAMED[loss]
    if function is None:
        return None

    def with_slope(z: Array) -> tuple[Array, Array]:
        values, slopes = jax.jvp(
            lambda z: jnp.asarray(function(z), z.dtype), (z,), (jnp.ones_like(z),)
        )
        if values.shape == (3, *z.shape):  # SciPy's form: ρ, ρ′ and ρ″
            return values[0], values[1]
        if values.shape != z.shape:
            raise ValueError(
                f"`loss` returned shape {values.shape} for {z.shape}. Return ρ(z) for each entry."
            )
        return values, slopes

    return trace(with_slope, like)
