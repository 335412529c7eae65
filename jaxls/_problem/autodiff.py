"""The ways to differentiate a function, from the cheapest to the one that asks least of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector

WithAux = Callable[[Vector], tuple[Array, Any]]
Flat = Callable[[Array], Array]
# Passes that run side by side. Each holds its own copy of the function's intermediate values.
_MOST_AT_ONCE = 512
_ROWS_AT_ONCE = 16
MOST_ROWS = 1024  # for a reverse pass each. That takes time in proportion to rows².


def one_by_one(function: Flat, like: Array, at_once: int | None = None) -> Array:
    """`function` of each unit vector like `like`, in rows."""
    numbers = jnp.arange(len(like), dtype=jnp.int32)
    along = lambda k: function(jnp.zeros_like(like) + (numbers == k).astype(like.dtype))
    return lax.map(along, numbers, batch_size=at_once)


def side_by_side(function: Flat, like: Array) -> Array:
    if vec.exceeds(len(like), _MOST_AT_ONCE):
        return one_by_one(function, like, _MOST_AT_ONCE)
    return jax.vmap(function)(jnp.eye(len(like), dtype=like.dtype))


MAPS = side_by_side, one_by_one  # the second for a function that `vmap` refuses


def _reverse_gradient(function: WithAux, x: Vector) -> tuple[Array, Vector, Any]:
    (value, aux), grad = jax.value_and_grad(function, has_aux=True)(x)
    return value, vec.conj(grad), aux


def _forward_gradient(each: Any, function: WithAux, x: Vector) -> tuple[Array, Vector, Any]:
    flat, of_flat = vec.ravel(x), lambda flat: function(vec.unravel(flat, x))[0]
    value, aux = function(x)
    return value, vec.unravel(each(forward_product(of_flat, flat), flat), x), aux


def gradients(function: WithAux, autodiff: str) -> list[Any]:
    """Ways to the value, the gradient and the auxiliary output."""
    forward = [functools.partial(_forward_gradient, each, function) for each in MAPS]
    reverse: list[Any] = [functools.partial(_reverse_gradient, function)]
    return forward + reverse if autodiff == "forward" else reverse + forward


def products(gradient: Operator) -> list[Any]:
    """Ways to the Hessian's product: forward over the gradient, or reverse, as it is symmetric."""

    def reverse(x: Vector) -> Operator:
        pull = jax.vjp(gradient, x)[1]
        return lambda v: vec.conj(pull(vec.conj(v))[0])

    return [lambda x: jax.linearize(gradient, x)[1], reverse]


def symmetric_matrix(each: Any, operator: Operator, x: Vector) -> Array:
    column = lambda axis: vec.ravel(operator(vec.unravel(axis, x)))
    return linalg.symmetrize(each(column, vec.ravel(x)))


def hessians(product: Callable[[Vector], Operator]) -> list[Any]:
    return [lambda x, each=each: symmetric_matrix(each, product(x), x) for each in MAPS]


def forward_product(function: Flat, flat: Array) -> Flat:
    """v ↦ J·v."""
    return lambda v: jax.jvp(function, (flat,), (v,))[1]


def transposed_product(function: Flat, flat: Array) -> Flat:
    """v ↦ J·v by reverse mode alone: the pullback is linear, so its own pullback is J."""
    values, pull = jax.vjp(function, flat)
    push = jax.vjp(pull, jnp.ones_like(values))[1]
    return lambda v: push((v,))[0]


def differenced_product(function: Flat, flat: Array) -> Flat:
    """v ↦ J·v by central differences, over ε^⅓ of each variable's size."""
    sizes = jnp.where(flat == 0, linalg.magnitude(flat), jnp.abs(flat))
    share = float(jnp.finfo(flat.dtype).eps) ** (1 / 3)

    def product(v: Array) -> Array:
        step = vec.ratio(share, jnp.max(jnp.abs(v) / sizes), 1.0)
        ahead, behind = lax.map(lambda t: function(flat + t * v), jnp.stack([step, -step]))
        return (ahead - behind) / (2 * step).astype(ahead.dtype)

    return product


def by_rows(function: Flat, flat: Array) -> Array:
    """Jᵀ from one reverse pass for each row."""
    values, pull = jax.vjp(function, flat)
    return one_by_one(lambda row: pull(row)[0], values, min(_ROWS_AT_ONCE, len(values))).T
