"""Residuals as an objective: the cost ½·Σ s²·ρ(r²/s²), with a Jacobian for methods that use it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core.parts import part, require, require_choice
from jaxls._inputs import outputs
from jaxls._inputs.arguments import Arguments, trace_with
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector, matmul
from jaxls._methods.protocols import Jacobian
from jaxls._problem.losses import trace_loss
from jaxls._problem.objective import (
    Function,
    Objective,
    caller,
    data_of,
    require_function,
    resolve,
)
from jaxls._tracing.trace import Closure, trace

# The loss's own curvature vanishes on an outlier, and far from the fit every point is one. This
# share of the weight ρ′ keeps a step within a few times that of reweighted least squares.
_LEAST_CURVATURE = 0.25


class Fitting(NamedTuple):
    """How the user asked for the residuals to be called, weighted and differentiated."""

    has_aux: bool = False
    jac: Any = None
    autodiff: str = "reverse"
    loss: Any = "linear"
    f_scale: Any = 1.0


def _has_forward_mode(function: Callable[[Array], Array], flat: Array) -> bool:
    try:
        jax.eval_shape(jax.jacfwd(function), flat)
    except TypeError:  # a `custom_vjp`
        return False
    return True


@part
class Residuals(Objective):
    function: Closure  # (x, args) ↦ (a tree of residuals, aux)
    own_columns: Closure | None
    loss: Closure | None
    f_scale: Any
    autodiff: str
    args: Any

    @property
    def _flat_shape(self) -> Any:
        return flat_shape(self.function.program.out_shapes[0])

    @property
    def shapes(self) -> tuple[Any, Any]:
        return jax.ShapeDtypeStruct((), self._flat_shape.dtype), self.function.program.out_shapes[1]

    @property
    def has_rules(self) -> bool:
        return any(f.program.has_rules for f in (self.function, self.own_columns, self.loss) if f)

    def residuals(self, x: Vector) -> Any:
        return self.function(x, self.args)[0]

    def _flat(self, x: Vector) -> tuple[Array, Any]:
        tree, aux = self.function(x, self.args)
        return vec.ravel(tuple(jax.tree.leaves(tree))), aux

    def _cost(self, r: Array) -> tuple[Array, Array]:
        """The cost, and its gradient in the residuals."""
        if self.loss is None:
            return vec.dot((r,), (r,)) / 2, r
        scale = jnp.asarray(self.f_scale, r.dtype)
        values, slopes = self.loss((r / jnp.where(scale > 0, scale, jnp.nan)) ** 2)
        return scale**2 * jnp.sum(values) / 2, slopes * r

    def __call__(self, x: Vector) -> tuple[Array, Vector, Any]:
        if self.own_columns is None and self.autodiff == "reverse":
            r, pull, aux = outputs.with_hint_for_loops(jax.vjp, self._flat, x, has_aux=True)
            cost, pulls = self._cost(r)
            return cost, vec.conj(outputs.with_hint_for_loops(pull, pulls)[0]), aux
        r, aux = self._flat(x)
        cost, pulls = self._cost(r)
        # A slope may be infinite at a bound, in a residual that is 0 there.
        terms = jnp.where(pulls[None, :] == 0, 0, self._columns(x) * pulls[None, :])
        return cost, vec.unravel(jnp.sum(terms, axis=1), x), aux

    def linearize(self, x: Vector) -> Operator:
        return jax.linearize(lambda x: self(x)[1], x)[1]

    def _columns(self, x: Vector) -> Array:
        flat, dtype = vec.ravel(x), self._flat_shape.dtype
        if self.own_columns is not None:
            return self.own_columns(x, self.args).astype(dtype)
        function = lambda flat: self._flat(vec.unravel(flat, x))[0]
        few_rows = vec.is_known(rows := self._flat_shape.shape[0]) and rows < len(flat)
        if self.autodiff == "reverse" and (few_rows or not _has_forward_mode(function, flat)):
            return jax.jacrev(function)(flat).T.astype(dtype)
        axes = jnp.eye(len(flat), dtype=flat.dtype)
        return jax.vmap(lambda axis: jax.jvp(function, (flat,), (axis,))[1])(axes)

    def _curvatures(self, x: Vector, least: float) -> Array | None:
        """Of the cost in each residual: ρ′ + 2·ρ″·z (Triggs and others 2000)."""
        if self.loss is None:
            return None
        r = self._flat(x)[0]
        pulls, curvatures = jax.jvp(lambda r: self._cost(r)[1], (r,), (jnp.ones_like(r),))
        return jnp.maximum(curvatures, least * vec.ratio(pulls, r, 1.0))

    def _gram(self, x: Vector, weights: Array | None) -> Operator:
        if self.own_columns is not None:
            columns = self._columns(x)
            push = lambda flat: matmul(flat.astype(columns.dtype), columns)
            pull = lambda r: (matmul(columns, r),)
        else:
            r, pull = jax.vjp(lambda flat: self._flat(vec.unravel(flat, x))[0], vec.ravel(x))
            transposed = jax.vjp(pull, r)[1]
            push = lambda flat: transposed((flat,))[0]

        def product(v: Vector) -> Vector:
            r = push(vec.ravel(v))
            return vec.unravel(pull(r if weights is None else weights * r)[0], x)

        return product

    def jacobian(self, x: Vector, least_curvature: float = _LEAST_CURVATURE) -> Jacobian:
        def columns() -> Array:
            columns, weights = self._columns(x), self._curvatures(x, least_curvature)
            weighted = columns if weights is None else columns * jnp.sqrt(weights)[None, :]
            return weighted.astype(vec.scalar_dtype(x))

        return Jacobian(
            rows=self._flat_shape.shape[0],
            columns=columns,
            gram=lambda: self._gram(x, self._curvatures(x, least_curvature)),
        )

    def without_rules(self, x: Any, curvature: bool) -> "Resolved":
        skeleton, data = data_of(self)

        def traced(function: Callable[..., Any], *vs: Any) -> Closure:
            return trace(lambda *a: function(skeleton.fill(a[-1]), *a[:-1]), *vs, data)

        try:
            gram = traced(lambda own, x, v: own.jacobian(x).gram()(v), x, x)
        except Exception:  # a rule that cannot be transposed leaves the dense form
            gram = None
        return Resolved(
            cost=resolve(self, x, curvature),
            tree=traced(Residuals.residuals, x),
            columns=traced(lambda own, x: own.jacobian(x).columns(), x),
            exact_columns=self.loss and traced(lambda own, x: own.jacobian(x, 0.0).columns(), x),
            gram=gram,
        )


@part
class Resolved(Objective):
    """`Residuals` whose derivatives have all been traced, so that no rule is left."""

    cost: Function
    tree: Closure
    columns: Closure
    exact_columns: Closure | None
    gram: Closure | None
    has_rules = False

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.cost.shapes

    def residuals(self, x: Vector) -> Any:
        return self.tree(x, self.cost.args)

    def __call__(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self.cost(x)

    def linearize(self, x: Vector) -> Operator:
        return self.cost.linearize(x)

    def jacobian(self, x: Vector, least_curvature: float = _LEAST_CURVATURE) -> Jacobian:
        columns, args = (not least_curvature and self.exact_columns) or self.columns, self.cost.args

        def gram() -> Operator:
            if (product := self.gram) is None:
                raise TypeError('These residuals have no product J·v. Pass linear_solver="dense".')
            return lambda v: product(x, v, args)

        return Jacobian(
            rows=columns.program.out_shapes.shape[1], columns=lambda: columns(x, args), gram=gram
        )

    def without_rules(self, x: Any, curvature: bool) -> "Resolved":
        return self


def flat_shape(tree: Any) -> Any:
    """Of the residuals in one real array."""
    leaves = tuple(jax.tree.leaves(tree))
    size = sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in leaves)
    return jax.ShapeDtypeStruct((size,), vec.scalar_dtype(leaves))


def build_residuals(
    fun: Callable[..., Any], how: Fitting, treedef: Any, x: Any, args: tuple[Any, ...]
) -> Residuals:
    if not callable(fun):
        raise TypeError(f"The residuals are a {type(fun).__name__}. Pass a function fun(x, *args).")
    require_choice("autodiff", how.autodiff, ("reverse", "forward"))
    require(lambda s: s.ndim == 0 and 0 < s < np.inf, "one positive number", f_scale=how.f_scale)
    if how.jac is not None:
        require_function("jac", how.jac)

    def trace_all(arguments: Arguments) -> Residuals:
        call, args = caller(treedef, arguments), arguments.operands
        residuals = lambda x, args: outputs.residuals_and_aux(call(fun, args, x), how.has_aux)
        function = trace(residuals, x, args, keep_rules=True)
        shapes = function.program.out_shapes[0]
        columns = lambda x, args: outputs.as_columns(call(how.jac, args, x), shapes, x)
        loss = trace_loss(how.loss, flat_shape(shapes))
        f_scale = how.f_scale
        if not isinstance(f_scale, jax.Array):
            f_scale = np.array(f_scale, flat_shape(shapes).dtype)
        return Residuals(
            function=function,
            own_columns=how.jac and trace(columns, x, args, keep_rules=True),
            loss=loss,
            f_scale=loss and f_scale,
            autodiff=how.autodiff,
            args=args,
        )

    return trace_with(args, trace_all)
