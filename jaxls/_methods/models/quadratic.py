"""The quadratic models of a trust region."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import krylov, linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import when
from jaxls._linalg.vectors import Vector, matmul
from jaxls._methods.protocols import Escape, Model, ModelStep, Work
from jaxls._methods.shared import (
    dense_escape,
    inferred_diagonal,
    matrix_free_escape,
    product_cap,
)
from jaxls._problem.local import LocalInfo
from jaxls.trust_regions import _subproblems as subproblems


class DenseModelState(NamedTuple):
    matrix: Array
    weights: Array  # the largest square roots of the diagonal so far; 0 at first
    unit: Array  # the first weights' geometric mean, which keeps the radius in the units of x


def _dense_step(
    subproblem: str, matrix: Array, weights: Array, info: LocalInfo, radius: Array
) -> ModelStep:
    solvers: dict[str, Callable[..., Array]] = {
        "exact": lambda *problem: subproblems.exact(*problem, tolerance=0.05),
        "dogleg": subproblems.dogleg,
        "steihaug": subproblems.steihaug,
    }
    grad = vec.ravel(info.grad)
    if info.precondition:
        axes = linalg.cholesky(vec.as_matrix(info.precondition, info.x))[0]
        scaled = solvers[subproblem](
            matmul(axes.T, matmul(matrix, axes)), matmul(grad, axes), radius
        )
        step = matmul(axes, scaled)
    else:
        scaled = solvers[subproblem](linalg.rescale(matrix, weights), grad / weights, radius)
        step = scaled / weights
    change = subproblems.model_change(matrix, grad, step)
    size = linalg.magnitude(scaled)
    return ModelStep(vec.unravel(step, info.x), change, size * jnp.linalg.norm(scaled / size))


class _WithFirstRadius(Model):
    def first_radius(self, state: Any, info: LocalInfo, length: Array) -> Array:
        unit = vec.scale(vec.ratio(1, info.grad_norm), info.grad)
        solved = info.solve(unit)
        return length * vec.ratio(jnp.sqrt(info.inner(unit, solved)), vec.max_abs(solved), 1.0)


@part
class HessianModel(_WithFirstRadius):
    subproblem: str
    dense: ClassVar[bool] = True
    uses_hessian: ClassVar[bool] = True

    def init(self, x: Vector) -> DenseModelState:
        n, dtype = vec.dimension(x), vec.scalar_dtype(x)
        return DenseModelState(jnp.zeros((n, n), dtype), jnp.zeros(n, dtype), jnp.zeros((), dtype))

    def prepare(self, state: DenseModelState, info: LocalInfo) -> tuple[DenseModelState, Work]:
        hessian = when(info.moved, lambda _: info.hessian(), state.matrix)
        weights = jnp.maximum(state.weights, linalg.equilibrate(hessian))
        unit = jnp.where(state.unit > 0, state.unit, jnp.exp(jnp.mean(jnp.log(weights))))
        return DenseModelState(hessian, weights, unit), Work(hessians=vec.count(info.moved))

    def first_radius(self, state: DenseModelState, info: LocalInfo, length: Array) -> Array:
        if info.precondition:
            return super().first_radius(state, info, length)
        x, weights = vec.ravel(info.x), state.weights / state.unit
        shape = jnp.where(jnp.max(jnp.abs(x)) > 0, x / linalg.magnitude(x), 1)
        # A diagonal entry that happens to be near 0 makes the region very long in that variable.
        # So the first step downhill changes no entry by more than `length`.
        downhill = vec.ratio(vec.ravel(info.grad), info.grad_norm) / weights
        downhill /= linalg.magnitude(downhill)
        limit = vec.ratio(jnp.linalg.norm(downhill), jnp.max(jnp.abs(downhill / weights)), jnp.inf)
        return length * jnp.minimum(jnp.linalg.norm(weights * shape), limit)

    def solve_subproblem(self, state: DenseModelState, info: LocalInfo, radius: Array) -> ModelStep:
        return _dense_step(self.subproblem, state.matrix, state.weights / state.unit, info, radius)

    def escape(self, state: DenseModelState, info: LocalInfo) -> Escape:
        return dense_escape(state.matrix, info)


class SecantModelState(NamedTuple):
    matrix: Array  # in the variables weights·x
    weights: Array
    fresh: Array  # no trial has shaped `matrix` since the start or the last reset


@part
class SecantModel(_WithFirstRadius):
    subproblem: str
    dense: ClassVar[bool] = True

    def init(self, x: Vector) -> SecantModelState:
        ones = jnp.ones(vec.dimension(x), vec.scalar_dtype(x))
        return SecantModelState(jnp.diag(0 * ones), ones, jnp.asarray(True))

    def prepare(self, state: SecantModelState, info: LocalInfo) -> tuple[SecantModelState, Work]:
        if not info.precondition:
            weights = lax.rsqrt(inferred_diagonal(info, weak_evidence=False))
            state = state._replace(weights=jnp.where(state.fresh, weights, state.weights))
        return state, Work()

    def observe(
        self, state: SecantModelState, step: Vector, grad_change: Vector
    ) -> SecantModelState:
        s, y = vec.ravel(step) * state.weights, vec.ravel(grad_change) / state.weights
        size = vec.ratio(vec.max_abs((y,)), vec.max_abs((s,)))
        matrix = jnp.where(state.fresh, size * jnp.eye(len(s), dtype=s.dtype), state.matrix)
        matrix = linalg.symmetric_rank_one(matrix, s, y, jnp.sqrt(jnp.finfo(s.dtype).eps))
        return SecantModelState(matrix, state.weights, state.fresh & (size == 0))

    def solve_subproblem(
        self, state: SecantModelState, info: LocalInfo, radius: Array
    ) -> ModelStep:
        matrix = info.space.restrict(linalg.rescale(state.matrix, 1 / state.weights), info.x)
        return _dense_step(self.subproblem, matrix, state.weights, info, radius)

    def reset(self, state: SecantModelState) -> SecantModelState:
        return SecantModelState(jnp.zeros_like(state.matrix), state.weights, jnp.asarray(True))


class ProductModelState(NamedTuple):
    largest_size: Array  # of any gradient so far


@part
class ProductModel(_WithFirstRadius):
    max_products: Any
    uses_hessian: ClassVar[bool] = True

    def init(self, x: Vector) -> ProductModelState:
        return ProductModelState(jnp.zeros((), vec.scalar_dtype(x)))

    def prepare(self, state: ProductModelState, info: LocalInfo) -> tuple[ProductModelState, Work]:
        return ProductModelState(jnp.maximum(state.largest_size, info.grad_norm)), Work()

    def solve_subproblem(
        self, state: ProductModelState, info: LocalInfo, radius: Array
    ) -> ModelStep:
        found = krylov.truncated_cg(
            info.linearize(),
            info.grad,
            tolerance=jnp.minimum(krylov.forcing(info.grad_norm, state.largest_size), 0.1),
            max_products=product_cap(info.x, self.max_products),
            radius=radius,
            inner=info.inner,
            precondition=info.solve,
        )
        return ModelStep(found.step, found.change, found.length, Work(products=found.products))

    def escape(self, state: ProductModelState, info: LocalInfo) -> Escape:
        return matrix_free_escape(info)
