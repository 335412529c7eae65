"""What a traced function does with an array of integers: does it wrap them, or round them?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxls._tracing.fingerprint import CALLS, equations, opened

_GROWING = "add sub mul neg square integer_pow dot_general reduce_sum reduce_prod cumsum cumprod"


class _Value(NamedTuple):
    array: Any  # None if it is not known
    is_followed: bool  # it comes from the integers


class Use(NamedTuple):
    """An equation that reads the integers, or what was made of them."""

    equation: Any
    operands: list[Any]
    result: Any

    @property
    def gives_integers(self) -> bool:
        return _kinds(self.equation)[1] in "iub"

    @property
    def suits_labels(self) -> bool:
        if self.equation.primitive.name.startswith(("gather", "scatter", "dynamic_slice")):
            return True
        return self.gives_integers and not any(core.jaxprs_in_params(self.equation.params))

    @property
    def gives_floats(self) -> bool:
        is_conversion = self.equation.primitive.name == "convert_element_type"
        return is_conversion and _kinds(self.equation) in ("if", "uf", "ic", "uc")

    @property
    def may_wrap(self) -> bool:
        equation, name = self.equation, self.equation.primitive.name
        if name not in _GROWING.split() or _kinds(equation)[1] not in "iu":
            return False
        # Every index gets the length of its axis added, in case it is negative.
        is_shift = name == "add" and isinstance(equation.invars[1], core.Literal)
        return not (is_shift and equation.outvars[0].aval.dtype.itemsize >= 4)

    def has_wrapped(self) -> Array:
        """Whether the same operation on floats gives a number that is out of range."""
        params = self.equation.params
        params = params | {k: None for k in ("preferred_element_type", "out_dtype") if k in params}
        floats = (jnp.asarray(a).astype(float) for a in self.operands)
        real = self.equation.primitive.bind(*floats, **params)
        return jnp.any(jnp.abs(real - self.result) > jnp.iinfo(self.result.dtype).max / 2)


def _kinds(equation: Any) -> str:
    """Of the dtypes of its first operand and its first result."""
    firsts = [next(iter(atoms), None) for atoms in (equation.invars, equation.outvars)]
    return "".join(getattr(a and getattr(a.aval, "dtype", None), "kind", "?") for a in firsts)


def _walk(closed: Any, inputs: list[_Value], uses: list[Use], evaluates: bool) -> list[_Value]:
    jaxpr, known = opened(closed), lambda a: None if isinstance(a, jax.core.Tracer) else a
    constants = [_Value(known(a), False) for a in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    read = lambda a: _Value(a.val, False) if isinstance(a, core.Literal) else values[a]
    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name in CALLS:
            found = _walk(equation.params[CALLS[primitive.name]], operands, uses, evaluates)
        else:
            arrays, results = [a.array for a in operands], [None] * len(equation.outvars)
            if evaluates and not equation.effects and all(a is not None for a in arrays):
                made: Any = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
                results = made if primitive.multiple_results else [made]
            is_followed = any(a.is_followed for a in operands)
            if is_followed and results:
                uses.append(Use(equation, arrays, results[0]))
            found = [_Value(a, is_followed and _kinds(equation)[1] in "iu") for a in results]
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def uses_of(closed: Any, integers: Any = None) -> list[Use]:
    """For a jaxpr whose first input is the integers. The bodies of loops are not entered.

    Given their values, the uses that need no other input have their operands and results.
    """
    uses: list[Use] = []
    others = [_Value(None, False)] * (len(closed.in_avals) - 1)
    _walk(closed, [_Value(integers, True), *others], uses, integers is not None)
    return uses


def truncates(closed: Any) -> bool:
    """Whether floats become integers, as they do in `full_like(integers, a)`."""
    is_conversion = lambda e: e.primitive.name == "convert_element_type"
    return any(is_conversion(e) and _kinds(e) in ("fi", "fu") for e in equations(closed))


def is_spoiled(closed: Any, integers: Any, is_coarse: Callable[[Any, Any], Any]) -> Array:
    """Whether the jaxpr wraps them, or makes floats of them that are `is_coarse(values, dtype)`."""
    spoiled = jnp.asarray(False)
    for use in uses_of(closed, integers):
        if use.result is not None and use.may_wrap:
            spoiled |= use.has_wrapped()
        elif use.result is not None and use.gives_floats:
            spoiled |= is_coarse(use.operands[0], use.result.dtype)
    return spoiled
