"""The quadratic models of a trust region.

A model is a direction that bends: `bend` gives the step for a radius, anew for each trial.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import krylov, linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import (
    Escape,
    Move,
    Proposal,
    Site,
    Work,
    dense_escape,
    inferred_diagonal,
    matrix_free_escape,
    product_cap,
)
from jaxls._core.vectors import Vector, matmul
from jaxls.trust_regions import _subproblems as subproblems


class Bend(NamedTuple):
    step: Vector
    change: Array  # of the model
    length: Array  # in the region's norm
    work: Work = Work()


class DenseModelState(NamedTuple):
    matrix: Array
    weights: Array  # the largest square roots of the diagonal so far; 0 at first
    unit: Array  # the first weights' geometric mean, which keeps the radius in the units of x


def _dense_bend(subproblem: str, matrix: Array, weights: Array, site: Site, radius: Array) -> Bend:
    solvers: dict[str, Callable[..., Array]] = {
        "exact": lambda *problem: subproblems.exact(*problem, tolerance=0.05),
        "dogleg": subproblems.dogleg,
        "steihaug": subproblems.steihaug,
    }
    grad = vec.ravel(site.grad)
    if site.precondition:
        axes = linalg.cholesky(vec.as_matrix(site.precondition, site.x))[0]
        scaled = solvers[subproblem](
            matmul(axes.T, matmul(matrix, axes)), matmul(grad, axes), radius
        )
        step = matmul(axes, scaled)
    else:
        scaled = solvers[subproblem](linalg.rescale(matrix, weights), grad / weights, radius)
        step = scaled / weights
    change = subproblems.model_change(matrix, grad, step)
    size = linalg.magnitude(scaled)
    return Bend(vec.unravel(step, site.x), change, size * jnp.linalg.norm(scaled / size))


class _Model:
    def learn(self, state: Any, move: Move, site: Site) -> Any:
        return state

    def observe(self, state: Any, step: Vector, grad_change: Vector) -> Any:
        """Learn from a trial, accepted or not."""
        return state

    def reset(self, state: Any) -> Any:
        return state

    def radius_unit(self, state: Any, site: Site) -> Array:
        """The length, in the region's norm, of a step downhill whose largest entry is 1."""
        unit = vec.scale(vec.ratio(1, site.size), site.grad)
        solved = site.solve(unit)
        return vec.ratio(jnp.sqrt(site.inner(unit, solved)), vec.max_abs(solved), 1.0)

    def propose(self, state: Any, site: Site) -> tuple[Any, Proposal]:
        return state, Proposal(vec.neg(site.solve(site.grad)))


@part
class HessianModel(_Model):
    subproblem: str
    dense: ClassVar[bool] = True

    def init(self, x: Vector) -> DenseModelState:
        n, dtype = vec.dimension(x), vec.scalar_dtype(x)
        return DenseModelState(jnp.zeros((n, n), dtype), jnp.zeros(n, dtype), jnp.zeros((), dtype))

    def propose(self, state: DenseModelState, site: Site) -> tuple[DenseModelState, Proposal]:
        hessian = lax.cond(site.moved, site.hessian, lambda: state.matrix)
        weights = jnp.maximum(state.weights, linalg.equilibrate(hessian))
        unit = jnp.where(state.unit > 0, state.unit, jnp.exp(jnp.mean(jnp.log(weights))))
        proposal = Proposal(vec.neg(site.solve(site.grad)), work=Work(vec.count(site.moved)))
        return DenseModelState(hessian, weights, unit), proposal

    def radius_unit(self, state: DenseModelState, site: Site) -> Array:
        if site.precondition:
            return super().radius_unit(state, site)
        x, weights = vec.ravel(site.x), state.weights / state.unit
        shape = jnp.where(jnp.max(jnp.abs(x)) > 0, x / linalg.magnitude(x), 1)
        return jnp.linalg.norm(weights * shape)

    def bend(self, state: DenseModelState, site: Site, radius: Array) -> Bend:
        return _dense_bend(self.subproblem, state.matrix, state.weights / state.unit, site, radius)

    def escape(self, state: DenseModelState, site: Site) -> Escape:
        return dense_escape(state.matrix, site)


class SecantModelState(NamedTuple):
    matrix: Array  # in the variables weights·x
    weights: Array
    fresh: Array  # no trial has shaped `matrix` since the start or the last reset


@part
class SecantModel(_Model):
    subproblem: str
    dense: ClassVar[bool] = True

    def init(self, x: Vector) -> SecantModelState:
        ones = jnp.ones(vec.dimension(x), vec.scalar_dtype(x))
        return SecantModelState(jnp.diag(0 * ones), ones, jnp.asarray(True))

    def propose(self, state: SecantModelState, site: Site) -> tuple[SecantModelState, Proposal]:
        if not site.precondition:
            weights = lax.rsqrt(inferred_diagonal(site, weak_evidence=False))
            state = state._replace(weights=jnp.where(state.fresh, weights, state.weights))
        return super().propose(state, site)

    def observe(
        self, state: SecantModelState, step: Vector, grad_change: Vector
    ) -> SecantModelState:
        s, y = vec.ravel(step) * state.weights, vec.ravel(grad_change) / state.weights
        size = vec.ratio(vec.max_abs((y,)), vec.max_abs((s,)))
        matrix = jnp.where(state.fresh, size * jnp.eye(len(s), dtype=s.dtype), state.matrix)
        matrix = linalg.symmetric_rank_one(matrix, s, y, jnp.sqrt(jnp.finfo(s.dtype).eps))
        return SecantModelState(matrix, state.weights, state.fresh & (size == 0))

    def bend(self, state: SecantModelState, site: Site, radius: Array) -> Bend:
        matrix = linalg.rescale(state.matrix, 1 / state.weights)
        return _dense_bend(self.subproblem, matrix, state.weights, site, radius)

    def reset(self, state: SecantModelState) -> SecantModelState:
        return SecantModelState(jnp.zeros_like(state.matrix), state.weights, jnp.asarray(True))


class ProductModelState(NamedTuple):
    largest_size: Array  # of any gradient so far


@part
class ProductModel(_Model):
    max_products: Any
    dense: ClassVar[bool] = False

    def init(self, x: Vector) -> ProductModelState:
        return ProductModelState(jnp.zeros((), vec.scalar_dtype(x)))

    def propose(self, state: ProductModelState, site: Site) -> tuple[ProductModelState, Proposal]:
        return super().propose(ProductModelState(jnp.maximum(state.largest_size, site.size)), site)

    def bend(self, state: ProductModelState, site: Site, radius: Array) -> Bend:
        found = krylov.truncated_cg(
            site.linearize(),
            site.grad,
            tolerance=jnp.minimum(krylov.forcing(site.size, state.largest_size), 0.1),
            max_products=product_cap(site.x, self.max_products),
            radius=radius,
            inner=site.inner,
            precondition=site.solve,
        )
        return Bend(found.step, found.change, found.length, Work(products=found.products))

    def escape(self, state: ProductModelState, site: Site) -> Escape:
        return matrix_free_escape(site)
