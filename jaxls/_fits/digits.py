"""Hand xdata to a model so that no digit is lost and no integer wraps.

Powers of integers wrap around, and float32 merges neighbouring timestamps. So an array of numbers
gets the first of these forms that is safe:

1. Floats, if they hold it.
2. Integers, if the model's arithmetic stays in range, as `t - t[0]` does.
3. NumPy's float64, if the model takes the large part away before JAX sees it.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxls._backend.cache import call_compiled
from jaxls._core.parts import is_array
from jaxls._inputs import data
from jaxls._tracing import integers
from jaxls._tracing.fingerprint import constants_of
from jaxls._tracing.trace import Closure, trace

# Rounding matters if it moves a value by this share of the mean gap between values,
_OF_A_GAP = 0.01
# and if another origin would keep this many times the precision.
_GAIN = 100
# Fractions were measured, and are refused only if rounding moves them by this share of their range.
_OF_THE_RANGE = 0.01
_REMEDY = (
    "Subtract an origin and convert first, as in (x - x[0]).astype(float), or call "
    'jax.config.update("jax_enable_x64", True) at start-up.'
)
OfData = Callable[[Any, Any], Any]  # of xdata and the parameters


@dataclasses.dataclass(frozen=True, eq=False)
class InNumpy:
    """An array that is not traced."""

    array: np.ndarray


class Either(NamedTuple):
    """Traced integers, whose form is chosen when their values are known."""

    keeps_integers: Any
    integers: Any
    floats: Any


def with_arrays(function: Callable[[Any], Any], xdata: Any) -> Any:
    """`function(xdata)`, with each array in the form that was chosen for it."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(xdata, is_leaf=lambda node: isinstance(node, Either))
    k = next((k for k, leaf in enumerate(leaves) if isinstance(leaf, Either)), None)
    if k is None:
        return function(treedef.unflatten(a.array if isinstance(a, InNumpy) else a for a in leaves))
    keeps_integers, *forms = leaves[k]
    value = lambda form: jnp.asarray(with_arrays(function, _replaced(treedef, leaves, k, form)))
    dtype = jax.eval_shape(value, forms[1]).dtype
    return lax.cond(keeps_integers, *(lambda a=a: value(a).astype(dtype) for a in forms))


def _replaced(treedef: Any, leaves: list[Any], k: int, leaf: Any) -> Any:
    return treedef.unflatten([*leaves[:k], leaf, *leaves[k + 1 :]])


def _is_coarse(values: Any, dtype: Any, least_share: float = 0) -> Any:
    """Whether `dtype` is too coarse for values that lie so close together, so far from 0."""
    xp, eps = data.namespace(values), float(jnp.finfo(dtype).eps)
    if values.size < 2:
        return xp.asarray(False)
    low, high = xp.nanmin(values), xp.nanmax(values)
    share = max(_OF_A_GAP / values.size, _GAIN * eps, least_share)
    size = xp.maximum(xp.abs(low * 1.0), xp.abs(high * 1.0))
    # A range that wraps around is wide, and counts as negative.
    coarse = (high - low > 0) & (eps / 4 * size > share * (high - low))
    return coarse & (values.dtype.kind == "f" or ~_is_exact(values, dtype))


def _is_exact(values: Any, dtype: Any) -> Any:
    xp = data.namespace(values)
    return xp.all(xp.abs(values.astype(float)) < 2.0 ** (jnp.finfo(dtype).nmant + 1))


def _traced(model: Callable[..., Any], *inputs: Any) -> Any:
    """The jaxpr, or None. A form that a model cannot take raises one error or another."""
    with contextlib.suppress(Exception):
        return jax.make_jaxpr(lambda *a: model(*a))(*inputs)
    return None


def _chosen(is_spoiled: Closure, leaf: Any, takes_floats: bool) -> tuple[Any, Any]:
    """For traced integers: their form, and whether it is safe."""
    spoiled, floats = is_spoiled(leaf), leaf.astype(float)
    if not takes_floats:
        return leaf, ~spoiled
    keeps = ~_is_exact(leaf, floats.dtype) & ~spoiled
    return Either(keeps, leaf, floats), keeps | ~_is_coarse(leaf, floats.dtype)


def _called(function: Closure, leaf: Any) -> Any:
    return function(leaf)


