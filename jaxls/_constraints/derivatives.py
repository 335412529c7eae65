"""Derivatives of a constrained solution, from the conditions g − Aᵀy = 0 and c = limit.

Only the active rows take part, and their system is the one that the test of optimality passed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._constraints import optimality
from jaxls._constraints.ending import Duals
from jaxls._constraints.raveled import Raveled, beside
from jaxls._constraints.rows import Rows
from jaxls._core.parts import Skeleton, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import tracing_for
from jaxls._linalg.vectors import Vector, quotient
from jaxls._problem.problem import Problem
from jaxls._solve import implicit
from jaxls._solve.tangents import constant, tangent_of
from jaxls.result import Result


def _gaps(rows: Rows, x: Vector, duals: Duals) -> Array:
    """c − limit for the active constraints."""
    (lower, upper), active = rows.limits(), duals.active[vec.dimension(x) :]
    limits = jnp.where(active != 0, jnp.where(active > 0, upper, lower), 0)
    return jnp.where(active != 0, rows.values(x) - limits, 0)


def _pinned(problem: Problem, x: Vector, duals: Duals) -> Vector:
    """x, with each variable that the test held as a function of its bound."""
    return problem.space.sides.pinned(x, vec.unravel(duals.active.astype(duals.shift.dtype), x))


def _solver(nlp: Raveled, duals: Duals, success: Array) -> Any:
    """Its answer is NaN where there is none, as when dependent rows are moved apart."""
    n = len(duals.lengths)
    model = nlp.model(nlp.sample(vec.ravel(nlp.like)), duals.multipliers)
    is_free, is_active = duals.active[:n] == 0, duals.active[n:] != 0
    typical = is_free * duals.lengths
    system = optimality.active_system(model, typical, duals.active, duals.shift)
    slope_units = model.slope_terms(typical)
    row_units = model.row_terms(typical) * is_active

    def solve(_: Any, right: tuple[Array, Array]) -> tuple[Array, Array]:
        (b, e), (p, u) = right, system.solve(*right)
        size = lambda b, e: vec.max_abs(
            (quotient(b * is_free, slope_units), quotient(e, row_units))
        )
        missed = b - model.hessian.times(p) - model.jacobian.T.times(u), e - model.jacobian.times(p)
        is_unmoved = jnp.any(is_active & (model.jacobian.terms(typical) == 0) & (e != 0))
        fits = (size(*missed) <= nlp.eps**0.25 * size(b, e)) & ~is_unmoved
        is_zero = jnp.all(b == 0) & jnp.all(e == 0)
        keep = lambda a: jnp.where(is_zero, 0, jnp.where(success & fits, a, jnp.nan))
        return jnp.where(is_free, keep(p), b), jnp.where(is_active, keep(u), e)

    return solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(skeleton: Skeleton, operands: Any, x: Vector, duals: Duals, success: Array) -> Any:
    return x, duals.multipliers


@tracing_for(cpu=False)
def _solution_jvp(skeleton: Skeleton, primals: Any, tangents: Any) -> Any:
    operands, found, duals, success = primals
    x, y = _solution(skeleton, *primals)  # differentiable, for higher derivatives
    (problem, rows, is_dense), n = skeleton.fill(operands), vec.dimension(x)
    is_free, is_active = duals.active[:n] == 0, duals.active[n:] != 0

    def conditions(operands: Any) -> Any:
        given, rows, _ = skeleton.fill(operands)
        pinned = _pinned(given, x, duals)
        inside = beside(rows, given.space.sides, pinned)
        grad = vec.sub(given.objective.evaluate(inside)[1], rows.pull(inside, y))
        slopes = jnp.where(is_free, vec.ravel(given.space.tangent(x, grad)), 0)
        return pinned, slopes, _gaps(rows, inside, duals)

    with_bounds, shift, drift = tangent_of(conditions, operands, tangents[0], success)
    jacobian, hessian = Raveled(problem, rows, x, False).products(x, y)

    def times(both: tuple[Array, Array]) -> tuple[Array, Array]:
        p, u = jnp.where(is_free, both[0], 0), jnp.where(is_active, both[1], 0)
        first, second = hessian.times(p) + jacobian.transposed(u), jacobian.times(p)
        return jnp.where(is_free, first, both[0]), jnp.where(is_active, second, both[1])

    fixed, fixed_rows, at = constant((problem, rows, found))
    solve = _solver(Raveled(fixed, fixed_rows, at, is_dense), duals, success)
    step, change = lax.custom_linear_solve(times, (-shift, -drift), solve, symmetric=True)
    moved = problem.space.tangent(x, vec.unravel(step, x))
    return (x, y), (vec.add(moved, with_bounds) if problem.space.sides.lows else moved, -change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _lagrangian(subject: Any, at: tuple[Vector, Array], duals: Duals) -> Array:
    (problem, rows, _), (x, y) = subject, at
    inside = beside(rows, problem.space.sides, _pinned(problem, x, duals))
    value = problem.objective.value(inside)
    return value - jnp.sum(y * _gaps(rows, inside, duals)).astype(value.dtype)


def differentiable(problem: Problem, rows: Rows, is_dense: bool, result: Result) -> Result:
    skeleton, operands = split((Problem(problem.objective, problem.space), rows, is_dense))
    inputs = operands, result.x, result.multipliers, result.success
    x, y = _solution(skeleton, *inputs)
    fun = implicit.least_value(_solution, _lagrangian, skeleton, inputs, result.fun)
    result = result._replace(x=x, fun=fun, multipliers=result.multipliers._replace(multipliers=y))
    return implicit.with_aux(result, problem.objective)
