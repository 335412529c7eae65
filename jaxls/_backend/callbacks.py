"""Python functions that a program finds by number, so that a new one compiles nothing."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxls._solve.call import Call
from jaxls._solve.monitoring import LISTENERS
from jaxls._tracing.trace import is_staged

_NUMBERS = itertools.count()


@contextlib.contextmanager
def by_number(call: Call) -> Iterator[tuple[Call, Callable[[], None]]]:
    """The call with its callback's number, and a function that raises what the callback raised.

    Only a program that runs now, and not inside a later one, may forget its callback.
    """
    callback: Any = call.monitor.callback
    if callback is None or is_staged():
        yield call, lambda: None
        return
    number = next(_NUMBERS) % 2**31
    errors: list[BaseException] = []

    def listener(iterate: Any) -> None:
        try:
            if not errors:
                callback(iterate)
        except BaseException as error:  # through XLA, it would arrive as another type
            errors.append(error)

    def raise_any() -> None:
        jax.effects_barrier()
        if errors:
            raise errors[0]

    LISTENERS[number] = listener
    monitor = dataclasses.replace(call.monitor, callback=np.array(number, np.int32))  # type: ignore[arg-type]
    try:
        yield dataclasses.replace(call, monitor=monitor), raise_any
        raise_any()
    finally:
        del LISTENERS[number]
