"""Minimize the model g·p + p·Hp/2 subject to ‖p‖ ≤ radius."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import krylov, linalg
from jaxls._linalg.branches import loop, seldom, when
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import matmul, ratio

_MAX_SHIFTS = 60
_USUAL_SHIFTS = 5  # of 100,000 ordinary fits, some need more than four


def _normalized(hessian: Any, grad: Any, radius: Any) -> tuple[Array, Array, Array]:
    """The same problem on the unit ball with entries of size 1, and the radius."""
    hessian, grad = jnp.asarray(hessian), jnp.asarray(grad)
    if grad.ndim != 1 or hessian.shape != (len(grad),) * 2:
        raise ValueError(
            f"Got shapes {hessian.shape} and {grad.shape}. Pass an n × n Hessian, then a gradient "
            "of length n."
        )
    dtype = jnp.result_type(hessian, grad, float)
    radius = jnp.asarray(radius, dtype)
    hessian, grad = hessian.astype(dtype), grad.astype(dtype) / radius
    size = jnp.maximum(jnp.max(jnp.abs(hessian)), jnp.max(jnp.abs(grad)))
    shrink = ratio(1, size, 1.0)
    return hessian * shrink, grad * shrink, radius


def model_change(hessian: Array, grad: Array, step: Array) -> Array:
    return jnp.sum(step * (grad + matmul(hessian, step) / 2))


def _to_boundary(start: Array, direction: Array) -> Array:
    """start + t·direction on the unit sphere, with t ≥ 0."""
    cross, room = jnp.sum(start * direction), jnp.maximum(1 - jnp.sum(start**2), 0)
    return (
        start + ratio(room, cross + jnp.sqrt(cross**2 + jnp.sum(direction**2) * room)) * direction
    )


def _cauchy(hessian: Array, grad: Array) -> Array:
    unit = grad / linalg.magnitude(grad)
    unit = ratio(unit, jnp.linalg.norm(unit))
    curvature = jnp.sum(unit * matmul(hessian, unit))
    return -unit * jnp.where(curvature > 0, jnp.minimum(jnp.sum(unit * grad) / curvature, 1), 1)


def _at_least_cauchy(hessian: Array, grad: Array, step: Array) -> Array:
    floor = _cauchy(hessian, grad)
    better = model_change(hessian, grad, step) <= model_change(hessian, grad, floor)
    return jnp.where(better, step, floor)


def secular(solve: Callable[[Array], tuple[Array, Array]], shift: Array, tolerance: Any) -> Array:
    """Newton's method on 1/‖p(λ)‖ = 1, which rises to the root from the left.

    `solve(λ)` gives p = −(H + λI)⁻¹g and p·(H + λI)⁻¹p / p·p.
    """

    def too_long(carry: tuple[Array, Array, Array]) -> Array:
        _, step, tries = carry
        return (tries < _MAX_SHIFTS) & ((tries == 0) | (jnp.linalg.norm(step) > 1 + tolerance))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, tries = carry
        step, compliance = solve(shift)
        return shift + (jnp.linalg.norm(step) - 1) / compliance, step, tries + 1

    like = jnp.zeros_like(jax.eval_shape(solve, shift)[0])
    step = loop(too_long, improve, (shift, like, jnp.int32(0)), usually=_USUAL_SHIFTS)[1]
    return step / jnp.maximum(jnp.linalg.norm(step), 1)


def definite_step(hessian: Array, grad: Array, shift: Array, tolerance: Any) -> Array:
    """The minimizer on the unit ball for a definite Hessian, from a `shift` of at most λ."""
    identity = jnp.eye(len(grad), dtype=grad.dtype)

    def solve(shift: Array) -> tuple[Array, Array]:
        inverse = linalg.definite_solver(hessian + shift * identity)[0]
        step = -inverse(grad)
        unit = step / jnp.linalg.norm(step)
        return step, jnp.sum(unit * inverse(unit))

    return secular(solve, shift, tolerance)


def cauchy(hessian: Any, grad: Any, radius: Any) -> Array:
    """The model's minimizer along −g within the radius. No other solver here does worse.

    Args:
        hessian: A symmetric n × n matrix.
        grad: A vector of length n.
        radius: The largest length of the step.

    Examples:
        >>> jaxls.trust_regions.cauchy(2 * jnp.eye(1), jnp.ones(1), 1.0).tolist()
        [-0.5]

    Reference:
        Nocedal & Wright, Numerical Optimization, equation 4.11.
    """
    hessian, grad, radius = _normalized(hessian, grad, radius)
    return radius * _cauchy(hessian, grad)


def exact(hessian: Any, grad: Any, radius: Any, *, tolerance: Any = None) -> Array:
    """The model's global minimizer: (H + λI)·p = −g with H + λI ⪰ 0 and λ·(radius − ‖p‖) = 0.

    Args:
        hessian: A symmetric n × n matrix, which may be indefinite.
        grad: A vector of length n.
        radius: The largest length of the step.
        tolerance: The relative error allowed in that length. The default is near rounding.

    Examples:
        >>> p = jaxls.trust_regions.exact(jnp.diag(jnp.array([-1.0, 3.0])), jnp.array([0, 2.0]), 1)
        >>> [round(abs(entry), 3) for entry in p.tolist()]  # the hard case
        [0.866, 0.5]

    Reference:
        Moré & Sorensen (1983), Computing a trust region step.
    """
    hessian, grad, radius = _normalized(hessian, grad, radius)
    eps, identity = jnp.finfo(grad.dtype).eps, jnp.eye(len(grad), dtype=grad.dtype)
    tolerance = 16 * eps if tolerance is None else tolerance

    def by_eigenvalues(_: Array) -> Array:
        values, basis = linalg.eigh(hessian)
        lowest, g = jnp.argmin(values), matmul(grad, basis)
        gaps = values - jnp.minimum(values[lowest], 0)

        def solve(shift: Array) -> tuple[Array, Array]:
            step = -g / (gaps + shift)
            return step, jnp.sum(step**2 / (gaps + shift)) / jnp.sum(step**2)

        step = secular(solve, jnp.maximum(jnp.max(jnp.abs(g) - gaps), eps), tolerance)
        # The hard case: g has nothing along the lowest eigenvector, which fills the radius.
        hard = (values[lowest] < -8 * eps) & (jnp.linalg.norm(step) < 1 - 64 * eps)
        downhill = identity[lowest] * jnp.where(g[lowest] > 0, -1, 1).astype(g.dtype)
        return matmul(basis, jnp.where(hard, _to_boundary(step, downhill), step))

    definite = linalg.cholesky(hessian)[1]
    by_factors = lambda _: definite_step(hessian, grad, jnp.zeros((), grad.dtype), tolerance)
    step = seldom(~definite, by_eigenvalues, when(definite, by_factors, grad))
    return radius * _at_least_cauchy(hessian, grad, step)


def dogleg(hessian: Any, grad: Any, radius: Any) -> Array:
    """Follow the path from 0 to the Cauchy point to the Newton point −H⁻¹g, up to the radius.

    For an indefinite Hessian, the path is that of the matrix with eigenvalues |λ|.

    Args:
        hessian: A symmetric n × n matrix.
        grad: A vector of length n.
        radius: The largest length of the step.

    Examples:
        >>> p = jaxls.trust_regions.dogleg(jnp.diag(jnp.array([1.0, 4.0])), jnp.ones(2), 2.0)
        >>> p.tolist()
        [-1.0, -0.25]

    Reference:
        Nocedal & Wright, Numerical Optimization, section 4.1.
    """
    hessian, grad, radius = _normalized(hessian, grad, radius)
    factor, definite = linalg.cholesky(hessian)

    def flipped(_: Any) -> tuple[Array, Array]:
        values, basis = linalg.eigh(hessian)
        least = jnp.sqrt(jnp.finfo(grad.dtype).eps) * linalg.magnitude(hessian)
        values, g = jnp.maximum(jnp.abs(values), least), matmul(grad, basis)
        return matmul(basis, _cauchy(jnp.diag(values), g)), -matmul(basis, g / values)

    usual = lambda: (_cauchy(hessian, grad), -linalg.cholesky_solve(factor, grad))
    if for_cpu() is None:  # outside a solve, it may be differentiated in reverse
        corner, newton = lax.cond(definite, usual, lambda: flipped(None))
    else:
        corner, newton = seldom(~definite, flipped, usual())
    step = jnp.where(jnp.linalg.norm(newton) <= 1, newton, _to_boundary(corner, newton - corner))
    return radius * _at_least_cauchy(hessian, grad, step)


def steihaug(hessian: Any, grad: Any, radius: Any, *, tolerance: Any = None) -> Array:
    """Run conjugate gradients on H·p = −g until the boundary or negative curvature is met.

    Args:
        hessian: A symmetric n × n matrix. The solver `trust_region` needs only its products.
        grad: A vector of length n.
        radius: The largest length of the step.
        tolerance: The factor by which the residual must shrink. The default is √ε.

    Examples:
        >>> jaxls.trust_regions.steihaug(-jnp.eye(1), jnp.ones(1), 2.0).tolist()
        [-2.0]

    Reference:
        Steihaug (1983), The conjugate gradient method and trust regions in large scale
        optimization.
    """
    hessian, grad, radius = _normalized(hessian, grad, radius)
    found = krylov.truncated_cg(
        lambda v: (matmul(hessian, v[0]),),
        (grad,),
        tolerance=jnp.sqrt(jnp.finfo(grad.dtype).eps) if tolerance is None else tolerance,
        max_products=10 * len(grad),
        radius=1.0,
    )
    return radius * found.step[0]
