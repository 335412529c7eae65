"""A model with its data, as residuals of its parameters."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._backend.cache import call_compiled
from jaxls._core.options import Options
from jaxls._fits import guess
from jaxls._inputs.arguments import trace_with
from jaxls._inputs.bounds import Bounds, as_sides
from jaxls._inputs.measurements import Measurements, numbers_in
from jaxls._linalg import vectors as vec
from jaxls._solve.call import Call
from jaxls._solve.starts import Given
from jaxls._tracing.trace import trace


def predict(model: Callable[..., Any], xdata: Any, p: Any) -> Any:
    if isinstance(p, dict):
        return model(xdata, **p)
    is_sequence = isinstance(p, tuple | list) or getattr(p, "ndim", 0) > 0
    return model(xdata, *p) if is_sequence else model(xdata, p)


def parameter_names(model: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:]


def require_fits(model: Callable[..., Any], p: Any) -> None:
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return
    try:
        predict(signature.bind, None, p)
    except TypeError as error:
        raise TypeError(
            f"p0 does not fit the model's arguments {signature}: {error}. Give one start for each "
            "after the first, in a vector or by name."
        ) from None


class Curve(NamedTuple):
    """Its methods take the parameters, xdata and the measurements."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None

    def residuals(self, p: Any, xdata: Any, found: Measurements) -> Any:
        return found.residuals(predict(self.model, xdata, p))

    def jacobian(self, p: Any, xdata: Any, found: Measurements) -> Any:
        matrix = jnp.asarray(predict(self.jac, xdata, p))  # type: ignore[arg-type]
        if matrix.shape[:-1] not in (found.y.shape, (found.y.size,)):
            return matrix  # to be refused
        columns = matrix.reshape(*found.y.shape, -1)
        return jax.vmap(found.whiten, -1, -1)(columns).reshape(found.y.size, -1)


def by_name(curve: Curve, options: Options) -> tuple[Curve, dict[str, float], Options]:
    """For a call with no start. What it gives in the signature's order goes by name."""
    if not (names := parameter_names(curve.model)):
        raise TypeError(
            "The model's signature does not name its parameters. Write model(x, a, b), or pass p0."
        )

    def named(side: Any) -> Any:
        is_vector = isinstance(side, list | tuple) or np.ndim(side) == 1
        if is_vector and len(side) not in (1, len(names)):
            raise ValueError(
                f"Got {len(side)} bounds for the parameters {names}. Give one for each."
            )
        return {k: side[min(j, len(side) - 1)] for j, k in enumerate(names)} if is_vector else side

    bounds, order = as_sides(options.bounds), np.argsort(names)
    if bounds is not None:
        bounds = Bounds(*map(named, (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds))
    call = lambda function, xdata, p: function(xdata, *(p[name] for name in names))
    curve = Curve(
        model=lambda xdata, /, _f=curve.model, **p: call(_f, xdata, p),
        jac=curve.jac
        and (lambda xdata, /, _f=curve.jac, **p: jnp.asarray(call(_f, xdata, p))[..., order]),
    )
    return curve, dict.fromkeys(names, 1.0), dataclasses.replace(options, bounds=bounds)


def _guess(
    closure: Any, args: Any, found: Measurements, xs: Any, space: Any, x: Any, draws: Any
) -> Any:
    closure, args, found, xs, space = jax.lax.stop_gradient((closure, args, found, xs, space))
    dtype, counted = vec.scalar_dtype(x), found.counted(jnp)
    xs = jnp.concatenate([a.ravel().astype(dtype) for a in xs] or [jnp.ones(1, dtype)])
    ys = jnp.where(counted, found.y.real, jnp.nan).ravel().astype(dtype)
    target = found.whiten(jnp.asarray(found.y))
    rows = guess.guess(closure, args, target, xs, ys, space.sides.raveled(x), draws)
    return jax.vmap(lambda row: vec.unravel(row, x))(rows)


def with_guessed_starts(call: Call, curve: Curve, xdata: Any, found: Measurements) -> Call:
    x, dtype = call.x0, vec.scalar_dtype(call.x0)

    def traced(arguments: Any) -> Any:
        def weighted(flat: Any, operands: Any) -> Any:
            xdata, found = arguments.skeleton.fill(operands)
            p = call.treedef.unflatten(vec.unravel(flat, x))
            # Without y, whose size could hide the model's.
            return curve.residuals(p, xdata, found._replace(y=jnp.zeros_like(found.y)))

        return trace(
            weighted, jax.ShapeDtypeStruct((len(x),), dtype), arguments.operands
        ), arguments.operands

    draws = guess.draws_for(len(x), found.y.size, dtype)
    inputs = (
        *trace_with((xdata, found), traced),
        found,
        numbers_in(xdata),
        call.problem.space,
        x,
        draws,
    )
    return dataclasses.replace(call, starts=Given(call_compiled(_guess, *inputs)))
