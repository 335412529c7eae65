"""Keys that are equal only for things that compute the same. What is unknown goes by identity."""

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core

_MAX_DEPTH = 6  # of functions that close over functions, which may be recursive
_IMMUTABLE = bool, int, float, complex, str, bytes, type(None)


class ByIdentity:
    """Makes any object hashable, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Unkeyed:
    """Travels with a key without being part of it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)


class ByDefinition:
    """A host callback, which JAX wraps anew at each trace. Its cells are read when comparing."""

    def __init__(self, function: types.FunctionType) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(self.function.__code__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByDefinition) and _defined(self.function) == _defined(
            other.function
        )


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


@functools.lru_cache(256)
def _rebinds_a_cell(code: types.CodeType) -> bool:
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return any(map(_rebinds_a_cell, inner)) or any(
        step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        for step in dis.get_instructions(code)
    )


def _defined(value: Any, depth: int = 0) -> Any:
    """A function by its code and the very objects that it refers to."""
    if isinstance(value, _IMMUTABLE):
        return type(value), repr(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return value  # equal if they are one method of one object
    if not isinstance(value, types.FunctionType):
        return (
            value if _is_of_jax(type(value)) and isinstance(value, Hashable) else ByIdentity(value)
        )
    if depth == _MAX_DEPTH or _rebinds_a_cell(value.__code__) or value.__kwdefaults__:
        return ByIdentity(value)
    try:
        held = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # an empty cell
        return ByIdentity(value)
    if _is_of_jax(value):  # its wrappers keep a callback's static arguments in a new dictionary
        held = [b for a in held for b in ([*a, *a.values()] if type(a) is dict else [a])]
    parts = (_defined(item, depth + 1) for item in (*held, *(value.__defaults__ or ())))
    return value.__code__, id(value.__globals__), tuple(parts)


def _is_of_jax(value: Any) -> bool:
    name = getattr(value, "__qualname__", "")
    return str(value.__module__).split(".")[0] in ("jax", "jaxlib") and "Array" not in name


def opened(jaxpr: Any) -> Any:
    """The equations and variables of a jaxpr, which older versions of JAX wrap."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def fingerprint(value: Any) -> Any:
    """The key of an equation's parameter."""
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return ByIdentity(value) if getattr(value, "consts", ()) else _of_jaxpr(opened(value))
    if isinstance(value, types.FunctionType):
        return ByDefinition(value)
    if type(value).__name__ == "_FlatCallback":
        return tuple(fingerprint(getattr(value, f.name)) for f in dataclasses.fields(value))
    return type(value), hashable(value)


def of_params(params: dict[str, Any]) -> Hashable:
    return tuple((name, fingerprint(value)) for name, value in params.items())


def _of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (e.primitive, tuple(map(name, [*e.invars, *e.outvars])), of_params(e.params), e.ctx)
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))
