"""Parts are frozen pytrees: array options are operands, and all others are compared by value."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.keys import ByIdentity, hashable

Class = TypeVar("Class", bound=type)
MAX_COMPILED = 256  # programs, after which the least recently used is dropped


@dataclass_transform(frozen_default=True)
def part(cls: Class) -> Class:
    """Make `cls` a frozen dataclass and a pytree of its fields."""
    names = [field.name for field in dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))]  # type: ignore[var-annotated]
    # Not `register_dataclass`: its structures compare equal across classes of equal length.
    jax.tree_util.register_pytree_node(
        cls,
        lambda node: ([getattr(node, name) for name in names], cls),
        lambda _, fields: cls(*fields),
    )
    return cls


_NUMPY = np.ndarray, np.generic
# Asking whether something is a `jax.Array` is slow enough to show in a small solve.
_PLAIN = frozenset({bool, int, float, str, type(None), jax.tree_util.PyTreeDef})


def is_array(value: Any) -> bool:
    if type(value) in _PLAIN:
        return False
    if isinstance(value, _NUMPY):
        return value.dtype.kind not in "OUS"
    return isinstance(value, jax.Array)


class Number:
    """Marks a Python number as an operand. It keeps its weak type, and needs no device array."""

    def __init__(self, value: complex) -> None:
        self.value = value


def _is_operand(value: Any) -> bool:
    return is_array(value) or isinstance(value, Number)


class Skeleton(NamedTuple):
    """A tree without its operands. Equal skeletons share a compilation."""

    treedef: Any
    statics: tuple[tuple[type, Any] | None, ...]

    def fill(self, operands: Any) -> Any:
        remaining = iter(operands)
        leaves = [next(remaining) if slot is None else slot[1] for slot in self.statics]
        return self.treedef.unflatten(
            leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves
        )

    def refill(self, operands: Any) -> Any:
        """A tree to be split again, in which Python's numbers are still operands."""
        return self.fill(a if is_array(a) else Number(a) for a in operands)


def split(tree: Any, is_operand: Callable[[Any], bool] = _is_operand) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    statics: list[tuple[type, Any] | None] = []
    operands = []
    for leaf in leaves:
        if is_operand(leaf):
            statics.append(None)
            operands.append(leaf.value if isinstance(leaf, Number) else leaf)
        else:
            statics.append((type(leaf), hashable(leaf)))
    return Skeleton(treedef, tuple(statics)), operands


def identity_key(tree: Any) -> Any:
    """Equal for trees with equal options and the very same arrays."""
    skeleton, operands = split(tree)
    return skeleton, tuple(map(ByIdentity, operands))


def options_as(dtype: Any, tree: Any) -> Any:
    """`tree` with its float array options in `dtype`, so that they promote nothing."""

    def cast(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.int32)

    return jax.tree.map(cast, tree)


def require(holds: Callable[..., Any], rule: str, **values: Any) -> None:
    """Refuse options for which `holds(*values)` is false. Traced values are not checked."""
    if any(isinstance(value, jax.core.Tracer) for value in values.values()):
        return
    plain = [np.asarray(value) for value in values.values()]
    if any(value.dtype.kind in "OUS" for value in plain) or not np.all(holds(*plain)):
        given = ", ".join(f"{name}={value!r}" for name, value in values.items())
        raise ValueError(f"Got {given}. Choose {rule}.")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"Got {name}={value!r}. Choose one of {', '.join(map(repr, choices))}.")


def require_size(name: str, value: Any) -> None:
    """Refuse anything but a positive Python integer for an option that sets a shape."""
    if is_array(value) and not isinstance(value, np.integer):
        raise TypeError(
            f"`{name}` sets an array's size, so it must be a Python int. With "
            f"optax.inject_hyperparams, pass static_args=({name!r},)."
        )
    require(lambda n: n.dtype.kind in "iu" and n >= 1, "an integer of 1 or more", **{name: value})


def require_part(name: str, value: Any, method: str, example: str) -> None:
    if isinstance(value, type) or not hasattr(value, method):
        raise TypeError(f"Got {name}={value!r}. Pass a built part, such as {name}={example}.")


def as_operand(value: Any) -> Any:
    """A number as an array, without compiling anything."""
    if isinstance(value, jax.Array):
        return value
    return np.asarray(value, jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))
