"""d = −g."""

from typing import ClassVar

from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Move, Proposal, Site
from jaxls._core.vectors import Vector


@part
class Steepest:
    dense: ClassVar[bool] = False

    def init(self, x: Vector) -> None:
        return None

    def learn(self, state: None, move: Move, site: Site) -> None:
        return None

    def propose(self, state: None, site: Site) -> tuple[None, Proposal]:
        return None, Proposal(vec.neg(site.solve(site.grad)))

    def reset(self, state: None) -> None:
        return None
