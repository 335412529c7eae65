"""Derivatives of a solution with respect to the objective's data θ.

At a minimum g(x, θ) = 0, so H·dx = −∂g/∂θ·dθ, and df = ∂f/∂θ·dθ. The solve itself is never
differentiated. Active variables follow their bounds, and the equations are those of the others.
Where the theorem does not apply, the derivative is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import Skeleton, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.pseudoinverse import Solve, pseudoinverse
from jaxls._linalg.target import tracing_for
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.problem import Problem
from jaxls._solve.tangents import constant, tangent_of, with_derivative
from jaxls._verify.curvature import by_differences, difference_spacing
from jaxls.result import Result


class AtMinimum(NamedTuple):
    active_mask: Vector
    grad: Vector


def on_face(problem: Problem, end: AtMinimum) -> Problem:
    return Problem(problem.objective, problem.space.holding(end.active_mask))


def off_steep_bounds(x: Vector, end: AtMinimum) -> Vector:
    """x, moved just inside any bound where the slope is infinite. There 0·∞ would give NaN."""

    def leaf(x: Array, active: Array, grad: Array) -> Array:
        finfo = jnp.finfo(x.dtype)
        gap = lax.stop_gradient(jnp.maximum(finfo.eps * jnp.abs(x), finfo.tiny**0.5))
        return x - jnp.where(jnp.abs(grad) >= finfo.max, active.astype(gap.dtype) * gap, 0)

    return vec.each(leaf, x, end.active_mask, end.grad)


def hessian_on_face(problem: Problem, x: Vector) -> Operator:
    """Symmetric in ordinary coordinates, and a multiple of the identity on what cannot move."""
    space, objective = problem.space, problem.objective
    point = space.point(x, *objective.evaluate(x))
    if objective.why_no_curvature(x) is None:
        product = problem.in_space(point, objective.product(x))
    else:
        spacing = difference_spacing(problem.epsilon(x))
        product = problem.in_space(point, by_differences(problem, point, x, spacing))
    if space.is_whole:
        return product
    probe = space.tangent(x, vec.noise_like(x))
    size = lax.stop_gradient(
        vec.ratio(vec.max_abs(space.lower(x, product(probe))), vec.max_abs(probe), 1.0)
    )

    def extended(v: Vector) -> Vector:
        along = space.tangent(x, v)
        return vec.axpy(size, vec.sub(v, along), space.tangent(x, space.lower(x, product(along))))

    return extended


def inverse_on_face(problem: Problem, x: Vector) -> Solve:
    space = problem.space

    def after(step: Vector) -> Vector:
        return space.curve(x, space.tangent(x, step), 1.0)[0]

    def gradient_after(step: Vector) -> Vector:
        return space.tangent(after(step), problem.objective(after(step))[1])

    return pseudoinverse(gradient_after, lambda step: hessian_on_face(problem, after(step)), x)


def slope_by_differences(problem: Problem, x: Vector, v: Vector) -> Array:
    """g·v from two values, so that its gradient in the data needs no second derivative."""
    x0, space = constant((x, problem.space))
    sizes = vec.each(lambda size: jnp.where(size > 0, size, 1), space.magnitudes(x0, x0))
    longest = vec.max_abs(vec.each(jnp.divide, space.magnitudes(x0, v), sizes))
    centre, step = space.sides.straddle(x0, v, vec.ratio(problem.epsilon(x) ** (1 / 3), longest))
    value = lambda t: problem.objective.value(vec.add(space.curve(centre, v, t)[0], vec.sub(x, x0)))  # type: ignore[attr-defined]
    return (value(step) - value(-step)) * vec.ratio(0.5, step)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(skeleton: Skeleton, operands: Any, x: Vector, end: AtMinimum, success: Array) -> Any:
    return x


# One trace must serve every device, and an accelerator's linear algebra suits them all.
@tracing_for(cpu=False)
def _solution_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    operands, found, end, success = primals
    x = _solution(skeleton, *primals)  # differentiable, for higher derivatives
    problem = on_face(skeleton.fill(operands), end)
    solve = inverse_on_face(constant(problem), off_steep_bounds(found, end))

    def guarded(b: Vector) -> Vector:
        undefined = vec.each(lambda leaf: jnp.full_like(leaf, jnp.nan), b)
        found = select(success, solve(b), undefined)
        return select(vec.max_abs(b) == 0, vec.zeros_like(b), found)

    def conditions(operands: Any) -> tuple[Vector, Vector]:
        given = skeleton.fill(operands)
        pinned = given.space.sides.pinned(x, end.active_mask)
        grad = given.objective.evaluate(off_steep_bounds(pinned, end))[1]
        return pinned, on_face(given, end).space.tangent(x, grad)

    def pairing(operands: Any, cotangents: tuple[Vector, Vector]) -> Array:
        given, (of_pinned, of_grad) = skeleton.fill(operands), map(vec.conj, cotangents)
        pinned, v = given.space.sides.pinned(x, end.active_mask), problem.space.tangent(x, of_grad)
        return vec.dot(of_pinned, pinned) + slope_by_differences(given, pinned, v)

    with_bounds, shift = tangent_of(conditions, operands, tangents[0], success, pairing)
    hessian = hessian_on_face(problem, off_steep_bounds(x, end))
    # The Hessian is symmetric in real and imaginary parts, so the solve must see those.
    real = lambda operator: lambda parts: vec.as_real(operator(vec.from_real(parts, x)))
    step = lax.custom_linear_solve(
        real(hessian),
        vec.as_real(vec.neg(shift)),
        lambda _, parts: real(guarded)(parts),
        symmetric=True,
    )
    change = problem.space.tangent(x, vec.from_real(step, x))
    return x, change if problem.space.is_whole else vec.add(change, with_bounds)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _value_at(problem: Problem, x: Vector, end: AtMinimum) -> Array:
    pinned = problem.space.sides.pinned(x, end.active_mask)
    return problem.objective.value(off_steep_bounds(pinned, end))  # type: ignore[attr-defined]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def least_value(
    solution: Any, value_at: Any, skeleton: Skeleton, inputs: Any, value: Array
) -> Array:
    """`value`, whose derivative is that of `value_at` with `solution(skeleton, *inputs)` held."""
    return value


def _least_value_jvp(
    solution: Any, value_at: Any, skeleton: Skeleton, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    operands, _, end, success = primals[0]
    at = solution(skeleton, *primals[0])  # differentiable, for higher derivatives
    value = lambda operands: value_at(skeleton.fill(operands), at, end)
    change = tangent_of(value, operands, tangents[0][0], success)
    return least_value(solution, value_at, skeleton, *primals), change


least_value.defjvp(_least_value_jvp, symbolic_zeros=True)


def _aux_at(objective: Any, x: Vector) -> Any:
    return objective.fun(x, objective.args)[1]


def with_aux(result: Result, objective: Any) -> Result:
    """With the derivative of `aux`, through a result whose `x` has its own."""
    if not jax.tree.leaves(result.aux):
        return result
    aux = with_derivative(result.aux, result.success, _aux_at, objective, result.x)
    return result._replace(aux=aux)


def differentiable(problem: Problem, result: Result) -> Result:
    """Give `x`, `fun` and `aux` their derivatives. Each costs nothing unless it is asked for."""
    skeleton, operands = split(Problem(problem.objective, problem.space))
    inputs = operands, result.x, AtMinimum(result.active_mask, result.jac), result.success
    fun = least_value(_solution, _value_at, skeleton, inputs, result.fun)
    return with_aux(result._replace(x=_solution(skeleton, *inputs), fun=fun), problem.objective)
