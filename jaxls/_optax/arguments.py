"""Read what optax hands to `init` and `update`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxls._core.options import Options
from jaxls._core.parts import identity_key
from jaxls._inputs import outputs
from jaxls._linalg.vectors import Vector
from jaxls._methods.steppers.method import Method, derivatives_for
from jaxls._problem.function import trace_function
from jaxls._problem.problem import Problem
from jaxls._problem.residuals import trace_residuals

FREEZE_INSTEAD = (
    "To train only some leaves, use optax.chain(optax.freeze(mask), ...) with no optax.masked or "
    "optax.partition, or pass a function that puts the hidden leaves back."
)


class OfMethod:
    """A function that compares by its method, so that equal solvers are equal static arguments."""

    def __init__(self, method: Any) -> None:
        self.method = method

    def _key(self) -> Any:
        return type(self), identity_key(self.method)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OfMethod) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class LossArguments(NamedTuple):
    """The keywords of an `update`."""

    value: Any
    grad: Any
    value_fn: Any
    has_aux: bool
    extra_args: dict[str, Any]


class UpdateOnLoss(OfMethod):
    def advance(
        self, updates: Any, state: Any, params: Any, given: LossArguments
    ) -> tuple[Vector, Any]:
        """The updates of the trained leaves, and the next state."""
        raise NotImplementedError

    def __call__(
        self,
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        has_aux: bool = False,
        **extra_args: Any,
    ) -> tuple[Any, Any]:
        if not leaves_of(updates):
            return updates, state
        given = LossArguments(value, grad, value_fn, has_aux, extra_args)
        leaves, state = self.advance(updates, state, params, given)
        return with_leaves(params, leaves), state


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def has_masked(params: Any) -> bool:
    return any(map(is_masked, jax.tree.leaves(params, is_masked)))


def is_placeholder(params: Any) -> bool:
    """Whether `optax.tree_map_params` is asking which parts of a state are like the parameters."""
    kinds: list[type] = []
    optax.tree_map_params(lambda given: kinds.append(type(given)), None, None)
    return type(params) in kinds


def _is_trained(leaf: Any) -> bool:
    """An array of integers or keys is a constant."""
    return not hasattr(leaf, "dtype") or jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)


def trained(params: Any, tree: Any) -> Any:
    """`tree`, which is like `params`, without the leaves that are masked or constant there."""
    keep = lambda p, leaf: p if is_masked(p) else leaf if _is_trained(p) else None
    return jax.tree.map(keep, params, tree, is_leaf=is_masked)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
    a = jnp.asarray(leaf, float if type(leaf) is int else None)
    return lax.convert_element_type(a, a.dtype) if a.weak_type else a


def leaves_of(params: Any, tree: Any = None) -> Vector:
    """The trained leaves of `params`, or those of a `tree` like it."""
    return tuple(map(_as_array, jax.tree.leaves(trained(params, params if tree is None else tree))))


def changed_leaves(params: Any, updates: Any, grad: Any) -> tuple[Any, ...]:
    """Those of `updates`, with None for each that is the very leaf of `grad`."""
    pairs = zip(*(jax.tree.leaves(trained(params, tree)) for tree in (updates, grad)), strict=True)
    return tuple(None if a is b else _as_array(a) for a, b in pairs)


def with_leaves(params: Any, leaves: Any, constant: Callable[[Any], Any] = jnp.zeros_like) -> Any:
    """`params` with these trained leaves. By default it is an update, which keeps the others."""
    each = iter(leaves)
    return jax.tree.map(lambda p: next(each) if _is_trained(p) else constant(p), params)


def require_given(**needed: Any) -> None:
    if missing := [name for name, item in needed.items() if item is None]:
        raise TypeError(
            f"update() needs {', '.join(missing)}. Call it as "
            "update(grad, state, params, value=value, grad=grad, value_fn=loss)."
        )


def keywords_for(function: Any, extra_args: dict[str, Any]) -> dict[str, Any]:
    """Those of the extra keywords that the function takes."""
    named = list(inspect.signature(function).parameters.values()) if extra_args else []
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in named):
        return extra_args
    return {p.name: extra_args[p.name] for p in named[1:] if p.name in extra_args}


def problem_of(
    method: Method,
    function: Any,
    extra_args: dict[str, Any],
    params: Any,
    has_aux: bool = False,
    jac_fn: Any = None,
) -> Problem:
    """`function` is the loss, or the residuals for a method that uses those, or None."""
    x, treedef = leaves_of(params), jax.tree.structure(trained(params, params))
    problem, learner = method.problem(None, treedef, x), method.stepper.learner
    if function is None:
        return problem
    tracer: Any = trace_residuals if learner.uses_residuals else trace_function
    read = outputs.residuals_and_aux if learner.uses_residuals else outputs.value_and_aux
    whole = lambda p: with_leaves(params, jax.tree.leaves(p), lambda constant: constant)
    # The metrics are dropped before they are traced, so they may be anything and cost nothing.
    fun = lambda p, own, _: read(function(whole(p), **own), has_aux)[0]
    structure: Any = jax.tree.structure(params)
    is_block = lambda node: structure == jax.tree.structure(node)
    of_trained = lambda node: trained(params, node) if is_block(node) else node
    jac = lambda p, _, own: jax.tree.map(of_trained, jac_fn(whole(p), **own), is_leaf=is_block)
    options = Options(jac=jac_fn and jac)
    args = tuple(keywords_for(f, extra_args) if f else {} for f in (function, jac_fn))
    try:
        objective = tracer(fun, treedef, x, args, options, derivatives_for(learner), problem.space)
    except Exception as error:
        if has_masked(params):
            error.add_note(f"A mask hides some leaves from this function. {FREEZE_INSTEAD}")
        raise
    return dataclasses.replace(problem, objective=objective)
