"""The user's objective, constraints and space as one `Nlp` of the raveled unknowns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._constraints.model import LocalModel, Matrix, MatrixFree, Sample
from jaxls._constraints.rows import Rows, is_swept
from jaxls._core.parts import part
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.autodiff import one_by_one, symmetric_matrix
from jaxls._problem.inside import evaluate_from_inside
from jaxls._problem.objective import Differentiated, Objective
from jaxls._problem.problem import Problem
from jaxls._problem.sides import Sides
from jaxls._problem.squares import SumOfSquares
from jaxls._solve.implicit import hessian_on_face
from jaxls._verify.curvature import difference_spacing

_STEEP = 1e3  # times the largest finite slope, which stands in for an infinite one


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _clipped(array: Array) -> Array:
    return jnp.clip(array, jnp.finfo(array.dtype).min, jnp.finfo(array.dtype).max)


def beside(rows: Rows, sides: Sides, x: Vector) -> Vector:
    """A neighbour of x inside the box, at which to differentiate the constraints.

    At the tip of a norm, or at √0, one row has no derivative. Its NaN would spread to the others,
    even if it is slack.
    """
    if rows.matrices is None:  # they are a SciPy caller's, and each new point costs calls
        return x
    eps, size = vec.epsilon(x), jnp.minimum(linalg.magnitude(vec.ravel(x)), 1)
    gaps = vec.each(lambda a: jnp.where(a == 0, eps**1.5 * size, eps * jnp.abs(a)), x)
    step = vec.times(gaps, vec.noise_like(x))

    def inward(x: Array, step: Array, low: Array, high: Array) -> Array:
        return jnp.where((x + step <= low) | (x + step >= high), -step, step)

    to = sides.clip(vec.add(x, sides.each(inward, x, step, otherwise=step)))
    return vec.add(x, jax.lax.stop_gradient(vec.sub(to, x)))


@part
class WithRows(Objective):
    """An objective made of f and c, which has the derivatives and the errors of both."""

    objective: Objective
    rows: Rows

    @property
    def precision(self) -> float:  # type: ignore[override]
        return max(self.objective.precision, self.rows.weighted.precision)

    @property
    def curvature_precision(self) -> float:  # type: ignore[override]
        return max(self.objective.curvature_precision, self.rows.weighted.curvature_precision)

    def why_no_curvature(self, x: Vector) -> str | None:
        return self.objective.why_no_curvature(x) or self.rows.weighted.why_no_curvature(x)


@part
class Lagrangian(WithRows):
    multipliers: Array
    weight: Any = 1  # of f

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.objective.shapes

    def evaluate(self, x: Vector) -> tuple[Array, Vector, Any]:
        """Only the gradient is the Lagrangian's."""
        value, grad, aux = self.objective.evaluate(x)
        pull = self.rows.pull(x, self.multipliers)
        return value, vec.sub(vec.scale(self.weight, grad), pull), aux

    def product(self, x: Vector) -> Operator:
        own, rest = self.objective.product(x), self.rows.second_order(x, self.multipliers)
        return lambda v: vec.sub(vec.scale(self.weight, own(v)), rest(v, self.rows.zeros())[0])


def _hessian(objective: Objective, x: Vector) -> Array:
    # A fit mends its products. And products side by side could not be part of one kernel.
    mends = isinstance(objective, SumOfSquares) and objective.can_mend(x)
    if mends or (isinstance(objective, Differentiated) and is_swept(x)):
        return symmetric_matrix(one_by_one, objective.linearize(x), x)
    return objective.hessian(x)


