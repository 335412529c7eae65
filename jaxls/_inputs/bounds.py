"""Read bounds in the forms that people give them, or say what is wrong."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.parts import is_array
from jaxls._core.printing import entry_names
from jaxls._inputs import data
from jaxls._inputs.start import leaf_path
from jaxls._tracing.trace import Batched


class Bounds(NamedTuple):
    """The box lower ≤ x ≤ upper, entry by entry. Equal bounds fix a variable.

    Attributes:
        lower: None, a number, or a pytree that is a prefix of `x0`, whose leaves are None or
            broadcast to those of `x0`. An entry may be −inf, and a dictionary may leave keys out.
        upper: The same, for the other side.

    Examples:
        >>> result = jaxls.minimize(
        ...     lambda x: jnp.sum((x - jnp.array([-1, 2])) ** 2), [1.0, 1.0], bounds=jaxls.Bounds(0)
        ... )
        >>> result.x.round(3).tolist(), result.active_mask.tolist()
        ([0.0, 2.0], [-1, 0])

    Reference:
        Bertsekas (1982), Projected Newton methods for optimization problems with simple
        constraints.
    """

    lower: Any = None
    upper: Any = None


class _PerEntry(NamedTuple):
    """SciPy's bounds, with one entry for each entry of x."""

    lower: Any
    upper: Any


def _is_entry(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Number) or (is_array(item) and item.ndim == 0)


def _is_entries(node: Any) -> bool:
    return type(node) in (list, tuple) and all(_is_entry(a) or _is_entries(a) for a in node)


def _is_pair(item: Any) -> bool:
    return np.shape(item) == (2,) if is_array(item) else _is_entries(item) and len(item) == 2


def _refuse_if_misread(bounds: Any, lower: Any, upper: Any) -> None:
    """Two pairs can be read two ways. A reading that fixes both variables is not the one meant."""
    known = all(map(_is_pair, bounds)) and not data.is_traced(bounds)
    if known and all(
        low == high and low is not None for low, high in zip(lower, upper, strict=True)
    ):
        raise ValueError(
            "Two pairs could be (lower, upper) or a (min, max) for each variable, and read as "
            "this call does they would fix both variables. Pass jaxls.Bounds(lower, upper)."
        )


def as_sides(bounds: Any) -> Any:
    """For the fits, in which two items are always (lower, upper)."""
    if type(bounds) in (list, tuple) or is_array(bounds):
        if len(bounds) != 2:
            raise ValueError(f"Got {len(bounds)} bounds. Pass jaxls.Bounds(lower, upper).")
        _refuse_if_misread(bounds, *bounds)
        return Bounds(*bounds)
    return bounds


def _as_box(bounds: Any) -> Bounds | _PerEntry:
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _PerEntry(bounds.lb, bounds.ub)
    if not (type(bounds) in (list, tuple) or is_array(bounds)):
        raise TypeError(f"Got bounds={bounds!r}. Pass jaxls.Bounds(lower, upper).")
    if is_array(bounds) and bounds.ndim == 2 and bounds.shape[1] == 2:
        if len(bounds) == 2:
            _refuse_if_misread(bounds, bounds[:, 0], bounds[:, 1])
        return _PerEntry(bounds[:, 0], bounds[:, 1])
    if all(map(_is_pair, bounds)):
        if type(bounds) is tuple and len(bounds) == 2 and tuple not in map(type, bounds):
            raise ValueError(
                "Two arrays of two entries could be (lower, upper) or a (min, max) for each "
                "variable. Pass jaxls.Bounds(lower, upper), or a list of pairs."
            )
        if len(bounds) == 2:
            _refuse_if_misread(bounds, *zip(*bounds, strict=True))
        return _PerEntry([low for low, _ in bounds], [high for _, high in bounds])
    return as_sides(bounds)


def _as_array(side: Any, infinity: float) -> Any:
    filled = jax.tree.map(lambda a: infinity if a is None else a, side, is_leaf=lambda a: a is None)
    if data.is_traced(filled):
        return jnp.asarray(filled)
    if isinstance(filled, jax.Array):
        return filled
    array = np.asarray(data.as_array(filled, "A bound"))
    return _as_array(array.tolist(), infinity) if array.dtype == object and array.ndim else array


