"""Python functions that a compiled program finds by number, so that a new one compiles nothing."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_FUNCTIONS: dict[int, Callable[..., Any]] = {}
_NUMBERS = itertools.count()


@contextlib.contextmanager
def registered(function: Callable[..., Any]) -> Iterator[np.ndarray]:
    """The function's number. The program must have finished when this context ends."""
    number = next(_NUMBERS) % 2**31
    _FUNCTIONS[number] = function
    try:
        yield np.array(number, np.int32)
    finally:
        del _FUNCTIONS[number]


def call(number: Any, *args: Any) -> Any:
    return _FUNCTIONS[int(number)](*args)
