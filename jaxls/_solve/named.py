"""A solver's state as a flat dictionary, which needs no template to be read.

The keys are the paths of the fields of `State`. If one is renamed, raise `VERSION` and convert.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxls._core.packing import Packed
from jaxls._core.printing import is_concrete
from jaxls._solve.saved import IN_OUTER, ConstrainedState, is_primal_dual, load

VERSION = 1
_OF_PRIMAL_DUAL = {f"outer.{old}": f"outer.{new}" for new, old in IN_OUTER.items()}
_OF_PRIMAL_DUAL["trials.direction"] = "outer.lengths"
# A call with another rule or search may lack these.
_OPTIONAL = "rule", "lowest", "history"


def _key(path: Any, prefix: str = "") -> str:
    return prefix + jax.tree_util.keystr(path, simple=True, separator=".")


def _renamed(named: Mapping[str, Any], names: dict[str, str]) -> dict[str, Any]:
    def new(key: str) -> str:
        head = ".".join(key.split(".")[:2])
        return names.get(head, head) + key.removeprefix(head)

    return {new(key): named[key] for key in named}


def to_names(saved: Any) -> dict[str, Any]:
    """From the layout of `saved.py`, in any format."""
    solve, outer = saved if isinstance(saved, ConstrainedState) else (saved, None)
    loaded = load
    for _ in np.shape(solve.status):
        loaded = jax.vmap(loaded)
    named = {"version": np.full(np.shape(solve.status), VERSION, np.int32)}
    for prefix, tree in (("", loaded(solve)), ("outer.", outer)):
        named |= {_key(path, prefix): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    is_renamed = outer and is_concrete(outer.rounds) and np.all(is_primal_dual(outer))
    return _renamed(named, _OF_PRIMAL_DUAL) if is_renamed else named


def from_names(named: Mapping[str, Any], like: Packed) -> Any:
    """In the layout of `saved.py`. `like` is a state of the call, which gives the structure."""
    version = named.get("version", VERSION + 1)
    if not isinstance(version, jax.core.Tracer) and np.max(version) > VERSION:
        raise ValueError(
            "Pass what `named_state` gave. If a later jaxls wrote it, upgrade this one."
        )
    batch = np.ndim(version)
    named = _renamed(named, {new: old for old, new in _OF_PRIMAL_DUAL.items()})

    def filled(tree: Any, prefix: str) -> Any:
        def leaf(path: Any, like: Any) -> Any:
            found: Any = named.get(key := _key(path, prefix))
            if found is not None and not isinstance(found, jax.Array):
                found = np.asarray(found)
                # NumPy saves bfloat16 as two bytes with no type.
                found = found.view(like.dtype) if found.dtype == np.dtype("V2") else found
            fits = found is not None and found.dtype.itemsize >= like.dtype.itemsize
            if not fits or (found.shape[batch:] != like.shape and not key.startswith("history")):
                raise ValueError(
                    f"The saved state has no {key!r} of type {like.dtype}{list(like.shape)}. Use "
                    "the method, shapes, dtypes and constraints of the solve that it came from."
                )
            return found.astype(like.dtype)

        return jax.tree.map_with_path(leaf, tree)

    tree = jax.eval_shape(Packed.tree, like)
    state, outer = tree if len(tree) == 2 else (tree, None)
    groups = {key.split(".")[0] for key in named}
    if ("outer" in groups) != (outer is not None):
        raise ValueError("The saved state does not fit this call. Give the same constraints.")
    state = filled(state._replace(**{name: None for name in _OPTIONAL if name not in groups}), "")
    return like.view(state if outer is None else (state, filled(outer, "outer.")))
