"""Solve a batch of concrete arrays: first every row, and then those that are in doubt."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._backend import engines, threads
from jaxls._backend.eager import Levels
from jaxls._backend.pieces import Pieces
from jaxls._backend.progress_bar import progress_bar
from jaxls._backend.schedules import Schedule, scheduled, with_fallback
from jaxls._backend.threads import Mapped, for_each_row, shape_of, split_rows, view
from jaxls._core.options import Options
from jaxls._core.parts import split
from jaxls._linalg.target import default_is_cpu
from jaxls._solve import starts
from jaxls._solve.call import Call, whole
from jaxls._solve.solve import first_part, second_part
from jaxls.result import Result
from jaxls.status import Status

_MIN_PER_THREAD = 16
_MAX_PIECE = 2**14  # problems in one call from a thread
_PROGRESS_PIECES = 50
# Problems in one call of the second program. It is fixed, so that a new count compiles nothing.
_CPU_PIECE, _ACCELERATOR_PIECE = 32, 4096
_CALLS_PER_INQUIRY = 100  # of the objective, roughly


def with_levels(call: Call, levels: Levels) -> Call:
    skeleton, operands = split(call)
    return skeleton.fill(map(Mapped, operands, zip(*levels, strict=True)))


def _each(function: Any, tree: Any) -> Any:
    skeleton, operands = split_rows(tree)
    return skeleton.fill(map(function, operands))


def _outputs(tree: Any, depth: int) -> Any:
    return jax.tree.map(lambda leaf: Mapped(leaf, (True,) * depth), tree)


def _solved(schedule: Schedule, call: Call) -> Result:
    return scheduled(whole, *split(call), schedule)


def _workers(call: Call, options: Options) -> int:
    if not default_is_cpu() or call.monitor.callback is not None:
        return 1
    enough = math.prod(shape_of(call)) // _MIN_PER_THREAD
    return options.threads or max(min(threads.cores(), enough), 1)


def solve_rows(call: Call, options: Options, schedule: Schedule) -> Result:
    """The call's operands are `Mapped`."""
    if call.starts is not None:
        return _from_starts(call, options, schedule)
    depth = len(shape_of(call))
    first = first_part(call, _example(call.x0))
    result = _in_pieces(first or call, options, schedule)
    if first is None:
        return result
    state = result.packed_state
    result = result if call.keep_state else result._replace(packed_state=None)
    doubtful = np.nonzero(np.asarray(result.status) == Status.UNVERIFIED)
    if not doubtful[0].size:
        return result
    finished = _finish(second_part(call, _outputs(state, depth)), doubtful, options, schedule)

    def updated(array: Any, new: Any) -> Any:
        if not isinstance(array := view(array), np.ndarray):
            return array.at[doubtful].set(new)
        array = array.copy()
        array[doubtful] = new
        return array

    return jax.tree.map(updated, result, finished)


def _example(tree: Any) -> Any:
    shape = lambda rows: rows.value.shape[sum(rows.mapped) :]
    return _each(lambda rows: jax.ShapeDtypeStruct(shape(rows), rows.value.dtype), tree)


