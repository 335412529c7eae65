"""Starts for a curve that was given none, from the model and the data alone.

Parameters in which the model is linear are solved for. The others are guessed from the sizes of
the data, and several separate populations of guesses are improved by mutation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import matmul, ratio
from jaxls._tracing.trace import Closure

POPULATIONS = 8  # each gives one start
_GENERATIONS = 8
_MOST_GUESSES, _FEWEST_GUESSES = 128, 8  # in a generation of one population
_MOST_VALUES = 2**29  # of the model in all, which takes a few seconds
_VALUES_AT_ONCE = 2**22
_LINEARITY_TRIALS = 16
_JITTER = 0.3  # the largest relative change of a mutation

# A guess is unit·10^U(low, high). The columns are the unit, low, high and the share of guesses.
_ONE, _AN_X, _SPAN, _PER_SPAN, _SPAN_SQUARED, _PER_SPAN_SQUARED, _A_Y, _SLOPE = range(8)
_KINDS = np.array(
    [
        (_ONE, -0.7, 0.7, 0.22),  # an exponent, a phase or a shape
        (_AN_X, 0, 0, 0.18),  # a position
        (_SPAN, -2, 0.5, 0.15),  # a width or a time constant
        (_PER_SPAN, -0.5, 2, 0.21),  # a rate or a frequency
        (_SPAN_SQUARED, -3.5, 0, 0.03),  # a variance
        (_PER_SPAN_SQUARED, 0, 3.5, 0.03),
        (_A_Y, -0.3, 0.3, 0.06),  # a level
        (_SLOPE, -1, 1.5, 0.03),
        (_AN_X, -1, 2.5, 0.04),  # an energy beside a temperature
        (_ONE, -4, 4, 0.05),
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
def draws_for(n: int, rows: int, dtype: Any) -> Draws:
    guesses = _MOST_VALUES // (_GENERATIONS * POPULATIONS * (n + 1) * rows)
    shape = _GENERATIONS, POPULATIONS, int(np.clip(guesses, _FEWEST_GUESSES, _MOST_GUESSES)), n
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


def _new_guesses(draws: Draws, xs: Array, ys: Array, lower: Array, upper: Array) -> Array:
    span, height = (jnp.nanmax(a) - jnp.nanmin(a) for a in (xs, ys))
    span = jnp.where(span > 0, span, 1)
    one_of = lambda values: values[(draws.place * len(values)).astype(jnp.int32)]
    units = 1.0, one_of(xs), span, 1 / span, span**2, span**-2, one_of(ys), height / span
    guesses = draws.factor * jnp.select([draws.unit == k for k in range(len(units))], units)
    fits = (guesses >= lower) & (guesses <= upper)
    boxed = jnp.isfinite(upper - lower) & (draws.in_box | ~fits)
    reflected = jnp.where(guesses < lower, lower + jnp.abs(guesses), upper - jnp.abs(guesses))
    return jnp.where(
        boxed, lower + draws.place * (upper - lower), jnp.where(fits, guesses, reflected)
    )


def _linear_entries(model: Any, trials: Array, free: Array) -> Array:
    """A set of parameters in which every second difference of the model vanishes."""
    n, eps = trials.shape[1], jnp.finfo(trials.dtype).eps
    axes = jnp.eye(n + 1, n, dtype=trials.dtype)  # the last row moves nothing

    def bends(p: Array) -> Array:
        row = lambda first: jax.vmap(lambda second: model(p * (1 + (first + second) / 2)))(axes)
        alone = row(axes[-1])

        def pairs(k: Array) -> Array:
            both = row(axes[k])
            second = jnp.abs(both - alone - alone[k] + alone[-1]).max(1)
            return second > eps**0.75 * (jnp.abs(both).max(1) + jnp.abs(alone).max())

        return lax.map(pairs, jnp.arange(n))[:, :n]

    bent = jnp.any(lax.map(bends, trials), 0)

    def add(k: Array, linear: Array) -> Array:
        return linear.at[k].set(free[k] & ~bent[k, k] & ~jnp.any(linear & bent[k]))

    return lax.fori_loop(0, n, add, jnp.zeros(n, bool))


def _completed(model: Any, target: Array, linear: Array, box: Any, p: Array) -> tuple[Array, Array]:
    """The guess with its best linear parameters, and its cost."""
    n, eps = len(p), jnp.finfo(p.dtype).eps
    p, size = jnp.where(linear, 0, p), jnp.max(jnp.abs(target))
    size = jnp.where(size > 0, size, 1)
    values = jax.vmap(model)(p + jnp.eye(n + 1, n, dtype=p.dtype) * jnp.where(linear, size, 0))
    columns, rest = (
        jnp.where(linear[:, None], values[:n] - values[n], 0),
        (target - values[n]) / size,
    )
    lengths = jnp.max(jnp.abs(columns), 1)
    columns = ratio(columns, lengths[:, None])
    gram = matmul(columns, columns.T)
    # The ridge keeps nearly equal columns from cancelling at a huge size.
    gram += jnp.diag(jnp.where(lengths > 0, eps**0.6 * jnp.diag(gram), 1))
    shares = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(gram), True), matmul(columns, rest))
    units = size * ratio(size, lengths)
    p = jnp.clip(jnp.where(linear, shares * units, p), *box)
    cost = jnp.sum((rest - matmul(jnp.where(linear, ratio(p, units), 0), columns)) ** 2)
    return p, jnp.where(jnp.isfinite(cost) & jnp.all(jnp.isfinite(values)), cost, jnp.inf)


def guess(
    weighted: Closure, args: Any, target: Any, xs: Any, ys: Any, box: Any, draws: Draws
) -> Array:
    """A row for each population. `weighted(p, args)` is the model, in the units of `target`."""
    model, target = lambda p: vec.ravel((weighted(p, args),)), vec.ravel((target,))
    n, new = len(box[0]), _new_guesses(draws, xs, ys, *box)
    linear = _linear_entries(model, new[0].reshape(-1, n)[:_LINEARITY_TRIALS], box[0] < box[1])
    complete = functools.partial(_completed, model, target, linear, box)
    # A power of 2 divides the guesses evenly, so that the model is compiled only once.
    at_once = np.gcd(
        new[0].size // n, 2 ** max(_VALUES_AT_ONCE // (len(target) * (n + 1)), 1).bit_length()
    )

    def generation(best: tuple[Array, Array], drawn: Any) -> Any:
        new, is_new, jitter = drawn
        guesses = jnp.where(is_new, new, best[0][:, None] * jitter)
        found, costs = lax.map(complete, guesses.reshape(-1, n), batch_size=int(at_once))
        found = jnp.concatenate([best[0][:, None], found.reshape(guesses.shape)], 1)
        costs = jnp.concatenate([best[1][:, None], costs.reshape(guesses.shape[:-1])], 1)
        return (found[jnp.arange(POPULATIONS), jnp.argmin(costs, 1)], jnp.min(costs, 1)), None

    start = new[0, :, 0], jnp.full(POPULATIONS, jnp.inf, new.dtype)
    return lax.scan(generation, start, (new, draws.is_new, draws.jitter))[0][0]
