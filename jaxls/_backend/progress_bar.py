"""A progress bar, during which Ctrl-C asks a job to stop instead of raising."""

import contextlib
import sys
import time
from collections.abc import Iterator

from jaxls._backend import interrupts
from jaxls._tracing.trace import is_top_level

_WIDTH = 24
_REDRAW_SECONDS = 0.1


class Bar:
    def __init__(self, interrupt: interrupts.Interrupt) -> None:
        self._interrupt, self._drawn = interrupt, -_REDRAW_SECONDS

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_pending

    def show(self, done: int, total: int, note: str, is_last: bool = True) -> None:
        if is_last or time.perf_counter() - self._drawn >= _REDRAW_SECONDS:
            filled = _WIDTH * min(done, total) // max(total, 1)
            sys.stderr.write(f"\r[{'#' * filled:.<{_WIDTH}}] {done}/{total} {note}")
            sys.stderr.flush()
            self._drawn = time.perf_counter()


def require_plain_call() -> None:
    if not is_top_level():
        raise ValueError("progress=True needs a plain call. Under jit or vmap, use `callback`.")


@contextlib.contextmanager
def progress_bar() -> Iterator[Bar]:
    try:
        with interrupts.noted() as interrupt:
            yield Bar(interrupt)
    finally:
        sys.stderr.write("\n")
