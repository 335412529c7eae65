"""d = −g."""

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Direction, Proposal
from jaxls._problem.local import LocalInfo


@part
class Steepest(Direction):
    def init(self, x: Vector) -> None:
        return None

    def propose(self, state: None, info: LocalInfo) -> tuple[None, Proposal]:
        return None, Proposal(vec.neg(info.solve(info.grad)))
