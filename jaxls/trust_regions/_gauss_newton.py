"""The model g·p + ‖J·p‖²/2 of a sum of squares."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import linalg, svd
from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.protocols import Jacobian, LocalInfo, Model, ModelStep, Work
from jaxls._core.space import Space
from jaxls._core.vectors import Vector, matmul, ratio
from jaxls.trust_regions._models import ProductModel
from jaxls.trust_regions._subproblems import secular

MAX_FACTORED = 5_000  # unknowns
MAX_HELD = 2**27  # entries of J, which then take 1 GB
_FACTORED_BY_DEFAULT = 500  # unknowns. Beyond this, the factorization outweighs many products.
_RADIUS_TOLERANCE = 0.1  # Moré's
_NULL = 8  # units of rounding: the error in a singular value of columns of length 1


def require_factorable(n: int, rows: Any, remedy: str) -> None:
    if n > MAX_FACTORED or vec.exceeds(n * rows, MAX_HELD):
        raise ValueError(
            f"A dense Jacobian takes at most {MAX_FACTORED:,} unknowns and {MAX_HELD:,} entries, "
            f"not {n:,} unknowns by {rows:,} residuals. {remedy}"
        )


def factor(jacobian: Jacobian, space: Space, x: Vector) -> tuple[Array, Array]:
    """The lengths of J's columns along the space, and R for columns of length 1."""
    n = vec.dimension(x)
    if vec.exceeds(n * jacobian.rows, MAX_HELD):
        # Any square root of JᵀJ has the same factor, to half the digits.
        gram = jacobian.gram()
        column = lambda axis: vec.ravel(gram(vec.unravel(axis, x)))
        matrix = linalg.symmetrize(lax.map(column, jnp.eye(n, dtype=vec.scalar_dtype(x))))
        weights = linalg.equilibrate(matrix)
        values, basis = linalg.eigh(linalg.rescale(matrix, weights))
        values = jnp.where(values > _NULL * vec.epsilon(x) * jnp.max(values), values, 0)
        columns = weights[:, None] * basis * jnp.sqrt(values)[None, :]
    else:
        columns = jacobian.columns()
    if space.manifolds:
        columns = matmul(vec.as_matrix(lambda v: space.tangent(x, v), x).T, columns)
    elif not space.is_whole:
        columns = jnp.where(space.free_entries(x)[:, None], columns, 0)
    return svd.lengths_and_factor(jnp.where(jnp.isfinite(columns), columns, 0))


class FactoredState(NamedTuple):
    """J·D⁻¹ = U·diag(values)·axes."""

    values: Array
    axes: Array
    weights: Array  # D: the greatest length of each column so far (Moré 1978)