def _in_numpy(model: OfData, leaf: np.ndarray, p: Any, least_share: float) -> InNumpy | None:
    wide, dtype = InNumpy(leaf.astype(float)), jax.dtypes.canonicalize_dtype(float)
    if _is_coarse(leaf, np.float64) or (closed := _traced(lambda p: model(wide, p), p)) is None:
        return None
    for constant in constants_of(closed):
        is_merged = constant.size > 1 and np.all(constant == wide.array.astype(dtype).flat[0])
        if is_merged or (
            constant.dtype.kind == "f" and _is_coarse(constant, constant.dtype, least_share)
        ):
            return None
    return wide


def _form_of_floats(model: OfData, leaf: np.ndarray, p: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if dtype == leaf.dtype or np.isnan(leaf).all() or not _is_coarse(leaf, dtype):
        return leaf
    is_whole = np.all(np.isnan(leaf) | ((leaf % 1 == 0) & (np.abs(leaf) < 2**53)))
    if is_whole and not np.isnan(leaf).any():
        return _form_of_integers(model, leaf.astype(np.int64), p)[0]
    share = 0 if is_whole else _OF_THE_RANGE
    if (wide := _in_numpy(model, leaf, p, share)) is not None:
        return wide
    if _is_coarse(leaf, dtype, share):
        raise ValueError(f"xdata is too far from 0 for {dtype} to tell its values apart. {_REMEDY}")
    return leaf


def _form_of_integers(model: OfData, leaf: Any, p: Any) -> tuple[Any, Any]:
    """The form, and for traced integers whether it is safe."""
    real, is_known = jax.dtypes.canonicalize_dtype(float), not data.is_traced(leaf)
    closed = _traced(model, leaf, p)
    uses = [] if closed is None else integers.uses_of(closed)
    is_label = bool(uses) and all(a.suits_labels for a in uses)
    floats = data.cast(leaf, real) if is_known else jax.ShapeDtypeStruct(leaf.shape, real)
    if is_label and not integers.truncates(closed):
        takes_floats = False  # and one_hot would warn of them
    elif is_known:  # not as an input, so that the model may call NumPy on it
        takes_floats = _traced(lambda p: model(floats, p), p) is not None
    else:
        takes_floats = _traced(model, floats, p) is not None
    may_spoil = closed is None or any(a.may_wrap or a.gives_floats for a in uses)
    is_spoiled = lambda: trace(
        lambda a: (
            jnp.asarray(True) if closed is None else integers.is_spoiled(closed, a, _is_coarse)
        ),
        leaf,
    )
    if not is_known:
        if not takes_floats and (closed is None or not may_spoil):
            return leaf, True
        form, is_safe = call_compiled(_chosen, is_spoiled(), leaf, takes_floats)
        # A second copy of the model pays only if it computes with integers that may be large.
        is_wide = jnp.iinfo(leaf.dtype).bits > jnp.finfo(real).nmant
        is_converted = takes_floats and not (is_wide and any(a.gives_integers for a in uses))
        return (form.floats if is_converted else form), is_safe

    values = np.asarray(leaf)
    if takes_floats and _is_exact(values, real):
        return floats, True
    if closed is None and not takes_floats:
        return leaf, True  # the model calls NumPy on labels, or its own error is about to be raised
    if np.array_equal(data.cast(values, values.dtype), values):
        with jax.core.eval_context():
            if not (may_spoil and call_compiled(_called, is_spoiled(), leaf)):
                return leaf, True
    if (takes_floats or is_label) and (wide := _in_numpy(model, values, p, 0)) is not None:
        return wide, True
    if takes_floats and not _is_coarse(values, real):
        return floats, True
    raise ValueError(
        f"xdata holds integers up to {np.abs(values).max()}, which the model would round or wrap "
        f"around. {_REMEDY} Pass labels as an array of their own, counted from 0."
    )


def in_safe_forms(model: OfData, xdata: Any, p: Any) -> tuple[Any, list[Any]]:
    """xdata for `with_arrays`, and flags that say whether its traced integers are safe."""
    treedef: Any
    (leaves, treedef), flags = jax.tree.flatten(xdata), []
    for k, leaf in enumerate(leaves):
        of_leaf = lambda a, p, k=k: with_arrays(
            lambda xdata: model(xdata, p), _replaced(treedef, leaves, k, a)
        )
        kind = getattr(leaf.dtype, "kind", "") if is_array(leaf) and leaf.size else ""
        if kind in ("i", "u"):
            leaves[k], is_safe = _form_of_integers(of_leaf, leaf, p)
            flags += [is_safe] * data.is_traced(is_safe)
        elif kind == "f" and isinstance(leaf, np.ndarray):
            leaves[k] = _form_of_floats(of_leaf, leaf, p)
    return treedef.unflatten(leaves), flags
