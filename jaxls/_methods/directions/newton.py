"""Newton's direction from a dense Hessian, repaired where it is not positive definite."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, when
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Escape, Proposal, Work
from jaxls._methods.shared import dense_escape
from jaxls._problem.local import LocalInfo


class NewtonState(NamedTuple):
    hessian: Array


@part
class Newton(Direction):
    modification: Any
    equilibrate: bool
    trusts_cholesky: bool  # a Hessian that has a Cholesky factor is used as it is
    dense: ClassVar[bool] = True
    uses_hessian: ClassVar[bool] = True

    def init(self, x: Vector) -> NewtonState:
        return NewtonState(jnp.zeros((vec.dimension(x),) * 2, vec.scalar_dtype(x)))

    def propose(self, state: NewtonState, info: LocalInfo) -> tuple[NewtonState, Proposal]:
        hessian = when(info.moved, lambda _: info.hessian(), state.hessian)
        grad = vec.ravel(info.grad)
        weights = linalg.equilibrate(hessian) if self.equilibrate else jnp.ones_like(grad)
        matrix, target = linalg.rescale(hessian, weights), -grad / weights
        factor, definite = linalg.cholesky(matrix)
        definite &= self.trusts_cholesky
        step = (seldom if self.trusts_cholesky else when)(
            ~definite,
            lambda _: self.modification.solve(matrix, target),
            linalg.cholesky_solve(factor, target),
        )
        vector, work = vec.unravel(step / weights, info.x), Work(hessians=vec.count(info.moved))
        return NewtonState(hessian), Proposal(vector, doubtful=~definite, work=work, newton=True)

    def escape(self, state: NewtonState, info: LocalInfo) -> Escape:
        return dense_escape(state.hessian, info)
