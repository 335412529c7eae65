"""What a jaxpr does besides computing, which limits how it can be batched."""

from typing import Any

from jaxls._tracing.fingerprint import equations, opened


def _callbacks(jaxpr: Any) -> int:
    return sum("callback" in e.primitive.name for e in equations(opened(jaxpr)))


def _error_callbacks(jaxpr: Any) -> int:
    checks = [e for e in equations(opened(jaxpr)) if "error_if" in str(e.params.get("name"))]
    return sum(_callbacks(e.params["jaxpr"]) for e in checks if "jaxpr" in e.params)


def checks_errors(jaxpr: Any) -> bool:
    """Equinox's `error_if`, which Diffrax uses too, calls the host only in order to raise."""
    return _error_callbacks(jaxpr) > 0


def calls_the_host(jaxpr: Any) -> bool:
    """Side by side, a finished problem would go on calling it, and with numbers of no meaning."""
    return bool(jaxpr.effects) or _callbacks(jaxpr) > _error_callbacks(jaxpr)


def uses_a_named_axis(jaxpr: Any) -> bool:
    """A collective belongs to the `vmap` that names its axis, which has ended before lowering."""
    names = {
        getattr(effect, "name", None) for effect in jaxpr.effects if "Axis" in str(type(effect))
    }
    names |= {a for e in equations(jaxpr) for a in e.params.get("axes", ()) if isinstance(a, str)}
    names |= {e.params["axis_name"] for e in equations(jaxpr) if e.primitive.name == "axis_index"}
    return bool(names)
