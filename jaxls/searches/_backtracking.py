"""Armijo searches that only shorten the step."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls.searches import _interpolation as interpolation
from jaxls.searches import _protocol as protocol
from jaxls.searches._protocol import Line, Search, Trial, Verdict


def shorten(line: Line, trial: Trial, decrease: Array, step: Array) -> Verdict:
    """Accept on `decrease` alone. A non-finite trial is cut at least tenfold."""
    step = jnp.where(jnp.isinf(trial.change), jnp.fmin(step, 0.1 * trial.step), step)
    return Verdict(decrease, step, decrease, protocol.weak_curvature(line, trial))


@part
class Backtracking:
    c1: Any
    shrink: Any
    max_step: Any
    max_trials: Any
    reads_slope: ClassVar[bool] = False

    def start(self, last: None, line: Line, step: Array) -> tuple[None, Array]:
        return None, step

    def judge(self, state: None, line: Line, trial: Trial) -> tuple[None, Verdict]:
        decrease = protocol.armijo(line, trial, self.c1)
        return None, shorten(line, trial, decrease, self.shrink * trial.step)


@part
class Interpolating:
    c1: Any
    max_step: Any
    max_trials: Any

    def start(self, last: Trial | None, line: Line, step: Array) -> tuple[Trial, Array]:
        return protocol.beyond(line), step

    def judge(self, state: Trial, line: Line, trial: Trial) -> tuple[Trial, Verdict]:
        zero = protocol.origin(line)
        step = jnp.where(
            jnp.isfinite(state.change),
            interpolation.cubic(zero, trial),
            interpolation.quadratic(zero, trial),
        )
        step = interpolation.within(step, 0.1 * trial.step, 0.5 * trial.step, 0.5 * trial.step)
        return trial, shorten(line, trial, protocol.armijo(line, trial, self.c1), step)


def backtracking(
    c1: Any = 1e-4, shrink: Any = 0.5, *, max_step: Any = math.inf, max_trials: Any = 60
) -> Search:
    """Shrink the step until Armijo's condition φ(α) ≤ φ(0) + c1·α·φ′(0) holds.

    Args:
        c1: The share of the predicted decrease to ask for.
        shrink: The factor from one trial to the next.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.backtracking()
        >>> float(jaxls.line_search(lambda x: x**2, 1.0, -4.0, search=search).step)
        0.25

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithm 3.1.
    """
    protocol.check_armijo(c1)
    protocol.check_shrink(shrink)
    protocol.check_limits(max_step, max_trials)
    return Backtracking(c1, shrink, max_step, max_trials)


def interpolating(c1: Any = 1e-4, *, max_step: Any = math.inf, max_trials: Any = 40) -> Search:
    """Meet Armijo's condition φ(α) ≤ φ(0) + c1·α·φ′(0) by interpolation.

    The second trial minimizes a quadratic model of φ and later ones a cubic. Each lies between
    a tenth and a half of the one before.

    Args:
        c1: The share of the predicted decrease to ask for.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.interpolating()
        >>> int(jaxls.line_search(lambda x: x**2, 1.0, -8.0, search=search).trials)
        2

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.5.
    """
    protocol.check_armijo(c1)
    protocol.check_limits(max_step, max_trials)
    return Interpolating(c1, max_step, max_trials)
