"""Armijo's condition against a reference that remembers earlier values."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require, require_choice, require_size
from jaxls._linalg.branches import select
from jaxls.searches import _protocol as protocol
from jaxls.searches._backtracking import shorten
from jaxls.searches._protocol import Line, Search, Trial, Verdict


class Memory(NamedTuple):
    recent: Array
    average: Array
    weight: Array  # 0 until the first value arrives
    iteration: Array


@part
class Nonmonotone:
    c1: Any
    shrink: Any
    reference: str
    memory: int
    decay: Any
    max_step: Any
    max_trials: Any
    monotone: ClassVar[bool] = False
    reads_slope: ClassVar[bool] = False
    remembers: ClassVar[bool] = True

    def start(self, last: Memory | None, line: Line, step: Array) -> tuple[Memory, Array]:
        value = line.value
        first = Memory(jnp.full(self.memory, value), value, jnp.ones_like(value), line.iteration)
        if last is None:
            return first._replace(weight=jnp.zeros_like(value)), step
        weight = self.decay * last.weight + 1
        average = last.average + (value - last.average) / weight
        grown = Memory(jnp.append(last.recent[1:], value), average, weight, line.iteration)
        # A retry from the same point must not count its value twice.
        grown = select(line.iteration == last.iteration, last, grown)
        return select(last.weight == 0, first, grown), step

    def judge(self, state: Memory, line: Line, trial: Trial) -> tuple[Memory, Verdict]:
        reference = jnp.max(state.recent) if self.reference == "max" else state.average
        allowance = jnp.maximum(reference - line.value, 0)
        decrease = protocol.armijo(line, trial._replace(change=trial.change - allowance), self.c1)
        return state, shorten(line, trial, decrease, self.shrink * trial.step)


def nonmonotone(
    c1: Any = 1e-4,
    shrink: Any = 0.5,
    *,
    reference: str = "max",
    memory: int = 10,
    decay: Any = 0.85,
    max_step: Any = math.inf,
    max_trials: Any = 60,
) -> Search:
    """Shrink the step until φ(α) ≤ R + c1·α·φ′(0), where R is at least φ(0).

    f may rise for a few steps, which suits Barzilai–Borwein steps and curved valleys.

    Args:
        c1: The share of the predicted decrease to ask for.
        shrink: The factor from one trial to the next.
        reference: `"max"` takes R as the largest of the last `memory` values. `"average"` takes
            the mean of all values, weighted by `decay` to the power of their age.
        memory: The number of values for `"max"`.
        decay: The weight for `"average"`; 0 is plain backtracking.
        max_step: The largest step.
        max_trials: The budget of trials.

    Examples:
        >>> method = jaxls.lbfgs(search=jaxls.searches.nonmonotone(reference="average"))
        >>> bool(jaxls.minimize(lambda x: jnp.cosh(x - 1), 3.0, method=method).success)
        True

    Reference:
        Grippo, Lampariello & Lucidi (1986); Zhang & Hager (2004).
    """
    protocol.check_armijo(c1)
    protocol.check_shrink(shrink)
    require_choice("reference", reference, ("max", "average"))
    require_size("memory", memory)
    require(lambda decay: 0 <= decay <= 1, "0 <= decay <= 1", decay=decay)
    protocol.check_limits(max_step, max_trials)
    return Nonmonotone(c1, shrink, reference, int(memory), decay, max_step, max_trials)
