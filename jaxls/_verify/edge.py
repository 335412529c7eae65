"""Where f is flat on one side of a ray, does its slope end as a hinge's does, or only die away?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg.vectors import quotient, select
from jaxls._problem.problem import Problem
from jaxls._verify import thresholds as limits
from jaxls._verify.inspection import Inspection
from jaxls._verify.meter import Meter, evaluate_while
from jaxls._verify.scan import Side


class Edge(NamedTuple):
    probes: Array
    step: Array  # of the next probe, or of the fall
    half: Array  # the next move of the bisection
    decay: Array  # the length change / slope at the edge: 0 if f has no slope, −1 until it is met
    inner_decay: Array  # the same, farther in
    outside: Array  # the change in f at the nearest probe outside the edge
    inside: Array
    jump: Array  # between the two, beyond what the slope explains. It is set at the end.
    fall: Array  # into a valley that the scan stepped over, or 0


def is_a_stair(edge: Edge) -> Array:
    """Whether f jumps at the edge, as rounding makes it when a variable that cancels grows."""
    return (edge.decay == 0) | (edge.jump > limits.AGREES)


def is_a_hinge(edge: Edge, side: Side) -> Array:
    is_local = (edge.decay > 0) & (edge.decay * side.length < limits.LOCAL)
    return is_local & (edge.inner_decay > limits.SHARP * edge.decay)


def dies_away(edge: Edge, side: Side) -> Array:
    return (edge.probes > limits.BISECTIONS) & ~is_a_stair(edge) & ~is_a_hinge(edge, side)


def find_edge(
    problem: Problem,
    seen: Inspection,
    side: Side,
    rose_at: Array,
    margin: Array,
    wanted: Array,
    meter: Meter,
) -> tuple[Edge, Meter]:
    """Bisect for where f begins to rise, and measure its decay length there and farther in."""
    # Clear of the noise, and of terms that rounding has flattened.
    level = jnp.maximum(limits.RISEN * margin, seen.eps**0.75 * seen.descent)

    def probe(edge: Edge) -> Edge:
        found = problem.evaluate_along(seen.point, side.direction, edge.step)
        above, decay = ~(found.change <= level), quotient(found.change, found.slope)
        bisecting = edge.probes < limits.BISECTIONS
        at_edge, inside = select(
            above & bisecting, (decay, found.change), (edge.decay, edge.inside)
        )
        outside = jnp.where(~above & bisecting, found.change, edge.outside)
        inward = jnp.where(
            edge.probes + 1 == limits.BISECTIONS, limits.INWARD * jnp.maximum(at_edge, 0), 0
        )
        fell = found.change < -level
        return Edge(
            probes=edge.probes + 1,
            step=edge.step + jnp.where(fell, 0, jnp.where(above, -edge.half, edge.half) + inward),
            half=edge.half / 2,
            decay=at_edge,
            inner_decay=decay,
            outside=outside,
            inside=inside,
            jump=edge.jump,
            fall=jnp.where(fell, found.change, 0),
        )

    far, zero = jnp.maximum(quotient(limits.FARTHEST, side.length), rose_at), jnp.zeros_like(margin)
    start = Edge(
        probes=jnp.int32(0),
        step=far / 2,
        half=far / 4,
        decay=zero - 1,
        inner_decay=zero,
        outside=zero,
        inside=zero,
        jump=zero,
        fall=zero,
    )
    is_open = lambda edge: wanted & (edge.probes <= limits.BISECTIONS) & (edge.fall == 0)
    edge, meter = evaluate_while(is_open, probe, start, meter)
    last_interval = far / 2**limits.BISECTIONS
    width = last_interval + seen.eps * (edge.step + quotient(1, side.length))
    jump = 1 - quotient(edge.outside, edge.inside) - quotient(width, jnp.abs(edge.decay))
    # A great jump is a feature of f that is narrower than the last interval.
    is_slight = (edge.inside > 0) & (edge.inside < limits.RISEN * level)
    return edge._replace(jump=jnp.where(is_slight, jump, 0)), meter
