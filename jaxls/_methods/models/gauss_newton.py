"""The model g·p + ‖J·p‖²/2 of a sum of squares."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import linalg, rank, svd
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, when
from jaxls._linalg.vectors import Vector, matmul, ratio
from jaxls._methods.models.quadratic import ProductModel
from jaxls._methods.protocols import Model, ModelStep, Work
from jaxls._problem.autodiff import one_by_one, symmetric_matrix
from jaxls._problem.local import Jacobian, LocalInfo
from jaxls._problem.space import Space
from jaxls.trust_regions._subproblems import definite_step, model_change

MAX_FACTORED = 5_000  # unknowns
MAX_HELD = 2**27  # entries of J, which then take 1 GB
_FACTORED_BY_DEFAULT = 500  # unknowns. Beyond this, the factorization outweighs many products.
_RADIUS_TOLERANCE = 0.1  # Moré's


def require_factorable(n: int, rows: Any, remedy: str) -> None:
    if n > MAX_FACTORED or vec.exceeds(n * rows, MAX_HELD):
        raise ValueError(
            f"A dense Jacobian takes at most {MAX_FACTORED:,} unknowns and {MAX_HELD:,} entries, "
            f"not {n:,} unknowns by {rows:,} residuals. {remedy}"
        )


def square_root_of_gram(gram: vec.Operator, x: Vector) -> Array:
    """It stands for a Jacobian that is too large to hold, and has its factor to half the digits."""
    matrix = symmetric_matrix(one_by_one, gram, x)
    weights = linalg.equilibrate(matrix)
    values, basis = linalg.eigh(linalg.rescale(matrix, weights))
    values = jnp.where(rank.is_null(values, jnp.max(values), vec.epsilon(x)), 0, values)
    return weights[:, None] * basis * jnp.sqrt(values)[None, :]


def columns_along(jacobian: Jacobian, space: Space, x: Vector, mended: bool = False) -> Array:
    """J's columns along the space, each in a row."""
    if vec.exceeds(vec.dimension(x) * jacobian.rows, MAX_HELD):
        columns = square_root_of_gram(jacobian.gram(), x)
    else:
        columns = jacobian.mended_columns() if mended else jacobian.columns()
    if space.manifolds:
        columns = matmul(vec.as_matrix(lambda v: space.tangent(x, v), x).T, columns)
    elif not space.is_whole:
        columns = jnp.where(space.free_entries(x)[:, None], columns, 0)
    return columns


def factor(columns: Array) -> tuple[Array, Array]:
    """The columns' lengths, and R for columns of length 1."""
    return svd.lengths_and_factor(jnp.where(jnp.isfinite(columns), columns, 0))


def scaled_gram(
    gram: Array, weights: Array, free: Array, eps: float
) -> tuple[Array, Callable[[Array], Array], Array]:
    """D⁻¹JᵀJ·D⁻¹, its inverse, and whether its condition number is under 1/√eps."""
    identity, finfo = jnp.eye(len(free), dtype=gram.dtype), jnp.finfo(gram.dtype)
    matrix = jnp.where(free[:, None] & free[None, :], linalg.rescale(gram, weights), identity)
    inverse, least_pivot = linalg.definite_solver(matrix)
    in_range = linalg.diagonal(gram) > finfo.tiny / finfo.eps
    in_range &= linalg.diagonal(matrix) > finfo.eps**2
    return matrix, inverse, jnp.all(in_range | ~free) & (least_pivot > eps**0.5)


class FactoredState(NamedTuple):
    """D⁻¹JᵀJ·D⁻¹ = axesᵀ·matrix·axes. An axis that J does not determine is 0."""

    matrix: Array  # positive definite
    axes: Array
    weights: Array  # D: the greatest length of each column so far (Moré 1978)
    slopes: Array  # along the axes
    newton: Array  # the model's minimizer, along the axes


def _scaled_gradient(info: LocalInfo, weights: Array) -> Array:
    grad = info.space.tangent(info.x, info.space.lower(info.x, info.grad))
    return ratio(vec.ravel(grad), weights)


def _weights(state: FactoredState, info: LocalInfo, lengths: Array) -> Array:
    if info.precondition:
        return lax.rsqrt(jnp.diag(vec.as_matrix(info.precondition, info.x)))
    return jnp.maximum(state.weights, lengths)


