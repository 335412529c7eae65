"""Derivatives of a Python function by differences that stay inside the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

EPS = float(np.finfo(float).eps)
_SHORTEST, _LONGEST = 1e-8, 1e-4  # central steps, as shares of a variable's size, or of 1
_LAST_DIGITS = 1e-11  # of a large variable, which a step must still change
_RETRY = 100  # a step that proves this far from the best is taken again
# Forward differences misplace a minimum by √ε times the condition number. Once the solver's steps
# are this short, that could mislead it. A Hessian changes little over such a distance, too.
_NEAR = 1e-4
# A change of this many times the value, here or at the start, is a penalty for leaving the domain.
_WALL = 1e3
_MOST_CENTRAL, _MOST_DENSE = 20, 150  # unknowns of a Hessian from values: n² calls, or n²/2

Function = Callable[[np.ndarray], Any]


def column_groups(pattern: Any) -> list[np.ndarray]:
    """Columns that share no row, so that one call serves a whole group (Curtis and others 1974)."""
    overlaps = scipy.sparse.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for j in range(len(colours)):
        taken = set(colours[overlaps.indices[overlaps.indptr[j] : overlaps.indptr[j + 1]]].tolist())
        colours[j] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]


class Differences:
    """The gradient of a number, or the Jacobian of a vector.

    They are forward differences until the points close in, and central from then on. Each central
    step suits the curvature that its variable last met.
    """

    def __init__(
        self, fun: Function, x0: np.ndarray, box: Any, steps: Any, pattern: Any = None
    ) -> None:
        self.fun, (self.lower, self.upper), (self.absolute, self.relative) = fun, box, steps
        self.typical = np.where(np.abs(x0) > EPS**0.5 * min(np.abs(x0).max(), 1), np.abs(x0), 1)
        self.pattern = (
            None if pattern is None else scipy.sparse.csc_array(pattern != 0, dtype=float)
        )
        self.groups = (
            np.arange(len(x0))[:, None] if pattern is None else column_groups(self.pattern)
        )
        self.curvatures, self.is_central = np.full(len(x0), np.nan), False
        self._last: Any = None
        self._recent: list[Any] = []
        self._first_size = 0.0  # of the value
        self.open_side = np.zeros(len(x0))  # ±1 for a variable that last met a wall on the other

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(x), np.minimum(self.typical, 1))

    def is_near(self, x: np.ndarray, other: Any, share: float = _NEAR) -> bool:
        return other is not None and bool(np.all(np.abs(x - other) <= share * self.sizes(x)))

    def _steps(self, x: np.ndarray, level: float) -> np.ndarray:
        """Balance the rounding error against the third derivative, over the length √(f / f″)."""
        size, usual = np.abs(x), self.sizes(x)
        if self.relative is not None:
            return self.relative * np.where(size > 0, size, 1)
        if self.absolute is not None:
            return self.absolute + 0 * size
        if not self.is_central:
            return EPS**0.5 * usual
        length = np.where(self.curvatures > 0, np.sqrt(level / self.curvatures), np.inf)
        least = _SHORTEST * np.minimum(usual, 1) + _LAST_DIGITS * size
        best = np.clip(
            np.cbrt(EPS * length**2 * (length + size)), least, _LONGEST * np.maximum(size, 1)
        )
        return np.where(np.isfinite(self.curvatures), best, EPS ** (1 / 3) * usual)

    def inward(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Steps of which two fit in the box, on the side with more room if one has too little."""
        below, above = (x - self.lower) / 2, (self.upper - x) / 2
        return np.where(
            above >= np.minimum(steps, below), np.minimum(steps, above), -np.minimum(steps, below)
        )

    def _along(self, group: np.ndarray, x: np.ndarray, value: Any, steps: np.ndarray) -> Any:
        """The slope and the curvature in each row, from a line or a parabola through x."""
        side = self.inward(x, steps)
        fits = np.minimum(x - self.lower, self.upper - x) >= steps
        # The later choices serve where a neighbour is outside the function's domain.
        choices = [(side, np.where(fits, -side, 2 * side)), (side, 2 * side), (-side, -2 * side)]
        owner = group[0] if self.pattern is None else (self.pattern[:, group] @ group).astype(int)
        found = []
        for offsets in choices if self.is_central else [(side,), (-side,)]:
            ends = np.tile(x, (len(offsets), 1))
            ends[:, group] = np.clip(x + np.array(offsets), self.lower, self.upper)[:, group]
            widths = np.array([(end - x)[owner] for end in ends])
            changes = np.array([self.fun(end) - value for end in ends])
            slopes = [np.where(h != 0, a / h, 0) for a, h in zip(changes, widths, strict=True)]
            span = widths[-1] - widths[0]
            bend = np.where(span != 0, 2 * (slopes[-1] - slopes[0]) / span, 0)
            found.append((slopes[0] - widths[0] * bend / 2, bend))
            if np.all(np.abs(changes) <= _WALL * max(self._first_size, np.abs(value).max())):
                self.open_side[group] = np.sign(offsets[0][group]) * (len(found) > 1)
                return found[-1]
        return next((pair for pair in found if np.all(np.isfinite(pair[0]))), found[0])

    def __call__(self, x: np.ndarray, value: Any) -> Any:
        if not np.all(np.isfinite(value)):
            return (
                np.full(len(x), np.nan)
                if np.ndim(value) == 0
                else scipy.sparse.csc_array((len(value), len(x)))
            )
        size = np.abs(value).max()
        for point, its_size, slopes in self._recent:
            # Over so short a way, differences could not tell the two gradients apart.
            if self.is_near(x, point, _LAST_DIGITS) and abs(size - its_size) <= _NEAR * size:
                return slopes
        self._first_size = self._first_size or size
        self.is_central |= self.is_near(x, self._last)
        self._last, level = x, float(abs(value) if np.ndim(value) == 0 else value @ value)
        steps, found = self._steps(x, level), [None] * len(self.groups)
        again = np.ones(len(x), bool)
        for _ in range(2):
            for k, group in enumerate(self.groups):
                found[k] = self._along(group, x, value, steps) if again[group].any() else found[k]
            slopes, bends = (np.stack(each, -1) for each in zip(*found, strict=True))
            if self.pattern is not None:
                slopes = self._unpacked(slopes)
            if np.ndim(value) or self.is_central:
                self.curvatures = (slopes**2).sum(0) if np.ndim(value) else np.abs(bends)
            steps, change = (best := self._steps(x, level)), best / steps
            again = ~((change > 1 / _RETRY) & (change < _RETRY))
        self._recent = [(x, size, slopes), *self._recent[:1]] * self.is_central
        return slopes

    def _unpacked(self, slopes: np.ndarray) -> Any:
        pattern: Any = self.pattern
        colours = np.empty(pattern.shape[1], np.intp)
        for colour, group in enumerate(self.groups):
            colours[group] = colour
        rows, columns = pattern.nonzero()
        return scipy.sparse.csr_array(
            (slopes[rows, colours[columns]], (rows, columns)), pattern.shape
        )


