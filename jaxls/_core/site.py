"""What a driver tells a direction or a trust region, and what it gets back."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxls._core import krylov, linalg
from jaxls._core import vectors as vec
from jaxls._core.space import Space
from jaxls._core.vectors import Operator, Vector

MAX_DENSE = 10_000


class Site(NamedTuple):
    """The current point. It lives for one call and is never part of a state."""

    x: Vector
    grad: Vector
    size: Array  # of the gradient
    space: Space
    precondition: Operator | None
    hessian: Callable[[], Array]
    linearize: Callable[[], Operator]
    moved: Array | bool = True  # since the last proposal
    learned: bool = False  # `grad` is the gradient that `learn` saw last
    textbook: bool = False  # the step will not be tested, so no heuristic may alter it

    def inner(self, u: Vector, v: Vector) -> Array:
        return self.space.inner(self.x, u, v)

    def solve(self, v: Vector) -> Vector:
        """Apply the preconditioner, if there is one."""
        return self.space.tangent(self.x, self.precondition(v)) if self.precondition else v


class Move(NamedTuple):
    """The last step. Its vectors have been transported to the current point."""

    taken: Array  # if not, the rest means nothing
    origin: Vector
    step: Vector
    grad: Vector  # at the origin
    size: Array  # of the larger of the two gradients
    slopes: tuple[Array, Array] | None = None  # g·step at each end, if they save long passes


class Work(NamedTuple):
    hessians: Any = 0
    products: Any = 0

    def plus(self, other: "Work") -> "Work":
        return Work(self.hessians + other.hessians, self.products + other.products)


class Proposal(NamedTuple):
    """A direction to search along."""

    vector: Vector
    fresh: Array | bool = False  # it rests on no curvature, so its length means nothing
    doubtful: Array | bool = False  # it rests on altered curvature, so it may be far too long
    work: Work = Work()


class Escape(NamedTuple):
    """A direction of negative curvature, if one was found."""

    vector: Vector
    found: Array
    work: Work = Work()


class Direction(Protocol):
    """Chooses where to search, written as a pytree of its options.

    One that uses true curvature also has `escape(state, site) -> Escape`, and one that estimates
    the inverse Hessian has `inverse_hessian(state)`.
    """

    @property
    def dense(self) -> bool:
        """Whether it holds an n × n matrix. Such a direction works in flat space only."""

    def init(self, x: Vector) -> Any: ...

    def learn(self, state: Any, move: Move, site: Site) -> Any: ...

    def propose(self, state: Any, site: Site) -> tuple[Any, Proposal]: ...

    def reset(self, state: Any) -> Any:
        """Forget the past, without touching large arrays."""


def inferred_diagonal(site: Site, weak_evidence: bool) -> Array:
    """A raveled diagonal for the inverse Hessian, from what x says about the variables' units.

    If x·g is more even than g, the sizes of x are the units, and the diagonal is x². A positive x
    of moderate spread is weaker evidence, and gives x. Any other start may be random, and gives 1.
    """
    x, g = vec.ravel(site.x), jnp.abs(vec.ravel(site.grad))
    sizes = jnp.abs(x) / linalg.magnitude(x)
    margin = 1 if weak_evidence else 100
    evens_out = margin * jnp.max(sizes * g) / jnp.min(sizes * g) < jnp.max(g) / jnp.min(g)
    positive = weak_evidence & (jnp.min(x) > 1e-3 * jnp.max(x))
    diagonal = vec.first_of((evens_out, sizes**2), (positive, sizes), otherwise=1.0)
    return jnp.where(jnp.min(sizes) < 0.1, diagonal, 1)


def product_cap(x: Vector, given: Any) -> Any:
    """The most Hessian-vector products for one step."""
    return min(10 * vec.dimension(x), 2000) if given is None else given


def dense_escape(hessian: Array, site: Site) -> Escape:
    vector, found = linalg.negative_curvature(hessian)
    return Escape(vec.unravel(vector, site.x), found)


def matrix_free_escape(site: Site) -> Escape:
    start = site.space.tangent(site.x, vec.noise_like(site.x))
    cap = min(2 * vec.dimension(site.x), 200)
    vector, found, products = krylov.negative_curvature(site.linearize(), start, site.inner, cap)
    return Escape(vector, found, Work(products=products))
