"""From a well that rounding has dug, find a point toward the start at which f can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Problem
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, evaluate_while


class Trusted(NamedTuple):
    found: Array  # a point to go back to. None is needed if x itself can be trusted.
    x: Vector
    is_start: Array


class _Probe(NamedTuple):
    made: Array  # each point is followed by a twin beside it
    value: Array
    slope: Array
    is_trusted: Array


def _share(number: Array, dtype: jnp.dtype) -> Array:
    """Of the way from the start to x: 1, 1/2, 1/4 and so on, and at last 0."""
    return jnp.where(number < limits.BISECTIONS, jnp.exp2(-number.astype(dtype)), 0)


def find_trusted(
    problem: Problem, seen: Inspection, trusts_start: Array, wanted: Array, meter: Meter
) -> tuple[Trusted, Meter]:
    """The first point no higher than the start at which f changes just as its slopes say."""
    start, dtype = seen.point._replace(x=seen.start), seen.value.dtype
    way = lambda: problem.space.tangent(seen.start, vec.sub(seen.point.x, seen.start))

    def probe(last: _Probe) -> _Probe:
        share, is_twin = _share(last.made // 2, dtype), last.made % 2 == 1
        gap = limits.TWIN * jnp.where(share > 0, -share, limits.LOCAL)
        found = problem.evaluate_along(start, way(), share + jnp.where(is_twin, gap, 0))
        value, growth = found.point.value.astype(dtype), gap * (last.slope + found.slope) / 2
        fall = seen.start_value - last.value
        # In a well the slopes are so steep that a wide miss could be a small share of `growth`.
        size = jnp.minimum(jnp.abs(growth), limits.SWAMPED * jnp.maximum(jnp.abs(value), fall))
        agrees = jnp.abs(value - last.value - growth) < limits.SWAMPED * size
        is_trusted = is_twin & agrees & ((fall > 0) | (share == 0))
        return _Probe(made=last.made + 1, value=value, slope=found.slope, is_trusted=is_trusted)

    def is_open(last: _Probe) -> Array:
        return wanted & ~last.is_trusted & (last.made // 2 <= limits.BISECTIONS)

    zero = jnp.zeros_like(seen.value)
    first = _Probe(made=jnp.int32(0), value=zero, slope=zero, is_trusted=jnp.asarray(False))
    last, meter = evaluate_while(is_open, probe, first, meter)
    share = _share(last.made // 2 - 1, dtype)
    return Trusted(
        found=wanted & (last.is_trusted | trusts_start) & (share < 1),
        x=problem.space.curve(seen.start, way(), share)[0],
        is_start=share == 0,
    ), meter
