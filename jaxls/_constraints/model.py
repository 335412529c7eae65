"""A constrained problem near one point, to second order, on the raveled unknowns.

A bound is treated as a row whose function is x itself. So arrays of n + m entries hold the
variables first, and then the constraints.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import matmul, quotient
from jaxls._problem.autodiff import Flat

TERM_ULPS = 4  # units of rounding that a function's terms may leave in it
_CLEAR = 4  # times its rounding, from which a violation is a fact
_PROBES = 4  # of random signs, which size a sum of terms. One alone may cancel.


class Matrix(NamedTuple):
    entries: Array

    def times(self, v: Array) -> Array:
        return matmul(self.entries, v)

    def terms(self, v: Array) -> Array:
        """|M|·|v|."""
        return jnp.sum(jnp.abs(self.entries * v[None, :]), axis=1)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.entries.T)


class MatrixFree(NamedTuple):
    """A matrix that is too large to form."""

    times: Flat
    transposed: Flat

    def terms(self, v: Array) -> Array:
        probe = lambda seed: jnp.abs(self.times(2 * v * vec.noise_like((v,), seed)[0]))
        return jnp.max(lax.map(probe, jnp.arange(_PROBES, dtype=jnp.int32)), axis=0)

    @property
    def T(self) -> "MatrixFree":
        return MatrixFree(times=self.transposed, transposed=self.times)


class Sample(NamedTuple):
    """One evaluation."""

    x: Array
    value: Array
    grad: Array
    rows: Array  # c
    aux: Any

    @property
    def levels(self) -> Array:
        """All that has limits."""
        return jnp.concatenate([self.x, self.rows])

    @property
    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.levels)) & jnp.isfinite(self.value)


class LocalModel(NamedTuple):
    at: Sample
    multipliers: Array  # y, of the constraints
    jacobian: Any  # A
    hessian: Any  # of the Lagrangian f − y·c

    @property
    def residual(self) -> Array:
        """The Lagrangian's gradient."""
        return self.at.grad - self.jacobian.T.times(self.multipliers)

    def slope_terms(self, sizes: Array) -> Array:
        """The size of what each entry of that is made of, if x has these sizes."""
        pulls = self.jacobian.T.terms(self.multipliers)
        return jnp.abs(self.at.grad) + pulls + self.hessian.terms(sizes)

    def row_terms(self, sizes: Array) -> Array:
        return jnp.abs(self.at.rows) + self.jacobian.terms(sizes)


class Nlp(Protocol):
    """The user's nonlinear program: least f(x) with lower ≤ (x, c(x)) ≤ upper."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...

    @property
    def eps(self) -> float:
        """The relative error in values and gradients."""

    @property
    def curvature_eps(self) -> float: ...

    def blank(self, x: Array, /) -> Sample:
        """Zeros, with no evaluation."""

    def sample(self, x: Array, /) -> Sample: ...

    def model(self, at: Sample, multipliers: Array, weight: Any = 1, /) -> LocalModel:
        """Of the Lagrangian weight·f − y·c."""

    def moved(self, x: Array, step: Array, /) -> Array:
        """Within the bounds, and on any manifold."""

    def sizes(self, x: Array, /) -> Array: ...


def violations(nlp: Nlp, at: Sample) -> Array:
    levels = at.levels
    return jnp.abs(levels - jnp.clip(levels, nlp.lower, nlp.upper))[len(at.x) :]


def rounding(nlp: Nlp, model: LocalModel) -> Array:
    """In each row."""
    return TERM_ULPS * nlp.eps * model.row_terms(nlp.sizes(model.at.x))


def is_violated(nlp: Nlp, model: LocalModel) -> Array:
    return violations(nlp, model.at) > _CLEAR * rounding(nlp, model)


def lengths(nlp: Nlp, model: LocalModel) -> Array:
    """For each variable, the move that changes f or some row by as much as its terms add up to.

    Unlike |x|, this is not 0 for a variable that happens to be. It is 0 if nothing gives a length.
    """
    at, n, sizes = model.at, len(model.at.x), nlp.sizes(model.at.x)
    if not isinstance(model.jacobian, Matrix):
        return jnp.maximum(sizes, jnp.mean(sizes))
    gaps = jnp.minimum(jnp.abs(at.levels - nlp.lower), jnp.abs(at.levels - nlp.upper))
    units = model.jacobian.terms(sizes) + gaps[n:]
    energy = jnp.sum(sizes * (jnp.abs(at.grad) + model.hessian.terms(sizes)))
    bends = jnp.max(jnp.where(jnp.eye(n, dtype=bool), jnp.abs(model.hessian.entries), 0), axis=1)
    # At x = 0 Newton's gain stands in, but not from a bound, where curvature may be infinite.
    gains = jnp.where(gaps[:n] > 0, at.grad * quotient(at.grad, bends), 0)
    energy = jnp.where(energy > 0, energy, jnp.sum(gains))
    rates = quotient(jnp.abs(model.jacobian.entries), units[:, None])
    # A row such as x ≥ 0 would only give x its own size back.
    rates = jnp.max(jnp.where(jnp.abs(rates * sizes[None, :] - 0.5) < 1e-3, 0, rates), axis=0)
    rates = jnp.maximum(rates, quotient(jnp.abs(at.grad), energy))
    rates = jnp.maximum(rates, jnp.sqrt(quotient(bends, energy)))
    # A length that would round x away comes from a slope that is itself only rounding.
    found = quotient(1, rates)
    found = jnp.where(nlp.eps * found > jnp.maximum(jnp.max(sizes), 1), 0, found)
    return jnp.minimum(jnp.maximum(found, sizes), (nlp.upper - nlp.lower)[:n])
