"""Read what optax hands to `init` and `update`."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxls._core.parts import identity_key
from jaxls._linalg.vectors import Vector
from jaxls._methods.steppers.method import Method
from jaxls._problem.objective import Derivatives, Objective, build_objective, comparable
from jaxls._problem.residuals import Fitting, build_residuals


class OfMethod:
    """A function that compares by its method, so that equal solvers are equal static arguments."""

    def __init__(self, method: Method) -> None:
        self.method = method

    def _key(self) -> Any:
        return type(self), identity_key(self.method)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OfMethod) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def leaves_of(tree: Any) -> Vector:
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return tuple(lax.convert_element_type(a, a.dtype) if a.weak_type else a for a in leaves)


def shaped_like(tree: Any, leaves: Vector) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def require_given(**needed: Any) -> None:
    if missing := [name for name, item in needed.items() if item is None]:
        raise TypeError(
            f"update() needs {', '.join(missing)}. Call it as "
            "update(grad, state, params, value=value, grad=grad, value_fn=loss)."
        )


def _with_keywords(function: Any, extra_args: dict[str, Any]) -> tuple[Any, tuple[Any, ...]]:
    """The function and its `args`: those of the extra keywords that it takes."""
    named = list(inspect.signature(function).parameters.values()) if extra_args else []
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in named):
        extra_args = {p.name: extra_args[p.name] for p in named[1:] if p.name in extra_args}
    return (lambda params, keywords: function(params, **keywords)), (extra_args,)


def objective_of(
    value_fn: Any, extra_args: dict[str, Any], treedef: Any, x: Vector, curvature: bool
) -> Objective:
    fun, args = _with_keywords(value_fn, extra_args)
    return comparable(build_objective(fun, Derivatives(), treedef, x, args), x, curvature)


def residuals_of(
    residual_fn: Any, extra_args: dict[str, Any], treedef: Any, x: Vector
) -> Objective:
    fun, args = _with_keywords(residual_fn, extra_args)
    return comparable(build_residuals(fun, Fitting(), treedef, x, args), x, curvature=False)
