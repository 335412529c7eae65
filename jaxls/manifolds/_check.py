"""Test a manifold's methods against one another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls.manifolds._base import Manifold, real_inner


def _gap(a: Array, b: Array) -> Array:
    return jnp.max(jnp.abs(a - b)) / jnp.maximum(jnp.max(jnp.abs(b)), 1)


def _errors(manifold: Manifold, x: Array, key: Array) -> dict[str, Array]:
    m, real = manifold, jnp.finfo(x.dtype).dtype
    a, b, c = jax.random.normal(key, (3, *x.shape), x.dtype)
    u, v = (m.tangent(x, w) / 2 / x.size**0.5 for w in (a, b))
    h, zero = float(jnp.finfo(x.dtype).eps) ** (1 / 3), jnp.zeros((), real)
    y, velocity = m.curve(x, v, zero + 0.5)

    def difference(function: Any, t: float) -> Array:
        ahead, behind = (function(m.retract(x, (t + s) * v)) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    def cost(point: Array) -> Array:
        # Unchanged by mixing columns, so that it is also a function of subspaces.
        overlap = (
            jnp.sum(jnp.conj(c) * point, 0)
            if x.ndim < 2
            else jnp.swapaxes(c.conj(), -1, -2) @ point
        )
        return real_inner(overlap, overlap) / x.size

    def euclidean(point: Array) -> Array:
        return jnp.conj(jax.grad(cost)(point))

    def hessian(w: Array) -> Array:
        ambient, product = jax.jvp(euclidean, (x,), (w,))
        return m.hessian(x, ambient, product, w)

    def along_curve(point: Array) -> Array:
        return m.inner(point, *(m.gradient(point, euclidean(point)),) * 2) / 2

    grad = m.gradient(x, euclidean(x))
    moved = m.transport(x, y, u)
    far = m.project(x + a)
    return {
        "random and project give points": 1 - (m.contains(x) & m.contains(far)).astype(real),
        "project keeps points": _gap(m.project(x), x),
        "tangent is a projection": _gap(m.tangent(x, v), v),
        "tangent is orthogonal": _gap(
            real_inner(m.tangent(x, a), b), real_inner(a, m.tangent(x, b))
        ),
        "inner is symmetric": _gap(m.inner(x, u, v), m.inner(x, v, u)),
        "retract(x, 0) is x": _gap(m.retract(x, 0 * v), x),
        "retract starts along v": _gap(difference(lambda point: point, 0.0), v),
        "retract gives points": 1 - m.contains(m.retract(x, 4 * v)).astype(real),
        "curve follows retract": _gap(y, m.retract(x, v / 2)),
        "curve's velocity": _gap(velocity, difference(lambda point: point, 0.5)),
        "transport gives tangents": _gap(m.tangent(y, moved), moved),
        "transport to x keeps v": _gap(m.transport(x, x, u), u),
        "gradient is tangent": _gap(m.tangent(x, grad), grad),
        "gradient gives the slope": _gap(m.inner(x, grad, v), difference(cost, 0.0)),
        "hessian is tangent": _gap(m.tangent(x, hessian(v)), hessian(v)),
        "hessian is symmetric": _gap(m.inner(x, hessian(u), v), m.inner(x, u, hessian(v))),
        "hessian gives the gradient's change": _gap(
            m.inner(x, hessian(v), grad), difference(along_curve, 0.0)
        ),
    }


def check_manifold(
    manifold: Manifold, shape: tuple[int, ...], dtype: Any = float, *, seed: int = 0
) -> dict[str, float]:
    """Test a manifold's identities at a random point, with derivatives by central differences.

    Args:
        manifold: The manifold to test.
        shape: The shape of a point.
        dtype: The dtype of a point. Float64 gives the sharper test.
        seed: Chooses the point and the tangent vectors.

    Returns:
        The error in each identity. Each is under ε^(1/3).

    Raises:
        AssertionError: Naming each identity that fails.

    Examples:
        >>> errors = jaxls.manifolds.check_manifold(jaxls.manifolds.Sphere(), (4,))
        >>> max(errors.values()) < 1e-2
        True

    Reference:
        Boumal, An Introduction to Optimization on Smooth Manifolds, sections 4.8 and 6.8.
    """
    first, second = jax.random.split(jax.random.key(seed))
    x = manifold.random(first, shape, dtype)
    errors = {
        name: float(error)
        for name, error in jax.jit(_errors, static_argnums=0)(manifold, x, second).items()
    }
    limit = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    if failed := [
        f"{name} (error {error:.1e})" for name, error in errors.items() if not error <= limit
    ]:
        raise AssertionError(f"{manifold!r} fails: {'; '.join(failed)}.")
    return errors
