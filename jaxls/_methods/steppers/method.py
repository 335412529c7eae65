"""A solver's parts, assembled once. Every static choice between them is made here."""

from collections.abc import Callable
from typing import Any

from jaxls._core.parts import part
from jaxls._inputs.bounds import read_bounds
from jaxls._inputs.start import read_manifolds
from jaxls._methods.protocols import Direction, Learner
from jaxls._methods.steppers.fixed import FixedStepper
from jaxls._methods.steppers.line import LineStepper
from jaxls._methods.steppers.stepper import Stepper
from jaxls._methods.users import traced_manifold
from jaxls._problem.box import Box
from jaxls._problem.preconditioner import build_preconditioner
from jaxls._problem.problem import Problem
from jaxls._problem.sides import Sides
from jaxls._problem.space import Space
from jaxls.initial_steps import InitialStep
from jaxls.searches import Search

MAX_DENSE = 10_000  # unknowns: the matrix then takes 800 MB


def line_stepper(direction: Direction, search: Search, initial_step: InitialStep) -> LineStepper:
    """The one place that reads the optional attributes of a user's search and initial-step rule."""
    kind = LineStepper if getattr(search, "recovers", True) else FixedStepper
    return kind(
        learner=direction,
        search=search,
        initial_step=initial_step,
        monotone=getattr(search, "monotone", True),
        remembers=getattr(search, "remembers", False),
        reads_slope=getattr(search, "reads_slope", True),
        reads_length=getattr(initial_step, "reads_length", True),
    )


def check_fits(learner: Learner, x: Any, curved: bool) -> None:
    if not learner.dense:
        return
    if curved:
        raise ValueError(
            "A method with a dense matrix cannot work on a manifold. Use lbfgs, steepest_descent, "
            'conjugate_gradient, newton_cg or trust_region(subproblem="steihaug").'
        )
    n = sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in x)
    if n > MAX_DENSE:
        raise ValueError(
            f"This method has a dense matrix and takes at most {MAX_DENSE:,} unknowns, not {n:,}. "
            'Use lbfgs, newton_cg or trust_region(subproblem="steihaug"), whose memory is O(n).'
        )


def read_space(manifold: Any, bounds: Any, treedef: Any, x: Any) -> Space:
    manifolds = tuple(map(traced_manifold, read_manifolds(manifold, treedef, x), x)) or None
    sides = read_bounds(bounds, manifolds, treedef, x)
    return Space(manifolds) if sides is None else Box(manifolds=manifolds, sides=Sides(*sides))


def derivatives_for(learner: Learner) -> set[str]:
    """Those that the learner may ask of an objective, beyond its gradient."""
    if learner.uses_residuals:
        return {"gram"}
    return {"product", *["hessian"] * learner.dense} if learner.uses_hessian else set()


@part
class Method:
    """A stepper, with the options that describe the space it moves in."""

    stepper: Stepper
    manifold: Any = None
    scale: Any = None
    preconditioner: Callable[[Any], Any] | None = None
    bounds: Any = None

    def problem(self, objective: Any, treedef: Any, x: Any) -> Problem:
        space = read_space(self.manifold, self.bounds, treedef, x)
        check_fits(self.stepper.learner, x, not space.is_flat)
        preconditioner = build_preconditioner(self.scale, self.preconditioner, treedef, x)
        return Problem(objective=objective, space=space, preconditioner=preconditioner)
