"""Newton's direction, approximated by conjugate gradients on Hessian-vector products."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import krylov
from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Escape, Move, Proposal, Site, Work, matrix_free_escape, product_cap
from jaxls._core.vectors import Vector


class ForcingState(NamedTuple):
    largest_size: Array  # of any gradient so far


@part
class NewtonCG:
    max_products: Any
    dense: ClassVar[bool] = False

    def init(self, x: Vector) -> ForcingState:
        return ForcingState(jnp.zeros((), vec.scalar_dtype(x)))

    def learn(self, state: ForcingState, move: Move, site: Site) -> ForcingState:
        return state

    def propose(self, state: ForcingState, site: Site) -> tuple[ForcingState, Proposal]:
        largest = jnp.maximum(state.largest_size, site.size)
        found = krylov.truncated_cg(
            site.linearize(),
            site.grad,
            tolerance=krylov.forcing(site.size, largest),
            max_products=product_cap(site.x, self.max_products),
            inner=site.inner,
            precondition=site.solve,
        )
        fresh = ~(found.length > 0)
        vector = vec.select(fresh, vec.neg(site.solve(site.grad)), found.step)
        proposal = Proposal(vector, fresh, found.indefinite, Work(products=found.products))
        return ForcingState(largest), proposal

    def escape(self, state: ForcingState, site: Site) -> Escape:
        return matrix_free_escape(site)

    def reset(self, state: ForcingState) -> ForcingState:
        return state
