"""Hold Ctrl-C back while it could do harm. A second one is never held."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator


@dataclasses.dataclass
class Interrupt:
    is_pending: bool = False


@contextlib.contextmanager
def noted() -> Iterator[Interrupt]:
    """Note the first Ctrl-C, and raise nothing for it."""
    interrupt = Interrupt()

    def handler(*_: object) -> None:
        if interrupt.is_pending:
            raise KeyboardInterrupt
        interrupt.is_pending = True

    handles_signals = threading.current_thread() is threading.main_thread()
    # A handler that Python did not install could not be put back.
    before = signal.getsignal(signal.SIGINT) if handles_signals else None
    if before not in (None, signal.SIG_IGN):
        signal.signal(signal.SIGINT, handler)
    try:
        yield interrupt
    finally:
        if before is not None:
            signal.signal(signal.SIGINT, before)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Deliver Ctrl-C afterwards. Raised in a program's callback, it would arrive as XLA's error."""
    with noted() as interrupt:
        yield
    if interrupt.is_pending:
        signal.raise_signal(signal.SIGINT)
