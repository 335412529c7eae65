"""Trace a user's function into a program and the data that it captured.

Every call traces, so no answer is stale. Programs compare by structure, so a function built anew,
or one whose data has changed, finds its compilation.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxls._core.parts import Number
from jaxls._tracing.program import Program
from jaxls._tracing.recording import Recorder

with jax.core.eval_context():
    _TOP_LEVEL = core.get_opaque_trace_state()


def is_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is in progress."""
    return bool(core.get_opaque_trace_state() == _TOP_LEVEL)


def is_staged() -> bool:
    """Whether operations are being gathered for a compilation that surrounds this call."""
    return not is_top_level() and isinstance(jnp.zeros(1, bool), jax.core.Tracer)


class Batched:
    """An array of a batch as one problem sees it: with no batch axis, and no sharding."""

    def __init__(self, value: Any, mapped: bool = True) -> None:
        self.value = value
        self.mapped = mapped
        self.shape = value.shape[mapped:]
        self.dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
        self.size = math.prod(self.shape)
        self.ndim = len(self.shape)


def example(tree: Any) -> Any:
    """What to trace with."""

    def leaf_example(leaf: Any) -> Any:
        if isinstance(leaf, Batched):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
        return leaf.value if isinstance(leaf, Number) else leaf

    return jax.tree.map(leaf_example, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function as a pytree whose leaves are the data that it captured."""

    program: Program = dataclasses.field(metadata={"static": True})
    captured: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.program(*self.captured, *jax.tree.leaves(args))


def mesh_of(leaves: Any) -> Any:
    """The context of any mesh that the leaves' types name, so that new arrays join it."""
    meshes = [jax.typeof(a).sharding.mesh for a in leaves if isinstance(a, jax.Array)]
    named = [mesh for mesh in meshes if mesh.explicit_axes]
    return jax.sharding.use_abstract_mesh(named[0]) if named else contextlib.nullcontext()


def trace(fun: Callable[..., Any], *args: Any, keep_rules: bool = False) -> Closure:
    """Without `keep_rules`, the closure has the values of `fun`, but maybe not its derivatives."""
    args = example(args)
    # A new function object each time, or JAX would answer from its own cache.
    with mesh_of(jax.tree.leaves(args)):
        jaxpr, shapes = jax.make_jaxpr(lambda *inputs: fun(*inputs), return_shape=True)(*args)
    # Inside the user's `jit` a new float compiles anyway, and XLA does better knowing it.
    recorder = Recorder(keep_rules, lift_floats=not is_staged())
    block, data = recorder.record(jaxpr)
    return Closure(Program(block, shapes, recorder.has_rules), tuple(data))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)
