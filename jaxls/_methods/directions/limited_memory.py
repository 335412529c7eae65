"""L-BFGS in the compact form of Byrd, Nocedal & Schnabel (1994).

With R = triu(SᵀY), D = diag(SᵀY) and u = R⁻¹Sᵀg,

    H·g = γ·g + S·R⁻ᵀ·(D·u + γ·(YᵀY·u − Yᵀg)) − γ·Y·u.

That is two passes over the history, and a number of reductions that does not grow with it. Pairs
sit in a ring and R⁻¹ is kept in the ring's order: zeroing a row and column drops the oldest pair.
With a preconditioner P, the ring holds P·y in place of y.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.vectors import Vector, matmul
from jaxls._methods.protocols import Direction, Move, Proposal
from jaxls._methods.shared import inferred_diagonal
from jaxls._problem.local import LocalInfo

_MAX_UNROLLED = 40  # rows


class LimitedState(NamedTuple):
    history: Vector  # rows 2k and 2k + 1 are the s and y of slot k
    products: Array  # of each row with the last gradient
    r_inverse: Array
    gram: Array  # YᵀY
    curvatures: Array  # s·y, and 0 in an empty slot
    gamma: Array
    slot: Array  # the next to write
    diagonal: Array | None  # the inferred preconditioner


def _products(history: Vector, v: Vector) -> Array:
    dtype = vec.scalar_dtype(v)

    def leaf_products(rows: Array, leaf: Array) -> Array:
        rows, leaf = vec.widen(rows, dtype), vec.widen(leaf, dtype)
        return vec.contract(rows, leaf.conj()).real

    return vec.over_leaves(jnp.add, jnp.sum, vec.each(leaf_products, history, v))


def _combine(weights: Array, history: Vector) -> Vector:
    def leaf_combine(rows: Array) -> Array:
        wide = vec.widen(rows, vec.scalar_dtype((rows,)))
        factors = weights.astype(wide.dtype)
        if rows.size > vec.LARGE * len(rows) and len(rows) <= _MAX_UNROLLED:
            # Unlike a product, a sum runs on every core and merges with the steps after it.
            total = functools.reduce(jnp.add, (factors[k] * wide[k] for k in range(len(rows))))
        else:
            total = jnp.tensordot(factors, wide, 1, precision=lax.Precision.HIGHEST)
        return total.astype(rows.dtype)

    return vec.each(leaf_combine, history)


def _precondition(state: LimitedState, info: LocalInfo, v: Vector) -> Vector:
    if state.diagonal is None or info.precondition:
        return info.solve(v)
    return vec.unravel(state.diagonal * vec.ravel(v), v)


@part
class LimitedMemory(Direction):
    memory: int
    infer_scale: bool

    def init(self, x: Vector) -> LimitedState:
        m, dtype = self.memory, vec.scalar_dtype(x)
        # Broadcasting from x gives the history the sharding of x.
        history = vec.each(lambda leaf: lax.broadcast(jnp.zeros_like(leaf), (2 * m,)), x)
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        return LimitedState(
            history=history,
            products=zeros(2 * m),
            r_inverse=zeros((m, m)),
            gram=zeros((m, m)),
            curvatures=zeros(m),
            gamma=zeros(()),
            slot=jnp.int32(0),
            diagonal=jnp.ones(vec.dimension(x), dtype) if self.infer_scale else None,
        )

    def learn(self, state: LimitedState, move: Move, info: LocalInfo) -> LimitedState:
        space, history = info.space, state.history
        # Scaling s and y alike changes no update, and keeps their products in range.
        shrink = vec.ratio(1, move.grad_norm)
        s, y = vec.scale(shrink, move.step), vec.scale(shrink, vec.sub(info.grad, move.grad))
        z = _precondition(state, info, y)
        if move.slopes is None:
            sy, sg = info.inner(s, y), shrink * info.inner(s, move.grad)
        else:
            sg, at_end = (shrink * (shrink * slope) for slope in move.slopes)
            sy = at_end - sg
        zy, noise = info.inner(z, y), -vec.epsilon(s) * sg
        usable = (
            move.taken & (sy > jnp.maximum(noise, 0)) & jnp.isfinite(sy / zy + zy / sy + 1 / sy)
        )

        if not space.is_flat:
            # The small matrices are kept: the transports are isometries to second order.
            history = jax.vmap(lambda row: space.transport(move.origin, info.x, row))(history)

        def written(usable: Array) -> Vector:
            def write(rows: Array, s: Array, z: Array) -> Array:
                for offset, new in enumerate((s, z)):
                    new = jnp.where(usable, new, jnp.zeros_like(new))
                    row = 2 * state.slot + offset
                    rows = lax.dynamic_update_index_in_dim(
                        rows, new, row, 0, allow_negative_indices=False
                    )
                return rows

            return vec.each(write, history, s, z)

        if info.learned:
            history = written(usable)
            products = _products(history, space.lower(info.x, info.grad))
            if space.is_whole:
                with_y = (products - state.products) * shrink
            else:
                with_y = _products(history, space.lower(info.x, y))
        else:
            products, with_y = state.products, _products(history, space.lower(info.x, y))
            # Since the writes now depend on that reading, XLA makes them in place.
            usable = jnp.all(usable & jnp.isfinite(with_y))
            history = written(usable)

        new = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        others = (state.curvatures > 0) & ~new
        r_inverse = jnp.where(others[:, None] & others[None, :], state.r_inverse, 0)
        column = jnp.where(new, 1, -matmul(r_inverse, jnp.where(others, with_y[0::2], 0))) / sy
        gram_row = jnp.where(usable, jnp.where(new, zy, jnp.where(others, with_y[1::2], 0)), 0)
        gram = jnp.where(new[:, None], gram_row[None, :], state.gram)
        return LimitedState(
            history=history,
            products=products,
            r_inverse=jnp.where(new[None, :] & usable, column[:, None], r_inverse),
            gram=jnp.where(new[None, :], gram_row[:, None], gram),
            curvatures=jnp.where(new, jnp.where(usable, sy, 0), state.curvatures),
            gamma=jnp.where(usable, sy / zy, state.gamma),
            slot=(state.slot + vec.count(usable)) % self.memory,
            diagonal=state.diagonal,
        )

    def propose(self, state: LimitedState, info: LocalInfo) -> tuple[LimitedState, Proposal]:
        products = state.products
        if not info.learned:
            products = _products(state.history, info.space.lower(info.x, info.grad))
        filled = state.curvatures > 0
        fresh = ~jnp.any(filled)
        gamma = jnp.where(fresh, 1, state.gamma)
        if state.diagonal is not None and info.space.is_flat and not info.textbook:
            infer = lambda _: inferred_diagonal(info, weak_evidence=False)
            state = state._replace(diagonal=seldom(fresh, infer, state.diagonal, cheap=True))
        with_s, with_y = jnp.where(filled, products[0::2], 0), jnp.where(filled, products[1::2], 0)
        u = matmul(state.r_inverse, with_s)
        p = matmul(state.curvatures * u + gamma * (matmul(state.gram, u) - with_y), state.r_inverse)
        weights = jnp.where(filled[:, None], jnp.stack([-p, gamma * u], axis=1), 0).ravel()
        combined = _combine(weights, state.history)
        direction = vec.axpy(-gamma, _precondition(state, info, info.grad), combined)
        return state, Proposal(info.space.tangent(info.x, vec.shared(direction)), fresh=fresh)

    def reset(self, state: LimitedState) -> LimitedState:
        return state._replace(curvatures=jnp.zeros_like(state.curvatures))
