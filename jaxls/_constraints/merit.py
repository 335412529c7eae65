"""The augmented Lagrangian f − λ·d + Σ ρ·d²/2, where d = c − clip(c − λ/ρ, lower, upper).

Its gradient is g − Aᵀy, with the implied multipliers y = λ − ρ·d. Call it M. At any feasible z,
M(z) ≤ f(z). So if d = 0 at a minimum x of M, then f(x) = M(x) ≤ M(z) ≤ f(z), and x is the answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._constraints.raveled import WithRows, beside
from jaxls._constraints.rows import Limits
from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import for_cpu
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.autodiff import one_by_one, symmetric_matrix
from jaxls._problem.local import Jacobian
from jaxls._problem.sides import Sides


class Terms(NamedTuple):
    """The merit's auxiliary output."""

    value: Array  # of f
    rows: Array  # c
    aux: Any  # the user's


class Implied(NamedTuple):
    gaps: Array  # d, which measures both violation and complementarity
    multipliers: Array
    stiffness: Array  # ρ where a constraint is felt, and otherwise 0


@part
class Merit(WithRows):
    limits: Limits
    multipliers: Array
    penalties: Array
    # A constant as large as the terms of λ·c. Without it, a merit near 0 would seem exact to
    # digits that rounding in c has taken.
    offset: Any = 0.0
    sides: Sides = Sides()

    @property
    def shapes(self) -> tuple[Any, Any]:
        value, aux = self.objective.shapes
        rows: Any = jax.ShapeDtypeStruct(self.multipliers.shape, self.multipliers.dtype)
        return value, Terms(value=value, rows=rows, aux=aux)

    def implied(self, c: Array) -> Implied:
        (lower, upper), slack = self.limits, self.multipliers / self.penalties
        felt = ~((c - slack > lower) & (c - slack < upper))
        gaps = jnp.where(felt, c - jnp.where(c - slack <= lower, lower, upper), slack)
        return Implied(
            gaps=gaps,
            multipliers=jnp.where(felt, self.multipliers - self.penalties * gaps, 0),
            stiffness=jnp.where(felt, self.penalties, 0),
        )

    def _with_rows(
        self, x: Vector, value: Array, grad: Vector, aux: Any
    ) -> tuple[Array, Vector, Any]:
        gaps, multipliers, _ = self.implied(c := self.rows.values(x))
        penalty = jnp.sum(gaps * (self.penalties * gaps / 2 - self.multipliers)) + self.offset
        merit = value + jnp.where(jnp.all(jnp.isfinite(c)), penalty, jnp.nan).astype(value.dtype)
        pull = self.rows.pull(beside(self.rows, self.sides, x), multipliers)
        return merit, vec.sub(grad, pull), Terms(value, c, aux)

    def evaluate(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self._with_rows(x, *self.objective.evaluate(x))

    def __call__(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self._with_rows(x, *self.objective(x))

    def _of_rows(self, x: Vector, curved: bool = True) -> Operator:
        _, multipliers, stiffness = self.implied(self.rows.values(x))
        product = self.rows.second_order(
            beside(self.rows, self.sides, x), -multipliers * int(curved)
        )
        return lambda v: product(v, stiffness * product(v, self.rows.zeros())[1])[0]

    def product(self, x: Vector) -> Operator:
        own, rest = self.objective.product(x), self._of_rows(x)
        return lambda v: vec.add(own(v), rest(v))

    def linearize(self, x: Vector) -> Operator:
        own, rest = self.objective.linearize(x), self._of_rows(x)
        return lambda v: vec.add(own(v), rest(v))

    def hessian(self, x: Vector) -> Array:
        # Products side by side would multiply matrices, which may not be part of one kernel.
        if for_cpu() and linalg.is_plain(vec.dimension(x)):
            return symmetric_matrix(one_by_one, self.product(x), x)
        return self.objective.hessian(x) + symmetric_matrix(one_by_one, self._of_rows(x), x)

    def jacobian(self, x: Vector) -> Jacobian:
        """Each constraint that is felt adds a residual."""
        own = self.objective.jacobian(x)

        def of_rows() -> Array:
            stiffness = self.implied(self.rows.values(x)).stiffness
            return jnp.where(stiffness > 0, self.rows.columns(x) * jnp.sqrt(stiffness)[None, :], 0)

        def gram() -> Operator:
            first, second = own.gram(), self._of_rows(x, curved=False)
            return lambda v: vec.add(first(v), second(v))

        return own._replace(
            rows=own.rows + self.rows.layout.size,
            columns=lambda: jnp.concatenate([own.columns(), of_rows()], 1),
            mended_columns=lambda: jnp.concatenate([own.mended_columns(), of_rows()], 1),
            gram=gram,
        )
