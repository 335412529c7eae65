"""Newton's direction, approximated by conjugate gradients on Hessian-vector products."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import krylov
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Escape, Proposal, Work
from jaxls._methods.shared import matrix_free_escape, product_cap
from jaxls._problem.local import LocalInfo


class ForcingState(NamedTuple):
    largest_size: Array  # of any gradient so far


@part
class NewtonCG(Direction):
    max_products: Any
    uses_hessian: ClassVar[bool] = True

    def init(self, x: Vector) -> ForcingState:
        return ForcingState(jnp.zeros((), vec.scalar_dtype(x)))

    def propose(self, state: ForcingState, info: LocalInfo) -> tuple[ForcingState, Proposal]:
        largest = jnp.maximum(state.largest_size, info.grad_norm)
        found = krylov.truncated_cg(
            info.linearize(),
            info.grad,
            tolerance=krylov.forcing(info.grad_norm, largest),
            max_products=product_cap(info.x, self.max_products),
            inner=info.inner,
            precondition=info.solve,
        )
        fresh = ~(found.length > 0)
        vector = select(fresh, vec.neg(info.solve(info.grad)), found.step)
        proposal = Proposal(
            vector,
            fresh=fresh,
            doubtful=found.indefinite,
            work=Work(products=found.products),
            newton=True,
        )
        return ForcingState(largest), proposal

    def escape(self, state: ForcingState, info: LocalInfo) -> Escape:
        return matrix_free_escape(info)
