"""Data as people hold it: pandas objects, sparse matrices, masked and big-endian arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> Any:
    """NumPy if all values are known, since it compiles nothing."""
    return jnp if is_traced(tree) else np


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in pairs)


def holds_no_number(lower: Any, upper: Any) -> Any:
    """Entry by entry, whether the two sides are crossed, NaN, or at the same infinity."""
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def is_pandas(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") or hasattr(type(value), "iloc")


def is_sparse(value: Any) -> bool:
    return hasattr(type(value), "tocoo")


def native(value: Any, name: str) -> Any:
    """A NumPy array that JAX can read, or `value` if it is no array."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if np.ma.is_masked(value):
        raise TypeError(
            f"{name} is a masked array, and only you know what its masked entries mean. Pass "
            "`.filled(...)` and the mask separately, or `.compressed()`. In curve_fit, "
            "pass nan_policy='omit'."
        )
    if isinstance(value, np.ma.MaskedArray):
        value = value.data
    return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))


def unmasked(value: Any) -> Any:
    """With NaN for each masked entry."""
    if not np.ma.is_masked(value):
        return value
    return (value if value.dtype.kind in "fc" else value.astype(float)).filled(np.nan)


def cast(value: Any, dtype: Any) -> np.ndarray:
    """A copy in the dtype that JAX would use. It overflows and underflows quietly, as JAX does."""
    with np.errstate(all="ignore"):
        return np.array(value, jax.dtypes.canonicalize_dtype(dtype))


def as_array(value: Any, name: str) -> Any:
    """As `native`, and a frame or a series becomes its numbers."""
    if is_pandas(value):
        array = np.asarray(value)
        if array.dtype != object:
            return native(array, name)
        try:  # nullable or mixed columns
            return value.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            return array
    return native(value, name)


def as_sparse(matrix: Any) -> Any:
    from jax.experimental import sparse  # slow to import, and seldom needed

    entries = matrix.tocoo()
    indices = np.stack([entries.row, entries.col], axis=1).astype(np.int32)
    parts: Any = native(entries.data, "A sparse matrix"), indices
    return sparse.BCOO(parts, shape=entries.shape)


class Columns:
    """A frame whose columns are arrays, for an objective that combines them with x."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getitem__(self, key: Any) -> Any:
        return as_array(self._frame[key], "A column")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return as_array(getattr(self._frame, name), "A column")

    def __len__(self) -> int:
        return len(self._frame)
