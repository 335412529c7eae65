"""A model with its data, as residuals of its parameters."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.options import Options
from jaxls._fits.digits import with_arrays
from jaxls._inputs.arguments import trace_with
from jaxls._inputs.bounds import Bounds, as_sides
from jaxls._inputs.data import namespace
from jaxls._inputs.measurements import Measurements
from jaxls._inputs.xdata import without_gaps

_ONE_VECTOR = (
    'If the model takes its parameters as one vector, give a start by name: p0={{"{}": vector}}.'
)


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
        names = parameter_names(model)
        raise TypeError(
            f"p0 does not fit the model's arguments {signature}: {error}. Give one start for each "
            "after the first, in a vector or by name."
            + (" " + _ONE_VECTOR.format(*names) if len(names) == 1 else "")
        ) from None


class Curve(NamedTuple):
    """Its methods take the parameters, xdata and the measurements."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None
    kept: np.ndarray | None = None  # flags for the points that xdata has, if it lacks some

    def _with_gaps(self, values: Any, *tail: int) -> Any:
        if (kept := self.kept) is None:
            return values
        axis, rows = int(np.argmax(kept.shape)), np.cumsum(kept) - 1
        shape = tuple(rows[-1] + 1 if size > 1 else 1 for size in kept.shape) + tail
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(jnp.shape(values), shape))
        return jnp.take(values, np.where(kept.ravel(), rows, kept.size), axis, mode="fill")

    def values(self, xdata: Any, p: Any) -> Any:
        return self._with_gaps(predict(self.model, xdata, p))

    def residuals(self, p: Any, xdata: Any, found: Measurements) -> Any:
        return found.residuals(with_arrays(lambda xdata: self.values(xdata, p), xdata))

    def jacobian(self, p: Any, xdata: Any, found: Measurements) -> Any:
        matrix = jnp.asarray(with_arrays(lambda xdata: predict(self.jac, xdata, p), xdata))  # type: ignore[arg-type]
        shape = found.y.shape
        if self.kept is not None:
            shape = tuple(np.where(np.array(self.kept.shape) > 1, self.kept.sum(), shape).tolist())
        if matrix.shape[:-1] not in (shape, (np.prod(shape),)):
            return matrix  # to be refused
        columns = self._with_gaps(matrix.reshape(*shape, -1), 1)
        return jax.vmap(found.whiten, -1, -1)(columns).reshape(found.y.size, -1)


def without_missing_x(curve: Curve, xdata: Any, shape: Any, p: Any) -> tuple[Curve, Any]:
    """The model sees the points that have an x, if it can. Otherwise it sees the NaN."""
    if (found := without_gaps(xdata, shape)) is not None:
        shorter = curve._replace(kept=found[1])
        with contextlib.suppress(Exception):  # as from a model that holds an entry for each point
            of_p = lambda a: lambda p, operands: shorter.values(a.skeleton.fill(operands), p)
            trace_with(found[0], lambda a: jax.eval_shape(of_p(a), p, a.operands))
            return shorter, found[0]
    return curve, xdata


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

    def model(xdata: Any, /, **p: Any) -> Any:
        try:
            return curve.model(xdata, *(p[name] for name in names))
        except (TypeError, IndexError, ValueError) as error:
            remedy = "With no p0, each parameter is one number. " + _ONE_VECTOR.format(names[-1])
            if len(names) == 1 and not type(error).__module__.startswith("jax"):
                raise TypeError(f"{remedy} The model raised {error!r}.") from error
            error.add_note(remedy)
            raise

    def jac(xdata: Any, /, **p: Any) -> Any:
        matrix = curve.jac(xdata, *(p[name] for name in names))  # type: ignore[misc]
        return jnp.asarray(matrix)[..., np.argsort(names)]

    bounds, starts = as_sides(options.bounds), options.starts
    if bounds is not None:
        bounds = Bounds(*map(named, (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds))
    if not isinstance(starts, dict) and np.shape(starts)[1:] == (len(names),):
        starts = dict(zip(names, namespace(starts).asarray(starts).T, strict=True))
    options = dataclasses.replace(options, bounds=bounds, starts=starts)
    return Curve(model, curve.jac and jac), dict.fromkeys(names, 1.0), options
