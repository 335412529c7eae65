"""An evaluation that runs its backward pass only if the value calls for it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxls._linalg.vectors import Tree
from jaxls._tracing.fingerprint import opened


def value_first(
    evaluate: Callable[[], tuple[Array, Tree]], wanted: Callable[[Array], Array], otherwise: Tree
) -> tuple[Array, Tree]:
    """The value, and the rest of `evaluate()` if `wanted(value)`.

    The traced program is cut after the equation that gives the value. So the gradient reuses the
    forward pass, whichever way of differentiating the objective has chosen.
    """
    closed = jax.make_jaxpr(evaluate)()
    jaxpr = opened(closed)
    result, *others = jaxpr.outvars
    cut = max((k + 1 for k, e in enumerate(jaxpr.eqns) if result in e.outvars), default=0)
    early, late = jaxpr.eqns[:cut], jaxpr.eqns[cut:]
    made = {var for e in early for var in e.outvars}
    read = [*(var for e in late for var in e.invars), *others]
    kept = list(dict.fromkeys(var for var in read if isinstance(var, core.Var) and var in made))
    forward = jaxpr.replace(eqns=early, outvars=[result, *kept])
    backward = jaxpr.replace(invars=kept, eqns=late, outvars=others)

    value, *residuals = jax.core.eval_jaxpr(forward, closed.consts)
    structure, value = jax.tree.structure(otherwise), jnp.asarray(value)
    rest = lambda: jax.tree.unflatten(
        structure, jax.core.eval_jaxpr(backward, closed.consts, *residuals)
    )
    return value, lax.cond(wanted(value), rest, lambda: otherwise)
