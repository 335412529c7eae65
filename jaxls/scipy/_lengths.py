"""Find the length over which a function is smooth in one variable, and whether it is noisy.

A variable's size is a poor guide: a peak at a Julian date may be a hundredth of a day wide.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

CLEAR = 30  # units of rounding, up to which a change in the value is no measurement
_SHRINK, _MOST_SHRINKS = 10, 14
_MISS = 8  # times the step's share of the length: how much of the change a parabola may miss
_NOISE = 1e-9  # of the function's size. Much more than float64's rounding, and less than float32's.
_PLACES = np.array([-0.93, 0.41, 0.87])  # no power of 2, so that a rounded x shows


class _Parabola(NamedTuple):
    change: float  # the most among the points
    miss: float  # at one point, of the parabola through the others


def _parabola(
    along: Callable[[Any], Any], x: float, value: Any, step: float, box: Any
) -> _Parabola:
    """Beside a bound, all points lie on the side that has more room."""
    below, above = x - box[0], box[1] - x
    side = np.copysign(min(step, max(below, above)), above - below)
    ends = x + (step * _PLACES if min(below, above) >= step else side * (_PLACES + 1) / 2)
    (a, b, c), changes = ends - x, np.array([along(end) - value for end in ends])
    expected = b * (changes[0] / a * (c - b) + changes[2] / c * (b - a)) / (c - a)
    return _Parabola(change=np.abs(changes).max(), miss=np.abs(changes[1] - expected).max())


def length_of(
    along: Callable[[Any], Any], x: float, value: Any, size: float, box: Any, eps: float
) -> tuple[float, bool]:
    """The length, which is infinite if `size` will do, and whether the function is noisy."""
    share, rounding = eps**0.25, CLEAR * eps * np.abs(value).max()
    over = lambda length: _parabola(along, x, value, share * length, box)
    fits = lambda found: found.miss <= _MISS * share * found.change + rounding < np.inf
    first = over(size)
    is_quiet = first.miss <= rounding + _NOISE * (np.abs(value).max() + first.change / share)
    if fits(first) and is_quiet:
        return np.inf, False
    for k in range(1, _MOST_SHRINKS + 1):
        if (length := size / _SHRINK**k) < eps**0.5 * abs(x):
            break
        found = over(length)
        # What a smooth function's parabola misses would have shrunk with the step.
        if k == 1 and not is_quiet and first.miss < min(4 * found.miss, first.change / _SHRINK):
            return np.inf, True
        if fits(first) or found.change <= rounding:
            break
        if fits(found):
            return length, False
    return np.inf, False  # a kink, or a minimum flatter than a parabola, has no length
