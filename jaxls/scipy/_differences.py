"""Derivatives of a Python function by differences that stay inside the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)
_SHORTEST, _LONGEST = 1e-8, 1e-4  # steps, as shares of a variable's size, or of 1
_LAST_DIGITS = 1e-11  # of a large variable, which a step must still change
_RETRY = 100  # a step that proves this far from the best is taken again
PRECISION = 3e-10  # of a column of such a Jacobian, relative


class Differences:
    """Second-order differences, each over a step that suits the curvature that it last met."""

    def __init__(
        self,
        fun: Callable[[np.ndarray], Any],
        x0: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        absolute_step: Any = None,
        relative_step: Any = None,
    ) -> None:
        self.fun, self.lower, self.upper = fun, lower, upper
        self.typical = np.where(x0 == 0, 1, np.abs(x0))
        self.absolute_step, self.relative_step = absolute_step, relative_step
        self.curvatures = np.full(len(x0), np.nan)

    def _step(self, i: int, x: np.ndarray, level: float) -> float:
        """Balance the rounding error against the third derivative, over the length √(f / f″)."""
        size, curvature = abs(x[i]), self.curvatures[i]
        if self.relative_step is not None:
            return float(np.broadcast_to(self.relative_step, x.shape)[i] * (size or 1))
        if self.absolute_step is not None:
            return float(np.broadcast_to(self.absolute_step, x.shape)[i])
        if not np.isfinite(curvature):
            return _EPS ** (1 / 3) * max(size, self.typical[i])
        with np.errstate(over="ignore"):
            length = np.sqrt(level / curvature) if curvature else np.inf
            step = np.cbrt(_EPS * length**2 * (length + size))
        least = _SHORTEST * min(max(size, self.typical[i]), 1) + _LAST_DIGITS * size
        return float(np.clip(step, least, _LONGEST * max(size, 1)))

    def _along(self, i: int, x: np.ndarray, value: Any, step: float) -> tuple[Any, Any]:
        """The first two derivatives of the parabola through x and two neighbours."""
        below, above = x[i] - self.lower[i], self.upper[i] - x[i]
        sides = [min(step, above / 2), -min(step, below / 2)]
        pairs = [(h, 2 * h) for h in sorted(sides, key=abs, reverse=True) if h]
        slope = bend = np.zeros_like(value)
        # The later pairs serve where a neighbour is outside the function's domain.
        for pair in [(-step, step)] * int(min(below, above) >= step) + pairs:
            ends = np.clip(x[i] + np.array(pair), self.lower[i], self.upper[i])
            a, b = ends - x[i]
            if a == 0 or a == b:
                continue
            values = [self.fun(np.where(np.arange(len(x)) == i, end, x)) for end in ends]
            with np.errstate(all="ignore"):
                first, second = (values[0] - value) / a, (values[1] - value) / b
                bend = 2 * (second - first) / (b - a)
                slope = first - a * bend / 2
            if np.all(np.isfinite(slope)):
                break
        return slope, bend

    def __call__(self, x: np.ndarray, value: Any) -> np.ndarray:
        """The gradient of a number, or the Jacobian of residuals."""
        is_number = np.ndim(value) == 0
        if not np.all(np.isfinite(value)):
            return np.full((*np.shape(value), len(x)), np.nan)
        columns = []
        with np.errstate(all="ignore"):
            level = float(abs(value) if is_number else value @ value)
        for i in range(len(x)):
            for _ in range(2):
                step = self._step(i, x, level)
                slope, bend = self._along(i, x, value, step)
                with np.errstate(all="ignore"):
                    self.curvatures[i] = abs(bend) if is_number else slope @ slope
                    if not 1 / _RETRY < self._step(i, x, level) / step < _RETRY:
                        continue
                break
            columns.append(slope)
        return np.stack(columns, -1)
