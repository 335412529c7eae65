"""Starts for a curve that was given none, from the model and the data alone.

Parameters in which the model is linear are solved for. The others are guessed from the sizes of
the data, and several separate populations of guesses are improved by mutation.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._backend.cache import call_compiled
from jaxls._fits.curve import Curve
from jaxls._fits.plainest import Guessed
from jaxls._inputs.arguments import trace_with
from jaxls._inputs.data import is_traced, namespace
from jaxls._inputs.measurements import Measurements
from jaxls._inputs.xdata import arrays_in
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import matmul, ratio
from jaxls._solve.call import Call
from jaxls._tracing.trace import Closure, precise_products, trace

_POPULATIONS = 8  # or more, for more `starts`. Each gives one.
_GENERATIONS = 8
_MOST_GUESSES, _FEWEST_GUESSES = 128, 8  # in a generation of one population
_MOST_VALUES = 2**29  # of the model in all, which takes a few seconds
_VALUES_AT_ONCE = 2**22
_LINEARITY_TRIALS = 256  # in most, one parameter of a wild size hides the others
_JITTER = 0.3  # the largest relative change of a mutation
_PASSES = 5  # of the linear fit, to reweight it for a robust loss or to hold it at bounds
_PEAKS, _PADDING = 4, 4  # of the data's spectrum: how many are tried, and its fineness

# A guess is unit·10^U(low, high). The columns are the unit, low, high and the share of guesses.
_ONE, _AN_X, _SPAN, _PER_SPAN, _SPAN_SQUARED, _PER_SPAN_SQUARED, _A_Y, _SLOPE = range(8)
_ANGULAR, _FREQUENCY, _PERIOD = range(8, 11)  # of a peak in the spectrum
_KINDS = np.array(
    [
        (_ONE, -0.7, 0.7, 0.21),  # an exponent, a phase or a shape
        (_AN_X, 0, 0, 0.17),  # a position
        (_SPAN, -2, 0.5, 0.14),  # a width or a time constant
        (_PER_SPAN, -0.5, 2, 0.15),  # a rate or a frequency
        (_SPAN_SQUARED, -3.5, 0, 0.03),  # a variance
        (_PER_SPAN_SQUARED, 0, 3.5, 0.03),
        (_A_Y, -0.3, 0.3, 0.06),  # a level
        (_SLOPE, -1, 1.5, 0.03),
        (_AN_X, -1, 2.5, 0.04),  # an energy beside a temperature
        (_ONE, -4, 4, 0.05),
        (_ANGULAR, 0, 0, 0.03),
        (_FREQUENCY, 0, 0, 0.03),
        (_PERIOD, 0, 0, 0.03),
    ]
)
_NEGATIVE = 0.15  # the share of guesses with the other sign


class Draws(NamedTuple):
    """Random numbers, the same at every call, for each generation, population, guess and entry."""

    unit: Array
    factor: Array
    place: Array  # uniform: which datum, and where in a box
    in_box: Array
    is_new: Array
    jitter: Array


@functools.lru_cache(16)
def _draws(n: int, rows: int, populations: int, dtype: Any) -> Draws:
    guesses = _MOST_VALUES // (_GENERATIONS * populations * (n + 1) * rows)
    shape = _GENERATIONS, populations, int(np.clip(guesses, _FEWEST_GUESSES, _MOST_GUESSES)), n
    rng = np.random.default_rng(0)
    unit, low, high, _ = np.moveaxis(rng.choice(_KINDS, shape, p=_KINDS[:, 3]), -1, 0)
    signs = np.where((rng.random(shape) < _NEGATIVE) & (low < high), -1, 1)
    # Each guess has its own chance that an entry is new, so some are wholly new and some hardly.
    is_new = rng.random(shape) < rng.random((*shape[:-1], 1)) ** 0.5
    is_new[0] = True
    jitter = _JITTER * rng.uniform(-1, 1, shape) * rng.random(shape) ** 2
    floats = signs * 10 ** rng.uniform(low, high), rng.random(shape), 1 + jitter
    factor, place, jitter = (a.astype(dtype) for a in floats)
    drawn: Any = unit.astype(np.int32), factor, place, rng.random(shape) < 0.5, is_new, jitter
    return Draws(*drawn)


class Sizes(NamedTuple):
    """What the data suggest. A point that does not count is NaN."""

    xs: Array
    ys: Array
    span: Array
    height: Array
    peaks: Array  # angular frequencies, the strongest first


def _peaks(x: Any, y: Any, xp: Any) -> Any:
    """Of y's spectrum on an even grid, so none is above the Nyquist frequency."""
    m, known = len(x), xp.isfinite(x + y)
    low, high = xp.min(xp.where(known, x, np.inf)), xp.max(xp.where(known, x, -np.inf))
    x, y = xp.where(known, x - low, 2 * (high - low)), xp.where(known, y, 0)
    order, gap = xp.argsort(x), (high - low) / xp.maximum(known.sum() - 1, 1)
    even = xp.where(
        xp.arange(m) < known.sum(), xp.interp(xp.arange(m) * gap, x[order], y[order]), 0
    )
    centred = xp.where(xp.arange(m) < known.sum(), even - even.sum() / known.sum(), 0)
    power = xp.abs(xp.fft.rfft(centred, _PADDING * max(m, _PEAKS)))
    is_peak = (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
    bins = 1 + xp.argsort(-power[1:-1] * is_peak)[:_PEAKS]
    return 2 * np.pi * bins / (_PADDING * max(m, _PEAKS) * gap)


def _sizes(xs: list[Any], found: Measurements, like: Any) -> Sizes:
    xp = namespace((xs, found))
    xs, found = (xs, found) if xp is np else lax.stop_gradient((xs, found))
    xs = [xp.asarray(a).astype(float) for a in xs] or [xp.ones(1)]
    ys = xp.where(found.counted(xp), xp.asarray(found.y).real, np.nan).ravel()
    x = xp.concatenate([a.ravel() for a in xs])
    extent = lambda a: xp.max(xp.where(a == a, a, -np.inf)) - xp.min(xp.where(a == a, a, np.inf))
    span = xp.where(extent(x) > 0, extent(x), 1)
    along = [a.ravel() for a in xs if a.size == ys.size]
    peaks = _peaks(along[0], ys, xp) if along else 2 * np.pi / span * xp.ones(_PEAKS)
    return Sizes(*(xp.asarray(a, like.dtype) for a in (x, ys, span, extent(ys), peaks)))


def _new_guesses(draws: Draws, sizes: Sizes, lower: Array, upper: Array) -> Array:
    one_of = lambda values, place=draws.place: values[(place * len(values)).astype(jnp.int32)]
    span, peak = sizes.span, one_of(sizes.peaks, draws.place**3)
    units = 1.0, one_of(sizes.xs), span, 1 / span, span**2, span**-2, one_of(sizes.ys)
    units += sizes.height / span, peak, peak / (2 * np.pi), 2 * np.pi / peak  # type: ignore[assignment]
    guesses = draws.factor * jnp.select([draws.unit == k for k in range(len(units))], units)
    guesses = jnp.where(jnp.isfinite(guesses), guesses, draws.factor)
    fits = (guesses >= lower) & (guesses <= upper)
    boxed = jnp.isfinite(upper - lower) & (draws.in_box | ~fits)
    reflected = jnp.where(guesses < lower, lower + jnp.abs(guesses), upper - jnp.abs(guesses))
    return jnp.where(
        boxed, lower + draws.place * (upper - lower), jnp.where(fits, guesses, reflected)
    )


def _inward(p: Array, move: Array, box: Any) -> Array:
    """The move, or if it leaves the box, as long a move as fits toward the farther side."""
    below, above, size = p - box[0], box[1] - p, jnp.abs(move)
    other = jnp.where(above >= below, jnp.minimum(size, above), -jnp.minimum(size, below))
    return jnp.where((move <= above) & (-move <= below), move, other)


def _linear_entries(model: Any, trials: Array, box: Any) -> Array:
    """A set of parameters that move the model, and in which its second differences vanish."""
    n, eps, free = trials.shape[1], jnp.finfo(trials.dtype).eps, box[0] < box[1]
    axes = jnp.eye(n + 1, n, dtype=trials.dtype)  # the last row moves nothing

    def bends(p: Array) -> tuple[Array, Array]:
        step = _inward(p, p, box) / 2
        row = lambda first: jax.vmap(lambda second: model(p + (first + second) * step))(axes)
        alone = row(axes[-1])

        def pairs(k: Array) -> Array:
            both = row(axes[k])
            second = jnp.abs(both - alone - alone[k] + alone[-1]).max(1)
            return second > eps**0.75 * (jnp.abs(both).max(1) + jnp.abs(alone).max())

        moves = jnp.abs(alone[:n] - alone[-1]).max(1) > eps**0.25 * jnp.abs(alone).max()
        return lax.map(pairs, jnp.arange(n))[:, :n], moves

    bent, moves = (jnp.any(flags, 0) for flags in lax.map(bends, trials))

    def add(k: Array, linear: Array) -> Array:
        return linear.at[k].set(free[k] & moves[k] & ~bent[k, k] & ~jnp.any(linear & bent[k]))

    return lax.fori_loop(0, n, add, jnp.zeros(n, bool))


class _Fitting(NamedTuple):
    model: Any  # of the raveled parameters, in the units of the target
    target: Array
    box: tuple[Array, Array]
    loss: Closure | None
    f_scale: Any
    passes: int


def _completed(fitting: _Fitting, linear: Array, p: Array) -> tuple[Array, Array]:
    """The guess with its best linear parameters, and its cost."""
    n, eps, size = len(p), jnp.finfo(p.dtype).eps, jnp.max(jnp.abs(fitting.target))
    base, size = jnp.clip(jnp.where(linear, 0, p), *fitting.box), jnp.where(size > 0, size, 1)
    steps = jnp.where(linear, _inward(base, jnp.maximum(size, jnp.abs(base)), fitting.box), 0)
    values = jax.vmap(fitting.model)(base + jnp.eye(n + 1, n, dtype=p.dtype) * steps)
    columns = jnp.where(linear[:, None], values[:n] - values[n], 0)
    lengths, rest = jnp.max(jnp.abs(columns), 1), (fitting.target - values[n]) / size
    columns, units = ratio(columns, lengths[:, None]), steps * ratio(size, lengths)

    def improved(_: Any, before: Any) -> Any:
        p, _, weights, held = before
        free = jnp.where(held[:, None], 0, columns)
        gram = matmul(free * weights[None, :], free.T)
        # The ridge keeps nearly equal columns from cancelling at a huge size.
        gram += jnp.diag(jnp.where(jnp.diag(gram) > 0, eps**0.6 * jnp.diag(gram), 1))
        left = rest - matmul(jnp.where(held, ratio(p - base, units), 0), columns)
        pulls = matmul(free, weights * left)
        wanted = base + units * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(gram), True), pulls)
        p = jnp.where(held, p, jnp.clip(wanted, *fitting.box))
        r, held = rest - matmul(ratio(p - base, units), columns), held | (p != wanted)
        if fitting.loss is None:
            return p, jnp.sum(r**2), weights, held
        z = ((r * size / fitting.f_scale) ** 2).astype(fitting.loss.shapes[0].dtype)
        costs, weights = (a.astype(p.dtype) for a in fitting.loss(z))
        return p, jnp.sum(costs), weights, held

    state = base, jnp.zeros((), p.dtype), jnp.ones_like(rest), jnp.zeros(n, bool)
    p, cost, *_ = lax.fori_loop(0, fitting.passes, improved, state, unroll=fitting.passes == 1)
    return p, jnp.where(jnp.isfinite(cost) & jnp.all(jnp.isfinite(values)), cost, jnp.inf)


