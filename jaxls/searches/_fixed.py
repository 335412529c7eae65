"""A given step, with no test."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require
from jaxls.searches import _protocol as protocol
from jaxls.searches._protocol import Line, Search, Trial, Verdict


@part
class Fixed:
    step: Any
    max_step: Any
    max_trials: Any
    monotone: ClassVar[bool] = False
    recovers: ClassVar[bool] = False

    def start(self, last: None, line: Line, step: Array) -> tuple[None, Array]:
        given = self.step(line.iteration) if callable(self.step) else self.step
        return None, jnp.asarray(given, step.dtype)

    def judge(self, state: None, line: Line, trial: Trial) -> tuple[None, Verdict]:
        finite = jnp.isfinite(trial.change)
        decrease = protocol.armijo(line, trial, 1e-4)
        curvature = protocol.weak_curvature(line, trial)
        return None, Verdict(finite, trial.step, decrease, curvature, stalled=~finite)


def fixed(step: Any = 1.0, *, max_step: Any = math.inf, max_trials: Any = 1) -> Search:
    """Take x + α·d with a given α, whether or not f falls.

    Solvers take the textbook's steps with this search: they never reset or replace a direction.

    Args:
        step: The step α, or an optax schedule of the number of steps taken.
        max_step: The largest step.
        max_trials: Accepted as in every search; one trial is made.

    Examples:
        >>> search = jaxls.searches.fixed(0.25)
        >>> float(jaxls.line_search(lambda x: x**2, 1.0, -2.0, search=search).x)
        0.5

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.1.
    """
    if not callable(step):
        require(lambda step: step > 0, "a positive step", step=step)
    protocol.check_limits(max_step, max_trials)
    return Fixed(step, max_step, max_trials)