class SecondDifferences:
    """Products with the Hessian of a scalar function, from its gradient or else from its values."""

    def __init__(self, first: Differences, has_gradient: bool) -> None:
        self.first, self._matrix = first, np.zeros(0)
        self._at: Any = None
        n = len(first.typical)
        self.by_values = not has_gradient and n <= _MOST_DENSE and first.pattern is None
        self.spacing = EPS ** (0.4 if has_gradient else 0.3)
        self.precision = EPS ** (0.6 if has_gradient else 0.45 if n <= _MOST_CENTRAL else 1 / 3)

    def forget(self) -> None:
        self._at = None

    def _from_values(self, value: Function, x: np.ndarray) -> np.ndarray:
        n, sizes, first = len(x), self.first.sizes(x), self.first
        central = n <= _MOST_CENTRAL
        steps = first.inward(x, EPS ** (1 / 4 if central else 1 / 3) * sizes)
        steps = np.where(first.open_side != 0, first.open_side * np.abs(steps), steps)
        # A central difference beside a bound or a wall is taken a step inside it.
        cramped = np.minimum(x - first.lower, first.upper - x) < np.abs(steps)
        cramped |= first.open_side != 0
        centre, axes = x + steps * (central & cramped), np.diag(steps)
        at = lambda offset: value(np.clip(centre + offset, first.lower, first.upper))
        middle, matrix, signs = at(0), np.zeros((n, n)), (1, -1) if central else (1,)
        rises = lambda offset: sum(at(sign * offset) - middle for sign in signs) / len(signs)
        alone = [rises(axis) for axis in axes]
        for i, j in zip(*np.tril_indices(n), strict=True):
            together = 4 * alone[i] if central and i == j else rises(axes[i] + axes[j])
            matrix[i, j] = matrix[j, i] = together - alone[i] - alone[j]
        return np.where(np.outer(steps, steps) != 0, matrix / np.outer(steps, steps), 0)

    def product(self, value: Function, gradient: Function, x: np.ndarray, v: np.ndarray) -> Any:
        first = self.first
        if self.by_values:
            if not first.is_near(x, self._at):
                self._at, self._matrix = x, self._from_values(value, x)
            return self._matrix @ v
        if not np.any(v) or not np.all(np.isfinite(v)):
            return v
        first.is_central = True
        step = self.spacing / np.max(np.abs(v) / first.sizes(x))
        ends = [np.clip(x + t * v, first.lower, first.upper) for t in (step, -step)]
        return (gradient(ends[0]) - gradient(ends[1])) * (v @ v / (v @ (ends[0] - ends[1])))
