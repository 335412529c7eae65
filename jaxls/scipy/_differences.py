"""Derivatives of a Python function by differences that stay inside the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxls.scipy._lengths import CLEAR, length_of

EPS, SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
# Shares of a variable's size, as powers of the function's ε.
_SHORTEST, _LONGEST = 0.51, 0.255  # central steps
_LAST_DIGITS = 0.8  # of a large variable, which a step must still change
# Forward differences misplace a minimum by √ε times the condition number. Once the solver's steps
# are this short, that could mislead it. A Hessian changes little over such a distance, too.
_NEAR = 0.255
_RETRY = 100  # a step that proves this far from the best is taken again
_BIASED = 1e3  # a forward slope must be this many times the error that curvature gives it
_LONGER, _FARTHEST = 10, 0.1  # a lost step grows by this factor, up to this share of a size
_BENT = 1e-3  # a first slope that changes by this share within its step needs its length measured
# A change of this many times the value, here or at the start, is a penalty for leaving the domain.
_WALL = 1e3
_MOST_CENTRAL, _MOST_DENSE = 20, 150  # unknowns of a Hessian from values: n² calls, or n²/2

OfArray = Callable[[np.ndarray], Any]


class Steps(NamedTuple):
    """What the user asked of the differences."""

    scheme: Any = None
    absolute: Any = None
    relative: Any = None
    adapts: bool = True  # to the size of the value, which for a constraint says nothing


class _Difference(NamedTuple):
    slope: Any
    bend: Any
    changes: np.ndarray  # in the value, with a row for each point that was tried


def complex_steps(fun: OfArray, x: np.ndarray) -> np.ndarray:
    """Im f(x + ih)/h, which subtracts nothing (Squire and Trapp 1998)."""
    steps = EPS * np.where(x == 0, 1, np.abs(x))
    return np.stack([np.imag(fun(x + 1j * move)) for move in np.diag(steps)], -1) / steps


def _inward(x: np.ndarray, steps: np.ndarray, box: Any) -> np.ndarray:
    """Steps of which two fit in the box, on the side with more room if one has too little."""
    below, above = (x - box[0]) / 2, (box[1] - x) / 2
    return np.where(
        above >= np.minimum(steps, below), np.minimum(steps, above), -np.minimum(steps, below)
    )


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
    step suits the curvature that its variable last met. A step lost in rounding is lengthened.
    """

    def __init__(
        self, fun: OfArray, x0: np.ndarray, box: Any, steps: Steps, pattern: Any = None
    ) -> None:
        self.fun, self.box, self.asked = fun, box, steps
        self.typical = np.where(np.abs(x0) > EPS**0.5 * min(np.abs(x0).max(), 1), np.abs(x0), 1)
        self.pattern = (
            None if pattern is None else scipy.sparse.csc_array(pattern != 0, dtype=float)
        )
        self.groups = (
            np.arange(len(x0))[:, None] if pattern is None else column_groups(self.pattern)
        )
        self.curvatures, self.is_central = np.full(len(x0), np.nan), steps.scheme == "3-point"
        self.eps = EPS  # of the function, which is found to be more if it computes in float32
        self._is_noisy = self._has_closed_in = False
        self.lengths = np.full(len(x0), np.inf)  # where they are less than the sizes
        self.open_side = np.zeros(len(x0))  # ±1 for a variable that last met a wall on the other
        self.resolved = np.zeros(len(x0))  # the shortest step that was last seen to be clear
        self._is_idle = np.zeros(len(x0), bool)  # no step changed the value
        self._last: Any = None
        self._recent: list[Any] = []
        self._first_size = self._steepest = 0.0  # of the value, and of a slope times its size

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(x), np.minimum(self.typical, 1)), self.lengths)

    def is_near(self, x: np.ndarray, other: Any, share: float | None = None) -> bool:
        reach = (share or self.eps**_NEAR) * self.sizes(x)
        return other is not None and bool(np.all(np.abs(x - other) <= reach))

    def _steps(self, x: np.ndarray, level: float, is_central: bool) -> np.ndarray:
        """Balance the rounding error against the third derivative, over the length √(f / f″)."""
        size, usual, eps = np.abs(x), self.sizes(x), self.eps
        _, absolute, relative, adapts = self.asked
        if relative is not None or absolute is not None:
            asked = np.abs(absolute if relative is None else relative * np.where(size > 0, size, 1))
            is_lost = (x + asked == x) | ((eps > EPS) & (asked < eps**0.5 * usual))
            return np.where(is_lost, eps**0.5 * usual, asked)
        best, digits = eps ** (1 / 3 if is_central else 0.5) * usual, eps**_LAST_DIGITS * size
        if is_central and adapts:
            length = np.where(self.curvatures > 0, np.sqrt(level / self.curvatures), np.inf)
            longest = eps**_LONGEST * np.minimum(np.maximum(size, 1), self.lengths)
            suited = np.cbrt(eps * length**2 * (length + size))
            suited = np.clip(suited, eps**_SHORTEST * np.minimum(usual, 1), longest)
            best = np.where(np.isfinite(self.curvatures), suited, best)
        return np.maximum(best, digits)

    def _along(
        self, group: Any, x: np.ndarray, value: Any, steps: Any, is_central: bool, box: Any
    ) -> _Difference:
        """The slope and the curvature in each row, from a line or a parabola through x."""
        side, fits = _inward(x, steps, box), np.minimum(x - box[0], box[1] - x) >= steps
        # The later choices serve where a neighbour is outside the function's domain.
        choices = [(side, np.where(fits, -side, 2 * side)), (side, 2 * side), (-side, -2 * side)]
        owner = group[0] if self.pattern is None else (self.pattern[:, group] @ group).astype(int)
        found: list[Any] = []
        for offsets in choices if is_central else [(side,), (-side,)]:
            ends = np.tile(x, (len(offsets), 1))
            ends[:, group] = np.clip(x + np.array(offsets), *box)[:, group]
            if found and not np.array_equal(ends[:, group], (x + np.array(offsets))[:, group]):
                continue  # a step that a bound cuts short might measure nothing
            widths = np.array([(end - x)[owner] for end in ends])
            changes = np.array([self.fun(end) for end in ends]) - value
            slopes = [np.where(h != 0, a / h, 0) for a, h in zip(changes, widths, strict=True)]
            span = widths[-1] - widths[0]
            bend = np.where(span != 0, 2 * (slopes[-1] - slopes[0]) / span, 0)
            slope = slopes[0] - widths[0] * bend / 2
            # On a minimum, all that is left of the two sides' slopes is their rounding.
            slope = np.where(np.abs(slope) < CLEAR * EPS * np.abs(slopes[0]), 0, slope)
            found.append(_Difference(slope, bend, changes))
            # A value near 0 is no yardstick, so two slopes that agree are no wall either.
            agree = is_central and np.abs(slopes[1] - slopes[0]).max() < np.abs(slope).max() / 10
            if agree or np.abs(changes).max() <= _WALL * max(self._first_size, np.abs(value).max()):
                self.open_side[group] = np.sign(offsets[0][group]) * (len(found) > 1)
                return found[-1]
        return next((each for each in found if np.all(np.isfinite(each.slope))), found[0])

    def _measure_lengths(self, x: np.ndarray, value: Any, due: np.ndarray) -> None:
        if self.pattern is not None or self.asked.absolute is not None:
            return
        self.lengths[due] = np.inf
        for j, size in zip(np.flatnonzero(due), self.sizes(x)[due], strict=True):
            along = lambda entry, j=j: self.fun(np.r_[x[:j], entry, x[j + 1 :]])
            box = self.box[0][j], self.box[1][j]
            self.lengths[j], is_noisy = length_of(along, x[j], value, size, box, self.eps)
            self._is_noisy |= is_noisy

    def is_straight(self, x: np.ndarray, jacobian: np.ndarray) -> bool:
        """Whether it bends by no more than rounding along one line in no special direction."""
        value, shares = self.fun(x), np.random.default_rng(0).uniform(0.5, 1, len(x))
        move = _inward(x, self.eps**0.2 * self.sizes(x) * shares, self.box)
        near, far = (self.fun(np.clip(x + k * move, *self.box)) for k in (1, 2))
        terms = np.abs(value) + np.abs(jacobian) @ (np.abs(x) + np.abs(move))
        return bool(np.all(np.abs(far - 2 * near + value) <= CLEAR * self.eps * terms))

    def _measured(self, group: Any, x: np.ndarray, value: Any, steps: Any, is_central: bool) -> Any:
        """As `_along`, with steps that are long enough for the value to change."""
        rounding, size = CLEAR * self.eps * np.abs(value), np.maximum(np.abs(x), 1)
        # A sum of squares this large is as far as its root from its minimum.
        far = np.maximum(_FARTHEST * size, _LONGER * CLEAR * self.eps * np.abs(value).max() ** 0.5)
        far = np.minimum(far, self.box[1] - self.box[0])
        # A long step keeps to its side of 0, where many a domain ends.
        box = np.where(x > 0, np.maximum(self.box[0], x / 2), self.box[0])
        box = box, np.where(x < 0, np.minimum(self.box[1], x / 2), self.box[1])
        if self._is_idle[group].all():
            outward: Any = np.where(x < 0, box[0], x), np.where(x < 0, x, box[1])
            outward = np.where(outward[0] == outward[1], box, outward)
            if not (found := self._along(group, x, value, far, False, outward)).changes.any():
                return found
        first = found = self._along(group, x, value, steps, is_central, self.box)
        self.resolved[group], self._is_idle[group] = 0, False
        if not np.all(np.abs(first.changes) <= rounding):
            if np.ndim(value) == 0 and np.isfinite(change := np.abs(first.changes).max()):
                self.resolved[group] = steps[group] * np.sqrt(rounding / change)
            return first
        while np.any(steps[group] < far[group]) and np.all(np.isfinite(found.changes)):
            # From a size that is far too small, go straight to the step for a size of 1.
            least = np.where(steps > _FARTHEST * self.sizes(x), self.eps**0.5 * size, 0)
            steps = np.minimum(np.maximum(_LONGER * steps, least), far)
            found = self._along(group, x, value, steps, True, box)
            changes, is_short = found.changes, np.all((steps <= SINGLE**0.5 * size)[group])
            if np.all(np.abs(changes) <= rounding):
                first = found
                continue
            # A sudden change may be x rounded to float32, or else the edge of a flat region.
            is_gradual = np.all(np.abs(changes) <= (2 * _LONGER) ** 2 * rounding)
            falls = changes.min() < 0 if np.ndim(value) == 0 else np.any(changes.prod(0) < 0)
            if is_gradual or falls or (is_short and np.any(changes.prod(0))):
                self._is_noisy |= bool(not is_gradual and is_short and np.all((least == 0)[group]))
                self.resolved[group] = steps[group]
                return found
        self._is_idle[group] = not found.changes.any()
        return first

    def _slopes(self, x: np.ndarray, value: Any, is_central: bool) -> Any:
        level = float(abs(value) if np.ndim(value) == 0 else value @ value)
        steps, found = self._steps(x, level, is_central), [None] * len(self.groups)
        again = np.ones(len(x), bool)
        for _ in range(2):
            for k, group in enumerate(self.groups):
                if again[group].any():
                    found[k] = self._measured(group, x, value, steps, is_central)[:2]
            slopes, bends = (np.stack(each, -1) for each in zip(*found, strict=True))
            if self.pattern is not None:
                slopes = self._unpacked(slopes)
            if np.ndim(value) or is_central:
                self.curvatures = (slopes**2).sum(0) if np.ndim(value) else np.abs(bends)
            steps, change = (best := self._steps(x, level, is_central)), best / steps
            again = ~((change > 1 / _RETRY) & (change < _RETRY))
        return slopes

    def _is_biased(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        """Whether a forward gradient may be mostly its own error, as it is on a minimum."""
        steepest = np.max(np.abs(gradient) * self.sizes(x))
        self._steepest = np.fmax(self._steepest, steepest)
        bias = self.curvatures * self._steps(x, 0, False)
        has_fallen = steepest <= _BIASED * self.eps**0.5 * self._steepest
        return bool(has_fallen or np.all(np.abs(gradient) <= _BIASED * bias))

    def __call__(self, x: np.ndarray, value: Any) -> Any:
        if not np.all(np.isfinite(value)):
            return (
                np.full(len(x), np.nan)
                if np.ndim(value) == 0
                else scipy.sparse.csc_array((len(value), len(x)))
            )
        if not np.size(value):
            return np.zeros((0, len(x)))
        size, is_scalar = np.abs(value).max(), np.ndim(value) == 0
        for point, its_size, slopes in self._recent:
            # Over so short a way, differences could not tell the two gradients apart.
            if (
                self.is_near(x, point, EPS**_LAST_DIGITS)
                and abs(size - its_size) <= EPS**_NEAR * size
            ):
                return slopes
        self._first_size = self._first_size or size
        is_first = self._last is None
        is_near = self.is_near(x, self._last)
        was_idle = self._is_idle.copy()
        # The first gradient is central too, for the curvatures that judge the forward ones.
        is_central, self._last = self.is_central or is_near or (is_scalar and is_first), x
        slopes, before = self._slopes(x, value, is_central), (self.lengths.copy(), self.eps)
        is_near |= is_scalar and not self._has_closed_in and self._is_biased(x, slopes)
        # Lengths are measured at the start, when a variable begins to matter, and near the end.
        due = was_idle | is_first
        if is_scalar and is_first:
            due = ~(self.curvatures * EPS ** (1 / 3) * self.sizes(x) < _BENT * np.abs(slopes))
        due |= is_near and not self._has_closed_in
        self._measure_lengths(x, value, due & ~self._is_idle & (self.box[0] < self.box[1]))
        self.eps = max(self.eps, SINGLE) if self._is_noisy else self.eps
        self._has_closed_in |= is_near
        self.is_central |= is_near or self.eps > EPS
        has_changed = self.eps > before[1] or not np.array_equal(self.lengths, before[0])
        if has_changed or self.is_central > is_central:
            self.curvatures = np.where(has_changed, np.nan, self.curvatures)
            slopes = self._slopes(x, value, is_central or self.is_central)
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
        self._power = 0.4 if has_gradient else 0.3  # of ε, for the spacing of two gradients
        self.precision = first.eps ** (
            0.6 if has_gradient else 0.45 if n <= _MOST_CENTRAL else 1 / 3
        )

    def forget(self) -> None:
        self._at = None

    def _from_values(self, value: OfArray, x: np.ndarray) -> np.ndarray:
        n, sizes, first = len(x), self.first.sizes(x), self.first
        central = n <= _MOST_CENTRAL
        steps = np.maximum(
            first.eps ** (1 / 4 if central else 1 / 3) * sizes, CLEAR * first.resolved
        )
        steps = _inward(x, steps, first.box)
        steps = np.where(first.open_side != 0, first.open_side * np.abs(steps), steps)
        # A central difference beside a bound or a wall is taken a step inside it.
        cramped = np.minimum(x - first.box[0], first.box[1] - x) < np.abs(steps)
        cramped |= first.open_side != 0
        centre, axes = x + steps * (central & cramped), np.diag(steps)
        at = lambda offset: value(np.clip(centre + offset, *first.box))
        middle, matrix, signs = at(0), np.zeros((n, n)), (1, -1) if central else (1,)
        rises = lambda offset: sum(at(sign * offset) - middle for sign in signs) / len(signs)
        alone = [rises(axis) for axis in axes]
        for i, j in zip(*np.tril_indices(n), strict=True):
            together = 4 * alone[i] if central and i == j else rises(axes[i] + axes[j])
            matrix[i, j] = matrix[j, i] = together - alone[i] - alone[j]
        return np.where(np.outer(steps, steps) != 0, matrix / np.outer(steps, steps), 0)

    def product(self, value: OfArray, gradient: OfArray, x: np.ndarray, v: np.ndarray) -> Any:
        first = self.first
        if self.by_values:
            if not first.is_near(x, self._at):
                self._at, self._matrix = x, self._from_values(value, x)
            return self._matrix @ v
        if not np.any(v) or not np.all(np.isfinite(v)):
            return v
        first.is_central = True
        step = first.eps**self._power / np.max(np.abs(v) / first.sizes(x))
        ends = [np.clip(x + t * v, *first.box) for t in (step, -step)]
        return (gradient(ends[0]) - gradient(ends[1])) * (v @ v / (v @ (ends[0] - ends[1])))
