"""`named_state`, and the reading of `resume=` and `warm_start=`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxls._core.options import Options
from jaxls._solve.call import Call
from jaxls._solve.named import from_names, to_names
from jaxls._solve.saved import FORMAT_VERSION, ConstrainedState, SolveState
from jaxls._tracing.trace import Batched, example, split_data


def named_state(result: Any) -> dict[str, Any]:
    """A solver's state as a flat dictionary of arrays, which can be read back with no template.

    Save it in any way, and pass what you read as `resume=` or `warm_start=`.

    Args:
        result: A result or a fit, or its `state` from this or any earlier release.

    Examples:
        >>> import io
        >>> early, file = jaxls.minimize(jnp.cosh, 3.0, maxiter=2), io.BytesIO()
        >>> jnp.savez(file, **jaxls.named_state(early))
        >>> saved = jnp.load(io.BytesIO(file.getvalue()))
        >>> int(saved["nit"]), bool(jaxls.minimize(jnp.cosh, 3.0, resume=saved).success)
        (2, True)
    """
    return dict(result) if isinstance(result, Mapping) else to_names(saved_state("result", result))


def saved_state(name: str, saved: Any) -> Any:
    """None for a named state, which `with_layouts` converts once the call is known."""
    if saved is None or isinstance(saved, Mapping):
        return None
    state = saved.state if hasattr(saved, "packed_state") else saved
    if not isinstance(state, SolveState | ConstrainedState):
        raise TypeError(
            f"`{name}` takes a result of `minimize`, or its `.state`. A result of `minimize_batch` "
            "has one only with keep_state=True."
        )
    version = getattr(state.version, "value", state.version)  # in a batch, it is `Batched`
    if not isinstance(version, jax.core.Tracer) and np.any(np.asarray(version) > FORMAT_VERSION):
        raise ValueError(
            f"This jaxls reads saved states up to format {FORMAT_VERSION}. Upgrade it."
        )
    return state


def with_layouts(options: Options, fresh: Call) -> Options:
    """With its named states in the layout of `result.state`, for a call like `fresh`."""
    skeleton, operands = split_data(dataclasses.replace(fresh, keep_state=True, starts=None))

    def first_state(operands: Any) -> Any:
        call = skeleton.fill(operands)
        return call.loop.report(call, call.loop.begin(call)).packed_state

    like = jax.eval_shape(first_state, example(operands))

    def converted(saved: Any) -> Any:
        if not isinstance(saved, Mapping):
            return saved
        if not isinstance(saved.get("status"), Batched):
            return from_names(saved, like)
        return jax.tree.map(Batched, from_names({k: a.value for k, a in saved.items()}, like))

    return dataclasses.replace(
        options, resume=converted(options.resume), warm_start=converted(options.warm_start)
    )
