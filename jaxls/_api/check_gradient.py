"""`check_gradient`: compare a gradient with finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._api.calls import trace_problem
from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._core.printing import is_concrete, sentences
from jaxls._inputs.start import flatten_start
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point
from jaxls._verify.certificate import neighbour, unexplained
from jaxls._verify.thresholds import NEIGHBOURS

_MAX_CHECKED_AXES = 100
_RANDOM_DIRECTIONS = 10
_SPACINGS = 10
_DOUBTS = 10  # a gap this many times the error of differencing is a disagreement


class GradientCheck(NamedTuple):
    """What `check_gradient` returns.

    Attributes:
        ok: Whether every slope agrees with its difference, within the error of differencing.
        error: The largest disagreement, relative to the largest slope, or 0 if differences are
            too coarse to show any.
        slopes: The gradient's slope along each direction tried.
        differences: The finite differences along them.
    """

    ok: Array
    error: Array
    slopes: Array
    differences: Array

    @property
    def message(self) -> str:
        """The outcome in a sentence. For a batch, one for each outcome."""
        return sentences(self, self.ok, _explain)

    def __repr__(self) -> str:
        return self.message if is_concrete(self.ok) else f"GradientCheck(ok={self.ok!r}, ...)"


def _explain(check: GradientCheck) -> str:
    slopes, differences = np.asarray(check.slopes), np.asarray(check.differences)
    gaps = np.abs(slopes - differences)
    if not check.ok:
        k = int(np.argmax(gaps))
        return (
            f"The gradient disagrees with finite differences: along direction {k} it gives a slope "
            f"of {slopes[k]:.6g}, and they give {differences[k]:.6g}."
        )
    if np.max(np.abs(slopes)) <= _DOUBTS * np.max(gaps):
        return (
            "The gradient and finite differences are both 0 within rounding, which proves little. "
            "Check a point where f has a slope."
        )
    return f"The gradient agrees with finite differences along {len(slopes)} directions."


def _noise(problem: Problem, point: Point, sizes: Vector) -> Array:
    eps, one = problem.epsilon(point.x), jnp.ones((), vec.scalar_dtype(point.x))

    def sample(number: Array) -> Array:
        step = neighbour(problem.space, point.x, sizes, eps, number)
        return unexplained(problem.evaluate_along(point, step, one), vec.dot(point.grad, step), one)

    samples = lax.map(sample, jnp.arange(NEIGHBOURS, dtype=jnp.int32))
    least = 4 * eps * jnp.abs(point.value).astype(one.dtype)
    return jnp.maximum(jnp.max(jnp.where(jnp.isfinite(samples), samples, 0)), least)


def _best_estimate(estimates: Array, rounding: Array) -> tuple[Array, Array]:
    """The difference with the least doubt, from differences over growing spacings.

    A spacing that steps over a narrow feature looks sure of itself, so it must agree with all the
    shorter ones.
    """
    doubts, estimates = jnp.abs(jnp.diff(estimates)) + rounding[:-1], estimates[:-1]
    gaps = jnp.abs(estimates[:, None] - estimates[None, :])
    refuted = jnp.any(jnp.tril(gaps > _DOUBTS * (doubts[:, None] + doubts[None, :])), axis=1)
    best = jnp.argmin(jnp.where(refuted | jnp.isnan(doubts), jnp.inf, doubts))
    return estimates[best], doubts[best]


def _compare_slopes(problem: Problem, x: Vector) -> GradientCheck:
    point, flat = problem.evaluate(x), vec.ravel(x)
    n, dtype, eps = len(flat), flat.dtype, problem.epsilon(x)
    by_axes = n <= _MAX_CHECKED_AXES
    sizes = jnp.where(flat == 0, linalg.magnitude(flat), jnp.abs(flat))
    noise = _noise(problem, point, problem.space.magnitudes(x, vec.unravel(sizes, x)))
    # From a few units of rounding, for narrow features, to well past the textbook's ε^⅓.
    spacings = jnp.asarray(np.geomspace(4 * eps, min(100 * eps ** (1 / 3), 0.5), _SPACINGS), dtype)

    def compare(index: Array) -> tuple[Array, Array, Array]:
        axis = (jnp.arange(n, dtype=jnp.int32) == index).astype(dtype)
        v = axis if by_axes else vec.ravel(vec.noise_like(x, index))
        size = jnp.sum(v * sizes) if by_axes else jnp.mean(sizes)

        def central(h: Array) -> Array:
            ends = flat[None, :] + jnp.stack([h * v, -h * v])
            ahead, behind = lax.map(lambda end: problem.objective(vec.unravel(end, x))[0], ends)
            # Rounding changes the spacing, so measure it.
            return (
                (ahead - behind).astype(dtype) * jnp.sum(v * v) / jnp.sum(v * (ends[0] - ends[1]))
            )

        found = _best_estimate(lax.map(central, size * spacings), noise / (size * spacings))
        return jnp.sum(v * vec.ravel(point.grad)), *found

    directions = jnp.arange(n if by_axes else _RANDOM_DIRECTIONS, dtype=jnp.int32)
    slopes, differences, doubts = lax.map(compare, directions)
    gaps = jnp.abs(slopes - differences)
    agrees = gaps <= _DOUBTS * doubts + eps**0.4 * jnp.abs(differences)
    # At an optimum the slopes are as small as the doubts, and no measure for the gaps.
    scale = linalg.magnitude(jnp.stack([slopes, differences]))
    error = jnp.max(jnp.where(agrees & (scale <= _DOUBTS**3 * doubts), 0, gaps)) / scale
    return GradientCheck(ok=jnp.all(agrees), error=error, slopes=slopes, differences=differences)


def check_gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> GradientCheck:
    """Compare a gradient with the central differences (f(x + h·v) − f(x − h·v)) / 2h.

    It tries every axis for up to 100 unknowns, and ten random directions for more. The result
    prints as a sentence.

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
    problem = trace_problem(fun, leaves, treedef, args, Options(has_aux=has_aux, jac=jac))
    return run(_compare_slopes, problem, leaves)