def _in_pieces(call: Call, options: Options, schedule: Schedule) -> Result:
    """Along the outermost level. With a bar, Ctrl-C leaves no steps to the pieces that remain."""
    size, *inner = shape_of(call)
    workers, skeleton = min(_workers(call, options), size), split_rows(call)[0]
    if not (size and all(inner)) or (workers == 1 and not options.progress):
        return with_fallback(skeleton, schedule, lambda way: for_each_row(_solved, call, way))
    least = _PROGRESS_PIECES // workers if options.progress else 1
    length = -(-size // (workers * max(-(-size // (workers * _MAX_PIECE)), least)))
    count = -(-size // length)
    no_steps = dataclasses.replace(call.budgets, value=np.array([0, 1], np.int32))
    skipped: set[int] = set()

    def piece(number: int) -> Call:
        # The last piece overlaps the one before, instead of being shorter.
        start, given = min(number * length, size - length), call
        if bar and bar.interrupted:
            skipped.add(number)
            given = dataclasses.replace(call, budgets=no_steps)
        cut = lambda rows: Mapped(view(rows.value)[start : start + length], rows.mapped)
        return _each(lambda rows: cut(rows) if rows.mapped[0] else rows, given)

    def attempt(way: Schedule) -> list[Result]:
        pieces: list[Result] = []
        for found in threads.from_threads(_solved, piece, count, workers, way):
            if len(pieces) in skipped:
                cut = found.status == Status.MAXITER.value
                found = found._replace(
                    status=jnp.where(cut, Status.INTERRUPTED.value, found.status)
                )
            pieces.append(found)
            if bar and not bar.interrupted:
                bar.show(min(len(pieces) * length, size), size, "problems")
        return pieces

    with progress_bar() if options.progress else contextlib.nullcontext() as bar:
        *pieces, last = with_fallback(skeleton, schedule, attempt)
    return threads.joined([*pieces, jax.tree.map(lambda a: view(a)[count * length - size :], last)])


def _picked(call: Call, index: tuple[Any, ...]) -> Call:
    """The rows at these places, as a batch of one level."""

    def pick(rows: Mapped) -> Mapped:
        own = tuple(place for place, mapped in zip(index, rows.mapped, strict=True) if mapped)
        return Mapped(view(rows.value)[own] if own else rows.value, (bool(own),))

    return _each(pick, call)


def _finish(call: Call, index: tuple[Any, ...], options: Options, schedule: Schedule) -> Result:
    """A few rows run on NumPy, until they have cost as much as compiling would."""
    count = len(index[0])

    def row(number: int) -> Call:
        skeleton, operands = split_rows(_picked(call, tuple(i[number] for i in index)))
        return skeleton.refill(rows.value for rows in operands)

    one = row(0)
    usage = engines.usage_of(whole, one)
    if usage.calls + count * _CALLS_PER_INQUIRY < engines.CALLS_BEFORE_COMPILING and (
        engines.suits_numpy(one, one.x0, options.jit)
    ):
        ends = [
            Pieces(row(k), False, schedule).to_the_end(lambda: None, False) for k in range(count)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *ends)
    usage.calls = engines.CALLS_BEFORE_COMPILING
    length = min(_CPU_PIECE if default_is_cpu() else _ACCELERATOR_PIECE, math.prod(shape_of(call)))

    def piece(number: int) -> Call:
        places = np.minimum(number * length + np.arange(length), count - 1)
        return _picked(call, tuple(i[places] for i in index))

    def attempt(way: Schedule) -> list[Result]:
        pieces, workers = -(-count // length), _workers(call, options)
        return list(threads.from_threads(_solved, piece, pieces, workers, way))

    found = threads.joined(with_fallback(split_rows(call)[0], schedule, attempt))
    return jax.tree.map(lambda leaf: view(leaf)[:count], found)


def _drawn(call: Call) -> Any:
    return call.starts.draw(call.problem.space, call.x0)


def best_of(solved: tuple[Call, Result]) -> Result:
    """Of the results from all starts."""
    call, results = solved
    best, minima = starts.ranked(ends := starts.ends_of(results), jnp)
    best = call.starts.preferred(call.problem, ends, best)
    return jax.tree.map(lambda rows: rows[best], results)._replace(minima=minima)


def _from_starts(call: Call, options: Options, schedule: Schedule) -> Result:
    """The starts are one more level."""
    depth, points = len(shape_of(call)), for_each_row(_drawn, call)
    shared = _each(lambda rows: Mapped(rows.value, (*rows.mapped, False)), call)
    each = dataclasses.replace(shared, x0=_outputs(points, depth + 1), starts=None)
    return for_each_row(best_of, (call, _outputs(solve_rows(each, options, schedule), depth)))
