"""Compile a function once for each skeleton of its arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxls._core.parts import MAX_COMPILED, Skeleton, split
from jaxls._tracing.trace import has_rules, inside_checkify, is_top_level

# These halve the time to compile. Later versions of JAX lack the second.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0} | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def jitted(
    fun: Callable[..., Any], *statics: Any, donated: tuple[int, ...] = (), optimized: bool = True
) -> Any:
    """`fun` with its first arguments fixed. JAX frees its compilations when this cache drops it."""
    # For `checkify` a solve is traced as plain code, so the two must not share a trace.
    return _jitted(fun, statics, donated, optimized, inside_checkify())


@functools.lru_cache(MAX_COMPILED)
def _jitted(fun: Any, statics: Any, donated: tuple[int, ...], optimized: bool, _: Any) -> Any:
    def jaxls(*operands: Any) -> Any:
        return fun(*statics, *operands)

    return jax.jit(
        jaxls, donate_argnums=donated, compiler_options=None if optimized else _UNOPTIMIZED
    )


def compiled(fun: Callable[..., Any], skeleton: Skeleton, *statics: Any) -> Any:
    """`fun(skeleton, *statics, operands)` as a function of the operands.

    Skeletons that differ only in custom rules are equal and share their values, but not their
    derivatives. So those are taken from this very skeleton.
    """
    cached = jitted(fun, skeleton, *statics)
    if is_top_level() or not has_rules(skeleton.fill([0] * len(skeleton.statics))):
        return cached
    own = jax.custom_jvp(lambda operands: cached(operands))

    def jvp(primals: Any, tangents: Any) -> Any:
        (operands,), zero = primals, jax.custom_derivatives.SymbolicZero
        moving = {k: t for k, t in enumerate(tangents[0]) if not isinstance(t, zero)}

        def pushed(operands: Any, moving: Any) -> Any:
            fill = lambda new: fun(skeleton, *statics, [new.get(*a) for a in enumerate(operands)])
            return jax.jvp(fill, ({k: operands[k] for k in moving},), (moving,))

        return jax.jit(pushed)(operands, moving)

    own.defjvp(jvp, symbolic_zeros=True)
    return own


def _call_filled(skeleton: Skeleton, fun: Callable[..., Any], operands: list[Any]) -> Any:
    return fun(*skeleton.fill(operands))


def call_compiled(fun: Callable[..., Any], *args: Any) -> Any:
    skeleton, operands = split(args)
    return compiled(_call_filled, skeleton, fun)(on_device(operands))


def on_device(operands: list[Any]) -> list[Any]:
    """The library's own numbers must not set off a user's transfer guard."""
    if jax.config.jax_transfer_guard_host_to_device in (None, "allow"):  # type: ignore[attr-defined]
        return operands
    return [a if isinstance(a, jax.Array) else jax.device_put(a) for a in operands]