@part
class Factored(Model):
    dense: ClassVar[bool] = False
    uses_hessian: ClassVar[bool] = False

    def init(self, x: Vector) -> FactoredState:
        zeros = jnp.zeros(vec.dimension(x), vec.scalar_dtype(x))
        return FactoredState(values=zeros, axes=jnp.diag(zeros), weights=zeros)

    def prepare(self, state: FactoredState, info: LocalInfo) -> tuple[FactoredState, Work]:
        lengths, triangle = factor(info.jacobian(), info.space, info.x)
        weights = jnp.maximum(state.weights, lengths)
        if info.precondition:
            weights = lax.rsqrt(jnp.diag(vec.as_matrix(info.precondition, info.x)))
        shares = ratio(lengths, weights)
        largest = linalg.magnitude(shares)
        values, axes = svd.right_singular(triangle * (shares / largest)[None, :])
        # An axis is null if the columns that it combines cancel to rounding, however short.
        terms = matmul(jnp.abs(axes), shares / largest) + vec.epsilon(info.x) ** 0.5
        values = jnp.where(values > _NULL * vec.epsilon(info.x) * terms, values * largest, 0)
        return FactoredState(values=values, axes=axes, weights=weights), Work(hessians=1)

    def _slopes(self, state: FactoredState, info: LocalInfo) -> Array:
        grad = vec.ravel(info.space.tangent(info.x, info.space.lower(info.x, info.grad)))
        return jnp.where(state.values > 0, matmul(state.axes, ratio(grad, state.weights)), 0)

    def first_radius(self, state: FactoredState, info: LocalInfo, length: Array) -> Array:
        # The size of x, or if that is too near 0 to tell, of the step that each column asks for.
        steepest = ratio(self._slopes(state, info), jnp.max(state.values) ** 2)
        return jnp.maximum(_norm(state.weights * vec.ravel(info.x)), _norm(steepest))

    def solve_subproblem(self, state: FactoredState, info: LocalInfo, radius: Array) -> ModelStep:
        slopes, values = self._slopes(state, info), state.values
        scaled, squares = slopes / radius, values**2

        def solve(shift: Array) -> tuple[Array, Array]:
            step = ratio(-scaled, squares + shift)
            return step, jnp.sum(ratio(step**2, squares + shift)) / jnp.sum(step**2)

        least = jnp.maximum(jnp.max(jnp.abs(scaled) - squares), 0)
        parts = radius * secular(solve, least, _RADIUS_TOLERANCE)
        return self._step(
            state, info, parts, jnp.sum(parts * (slopes + values * (values * parts) / 2))
        )

    def minimizer(self, state: FactoredState, info: LocalInfo) -> ModelStep:
        slopes = self._slopes(state, info)
        parts = ratio(ratio(-slopes, state.values), state.values)
        return self._step(state, info, parts, jnp.sum(parts * slopes) / 2)

    def _step(
        self, state: FactoredState, info: LocalInfo, parts: Array, change: Array
    ) -> ModelStep:
        step = vec.unravel(ratio(matmul(parts, state.axes), state.weights), info.x)
        return ModelStep(step=info.space.tangent(info.x, step), change=change, length=_norm(parts))


def _norm(v: Array) -> Array:
    size = linalg.magnitude(v)
    return size * jnp.sqrt(jnp.sum((v / size) ** 2))


@part
class Iterative(ProductModel):
    """Steihaug's method on products with J and Jᵀ."""

    uses_hessian: ClassVar[bool] = False

    def prepare(self, state: Any, info: LocalInfo) -> tuple[Any, Work]:
        return ProductModel.prepare(self, state, info)[0], Work(hessians=1)

    def solve_subproblem(self, state: Any, info: LocalInfo, radius: Array) -> ModelStep:
        def linearize() -> vec.Operator:
            gram, space = info.jacobian().gram(), info.space
            return lambda v: space.tangent(info.x, Space(space.manifolds).gradient(info.x, gram(v)))

        return ProductModel.solve_subproblem(
            self, state, info._replace(linearize=linearize), radius
        )

    def minimizer(self, state: Any, info: LocalInfo) -> ModelStep:
        return self.solve_subproblem(state, info, jnp.full_like(info.grad_norm, jnp.inf))


@part
class GaussNewtonModel(Model):
    """Factored or iterative, by the number of unknowns, which is all that `init` is told."""

    linear_solver: str | None
    max_products: Any
    dense: ClassVar[bool] = False
    uses_hessian: ClassVar[bool] = False
    uses_residuals: ClassVar[bool] = True

    def _for(self, x: Vector, rows: Any = 1) -> Factored | Iterative:
        n = vec.dimension(x)
        if self.linear_solver == "dense":
            require_factorable(n, rows, 'Pass linear_solver="iterative", or leave it out.')
            return Factored()
        small = n <= _FACTORED_BY_DEFAULT and not vec.is_explicitly_sharded(x)
        return Factored() if small and self.linear_solver is None else Iterative(self.max_products)

    def init(self, x: Vector) -> Any:
        return self._for(x).init(x)

    def prepare(self, state: Any, info: LocalInfo) -> tuple[Any, Work]:
        return self._for(info.x, info.jacobian().rows).prepare(state, info)

    def first_radius(self, state: Any, info: LocalInfo, length: Array) -> Array:
        return self._for(info.x).first_radius(state, info, length)

    def solve_subproblem(self, state: Any, info: LocalInfo, radius: Array) -> ModelStep:
        return self._for(info.x).solve_subproblem(state, info, radius)

    def minimizer(self, state: Any, info: LocalInfo) -> ModelStep:
        return self._for(info.x).minimizer(state, info)
