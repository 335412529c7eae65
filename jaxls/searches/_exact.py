"""Searches for a local minimizer along the ray."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require_choice
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import first_of
from jaxls.searches import _interpolation as interpolation
from jaxls.searches import _protocol as protocol
from jaxls.searches._protocol import Line, Search, Trial, Verdict

_GOLDEN = (3 - math.sqrt(5)) / 2


class Root(NamedTuple):
    low: Trial
    high: Trial
    last: Trial
    stride: Array  # the distance between the two trials before


@part
class SlopeRoot:
    """Brackets a zero of the slope at which f is below φ(0)."""

    interpolate: bool
    max_step: Any
    max_trials: Any

    def start(self, last: Root | None, line: Line, step: Array) -> tuple[Root, Array]:
        zero, far = protocol.origin(line), protocol.beyond(line)
        return Root(zero, far, zero, far.step), step

    def judge(self, state: Root, line: Line, trial: Trial) -> tuple[Root, Verdict]:
        eps = jnp.finfo(trial.step.dtype).eps
        decrease = trial.change <= 0
        low, high = select(decrease & (trial.slope < 0), (trial, state.high), (state.low, trial))
        bracketed = jnp.isfinite(high.step)
        step = jnp.where(bracketed, interpolation.split(low, high), 4 * trial.step)
        flat = jnp.abs(trial.slope) <= -8 * eps * line.slope
        narrow = protocol.collapsed(low.step, high.step)
        stride = jnp.abs(trial.step - state.last.step)

        if self.interpolate:
            guess = interpolation.secant(state.last, trial)
            move = jnp.abs(guess - trial.step)
            inside = (low.step < guess) & (guess < high.step)
            useful = inside & jnp.where(bracketed, move < state.stride / 2, move < 1e3 * trial.step)
            step = jnp.where(useful, guess, step)
            # Near the root, a slope that has stopped shrinking is made of rounding errors.
            near = jnp.abs(trial.slope) <= -jnp.sqrt(eps) * line.slope
            noise = (stride <= jnp.sqrt(eps) * trial.step) & ~useful
            flat |= near & ((move <= 64 * eps * trial.step) | noise)

        found = flat | (narrow & (high.slope >= 0) & jnp.isfinite(high.slope))
        verdict = Verdict(decrease & found, step, decrease, found, narrow)
        return Root(low, high, trial, stride), verdict


class Section(NamedTuple):
    left: Array
    best: Trial
    right: Trial


@part
class GoldenSection:
    max_step: Any
    max_trials: Any

    def start(self, last: Section | None, line: Line, step: Array) -> tuple[Section, Array]:
        zero = protocol.origin(line)
        return Section(zero.step, zero, protocol.beyond(line)), step

    def judge(self, state: Section, line: Line, trial: Trial) -> tuple[Section, Verdict]:
        best, worse = select(
            trial.change < state.best.change, (trial, state.best), (state.best, trial)
        )
        on_right = worse.step > best.step
        left = jnp.where(on_right, state.left, worse.step)
        right = select(on_right, worse, state.right)
        wider = jnp.where(right.step - best.step > best.step - left, right.step, left)
        step = first_of(
            (jnp.isinf(right.step), best.step / _GOLDEN),
            otherwise=best.step + _GOLDEN * (wider - best.step),
        )
        narrow = right.step - left <= jnp.sqrt(jnp.finfo(left.dtype).eps) * best.step
        decrease, found = trial.change <= 0, narrow & jnp.isfinite(right.change)
        return Section(left, best, right), Verdict(decrease & found, step, decrease, found, narrow)


def exact(method: str = "secant", *, max_step: Any = math.inf, max_trials: Any = 150) -> Search:
    """Find a local minimizer of φ: a step with φ′(α) = 0 and φ(α) ≤ φ(0).

    Args:
        method: `"secant"` is safeguarded by bisection and needs two or three trials on a
            quadratic. `"bisection"` halves a bracket on the sign of the slope. Both reach
            working precision. `"golden"` compares values only, so it reaches √ε.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.exact()
        >>> round(float(jaxls.line_search(jnp.cos, 1.0, 1.0, search=search).x), 4)
        3.1416

    Reference:
        Brent (1973), Algorithms for Minimization without Derivatives, chapters 4 and 5.
    """
    require_choice("method", method, ("secant", "bisection", "golden"))
    protocol.check_limits(max_step, max_trials)
    if method == "golden":
        return GoldenSection(max_step, max_trials)
    return SlopeRoot(method == "secant", max_step, max_trials)
