"""What a search sees and answers: scalars of φ(α) = f(x + α·d), and nothing else."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import require


class Line(NamedTuple):
    """φ(0), φ′(0), and the number of steps taken before this search."""

    value: Array
    slope: Array
    iteration: Array


class Trial(NamedTuple):
    """α, φ(α) − φ(0) and φ′(α). At a non-finite point the last two are +inf."""

    step: Array
    change: Array
    slope: Array


class Verdict(NamedTuple):
    """A search's answer to one trial.

    Attributes:
        accept: The trial ends the search.
        step: What to try next otherwise.
        decrease: The search's sufficient-decrease condition holds at the trial.
        curvature: Its curvature condition holds at the trial.
        stalled: Nothing is left to try.
    """

    accept: Array
    step: Array
    decrease: Array
    curvature: Array
    stalled: Array | bool = False


class Search(Protocol):
    """A line search as a state machine, written as a pytree of its options.

    The solver applies `max_step` and `max_trials`, and keeps the lowest trial with sufficient
    decrease in case the search fails. Three class attributes are optional:

    - `monotone = False`: it may accept a rise in f, so the solver keeps the lowest point too.
    - `remembers = True`: it reads `last`, so its state is kept from one step to the next.
    - `recovers = False`: the solver must take the textbook's steps, and never reset or replace one.
    """

    @property
    def max_step(self) -> Any: ...

    @property
    def max_trials(self) -> Any: ...

    def start(self, last: Any, line: Line, step: Array) -> tuple[Any, Array]:
        """The first state and step, from the last search's state (or None) and a suggested step."""

    def judge(self, state: Any, line: Line, trial: Trial) -> tuple[Any, Verdict]:
        """The next state, and the answer to `trial`."""


def origin(line: Line) -> Trial:
    zero = jnp.zeros_like(line.slope)
    return Trial(zero, zero, line.slope)


def beyond(line: Line) -> Trial:
    """The far end of an interval that has none yet."""
    infinity = jnp.full_like(line.slope, jnp.inf)
    return Trial(infinity, infinity, infinity)


def armijo(line: Line, trial: Trial, c1: Any) -> Array:
    return trial.change <= c1 * trial.step * line.slope


def weak_curvature(line: Line, trial: Trial, c2: Any = 0.9) -> Array:
    return (trial.slope >= c2 * line.slope) & jnp.isfinite(trial.slope)


def strong_curvature(line: Line, trial: Trial, c2: Any) -> Array:
    return jnp.abs(trial.slope) <= -c2 * line.slope


def collapsed(a: Array, b: Array) -> Array:
    """Whether two steps are the same within rounding."""
    return jnp.abs(a - b) <= 2 * jnp.finfo(a.dtype).eps * jnp.minimum(a, b)


def check_limits(max_step: Any, max_trials: Any) -> None:
    require(lambda step: step > 0, "a positive max_step", max_step=max_step)
    require(lambda trials: trials >= 1, "max_trials of 1 or more", max_trials=max_trials)


def check_armijo(c1: Any) -> None:
    require(lambda c1: 0 < c1 < 1, "0 < c1 < 1", c1=c1)


def check_wolfe(c1: Any, c2: Any) -> None:
    require(lambda c1, c2: 0 < c1 < c2 < 1, "0 < c1 < c2 < 1", c1=c1, c2=c2)


def check_shrink(shrink: Any) -> None:
    require(lambda shrink: 0 < shrink < 1, "0 < shrink < 1", shrink=shrink)
