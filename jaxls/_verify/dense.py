"""All of a small problem's curvature, by making its axes conjugate.

This is an LDLᵀ factorization in which each pivot is measured by a product of its own. A matrix
loses curvature under ε of its diagonal to rounding, but for a fit these products resolve ε².
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import rank
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import loop, select
from jaxls._linalg.vectors import Vector, matmul, quotient
from jaxls._problem.space import Point, Space
from jaxls._verify import thresholds
from jaxls._verify.curvature import Curvature, Products, Ray, Valley, finite_part
from jaxls._verify.scales import scales_at

_FIRST_TRY, _AFTER_SWITCH, _AFTER_MIX = range(3)


class Axes(NamedTuple):
    rows: Array  # directions, each conjugate to those that were done before it
    curvatures: Array
    strengths: Array  # each curvature as a share of what the diagonal alone would give
    diagonal: Array
    done: Array
    current: Array
    previous: Array
    attempt: Array  # at finding the next pivot
    products: Array


def conjugate_axes(
    products: Products, x: Vector, held: Array, pivots: Any = True, last: Any = -1
) -> Axes:
    """Each row takes one product, or up to three if `pivots` are chosen.

    Without pivots, the variable `last` is done last, so that no other row moves it.
    """
    n, dtype = vec.dimension(x), vec.scalar_dtype(x)
    numbers = jnp.arange(n, dtype=jnp.int32)

    def first_open(done: Array) -> Array:
        """Or a number past the end."""
        return jnp.min(jnp.where(done, 2 * n + 1, jnp.where(numbers == last, n + numbers, numbers)))

    def measure(s: Axes) -> Axes:
        current = s.current % n
        row, is_current = s.rows[current], numbers == current
        couplings = matmul(s.rows, vec.ravel(finite_part(products.apply(vec.unravel(row, x)))))
        curvature, couplings = couplings[current], jnp.where(s.done | is_current, 0, couplings)
        partner = lax.argmax(jnp.abs(couplings), 0, jnp.int32)
        coupling = couplings[jnp.where(s.attempt == _FIRST_TRY, partner, s.previous)]
        is_large = jnp.abs(curvature) >= thresholds.PIVOT * jnp.abs(coupling)
        pivot = select(pivots, is_large | (s.attempt == _AFTER_MIX), jnp.asarray(True))
        # If both rows are small beside their coupling, as in x·y, their difference is not.
        mix = ~pivot & (s.attempt == _AFTER_SWITCH)

        diagonal = s.diagonal + jnp.where(is_current & pivot, jnp.abs(curvature), 0)
        strength = quotient(curvature, jnp.sum(diagonal * row * row))
        usable = pivot & rank.is_resolved(strength, products.precision)
        factors = jnp.where(usable, quotient(couplings, curvature), 0)
        done = s.done | (is_current & pivot)
        mixed = jnp.where(is_current & mix, jnp.sign(coupling), 0)
        source = s.rows[jnp.where(mix, s.previous, current)]
        return Axes(
            rows=s.rows - jnp.outer(factors + mixed, source),
            curvatures=jnp.where(is_current, curvature, s.curvatures),
            strengths=jnp.where(is_current, strength, s.strengths),
            diagonal=diagonal + jnp.abs(factors * couplings),
            done=done,
            current=vec.first_of((pivot, first_open(done)), (mix, current), otherwise=partner),
            previous=current,
            attempt=jnp.where(pivot, _FIRST_TRY, s.attempt + 1),
            products=s.products + 1,
        )

    zeros, none = jnp.zeros(n, dtype), jnp.int32(0)
    start = Axes(
        rows=jnp.eye(n, dtype=dtype) * jnp.where(held, 0, 1).astype(dtype)[:, None],
        curvatures=zeros,
        strengths=zeros,
        diagonal=zeros,
        done=held,
        current=first_open(held),
        previous=none,
        attempt=none,
        products=none,
    )
    is_open = lambda s: (s.current <= 2 * n) & (products.most is None or s.products < products.most)
    return loop(is_open, measure, start, usually=n)


def for_each_unknown(sizes: Vector, x: Vector) -> Array:
    """One size for each entry of the raveled x, in which a complex entry counts twice."""
    both = lambda size, leaf: lax.complex(size, size) if jnp.iscomplexobj(leaf) else size
    return vec.ravel(vec.each(both, sizes, x))


def measure(
    space: Space, point: Point, start: Vector, products: Products, eps: float, pivots: Any
) -> Curvature:
    x, held = point.x, ~space.free_entries(point.x)
    found = conjugate_axes(products, x, held, pivots)
    rows, curvatures = found.rows, found.curvatures
    roots = space.magnitudes(x, vec.unravel(jnp.sqrt(found.diagonal), x))
    scales = scales_at(space, point, start, vec.each(jnp.square, roots), eps)
    reach = for_each_unknown(scales.reach, x)
    moves = jnp.abs(rows) / reach[None, :]
    lengths = jnp.max(moves, axis=1)
    slopes = matmul(rows, vec.ravel(point.grad))

    resolved = rank.is_resolved(found.strengths, products.precision)
    strong = rank.is_strong(found.strengths, products.precision)
    # A weak direction may need a step far longer than x, but past 1/ε of it nothing of x is left.
    # A strong one may be a variable that began at 0, and whose units are far above the others'.
    newton = quotient(jnp.abs(slopes), jnp.abs(curvatures), jnp.inf)
    longest = jnp.where(strong, jnp.finfo(slopes.dtype).max ** 0.5, 1 / eps)
    steps = jnp.minimum(newton, quotient(longest, lengths))
    steps = jnp.where(resolved, steps, quotient(thresholds.FARTHEST, lengths))
    gains = jnp.abs(slopes) * steps / 2
    # Along a redundancy, the step is rounding error over rounding error, and promises nothing.
    slope_noise = eps * jnp.sqrt(jnp.abs(point.value).astype(gains.dtype)) * jnp.sqrt(scales.energy)
    worthwhile = gains > scales.least_noise + jnp.where(resolved, 0, rank.WEAK * slope_noise)
    downhill = jnp.where(slopes > 0, -1, 1).astype(slopes.dtype)
    # With no slope at all, a step that rounding hides gives the probes a direction.
    token = vec.noise_like((slopes,))[0] * quotient(eps**1.5, lengths)
    weights = jnp.where(jnp.any(slopes != 0), downhill * steps, token)
    weights = vec.shared(jnp.where(strong | worthwhile, weights, 0))
    # A long step may be a runaway's, however real its curvature.
    firm = strong & (curvatures > 0) & (steps * lengths <= eps**0.25)
    combine = lambda weights: vec.unravel(matmul(weights, rows), x)

    def axis(k: Array) -> Ray:
        weight = jnp.where(worthwhile, weights, downhill * quotient(1, lengths))[k]
        vector = vec.unravel(weight * rows[k], x)
        return Ray(vector, slope=weight * slopes[k], curvature=weight * curvatures[k] * weight)

    def miss(step: Vector, grad_change: Vector) -> Vector:
        explained = jnp.where(strong, quotient(matmul(rows, vec.ravel(grad_change)), curvatures), 0)
        return vec.sub(step, combine(explained))

    def weak_axes(width: Array) -> Array:
        return (jnp.abs(found.strengths) < width) & (matmul(rows * rows, found.diagonal) > 0)

    def leader(width: Array) -> Array:
        """Of the variables that move most along a weak axis, the one that is farthest out."""
        weak = weak_axes(width)
        shares = jnp.max(jnp.where(weak[:, None], quotient(moves, lengths[:, None]), 0), axis=0)
        chosen = lax.argmax(shares * (1 + jnp.abs(vec.ravel(x)) / reach), 0, jnp.int32)
        return jnp.where(jnp.any(weak), chosen, -1)

    return Curvature(
        scales=scales,
        newton=Ray(
            combine(weights),
            slope=jnp.sum(weights * slopes),
            curvature=jnp.sum(weights * curvatures * weights),
        ),
        error=combine(jnp.where(strong, weights, 0)),
        gain=jnp.sum(jnp.where(strong, gains, 0)),
        negative=jnp.any(strong & (curvatures < 0)),
        axis=axis,
        firmness=jnp.where(held, jnp.inf, jnp.where(firm, curvatures / lengths / lengths, 0)),
        bounded=jnp.asarray(True),
        miss=miss,
        products=found.products,
        valley=Valley(
            weak_axes=weak_axes, leader=leader, reach=reach, roots=jnp.sqrt(found.diagonal)
        ),
    )
