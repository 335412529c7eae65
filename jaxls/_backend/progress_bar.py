"""Run a long job in pieces from Python, with a progress bar, so that Ctrl-C can end it."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator

from jaxls._tracing.trace import is_top_level

_WIDTH = 24
_PIECE_SECONDS = 0.2


class Progress:
    def __init__(self) -> None:
        self.interrupted = False
        self.piece = 1
        self._last = time.perf_counter()

    def show(self, done: int, total: int, note: str) -> None:
        """Draw the bar, and lengthen the next piece if the last was quick."""
        filled = _WIDTH * min(done, total) // max(total, 1)
        sys.stderr.write(f"\r[{'#' * filled:.<{_WIDTH}}] {done}/{total} {note}")
        sys.stderr.flush()
        now = time.perf_counter()
        if now - self._last < _PIECE_SECONDS / 2:
            self.piece *= 2
        self._last = now


def require_plain_call() -> None:
    if not is_top_level():
        raise ValueError("progress=True needs a plain call. Under jit or vmap, use `callback`.")


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    progress = Progress()

    def interrupt(*_: object) -> None:
        if progress.interrupted:
            raise KeyboardInterrupt
        progress.interrupted = True

    handles_signals = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGINT, interrupt) if handles_signals else None
    try:
        yield progress
    finally:
        if before is not None:
            signal.signal(signal.SIGINT, before)
        sys.stderr.write("\n")
