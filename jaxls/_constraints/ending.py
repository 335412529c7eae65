"""What the two methods share at the end of a solve: the status of a pass, and the multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg.vectors import first_of
from jaxls._solve.rule import Rule
from jaxls._solve.tolerances import Tolerances
from jaxls.result import Result
from jaxls.status import Status


class Duals(NamedTuple):
    """A result's `multipliers` until the user gets it, with the system that the test passed."""

    multipliers: Array
    active: Array
    lengths: Array
    shift: Array


def status_of_a_pass(rule: Rule, grad_norm: Array, accuracy: Array) -> Array:
    """The test has passed. Any tolerance that was asked for must hold as well."""
    gtol, ftol, last = rule.tolerances
    if not isinstance(rule, Tolerances):
        is_poor = (last >= 0) & (accuracy > last) & jnp.isfinite(accuracy)
        return first_of((is_poor, Status.PRECISION_EXHAUSTED), otherwise=Status.CONVERGED)
    return first_of(
        (grad_norm <= gtol, Status.GTOL),
        (gtol >= 0, Status.PRECISION_EXHAUSTED),
        (ftol >= 0, Status.FTOL),
        otherwise=Status.XTOL,
    )


def with_structure(layout: Any, result: Result) -> Result:
    return result._replace(
        multipliers=layout.structured(result.multipliers.multipliers),
        violated=layout.structured(result.violated),
    )
