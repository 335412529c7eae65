"""Profile intervals: where f, minimized over the other variables, has risen by a given amount."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxls._core.parts import require
from jaxls._core.printing import entry_names, is_concrete, sentences
from jaxls._fits.profile import Profile
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, ratio
from jaxls._solve.call import Call
from jaxls._solve.tangents import constant
from jaxls.result import Result

_FIRST_SHARE = 0.1  # of a variable with no standard error, for its first move
_COARSEST = 0.1  # of the rise that is sought. If f is rounded by more, no crossing can be seen.
_TABULATED = 1024  # degrees of freedom. Beyond them, two terms of a series give eight digits.


class Intervals(NamedTuple):
    """What `intervals` returns.

    Attributes:
        lower: The lower ends, like `x`: where the profile crosses its level, or the bound if it
            gets there first, or −inf if it levels off. An end that was not found is NaN.
        upper: The upper ends.
        success: Whether `x` is a minimum, every end was found, and no lower point was.
        improved: Whether a profile met a point that is lower than `x`.
        best: The lowest point that was met, like `x`.
    """

    lower: Any
    upper: Any
    success: Array
    improved: Array
    best: Any

    @property
    def message(self) -> str:
        """Whether the intervals can be trusted. For a batch, a sentence for each outcome."""
        key = self.success + 2 * self.improved if is_concrete(self.success) else self.success
        return sentences(self, key, _explain)

    def __repr__(self) -> str:
        if not is_concrete(self.success):
            return f"Intervals(lower={self.lower!r}, upper={self.upper!r}, ...)"
        with np.printoptions(threshold=8, edgeitems=2, precision=4):
            ends = [jax.tree.map(lambda a: str(np.asarray(a)), end) for end in self[:2]]
        return f"{self.message}\n  lower = {ends[0]}\n  upper = {ends[1]}".replace("'", "")


def _explain(found: Intervals) -> str:
    if found.improved:
        return "Profiling found a lower minimum, so the intervals are not valid. Restart at `best`."
    if found.success:
        return "Profile intervals at a minimum."
    lost = {
        end: entry_names(jax.tree.map(np.isnan, getattr(found, end))) for end in found._fields[:2]
    }
    if ends := " and ".join(f"the {end} end of {names}" for end, names in lost.items() if names):
        return (
            f"No crossing of the profile was seen for {ends}, so that is NaN. A solve failed, "
            "or f is NaN or too coarsely rounded. Give the edge of f's domain as a bound, or use "
            "float64."
        )
    return "No intervals: x is no minimum. Pass the result of a successful solve, with its bounds."


def quantiles(level: Any, dtype: Any) -> np.ndarray:
    """Student's, for 1, 2, ... degrees of freedom, and last the normal distribution's."""
    if isinstance(level, jax.core.Tracer | bool):
        raise TypeError("The level of an interval must be a Python number, such as 0.95.")
    require(
        lambda p: p.ndim == 0 and 0 < p < 1, "a level between 0 and 1, such as 0.95", level=level
    )
    return _quantiles((1 + float(level)) / 2).astype(dtype)


@functools.lru_cache(16)
def _quantiles(share: float) -> np.ndarray:
    return np.r_[
        scipy.special.stdtrit(np.arange(1, _TABULATED + 1), share), scipy.special.ndtri(share)
    ]


def student(table: Array, dof: Array) -> Array:
    z, nu = table[-1], jnp.maximum(dof, 1).astype(table.dtype)
    series = z + (z**3 + z) / (4 * nu) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * nu**2)
    tabulated = lax.dynamic_index_in_dim(table, jnp.maximum(dof, 1) - 1, keepdims=False)
    return jnp.where(dof <= _TABULATED, tabulated, series)


def require_profiled(call: Call) -> None:
    if call.problem.space.manifolds or any(map(jnp.iscomplexobj, call.x0)):
        raise ValueError("Intervals need real parameters in flat space. Use the standard errors.")


def profile_intervals(
    solve: Callable[[Call], Result],
    call: Call,
    x: Vector,
    value: Array,
    slopes: Vector,
    rise: Array,
    covariance: Array,
    wanted: Array,
) -> Intervals:
    """`covariance` is scaled so that its model rises by `rise` at one standard error."""
    call, x, value, slopes, rise, covariance = constant((call, x, value, slopes, rise, covariance))
    call, flat = dataclasses.replace(call, x0=x, starts=None), vec.ravel(x)
    n, value, rise = len(flat), value.astype(flat.dtype), rise.astype(flat.dtype)

    eps, variances = call.problem.epsilon(x), jnp.diagonal(covariance)
    is_known = (variances > 0) & (variances < jnp.inf)
    shares = _FIRST_SHARE * jnp.where(flat == 0, 1, jnp.abs(flat))
    # Pressed against a bound, a variable has no variance, and its slope tells how far it can go.
    reaches = jnp.where(variances == 0, ratio(rise, jnp.abs(vec.ravel(slopes))), 0)
    sizes = jnp.where(
        is_known, jnp.sqrt(variances), jnp.where(reaches > 0, jnp.minimum(shares, reaches), shares)
    )
    is_visible = eps * jnp.abs(value) <= _COARSEST * rise

    def one(number: Array) -> Any:
        k, sign = number // 2, (2 * (number % 2) - 1).astype(flat.dtype)
        axis = jnp.arange(n, dtype=jnp.int32) == k
        along = jnp.where(jnp.isfinite(covariance[k]), covariance[k], 0) / sizes[k]
        profile = Profile(
            call=call,
            solve=solve,
            value=value,
            rise=rise,
            axis=axis,
            sign=sign,
            guide=sign * jnp.where(is_known[k], along, jnp.where(axis, sizes, 0)),
            sizes=sizes,
            scale=sizes[k] + reaches[k] + jnp.abs(flat[k]),
            is_undetermined=variances[k] == jnp.inf,
        )
        end, best = profile.end(wanted & is_visible)
        return jnp.where(wanted & ~is_visible, jnp.nan, end), best

    ends, (values, points) = lax.map(one, jnp.arange(2 * n, dtype=jnp.int32))
    improved = jnp.min(values) < value - eps**0.25 * rise - eps**0.75 * jnp.abs(value)
    return Intervals(
        lower=vec.unravel(ends[0::2], x),
        upper=vec.unravel(ends[1::2], x),
        success=wanted & ~improved & ~jnp.any(jnp.isnan(ends)),
        improved=improved,
        best=vec.unravel(jnp.where(improved, points[jnp.argmin(values)], flat), x),
    )


def with_trees(found: Intervals, treedef: Any) -> Intervals:
    trees = {name: treedef.unflatten(getattr(found, name)) for name in ("lower", "upper", "best")}
    return found._replace(**trees)
