"""d = −g."""

from typing import ClassVar

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Proposal
from jaxls._problem.local import LocalInfo


@part
class Steepest(Direction):
    dense: ClassVar[bool] = False
    uses_hessian: ClassVar[bool] = False

    def init(self, x: Vector) -> None:
        return None

    def propose(self, state: None, info: LocalInfo) -> tuple[None, Proposal]:
        return None, Proposal(vec.neg(info.solve(info.grad)))
