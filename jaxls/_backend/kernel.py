"""Ask XLA to compile a small solve for the CPU as one kernel, not as hundreds of dispatched ones.

The request is an attribute internal to XLA, and compilation fails if the function holds an
operation that needs the runtime. So it is made only for programs of listed operations.
"""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxls._linalg.vectors import is_known
from jaxls._tracing.fingerprint import equations, opened

_LOG = logging.getLogger("jaxls")
_MAX_ENTRIES = 2**15  # in any one array; beyond this, XLA's tuned and threaded kernels win
# XLA hands larger reductions and matrix products to a library, which needs the runtime.
_MAX_REDUCED = 4095
# XLA may abort the process over a request that it does not expect, so a later JAX gets none. Check
# the list of operations and the limits here before raising this.
NEWEST_TESTED = (0, 12, 2)
_IS_OLD = jax.__version_info__ < (0, 12, 1)
_MAX_MATRIX_SIDE = 7 if _IS_OLD else 32
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj convert_element_type
    copy cos cosh cumsum custom_jvp_call custom_vjp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota
    is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not one_minus_square or
    optimization_barrier pad pjit pow real reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape reshard rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def _is_numeric(aval: Any) -> bool:
    if not hasattr(aval, "dtype") or not is_known(aval.size):
        return False
    return not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)


def _is_plain_product(equation: Any) -> bool:
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = (var.aval for var in equation.invars)
    sides = [*left.shape, *right.shape]
    if batch or max(left.ndim, right.ndim) > 2 or len(contracted) > 1:
        # XLA merges such axes, so their product counts as a side.
        return (
            not _IS_OLD
            and max(left.size, right.size, equation.outvars[0].aval.size) <= _MAX_MATRIX_SIDE**2
        )
    if min(left.ndim, right.ndim) <= 1:
        return max(sides, default=0) <= _MAX_REDUCED
    return max(sides) <= _MAX_MATRIX_SIDE


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    if name not in _PLAIN or not all(map(_is_numeric, avals)):
        return False
    narrow = any(aval.dtype.itemsize == 2 for aval in avals)
    limit = _MAX_REDUCED if name.startswith("reduce") or narrow else _MAX_ENTRIES
    if any(aval.size > limit for aval in avals):
        return False
    return name != "dot_general" or _is_plain_product(equation)


def fits_one_kernel(jaxpr: Any) -> bool:
    if jax.__version_info__[:3] > NEWEST_TESTED:
        return False
    readable = all(_is_numeric(aval) and aval.size for aval in jaxpr.in_avals)
    obstacle = next((e for e in equations(opened(jaxpr)) if not _is_plain(e)), None)
    if obstacle is not None:
        shapes = [str(var.aval) for var in obstacle.invars]
        _LOG.debug("A solve is not one kernel, because of %s%s.", obstacle.primitive, shapes)
    return readable and obstacle is None


def _all_live(operands: tuple[Array, ...]) -> list[Array]:
    """The operands, with the short ones seeming to depend on all. The budgets are short and live.

    XLA aborts the process if a kernel has an operand that its simplifier has left unused.
    """
    witness = sum(jnp.real(a.ravel()[0]).astype(jnp.float32) for a in operands)
    never = (witness < 0) & (witness > 0)
    return [jnp.where(never, jnp.zeros_like(a), a) if a.size <= 2 else a for a in operands]


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    def tag(output: Array) -> Array:
        return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")

    def tagged(*operands: Array) -> Any:
        # Inside a loop, XLA would fold a constant into the kernel, and leave its operand unused.
        operands = jax.lax.optimization_barrier(operands)
        # The tag reaches the call through whichever outputs are used.
        return jax.tree.map(tag, jax.jit(lambda *inputs: function(*_all_live(inputs)))(*operands))

    return tagged
