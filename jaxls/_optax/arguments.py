"""Read what optax hands to `init` and `update`."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxls._core.options import Options
from jaxls._core.parts import identity_key
from jaxls._linalg.vectors import Vector
from jaxls._methods.steppers.method import Method, derivatives_for
from jaxls._problem.function import trace_function
from jaxls._problem.problem import Problem
from jaxls._problem.residuals import trace_residuals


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


def problem_of(method: Method, function: Any, extra_args: dict[str, Any], params: Any) -> Problem:
    """`function` is the loss, or the residuals for a method that uses those, or None."""
    x, treedef, learner = leaves_of(params), jax.tree.structure(params), method.stepper.learner
    problem = method.problem(None, treedef, x)
    if function is None:
        return problem
    tracer: Any = trace_residuals if learner.uses_residuals else trace_function
    fun, args = _with_keywords(function, extra_args)
    objective = tracer(fun, treedef, x, args, Options(), derivatives_for(learner), problem.space)
    return dataclasses.replace(problem, objective=objective)
