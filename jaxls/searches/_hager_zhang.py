"""The search of Hager and Zhang."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import first_of
from jaxls.searches import _interpolation as interpolation
from jaxls.searches import _protocol as protocol
from jaxls.searches._protocol import Line, Search, Trial, Verdict

_GROWTH = 5.0
_SHRINK = 0.66  # of the interval in a double secant step, or it is bisected
_OTHER, _FIRST_SECANT, _SECOND_SECANT = range(3)


class Interval(NamedTuple):
    low: Trial  # f is falling here and has not risen
    high: Trial
    stage: Array  # what proposed the pending trial
    width: Array  # before the double secant step


@part
class HagerZhang:
    c1: Any
    c2: Any
    epsilon: Any
    max_step: Any
    max_trials: Any

    def start(self, last: Interval | None, line: Line, step: Array) -> tuple[Interval, Array]:
        far = protocol.beyond(line)
        return Interval(protocol.origin(line), far, jnp.int32(_OTHER), far.step), step

    def judge(self, state: Interval, line: Line, trial: Trial) -> tuple[Interval, Verdict]:
        level = trial.change <= self.epsilon * jnp.abs(line.value)
        approximate = level & (trial.slope <= (2 * self.c1 - 1) * line.slope)
        decrease = protocol.armijo(line, trial, self.c1) | approximate
        curvature = protocol.weak_curvature(line, trial, self.c2)

        short = level & (trial.slope < 0)
        low, high = select(short, (trial, state.high), (state.low, trial))
        width = high.step - low.step

        def inside(step: Array) -> Array:
            return (low.step < step) & (step < high.step)

        first = interpolation.secant(low, high)
        second = interpolation.secant(select(short, state.low, state.high), trial)
        opposite = (high.slope >= 0) & jnp.isfinite(high.slope)
        use_second = opposite & (state.stage == _FIRST_SECANT) & inside(second)
        slow = (state.stage != _OTHER) & (width > _SHRINK * state.width)
        use_first = opposite & ~use_second & ~slow & inside(first)
        step = first_of(
            (jnp.isinf(width), _GROWTH * trial.step),
            (use_second, second),
            (use_first, first),
            otherwise=interpolation.split(low, high),
        )
        stage = first_of((use_second, _SECOND_SECANT), (use_first, _FIRST_SECANT), otherwise=_OTHER)
        stalled = protocol.collapsed(low.step, high.step)
        verdict = Verdict(decrease & curvature, step, decrease, curvature, stalled)
        return Interval(low, high, stage, jnp.where(use_first, width, state.width)), verdict


def hager_zhang(
    c1: Any = 0.1,
    c2: Any = 0.9,
    *,
    epsilon: Any = 1e-6,
    max_step: Any = math.inf,
    max_trials: Any = 60,
) -> Search:
    """Meet the Wolfe conditions or their approximate form, by double secant steps.

    The approximate form is c2·φ′(0) ≤ φ′(α) ≤ (2·c1 − 1)·φ′(0) with φ(α) ≤ φ(0) + ε·|φ(0)|.
    It stays decidable when the decrease is lost in the rounding of f.

    Args:
        c1: The share of the predicted decrease to ask for, below 1/2.
        c2: How far the slope must rise.
        epsilon: The relative error ε allowed in f.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.hager_zhang()
        >>> float(jaxls.line_search(lambda x: x**2, 1.0, -4.0, search=search).step)
        0.25

    Reference:
        Hager & Zhang (2005), A new conjugate gradient method with guaranteed descent and an
        efficient line search.
    """
    rule = "0 < c1 < 0.5 and c1 <= c2 < 1"
    require(lambda c1, c2: 0 < c1 < 0.5 and c1 <= c2 < 1, rule, c1=c1, c2=c2)
    require(lambda epsilon: epsilon >= 0, "epsilon >= 0", epsilon=epsilon)
    protocol.check_limits(max_step, max_trials)
    return HagerZhang(c1, c2, epsilon, max_step, max_trials)
