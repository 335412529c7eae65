"""Choose between the two engines. The choice rests on counts, so that a script repeats exactly."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxls._backend.cache import call_compiled
from jaxls._backend.numpy.run import NumpyEngine
from jaxls._core.parts import MAX_COMPILED, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import default_is_cpu
from jaxls._tracing.trace import is_top_level

# NumPy spends about 0.3 ms around each call of the objective, and compiling takes a few seconds.
CALLS_BEFORE_COMPILING = 10_000
# Passes over this many entries take NumPy as long again.
_ENTRIES_PER_CALL = 50_000


@dataclasses.dataclass
class Usage:
    """What a program has done in this process."""

    calls: float = 0  # of its objective from NumPy, weighted by the size of its arrays
    piece: int = 1  # evaluations that its compiled form makes between two looks for Ctrl-C

    @property
    def is_worth_compiling(self) -> bool:
        return self.calls >= CALLS_BEFORE_COMPILING


@functools.lru_cache(MAX_COMPILED)
def _usage(key: Hashable) -> Usage:
    return Usage()


def usage_of(function: Any, tree: Any) -> Usage:
    skeleton, operands = split(tree)
    return _usage((function, skeleton, tuple(map(np.shape, operands))))


def weight_of(tree: Any) -> float:
    return 1 + sum(getattr(a, "size", 0) for a in jax.tree.leaves(tree)) / _ENTRIES_PER_CALL


def _is_here(leaf: Any) -> bool:
    return not (isinstance(leaf, jax.Array) and leaf.committed) or (
        leaf.devices() == {jax.local_devices(backend="cpu")[0]}
    )


def beside(inputs: Any, outputs: Any) -> Any:
    """The outputs on the device that any input is committed to, where `jit` would leave them."""
    committed = [a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array) and a.committed]
    devices = {device for a in committed for device in a.devices()}
    return jax.device_put(outputs, devices.pop() if len(devices) == 1 else None)


def suits_numpy(tree: Any, x: Any, jit: bool | None) -> bool:
    """Whether a call may begin on NumPy."""
    if jit is False and not is_top_level():
        raise ValueError(
            "jit=False needs a plain call. Under jit, vmap or grad the solve is always compiled, "
            "so leave it out."
        )
    if jit is not None or not is_top_level():
        return jit is False
    return (
        default_is_cpu()
        and vec.dimension(x) <= vec.LARGE
        and all(leaf.dtype.itemsize >= 4 for leaf in x)  # XLA computes 16 bits in 32
        and jax.sharding.get_abstract_mesh().empty
        and all(map(_is_here, jax.tree.leaves(tree)))
    )


@contextlib.contextmanager
def between_engines() -> Iterator[None]:
    """Values that stay inside a solve may be NaN, and move between NumPy and JAX."""
    with contextlib.ExitStack() as stack:
        config: Any = jax.config
        if config.jax_debug_nans or config.jax_debug_infs:
            stack.enter_context(jax.debug_nans(False))
            stack.enter_context(jax.debug_infs(False))
        guards = config.jax_transfer_guard_host_to_device, config.jax_transfer_guard_device_to_host
        if any(guard not in (None, "allow") for guard in guards):
            stack.enter_context(jax.transfer_guard("allow"))
        yield


def run(function: Callable[..., Any], subject: Any, x: Any, *inputs: Any, jit: Any = None) -> Any:
    """`function(subject, x, *inputs)` on the better engine. `subject` holds the objectives."""
    tree = subject, x, *inputs
    if suits_numpy(tree, x, jit):
        usage = usage_of(function, tree)
        if jit is False or not usage.is_worth_compiling:
            with between_engines():
                engine = NumpyEngine(subject, x)
                found = engine(function, x, *inputs)
                usage.calls += (engine.calls + 1) * weight_of(found)
                return beside(tree, found)
    return call_compiled(function, *tree)
