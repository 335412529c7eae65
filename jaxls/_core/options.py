"""The keywords of a call, in the one form in which they travel."""

import dataclasses
from collections.abc import Collection
from typing import Any


@dataclasses.dataclass(frozen=True)
class Options:
    """As the user gave them. `minimize`, `least_squares` and `minimize_batch` explain each."""

    method: Any = None
    manifold: Any = None
    bounds: Any = None
    constraints: Any = None
    starts: Any = None
    # The function and its derivatives
    has_aux: bool = False
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    autodiff: str = "reverse"
    loss: Any = "linear"
    f_scale: Any = 1.0
    # Stopping
    rtol: Any = None
    verify: str = "full"
    gtol: Any = None
    ftol: Any = None
    xtol: Any = None
    maxiter: Any = None
    maxfev: Any = None
    # Watching and resuming
    resume: Any = None
    warm_start: Any = None
    history: bool | int = False
    keep_iterates: bool = False
    stop: Any = None
    callback: Any = None
    progress: bool = False
    keep_state: bool = True
    # Where it runs
    jit: bool | None = None
    single_kernel: bool = True
    schedule: str = "auto"
    lanes: int | None = None
    threads: int | None = None
    sharding: Any = None


OF_FITS = "loss", "f_scale"
OF_FUNCTIONS = "hess", "hessp"
OF_BATCHES = "schedule", "lanes", "threads", "sharding"


def read_options(given: dict[str, Any], without: Collection[str], **named: Any) -> Options:
    """For a call that takes `**given`, which may hold any option but those `without`."""
    known = [field.name for field in dataclasses.fields(Options) if field.name not in without]
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"Unknown keyword {unknown[0]!r}. Choose from {', '.join(known)}.")
    return Options(**given, **named)
