"""What a stopping rule is. After each step it makes a cheap claim, and then verifies it."""

import enum
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.stepper import Begun, Stepper
from jaxls._methods.steppers.trials import Trials
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point

ABSENT = -1.0  # a tolerance that was not given, and that nothing meets


class Claim(enum.IntEnum):
    """Why a rule wants a closer look at a point. The numbers are part of saved states."""

    NONE = 0
    SHORT = 1  # the steps have become short
    LONG = 2  # the solve has gone on for twice as long as at the last look
    ENDING = 3  # it is stuck, or has met a tolerance
    DOUBT = 4  # added to one of those that the certificate could not settle


class Action(enum.IntEnum):
    """What a solve does after the look."""

    GO_ON = 0  # or end, if the status says so
    STEP = 1  # and end with the status if that fails
    RESTART = 2  # from a point, with no memory of the steps so far


class Claimed(NamedTuple):
    status: Array  # if the step settles it, and otherwise `RUNNING`
    claim: Array
    ending: Array  # the status that an `ENDING` would have


class Step(NamedTuple):
    """The step that has just ended, and the one that is to follow."""

    finished: Trials
    vector: Vector
    moved: Array
    previous_value: Array
    start_value: Array
    grad_norm: Array
    x_max: Array
    x_scale: Array  # the size of x, with a floor for x near 0
    stuck: Array  # neither the method nor its recovery can go on
    failure: Array  # the status that would explain that
    verdict: Array  # the status that the rule gave with the step, if it requested one
    following: Begun


class Situation(NamedTuple):
    """A point with a claim to verify."""

    problem: Problem
    stepper: Stepper
    memory: Any
    point: Point
    claim: Array
    ending: Array
    start_value: Array
    effort: Array  # the steps and Hessian-vector products so far
    budget: Array  # of evaluations


class Finding(NamedTuple):
    """A rule's answer to a claim."""

    claim: Array  # what is left of it, if the budget ran out or there is doubt
    action: Array
    status: Array
    vector: Vector  # the step, or the point to restart from
    ceiling: Array  # the step is halved until f is at most this
    evaluations: Array
    work: Work


class Quality(NamedTuple):
    """What a rule has measured of the point at which it ended a solve."""

    accuracy: Array  # the relative error in x, or inf if it is not known
    verified: Array  # the check ran to its end
    is_redundant: Array
    runaway: Vector  # which entries of x a plateau leaves undetermined


class Rule(Protocol):
    """A pytree of tolerances, with a state of its own."""

    @property
    def tolerances(self) -> Array:
        """Three numbers, which are saved with a state to tell whether it can go on exactly."""

    @property
    def inquires(self) -> bool:
        """Whether it looks into a claim that is in doubt. Only that can lead to a restart."""

    @property
    def least_evaluations(self) -> int:
        """What `verify` needs in order to get anywhere."""

    def no_finer_than(self, rtol: Array, eps: float, /) -> "Rule":
        """The rule for a solve whose answer is needed only roughly, unless `rtol` is 0."""

    def init(self, problem: Problem, x: Vector, /) -> Any: ...

    def claim(self, problem: Problem, stepper: Stepper, state: Any, step: Step, /) -> Claimed: ...

    def verifies(self, stepper: Stepper, /) -> bool:
        """Whether it ever leaves a claim."""

    def verify(self, state: Any, situation: Situation, /) -> tuple[Any, Finding]: ...

    def is_near(self, grad_norm: Array, /) -> Array | bool:
        """Whether a tolerance is so close that wandering among rounding errors may meet it."""

    def is_success(self, status: Array, /) -> Array: ...

    def quality(self, state: Any, /) -> Quality | None:
        """None if the rule never knows."""
