"""Robust losses ρ(z) of a squared residual z, as SciPy defines them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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


# For functions in Python: z ↦ (ρ, ρ′, ρ″), as SciPy's own losses give them.
NAMED_IN_NUMPY: dict[str, Callable[[Any], Any]] = {
    "linear": lambda z: (z, np.ones_like(z), np.zeros_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -((1 + z) ** -1.5) / 2),
    "huber": lambda z: np.where(
        z <= 1,
        NAMED_IN_NUMPY["linear"](z),
        (2 * (root := np.sqrt(np.maximum(z, 1))) - 1, 1 / root, -0.5 / root**3),
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
