"""What a Hessian modification is, and what they all share."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import require
from jaxls._linalg import linalg


class Modification(Protocol):
    """Turns one symmetric matrix into a positive definite one."""

    def apply(self, matrix: Any) -> Array:
        """The modified matrix B."""

    def solve(self, matrix: Array, b: Array) -> Array:
        """B⁻¹·b."""


def as_square(matrix: Any) -> Array:
    matrix = jnp.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or jnp.iscomplexobj(matrix):
        raise ValueError(
            f"Got a {matrix.dtype} array of shape {matrix.shape}. Pass one real symmetric matrix, "
            "and use jax.vmap for a stack."
        )
    return matrix if jnp.issubdtype(matrix.dtype, jnp.floating) else matrix.astype(float)


def floor(delta: Any, matrix: Array) -> Array:
    """The least curvature allowed: `delta`, by default √ε, times the largest entry."""
    share = jnp.sqrt(jnp.finfo(matrix.dtype).eps) if delta is None else delta
    return jnp.asarray(share, matrix.dtype) * linalg.magnitude(matrix)


def check_delta(delta: Any) -> None:
    if delta is not None:
        require(lambda delta: delta > 0, "a positive delta, or None for √ε", delta=delta)


def add_identity(matrix: Array, amount: Array) -> Array:
    return matrix + amount * jnp.eye(len(matrix), dtype=matrix.dtype)


def shift_to_definite(matrix: Array, least: Array, first: Any) -> Array:
    """The first of 0 and first·2ᵏ whose shift lifts every eigenvalue above `least`."""

    def too_small(carry: tuple[Array, Array, Array]) -> Array:
        return ~carry[1] & (carry[2] < jnp.finfo(matrix.dtype).nmant + 64)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, tries = carry
        shift = jnp.where(tries == 0, 0, jnp.maximum(2 * shift, first))
        return shift, linalg.cholesky(add_identity(matrix, shift - least))[1], tries + 1

    start = jnp.zeros_like(least), jnp.asarray(False), jnp.int32(0)
    return lax.while_loop(too_small, double, start)[0]


class ByFactoring:
    """Base of the modifications whose `repair` returns what to add to a matrix of size 1."""

    delta: Any

    def repair(self, matrix: Array, least: Array) -> Array:
        raise NotImplementedError

    def apply(self, matrix: Any) -> Array:
        matrix = as_square(matrix)
        size = linalg.magnitude(matrix)
        repaired = matrix + size * self.repair(matrix / size, floor(self.delta, matrix / size))
        # Pivots above the floor do not keep the eigenvalues above it.
        least = floor(self.delta, repaired) / 2
        return add_identity(repaired, shift_to_definite(repaired, least, least))

    def solve(self, matrix: Array, b: Array) -> Array:
        return linalg.cholesky_solve(linalg.cholesky(self.apply(matrix))[0], b)
