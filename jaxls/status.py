"""How a solve, a search or an optimality check ended. The numbers are part of saved states."""

import enum
from typing import Any


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """So that a result's own array will do."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None


class Status(_Code):
    """Why a solve stopped. The first four are successes."""

    CONVERGED = 0
    """The default rule: x is a local minimum, as well as this precision can tell."""
    GTOL = 1
    """The gradient is at most `gtol`."""
    FTOL = 2
    """f changed by at most `ftol`, relative to its size."""
    XTOL = 3
    """x changed by at most `xtol`, relative to its size."""
    MAXITER = 4
    """The budget of steps ran out."""
    MAXFEV = 5
    """The budget of evaluations ran out."""
    PRECISION_EXHAUSTED = 6
    """Stuck short of a minimum or of the tolerance: rounding, or a kink, hides further progress."""
    SEARCH_FAILED = 7
    """f does not fall where its gradient says that it should."""
    UNBOUNDED = 8
    """f falls without limit."""
    NONFINITE_START = 9
    """x0, or f or its gradient there, is NaN or infinite."""
    NONFINITE = 10
    """No step could avoid NaN or infinite values."""
    PLATEAU = 11
    """f levels off as some variables run away, so there is no finite minimum that way."""
    SADDLE = 12
    """The gradient vanishes, the curvature is negative, and the solver could not leave."""
    OFF_MANIFOLD = 13
    """x0 is not on the manifold."""
    STOPPED = 14
    """The user's `stop` test held."""
    INTERRUPTED = 15
    """Ctrl-C was pressed."""
    RUNNING = 16
    """Seen only inside a solve."""
    INVALID_BOUNDS = 17
    """A traced lower bound is above its upper bound, or one is NaN."""
    UNVERIFIED = 18
    """The check left doubt: `verify="quick"` made no inquiry, or it could not rule out a saddle."""
    INFEASIBLE = 19
    """The constraints' violation cannot be lowered any further, and is not 0."""


class SearchStatus(_Code):
    """How one search ended."""

    ACCEPTED = 0
    """The search's conditions hold."""
    MAX_STEP = 1
    """f was still falling at the largest step allowed."""
    MAX_TRIALS = 2
    """The budget of trials ran out."""
    STALLED = 3
    """The steps left to try are the same within rounding."""
    NOT_DESCENT = 4
    """The direction does not point downhill."""
    NONFINITE = 5
    """The value or slope at step 0 is not finite, or a fixed step led to such a point."""
    RUNNING = 6
    """No search has ended yet."""


class Stationarity(_Code):
    """The verdict of `check_optimality`."""

    MINIMUM = 0
    """Stationary, with a positive definite Hessian."""
    SADDLE_OR_MAXIMUM = 1
    """Stationary, with negative curvature."""
    DEGENERATE = 2
    """Stationary, but second derivatives cannot decide."""
    NOT_STATIONARY = 3
    """The gradient is too large, or is not finite."""
