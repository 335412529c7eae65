"""Solve the system of Newton's step with constraints, whatever the units:

    (H + diag(d))·p + Aᵀu = b,    A·p − compliance·u = e.

An infinite d holds its variable. A row's compliance is 0 if it must be met, and infinite if it is
slack. Adding a multiple of AᵀA to the first block leaves the answer as it is, and makes that block
positive definite just if H is so along the rows (Golub and Greif 2003). So two definite solves do,
and the first gives the inertia.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxls._constraints.model import Flat, LocalModel, Matrix
from jaxls._linalg import krylov, linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.vectors import matmul, quotient

PLAIN_UNKNOWNS = 16  # up to which plain arithmetic beats a call of LAPACK or cuSOLVER
_PLAIN_ROWS = 32
_SLOPE_SHARE = 0.1  # of slope/length, which stands in for the curvature of a linear variable
_LEAST_LIFT = 0.01
_SOLVES = 3  # the later ones remove the errors of the first
_WEIGHT_OF_PRODUCTS = 10.0  # more would slow conjugate gradients
_MAX_PRODUCTS = 2_000

PairSolver = Callable[[Array, Array], tuple[Array, Array]]


class System(NamedTuple):
    solve: PairSolver  # (b, e) ↦ (p, u)
    least_pivot: Array  # as a share of its diagonal entry. It is negative, or NaN, at a saddle.


def curvatures(model: LocalModel, lengths: Array) -> Array:
    """A positive curvature in the units of each variable, even if the problem is linear in it."""
    terms = model.slope_terms(lengths)
    energy = quotient(linalg.magnitude(terms * lengths), lengths)
    eps = vec.epsilon((lengths,))
    found = _SLOPE_SHARE * quotient(jnp.where(terms > eps * energy, terms, energy), lengths)
    if not isinstance(model.hessian, Matrix):
        return found
    return found + jnp.abs(linalg.diagonal(model.hessian.entries))


def _by_sweeps(block: Array, rows: Array, corner: Array) -> tuple[PairSolver, Array]:
    """Gauss–Jordan elimination of the whole system, in one short loop."""
    n, size = len(block), len(block) + len(rows)
    corner = jnp.where(jnp.eye(len(rows), dtype=bool), -corner[None, :], 0)
    whole = jnp.concatenate([jnp.concatenate(a, 1) for a in ([block, rows.T], [rows, corner])])

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, pivot = linalg.sweep(carry[0], j)
        return rest, jnp.where(jnp.arange(size, dtype=np.int32) == j, pivot, carry[1])

    start = whole, jnp.zeros(size, whole.dtype)
    minus_inverse, pivots = lax.fori_loop(np.int32(0), np.int32(size), eliminate, start)

    def solve(b: Array, e: Array) -> tuple[Array, Array]:
        both = -matmul(minus_inverse, jnp.concatenate([b, e]))
        return both[:n], both[n:]

    # By Sylvester's law, each negative pivot that the rows forbid is matched by one of theirs.
    negatives = jnp.sum(vec.count(pivots[:n] < 0))
    is_minimum = (negatives == 0) | (negatives == jnp.sum(vec.count(pivots[n:] > 0)))
    return solve, jnp.where(is_minimum, jnp.abs(pivots[:n]), -1)


def _plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None, :], 0)


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """B such that B·Bᵀ is the inverse, and the pivots. They are NaN unless it is definite."""
    factor, identity = lax.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jax.scipy.linalg.solve_triangular(factor, identity, 0, lower=True).T
    return root, linalg.diagonal(factor) ** 2


def _by_cholesky(
    hessian: Array, block: Array, rows: Array, corner: Array
) -> tuple[PairSolver, Array]:
    """An indefinite block is lifted, and Woodbury's formula takes the lift off again.

    The matrix in that formula is definite just if the block was so along the rows.
    """
    first, pivots = _inverse_root(block)
    is_lifted = ~jnp.all(pivots > 0)
    own = linalg.diagonal(hessian)
    deficit = jnp.sum(jnp.abs(hessian), axis=1) - jnp.abs(own) - own  # by Gershgorin's circles
    lift = 2 * jnp.maximum(deficit, 0) + _LEAST_LIFT
    first = seldom(is_lifted, lambda _: _inverse_root(_plus_diagonal(block, lift))[0], first)
    across = matmul(rows, first)
    second, _ = _inverse_root(_plus_diagonal(matmul(across, across.T), corner))

    def lifted(b: Array, e: Array) -> tuple[Array, Array]:
        half = matmul(b, first)
        u = matmul(second, matmul(matmul(across, half) - e, second))
        return matmul(first, half - matmul(u, across)), u

    def woodbury(_: Any) -> tuple[Array, Array]:
        whole = jnp.sqrt(lift)[:, None] * first
        held = matmul(whole, matmul(across.T, second))
        rest = _plus_diagonal(matmul(held, held.T) - matmul(whole, whole.T), jnp.ones_like(lift))
        root, pivots = _inverse_root(rest)
        return jnp.sqrt(lift)[:, None] * root, lift * pivots

    third, pivots = seldom(is_lifted, woodbury, (jnp.zeros_like(first), pivots))
    solve = lambda b, e: lifted(b + matmul(third, matmul(lifted(b, e)[0], third)), e)
    return solve, jnp.where(pivots > 0, pivots, -1)


def _factored(
    hessian: Array, diagonal: Array, rows: Array, corner: Array, kept: Any
) -> tuple[PairSolver, Array]:
    n, eps = len(hessian), vec.epsilon((rows,))
    block = hessian + linalg.gram(rows.T, PLAIN_UNKNOWNS)
    sizes = jnp.maximum(jnp.abs(linalg.diagonal(block)) + diagonal, 1)
    block = _plus_diagonal(block, diagonal + eps * eps)
    if n <= PLAIN_UNKNOWNS:
        of_kept, pivots = _by_sweeps(block, rows[kept], corner[kept])
    else:
        of_kept, pivots = _by_cholesky(hessian, block, rows[kept], corner[kept])

    def of_all(b: Array, e: Array) -> tuple[Array, Array]:
        p, u = of_kept(b, e[kept])
        return p, jnp.zeros_like(e).at[kept].set(u)

    return of_kept if isinstance(kept, slice) else of_all, jnp.min(quotient(pivots, sizes, -1.0))


def _iterated(hessian: Flat, push: Flat, pull: Flat, like: Array, corner: Array) -> Any:
    def inverse(operator: Flat, b: Array, power: float) -> Array:
        return krylov.truncated_cg(
            lambda v: (operator(v[0]),),
            (-b,),
            tolerance=vec.epsilon((b,)) ** power,
            max_products=min(_MAX_PRODUCTS, 10 * len(b)),
        ).step[0]

    block = lambda v: hessian(v) + pull(push(v))
    schur = lambda u: push(inverse(block, pull(u), 0.6)) + jnp.where(corner < 1, corner, 1) * u

    def solve(b: Array, e: Array) -> tuple[Array, Array]:
        u = inverse(schur, push(inverse(block, b, 0.6)) - e, 0.3)
        return inverse(block, b - pull(u), 0.6), u

    start, most = vec.noise_like((like,)), min(_MAX_PRODUCTS, 10 * len(like))
    found = krylov.negative_curvature(lambda v: (block(v[0]),), start, vec.dot, most)[1]
    return solve, jnp.where(found, -1, 1).astype(like.dtype)


def system(model: LocalModel, units: Array, diagonal: Array, compliance: Array) -> System:
    """`units` are the variables' `curvatures`."""
    jacobian, hessian, eps = model.jacobian, model.hessian, vec.epsilon((units,))
    is_dense, free = isinstance(jacobian, Matrix), jnp.isfinite(diagonal)
    scales, diagonal = lax.rsqrt(units + diagonal), jnp.where(free, diagonal, 0)
    norms = jacobian.terms(scales)
    if is_dense:
        shares = quotient(jacobian.entries * scales[None, :], norms[:, None])
        norms *= jnp.sqrt(jnp.sum(shares**2, axis=1))
    # The rows' weight in the block must outweigh negative curvature, but it rounds away as many
    # digits of the rest.
    gives = jnp.where(norms > 0, quotient(compliance / norms, norms, jnp.inf), jnp.inf)
    least_give: Any = eps**0.25 if is_dense else 1 / _WEIGHT_OF_PRODUCTS
    kept: Any = slice(None)
    if is_dense and len(gives) > (most := max(2 * len(units), _PLAIN_ROWS)):
        # No more than n rows are both stiff and independent. The block alone holds the softer ones.
        order = jnp.argsort(gives)
        kept, limit = order[:most], gives[order[most]]
        least_give = jnp.where(gives >= limit, eps * limit, jnp.minimum(least_give, limit))
        least_give = jnp.where(limit > 0, jnp.minimum(least_give, eps**0.25), eps**0.25)
    softness = jnp.minimum(gives / least_give, eps**-2)
    weights = quotient(lax.rsqrt(gives + least_give), norms)
    # A little compliance lets rows that depend on each other share their multipliers.
    corner = softness + max(eps**0.75, 4 * eps * len(compliance) ** 0.5)
    own = jnp.where(free, diagonal * scales * scales, 1)
    push = lambda v: weights * jacobian.times(scales * v)
    pull = lambda u: scales * jacobian.T.times(weights * u)
    if is_dense:
        rows = weights[:, None] * jacobian.entries * scales[None, :]
        scaled = scales[:, None] * hessian.entries * scales[None, :]
        push, pull, bend = Matrix(rows).times, Matrix(rows).T.times, Matrix(scaled).times
        inner, least = _factored(scaled, own, rows, corner, kept)
    else:
        bend = lambda v: scales * hessian.times(scales * v)
        inner, least = _iterated(lambda v: bend(v) + own * v, push, pull, units, corner)

    def solve(b: Array, e: Array) -> tuple[Array, Array]:
        # A row that no free variable moves still has its own equation.
        alone = jnp.where(norms > 0, 0, -quotient(e, compliance))
        b, e = jnp.where(free, scales * b, 0), jnp.where(weights > 0, weights * e, 0)

        def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            p, u = found
            missed = e - push(p) + softness / (1 + softness) * u
            step, change = inner(b - bend(p) - own * p - pull(u - missed), missed)
            return p + step, u + change + push(step) - missed

        start = jnp.zeros_like(b), jnp.zeros_like(e)
        p, u = lax.fori_loop(np.int32(0), np.int32(_SOLVES), refine, start)
        return scales * p, weights * u + alone

    return System(solve=solve, least_pivot=least)