class Raveled:
    def __init__(self, problem: Problem, rows: Rows, like: Vector, is_dense: bool) -> None:
        """If it `is_dense`, its models hold matrices."""
        self.problem, self.rows, self.like, self.is_dense = problem, rows, like, is_dense
        # Made here, as a value that a loop's body had cached would escape from its trace.
        pairs = zip(problem.space.sides.raveled(like), rows.limits(), strict=True)
        self.lower, self.upper = map(jnp.concatenate, pairs)

    def _lagrangian(self, multipliers: Any = None, weight: Any = 1) -> Lagrangian:
        return Lagrangian(self.problem.objective, self.rows, multipliers, weight)

    @functools.cached_property
    def eps(self) -> float:
        return max(self.problem.epsilon(self.like), self.rows.weighted.precision)

    @functools.cached_property
    def has_curvature(self) -> bool:
        return self._lagrangian().why_no_curvature(self.like) is None

    @property
    def curvature_eps(self) -> float:
        if self.has_curvature:
            return max(self.eps, self._lagrangian().curvature_precision)
        return self.eps / difference_spacing(self.eps)

    def tree(self, x: Array) -> Vector:
        return vec.unravel(x, self.like)

    def blank(self, x: Array) -> Sample:
        value, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self._lagrangian().shapes)
        return Sample(x=x, value=value, grad=jnp.zeros_like(x), rows=self.rows.zeros(), aux=aux)

    def sample(self, x: Array) -> Sample:
        tree, space = self.tree(x), self.problem.space
        value, grad, aux = evaluate_from_inside(self.problem.objective, space.sides, tree)
        # An infinite slope on a bound is reported as the largest number, with its sign.
        largest = lambda g, x, *box: jnp.where((x <= box[0]) | (x >= box[1]), _clipped(g), g)
        grad = space.tangent(tree, space.sides.each(largest, grad, tree, otherwise=grad))
        return Sample(x=x, value=value, grad=vec.ravel(grad), rows=self.rows.values(tree), aux=aux)

    def moved(self, x: Array, step: Array) -> Array:
        space, x = self.problem.space, self.tree(x)  # type: ignore[assignment]
        return vec.ravel(space.curve(x, space.tangent(x, self.tree(step)), 1.0)[0])  # type: ignore[arg-type]

    def sizes(self, x: Array) -> Array:
        tree = self.tree(x)
        sizes = self.problem.space.magnitudes(tree, tree)
        each = (
            jnp.broadcast_to(size, leaf.shape)
            for size, leaf in zip(sizes, tree, strict=True)
            for _ in vec.as_real((leaf,))
        )
        return vec.ravel(tuple(each))

    def products(
        self, x: Vector, multipliers: Array, weight: Any = 1
    ) -> tuple[MatrixFree, MatrixFree]:
        """The Jacobian and the Hessian, along any manifold."""
        x, rows = beside(self.rows, self.problem.space.sides, x), self.rows
        space = self.problem.space.holding(vec.each(lambda a: jnp.zeros(a.shape, jnp.int8), x))
        hessian = hessian_on_face(Problem(self._lagrangian(multipliers, weight), space), x)
        bend = lambda v: finite(vec.ravel(hessian(self.tree(v))))
        jacobian = MatrixFree(
            times=lambda v: finite(rows.push(x, space.tangent(x, self.tree(v)))),
            transposed=lambda u: finite(vec.ravel(space.tangent(x, rows.pull(x, u)))),
        )
        return jacobian, MatrixFree(times=bend, transposed=bend)

    def _matrices(self, x: Vector, multipliers: Array, weight: Any) -> tuple[Array, Array]:
        """At x, or if they are not finite there, beside it. The loop keeps it to one copy of f."""
        matrices: Any = self.rows.matrices

        def attempt(carry: Any) -> Any:
            at = select(carry[0] == 0, x, beside(self.rows, self.problem.space.sides, x))
            jacobian, bend = matrices.evaluate((*at, multipliers))[2]
            own = jnp.where(weight, _hessian(self.problem.objective, at), 0)
            is_finite = jnp.isfinite(jnp.sum(jacobian) + jnp.sum(own) + jnp.sum(bend))
            found = finite(jacobian), finite(own) - finite(bend)
            return vec.cast_like((carry[0] + 1 + vec.count(is_finite), found), carry)

        start: Any = jnp.int32(0), tuple(jnp.zeros(a.shape, a.dtype) for a in matrices.shapes[1])
        return jax.lax.while_loop(lambda carry: carry[0] < 2, attempt, start)[1]

    def model(self, at: Sample, multipliers: Array, weight: Any = 1) -> LocalModel:
        x, space = self.tree(at.x), self.problem.space
        is_steep = jnp.abs(at.grad) >= min(jnp.finfo(leaf.dtype).max for leaf in x)
        steep = _STEEP * linalg.magnitude(jnp.where(is_steep, 0, finite(at.grad)))
        at = at._replace(grad=jnp.where(is_steep, steep * jnp.sign(at.grad), at.grad))
        if not self.is_dense:
            return LocalModel(at, multipliers, *self.products(x, multipliers))
        if space.is_flat and self.has_curvature and self.rows.matrices is not None:
            jacobian, hessian = self._matrices(x, multipliers, weight)
        else:
            of_rows, of_slopes = self.products(x, multipliers, weight)
            jacobian = one_by_one(of_rows.transposed, multipliers)
            hessian = linalg.symmetrize(one_by_one(of_slopes.times, at.x))
        return LocalModel(at, multipliers, Matrix(jacobian), Matrix(hessian))
