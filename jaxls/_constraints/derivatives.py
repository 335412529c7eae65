"""Derivatives of a constrained solution, from the conditions g − Aᵀy = 0 and c = limit.

Only the active constraints take part. Their system is solved through the merit's Hessian
K = ∇²L + AᵀρA, which is positive definite, so dependent rows need no special care.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._constraints.merit import Merit
from jaxls._constraints.rows import Limits, Rows
from jaxls._core.parts import Skeleton, split
from jaxls._core.target import tracing_for
from jaxls._linalg import krylov
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Problem
from jaxls._solve import implicit
from jaxls._solve.implicit import End
from jaxls._solve.tangents import constant, tangent_of, with_derivative
from jaxls.result import Result

_MAX_PRODUCTS = 200  # for the multipliers, whose system the penalties make nearly the identity


class Duals(NamedTuple):
    multipliers: Array
    penalties: Array
    violated: Array


def is_active(rows: Rows, multipliers: Array) -> Array:
    lower, upper = rows.limits()
    return (multipliers != 0) | (lower == upper)


def _gaps(rows: Rows, x: Vector, y: Array) -> Array:
    """c − limit for the constraints that the multipliers `y` show to be active."""
    lower, upper = rows.limits()
    active = is_active(rows, y)
    return jnp.where(
        active, rows.values(x) - jnp.where(active, jnp.where(y < 0, upper, lower), 0), 0
    )


def _with_active_rows(
    problem: Problem, rows: Rows, x: Vector, y: Array, found: Array, penalties: Array
) -> Problem:
    """The merit whose active constraints are equalities that hold at x, and the others absent."""
    active, c = is_active(rows, found), rows.values(x)
    limits = Limits(jnp.where(active, c, -jnp.inf), jnp.where(active, c, jnp.inf))
    return Problem(Merit(problem.objective, rows, limits, y, penalties), problem.space)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(skeleton: Skeleton, operands: Any, x: Vector, duals: Duals, end: End) -> Any:
    return x, duals.multipliers


@tracing_for(cpu=False)
def _solution_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> Any:
    operands, found, duals, end = primals
    x, y = _solution(skeleton, *primals)
    problem, rows = skeleton.fill(operands)
    problem, active = implicit.on_face(problem, end), is_active(rows, duals.multipliers)
    space, penalties = problem.space, jnp.where(active, duals.penalties, 0)

    def conditions(operands: Any) -> Any:
        given, rows = skeleton.fill(operands)
        pinned = given.space.sides.pinned(x, end.active_mask)
        inside = implicit.off_steep_bounds(pinned, end)
        grad = vec.sub(given.objective.evaluate(inside)[1], rows.pull(inside, y))
        return (
            pinned,
            implicit.on_face(given, end).space.tangent(x, grad),
            _gaps(rows, inside, duals.multipliers),
        )

    with_bounds, shift, drift = tangent_of(conditions, operands, tangents[0], end.success)

    def system(x: Vector, y: Array, problem: Problem, rows: Rows) -> Any:
        """The merit, and the products with A and Aᵀ along the face."""
        x = implicit.off_steep_bounds(x, end)
        merit = _with_active_rows(problem, rows, x, y, duals.multipliers, duals.penalties)
        pull = lambda u: space.tangent(x, rows.pull(x, jnp.where(active, u, 0)))
        push = lambda v: jnp.where(active, rows.push(x, space.tangent(x, v)), 0)
        return x, merit, push, pull

    at, merit, push, pull = system(*constant((found, duals.multipliers, problem, rows)))
    inverse = implicit.inverse_on_face(merit, at)

    def solve(b: Vector, e: Array) -> tuple[Vector, Array]:
        """K·v + Aᵀu = b and A·v = e, by conjugate gradients on A·K⁻¹·Aᵀ·u = A·K⁻¹·b − e."""
        eps, target = vec.epsilon(x), e - push(inverse(b))
        u = krylov.truncated_cg(
            lambda u: (push(inverse(pull(u[0]))),),
            (target,),
            tolerance=eps**0.75,
            max_products=_MAX_PRODUCTS,
            precondition=lambda u: (lax.stop_gradient(penalties) * u[0],),
        )
        v = inverse(vec.sub(b, pull(u.step[0])))
        # Dependent constraints may be moved apart, so that no x meets them all.
        roots = jnp.sqrt(lax.stop_gradient(penalties))
        size = jnp.max(roots * (jnp.abs(target) + jnp.abs(e)))
        sound = end.success & (jnp.max(roots * jnp.abs(push(v) - e)) <= eps**0.25 * size)
        poison = jnp.where(sound, 1, jnp.nan).astype(e.dtype)
        nothing = (vec.max_abs(b) == 0) & jnp.all(e == 0)
        return vec.select(
            nothing,
            (vec.zeros_like(b), jnp.zeros_like(e)),
            (vec.scale(poison, v), poison * u.step[0]),
        )

    here, live, live_push, live_pull = system(x, y, problem, rows)
    hessian = implicit.hessian_on_face(live, here)

    def on_reals(function: Any) -> Any:
        def real(pair: Any) -> Any:
            v, u = function(vec.from_real(pair[0], x), pair[1])
            return vec.as_real(v), u

        return real

    step, change = lax.custom_linear_solve(
        on_reals(lambda v, u: (vec.add(hessian(v), live_pull(u)), live_push(v))),
        (vec.as_real(vec.neg(shift)), -drift),
        lambda _, pair: on_reals(solve)(pair),
        symmetric=True,
    )
    # K has added Aᵀρ·A·v = −Aᵀρ·drift to the first equation, and u has made up for it.
    moved = space.tangent(x, vec.from_real(step, x))
    moved = moved if space.is_whole else vec.add(moved, with_bounds)
    return (x, y), (moved, penalties * drift - change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(
    skeleton: Skeleton, operands: Any, x: Vector, duals: Duals, end: End, value: Array
) -> Array:
    return value


def _value_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Array, Array]:
    operands, _, duals, end, value = primals
    x, y = _solution(skeleton, *primals[:-1])

    def lagrangian(operands: Any) -> Array:
        given, rows = skeleton.fill(operands)
        inside = implicit.off_steep_bounds(given.space.sides.pinned(x, end.active_mask), end)
        pressure = jnp.sum(y * _gaps(rows, inside, duals.multipliers))
        return given.objective.value(inside) - pressure.astype(value.dtype)

    return _value(skeleton, *primals), tangent_of(lagrangian, operands, tangents[0], end.success)


_value.defjvp(_value_jvp, symbolic_zeros=True)


def differentiable(problem: Problem, rows: Rows, result: Result) -> Result:
    skeleton, operands = split((Problem(problem.objective, problem.space), rows))
    duals, end = result.multipliers, End(result.success, result.active_mask, result.jac)
    shared = skeleton, operands, result.x, duals, end
    (x, y), aux = _solution(*shared), result.aux
    if jax.tree.leaves(aux):
        aux = with_derivative(aux, result.success, implicit.aux_at, problem.objective, x)
    fun = _value(*shared, result.fun)
    return result._replace(x=x, fun=fun, aux=aux, multipliers=duals._replace(multipliers=y))
