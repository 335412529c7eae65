"""Derivatives of a solution with respect to the objective's data θ.

At a minimum g(x, θ) = 0, so H·dx = −∂g/∂θ·dθ, and df = ∂f/∂θ·dθ. The solve itself is never
differentiated. Active variables follow their bounds, and the equations are those of the others.
Where the theorem does not apply, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import Skeleton, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.pseudoinverse import Solve, pseudoinverse
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.problem import Problem
from jaxls.result import Result


class End(NamedTuple):
    success: Array
    active_mask: Vector


def _on_face(problem: Problem, end: End) -> Problem:
    return Problem(problem.objective, problem.space.holding(end.active_mask))


def _hessian(problem: Problem, x: Vector) -> Operator:
    """Symmetric in ordinary coordinates, and the identity on what cannot move."""
    space, product = problem.space, problem.linearize(problem.evaluate(x))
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


def _inverse(problem: Problem, x: Vector) -> Solve:
    space = problem.space

    def after(step: Vector) -> Vector:
        return space.curve(x, space.tangent(x, step), 1.0)[0]

    def gradient_after(step: Vector) -> Vector:
        return space.tangent(after(step), problem.objective(after(step))[1])

    return pseudoinverse(gradient_after, lambda step: _hessian(problem, after(step)), x)


def _nan_unless(trusted: Array, v: Array) -> Array:
    """`v`, or NaN. A zero stays zero, so a failed problem that is masked out spoils nothing."""
    return lax.custom_linear_solve(
        lambda u: u, v, lambda _, b: jnp.where(trusted | (b == 0), b, jnp.nan), symmetric=True
    )


def _partial_tangents(
    skeleton: Skeleton, operands: Any, tangents: Any, function: Callable[[Problem], Any]
) -> Any:
    """The derivative of `function(problem)` along the operands that are perturbed."""
    moving = [
        i for i, t in enumerate(tangents) if not isinstance(t, jax.custom_derivatives.SymbolicZero)
    ]

    def of_moving(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(skeleton.fill([replaced.get(i, a) for i, a in enumerate(operands)]))

    return jax.jvp(of_moving, [operands[i] for i in moving], [tangents[i] for i in moving])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(skeleton: Skeleton, operands: Any, x: Vector, end: End) -> Vector:
    return x


def _solution_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    operands, found, end = primals
    x = _solution(skeleton, *primals)  # differentiable, for higher derivatives
    problem = _on_face(skeleton.fill(operands), end)
    fixed = _on_face(skeleton.fill([lax.stop_gradient(a) for a in operands]), end)
    solve = _inverse(fixed, found)

    def guarded(_: Any, b: Array) -> Array:
        return jnp.where(jnp.all(b == 0), 0, jnp.where(end.success, solve(b), jnp.nan))

    hessian = _hessian(problem, x)

    def conditions(problem: Problem) -> tuple[Vector, Vector]:
        pinned, face = problem.space.pinned(x, end.active_mask), _on_face(problem, end).space
        return pinned, face.tangent(x, problem.objective(pinned)[1])

    with_bounds, shift = _partial_tangents(skeleton, operands, tangents[0], conditions)
    step = lax.custom_linear_solve(
        lambda v: vec.ravel(hessian(vec.unravel(v, x))), -vec.ravel(shift), guarded, symmetric=True
    )
    change = problem.space.tangent(x, vec.unravel(step, x))
    if problem.space.is_whole:
        return x, change
    return x, vec.add(change, vec.unravel(_nan_unless(end.success, vec.ravel(with_bounds)), x))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(skeleton: Skeleton, operands: Any, x: Vector, end: End, value: Array) -> Array:
    return value


def _value_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Array, Array]:
    operands, found, end, _ = primals
    x = _solution(skeleton, operands, found, end)
    change = _partial_tangents(
        skeleton,
        operands,
        tangents[0],
        lambda p: p.objective(p.space.pinned(x, end.active_mask))[0],
    )
    return _value(skeleton, *primals), _nan_unless(end.success, change)


_value.defjvp(_value_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _aux(skeleton: Skeleton, operands: Any, x: Vector, end: End, aux: Any) -> Any:
    return aux


def _aux_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Any, Any]:
    operands, found, end, _ = primals

    def at_solution(problem: Problem) -> Any:
        return problem.objective(_solution(skeleton, split(problem)[1], found, end))[2]

    return _aux(skeleton, *primals), _partial_tangents(skeleton, operands, tangents[0], at_solution)


_aux.defjvp(_aux_jvp, symbolic_zeros=True)


def differentiable(problem: Problem, result: Result) -> Result:
    """Give `x`, `fun` and `aux` their derivatives. Each costs nothing unless it is asked for."""
    skeleton, operands = split(Problem(problem.objective, problem.space))
    shared = skeleton, operands, result.x, End(result.success, result.active_mask)
    aux = _aux(*shared, result.aux) if jax.tree.leaves(result.aux) else result.aux
    return result._replace(x=_solution(*shared), fun=_value(*shared, result.fun), aux=aux)