def _evolved(fitting: _Fitting, sizes: Sizes, draws: Draws) -> tuple[Array, Array]:
    """The best guess of each population, and its cost."""
    new = jnp.clip(_new_guesses(draws, sizes, *fitting.box), *fitting.box)
    _, populations, _, n = new.shape
    linear = _linear_entries(fitting.model, new[0].reshape(-1, n)[:_LINEARITY_TRIALS], fitting.box)
    complete = functools.partial(_completed, fitting, linear)
    # A power of 2 divides the guesses evenly, so that the model is compiled only once.
    most = 2 ** max(_VALUES_AT_ONCE // (len(fitting.target) * (n + 1)), 1).bit_length()
    at_once = int(np.gcd(new[0].size // n, most))

    def generation(best: tuple[Array, Array], drawn: Any) -> Any:
        new, is_new, jitter = drawn
        guesses = jnp.where(is_new, new, best[0][:, None] * jitter)
        found, costs = lax.map(complete, guesses.reshape(-1, n), batch_size=at_once)
        found = jnp.concatenate([best[0][:, None], found.reshape(guesses.shape)], 1)
        costs = jnp.concatenate([best[1][:, None], costs.reshape(guesses.shape[:-1])], 1)
        return (found[jnp.arange(populations), jnp.argmin(costs, 1)], jnp.min(costs, 1)), None

    start = new[0, :, 0], jnp.full(populations, jnp.inf, new.dtype)
    return lax.scan(generation, start, (new, draws.is_new, draws.jitter))[0]


def _starts(count: int, weighted: Closure, args: Any, draws: Draws, x: Any, *given: Any) -> Any:
    weighted, args, (found, sizes, sides, loss, f_scale) = lax.stop_gradient(
        (weighted, args, given)
    )
    box, dtype = sides.raveled(x), vec.scalar_dtype(x)
    fitting = _Fitting(
        # A move to a bound may round to just outside.
        model=lambda p: vec.ravel((weighted(jnp.clip(p, *box), args),)).astype(dtype),
        target=vec.ravel((found.whiten(jnp.asarray(found.y)),)).astype(dtype),
        box=box,
        loss=loss,
        f_scale=f_scale,
        passes=_PASSES if loss or sides.lows else 1,
    )
    rows, costs = _evolved(fitting, sizes, draws)
    rows = rows if count == len(rows) else rows[jnp.argsort(costs)[:count]]
    return jax.vmap(lambda row: vec.unravel(row, x))(rows)


def with_guessed_starts(
    call: Call, curve: Curve, xdata: Any, safe_xdata: Any, found: Measurements, count: int | None
) -> Call:
    x, objective, count = call.x0, call.problem.objective, int(count or _POPULATIONS)
    flat = np.zeros(len(x), vec.scalar_dtype(x))

    def traced(arguments: Any) -> Any:
        def weighted(flat: Any, operands: Any) -> Any:
            xdata, found = arguments.skeleton.fill(operands)
            p = call.treedef.unflatten(vec.unravel(flat, x))
            # Without y, whose size could hide the model's.
            return curve.residuals(p, xdata, found._replace(y=jnp.zeros_like(found.y)))

        with precise_products():
            return trace(weighted, flat, arguments.operands), arguments.operands

    data = arrays_in(xdata, "fiu"), found, flat
    sizes = call_compiled(_sizes, *data) if is_traced(data) else _sizes(*data)
    draws = _draws(len(x), found.y.size, max(count, _POPULATIONS), flat.dtype)
    given = found, sizes, call.problem.space.sides, objective.loss, objective.f_scale  # type: ignore[attr-defined]
    points = call_compiled(
        _starts, count, *trace_with((safe_xdata, found), traced), draws, x, *given
    )
    return dataclasses.replace(call, starts=Guessed(points))
