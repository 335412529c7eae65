"""Let a compiled solve call Python functions, in the caller's own thread.

The solve runs in a second thread and sends its requests here. So Ctrl-C, `np.errstate` and plots
work as they do with SciPy, and an exception reaches the caller as it was raised.
"""

import concurrent.futures
import contextlib
import dis
import inspect
import queue
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval

from jaxls._backend import callbacks as host
from jaxls._solve.monitoring import Iterate
from jaxls._tracing.fingerprint import opened

SLOWER = (
    " The function ran in Python. Written with jax.numpy, it would be faster and more accurate."
)


def can_trace(function: Callable[..., Any], *inputs: np.ndarray) -> bool:
    try:
        jaxpr = opened(jax.make_jaxpr(lambda *a: jax.tree.map(jnp.asarray, function(*a)))(*inputs))
    except Exception:  # if the fault is the function's own, it is raised again in Python
        return False
    # A function that catches JAX's error and returns a constant has not been traced either.
    return any(partial_eval.dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars))[2])


def keeps_records(function: Any) -> bool:
    """Whether a function that does not use JAX prints or stores something, as a log of x does.

    It must see every point, and even a failed attempt to trace it would leave a tracer in its log.
    """
    function = getattr(function, "func", function)
    code = getattr(function, "__code__", None)
    if code is None:
        return inspect.isfunction(method := type(function).__call__) and keeps_records(method)
    used = (getattr(function.__globals__.get(name), "__name__", "") for name in code.co_names)
    if any(str(name).split(".")[0] == "jax" for name in used):
        return False
    return bool({"append", "print"} & set(code.co_names)) or any(
        step.opname in ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in dis.get_instructions(code)
    )


def _answer(number: Any, _: Any, *words: Any) -> np.ndarray:
    # As pairs of 32-bit words, since JAX would round float64 in a thread without `enable_x64`.
    inputs = [np.array(pairs).view(np.float64)[..., 0] for pairs in words]
    return np.array(host.call(np.asarray(number)[0], *inputs), np.float64)[..., None].view(
        np.uint32
    )


class Python:
    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._registered = contextlib.ExitStack()
        self._error: BaseException | None = None
        self._is_used = False

    def wrap(self, function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Array]:
        """A traceable function of float64 arrays. After an exception, it gives NaN."""

        def request(*inputs: np.ndarray) -> Any:
            answer: queue.SimpleQueue[Any] = queue.SimpleQueue()
            if self._error is None:
                self._requests.put((function, inputs, answer))
            while self._error is None:
                with contextlib.suppress(queue.Empty):
                    if (output := answer.get(timeout=0.1)) is not None:
                        return output
            return np.full(shape, np.nan)

        number, self._is_used = self._registered.enter_context(host.registered(request)), True
        pairs = jax.ShapeDtypeStruct((*shape, 2), np.uint32)

        def traceable(*inputs: Any) -> Array:
            words = [lax.bitcast_convert_type(jnp.asarray(a, float), np.uint32) for a in inputs]
            # Through the words alone, autodiff would find a derivative of 0 instead of none.
            witness = jnp.ravel(inputs[0])[:1].astype(np.float32)
            output = jax.pure_callback(
                _answer, pairs, number[None], witness, *words, vmap_method="sequential"
            )
            return lax.bitcast_convert_type(output, np.float64)

        return traceable

    def run(self, solve: Callable[[], Any]) -> Any:
        def finished() -> Any:
            with jax.enable_x64(True):
                return jax.block_until_ready(solve())

        if not self._is_used:
            return finished()
        with self._registered, concurrent.futures.ThreadPoolExecutor(1, "jaxls") as pool:
            future = pool.submit(finished)
            future.add_done_callback(lambda _: self._requests.put(None))
            answer = None
            try:
                for function, inputs, answer in iter(self._requests.get, None):
                    answer.put(function(*inputs))
            except BaseException as error:
                self._error = error
                if answer is not None:
                    answer.put(None)
                raise
            return future.result()


class Steps:
    """Shows each step to a SciPy callback, which may raise `StopIteration`."""

    def __init__(
        self, callback: Any, describe: Callable[[np.ndarray, float, int, int], Any]
    ) -> None:
        self.callback, self.describe = callback, describe
        self.points: list[np.ndarray] = []
        self.keeps_points = self.stopped = False
        self._nit = 0

    def _show(self, x: np.ndarray, numbers: np.ndarray) -> float:
        value, nit, nfev = float(numbers[0]), int(numbers[1]), int(numbers[2])
        if nit > self._nit and not self.stopped:
            self._nit = nit
            self.points += [x.copy()] * self.keeps_points
            try:
                if _takes_a_result(self.callback):
                    self.callback(intermediate_result=self.describe(x, value, nit, nfev))
                elif self.callback is not None:
                    self.callback(x)
            except StopIteration:
                self.stopped = True
        return float(self.stopped)

    def as_stop(self, python: Python) -> Callable[[Iterate], Array] | None:
        if self.callback is None and not self.keeps_points:
            return None
        show = python.wrap(self._show, ())
        return lambda at: show(at.x, jnp.array([at.fun, at.nit, at.nfev], float)) != 0


def _takes_a_result(callback: Any) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


class Counted:
    """A function of x that counts its calls, and remembers its last answer."""

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self.function, self.calls = function, 0
        self._last: tuple[bytes, Any] | None = None

    def __call__(self, x: np.ndarray) -> Any:
        if self._last is None or self._last[0] != x.tobytes():
            self.calls += 1
            self._last = x.tobytes(), self.function(x.copy())
        return self._last[1]


def dense(matrix: Any) -> np.ndarray:
    """From an array, a sparse matrix or a linear operator."""
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    elif hasattr(matrix, "matvec"):
        matrix = matrix @ np.eye(matrix.shape[1])
    return np.array(matrix, float, ndmin=2)


def shaped(name: str, array: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.array(array, float)
    if np.squeeze(array).shape != tuple(side for side in shape if side != 1):
        raise ValueError(
            f"The return value of `{name}` has wrong shape: expected {shape}, actual {array.shape}."
        )
    return array.reshape(shape)
