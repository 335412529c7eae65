"""Read constraints in the forms that people give them, or say what is wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._inputs import data
from jaxls._tracing.trace import Batched


class Constraint(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper, or fun(x, *args) = equals, entry by entry.

    Attributes:
        fun: Takes what the objective takes, and returns a real array. In `curve_fit` it takes the
            parameters alone.
        lower: None, a number or an array that broadcasts to the function's. It may be traced, or
            −inf.
        upper: The same, for the other side.
        equals: In place of both.

    Examples:
        >>> budget = jaxls.Constraint(jnp.sum, equals=1)
        >>> result = jaxls.minimize(lambda x: x @ x, [0.0, 0.0], constraints=budget)
        >>> result.x.round(3).tolist(), round(float(result.multipliers), 2)
        ([0.5, 0.5], 1.0)

    Reference:
        Birgin & Martínez, Practical Augmented Lagrangian Methods for Constrained Optimization.
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None
    equals: Any = None


def is_constraint(node: Any) -> bool:
    if type(node) is dict:
        return isinstance(node.get("type"), str)
    return isinstance(node, Constraint) or hasattr(node, "lb")


def _raveled(x: Any) -> Any:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _as_constraint(name: str, given: Any) -> Constraint:
    """SciPy's forms take x alone, or their own `args`."""
    if isinstance(given, Constraint):
        return given
    if type(given) is dict:
        if given["type"].lower() not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function 'fun'.")
        fun = lambda x, *_: given["fun"](x, *given.get("args", ()))
        return Constraint(fun, 0, 0 if given["type"].lower() == "eq" else None)
    if hasattr(given, "A"):
        matrix = data.as_sparse(given.A) if data.is_sparse(given.A) else np.asarray(given.A, float)
        return Constraint(lambda x, *_: matrix @ _raveled(x), given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "fun"):
        return Constraint(
            lambda x, *_: jnp.atleast_1d(jnp.asarray(given.fun(x))), given.lb, given.ub
        )
    raise TypeError(f"{name} is a {type(given).__name__}. Pass jaxls.Constraint(fun, upper=...).")


def read_constraints(given: Any) -> tuple[dict[str, Constraint], Any]:
    """Each by the name that a message would give it, and their structure."""
    found, treedef = jax.tree.flatten_with_path(given, is_leaf=is_constraint)
    names = [f"constraints{jax.tree_util.keystr(path)}" for path, _ in found]
    constraints = {name: _as_constraint(name, c) for name, (_, c) in zip(names, found, strict=True)}
    for name, (fun, lower, upper, equals) in constraints.items():
        if not callable(fun):
            raise TypeError(f"The function of {name} is a {type(fun).__name__}. Pass a function.")
        if (equals is None) == (lower is None and upper is None):
            raise ValueError(f"Give {name} either `equals`, or `lower`, `upper` or both.")
    return constraints, treedef


def as_rows(name: str, output: Any) -> Any:
    try:
        rows = jnp.asarray(output)
    except (TypeError, ValueError):
        rows = None
    if rows is None or rows.dtype.kind in "cb":
        raise TypeError(
            f"{name} must return one array of real numbers, to compare with its limits."
        )
    return rows


def read_limits(name: str, constraint: Constraint, shape: Any, dtype: Any, in_batch: bool) -> Any:
    """(lower, upper). In a batch, a limit with one more axis has a row for each problem."""

    def limit(given: Any, infinity: float) -> Any:
        given = infinity if given is None else data.as_array(given, name)
        array = data.namespace(given).asarray(given).astype(dtype)
        mapped = in_batch and array.ndim == len(shape) + 1
        if not data.broadcasts(array.shape[mapped:], shape):
            raise ValueError(
                f"{name} returns shape {shape}, and a limit has shape {array.shape}. Give one "
                "number, or one for each entry."
            )
        return Batched(array) if mapped else array

    _, lower, upper, equals = constraint
    sides = (lower, upper) if equals is None else (equals, equals)
    lower, upper = map(limit, sides, (-np.inf, np.inf))
    known = isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)
    if known and np.any(data.holds_no_number(lower, upper)):
        raise ValueError(
            f"The limits of {name} hold no number: they are crossed or NaN. Give lower <= upper, "
            "with None or an infinity for no limit."
        )
    return lower, upper
