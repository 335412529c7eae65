"""Dense quasi-Newton methods: d = −H·g, where H estimates the inverse Hessian."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, when
from jaxls._linalg.vectors import Vector, matmul
from jaxls._methods.protocols import Direction, Move, Proposal
from jaxls._methods.shared import inferred_diagonal
from jaxls._problem.local import LocalInfo


class DenseState(NamedTuple):
    inverse: Array
    fresh: Array  # no step has shaped `inverse` since the start or the last reset


def _first_estimate(info: LocalInfo) -> Array:
    if info.precondition:
        return vec.as_matrix(info.precondition, info.x)
    identity = jnp.eye(vec.dimension(info.x), dtype=vec.scalar_dtype(info.x))
    return (
        identity
        if info.textbook
        else identity * inferred_diagonal(info, weak_evidence=True)[None, :]
    )


class _SecantPair(NamedTuple):
    """A step s and the change y in the gradient, seen through the estimate H."""

    s: Array
    y: Array
    image: Array  # H·y
    sy: Array
    yhy: Array


class _Dense(Direction):
    """What the dense updates share."""

    dense: ClassVar[bool] = True

    def init(self, x: Vector) -> DenseState:
        return DenseState(jnp.eye(vec.dimension(x), dtype=vec.scalar_dtype(x)), jnp.asarray(True))

    def propose(self, state: DenseState, info: LocalInfo) -> tuple[DenseState, Proposal]:
        inverse = seldom(state.fresh, lambda _: _first_estimate(info), state.inverse, cheap=True)
        direction = vec.unravel(-matmul(inverse, vec.ravel(info.grad)), info.x)
        return DenseState(inverse, state.fresh), Proposal(direction, fresh=state.fresh)

    def reset(self, state: DenseState) -> DenseState:
        identity = jnp.eye(len(state.inverse), dtype=state.inverse.dtype)
        return DenseState(identity, jnp.asarray(True))

    def inverse_hessian(self, state: DenseState) -> Array:
        return linalg.symmetrize(state.inverse)


def _pair(inverse: Array, move: Move, info: LocalInfo) -> _SecantPair:
    # Scaling s and y alike changes no update, and keeps their products in range.
    shrink = 1 / move.grad_norm
    s, y = vec.ravel(move.step) * shrink, vec.ravel(vec.sub(info.grad, move.grad)) * shrink
    image = matmul(inverse, y)
    return _SecantPair(s, y, image, *vec.shared((jnp.sum(s * y), jnp.sum(y * image))))


def _broyden(
    state: DenseState, taken: Array, pair: _SecantPair, mix: Any, growth: Array
) -> DenseState:
    """Broyden's family applied to growth·H, unless s·y ≤ 0. A `mix` of 1 is BFGS, and 0 is DFP.

    H₊ = growth·(H − Hy·Hyᵀ/y·Hy + mix·y·Hy·v·vᵀ) + s·sᵀ/s·y, with v = s/s·y − Hy/y·Hy.
    """
    s, _, image, sy, yhy = pair
    over_sy, over_yhy = 1 / sy, 1 / yhy
    cross = growth * mix * over_sy
    weights = over_sy + cross * (yhy * over_sy), cross, growth * (mix - 1) * over_yhy
    usable = taken & (sy > 0) & (yhy > 0) & jnp.isfinite(sum(weights) + sy)

    def update(state: DenseState) -> DenseState:
        on_s, cross, on_image = weights
        with_s, with_image = vec.shared((on_s * s - cross * image, on_image * image - cross * s))
        change = jnp.outer(s, with_s) + jnp.outer(image, with_image)
        return DenseState(growth * state.inverse + change, jnp.asarray(False))

    return when(usable, update, state)


@part
class Broyden(_Dense):
    mix: Any
    scale_up: bool

    def learn(self, state: DenseState, move: Move, info: LocalInfo) -> DenseState:
        pair = _pair(state.inverse, move, info)
        shortfall = pair.sy / pair.yhy
        # The family corrects an estimate that is too large quickly, and one too small slowly.
        growth = jnp.where(state.fresh | (self.scale_up & (shortfall > 1)), shortfall, 1)
        return _broyden(state, move.taken, pair, self.mix, growth)


@part
class SelfScaledBroyden(_Dense):
    def learn(self, state: DenseState, move: Move, info: LocalInfo) -> DenseState:
        pair, grad = _pair(state.inverse, move, info), vec.ravel(move.grad) / move.grad_norm
        # The names are those of Al-Baali (1998). s·H⁻¹s follows from s being parallel to H·g.
        sg = jnp.sum(pair.s * grad)
        b = (sg / pair.sy) * (sg / jnp.sum(grad * matmul(state.inverse, grad)))
        h = pair.yhy / pair.sy
        a = b * h - 1
        rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        usable = ~state.fresh & (a > vec.epsilon(info.x) ** 0.5) & (1 + theta * a > 0)
        theta = jnp.where(usable, theta, 0)
        sigma = 1 + theta * a
        root, ceiling = sigma ** (1 / (1 - max(len(grad), 2))), jnp.minimum(1, 1 / b)
        tau = jnp.where(
            theta <= 0, jnp.minimum(ceiling * root, sigma), ceiling * jnp.minimum(root, 1 / theta)
        )
        growth = 1 / jnp.where(state.fresh, h, tau)
        return _broyden(state, move.taken, pair, (1 - theta) / sigma, growth)


@part
class SymmetricRankOne(_Dense):
    skip: Any

    def learn(self, state: DenseState, move: Move, info: LocalInfo) -> DenseState:
        pair = _pair(state.inverse, move, info)
        skip = vec.epsilon(info.x) ** 0.5 if self.skip is None else self.skip
        # The first step only sets the scale: after that, its denominator is 0.
        scaled = state.inverse * (pair.sy / pair.yhy)
        updated = jnp.where(
            state.fresh, scaled, linalg.symmetric_rank_one(state.inverse, pair.y, pair.s, skip)
        )
        usable = move.taken & (~state.fresh | (pair.sy > 0)) & jnp.all(jnp.isfinite(updated))
        return DenseState(jnp.where(usable, updated, state.inverse), state.fresh & ~usable)
