"""What a manifold provides, with defaults for one that sits in Euclidean space."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import identity_key


def real_inner(u: Array, v: Array) -> Array:
    return jnp.sum(jnp.real(jnp.conj(u) * v))


def as_float(x: Any) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def tolerance(x: Array, tol: float | None) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.5 if tol is None else tol


class Manifold:
    """Subclass this and write `project` and `tangent`; every other method has a default.

    The defaults suit a submanifold of Euclidean space with the inherited metric. Points and tangent
    vectors are arrays of one shape. Attributes are options: arrays among them are traced, and the
    others are compared by value.

    Examples:
        >>> class Simplex(jaxls.manifolds.Manifold):  # the plane where the entries sum to 1
        ...     def project(self, x):
        ...         return x - x.mean() + 1 / x.size
        ...     def tangent(self, x, v):
        ...         return v - v.mean()
        >>> result = jaxls.minimize(lambda x: x @ x, jnp.array([1.0, 0.0]), manifold=Simplex())
        >>> result.x.round(3).tolist()
        [0.5, 0.5]

    Reference:
        Absil, Mahony & Sepulchre, Optimization Algorithms on Matrix Manifolds.
    """

    is_flat: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        def unflatten(aux: Any, values: Any) -> "Manifold":
            manifold = object.__new__(cls)
            vars(manifold).update(zip(aux[1], values, strict=True))
            return manifold

        jax.tree_util.register_pytree_node(
            cls, lambda m: (tuple(vars(m).values()), (cls, tuple(vars(m)))), unflatten
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Manifold) and identity_key(self) == identity_key(other)

    def __hash__(self) -> int:
        return hash(identity_key(self))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"

    def project(self, x: Array) -> Array:
        """A point of the manifold near the array `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")

    def tangent(self, x: Array, v: Array) -> Array:
        """The orthogonal projection of the array `v` onto the tangent space at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define tangent(x, v).")

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        """The metric at `x`, summed over any leading axes."""
        return real_inner(u, v)

    def gradient(self, x: Array, grad: Array) -> Array:
        """The Riemannian gradient, from the Euclidean one."""
        return self.tangent(x, grad)

    def hessian(self, x: Array, grad: Array, product: Array, v: Array) -> Array:
        """The Riemannian Hessian times `v`, from the Euclidean gradient and product with `v`."""
        return self.tangent(x, jax.jvp(self.gradient, (x, grad), (v, product))[1])

    def retract(self, x: Array, v: Array) -> Array:
        """The point reached from `x` along the tangent vector `v`."""
        return self.project(x + v)

    def curve(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        """`retract(x, t·v)` and its derivative with respect to the real number `t`."""
        t = jnp.asarray(t, jnp.finfo(x.dtype).dtype)
        return jax.jvp(lambda t: self.retract(x, t.astype(v.dtype) * v), (t,), (jnp.ones_like(t),))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Carry the tangent vector `v` from `x` to `y`."""
        return self.tangent(y, v)

    def random(self, key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
        """A random point of this shape."""
        return self.project(jax.random.normal(key, shape, dtype))

    def contains(self, x: Array, tol: float | None = None) -> Array:
        """Whether `x` is on the manifold within `tol`, by default √ε, relative to its size."""
        x = as_float(x)
        return jnp.all(jnp.abs(self.project(x) - x) <= tolerance(x, tol) * jnp.max(jnp.abs(x)))

    def requirement(self, shape: tuple[int, ...], dtype: Any) -> str | None:
        """What an array of this shape and dtype lacks to be a point, or None."""
        return None


class Euclidean(Manifold):
    """Flat space, for the free parameters in a product of manifolds.

    Examples:
        >>> from jaxls.manifolds import Euclidean, SpecialOrthogonal
        >>> pose = {"rotation": SpecialOrthogonal(), "shift": Euclidean()}

    Reference:
        Absil, Mahony & Sepulchre, section 3.1.
    """

    is_flat: ClassVar[bool] = True

    def project(self, x: Array) -> Array:
        return as_float(x)

    def tangent(self, x: Array, v: Array) -> Array:
        return v
