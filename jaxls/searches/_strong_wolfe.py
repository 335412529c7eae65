"""Bracket and zoom."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg.branches import select
from jaxls.searches import _interpolation as interpolation
from jaxls.searches import _protocol as protocol
from jaxls.searches._bisection import Bracket, unbounded
from jaxls.searches._protocol import Line, Search, Trial, Verdict


@part
class StrongWolfe:
    c1: Any
    c2: Any
    max_step: Any
    max_trials: Any

    def start(self, last: Bracket | None, line: Line, step: Array) -> tuple[Bracket, Array]:
        return unbounded(line), step

    def judge(self, state: Bracket, line: Line, trial: Trial) -> tuple[Bracket, Verdict]:
        decrease = protocol.armijo(line, trial, self.c1)
        curvature = protocol.strong_curvature(line, trial, self.c2)

        # `low` is the lowest trial with sufficient decrease, and f falls from it towards `high`.
        too_long = ~decrease | (trial.change > state.low.change)
        turned = (trial.slope >= 0) == (state.high.step > state.low.step)
        low = select(too_long, state.low, trial)
        high = select(too_long, trial, select(turned, state.low, state.high))

        bracketed = jnp.isfinite(high.step)
        other = select(bracketed, high, state.low)
        guess = interpolation.cubic(low, other)
        width = other.step - low.step
        # A cubic cannot follow a steep wall, and would only cut the step by three.
        parabola = interpolation.quadratic(low, other)
        wall = too_long & (jnp.abs(parabola - low.step) < 0.1 * jnp.abs(guess - low.step))
        near, far = low.step + 0.1 * width, low.step + 0.9 * width
        near = jnp.where((low.step == 0) & ~wall, 1e-3 * width, near)
        zoom = interpolation.within(
            jnp.where(wall, parabola, guess), near, far, interpolation.split(low, high)
        )
        ahead = jnp.where(guess > low.step, guess, jnp.inf)
        stretch = interpolation.within(ahead, low.step - width, 100 * low.step, 10 * low.step)

        step = jnp.where(bracketed, zoom, stretch)
        stalled = protocol.collapsed(low.step, high.step)
        return Bracket(low, high), Verdict(decrease & curvature, step, decrease, curvature, stalled)


def strong_wolfe(
    c1: Any = 1e-4, c2: Any = 0.9, *, max_step: Any = math.inf, max_trials: Any = 40
) -> Search:
    """Meet the strong Wolfe conditions φ(α) ≤ φ(0) + c1·α·φ′(0) and |φ′(α)| ≤ c2·|φ′(0)|.

    It lengthens the step until a minimizer is bracketed, then zooms in by safeguarded cubic
    interpolation.

    Args:
        c1: The share of the predicted decrease to ask for.
        c2: How flat the slope must be: 0.9 suits quasi-Newton methods, 0.1 conjugate gradients.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> search = jaxls.searches.strong_wolfe(c2=0.1)
        >>> round(float(jaxls.line_search(lambda x: x**2, 1.0, -4.0, search=search).step), 3)
        0.25

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithms 3.5 and 3.6.
    """
    protocol.check_wolfe(c1, c2)
    protocol.check_limits(max_step, max_trials)
    return StrongWolfe(c1, c2, max_step, max_trials)
