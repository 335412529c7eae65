"""Nonlinear conjugate gradients: d = −g + β·d₋."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require, require_choice
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Move, Proposal
from jaxls._problem.local import LocalInfo

BETAS = ("fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang")


class ConjugateState(NamedTuple):
    direction: Vector
    beta: Array
    age: Array  # steps since a restart; −1 after a reset, when `direction` was not the one taken


@part
class Conjugate(Direction):
    beta: str
    restart_every: Any
    restart_overlap: Any

    def init(self, x: Vector) -> ConjugateState:
        return ConjugateState(vec.zeros_like(x), jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0))

    def learn(self, state: ConjugateState, move: Move, info: LocalInfo) -> ConjugateState:
        last = info.space.transport(move.origin, info.x, state.direction)
        last = select(state.age < 0, vec.neg(info.solve(move.grad)), last)
        # β is a ratio of products, so a common factor keeps them in range and changes nothing.
        g, old, d = (
            vec.scale(vec.ratio(1, move.grad_norm), v) for v in (info.grad, move.grad, last)
        )
        y, z, dot = vec.sub(g, old), info.solve(g), info.inner
        old_z = info.solve(old)

        if self.beta == "fletcher_reeves":
            beta = dot(g, z) / dot(old, old_z)
        elif self.beta == "polak_ribiere":
            beta = jnp.maximum(dot(y, z) / dot(old, old_z), 0)
        elif self.beta == "hestenes_stiefel":
            beta = dot(y, z) / dot(d, y)
        elif self.beta == "dai_yuan":
            beta = dot(g, z) / dot(d, y)
        else:
            beta = (dot(y, z) - 2 * dot(y, vec.sub(z, old_z)) * dot(d, g) / dot(d, y)) / dot(d, y)
            # The floor of Hager & Zhang (2013), which unlike that of 2005 has no units.
            beta = jnp.maximum(beta, 0.4 * dot(d, old) / dot(d, d))

        age = jnp.maximum(state.age, 0) + 1
        keep = (
            move.taken
            & jnp.isfinite(beta)
            & ~(jnp.abs(dot(old, z)) >= self.restart_overlap * dot(g, z))
        )
        if self.restart_every is not None:
            keep &= age < self.restart_every
        last = select(keep, last, vec.zeros_like(last))
        return ConjugateState(last, jnp.where(keep, beta, 0), jnp.where(keep, age, 0))

    def propose(self, state: ConjugateState, info: LocalInfo) -> tuple[ConjugateState, Proposal]:
        direction = vec.axpy(state.beta, state.direction, vec.neg(info.solve(info.grad)))
        return ConjugateState(direction, 0 * state.beta, jnp.maximum(state.age, 0)), Proposal(
            direction
        )

    def reset(self, state: ConjugateState) -> ConjugateState:
        return ConjugateState(state.direction, 0 * state.beta, jnp.int32(-1))


def conjugate(beta: str, restart_every: Any, restart_overlap: Any) -> Conjugate:
    require_choice("beta", beta, BETAS)
    if restart_overlap is None:
        # These two formulas jam without Powell's test; the others restart by themselves.
        restart_overlap = 0.2 if beta in ("fletcher_reeves", "dai_yuan") else math.inf
    require(lambda overlap: overlap > 0, "a positive number", restart_overlap=restart_overlap)
    if restart_every is not None:
        require(lambda steps: steps >= 1, "1 or more steps", restart_every=restart_every)
    return Conjugate(beta, restart_every, restart_overlap)
