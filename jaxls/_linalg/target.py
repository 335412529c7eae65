"""The kind of device that a solve is being traced for."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_FOR_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


def for_cpu() -> bool | None:
    """None outside a solve, where one trace must serve any device."""
    return _FOR_CPU.get()


@contextlib.contextmanager
def tracing_for(cpu: bool) -> Iterator[None]:
    token = _FOR_CPU.set(cpu)
    try:
        yield
    finally:
        _FOR_CPU.reset(token)


def default_is_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"
