"""The Gauss–Newton direction: the d that minimizes ‖r + J·d‖."""

from typing import Any, ClassVar

from jaxls._core.parts import part
from jaxls._linalg.vectors import Vector
from jaxls._methods.models.gauss_newton import GaussNewtonModel
from jaxls._methods.protocols import Direction, Proposal
from jaxls._problem.local import LocalInfo


@part
class GaussNewton(Direction):
    model: GaussNewtonModel
    uses_residuals: ClassVar[bool] = True

    def init(self, x: Vector) -> Any:
        return self.model.init(x)

    def propose(self, state: Any, info: LocalInfo) -> tuple[Any, Proposal]:
        state, work = self.model.prepare(state, info)
        found = self.model.minimizer(state, info)
        return state, Proposal(found.step, work=work.plus(found.work), newton=True)
