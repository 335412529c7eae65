"""What a stepper tells a direction or a trust-region model, and what it gets back."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxls._linalg.vectors import Vector
from jaxls._problem.local import LocalInfo


class Move(NamedTuple):
    """The last step. Its vectors have been transported to the current point."""

    taken: Array  # if not, the rest means nothing
    origin: Vector
    step: Vector
    grad: Vector  # at the origin
    grad_norm: Array  # the larger of the two ends'
    slopes: tuple[Array, Array] | None = None  # g·step at each end, if they save long passes


class Work(NamedTuple):
    hessians: Any = 0
    products: Any = 0

    def plus(self, other: "Work") -> "Work":
        return Work(
            hessians=self.hessians + other.hessians, products=self.products + other.products
        )


class Proposal(NamedTuple):
    """A direction to search along."""

    vector: Vector
    fresh: Array | bool = False  # it rests on no curvature, so its length means nothing
    doubtful: Array | bool = False  # it rests on altered curvature, so it may be far too long
    work: Work = Work()
    newton: bool = False  # it is Newton's step, so its length is the distance to the minimum


class Escape(NamedTuple):
    """A direction of negative curvature, if one was found."""

    vector: Vector
    found: Array
    work: Work = Work()


class ModelStep(NamedTuple):
    """The solution of a trust-region subproblem."""

    step: Vector
    change: Array  # of the model
    length: Array  # in the region's norm
    work: Work = Work()


class Learner(Protocol):
    """What directions and models share. Each is a pytree of its options, with a memory."""

    @property
    def dense(self) -> bool:
        """Whether it holds an n × n matrix, and so cannot work on a manifold."""
        return False

    @property
    def uses_hessian(self) -> bool:
        """Whether it asks for true curvature, and so has an `escape`."""
        return False

    @property
    def uses_residuals(self) -> bool:
        """Whether it asks for a `Jacobian`."""
        return False

    def init(self, x: Vector, /) -> Any: ...

    def learn(self, state: Any, move: Move, info: LocalInfo, /) -> Any:
        return state

    def reset(self, state: Any, /) -> Any:
        """Forget the past, without touching large arrays."""
        return state

    def escape(self, state: Any, info: LocalInfo, /) -> Escape:
        return Escape(info.grad, found=jnp.asarray(False))

    def inverse_hessian(self, state: Any, /) -> Array | None:
        return None


class Direction(Learner, Protocol):
    """Chooses the line to search along."""

    def propose(self, state: Any, info: LocalInfo, /) -> tuple[Any, Proposal]: ...


class Model(Learner, Protocol):
    """A quadratic model of f, to be minimized within a trust region."""

    def prepare(self, state: Any, info: LocalInfo, /) -> tuple[Any, Work]:
        """Build the model at a new point."""

    def first_radius(self, state: Any, info: LocalInfo, length: Array, /) -> Array:
        """The radius for a step whose largest entry is about `length`."""

    def solve_subproblem(self, state: Any, info: LocalInfo, radius: Array, /) -> ModelStep: ...

    def known_minimizer(self, state: Any, info: LocalInfo, /) -> Vector | None:
        """The step to the model's minimum, if `prepare` has found it."""
        return None

    def observe(self, state: Any, step: Vector, grad_change: Vector, /) -> Any:
        """Learn from a trial, accepted or not."""
        return state
