"""Reach the concrete arrays beneath a `vmap` or `grad` that has no `jit` around it.

There Python can look at a result before it decides what to compile, and can use threads.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import batching

from jaxls._core.parts import split
from jaxls._tracing.effects import uses_a_named_axis
from jaxls._tracing.trace import is_staged, programs_in

# For each `vmap`, from the outermost, which operands it maps.
Levels = tuple[tuple[bool, ...], ...]

_beneath_p = core.Primitive("jaxls_beneath")
_beneath_p.multiple_results = True


def _run(*operands: Any, function: Any, levels: Levels) -> Any:
    with jax.core.eval_context():
        return function(operands, levels)


def _batch(operands: Any, axes: Any, *, function: Any, levels: Levels) -> Any:
    pairs = zip(operands, axes, strict=True)
    rows = [jax.numpy.moveaxis(a, axis, 0) if axis else a for a, axis in pairs]
    mapped = tuple(axis is not None for axis in axes)
    outputs = _beneath_p.bind(*rows, function=function, levels=(mapped, *levels))
    return outputs, [0] * len(outputs)


_beneath_p.def_impl(_run)
batching.primitive_batchers[_beneath_p] = _batch


def _is_spread(operand: Any) -> bool:
    return not jax.typeof(operand).sharding.mesh.empty


def beneath(function: Callable[[Any, Levels], Any], tree: Any) -> Any:
    """`function(tree, levels)` with concrete arrays, and no derivative. None if there are none.

    Each of its outputs must have a leading axis for every level.
    """
    if is_staged() or not jax.sharding.get_abstract_mesh().empty:
        return None
    skeleton, operands = split(tree)
    traced = [k for k, a in enumerate(operands) if isinstance(a, jax.core.Tracer)]
    has_collective = any(uses_a_named_axis(program.jaxpr) for program in programs_in(tree))
    if has_collective or any(_is_spread(operands[k]) for k in traced):
        return None
    structures: list[Any] = []

    def of_leaves(values: Any, levels: Levels) -> list[Any]:
        structures.append(None)
        known = dict(zip(traced, values, strict=True))
        mapped = [dict(zip(traced, level, strict=True)) for level in levels]
        every = tuple(tuple(m.get(k, False) for k in range(len(operands))) for m in mapped)
        found = function(skeleton.refill([known.get(*pair) for pair in enumerate(operands)]), every)
        leaves, structures[0] = jax.tree.flatten(found)
        return leaves

    try:
        constants = [lax.stop_gradient(operands[k]) for k in traced]
        leaves = _beneath_p.bind(*constants, function=of_leaves, levels=())
    except NotImplementedError:
        if structures:
            raise
        return None  # another transformation, which has asked for a rule of its own
    return structures[0].unflatten(leaves)
