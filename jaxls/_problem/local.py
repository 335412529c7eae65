"""What a direction or a model may ask about the current point."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.space import Space


class Jacobian(NamedTuple):
    """That of the residuals, with each row weighted by the loss. Each form is made on demand."""

    rows: Any  # how many
    columns: Callable[[], Array]  # Jᵀ, for the raveled x
    mended_columns: Callable[[], Array]  # the same, with differences where autodiff gives NaN
    gram: Callable[[], Operator]  # JᵀJ's product
    understated: float = 1.0  # the least share of a residual's weight that its row has


class LocalInfo(NamedTuple):
    """The current point. It lives for one call and is never part of a state."""

    x: Vector
    grad: Vector
    grad_norm: Array
    space: Space
    precondition: Operator | None
    hessian: Callable[[], Array]
    linearize: Callable[[], Operator]
    jacobian: Callable[[], Jacobian]
    moved: Array | bool = True  # since the last proposal
    learned: bool = False  # `grad` is the gradient that `learn` saw last
    textbook: bool = False  # the step will not be tested, so no heuristic may alter it

    def inner(self, u: Vector, v: Vector) -> Array:
        return self.space.inner(self.x, u, v)

    def solve(self, v: Vector) -> Vector:
        """Apply the preconditioner, if there is one."""
        return self.space.tangent(self.x, self.precondition(v)) if self.precondition else v
