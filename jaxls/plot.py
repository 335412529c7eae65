"""Pictures of solves, fits and searches. Needs matplotlib: install the extra `plot`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from jaxls._api import line_search as _line_search
from jaxls._core.parts import require_choice
from jaxls._fits.curve import predict
from jaxls._fits.fit import Fit
from jaxls._fits.intervals import quantiles
from jaxls._inputs.start import as_args, flatten_start
from jaxls._linalg import vectors as vec
from jaxls._methods.steppers.method import read_space
from jaxls.result import Result
from jaxls.searches import Search, strong_wolfe

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxls.plot needs matplotlib. Run `pip install matplotlib`.") from error

__all__ = ["convergence", "fit", "line_search", "path", "profile"]

Results = Result | Fit | Mapping[str, Result | Fit]
_PROFILE_POINTS = 16  # on each side
_CURVE_POINTS = 400


def _histories(results: Results) -> dict[str, Any]:
    """The filled rows of each history."""
    histories = {}
    for name, result in (results if isinstance(results, Mapping) else {"": results}).items():
        if result.history is None or np.ndim(result.nit):
            raise ValueError("Pass results of single solves that were run with history=True.")
        rows = slice(int(result.nit) + 1)
        histories[name] = jax.tree.map(lambda a, rows=rows: np.asarray(a)[rows], result.history)
    return histories


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.subplots(layout="constrained")[1]


def convergence(
    results: Results, *, y: str = "grad_norm", x: str = "steps", ax: Axes | None = None
) -> Axes:
    """Plot how the gradient or f fell, on a logarithmic axis.

    Args:
        results: A result with a history, or a dictionary of them by name.
        y: `"grad_norm"`, or `"fun"`, shown above the lowest value if any is negative.
        x: `"steps"` or `"evaluations"`.
        ax: Where to draw. The default is a new figure.

    Examples:
        >>> import jaxls.plot
        >>> ax = jaxls.plot.convergence(jaxls.minimize(jnp.cosh, 3.0, history=True))
    """
    require_choice("y", y, ("grad_norm", "fun"))
    require_choice("x", x, ("steps", "evaluations"))
    histories, ax = _histories(results), _axes(ax)
    floor = min(0, *(getattr(history, y).min() for history in histories.values()))
    for name, history in histories.items():
        along = np.arange(len(history.fun)) if x == "steps" else np.cumsum(history.trials)
        ax.plot(along, getattr(history, y) - floor, label=name)
    ax.set_yscale("log", nonpositive="mask")
    ax.set(
        xlabel=x, ylabel="gradient size" if y == "grad_norm" else "f − lowest f" if floor else "f"
    )
    if any(histories):
        ax.legend()
    return ax


def path(
    fun: Callable[..., Any], results: Results, args: Any = (), *, ax: Axes | None = None
) -> Axes:
    """Plot the iterates of problems in two variables over the contours of f.

    Args:
        fun: The objective, of a vector of length 2.
        results: A result with `keep_iterates=True`, or a dictionary of them by name.
        args: Further arguments of `fun`.
        ax: Where to draw. The default is a new figure.

    Examples:
        >>> import jaxls.plot
        >>> fun = lambda x: x[0] ** 2 + 9 * x[1] ** 2
        >>> ax = jaxls.plot.path(fun, jaxls.minimize(fun, [3.0, 1.0], keep_iterates=True))
    """
    paths = {name: history.x for name, history in _histories(results).items()}
    if not all(isinstance(p, np.ndarray) and p.shape[1:] == (2,) for p in paths.values()):
        raise ValueError("Pass solves of a vector of length 2, run with keep_iterates=True.")
    ax, points = _axes(ax), np.concatenate(list(paths.values()))
    margin = 0.15 * np.maximum(np.ptp(points, axis=0), 0.2 * np.ptp(points, axis=0).max() or 1)
    grid = np.stack(
        np.meshgrid(*np.linspace(points.min(0) - margin, points.max(0) + margin, 200).T), -1
    )
    heights = np.asarray(jax.vmap(jax.vmap(lambda p: fun(p, *as_args(args))))(grid))
    levels = np.unique(np.nanquantile(heights, np.linspace(0.05, 0.98, 14) ** 2))
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.75", linewidths=0.7)
    for name, p in paths.items():
        ax.plot(*p.T, ".-", label=name, linewidth=1)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    if any(paths):
        ax.legend()
    return ax


def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: Any = (),
    search: Search | None = None,
    step: float = 1.0,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot φ(α), a search's numbered trials, and where Armijo's and Wolfe's conditions hold.

    The regions use the search's `c1` and `c2`, or 1e-4 and 0.9 if it has none.

    Args:
        fun: The objective.
        x: The current point.
        direction: A descent direction.
        args: Further arguments of `fun`.
        search: The default is `strong_wolfe()`.
        step: The first step to try.
        ax: Where to draw. The default is a new figure.

    Examples:
        >>> import jaxls.plot
        >>> ax = jaxls.plot.line_search(jnp.cos, 0.5, 1.0, step=6.0)
    """
    search, ax = search or strong_wolfe(), _axes(ax)
    (start, treedef), along = flatten_start(x), flatten_start(direction)[0]
    tried: list[float] = []

    def phi(alpha: Any) -> Any:
        return fun(treedef.unflatten(vec.axpy(alpha, along, start)), *as_args(args))

    def watched(alpha: jax.Array) -> Any:
        jax.debug.callback(lambda a: tried.append(float(a)), alpha, ordered=True)
        return phi(alpha)

    zero = jnp.zeros((), vec.scalar_dtype(start))
    found = jax.block_until_ready(
        _line_search.line_search(watched, zero, zero + 1, (), search, step)
    )
    jax.effects_barrier()
    trials = np.array(tried[1:], zero.dtype)
    steps = np.linspace(0, 1.15 * trials.max(initial=0) or step, 600, dtype=zero.dtype)
    values, slopes = map(np.asarray, jax.vmap(jax.value_and_grad(phi))(steps))

    c1, c2 = getattr(search, "c1", 1e-4), getattr(search, "c2", 0.9)
    bound = values[0] + c1 * steps * slopes[0]
    wolfe = (values <= bound) & (slopes >= c2 * slopes[0])
    regions = {
        "Armijo": values <= bound,
        "Wolfe": wolfe,
        "strong Wolfe": wolfe & (slopes <= -c2 * slopes[0]),
    }
    for row, (name, holds) in enumerate(regions.items()):
        band = 0.09 - 0.035 * row
        ax.fill_between(
            steps,
            band,
            band + 0.03,
            where=holds,
            transform=ax.get_xaxis_transform(),
            color=f"C{row}",
            alpha=0.6,
            label=name,
        )
    ax.plot(steps, values, "k", label="φ(α)")
    ax.plot(steps, bound, "C0--", linewidth=1)
    heights = np.asarray(jax.vmap(phi)(trials))
    ax.plot(trials, heights, "C3o", label="trials")
    for number, point in enumerate(zip(trials[:6], heights, strict=False), 1):
        ax.annotate(str(number), point, xytext=(4, 6), textcoords="offset points", color="C3")
    ax.plot(found.step, found.fun, "k*", markersize=13, label="result")
    low, high = ax.get_ylim()
    ax.set(xlabel="step α", ylabel="φ(α)", ylim=(low - 0.14 * (high - low), high))
    ax.legend(fontsize="small")
    return ax


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Fit,
    *,
    sigma: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the data, the fitted curve with a band of ±√(∇mᵀ·C·∇m), and the residuals below.

    There is no band if a parameter is undetermined.

    Args:
        model: As given to `curve_fit`.
        xdata: A vector.
        ydata: A real vector of the same length.
        result: What `curve_fit` returned.
        sigma: As given to `curve_fit`, for error bars.
        ax: Where to draw. The default is a new figure. The residuals are its `child_axes[0]`.

    Examples:
        >>> import jaxls.plot
        >>> line, t, y = lambda t, a, b: a * t + b, [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1]
        >>> ax = jaxls.plot.fit(line, t, y, jaxls.curve_fit(line, t, y, [1.0, 0.0]))
    """
    if not isinstance(result, Fit) or result.covariance is None or np.ndim(result.status):
        raise ValueError(
            "Call it as fit(model, xdata, ydata, result), with one result of curve_fit."
        )
    t, y = np.asarray(xdata, float), np.asarray(ydata)
    if t.ndim != 1 or t.shape != y.shape or np.iscomplexobj(y):
        raise ValueError("Pass real vectors of one length as xdata and ydata.")
    errors = (
        np.sqrt(np.diag(sigma))
        if np.ndim(sigma) == 2
        else np.broadcast_to(np.nan if sigma is None else sigma, y.shape)
    )
    counted, (x, treedef) = ~np.isinf(errors), flatten_start(result.x)
    t, y, errors = t[counted], y[counted], None if sigma is None else errors[counted]

    def curve(flat: Any, t: Any) -> Any:
        values = predict(model, jnp.asarray(t, flat.dtype), treedef.unflatten(vec.unravel(flat, x)))
        return jnp.broadcast_to(values, t.shape)

    flat, grid, ax = vec.ravel(x), np.linspace(t.min(), t.max(), _CURVE_POINTS), _axes(ax)
    values, slopes = np.asarray(curve(flat, grid)), np.asarray(jax.jacrev(curve)(flat, grid))
    style: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": "0.3", "elinewidth": 0.7}
    ax.errorbar(t, y, errors, label="data", **style)
    ax.plot(grid, values, "C0", label="fit")
    if np.isfinite(result.covariance).all():
        band = np.sqrt(np.maximum(np.einsum("ki,ij,kj->k", slopes, result.covariance, slopes), 0))
        ax.fill_between(
            grid, values - band, values + band, color="C0", alpha=0.3, label="± 1 standard error"
        )
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    ax.legend()
    below = ax.inset_axes((0, -0.36, 1, 0.32), sharex=ax)
    below.errorbar(t, y - np.asarray(curve(flat, t)), errors, **style)
    below.axhline(0, color="C0", linewidth=1)
    below.set(xlabel="x", ylabel="data − fit")
    return ax


def profile(
    fun: Callable[..., Any],
    x: Any,
    which: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rise of `fun`, minimized over the other variables, and the interval at `level`.

    Args:
        fun: A negative log-likelihood, as for `jaxls.intervals`. For a curve, that is χ²/2.
        x: Its minimum.
        which: The variable: a key of a dictionary of numbers, or an index in the raveled `x`.
        args: Further arguments of `fun`.
        bounds: Those of the fit.
        level: The confidence level.
        ax: Where to draw. The default is a new figure.

    Examples:
        >>> import jaxls.plot
        >>> poisson = lambda p: p["rate"] - 3 * jnp.log(p["rate"])
        >>> ax = jaxls.plot.profile(poisson, {"rate": 3.0}, "rate", bounds=jaxls.Bounds(0))
    """
    leaves, treedef = flatten_start(x, "x")
    if isinstance(which, str):
        require_choice("which", which, x if isinstance(x, dict) else ())
        marked = flatten_start({key: np.full(np.shape(x[key]), key == which) for key in x})[0]
    k = int(np.argmax(vec.ravel(marked))) if isinstance(which, str) else which
    found = jaxls.intervals(fun, x, args, bounds=bounds, level=level)
    flat = np.asarray(vec.ravel(leaves))
    box = np.array(read_space(None, bounds, treedef, leaves).sides.raveled(leaves))
    ends = np.array([vec.ravel(flatten_start(end)[0])[k] for end in (found.lower, found.upper)])
    widths = np.abs(ends - flat[k])
    widest = np.max(widths[np.isfinite(widths)], initial=0) or abs(flat[k]) or 1
    widths = np.where(np.isfinite(widths), 1.4 * widths, 4 * widest)
    as_tree = lambda flat: treedef.unflatten(vec.unravel(flat, leaves))
    lowest, points = float(fun(as_tree(flat), *as_args(args))), {}
    for reach in (-widths[0], widths[1]):
        start = flat
        for at in np.clip(flat[k] + np.linspace(0, reach, _PROFILE_POINTS), *box[:, k]):
            held = jaxls.Bounds(*map(as_tree, np.where(np.arange(len(flat)) == k, at, box)))
            result = jaxls.minimize(fun, as_tree(start), args, bounds=held)
            start = np.asarray(vec.ravel(flatten_start(result.x)[0]))
            points[at] = float(result.fun) - lowest
    rise, ax = quantiles(level, float)[-1] ** 2 / 2, _axes(ax)
    ax.plot(*zip(*sorted(points.items()), strict=True), "C0", label="profile")
    ax.axhline(rise, color="0.5", linestyle="--", label=f"{level:.0%} level")
    ax.plot(ends[np.isfinite(ends)], np.full(np.isfinite(ends).sum(), rise), "ko", label="ends")
    name = which if isinstance(which, str) else f"x[{k}]"
    ax.set(xlabel=name, ylabel="rise of f", ylim=(min(0, *points.values()) - rise / 20, 2.2 * rise))
    ax.legend()
    return ax
