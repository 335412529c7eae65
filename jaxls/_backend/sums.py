"""Add the rows of a fit in several running totals, which a CPU keeps in one vector register.

XLA adds more than 32 entries one at a time, and that is a fifth of the time of a small fit.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir

_TOTALS = 8
_MOST_IN_ORDER = 32  # terms that XLA adds as they are computed, without writing them out


def _by_totals(terms: Array) -> Array:
    whole = terms.shape[-1] // _TOTALS * _TOTALS
    totals = terms[..., :whole].reshape(*terms.shape[:-1], -1, _TOTALS).sum(-2)
    # Without the barrier, XLA would merge the two sums again.
    return lax.optimization_barrier(totals).sum(-1) + terms[..., whole:].sum(-1)


_sum_p = core.Primitive("jaxls_sum")
_sum_p.def_abstract_eval(lambda terms: terms.update(shape=terms.shape[:-1], sharding=None))
mlir.register_lowering(_sum_p, mlir.lower_fun(_by_totals, multiple_results=False))


def _is_sum_of_rows(equation: Any) -> bool:
    if equation.primitive.name != "reduce_sum":
        return False
    terms = equation.invars[0].aval
    return (
        tuple(equation.params["axes"]) == (terms.ndim - 1,)
        and terms.dtype in (jnp.float32, jnp.float64)
        and _MOST_IN_ORDER < terms.shape[-1] <= _MOST_IN_ORDER * _TOTALS
    )


def _rewritten(equation: Any) -> Any:
    if _is_sum_of_rows(equation):
        return equation.replace(primitive=_sum_p, params={})
    params = {name: with_fast_sums(value) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)


def with_fast_sums(code: Any) -> Any:
    """A jaxpr, or branches of them, with such sums. Anything without them is returned itself."""
    if isinstance(code, tuple):
        branches = tuple(map(with_fast_sums, code))
        return code if all(a is b for a, b in zip(branches, code, strict=True)) else branches
    if not isinstance(code, core.Jaxpr | core.ClosedJaxpr):
        return code
    equations = list(map(_rewritten, code.eqns))
    if all(a is b for a, b in zip(equations, code.eqns, strict=True)):
        return code
    if isinstance(code, core.Jaxpr):
        return code.replace(eqns=equations)
    return code.replace(jaxpr=code.jaxpr.replace(eqns=equations))
