"""An objective in a space: everything that a stepper or a stopping rule may evaluate."""

from typing import Any, NamedTuple

from jax import Array

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem.inside import evaluate_from_inside, off_held_bounds
from jaxls._problem.local import LocalInfo
from jaxls._problem.objective import Objective
from jaxls._problem.preconditioner import Preconditioner
from jaxls._problem.space import Point, Space


class Evaluation(NamedTuple):
    """A point at some step along a line, with φ(step) − φ(0) and φ′(step)."""

    point: Point
    change: Array
    slope: Array


@part
class Problem:
    objective: Objective
    space: Space
    preconditioner: Preconditioner | None = None

    def epsilon(self, x: Vector) -> float:
        return max(vec.epsilon((*x, self.objective.shapes[0])), self.objective.precision)

    def evaluate(self, x: Vector) -> Point:
        return self.space.point(x, *evaluate_from_inside(self.objective, self.space.sides, x))

    def evaluate_along(self, origin: Point, direction: Vector, step: Array) -> Evaluation:
        x, velocity = self.space.curve(origin.x, direction, step)
        point = self.evaluate(x)
        point = point._replace(value=point.value.astype(origin.value.dtype))
        change = (point.value - origin.value).astype(step.dtype)
        return Evaluation(point=point, change=change, slope=vec.dot(point.ambient_grad, velocity))

    def in_space(self, point: Point, product: Operator) -> Operator:
        """The Hessian in the space, from its product in ordinary coordinates."""
        space = self.space.face(point)
        return lambda v: space.hessian(point.x, point.ambient_grad, product(v), v)

    def linearize(self, point: Point) -> Operator:
        x = off_held_bounds(self.objective, self.space.face(point), point.x)
        return self.in_space(point, self.objective.linearize(x))

    def local_info(self, point: Point, grad_norm: Array | None = None, **flags: Any) -> LocalInfo:
        face = self.space.face(point)
        if grad_norm is None:
            grad_norm = self.space.gradient_size(point.x, point.grad)
        return LocalInfo(
            x=point.x,
            grad=point.grad,
            grad_norm=grad_norm,
            space=face,
            precondition=self.preconditioner,
            hessian=lambda: face.restrict(
                self.objective.hessian(off_held_bounds(self.objective, face, point.x)), point.x
            ),
            linearize=lambda: self.linearize(point),
            jacobian=lambda: self.objective.jacobian(point.x),
            **flags,
        )
