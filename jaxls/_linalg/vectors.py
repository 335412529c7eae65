"""Arithmetic on vectors held as a tuple of arrays, one for each leaf of the parameters.

Leaves keep their own dtype and sharding. A complex entry counts as two real ones.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._linalg.target import for_cpu

Vector = tuple[Array, ...]
Operator = Callable[[Vector], Vector]
Tree = TypeVar("Tree")
LARGE = 2**16  # entries, from which passes over memory cost more than operations
_FEW_LEAVES = 8  # up to here, a kernel for each leaf compiles quickly enough

# Accelerators round float32 products to fewer bits unless asked not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def scalar_dtype(v: Vector) -> np.dtype:
    """The widest real dtype among the leaves, and at least float32."""
    widths = [jnp.finfo(leaf.dtype).bits for leaf in v]
    return np.dtype(np.float64 if 64 in widths else np.float32)


def epsilon(v: Iterable[Any]) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in v)


def dimension(v: Vector) -> int:
    """The number of real unknowns."""
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in v)


def widen(leaf: Array, dtype: np.dtype) -> Array:
    """`leaf` at the precision of the real `dtype`, still complex if it was."""
    return leaf.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype)


def each(fun: Callable[..., Array], *vs: Vector) -> Vector:
    return tuple(fun(*leaves) for leaves in zip(*vs, strict=True))


def zeros_like(v: Vector) -> Vector:
    return each(jnp.zeros_like, v)


def conj(v: Vector) -> Vector:
    return each(lambda leaf: jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf, v)


def add(u: Vector, v: Vector) -> Vector:
    return each(jnp.add, u, v)


def sub(u: Vector, v: Vector) -> Vector:
    return each(jnp.subtract, u, v)


def neg(v: Vector) -> Vector:
    return each(jnp.negative, v)


def times(weights: Vector, v: Vector) -> Vector:
    """Entry by entry, in the dtypes of `v`."""
    return each(lambda weight, leaf: jnp.asarray(weight).astype(leaf.dtype) * leaf, weights, v)


def scale(factor: Any, v: Vector) -> Vector:
    return times((factor,) * len(v), v)


def axpy(factor: Any, u: Vector, v: Vector) -> Vector:
    """factor·u + v."""
    return add(scale(factor, u), v)


def is_known(size: Any) -> bool:
    """Whether a size is a number, and not a symbol of `jax.export`."""
    return isinstance(size, int | np.integer)


def exceeds(size: Any, limit: int) -> bool:
    return is_known(size) and size > limit


def is_explicitly_sharded(arrays: Iterable[Any]) -> bool:
    return any(any(jax.typeof(a).sharding.spec) for a in arrays if isinstance(a, jax.Array))


def contract(rows: Array, leaf: Array) -> Array:
    """The sum of rows·leaf over the axes of `leaf`, which are the last axes of `rows`."""
    axes = tuple(range(rows.ndim - leaf.ndim, rows.ndim)), tuple(range(leaf.ndim))
    whole = None
    if is_explicitly_sharded((leaf,)):
        whole = jax.typeof(leaf).sharding.update(spec=jax.sharding.PartitionSpec())
    return lax.dot_general(rows, leaf, (axes, ((), ())), lax.Precision.HIGHEST, out_sharding=whole)


def over_leaves(pairwise: Any, at_once: Any, terms: Vector) -> Array:
    """Combine a term from each leaf. XLA would repeat a long chain in the kernel of every leaf."""
    if len(terms) > _FEW_LEAVES:
        return at_once(shared(jnp.stack(terms)), axis=0)
    return functools.reduce(pairwise, terms)


def merged(*vs: Vector) -> tuple[Vector, ...]:
    """Each vector with its small leaves as one, if they are many, so that a kernel reduces all."""

    def is_small(leaves: Vector) -> bool:
        fits = is_known(leaves[0].size) and leaves[0].size <= LARGE
        return fits and not (is_explicitly_sharded(leaves) or any(map(jnp.iscomplexobj, leaves)))

    small = [is_small(leaves) for leaves in zip(*vs, strict=True)]
    if sum(small) <= _FEW_LEAVES:
        return vs
    parts = lambda v, wanted: [a for a, s in zip(v, small, strict=True) if s == wanted]
    return tuple((ravel(tuple(parts(v, True))), *parts(v, False)) for v in vs)


def dot(u: Vector, v: Vector) -> Array:
    """The real Euclidean inner product."""
    dtype = scalar_dtype(u)

    def leaf_dot(a: Array, b: Array) -> Array:
        a, b = widen(a, dtype), widen(b, dtype)
        if jnp.iscomplexobj(a):
            return jnp.sum(a.real * b.real + a.imag * b.imag)
        return contract(a, b) if a.ndim == 1 and exceeds(a.size, 256) else jnp.sum(a * b)

    return over_leaves(jnp.add, jnp.sum, each(leaf_dot, *merged(u, v)))


def _max_by_bits(size: Array) -> Array:
    # Sizes are in the order of their bits, with NaN last. On a CPU, integers compare several
    # times faster. A TPU has no such view of float64.
    whole = np.dtype(f"i{size.dtype.itemsize}")
    bits = lax.bitcast_convert_type(size, whole) & jnp.iinfo(whole).max
    if exceeds(size.size, LARGE) and not is_explicitly_sharded((size,)):
        # XLA writes out the input of a long reduction, but not of a short one. The groups leave
        # the last axis divisible among the devices.
        last = size.shape[-1]
        group = math.gcd(last // math.gcd(last, jax.device_count()), 32)
        bits = shared(bits.reshape(*size.shape[:-1], -1, group).max(-1))
    infinity = np.array(np.inf, size.dtype).view(whole)
    return lax.bitcast_convert_type(jnp.minimum(jnp.max(bits, initial=0), infinity), size.dtype)


def _max_by_value(size: Array) -> Array:
    # A vectorized max of floats may drop a NaN.
    size = jnp.where(jnp.isnan(size), jnp.inf, size)
    return jnp.max(size) if exceeds(size.size, 0) else jnp.max(size, initial=0)


def max_abs(v: Vector) -> Array:
    """The largest absolute entry; infinite if any entry is NaN."""

    def leaf_max(leaf: Array) -> Array:
        size = jnp.abs(widen(leaf, scalar_dtype(v)))
        if for_cpu() is None and exceeds(size.size, LARGE):
            return lax.platform_dependent(size, cpu=_max_by_bits, default=_max_by_value)
        return _max_by_bits(size) if for_cpu() else _max_by_value(size)

    return over_leaves(jnp.maximum, jnp.max, each(leaf_max, *merged(v)))


def all_equal(u: Vector, v: Vector) -> Array:
    return over_leaves(jnp.logical_and, jnp.all, each(lambda a, b: jnp.all(a == b), *merged(u, v)))


def quotient(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """top / bottom where that is finite. Only for code that is never differentiated."""
    found = jnp.divide(top, bottom)
    return jnp.where(jnp.isfinite(found), found, otherwise)


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """As `quotient`, with a derivative that is finite too."""
    found = top / jnp.where(bottom == 0, 1, bottom)
    return jnp.where((bottom != 0) & jnp.isfinite(found), found, otherwise)


def ravel(v: Vector) -> Array:
    """One real array of all the unknowns."""
    pieces = [piece.ravel().astype(scalar_dtype(v)) for piece in as_real(v)]
    return jnp.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def unravel(flat: Array, like: Vector) -> Vector:
    leaves, start = [], 0
    for leaf in like:
        piece = flat[start : start + leaf.size]
        start += leaf.size
        if jnp.iscomplexobj(leaf):
            piece = lax.complex(piece, flat[start : start + leaf.size])
            start += leaf.size
        leaves.append(piece.reshape(leaf.shape).astype(leaf.dtype))
    return tuple(leaves)


def as_matrix(operator: Operator, like: Vector) -> Array:
    """The matrix of a linear operator on the raveled unknowns."""
    axes = jnp.eye(dimension(like), dtype=scalar_dtype(like))
    return jax.vmap(lambda axis: ravel(operator(unravel(axis, like))), out_axes=1)(axes)


def noise_like(v: Vector, seed: Any = 0) -> Vector:
    """Reproducible entries of size 1/2 to 1 and either sign, from a hash of their position."""

    def leaf_noise(number: int, shape: tuple[int, ...], dtype: Any) -> Array:
        bits = jnp.full(shape, number + 1, jnp.uint32) * 7919 + jnp.asarray(seed, jnp.uint32)
        for axis in range(len(shape)):
            bits = bits * np.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, shape, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        centred = (bits >> 16).astype(dtype) / 2**16 - 0.5
        return centred + jnp.where(centred < 0, -0.5, 0.5)

    def draw(number: int, leaf: Array) -> Array:
        # Adding zeros like the leaf gives the noise its sharding.
        zeros = jnp.zeros_like(leaf, scalar_dtype((leaf,)))
        real = zeros + leaf_noise(2 * number, leaf.shape, zeros.dtype)
        if jnp.iscomplexobj(leaf):
            return lax.complex(real, zeros + leaf_noise(2 * number + 1, leaf.shape, real.dtype))
        return real.astype(leaf.dtype)

    return tuple(draw(number, leaf) for number, leaf in enumerate(v))


def shared(tree: Tree) -> Tree:
    """Compute this once. XLA would otherwise repeat the work in every expression that reads it."""
    return lax.optimization_barrier(tree)


def apart(earlier: Array, compute: Callable[[], Tree], like: Vector) -> Tree:
    """`compute()`, begun only when the count `earlier` is known, if vectors `like` are large.

    XLA begins all work as early as it can, so that the vectors of every stage are held at once.
    """
    if not exceeds(dimension(like), LARGE):
        return compute()
    never = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    return lax.cond(earlier >= 0, compute, never)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """`tree` with the dtypes of `like` and no weak types, as a loop carry needs."""
    return jax.tree.map(lambda a, b: lax.convert_element_type(a, b.dtype), tree, like)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The value paired with the first condition that holds."""

    def plain(value: Any) -> Any:
        return np.int32(value) if isinstance(value, int) else value

    chosen = plain(otherwise)
    for condition, value in reversed(cases):
        chosen = jnp.where(condition, plain(value), chosen)
    return jnp.asarray(chosen)


def count(flag: Any) -> Array:
    """1 or 0."""
    return jnp.asarray(flag).astype(jnp.int32)


def gathered(array: Array) -> Array:
    """The whole array on every device, if its type says that it is sharded."""
    if not is_explicitly_sharded((array,)):
        return array
    whole = jax.typeof(array).sharding.update(spec=jax.sharding.PartitionSpec())
    return jax.sharding.reshard(array, whole)


def as_real(v: Vector) -> Vector:
    """With each complex leaf as two real ones."""
    return tuple(b for a in v for b in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,)))


def from_real(parts: Vector, like: Vector) -> Vector:
    each = iter(parts)
    return tuple(
        lax.complex(next(each), next(each)) if jnp.iscomplexobj(a) else next(each) for a in like
    )
