"""The ratio test, as a search over the radius.

A trial's `step` is its length, and the line's `slope` times that is the model's change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part
from jaxls._linalg.vectors import first_of
from jaxls.searches import Line, Trial, Verdict


class RadiusState(NamedTuple):
    radius: Array  # 0 when the last search left none worth keeping


@part
class RatioTest:
    radius: Any
    eta: Any
    max_step: Any
    max_trials: Any

    def start(self, last: RadiusState | None, line: Line, step: Array) -> tuple[RadiusState, Array]:
        if last is None:
            return RadiusState(jnp.zeros_like(step)), step
        radius = jnp.where(
            last.radius > 0, last.radius, step if self.radius is None else self.radius
        )
        radius = jnp.minimum(radius, self.max_step)
        return RadiusState(radius), radius

    def judge(self, state: RadiusState, line: Line, trial: Trial) -> tuple[RadiusState, Verdict]:
        agreement = trial.change / (trial.step * line.slope)
        accept = (line.slope < 0) & (agreement > self.eta)
        radius = first_of(
            (~accept | (agreement < 0.25), trial.step / 4),
            (agreement > 0.75, jnp.maximum(state.radius, 2 * trial.step)),
            otherwise=state.radius,
        )
        return RadiusState(radius), Verdict(accept, radius, accept, accept, ~(line.slope < 0))
