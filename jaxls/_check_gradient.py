"""`check_gradient`: compare a gradient with finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import call_compiled
from jaxls._core.vectors import Vector
from jaxls._drivers.inputs import as_args, flatten_start
from jaxls._drivers.objective import Derivatives, Objective, build_objective

_MAX_CHECKED_AXES = 100


class GradientCheck(NamedTuple):
    """What `check_gradient` returns.

    Attributes:
        ok: Whether every slope agrees with its difference, within the error of differencing.
        error: The largest disagreement, relative to the largest slope.
        slopes: The gradient's slope along each direction tried.
        differences: The finite differences along them.
    """

    ok: Array
    error: Array
    slopes: Array
    differences: Array


def _compare_slopes(objective: Objective, x: Vector) -> GradientCheck:
    value, grad, _ = objective(x)
    n, dtype, eps = vec.dimension(x), vec.scalar_dtype(x), vec.epsilon((*x, value))
    flat = vec.ravel(x)
    sizes = jnp.where(flat == 0, linalg.magnitude(flat), jnp.abs(flat))
    spacings = eps ** (1 / 3) * jnp.asarray([100, 10, 1, 0.1], dtype)

    def compare(index: Array) -> tuple[Array, Array, Array]:
        v = (
            (jnp.arange(n, dtype=jnp.int32) == index).astype(dtype)
            if n <= _MAX_CHECKED_AXES
            else vec.ravel(vec.noise_like(x, index))
        )
        size = jnp.sum(v * sizes) if n <= _MAX_CHECKED_AXES else jnp.mean(sizes)

        def central(spacing: Array) -> Array:
            h = spacing * size
            ahead, behind = lax.map(
                lambda s: objective(vec.unravel(flat + s * v, x))[0], jnp.stack([h, -h])
            )
            return (ahead - behind).astype(dtype) / (2 * h)

        # Trust the spacing at which two neighbours agree best.
        estimates = lax.map(central, spacings)
        doubts = jnp.abs(jnp.diff(estimates)) + 4 * eps * jnp.abs(value).astype(dtype) / (
            spacings[1:] * size
        )
        best = jnp.argmin(jnp.where(jnp.isnan(doubts), jnp.inf, doubts))
        return jnp.sum(v * vec.ravel(grad)), estimates[best + 1], doubts[best]

    slopes, differences, doubts = lax.map(
        compare, jnp.arange(n if n <= _MAX_CHECKED_AXES else 10, dtype=jnp.int32)
    )
    gaps = jnp.abs(slopes - differences)
    ok = jnp.all(gaps <= 10 * doubts + eps**0.4 * jnp.abs(differences))
    return GradientCheck(
        ok, jnp.max(gaps) / linalg.magnitude(jnp.stack([slopes, differences])), slopes, differences
    )


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> GradientCheck:
    """Compare a gradient with the central differences (f(x + h·v) − f(x − h·v)) / 2h.

    It tries every axis for up to 100 unknowns, and ten random directions for more.

    Args:
        fun: The objective.
        x: The point. Choose one where the gradient is not 0.
        args: Further arguments of `fun`.
        jac: The gradient, as for `minimize`. By default it is `jax.grad`, which tests any
            `custom_vjp` or `custom_jvp` rule inside `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.

    Examples:
        >>> bool(jaxls.check_gradient(jnp.sin, 1.0, jac=jnp.cos).ok)
        True
        >>> bool(jaxls.check_gradient(jnp.sin, 1.0, jac=jnp.sin).ok)
        False

    Reference:
        Nocedal & Wright, Numerical Optimization, section 8.1.
    """
    leaves, treedef = flatten_start(x, "x")
    objective = build_objective(fun, treedef, leaves, as_args(args), Derivatives(has_aux, jac))
    return call_compiled(_compare_slopes, objective, leaves)
