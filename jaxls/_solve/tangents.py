"""Derivatives of a function of a solve's data, in both modes, whichever the function allows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._core.parts import Skeleton, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem import autodiff
from jaxls._tracing.trace import works

# (operands, cotangent) ↦ a number whose gradient in the operands is the cotangent's pullback
Pairing = Callable[[list[Any], Any], Array]


def _is_inexact(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(
        jax.typeof(leaf).dtype if not hasattr(leaf, "dtype") else leaf.dtype, jnp.inexact
    )


def _linear(forward: Any, backward: Any, vector: Any, scale: Any = 1) -> Any:
    """`forward(vector)`, with `backward` for its transpose. Neither need look linear to JAX."""
    matvec = lambda u: jax.tree.map(lambda a: a * jnp.asarray(scale).astype(a.dtype), u)
    return lax.custom_linear_solve(
        matvec, vector, lambda _, b: forward(b), lambda _, b: backward(b), symmetric=True
    )


@jax.custom_jvp
def _one_with_no_derivative(witness: Array) -> Array:
    return jnp.ones_like(witness)


_one_with_no_derivative.defjvps(lambda tangent, *_: jnp.nan * tangent)


def _witness(vs: Vector) -> Array:
    """A number that depends on every entry."""
    return sum(jnp.sum(a * z).real for a, z in zip(vs, vec.noise_like(vs), strict=True))  # type: ignore[return-value]


def _by_differences(function: Operator, at: Vector) -> Operator:
    of_flat = lambda flat: vec.ravel(function(vec.unravel(flat, at)))
    product = autodiff.differenced_product(of_flat, vec.ravel(at))
    like = jax.eval_shape(function, at)
    return lambda v: vec.unravel(product(vec.ravel(v)), like)


def _by_entries(push: Operator, at: Vector) -> Operator:
    def pull(cotangent: Vector) -> Vector:
        entry = lambda axis: vec.dot(vec.conj(cotangent), push(vec.unravel(axis, at)))
        return vec.conj(vec.unravel(autodiff.one_by_one(entry, vec.ravel(at)), at))

    return pull


def _derivative(function: Operator, at: Vector, along: Vector, pairing: Any) -> Vector:
    like = vec.each(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, at))
    push = lambda v: jax.jvp(function, (at,), (v,))[1]
    pull = lambda cotangent: jax.vjp(function, at)[1](cotangent)[0]
    pushes, pulls = works(push, along), works(pull, jax.eval_shape(function, at))
    if pushes and pulls:
        return push(along)
    if not pushes:
        push = _by_differences(function, at)  # type: ignore[assignment]
    if not pulls:
        pull = lambda cotangent: jax.grad(pairing)(at, cotangent)
        if pairing is None or not works(pull, like):
            pull = _by_entries(push, at)  # type: ignore[assignment]
    # JAX transposes only square maps, with every input linear. These have no
    # derivatives of their own, so a second derivative is NaN.
    return _linear(
        lambda pair: (vec.zeros_like(along), push(pair[0])),
        lambda pair: (pull(pair[1]), like),
        (along, vec.each(lambda a: a + (0 * _witness(along)).astype(a.dtype), like)),
        _one_with_no_derivative(_witness(at)),
    )[1]


def tangent_of(
    function: Callable[[list[Any]], Any],
    operands: list[Any],
    tangents: list[Any],
    trusted: Array,
    pairing: Pairing | None = None,
) -> Any:
    """The derivative of `function(operands)` along `tangents`, or NaN unless it is `trusted`.

    A zero stays zero even then, so that a failed problem that is masked out spoils nothing.
    """
    zero = jax.custom_derivatives.SymbolicZero
    moving = [k for k, t in enumerate(tangents) if not isinstance(t, zero) and _is_inexact(t)]
    shapes, tree = jax.tree.flatten(jax.eval_shape(function, operands))
    kept = [k for k, shape in enumerate(shapes) if _is_inexact(shape)]

    def with_values(values: Vector) -> list[Any]:
        replaced = dict(zip(moving, values, strict=True))
        return [replaced.get(*pair) for pair in enumerate(operands)]

    def of_moving(values: Vector) -> Vector:
        leaves = jax.tree.leaves(function(with_values(values)))
        return tuple(leaves[k] for k in kept)

    changes = [
        jnp.zeros(a.shape, a.dtype) if _is_inexact(a) else np.zeros(a.shape, jax.dtypes.float0)
        for a in shapes
    ]
    if moving and kept:
        at, along = (tuple(jnp.asarray(each[k]) for k in moving) for each in (operands, tangents))
        of_values = pairing and (
            lambda values, u: pairing(with_values(tuple(values)), jax.tree.unflatten(tree, u))
        )
        found = _derivative(of_moving, at, select(trusted, along, vec.zeros_like(at)), of_values)
        to_nan = lambda b: jnp.where(trusted | (b == 0), 0, jnp.nan).astype(b.dtype)
        alarm = _linear(to_nan, to_nan, _witness(along))
        for k, change in zip(kept, found, strict=True):
            changes[k] = jnp.where(trusted, change, alarm.astype(change.dtype))
    return jax.tree.unflatten(tree, changes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _known(function: Any, skeleton: Skeleton, operands: Any, value: Any, trusted: Array) -> Any:
    return value


def _known_jvp(function: Any, skeleton: Skeleton, primals: Any, tangents: Any) -> Any:
    of_operands = lambda operands: function(*skeleton.fill(operands))
    change = tangent_of(of_operands, primals[0], tangents[0], primals[2])
    return _known(function, skeleton, *primals), change


_known.defjvp(_known_jvp, symbolic_zeros=True)


def with_derivative(value: Any, trusted: Any, function: Callable[..., Any], *inputs: Any) -> Any:
    """`value`, with the derivative of `function(*inputs)`. That is called only when needed."""
    return _known(function, *split(inputs), value, jnp.asarray(trusted))


def constant(tree: Any) -> Any:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, Array) else a, tree)
