"""What an objective that is a sum of squares adds: a Jacobian, and repairs made with it.

A model can be finite where autodiff gives NaN, by 0·∞: at a dose of 0 under a power, at the tip
of a norm, or in a sigmoid that has overflowed. The `mended` methods use differences for those
entries, and run only when they are needed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.local import Jacobian
from jaxls._problem.losses import LEAST_CURVATURE
from jaxls._problem.objective import Objective


class Influence(NamedTuple):
    """Sums over the residuals r, where ψ is the slope of the cost in each."""

    squares: Array  # of ψ
    slopes: Array  # ψ′
    slope_squares: Array
    weight_squares: Array  # of ψ/r


class SumOfSquares(Objective):
    is_bounded_below = True

    @property
    def rows(self) -> Any:
        """How many rows `columns` has."""
        raise NotImplementedError

    @property
    def is_robust(self) -> bool:
        raise NotImplementedError

    def residuals(self, x: Vector, /) -> Any:
        raise NotImplementedError

    def columns(self, x: Vector, weighted: bool, /) -> Array:
        """Jᵀ, or any matrix with the same JᵀJ. A robust loss gives the rows their weights."""
        raise NotImplementedError

    def gram(self, x: Vector, /) -> Operator:
        """JᵀJ's product."""
        raise NotImplementedError

    def mended_columns(self, x: Vector, weighted: bool, /) -> Array:
        raise NotImplementedError

    def mended_gradient(self, x: Vector, /) -> Vector:
        raise NotImplementedError

    def influence(self, x: Vector, counted: Any, /) -> Influence:
        """`counted` is how many residuals are data. The others are padding, and 0."""
        raise NotImplementedError

    def __call__(self, x: Vector, /) -> tuple[Array, Vector, Any]:
        value, grad, aux = self.evaluate(x)
        if self.can_mend(x):
            spoiled = jnp.isfinite(value) & _has_nan(grad)
            grad = seldom(spoiled, lambda _: self.mended_gradient(x), grad)
        return value, grad, aux

    def linearize(self, x: Vector, /) -> Operator:
        exact = self.product(x)

        def gauss_newton(v: Vector) -> Vector:
            columns = self.mended_columns(x, True)
            return vec.unravel(vec.matmul(columns, vec.matmul(vec.ravel(v), columns)), x)

        def product(v: Vector) -> Vector:
            found = exact(v)
            return seldom(_has_nan(found), lambda _: gauss_newton(v), found)

        return product if self.can_mend(x) else exact

    def can_mend(self, x: Vector, /) -> bool:
        """Repairs form the Jacobian, so a large fit goes without."""
        raise NotImplementedError

    def jacobian(self, x: Vector, weighted: bool = True, /) -> Jacobian:
        weighted = weighted or not self.is_robust
        return Jacobian(
            rows=self.rows,
            columns=lambda: self.columns(x, weighted),
            mended_columns=lambda: self.mended_columns(x, weighted),
            gram=lambda: self.gram(x),
            understated=LEAST_CURVATURE if self.is_robust else 1.0,
        )


def _has_nan(v: Vector) -> Array:
    return jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in v]))