def _split_raveled(name: str, side: Any, infinity: float, x: Any) -> list[Any]:
    flat, ends = _as_array(side, infinity).ravel(), np.cumsum([leaf.size for leaf in x])
    if flat.size == 1:
        return [flat[0]] * len(x)
    if flat.size != ends[-1]:
        raise ValueError(
            f"Got {flat.size} {name} bounds for {ends[-1]} variables. Give one for each."
        )
    return [flat[end - a.size : end].reshape(a.shape) for a, end in zip(x, ends, strict=True)]


def _split_tree(name: str, side: Any, infinity: float, treedef: Any) -> list[Any]:
    """One array or None for each leaf of x. A list stands for an array wherever x has one."""

    def walk(side: Any, indices: Any) -> list[Any]:
        count = len(jax.tree.leaves(indices))
        if side is None:
            return [None] * count
        if jax.tree_util.all_leaves([side]) or (isinstance(indices, int) and _is_entries(side)):
            return [_as_array(side, infinity)] * count
        if type(side) is dict and type(indices) is dict and set(side) <= set(indices):
            side = dict.fromkeys(indices) | side
        structure: Any
        children, structure = jax.tree.flatten(side, is_leaf=lambda node: node is not side)
        branches = structure.flatten_up_to(indices)
        return [leaf for pair in zip(children, branches, strict=True) for leaf in walk(*pair)]

    try:
        return walk(side, treedef.unflatten(range(treedef.num_leaves)))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} bounds do not fit the structure of x0, {treedef}. Give a number, or a "
            f"tree like x0 with None where there is no bound. ({error})"
        ) from None


def _fitted(name: str, path: str, side: Any, leaf: Any) -> Any:
    """In the leaf's dtype. In a batch, a bound with one more axis has a row for each problem."""
    if not (jnp.issubdtype(side.dtype, jnp.integer) or jnp.issubdtype(side.dtype, jnp.floating)):
        raise TypeError(f"The {name} bound of x0{path} has dtype {side.dtype}. Give real numbers.")
    mapped = isinstance(leaf, Batched) and side.ndim == leaf.ndim + 1
    if not data.broadcasts(side.shape[mapped:], leaf.shape):
        raise ValueError(
            f"The {name} bound of x0{path} has shape {side.shape}, and x0{path} has {leaf.shape}. "
            "Give one number, or one for each entry."
        )
    with np.errstate(all="ignore"):
        side = side.astype(leaf.dtype)
    return Batched(side) if mapped else side


def _refuse_if_empty(treedef: Any, x: Any, lower: list[Any], upper: list[Any]) -> None:
    def empty(leaf: Any, *sides: Any) -> Any:
        # One problem's bounds must not spoil a batch.
        if sides[0] is None or data.is_traced(sides) or Batched in map(type, sides):
            return False
        wrong = data.holds_no_number(*jax.device_get(sides))
        return wrong.any() and np.broadcast_to(wrong, leaf.shape)

    if names := entry_names(treedef.unflatten(map(empty, x, lower, upper))):
        raise ValueError(
            f"The bounds of {names} hold no number: they are crossed or NaN. Give lower <= upper, "
            "with None or an infinity for no bound."
        )


def read_bounds(bounds: Any, manifolds: Any, treedef: Any, x: Any) -> tuple[Any, Any] | None:
    """The lower and the upper side of each leaf, if any has one."""
    if bounds is None:
        return None
    box, names, infinities = _as_box(bounds), Bounds._fields, (-np.inf, np.inf)
    lower, upper = (
        _split_tree(name, side, infinity, treedef)
        if isinstance(box, Bounds)
        else _split_raveled(name, side, infinity, x)
        for name, side, infinity in zip(names, box, infinities, strict=True)
    )
    for index, leaf in enumerate(x):
        sides, path = (lower[index], upper[index]), leaf_path(treedef, index)
        if all(side is None for side in sides):
            continue
        curved = manifolds is not None and not manifolds[index].is_flat
        if curved or leaf.dtype.kind == "c":
            raise ValueError(
                f"x0{path} is {'on a manifold' if curved else 'complex'}, so it cannot have "
                "bounds. Give it None on both sides, and bound the other leaves."
            )
        lower[index], upper[index] = (
            _fitted(name, path, np.array(infinity) if side is None else side, leaf)
            for name, side, infinity in zip(names, sides, infinities, strict=True)
        )
    if all(side is None for side in lower):
        return None
    _refuse_if_empty(treedef, x, lower, upper)
    return tuple(lower), tuple(upper)
