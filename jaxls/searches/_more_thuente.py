"""The search of Moré and Thuente."""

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

_SHRINK = 0.66  # of the interval in two trials, or it is bisected


class Interval(NamedTuple):
    best: Trial
    other: Trial
    first_stage: Array
    width: Array
    width_before: Array


def _nearer(target: Array, a: Array, b: Array) -> Array:
    return jnp.where(jnp.abs(a - target) < jnp.abs(b - target), a, b)


def _farther(target: Array, a: Array, b: Array) -> Array:
    return jnp.where(jnp.abs(a - target) > jnp.abs(b - target), a, b)


def _next_step(best: Trial, other: Trial, trial: Trial) -> tuple[Array, Array, Array]:
    """The four cases of the paper's section 4, and whether f rose or the slope turned."""
    step, bracketed = trial.step, jnp.isfinite(other.step)
    cubic = interpolation.cubic(best, trial)
    secant = interpolation.secant(best, trial)
    quadratic = interpolation.quadratic(best, trial)
    least = jnp.where(best.step == 0, 0, step + 1.1 * (step - best.step))
    most = step + 4 * (step - best.step)

    rose = trial.change > best.change
    cubic_is_nearer = jnp.abs(cubic - best.step) <= jnp.abs(quadratic - best.step)
    after_rise = jnp.where(cubic_is_nearer, cubic, (cubic + quadratic) / 2)

    turned = jnp.sign(trial.slope) * jnp.sign(best.slope) < 0

    onward = (cubic - step) * (step - best.step) > 0
    ahead = jnp.where(onward, cubic, jnp.where(bracketed, other.step, most))
    inside = _nearer(step, _nearer(step, ahead, secant), step + _SHRINK * (other.step - step))
    outside = jnp.clip(_farther(step, ahead, secant), least, most)

    proposal = first_of(
        (rose, after_rise),
        (turned, _farther(step, cubic, secant)),
        (jnp.abs(trial.slope) < jnp.abs(best.slope), jnp.where(bracketed, inside, outside)),
        otherwise=jnp.where(bracketed, interpolation.cubic(trial, other), most),
    )
    return proposal, rose, turned


@part
class MoreThuente:
    c1: Any
    c2: Any
    max_step: Any
    max_trials: Any

    def start(self, last: Interval | None, line: Line, step: Array) -> tuple[Interval, Array]:
        far = protocol.beyond(line)
        return Interval(protocol.origin(line), far, jnp.asarray(True), far.step, far.step), step

    def judge(self, state: Interval, line: Line, trial: Trial) -> tuple[Interval, Verdict]:
        decrease = protocol.armijo(line, trial, self.c1)
        curvature = protocol.strong_curvature(line, trial, self.c2)
        first_stage = state.first_stage & ~(decrease & (trial.slope >= 0))

        # In the first stage, a lower value without enough decrease is judged on φ − c1·α·φ′(0).
        auxiliary = first_stage & (trial.change <= state.best.change) & ~decrease
        tilt = jnp.where(auxiliary, self.c1 * line.slope, 0)

        def tilted(point: Trial) -> Trial:
            return Trial(point.step, point.change - tilt * point.step, point.slope - tilt)

        step, rose, turned = _next_step(tilted(state.best), tilted(state.other), tilted(trial))
        best = select(rose, state.best, trial)
        other = select(rose, trial, select(turned, state.best, state.other))

        width = jnp.abs(other.step - best.step)
        inside = jnp.sign(step - best.step) * jnp.sign(other.step - step) > 0
        bisect = jnp.isfinite(width) & ((width >= _SHRINK * state.width_before) | ~inside)
        step = jnp.where(bisect, interpolation.split(best, other), step)
        stalled = protocol.collapsed(best.step, other.step)
        verdict = Verdict(decrease & curvature, step, decrease, curvature, stalled)
        return Interval(best, other, first_stage, width, state.width), verdict


def more_thuente(
    c1: Any = 1e-4, c2: Any = 0.9, *, max_step: Any = math.inf, max_trials: Any = 40
) -> Search:
    """Meet φ(α) ≤ φ(0) + c1·α·φ′(0) and |φ′(α)| ≤ c2·|φ′(0)|, as MINPACK and SciPy do.

    Args:
        c1: The share of the predicted decrease to ask for.
        c2: How flat the slope must be. It may equal `c1`.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.more_thuente(c1=1e-3, c2=0.1)
        >>> phi = lambda a: -a / (a**2 + 2)
        >>> int(jaxls.line_search(phi, 0.0, 1.0, search=search, step=0.1).trials)
        3

    Reference:
        Moré & Thuente (1994), Line search algorithms with guaranteed sufficient decrease.
    """
    require(lambda c1, c2: 0 < c1 <= c2 < 1, "0 < c1 <= c2 < 1", c1=c1, c2=c2)
    protocol.check_limits(max_step, max_trials)
    return MoreThuente(c1, c2, max_step, max_trials)