def _by_products(
    state: FactoredState, info: LocalInfo, columns: Array
) -> tuple[FactoredState, Array]:
    """From JᵀJ, and whether that is safe."""
    gram, free = linalg.gram(columns), info.space.free_entries(info.x)
    weights = _weights(state, info, jnp.sqrt(linalg.diagonal(gram)))
    matrix, inverse, safe = scaled_gram(gram, weights, free, vec.epsilon(info.x))
    axes = jnp.diag(free.astype(gram.dtype))
    slopes = jnp.where(free, _scaled_gradient(info, weights), 0)
    found = FactoredState(
        matrix=matrix, axes=axes, weights=weights, slopes=slopes, newton=-inverse(slopes)
    )
    return found, safe


def _by_singular_values(state: FactoredState, info: LocalInfo, columns: Array) -> FactoredState:
    (lengths, triangle), eps = factor(columns), vec.epsilon(info.x)
    weights = _weights(state, info, lengths)
    shares = ratio(lengths, weights)
    largest = linalg.magnitude(shares)
    values, axes = svd.right_singular(triangle * (shares / largest)[None, :])
    # An axis is null if the columns that it combines cancel to rounding, however short.
    terms, squares = matmul(jnp.abs(axes), shares / largest) + eps**0.5, (values * largest) ** 2
    real = ~rank.is_null(values, terms, eps) & (squares > 0)
    squares = jnp.where(real, squares, linalg.magnitude(squares))
    axes = jnp.where(real[:, None], axes, 0)
    slopes = matmul(axes, _scaled_gradient(info, weights))
    return FactoredState(
        matrix=jnp.diag(squares),
        axes=axes,
        weights=weights,
        slopes=slopes,
        newton=-slopes / squares,
    )


@part
class Factored(Model):
    def init(self, x: Vector) -> FactoredState:
        identity = jnp.eye(vec.dimension(x), dtype=vec.scalar_dtype(x))
        zeros = jnp.zeros_like(identity[0])
        return FactoredState(
            matrix=identity, axes=identity, weights=zeros, slopes=zeros, newton=zeros
        )

    def prepare(self, state: FactoredState, info: LocalInfo) -> tuple[FactoredState, Work]:
        columns = columns_along(info.jacobian(), info.space, info.x)
        quick, safe = _by_products(state, info, columns)
        mended = lambda: columns_along(info.jacobian(), info.space, info.x, mended=True)
        careful = lambda _: _by_singular_values(state, info, mended())
        return seldom(~safe, careful, quick), Work(hessians=1)

    def reset(self, state: FactoredState) -> FactoredState:
        """Lengths from far back on the path may be out by many orders of magnitude."""
        return state._replace(weights=jnp.zeros_like(state.weights))

    def first_radius(self, state: FactoredState, info: LocalInfo, length: Array) -> Array:
        # The size of x, or if that is too near 0 to tell, of the step that each column asks for.
        # A robust loss would overshoot that of reweighted least squares, into another minimum.
        steepest = info.jacobian().understated * ratio(state.slopes, jnp.max(state.matrix))
        return jnp.maximum(_norm(state.weights * vec.ravel(info.x)), _norm(steepest))

    def solve_subproblem(self, state: FactoredState, info: LocalInfo, radius: Array) -> ModelStep:
        def on_boundary(_: Array) -> Array:
            slopes = state.slopes / radius
            # Gershgorin's bound on the shift, which keeps the first step's square in range.
            least = jnp.max(jnp.abs(slopes) - jnp.sum(jnp.abs(state.matrix), axis=1), initial=0)
            return radius * definite_step(state.matrix, slopes, least, _RADIUS_TOLERANCE)

        parts = when(~(_norm(state.newton) <= radius), on_boundary, state.newton)
        return self._step(state, info, parts, model_change(state.matrix, state.slopes, parts))

    def minimizer(self, state: FactoredState, info: LocalInfo) -> ModelStep:
        return self._step(state, info, state.newton, jnp.sum(state.newton * state.slopes) / 2)

    def known_minimizer(self, state: FactoredState, info: LocalInfo) -> Vector:
        return self.minimizer(state, info).step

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

    def reset(self, state: Any) -> Any:
        return Factored().reset(state) if isinstance(state, FactoredState) else state

    def first_radius(self, state: Any, info: LocalInfo, length: Array) -> Array:
        return self._for(info.x).first_radius(state, info, length)

    def solve_subproblem(self, state: Any, info: LocalInfo, radius: Array) -> ModelStep:
        return self._for(info.x).solve_subproblem(state, info, radius)

    def minimizer(self, state: Any, info: LocalInfo) -> ModelStep:
        return self._for(info.x).minimizer(state, info)

    def known_minimizer(self, state: Any, info: LocalInfo) -> Vector | None:
        return self._for(info.x).known_minimizer(state, info)
