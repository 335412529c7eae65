"""Run a plain call in pieces, between which Python has control."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxls._backend import engines, interrupts
from jaxls._backend.cache import call_compiled, jitted
from jaxls._backend.numpy.run import NumpyEngine
from jaxls._backend.progress_bar import progress_bar
from jaxls._backend.schedules import Schedule, scheduled, with_fallback
from jaxls._core.options import Options
from jaxls._core.parts import Skeleton, split
from jaxls._solve import starts
from jaxls._solve.call import NO_LIMIT, Call, Pulse, advance, whole
from jaxls._solve.solve import Continued, first_part, second_part
from jaxls.result import Result
from jaxls.status import Status

_NUMPY_PIECE = 16  # evaluations between two looks at whether to compile
_PIECE_SECONDS = 0.2  # that a compiled piece aims for, as Python cannot interrupt one


def solve_plainly(
    call: Call, options: Options, schedule: Schedule, after_each: Callable[[], None]
) -> Result:
    def from_start(x0: Any) -> Result:
        pieces = Pieces(dataclasses.replace(call, x0=x0, starts=None), options.jit, schedule)
        return pieces.to_the_end(after_each, options.progress)

    if call.starts is None:
        return from_start(call.x0)
    points = engines.run(_drawn, (call.starts, call.problem.space), call.x0, jit=options.jit)
    results = []
    for x0 in zip(*jax.device_get(points), strict=True):
        results.append(from_start(tuple(map(np.asarray, x0))))
        if results[-1].status == Status.INTERRUPTED:
            return results[-1]
    ends = jax.tree.map(lambda *rows: np.stack(rows), *map(starts.ends_of, results))
    best, minima = starts.ranked(ends, np)
    return results[call.starts.preferred(call.problem, ends, best)]._replace(minima=minima)


def _drawn(both: Any, x0: Any) -> Any:
    return both[0].draw(both[1], x0)


def _begin(call: Call) -> Any:
    return call.loop.begin(call)


def _advance(call: Call, running: Any, evaluations: Any) -> tuple[Any, Pulse]:
    done = call.loop.pulse(call, running).nfev
    running = advance(call, running, done + lax.min(evaluations, NO_LIMIT - done))
    return running, call.loop.pulse(call, running)


def _report(call: Call, running: Any) -> Result:
    return call.loop.report(call, running)


def _advance_together(inputs: Any) -> Any:
    return _advance(*inputs)


def _advance_compiled(skeleton: Skeleton, schedule: Schedule, operands: Any, *rest: Any) -> Any:
    return scheduled(_advance_together, *split((skeleton.fill(operands), *rest)), schedule)


class Pieces:
    """A plain call's solve, advanced some evaluations at a time by either engine.

    Where a piece ends changes nothing, since the whole state passes from one to the next.
    """

    def __init__(self, call: Call, jit: bool | None, schedule: Schedule) -> None:
        self._whole, self._jit, self._schedule = call, jit, schedule
        first = None if isinstance(call.loop, Continued) else first_part(call, call.x0)
        self._open(first or call)

    def _open(self, call: Call) -> None:
        """Begin a part of the solve, which is a program of its own."""
        self._call, self._usage = call, engines.usage_of(whole, call)
        suits_numpy = engines.suits_numpy(call, call.x0, self._jit)
        self._numpy = NumpyEngine(call, call.x0) if suits_numpy else None
        self._advance_on_numpy: Any = None
        self._end: Result | None = None
        # The first engine also reports, which saves a solve that moves one compilation.
        self._first_engine = self._numpy_now
        self.running = call_compiled(_begin, call) if self._numpy is None else self._numpy(_begin)
        self._weight = engines.weight_of(self.running)

    @property
    def _numpy_now(self) -> NumpyEngine | None:
        return self._numpy if self._jit is False or not self._usage.is_worth_compiling else None

    def advance(self, most: int = NO_LIMIT) -> Pulse:
        engine, evaluations = self._numpy_now, np.int32(min(most, _NUMPY_PIECE))
        pulse = self._on_numpy(engine, evaluations) if engine else self._compiled()
        if pulse.is_open or self._call is self._whole:
            return pulse
        self._end = end = self._reported()
        if int(end.status) != Status.UNVERIFIED:
            return pulse
        self._open(second_part(self._whole, end.packed_state))
        return pulse._replace(is_open=np.True_)  # type: ignore[arg-type]

    def _on_numpy(self, engine: NumpyEngine, evaluations: Any) -> Pulse:
        if self._advance_on_numpy is None:
            self._advance_on_numpy = engine.bound(_advance, self.running, evaluations)
        before = engine.calls
        self.running, pulse = self._advance_on_numpy(self.running, evaluations)
        self._usage.calls += (engine.calls - before) * self._weight
        return pulse

    def _compiled(self) -> Pulse:
        (skeleton, operands), usage = split(self._call), self._usage
        # A large state is handed over, so that it is not held twice.
        donated = (1,) if self._numpy is None else ()

        def attempt(schedule: Schedule) -> Any:
            program = jitted(_advance_compiled, skeleton, schedule, donated=donated)
            return program(operands, self.running, np.int32(usage.piece))

        start = time.perf_counter()
        with interrupts.deferred():
            self.running, pulse = with_fallback(skeleton, self._schedule, attempt)
            is_open = bool(pulse.is_open)
        if is_open:
            quick = time.perf_counter() - start < _PIECE_SECONDS
            usage.piece = min(2 * usage.piece, NO_LIMIT) if quick else max(usage.piece // 2, 1)
        return pulse

    def report(self) -> Result:
        result = self._end or self._reported()
        return result if self._whole.keep_state else result._replace(packed_state=None)

    def _reported(self) -> Result:
        if self._first_engine:
            return self._first_engine(_report, self.running)
        return call_compiled(_report, self._call, self.running)

    def to_the_end(self, after_each: Callable[[], None], shows_progress: bool) -> Result:
        maxiter = int(self._call.budgets[0])
        with progress_bar() if shows_progress else contextlib.nullcontext() as bar:
            first = int(self._call.resume.nit) if self._call.resume else 0
            while True:
                pulse = self.advance(1 if bar else NO_LIMIT)
                after_each()
                if bar:
                    units = self._call.monitor.units
                    unit = 1 if units is None else float(units.factor) ** 2
                    value, slope = float(pulse.value) / unit, float(pulse.grad_norm) / unit
                    sizes = f"f = {value:<13.6g} gradient = {slope:<8.2g}"
                    bar.show(int(pulse.nit) - first, maxiter, f"steps, {sizes}", not pulse.is_open)
                if not pulse.is_open:
                    return self.report()
                if bar and bar.interrupted:
                    status: Any = np.int32(Status.INTERRUPTED)
                    return self.report()._replace(status=status)
