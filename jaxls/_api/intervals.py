"""`intervals`: profile intervals from a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

from jaxls._api.calls import read_call, trace_call
from jaxls._api.covariance import covariance_at, require_invertible
from jaxls._backend.driver import solve_within
from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._fits.intervals import (
    Intervals,
    profile_intervals,
    quantiles,
    require_profiled,
    with_trees,
)
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector
from jaxls._problem.function import trace_function
from jaxls._solve.call import Call
from jaxls._solve.tangents import constant


def _intervals(call: Call, x: Vector, quantile: Any) -> Intervals:
    call, x = constant((call, x))
    found, (value, slopes, _) = covariance_at(call.problem, x), call.problem.objective(x)
    return profile_intervals(
        solve_within,
        call,
        x,
        value,
        slopes,
        quantile**2 / 2,
        quantile**2 * found.matrix,
        found.success,
    )


def intervals(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    level: float = 0.95,
    has_aux: bool = False,
    autodiff: str = "reverse",
) -> Intervals:
    """For each variable, where `fun`, minimized over the others, has risen by χ²₁(level)/2.

    Unlike x ± 1.96 standard errors, the interval may be lopsided, end at a bound or be infinite.
    An end that cannot be found is NaN, and the message names it.

    Args:
        fun: Minus the log-likelihood, summed over the data and not averaged.
        x: The minimum, such as `minimize(...).x`.
        args: Further arguments of `fun`.
        bounds: Those of the fit.
        level: The confidence level.
        has_aux: Whether `fun` returns `(value, aux)`.
        autodiff: `"reverse"` or `"forward"`.

    Examples:
        >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
        >>> found = jaxls.intervals(poisson, 3.0, bounds=jaxls.Bounds(0))
        >>> round(float(found.lower), 2), round(float(found.upper), 2)
        (0.75, 7.78)

    Reference:
        Venzon & Moolgavkar (1988), A method for computing profile-likelihood-based confidence
        intervals.
    """
    options = Options(bounds=bounds, has_aux=has_aux, autodiff=autodiff)
    call = read_call(*flatten_start(x, "x"), options)
    require_invertible(call.x0)
    require_profiled(call)
    quantile = quantiles(level, vec.scalar_dtype(call.x0))[-1]
    call = trace_call(call, trace_function, fun, args, options)
    return with_trees(run(_intervals, call, call.x0, quantile), call.treedef)
