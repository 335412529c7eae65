"""What several directions and trust-region models need."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import krylov, linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Escape, Work
from jaxls._problem.local import LocalInfo

# Tuned on NIST's fits and CUTEst, so that a random start is seldom mistaken for a set of units.
_STRONG_EVIDENCE = 100  # how much more even x·g must be than g
_MODERATE_SPREAD = 1e-3  # of a positive x
_SAME_UNITS = 0.1  # entries within this ratio need no scaling


def inferred_diagonal(info: LocalInfo, weak_evidence: bool) -> Array:
    """A raveled diagonal for the inverse Hessian, from what x says about the variables' units.

    If x·g is more even than g, the sizes of x are the units, and the diagonal is x². A positive x
    of moderate spread is weaker evidence, and gives x. Any other start may be random, and gives 1.
    """
    x, g = vec.ravel(info.x), jnp.abs(vec.ravel(info.grad))
    sizes = jnp.abs(x) / linalg.magnitude(x)
    margin = 1 if weak_evidence else _STRONG_EVIDENCE
    evens_out = margin * jnp.max(sizes * g) / jnp.min(sizes * g) < jnp.max(g) / jnp.min(g)
    positive = weak_evidence & (jnp.min(x) > _MODERATE_SPREAD * jnp.max(x))
    diagonal = vec.first_of((evens_out, sizes**2), (positive, sizes), otherwise=1.0)
    return jnp.where(jnp.min(sizes) < _SAME_UNITS, diagonal, 1)


def product_cap(x: Vector, given: Any) -> Any:
    """The most Hessian-vector products for one step."""
    return min(10 * vec.dimension(x), 2000) if given is None else given


def dense_escape(hessian: Array, info: LocalInfo) -> Escape:
    vector, found = linalg.negative_curvature(hessian)
    return Escape(vec.unravel(vector, info.x), found)


def matrix_free_escape(info: LocalInfo) -> Escape:
    start = info.space.tangent(info.x, vec.noise_like(info.x))
    cap = min(2 * vec.dimension(info.x), 200)
    vector, found, products = krylov.negative_curvature(info.linearize(), start, info.inner, cap)
    return Escape(vector, found, Work(products=products))
