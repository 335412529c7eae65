"""What a solve is given, and its first state."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.parts import part
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.protocols import Work
from jaxls._methods.steppers import trials
from jaxls._methods.steppers.stepper import Stepper
from jaxls._problem.problem import Problem
from jaxls._solve import progress
from jaxls._solve.monitoring import Monitor
from jaxls._solve.rule import Claim, Rule
from jaxls._solve.saved import SolveState
from jaxls._solve.state import Caps, State
from jaxls.result import Result
from jaxls.status import Status

NO_LIMIT = 2**31 - 1


class Pulse(NamedTuple):
    """How a solve is doing between two pieces."""

    is_open: Array
    nit: Array
    nfev: Array
    x: Vector
    value: Array
    grad_norm: Array


class Loop(Protocol):
    """A whole solve, in stages that either engine can run. `running` is a tree of arrays."""

    def begin(self, call: "Call", /) -> Any: ...

    def can_tick(self, call: "Call", running: Any, /) -> Array: ...

    def tick(self, call: "Call", running: Any, /) -> Any:
        """Evaluate the problem once."""

    def verifies(self, call: "Call", /) -> bool:
        """Whether ticks can leave anything to verify."""

    def verify(self, call: "Call", running: Any, /) -> Any:
        """Examine the point at which the ticks have stopped. It changes nothing if none is due."""

    def is_open(self, call: "Call", running: Any, /) -> Array:
        """Whether it can tick, or has something to verify."""

    def pulse(self, call: "Call", running: Any, /) -> Pulse: ...

    def report(self, call: "Call", running: Any, /) -> Result:
        """The result, with its trees still as tuples of leaves."""

    def differentiable(self, call: "Call", result: Result, /) -> Result: ...

    def with_structure(self, result: Result, /) -> Result:
        """With the fields that are the loop's own as the user's trees."""


@part
class Call:
    """One problem, with all that says how to solve it."""

    problem: Problem
    stepper: Stepper
    rule: Rule
    loop: Loop
    x0: Vector
    treedef: Any
    budgets: Any  # maxiter, maxfev
    monitor: Monitor
    resume: SolveState | None
    warm_memory: Any
    keep_state: bool
    starts: Any = None  # a part that draws many, in place of x0

    def caps(self, nit: Array, nfev: Array) -> Caps:
        """Its budgets, counted from where an earlier call stopped."""
        pairs = zip((nit, nfev), self.budgets, strict=True)
        return Caps(*(done + jnp.minimum(more, NO_LIMIT - done) for done, more in pairs))

    def with_objective(self, objective: Any) -> "Call":
        return dataclasses.replace(
            self, problem=dataclasses.replace(self.problem, objective=objective)
        )


def advance(call: Call, running: Any, pause: Array | None = None) -> Any:
    """Go on until the solve ends, or soon after its count of evaluations reaches `pause`."""
    loop = call.loop
    can_tick = lambda now: loop.can_tick(call, now)
    is_open = lambda now: loop.is_open(call, now)
    if pause is not None:
        is_early = lambda now: loop.pulse(call, now).nfev < pause
        can_tick = lambda now: loop.can_tick(call, now) & is_early(now)
        # Only ticks pause. A check would have to measure the curvature again.
        is_open = lambda now: loop.is_open(call, now) & (is_early(now) | ~loop.can_tick(call, now))
    ticks = lambda now: lax.while_loop(can_tick, partial(loop.tick, call), now)
    if not loop.verifies(call):
        return ticks(running)
    # Every round ends the solve, takes a step or spends evaluations, so the budgets bound them.
    return lax.while_loop(is_open, lambda now: loop.verify(call, ticks(now)), running)


def whole(call: Call) -> Result:
    return call.loop.report(call, advance(call, call.loop.begin(call)))


def initial_state(call: Call, x: Vector) -> State:
    problem, space = call.problem, call.problem.space
    value, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.shapes)
    # Half the digits, and no more than float32 has, so that a point saved in float32 will do.
    on_manifold = space.contains(x, vec.epsilon((*x, jnp.float32(0))) ** 0.5)
    x = space.settle(x, on_manifold)
    point = space.point(x, value + jnp.nan, vec.zeros_like(x), aux)
    zero, none = jnp.zeros((), vec.scalar_dtype(x)), jnp.int32(0)
    off_manifold = ~on_manifold & jnp.isfinite(vec.max_abs(x))
    memory = call.stepper.learner.init(x) if call.warm_memory is None else call.warm_memory
    return State(
        status=first_of(
            (off_manifold, Status.OFF_MANIFOLD),
            (jnp.logical_not(space.sides.are_valid()), Status.INVALID_BOUNDS),
            otherwise=Status.RUNNING,
        ),
        claim=jnp.int32(Claim.NONE),
        nit=none,
        nfev=none,
        work=Work(hessians=none, products=none),
        point=point,
        grad_norm=zero + jnp.nan,
        lowest=None if call.stepper.monotone else point,
        trials=trials.of_start(call.stepper.search, point),
        memory=memory,
        retrying=jnp.asarray(False),
        progress=progress.at_start(value, zero, zero),
        rule=call.rule.init(problem, x),
        tolerances=call.rule.tolerances,
        history=call.monitor.empty_history(x, value),
    )
