"""What the loops of a solve carry."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._methods.protocols import Work
from jaxls._methods.steppers.trials import Trials
from jaxls._problem.space import Point
from jaxls._solve.monitoring import History
from jaxls._solve.progress import Progress
from jaxls._solve.rule import Claim
from jaxls.status import Status


class State(NamedTuple):
    status: Array
    claim: Array  # the number of a `Claim` that the rule has yet to verify
    nit: Array
    nfev: Array
    work: Work
    point: Point  # its value is NaN until the start has been evaluated
    grad_norm: Array
    lowest: Point | None  # only where the search may go uphill
    trials: Trials
    memory: Any  # of the direction or model
    retrying: Array
    progress: Progress
    rule: Any
    tolerances: Array  # that the rule's state and the progress were reached under
    history: History | None

    @property
    def starting(self) -> Array:
        return jnp.isnan(self.point.value)

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def has_claim(self) -> Array:
        return self.claim != Claim.NONE.value


class Caps(NamedTuple):
    """The counts at which a call stops."""

    nit: Array
    nfev: Array
