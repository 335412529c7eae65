"""The primitives of jaxls's own code in NumPy, in the forms that it uses. A user's never come here.

A value with no axes is a NumPy scalar, which is the fastest form.

A rule takes an equation and gives a function of its operands, or a template of Python source in
which `{0}` and `{1}` stand for them. No rule changes an array in place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

Translation = Callable[[Any], Any]

_OPERATORS = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "neg": "-{0}",
    "abs": "abs({0})",
    "square": "{0} * {0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "real": "{0}.real",
    "imag": "{0}.imag",
    "shift_right_arithmetic": "{0} >> {1}",
}
_SAME_NAME = "sqrt exp exp2 log log1p sign conj nextafter"
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}


def _out(equation: Any) -> Any:
    return equation.outvars[0].aval


def _shaped(equation: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, giving a scalar where NumPy would give an array with no axes."""
    return function if _out(equation).shape else lambda *a: function(*a)[()]


def _extreme(symbol: str, function: Any) -> Translation:
    # A NaN in either operand is the answer, as it is in JAX.
    by_comparing = f"{{0}} if {{0}} {symbol} {{1}} or {{0}} != {{0}} else {{1}}"
    return lambda equation: function if _out(equation).shape else by_comparing


def _divide(equation: Any) -> Any:
    if _out(equation).dtype.kind in "iu":
        return lambda a, b: (a - np.fmod(a, b)) // b  # toward 0
    return "{0} / {1}"


def _select(equation: Any) -> Any:
    if len(equation.invars) != 3:
        return None
    return "np.where({0}, {2}, {1})" if equation.invars[0].aval.shape else "{2} if {0} else {1}"


def _convert(equation: Any) -> Any:
    dtype, before = _out(equation).dtype, equation.invars[0].aval.dtype
    if dtype == before:
        return "{0}"
    if before.kind == "c" and dtype.kind != "c":
        return lambda a: a.real.astype(dtype)
    return (lambda a: a.astype(dtype)) if _out(equation).shape else dtype.type


def _broadcast(equation: Any) -> Any:
    out, axes = _out(equation), equation.params["broadcast_dimensions"]
    sizes = dict(zip(axes, equation.invars[0].aval.shape, strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(out.ndim))
    if padded == out.shape:
        return f"{{0}}.reshape({padded})" if padded else "{0}"

    def filled(a: Any) -> np.ndarray:
        array = np.empty(out.shape, out.dtype)
        array[...] = a.reshape(padded) if axes else a
        return array

    return filled


def _reshape(equation: Any) -> Any:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        return None
    shape = _out(equation).shape
    return f"{{0}}.reshape({shape})" + "[()]" * (not shape)


def _slice(equation: Any) -> Any:
    starts, ends, strides = map(equation.params.get, ("start_indices", "limit_indices", "strides"))
    index = tuple(map(slice, starts, ends, strides or [1] * len(starts)))
    return lambda a: a[index]


def _window(shape: Any, sizes: Any) -> Callable[[Any], Any]:
    """The slices from some starts, which JAX moves so that the window fits."""
    spans = [(size, whole - size) for whole, size in zip(shape, sizes, strict=True)]
    return lambda starts: tuple(
        slice(first := min(max(int(start), 0), last), first + size)
        for start, (size, last) in zip(starts, spans, strict=True)
    )


def _dynamic_slice(equation: Any) -> Any:
    window = _window(equation.invars[0].aval.shape, _out(equation).shape)
    return lambda a, *starts: a[window(starts)]


def _dynamic_update(equation: Any) -> Any:
    window = _window(_out(equation).shape, equation.invars[1].aval.shape)

    def updated(a: Any, new: Any, *starts: Any) -> Any:
        a = np.array(a)
        a[window(starts)] = new
        return a

    return _shaped(equation, updated)


def _pad(equation: Any) -> Any:
    out, config = _out(equation), equation.params["padding_config"]
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    sides = zip(config, out.shape, strict=True)
    index = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in sides)

    def padded(a: Any, value: Any) -> np.ndarray:
        array = np.full(out.shape, value, out.dtype)
        array[index] = a
        return array

    return _shaped(equation, padded)


def _iota(equation: Any) -> Any:
    out = _out(equation)
    numbers = np.indices(out.shape, out.dtype, sparse=True)[equation.params["dimension"]]
    return lambda: np.broadcast_to(numbers, out.shape)


def _reduce(function: Any) -> Translation:
    def rule(equation: Any) -> Any:
        axes, dtype = tuple(equation.params["axes"]), _out(equation).dtype
        if function in (np.maximum, np.minimum) and not equation.invars[0].aval.size:
            return None
        return functools.partial(function.reduce, axis=axes, dtype=dtype)

    return rule


def _argument(method: str) -> Translation:
    return lambda e: f"{{0}}.{method}({e.params['axes'][0]}).astype('{_out(e).dtype}')"


def _dot(equation: Any) -> Any:
    (contracted, batch), out = equation.params["dimension_numbers"], _out(equation)
    left, right = (var.aval for var in equation.invars)
    if not left.dtype == right.dtype == out.dtype or out.dtype.kind not in "fc":
        return None
    plain = tuple(map(tuple, contracted)) == ((left.ndim - 1,), (0,))
    if plain and not batch[0] and right.ndim <= 2:
        return "{0} @ {1}"

    def as_matrices(side: int, shape: Any) -> Callable[[Any], Any]:
        free = [k for k in range(len(shape)) if k not in (*batch[side], *contracted[side])]
        groups = (batch[1], contracted[1], free) if side else (batch[0], free, contracted[0])
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda a: a.transpose(order).reshape(sizes)

    first, second = as_matrices(0, left.shape), as_matrices(1, right.shape)
    return _shaped(equation, lambda a, b: (first(a) @ second(b)).reshape(out.shape))


