"""A user's residuals as an objective: the cost ½·Σ s²·ρ(r²/s²)."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._core.options import Options
from jaxls._core.parts import MAX_COMPILED, Skeleton, part, require, require_choice, split
from jaxls._inputs import outputs
from jaxls._inputs.arguments import Arguments, caller, require_function, trace_with
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector, matmul
from jaxls._problem import autodiff
from jaxls._problem.autodiff import Flat
from jaxls._problem.losses import LEAST_CURVATURE, trace_loss
from jaxls._problem.objective import Differentiated, Way, with_rules_applied
from jaxls._problem.space import Space
from jaxls._problem.squares import Influence, SumOfSquares
from jaxls._tracing.trace import Closure

_MOST_MENDED = 2**24  # entries of the Jacobian
_MOST_MENDED_UNKNOWNS = 500  # up to which a fit forms its Jacobian anyway


@part
class Residuals(Differentiated, SumOfSquares):
    fun: Closure  # (x, args) ↦ (a tree of residuals, aux)
    given_columns: Closure | None
    loss: Closure | None
    f_scale: Any
    autodiff: str
    args: Any
    box: Space  # that differences stay in
    applied: Any = None

    @property
    def _flat_shape(self) -> Any:
        return flat_shape(self.fun.shapes[0])

    @property
    def shapes(self) -> tuple[Any, Any]:
        return jax.ShapeDtypeStruct((), self._flat_shape.dtype), self.fun.shapes[1]

    @property
    def rows(self) -> Any:
        return self._flat_shape.shape[0]

    @property
    def is_robust(self) -> bool:
        return self.loss is not None

    def residuals(self, x: Vector) -> Any:
        return self.fun(x, self.args)[0]

    def value(self, x: Vector) -> Array:
        return self._cost(self._flat(x)[0])[0]

    def _flat(self, x: Vector) -> tuple[Array, Any]:
        tree, aux = self.fun(x, self.args)
        return vec.ravel(tuple(jax.tree.leaves(tree))), aux

    def _of_flat(self, x: Vector) -> Flat:
        return lambda flat: self._flat(vec.unravel(flat, x))[0]

    def _cost(self, r: Array) -> tuple[Array, Array]:
        """The cost, and its slope in each residual."""
        if self.loss is None:
            return vec.dot((r,), (r,)) / 2, r
        scale = jnp.asarray(self.f_scale, r.dtype)
        values, slopes = self.loss((r / jnp.where(scale > 0, scale, jnp.nan)) ** 2)
        return scale**2 * jnp.sum(values) / 2, slopes * r

    def _slopes(self, x: Vector) -> tuple[Array, Array, Array]:
        """ψ, its slope ρ′ + 2·ρ″·z (Triggs and others 2000), and the weight ψ/r = ρ′."""
        r = self._flat(x)[0]
        pulls, curvatures = jax.jvp(lambda r: self._cost(r)[1], (r,), (jnp.ones_like(r),))
        return pulls, curvatures, vec.ratio(pulls, r, 1.0)

    def _weights(self, x: Vector, weighted: bool) -> Array | None:
        if self.loss is None or not weighted:
            return None
        _, curvatures, weights = self._slopes(x)
        return jnp.maximum(curvatures, LEAST_CURVATURE * weights)

    def influence(self, x: Vector, counted: Any) -> Influence:
        pulls, curvatures, weights = self._slopes(x)
        zero = jnp.zeros_like(pulls)
        at_zero = jnp.max(jax.jvp(lambda r: self._cost(r)[1], (zero,), (zero + 1,))[1])
        padding = jnp.asarray(self.rows - counted, pulls.dtype)
        return Influence(
            squares=jnp.sum(pulls**2),
            slopes=jnp.sum(curvatures) - padding * at_zero,
            slope_squares=jnp.sum(curvatures**2) - padding * at_zero**2,
            weight_squares=jnp.sum(weights**2) - padding,
        )

    def _by_pullback(self, x: Vector) -> tuple[Array, Vector, Any]:
        r, pull, aux = jax.vjp(self._flat, x, has_aux=True)
        cost, pulls = self._cost(r)
        return cost, vec.conj(pull(pulls)[0]), aux

    def _gradient(self, x: Vector, r: Array, columns: Array) -> Vector:
        pulls = self._cost(r)[1][None, :]
        # A slope may be infinite at a bound, in a residual that is 0 there.
        return vec.unravel(jnp.sum(jnp.where(pulls == 0, 0, columns * pulls), axis=1), x)

    def _by_columns(self, x: Vector) -> tuple[Array, Vector, Any]:
        r, aux = self._flat(x)
        return self._cost(r)[0], self._gradient(x, r, self.derivative("columns", x)), aux

    def _column_ways(self) -> list[Way]:
        if (given := self.given_columns) is not None:
            return [lambda x: given(x, self.args)]

        def by_products(product: Any, each: Any, x: Vector) -> Array:
            return each(product(self._of_flat(x), vec.ravel(x)), vec.ravel(x))

        def by_rows(x: Vector) -> Array:
            if not vec.is_known(self.rows) or self.rows > autodiff.MOST_ROWS:
                raise ValueError("There are too many rows for a reverse pass each.")
            return autodiff.by_rows(self._of_flat(x), vec.ravel(x))

        exact = autodiff.forward_product, autodiff.transposed_product
        return [
            *(functools.partial(by_products, p, each) for p in exact for each in autodiff.MAPS),
            by_rows,
            self._differences,
        ]

    def _gram_by(self, product: Any, x: Vector) -> Operator:
        flat, function, weights = vec.ravel(x), self._of_flat(x), self._weights(x, True)
        push, pull = product(function, flat), jax.vjp(function, flat)[1]

        def gram(v: Vector) -> Vector:
            r = push(vec.ravel(v))
            return vec.unravel(pull(r if weights is None else weights * r)[0], x)

        return gram

    def ways(self, name: str) -> list[Way]:
        if name == "evaluate":
            reverse = self.given_columns is None and self.autodiff == "reverse"
            return [self._by_pullback, self._by_columns] if reverse else [self._by_columns]
        if name == "columns":
            return self._column_ways()
        if name == "mended":
            return [self._mended_at_once]
        if name == "gram":
            linear = lambda function, flat: jax.linearize(function, flat)[1]
            products = linear, autodiff.transposed_product, autodiff.differenced_product
            return [functools.partial(self._gram_by, product) for product in products]
        if name == "hessian":
            return autodiff.hessians(self.product)
        return autodiff.products(lambda x: self.evaluate(x)[1])

    def _weighted(self, columns: Array, x: Vector, weighted: bool) -> Array:
        if (weights := self._weights(x, weighted)) is not None:
            columns = columns * jnp.sqrt(weights)[None, :]
        return vec.gathered(columns.astype(vec.scalar_dtype(x)))

    def columns(self, x: Vector, weighted: bool) -> Array:
        return self._weighted(self.derivative("columns", x), x, weighted)

    def gram(self, x: Vector) -> Operator:
        if self.given_columns is None and self.has("gram", x):
            return self.derivative("gram", x)
        columns = self.columns(x, True)
        return lambda v: vec.unravel(matmul(columns, matmul(vec.ravel(v), columns)), x)

    def _by_stencil(self, x: Vector, column: Callable[[Array, Array], Array]) -> Array:
        """Jᵀ from `column(points, axis)`, where the points are x and its two neighbours on an axis.

        Those lie ε^⅓ of the variable away, or on a bound.
        """
        flat = vec.ravel(x)
        sizes = jnp.where(flat == 0, jnp.minimum(linalg.magnitude(flat), 1), jnp.abs(flat))
        steps = jnp.outer(jnp.array([0, 1, -1], flat.dtype), vec.epsilon(x) ** (1 / 3) * sizes)
        inside = jax.vmap(lambda point: vec.ravel(self.box.sides.clip(vec.unravel(point, x))))
        points = lambda axis: inside(flat[None, :] + axis[None, :] * steps)
        return autodiff.one_by_one(lambda axis: column(points(axis), axis), flat)

    def _differences(self, x: Vector) -> Array:
        def column(points: Array, axis: Array) -> Array:
            return _slope(lax.map(self._of_flat(x), points[1:]), points[1:], axis)

        return self._by_stencil(x, column)

    def _mended_at_once(self, x: Vector) -> tuple[Array, Array]:
        """As `_mended`, with one copy of the model in the program."""

        def column(points: Array, axis: Array) -> Array:
            r, slopes = jax.vmap(lambda at: jax.jvp(self._of_flat(x), (at,), (axis,)))(points)
            difference = _slope(r[1:], points[1:], axis)
            return jnp.stack([r[0], jnp.where(jnp.isfinite(slopes[0]), slopes[0], difference)])

        both = self._by_stencil(x, column)
        return both[0, 0], both[:, 1]

    def can_mend(self, x: Vector) -> bool:
        n = vec.dimension(x)
        small = n <= _MOST_MENDED_UNKNOWNS and not vec.exceeds(n * self.rows, _MOST_MENDED)
        return small and self.given_columns is None and not vec.is_explicitly_sharded(x)

    def _mended(self, x: Vector) -> tuple[Array, Array]:
        """The residuals, and Jᵀ with differences for the entries that are not finite."""
        if self.has("mended", x):
            skeleton, data = split(self)
            return _traced_once(skeleton)(data, x)
        columns = self.derivative("columns", x)
        differences = self._differences(x).astype(columns.dtype)
        return self._flat(x)[0], jnp.where(jnp.isfinite(columns), columns, differences)

    def mended_columns(self, x: Vector, weighted: bool) -> Array:
        if not self.can_mend(x):
            return self.columns(x, weighted)
        return self._weighted(self._mended(x)[1], x, weighted)

    def mended_gradient(self, x: Vector) -> Vector:
        return self._gradient(x, *self._mended(x))


@functools.lru_cache(MAX_COMPILED)
def _traced_once(skeleton: Skeleton) -> Any:
    """Every site that evaluates a fit may need the repair, so all call one traced function."""
    return jax.jit(lambda data, x: skeleton.fill(data)._mended_at_once(x))


def _slope(ends: Array, points: Array, axis: Array) -> Array:
    width = jnp.sum(axis * (points[0] - points[1]))
    return (ends[0] - ends[1]) * vec.ratio(1, width).astype(ends.dtype)


def flat_shape(tree: Any) -> Any:
    """Of the residuals in one real array."""
    leaves = tuple(jax.tree.leaves(tree))
    size = sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in leaves)
    return jax.ShapeDtypeStruct((size,), vec.scalar_dtype(leaves))


def trace_residuals(
    fun: Callable[..., Any],
    treedef: Any,
    x: Any,
    args: tuple[Any, ...],
    options: Options,
    needs: Collection[str],
    space: Space,
) -> Residuals:
    if not callable(fun):
        raise TypeError(f"The residuals are a {type(fun).__name__}. Pass a function fun(x, *args).")
    require_choice("autodiff", options.autodiff, ("reverse", "forward"))
    jac, f_scale = options.jac, options.f_scale
    require(lambda s: s.ndim == 0 and 0 < s < np.inf, "one positive number", f_scale=f_scale)
    if jac is not None:
        require_function("jac", jac)

    def build(arguments: Arguments, trace: Any) -> Residuals:
        call, args = caller(treedef, arguments), arguments.operands
        residuals = lambda x, args: outputs.residuals_and_aux(call(fun, args, x), options.has_aux)
        function = trace(residuals, x, args)
        shapes, like = function.shapes[0], flat_shape(function.shapes[0])
        columns = lambda x, args: outputs.as_columns(call(jac, args, x), shapes, x)
        loss = trace_loss(options.loss, like)
        scale = f_scale if isinstance(f_scale, jax.Array) else np.array(f_scale, like.dtype)
        return Residuals(
            fun=function,
            given_columns=jac and trace(columns, x, args),
            loss=loss,
            f_scale=loss and scale,
            autodiff=options.autodiff,
            args=args,
            box=dataclasses.replace(space, manifolds=None),
        )

    names = ["columns", "evaluate", *(n for n in ("product", "hessian", "gram") if n in needs)]
    return trace_with(args, lambda arguments: with_rules_applied(build, arguments, x, names))
