"""What a jaxpr does besides computing, which limits how it can be batched."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core

from jaxls._tracing.fingerprint import equations, opened


def _callbacks(jaxpr: Any, in_check: bool = False) -> Iterator[bool]:
    """For each callback, whether it is part of an `error_if`."""
    for equation in opened(jaxpr).eqns:
        if "callback" in equation.primitive.name:
            yield in_check
        for inner in core.jaxprs_in_params(equation.params):
            yield from _callbacks(inner, in_check or "error_if" in str(equation.params.get("name")))


def checks_errors(jaxpr: Any) -> bool:
    """Equinox's `error_if`, which Diffrax uses too, calls the host only in order to raise."""
    return any(_callbacks(jaxpr))


def calls_the_host(jaxpr: Any) -> bool:
    """Side by side, a finished problem would go on calling it, and with numbers of no meaning."""
    return bool(jaxpr.effects) or not all(_callbacks(jaxpr))


def uses_a_named_axis(jaxpr: Any) -> bool:
    """A collective belongs to the `vmap` that names its axis, which has ended before lowering."""
    names = {
        getattr(effect, "name", None) for effect in jaxpr.effects if "Axis" in str(type(effect))
    }
    names |= {a for e in equations(jaxpr) for a in e.params.get("axes", ()) if isinstance(a, str)}
    names |= {e.params["axis_name"] for e in equations(jaxpr) if e.primitive.name == "axis_index"}
    return bool(names)