def _shift_right(equation: Any) -> Any:
    return "{0} >> {1}" if _out(equation).dtype.kind == "u" else None


def _complex(equation: Any) -> Any:
    def joined(real: Any, imag: Any) -> np.ndarray:
        array = np.empty(_out(equation).shape, _out(equation).dtype)
        array.real, array.imag = real, imag
        return array

    return _shaped(equation, joined)


def _round(equation: Any) -> Any:
    return np.rint if equation.params["rounding_method"].name == "TO_NEAREST_EVEN" else None


def _factorization(build: Callable[..., Any]) -> Translation:
    """LAPACK on one matrix. As in JAX, a failure gives NaN."""

    def rule(equation: Any) -> Any:
        function, outs = build(**equation.params), [var.aval for var in equation.outvars]
        if function is None or equation.invars[0].aval.ndim != 2:
            return None

        def guarded(*operands: Any) -> Any:
            try:
                return function(*operands)
            except np.linalg.LinAlgError:
                blanks = [np.full(out.shape, np.nan, out.dtype) for out in outs]
                return blanks if equation.primitive.multiple_results else blanks[0]

        return guarded

    return rule


def _finite(matrix: Any) -> Any:
    if not np.isfinite(matrix).all():  # LAPACK may never return
        raise np.linalg.LinAlgError
    return matrix


def _eigh(lower: bool, subset_by_index: Any, **_: Any) -> Any:
    side: Any = "L" if lower else "U"
    return None if subset_by_index else lambda a: np.linalg.eigh(_finite(a), side)[::-1]


def _svd(compute_uv: bool, full_matrices: bool, subset_by_index: Any, **_: Any) -> Any:
    def factors(a: Any) -> Any:
        u, values, vt = np.linalg.svd(_finite(a), full_matrices)
        return (values, u, vt) if compute_uv else (values,)

    return None if subset_by_index else factors


def _qr(full_matrices: bool, pivoting: bool, **_: Any) -> Any:
    mode: Any = "complete" if full_matrices else "reduced"
    return None if pivoting else lambda a: np.linalg.qr(_finite(a), mode)


def _triangular_solve(
    left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Any:
    options = {"lower": lower, "unit_diagonal": unit_diagonal, "check_finite": False}

    def solve(a: Any, b: Any) -> Any:
        a, flip = a.conj() if conjugate_a else a, int(transpose_a == left_side)
        x = scipy.linalg.solve_triangular(a, b if left_side else b.T, flip, **options)
        return x if left_side else x.T

    return solve


def _callback(equation: Any) -> Any:
    return lambda *a: equation.params["callback"](*jax.device_put(a)) or ()


_RULES: dict[str, Translation] = {
    "mul": lambda e: "{0} * {1}" if e.params.get("out_dtype") is None else None,
    "div": _divide,
    "max": _extreme(">=", np.maximum),
    "min": _extreme("<=", np.minimum),
    "integer_pow": lambda e: f"{{0}} ** {e.params['y']}",
    "pow": lambda e: lambda a, b: np.power(a, b, dtype=a.dtype),
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda e: (
        f"{{0}}.view('{_out(e).dtype}')" if _out(e).shape == e.invars[0].aval.shape else None
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda e: f"{{0}}.transpose({tuple(e.params['permutation'])})",
    "rev": lambda e: f"np.flip({{0}}, {tuple(e.params['dimensions'])})",
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "iota": _iota,
    "concatenate": lambda e: lambda *a: np.concatenate(a, e.params["dimension"]),
    "stack": lambda e: lambda *a: np.stack(a, e.params["axis"]),
    "unstack": lambda e: lambda a: tuple(np.moveaxis(a, e.params["axis"], 0)),
    "split": lambda e: lambda a: np.split(a, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    "reduce_sum": _reduce(np.add),
    "reduce_max": _reduce(np.maximum),
    "reduce_min": _reduce(np.minimum),
    "reduce_and": _reduce(np.bitwise_and),
    "reduce_or": _reduce(np.bitwise_or),
    "argmax": _argument("argmax"),
    "argmin": _argument("argmin"),
    "dot_general": _dot,
    "shift_right_logical": _shift_right,
    "complex": _complex,
    "round": _round,
    "cholesky": _factorization(lambda: np.linalg.cholesky),
    "eigh": _factorization(_eigh),
    "svd": _factorization(_svd),
    "qr": _factorization(_qr),
    "triangular_solve": _factorization(_triangular_solve),
    "debug_callback": _callback,
}


def from_jax(array: Any) -> Any:
    return np.asarray(array)[()] if isinstance(array.dtype, np.dtype) else array


def _by_jax(equation: Any) -> Callable[..., Any]:
    """What the table lacks is compiled alone, which is right but slow."""
    primitive, params = equation.primitive, equation.primitive.get_bind_params(equation.params)
    compiled = jax.jit(lambda *operands: primitive.bind(*operands, **params))
    return lambda *operands: jax.tree.map(from_jax, compiled(*operands))


def rule_for(equation: Any) -> Any:
    name = equation.primitive.name
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    if not all(isinstance(getattr(aval, "dtype", None), np.dtype) for aval in avals):
        return _by_jax(equation)
    found = _RULES[name](equation) if name in _RULES else _OPERATORS.get(name, _FUNCTIONS.get(name))
    return found or _by_jax(equation)
