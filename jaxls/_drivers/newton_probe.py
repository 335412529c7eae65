"""Estimate Newton's step from differences of gradients, one probe at a time.

Each probe is conjugate to earlier ones, so it isolates a weak direction that stiff ones would
drown. Small flat problems probe every axis; the others run preconditioned conjugate gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import vectors as vec
from jaxls._core.space import Space
from jaxls._core.vectors import Vector, matmul

MAX_AXES = 40


class Estimate(NamedTuple):
    step: Vector
    residual: Vector  # the gradient that the model predicts after `step`
    probes: Array | None  # raveled, each divided by its curvature
    responses: Array | None


def empty(space: Space, x: Vector) -> Estimate:
    n = vec.dimension(x)
    table = jnp.zeros((n, n), vec.scalar_dtype(x)) if space.is_flat and n <= MAX_AXES else None
    return Estimate(vec.zeros_like(x), vec.zeros_like(x), table, table)


def restart(estimate: Estimate, grad: Vector) -> Estimate:
    table = None if estimate.probes is None else jnp.zeros_like(estimate.probes)
    return Estimate(vec.zeros_like(grad), grad, table, table)


def absorb(
    estimate: Estimate, index: Array, probe: Vector, response: Vector, along: Array, inverse: Array
) -> Estimate:
    """Move `along` the probe, and remember it. `inverse` is 1 / its curvature."""
    step = vec.axpy(along, probe, estimate.step)
    residual = vec.axpy(along, response, estimate.residual)
    if estimate.probes is None or estimate.responses is None:
        return Estimate(step, residual, None, None)
    probes = lax.dynamic_update_index_in_dim(estimate.probes, vec.ravel(probe) * inverse, index, 0)
    responses = lax.dynamic_update_index_in_dim(estimate.responses, vec.ravel(response), index, 0)
    return Estimate(step, residual, probes, responses)


def next_probe(
    space: Space,
    x: Vector,
    estimate: Estimate,
    index: Array,
    scaled_residual: Vector,
    last: tuple[Vector, Vector, Array],
) -> Vector:
    """Probe number `index`. `last` is the probe before, its response and 1 / its curvature."""
    if estimate.probes is None or estimate.responses is None:
        probe, response, inverse = last
        overlap = space.inner(x, scaled_residual, response) * inverse
        return space.tangent(x, vec.axpy(-overlap, probe, scaled_residual))
    n = len(estimate.probes)
    axis = (jnp.arange(n, dtype=jnp.int32) == index).astype(estimate.probes.dtype)
    for _ in range(2):  # the second pass removes what rounding left of the stiff directions
        axis -= matmul(matmul(estimate.responses, axis), estimate.probes)
    return vec.unravel(axis, x)
