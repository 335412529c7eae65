"""Which of the `args` are traced. Arrays and floats are, if the function allows it.

Ints, bools, enums, strings and other objects keep their Python meaning. What the function makes of
them is in its program, or among the data that it captured.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxls._core.parts import Number, Skeleton, is_array, split
from jaxls._inputs import data
from jaxls._tracing.trace import Batched

Traced = TypeVar("Traced")
_NEEDS_VALUES = TypeError, IndexError, ValueError, KeyError, AttributeError, NotImplementedError


class Arguments(NamedTuple):
    skeleton: Skeleton
    operands: tuple[Any, ...]


def _readable(leaf: Any) -> Any:
    if data.is_sparse(leaf):
        return data.as_sparse(leaf)
    return data.native(leaf, "An entry of args")


def _operand(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        # A copy, since the solve may still be running when the caller refills a buffer.
        return data.cast(leaf, leaf.dtype)
    return Number(leaf) if type(leaf) in (float, complex) else leaf


def _is_traced(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, Batched) or type(leaf) in (float, complex)


def _has_no_value(leaf: Any) -> bool:
    return isinstance(leaf, Batched | jax.core.Tracer)


def _as_columns(leaf: Any) -> Any:
    return (
        data.Columns(leaf)
        if hasattr(type(leaf), "columns") and data.is_pandas(leaf)
        else _as_array(leaf)
    )


def _as_array(leaf: Any) -> Any:
    return data.as_array(leaf, "An entry of args")


def _readings(args: Any) -> Iterator[Arguments]:
    """Ways to hand `args` to the function. A pandas object is first given as it is."""
    forms = [jax.tree.map(_readable, args)]
    if any(map(data.is_pandas, jax.tree.leaves(args))):
        forms += [jax.tree.map(form, forms[0]) for form in (_as_columns, _as_array)]
    for is_operand in (_is_traced, _has_no_value):
        for form in forms:
            skeleton, operands = split(form, is_operand)
            yield Arguments(skeleton, tuple(map(_operand, operands)))
        if all(map(_has_no_value, operands)):
            return


def trace_with(args: Any, trace: Callable[[Arguments], Traced]) -> Traced:
    """`trace` of the first reading that works, or else the error of the plainest."""
    errors = []
    for arguments in _readings(args):
        try:
            return trace(arguments)
        except _NEEDS_VALUES as error:
            errors.append(error)
    try:
        raise errors[-1]
    finally:
        errors.clear()  # or the traceback and this frame would keep each other's data alive


def _explain(error: Exception, fun: Callable[..., Any], *given: Any) -> None:
    """Add the remedy to an error from the user's function."""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        error.add_note(
            "The function calls NumPy or SciPy on x, which JAX cannot trace. Write it with "
            "jax.numpy, or use jaxls.scipy, which runs NumPy functions."
        )
    elif isinstance(error, jax.errors.ConcretizationTypeError):
        error.add_note(
            "The function needs the value of x in Python, as `if`, `float` and `math` do. Write it "
            "with jax.numpy and jnp.where, or use jaxls.scipy, which runs such functions."
        )
    elif isinstance(error, TypeError):
        try:
            signature = inspect.signature(fun)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(*given)
        except TypeError:
            error.add_note(
                f"The function takes {signature}, and got x and {len(given) - 1} more. Pass its "
                "further arguments as args=(...)."
            )


def require_function(name: str, given: Any) -> None:
    if not callable(given):
        raise TypeError(f"Got {name}={given!r}. Pass a function, or leave it to autodiff.")


def caller(treedef: Any, arguments: Arguments) -> Callable[..., Any]:
    """Calls a user's function on vectors, with their structure, and the traced arguments."""

    def call(function: Callable[..., Any], operands: Any, *vs: Any) -> Any:
        given = *map(treedef.unflatten, vs), *arguments.skeleton.fill(operands)
        try:
            return function(*given)
        except Exception as error:
            _explain(error, function, *given)
            raise

    return call
