"""Trace a user's function into a program and the data that it captured.

Every call traces, so no answer is stale. Programs compare by structure, so a function built anew,
or one whose data has changed, finds its compilation.
"""

import contextlib
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxls._core.parts import MAX_COMPILED, Number, Skeleton, is_array, split
from jaxls._tracing.fingerprint import opened
from jaxls._tracing.program import Program, by_dtype, float_literals

with jax.core.eval_context():
    _TOP_LEVEL = core.get_opaque_trace_state()
_ENDED: weakref.WeakSet[Any] = weakref.WeakSet()  # the traces that `trace` has finished


def is_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is in progress."""
    return bool(core.get_opaque_trace_state() == _TOP_LEVEL)


def inside_checkify() -> tuple[str, ...]:
    """The kinds of trace in progress, out to that of a `checkify`. Without one, there are none."""
    kinds = []
    with core.take_current_trace() as current:
        while current is not None:
            kinds.append(type(current).__name__)
            about = getattr(getattr(current, "frame", None), "debug_info", None)
            if getattr(about, "traced_for", None) == "checkify":
                return tuple(kinds)
            current = getattr(current, "parent_trace", None)
    return ()


def is_staged() -> bool:
    """Whether operations are being gathered for a compilation that surrounds this call."""
    # Run at once, this operation compiles nothing.
    return not is_top_level() and isinstance(lax.stop_gradient(np.float32(0)), jax.core.Tracer)


class Batched:
    """An array of a batch as one problem sees it: with no batch axis, and no sharding."""

    def __init__(self, value: Any, mapped: bool = True) -> None:
        self.value = value
        self.mapped = mapped
        self.shape = value.shape[mapped:]
        self.dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
        self.size = math.prod(self.shape)
        self.ndim = len(self.shape)


def is_datum(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, Batched | Number)


def split_data(tree: Any) -> tuple[Skeleton, list[Any]]:
    """As `split`, for a tree that may belong to a batch."""
    return split(tree, is_datum)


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

    @property
    def shapes(self) -> Any:
        return self.program.out_shapes

    def __call__(self, *args: Any) -> Any:
        return self.program(self.captured, jax.tree.leaves(args))


class Untraced:
    """A function that stands where a closure would, and runs the user's Python at each call."""

    def __init__(self, fun: Callable[..., Any], *args: Any) -> None:
        self.fun, self.shapes = fun, trace(fun, *args).shapes

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def programs_in(tree: Any) -> list[Program]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    return [leaf.program for leaf in leaves if isinstance(leaf, Closure)]


def has_rules(tree: Any) -> bool:
    """Whether a closure in the tree holds a `custom_jvp` or `custom_vjp` rule."""
    return any(program.has_rules for program in programs_in(tree))


def mesh_of(leaves: Any) -> Any:
    """The context of any mesh that the leaves' types name, so that new arrays join it."""
    meshes = [jax.typeof(a).sharding.mesh for a in leaves if isinstance(a, jax.Array)]
    named = [mesh for mesh in meshes if mesh.explicit_axes]
    return jax.sharding.use_abstract_mesh(named[0]) if named else contextlib.nullcontext()


def _snapshot(constant: Any) -> Any:
    if isinstance(constant, jax.Ref):
        return constant[...]
    # A copy, since the solve may still be running when the caller refills a buffer.
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _maker(value: Any) -> Any:
    """The trace that made a tracer, where JAX tells."""
    return getattr(value, "_trace", None) if isinstance(value, jax.core.Tracer) else None


@contextlib.contextmanager
def precise_products() -> Iterator[None]:
    """By default, an A100 rounds float32 products to 10 bits and a TPU to 8, too few to search."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


@np.errstate(all="ignore")  # JAX casts the captured arrays, which may underflow
def trace(fun: Callable[..., Any], *args: Any) -> Closure:
    args = example(args)
    makers: list[Any] = []

    # A new function object each time, or JAX would answer from its own cache.
    def traced(*inputs: Any) -> Any:
        makers.extend(filter(None, map(_maker, jax.tree.leaves(inputs)[:1])))
        return fun(*inputs)

    with mesh_of(jax.tree.leaves(args)):
        closed, shapes = jax.make_jaxpr(traced, return_shape=True)(*args)
    _ENDED.update(makers)
    if any(_maker(constant) in _ENDED for constant in closed.consts):
        raise jax.errors.UnexpectedTracerError("A custom rule reads a value of an ended trace.")
    if any(str(effect).startswith(("Write", "Accum")) for effect in closed.effects):
        raise TypeError(
            "The function writes to a jax.Ref that it did not make. A solver needs a pure "
            "function, so return the changes with has_aux."
        )
    # Inside the user's `jit` a new float compiles anyway, and XLA does better knowing it.
    literals = {} if is_staged() else float_literals(opened(closed))
    floats = [
        np.array([np.asarray(literals[at].val) for at in group], dtype)
        for dtype, group in by_dtype(literals).items()
    ]
    return Closure(Program(closed, literals, shapes), (*map(_snapshot, closed.consts), *floats))


@functools.lru_cache(MAX_COMPILED)
def _lowering_error(program: Program, captured: Any, inputs: Any) -> str | None:
    try:
        jax.jit(lambda *operands: program(*operands)).lower(captured, list(inputs))
    except Exception as error:
        # A collective lowers only inside the transformation that names its axis.
        return None if isinstance(error, NameError) else f"{type(error).__name__}: {error}"
    return None


def _types(tree: Any) -> tuple[Any, ...]:
    avals = [a if hasattr(a, "shape") else jax.typeof(a) for a in jax.tree.leaves(example(tree))]
    return tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)


def first_that_works(ways: Sequence[Callable[..., Any]], *args: Any) -> tuple[int, Closure]:
    """The number of the first function that JAX can compile, and its trace.

    A derivative that a custom rule forbids may trace well, and fail only when it is lowered.
    """
    errors: list[Exception] = []
    for number, way in enumerate(ways):
        try:
            closure = trace(way, *args)
        except jax.errors.UnexpectedTracerError:
            raise  # no other way would do better
        except Exception as error:  # a callback, a loop and a user's rule each raise their own
            errors.append(error)
            continue
        if not (closure.program.has_rules and _can_lower_alone(closure, args)):
            return number, closure
        reason = _lowering_error(closure.program, _types(closure.captured), _types(args))
        if reason is None:
            return number, closure
        errors.append(TypeError(reason))
    try:
        raise errors[0]
    finally:
        errors.clear()  # or the traceback and this frame would keep each other's data alive


def _can_lower_alone(closure: Closure, args: Any) -> bool:
    """Symbolic sizes lower only inside `jax.export`, and a mesh's axes only on its devices."""
    sizes = [size for aval in _types((closure.captured, args)) for size in aval.shape]
    return jax.sharding.get_abstract_mesh().empty and all(isinstance(n, int) for n in sizes)


def works(function: Callable[..., Any], *args: Any) -> bool:
    try:
        first_that_works([function], *args)
    except Exception:
        return False
    return True
