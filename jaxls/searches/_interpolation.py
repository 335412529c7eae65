"""Minimizers of polynomials through two trials. Each is NaN or infinite where there is none."""

import jax.numpy as jnp
from jax import Array

from jaxls.searches._protocol import Trial


def cubic(a: Trial, b: Trial) -> Array:
    """From both values and both slopes (Nocedal & Wright, equation 3.59)."""
    width = b.step - a.step
    theta = a.slope + b.slope - 3 * (b.change - a.change) / width
    size = jnp.maximum(jnp.abs(theta), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))
    root = jnp.sqrt((theta / size) ** 2 - (a.slope / size) * (b.slope / size))
    gamma = jnp.sign(width) * size * root
    return a.step + width * ((gamma - a.slope + theta) / (2 * gamma - a.slope + b.slope))


def quadratic(a: Trial, b: Trial) -> Array:
    """From both values and the slope at `a`."""
    width = b.step - a.step
    return a.step + width * (a.slope / (a.slope - (b.change - a.change) / width)) / 2


def secant(a: Trial, b: Trial) -> Array:
    """From both slopes."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def within(step: Array, a: Array, b: Array, otherwise: Array) -> Array:
    """`step` clipped to lie between `a` and `b`, or `otherwise` if it is not finite."""
    clipped = jnp.clip(step, jnp.minimum(a, b), jnp.maximum(a, b))
    return jnp.where(jnp.isfinite(step), clipped, otherwise)


def split(low: Trial, high: Trial) -> Array:
    """The midpoint, or a tenth of the way from 0 to a non-finite trial: it may be far too long."""
    share = jnp.where(jnp.isinf(high.change) & (low.step == 0), 0.1, 0.5)
    return low.step + share * (high.step - low.step)
