"""Trace a user's function once, into a program and the arrays that it captured.

Programs compare by structure, so a function built anew, or one whose captured data has changed,
reuses a compilation without ever giving a stale answer.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxls._core.parts import hashable

with jax.core.eval_context():
    _TOP_LEVEL = core.get_opaque_trace_state()


def is_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is in progress."""
    return bool(core.get_opaque_trace_state() == _TOP_LEVEL)


def _fingerprint(value: Any) -> Any:
    """Equal only for things that compute the same. What is unknown compares by identity."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        consts = tuple(hashable(const) for const in getattr(value, "consts", ()))
        return _jaxpr_fingerprint(getattr(value, "jaxpr", value)), consts
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item) for item in value)
    return type(value), hashable(value)


def _jaxpr_fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(name, [*equation.invars, *equation.outvars])),
            tuple((key, _fingerprint(value)) for key, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


class Program:
    """A traced function without its captured arrays."""

    def __init__(self, jaxpr: Any, out_shapes: Any) -> None:
        self.jaxpr = jaxpr
        self.out_shapes = out_shapes
        self.out_tree = jax.tree.structure(out_shapes)
        self._key = _jaxpr_fingerprint(jaxpr), self.out_tree, jax.sharding.get_abstract_mesh()
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and other._key == self._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function as a pytree whose leaves are the arrays it captured."""

    program: Program = dataclasses.field(metadata={"static": True})
    captured: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(
            self.program.jaxpr, (), *self.captured, *jax.tree.leaves(args)
        )
        return jax.tree.unflatten(self.program.out_tree, outputs)


def _mesh_of(leaves: list[Any]) -> Any:
    """The context of any mesh that the leaves' types name, so that new arrays join it."""
    meshes = [jax.typeof(a).sharding.mesh for a in leaves if isinstance(a, jax.Array)]
    named = [mesh for mesh in meshes if mesh.explicit_axes]
    return jax.sharding.use_abstract_mesh(named[0]) if named else contextlib.nullcontext()


def trace(fun: Callable[..., Any], *args: Any) -> Closure:
    # A new function object each time, or JAX would answer from its own cache.
    with _mesh_of(jax.tree.leaves(args)):
        closed, shapes = jax.make_jaxpr(lambda *inputs: fun(*inputs), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Closure(Program(opened, shapes), tuple(map(jax.numpy.asarray, closed.consts)))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)
