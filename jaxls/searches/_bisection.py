"""Searches that double a step that is too short and bisect once one is too long."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require
from jaxls._linalg.branches import select
from jaxls.searches import _interpolation as interpolation
from jaxls.searches import _protocol as protocol
from jaxls.searches._protocol import Line, Search, Trial, Verdict


class Bracket(NamedTuple):
    low: Trial
    high: Trial


def unbounded(line: Line) -> Bracket:
    return Bracket(protocol.origin(line), protocol.beyond(line))


def bisect(
    state: Bracket, trial: Trial, decrease: Array, long_enough: Array
) -> tuple[Bracket, Verdict]:
    low, high = select(decrease, (trial, state.high), (state.low, trial))
    step = jnp.where(jnp.isinf(high.step), 2 * trial.step, interpolation.split(low, high))
    stalled = protocol.collapsed(low.step, high.step)
    return Bracket(low, high), Verdict(decrease & long_enough, step, decrease, long_enough, stalled)


@part
class Wolfe:
    c1: Any
    c2: Any
    max_step: Any
    max_trials: Any

    def start(self, last: Bracket | None, line: Line, step: Array) -> tuple[Bracket, Array]:
        return unbounded(line), step

    def judge(self, state: Bracket, line: Line, trial: Trial) -> tuple[Bracket, Verdict]:
        decrease = protocol.armijo(line, trial, self.c1)
        return bisect(state, trial, decrease, protocol.weak_curvature(line, trial, self.c2))


@part
class Goldstein:
    c1: Any
    max_step: Any
    max_trials: Any
    reads_slope: ClassVar[bool] = False

    def start(self, last: Bracket | None, line: Line, step: Array) -> tuple[Bracket, Array]:
        return unbounded(line), step

    def judge(self, state: Bracket, line: Line, trial: Trial) -> tuple[Bracket, Verdict]:
        long_enough = trial.change >= (1 - self.c1) * trial.step * line.slope
        return bisect(state, trial, protocol.armijo(line, trial, self.c1), long_enough)


def wolfe(
    c1: Any = 1e-4, c2: Any = 0.9, *, max_step: Any = math.inf, max_trials: Any = 60
) -> Search:
    """Meet the weak Wolfe conditions φ(α) ≤ φ(0) + c1·α·φ′(0) and φ′(α) ≥ c2·φ′(0).

    It doubles and bisects, so it also copes with kinks.

    Args:
        c1: The share of the predicted decrease to ask for.
        c2: How far the slope must rise.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.wolfe(c2=0.5)
        >>> float(jaxls.line_search(lambda x: x**2, 1.0, -0.125, search=search).step)
        4.0

    Reference:
        Lewis & Overton (2013), Nonsmooth optimization via quasi-Newton methods.
    """
    protocol.check_wolfe(c1, c2)
    protocol.check_limits(max_step, max_trials)
    return Wolfe(c1, c2, max_step, max_trials)


def goldstein(c1: Any = 0.25, *, max_step: Any = math.inf, max_trials: Any = 60) -> Search:
    """Meet Goldstein's conditions (1 − c1)·α·φ′(0) ≤ φ(α) − φ(0) ≤ c1·α·φ′(0).

    The left inequality is reported as the curvature condition.

    Args:
        c1: The constant of both inequalities, below 1/2.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.goldstein()
        >>> float(jaxls.line_search(lambda x: x**2, 1.0, -0.2, search=search).step)
        4.0

    Reference:
        Nocedal & Wright, Numerical Optimization, equation 3.11.
    """
    require(lambda c1: 0 < c1 < 0.5, "0 < c1 < 0.5", c1=c1)
    protocol.check_limits(max_step, max_trials)
    return Goldstein(c1, max_step, max_trials)
