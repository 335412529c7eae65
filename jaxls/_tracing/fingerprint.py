"""Cache keys that are equal only for jaxprs that compute the same values.

This only reads a jaxpr. A parameter that it does not know goes by its own equality, or else by
identity, so the worst that it can cost is a compilation.
"""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from jaxls._core.keys import ByIdentity, hashable

# The primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
Position = tuple[int, int]  # of an operand: the number of its equation, and its place there


class Fingerprint:
    """A key whose hash is computed once."""

    def __init__(self, parts: Hashable, has_rules: bool) -> None:
        self.parts, self._hash = parts, hash(parts)
        # A `custom_jvp` or `custom_vjp` rule is Python that has not run yet, so no key describes
        # it. Equal jaxprs with rules have the same values, but may have other derivatives.
        self.has_rules = has_rules

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Fingerprint) and other.parts == self.parts)


def opened(jaxpr: Any) -> Any:
    """The equations and variables of a jaxpr, which older versions of JAX wrap."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def constants_of(closed: Any) -> Iterator[np.ndarray]:
    """The known arrays that it captured, at any depth."""
    inner = [a for e in equations(closed) for a in e.params.values() if hasattr(a, "consts")]
    for constant in (a for jaxpr in (closed, *inner) for a in jaxpr.consts):
        if isinstance(constant.dtype, np.dtype) and not isinstance(constant, jax.core.Tracer):
            yield np.asarray(constant)


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer | jax.Ref) or (
        isinstance(value, jax.Array)
        and not (value.is_fully_addressable and isinstance(value.dtype, np.dtype))
    ):
        return ByIdentity(value)
    array = np.asarray(value)
    if array.dtype == object:
        return ByIdentity(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _of_function(function: types.FunctionType) -> Hashable:
    """A callback that is defined anew is the same if it reads the very same variables."""
    held = *(function.__closure__ or ()), *(function.__defaults__ or ())
    held += tuple((function.__kwdefaults__ or {}).values())
    return function.__code__, id(function.__globals__), tuple(map(ByIdentity, held))


def _wraps_a_callback(value: Any) -> bool:
    return str(value.__module__).startswith("jax.") and "callback" in value.__qualname__.lower()


def _of_parameter(value: Any, nested: list[Fingerprint]) -> Hashable:
    if type(value) in (tuple, list):
        return tuple(_of_parameter(item, nested) for item in value)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        nested.append(_of_nested(value))
        return nested[-1]
    if type(value) is dict:
        return dict, _of_parameter(list(value.items()), nested)
    if isinstance(value, types.FunctionType) and _wraps_a_callback(value) and value.__closure__:
        # JAX wraps the user's function anew at each trace, in cells that it never rebinds.
        held = [cell.cell_contents for cell in value.__closure__]
        return value.__code__, _of_parameter(held, nested)
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, tuple) and any(core.jaxprs_in_params(dict(enumerate(value)))):
        return type(value), _of_parameter(tuple(value), nested)
    if dataclasses.is_dataclass(value) and _wraps_a_callback(type(value)):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value), _of_parameter(fields, nested)  # type: ignore[return-value]
    return type(value), hashable(value)  # type: ignore[return-value]


# JAX keeps the jaxpr of a jitted function, so a large library's is read only once.
_NESTED: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def _of_nested(jaxpr: Any) -> Fingerprint:
    if (known := _NESTED.get(jaxpr)) is None:
        own, constants = fingerprint(jaxpr), tuple(map(_of_array, getattr(jaxpr, "consts", ())))
        known = _NESTED[jaxpr] = Fingerprint((own, constants), own.has_rules)
    return known


def fingerprint(jaxpr: Any, lifted: Collection[Position] = ()) -> Fingerprint:
    """The key of a jaxpr, without its constants' values or those of the `lifted` literals."""
    jaxpr, has_rules = opened(jaxpr), False
    numbers: dict[Any, int] = {}
    nested: list[Fingerprint] = []

    def name(atom: Any, position: Position | None = None) -> Hashable:
        if not isinstance(atom, core.Literal):
            return numbers.setdefault(atom, len(numbers))
        return atom.aval, None if position in lifted else np.asarray(atom.val).tobytes()

    parts: list[Hashable] = [(name(a), a.aval) for a in (*jaxpr.constvars, *jaxpr.invars)]
    for number, equation in enumerate(jaxpr.eqns):
        params = equation.params
        if any(isinstance(value, linear_util.WrappedFun) for value in params.values()):
            has_rules = True
            params = {
                key: value
                for key, value in params.items()
                if not isinstance(value, linear_util.WrappedFun | types.FunctionType)
            }
        inputs = [name(a, (number, place)) for place, a in enumerate(equation.invars)]
        options = [(key, _of_parameter(value, nested)) for key, value in params.items()]
        parts.append(
            (equation.primitive, equation.ctx, *inputs, *map(name, equation.outvars), *options)
        )
    parts += [name(a, (len(jaxpr.eqns), place)) for place, a in enumerate(jaxpr.outvars)]
    return Fingerprint(tuple(parts), has_rules or any(key.has_rules for key in nested))
