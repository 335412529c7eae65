"""Is a curvature real? One judge for Hessians and one for Jacobians, for every use of them.

So a solve, its derivatives and its standard errors agree on which directions are redundant.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

WEAK = 64  # units of rounding, in a curvature as a share of what the diagonal alone would give
NULL = 16  # units of rounding in a column of J, which autodiff computes in many operations


def is_strong(strength: Array, precision: float) -> Array:
    """Whether a Hessian's curvature, as a share of its diagonal's, is beyond rounding."""
    return jnp.abs(strength) > WEAK * precision


def is_resolved(strength: Array, precision: float) -> Array:
    """Whether it may be real at all. A matrix resolves ε, and for a fit a product resolves ε²."""
    return jnp.abs(strength) > precision**1.5


def is_null(value: Array, terms: Any, precision: float) -> Array:
    """Whether a singular value is the rounding left by columns whose lengths add to `terms`."""
    return value <= NULL * precision * terms
