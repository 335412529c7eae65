"""Newton's direction from a dense Hessian, repaired where it is not positive definite."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core import linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Escape, Move, Proposal, Site, Work, dense_escape
from jaxls._core.vectors import Vector


class NewtonState(NamedTuple):
    hessian: Array


@part
class Newton:
    modification: Any
    equilibrate: bool
    dense: ClassVar[bool] = True

    def init(self, x: Vector) -> NewtonState:
        return NewtonState(jnp.zeros((vec.dimension(x),) * 2, vec.scalar_dtype(x)))

    def learn(self, state: NewtonState, move: Move, site: Site) -> NewtonState:
        return state

    def propose(self, state: NewtonState, site: Site) -> tuple[NewtonState, Proposal]:
        hessian = lax.cond(site.moved, site.hessian, lambda: state.hessian)
        grad = vec.ravel(site.grad)
        weights = linalg.equilibrate(hessian) if self.equilibrate else jnp.ones_like(grad)
        matrix, target = linalg.rescale(hessian, weights), -grad / weights
        factor, definite = linalg.cholesky(matrix)
        # The default threshold would also alter an ill-conditioned minimum, and stall there.
        definite &= getattr(self.modification, "delta", None) is None
        step = lax.cond(
            definite,
            lambda: linalg.cholesky_solve(factor, target),
            lambda: self.modification.solve(matrix, target),
        )
        vector, work = vec.unravel(step / weights, site.x), Work(hessians=vec.count(site.moved))
        return NewtonState(hessian), Proposal(vector, doubtful=~definite, work=work)

    def escape(self, state: NewtonState, site: Site) -> Escape:
        return dense_escape(state.hessian, site)

    def reset(self, state: NewtonState) -> NewtonState:
        return state
