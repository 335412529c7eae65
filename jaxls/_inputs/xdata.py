"""A curve's xdata: read it, and find which of its entries belong to which point."""

import datetime
import itertools
import numbers
from typing import Any

import jax
import numpy as np

from jaxls._core.parts import is_array
from jaxls._inputs import data


def _is_numbers(node: Any) -> bool:
    """Whether SciPy would read this as one array."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_numbers(item) for item in node)


def _refuse_dates(value: Any) -> None:
    first = value[0] if type(value) in (list, tuple) and value else value
    kinds = [getattr(getattr(value, "dtype", None), "kind", "")]
    if getattr(value, "dtype", None) == object and value.size:  # noqa: E721
        first = np.asarray(value).flat[0]
    if {"M", "m"} & set(kinds) or isinstance(first, datetime.date | datetime.timedelta):
        raise TypeError(
            "xdata holds dates or durations. Convert them to numbers in a unit of your choice, "
            'such as (dates - dates[0]) / np.timedelta64(1, "D").'
        )


def read_xdata(xdata: Any, omits: bool) -> Any:
    """Lists, ranges and series become arrays. Frames, and whatever else a model may read, stay."""

    def leaf(value: Any) -> Any:
        _refuse_dates(value)
        value = data.native(data.unmasked(value) if omits else value, "xdata")
        if data.is_pandas(value) and value.ndim == 1:
            return data.as_array(value, "xdata")
        return np.asarray(value) if _is_numbers(value) or type(value) is range else value

    return jax.tree.map(leaf, xdata, is_leaf=_is_numbers)


def arrays_in(xdata: Any, kinds: str) -> list[Any]:
    """Those with one of these kinds of dtype. A frame counts as its numbers."""
    leaves = [data.as_array(leaf, "xdata") for leaf in jax.tree.leaves(xdata)]
    return [a for a in leaves if is_array(a) and getattr(a.dtype, "kind", "?") in kinds and a.size]


def at_points(flags: Any, shape: tuple[int, ...]) -> Any:
    """Which points of ydata have a flagged entry, in an array that broadcasts to its `shape`.

    The two share their last or their first axes. Any others are features of x, or outputs of y.
    """
    if data.broadcasts(flags.shape, shape):
        return flags
    for shared in range(min(flags.ndim, len(shape)), 0, -1):
        for theirs, own in itertools.product((len(shape) - shared, 0), (flags.ndim - shared, 0)):
            if flags.shape[own : own + shared] == shape[theirs : theirs + shared]:
                found = flags.any((*range(own), *range(own + shared, flags.ndim)))
                return found.reshape(found.shape + (1,) * (len(shape) - theirs - shared))
    return np.False_


def without_gaps(xdata: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray] | None:
    """xdata without the points at which it is not finite, and flags for the others.

    None unless there are such points, and they are known and lie along one axis of ydata.
    """
    known = [np.asarray(a) for a in arrays_in(xdata, "fc") if not data.is_traced(a)]
    kept = np.ones((1,) * len(shape), bool)
    for leaf in known:
        kept = kept & ~at_points(~np.isfinite(leaf), shape)
    if kept.all() or not kept.any() or kept.size not in kept.shape:
        return None

    def shortened(leaf: Any) -> Any:
        sizes = tuple(getattr(leaf, "shape", ()))
        if kept.size not in sizes:
            return leaf
        if data.is_pandas(leaf):
            return leaf[kept.ravel()]
        return leaf.take(np.flatnonzero(kept), sizes.index(kept.size))

    leaves = jax.tree.leaves(xdata)
    if any(tuple(getattr(leaf, "shape", ())).count(kept.size) > 1 for leaf in leaves):
        return None
    return jax.tree.map(shortened, xdata), kept
