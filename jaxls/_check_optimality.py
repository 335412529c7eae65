"""`check_optimality`: is a point a true minimum?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import krylov, linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import call_compiled, require, require_size
from jaxls._core.site import MAX_DENSE
from jaxls._core.vectors import Operator, Vector, first_of, matmul, ratio
from jaxls._drivers.inputs import as_args, build_space, flatten_start
from jaxls._drivers.objective import Derivatives, build_objective
from jaxls._drivers.problem import Point, Problem
from jaxls.status import Stationarity

_DEFAULT_DENSE = 500


class Optimality(NamedTuple):
    """What `check_optimality` returns.

    Attributes:
        verdict: The number of a `Stationarity`.
        is_minimum: Whether the point is a strict local minimum.
        is_stationary: Whether the gradient is negligible.
        grad_norm: The gradient's largest absolute entry, or on a manifold its norm.
        min_eigenvalue: The Hessian's least eigenvalue. Without a dense matrix, an upper bound.
        max_eigenvalue: Its greatest eigenvalue. Without a dense matrix, a lower bound.
    """

    verdict: Array
    is_minimum: Array
    is_stationary: Array
    grad_norm: Array
    min_eigenvalue: Array
    max_eigenvalue: Array


class _Spectrum(NamedTuple):
    lowest: Array
    highest: Array
    positive: Array
    negative: Array
    newton: Vector  # Newton's step, with weak curvature raised to a floor
    weakest: Vector


def _dense_spectrum(problem: Problem, point: Point, hessian: Operator, eps: float) -> _Spectrum:
    space, x = problem.space, point.x
    matrix, grad = (
        vec.as_matrix(lambda v: space.lower(x, hessian(space.tangent(x, v))), x),
        vec.ravel(point.ambient_grad),
    )
    matrix, axes = linalg.symmetrize(matrix), None
    if not space.is_flat:
        # In a basis that is orthonormal in the metric, with normal directions set aside.
        metric = vec.as_matrix(lambda v: space.lower(x, space.tangent(x, v)), x)
        projector = linalg.symmetrize(vec.as_matrix(lambda v: space.tangent(x, v), x))
        normal = jnp.eye(len(grad), dtype=grad.dtype) - projector
        lengths, basis = linalg.eigh(linalg.symmetrize(metric) + normal)
        axes = matmul(projector, matmul(basis * lax.rsqrt(lengths)[None, :], basis.T))
        matrix, grad = matmul(axes.T, matmul(matrix, axes)), matmul(grad, axes)
        # The mean eigenvalue lies between the extremes, so it may stand in the normal directions.
        matrix += normal * ratio(jnp.trace(matrix), jnp.round(jnp.trace(projector)))

    weights = (
        linalg.equilibrate(matrix)
        if space.is_flat
        else jnp.full_like(grad, linalg.magnitude(matrix) ** 0.5)
    )
    values = linalg.eigh(matrix)[0]
    scaled, basis = linalg.eigh(linalg.rescale(matrix, weights))
    noise = 8 * eps * jnp.max(jnp.abs(scaled)) * len(grad) ** 0.5
    curvatures = jnp.where(scaled > noise, scaled, jnp.maximum(-scaled, eps**0.5))
    newton = -matmul(basis, matmul(grad / weights, basis) / curvatures) / weights
    weakest = basis[:, jnp.argmin(scaled)] / weights
    vectors = (vec.unravel(v if axes is None else matmul(axes, v), x) for v in (newton, weakest))
    least = jnp.min(scaled)
    return _Spectrum(jnp.min(values), jnp.max(values), least > noise, least < -(eps**0.5), *vectors)


def _lanczos_spectrum(
    problem: Problem, point: Point, hessian: Operator, eps: float, steps: int
) -> _Spectrum:
    site = problem.site(point)
    start = problem.space.tangent(point.x, vec.noise_like(point.x))

    def on_tangents(v: Vector) -> Vector:
        # Rounding leaks into normal directions. Give them a curvature between the extremes.
        along = problem.space.tangent(point.x, v)
        return vec.axpy(typical, vec.sub(v, along), hessian(along))

    typical = site.inner(start, hessian(start)) / site.inner(start, start)
    matrix = krylov.lanczos(on_tangents, start, site.inner, steps)
    values, half = jnp.linalg.eigvalsh(matrix), (steps + 1) // 2
    size = jnp.max(jnp.abs(values))
    # An estimate that is still falling fast may be on its way to 0.
    steady = values[0] > jnp.linalg.eigvalsh(matrix[:half, :half])[0] / 2
    newton = krylov.truncated_cg(
        lambda v: vec.axpy(eps**0.5 * size, v, hessian(v)),
        point.grad,
        tolerance=1e-3,
        max_products=steps,
        inner=site.inner,
    )
    step = vec.select(newton.indefinite, vec.scale(-ratio(1, size), point.grad), newton.step)
    positive = steady & (values[0] > 100 * eps * size)
    return _Spectrum(values[0], values[-1], positive, values[0] < -(eps**0.5) * size, step, step)


def _optimality(problem: Problem, x: Vector, gtol: Any, dense: bool, steps: int) -> Optimality:
    point, space, eps = problem.evaluate(x), problem.space, problem.epsilon(x)
    hessian, size = problem.linearize(point), space.gradient_size(x, point.grad)
    if dense:
        spectrum = _dense_spectrum(problem, point, hessian, eps)
    else:
        spectrum = _lanczos_spectrum(problem, point, hessian, eps, steps)

    if gtol is None:
        # Near x = 0 only an absolute floor can say what is small.
        length = jnp.maximum(vec.max_abs(x), eps**0.25)
        reach = vec.max_abs(spectrum.newton) <= eps**0.3 * length
        curved = jnp.maximum(jnp.abs(spectrum.lowest), jnp.abs(spectrum.highest)) > 0
        stationary = (size == 0) | (reach & curved)
    else:
        stationary = size <= gtol.astype(size.dtype)
    stationary &= jnp.isfinite(point.value) & jnp.isfinite(vec.max_abs(x))

    # Near a degenerate point the curvature is slight, and changes greatly over Newton's step.
    finished = problem.evaluate(space.curve(x, spectrum.newton, 1.0)[0])
    v = vec.scale(ratio(1, vec.max_abs(spectrum.weakest)), spectrum.weakest)
    moved = space.transport(x, finished.x, v)
    now = space.inner(x, v, hessian(v))
    then = space.inner(finished.x, moved, problem.linearize(finished)(moved))
    firm = jnp.abs(then - now) <= jnp.abs(now) / 4
    verdict = first_of(
        (~stationary, Stationarity.NOT_STATIONARY),
        (spectrum.negative & (firm | (not dense)), Stationarity.SADDLE_OR_MAXIMUM),
        (spectrum.positive & firm, Stationarity.MINIMUM),
        otherwise=Stationarity.DEGENERATE,
    )
    is_minimum = verdict == Stationarity.MINIMUM.value
    return Optimality(verdict, is_minimum, stationary, size, spectrum.lowest, spectrum.highest)


def check_optimality(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    has_aux: bool = False,
    manifold: Any = None,
    gtol: Any = None,
    dense: bool | None = None,
    lanczos_steps: int = 300,
    autodiff: str = "reverse",
) -> Optimality:
    """Test the second-order conditions: g = 0, and every eigenvalue of H is positive.

    Args:
        fun: The objective.
        x: The point.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        manifold: Where `x` lives. The gradient and Hessian are then the Riemannian ones.
        gtol: The largest gradient that counts as 0. By default, Newton's step must be under
            ε^0.3 of the largest entry of x, which does not depend on the units of f.
        dense: Whether to form the Hessian. The default does for up to 500 unknowns.
        lanczos_steps: The Hessian-vector products for the eigenvalues otherwise.
        autodiff: `"reverse"` or `"forward"`.

    Examples:
        >>> saddle = jaxls.check_optimality(lambda x: x[0] ** 2 - x[1] ** 2, jnp.zeros(2))
        >>> jaxls.Stationarity(int(saddle.verdict)).name, float(saddle.min_eigenvalue)
        ('SADDLE_OR_MAXIMUM', -2.0)

    Reference:
        Nocedal & Wright, Numerical Optimization, theorems 2.3 and 2.4.
    """
    leaves, treedef = flatten_start(x, "x")
    n = vec.dimension(leaves)
    if dense and n > MAX_DENSE:
        raise ValueError(f"dense=True takes at most {MAX_DENSE:,} unknowns. Pass dense=False.")
    require_size("lanczos_steps", lanczos_steps)
    if gtol is not None:
        require(lambda gtol: gtol >= 0, "gtol >= 0", gtol=gtol)
        gtol = jnp.asarray(gtol)
    how = Derivatives(has_aux, autodiff=autodiff)
    problem = Problem(
        build_objective(fun, treedef, leaves, as_args(args), how),
        build_space(manifold, treedef, leaves),
    )
    dense = n <= _DEFAULT_DENSE if dense is None else dense
    return call_compiled(_optimality, problem, leaves, gtol, dense, min(lanczos_steps, 4 * n))
