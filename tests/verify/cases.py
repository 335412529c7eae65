"""Run one stage of the check for a minimum, and objectives to run it on."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._linalg.branches import seldom
from jaxls._problem.function import trace_function
from jaxls._problem.problem import Problem
from jaxls._problem.space import Space
from jaxls._verify.certificate import Outcome, certify, probe_nearby
from jaxls._verify.inquiry import inquire
from jaxls._verify.inspection import SoFar, inspect
from jaxls._verify.meter import Meter

T = np.linspace(0, 5, 25)
NOISE = np.random.default_rng(2).normal(size=25)


def problem_of(fun, x):
    return Problem(
        trace_function(fun, jax.tree.structure(x), (x,), (), Options(), {"product"}), Space()
    )


def at(stage, fun, x, start=(0, 0), limit=10_000):
    """`stage(inspection, meter)`, at x after a solve from `start`."""

    def staged(problem, x, start):
        so_far = SoFar(
            start=start,
            start_value=problem.objective(start)[0],
            effort=jnp.int32(0),
            best_distance=jnp.zeros(()),
            has_stopped=jnp.asarray(True),
        )
        meter = Meter(used=jnp.int32(1), products=jnp.int32(0), limit=limit)
        rtol = jnp.asarray(1.5e-8)
        return stage(*inspect(problem, problem.evaluate(x), so_far, rtol, True, meter))

    x, start = np.array(x, float), np.array(start, float)
    return run(staged, problem_of(fun, x), (x,), (start,))


def certificate(here, meter):
    near, meter = probe_nearby(here, False, meter)
    return certify(here, near), meter


def whole_check(here, meter):
    near, meter = probe_nearby(here, True, meter)
    first = certify(here, near)
    look = lambda _: inquire(here, near, first, meter)
    return seldom(first.outcome == Outcome.DOUBT.value, look, (first, meter))


def jitter(x):
    """Noise between −1 and 1, which has no slope."""
    return jax.lax.stop_gradient(jnp.sin(1e17 * x[0]))


bowl = lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[1] - 1)
tail = lambda x: 1 + jnp.exp(-x[0]) + (x[1] - 1) ** 2
hinge = lambda x: 1 + jnp.maximum(3 - x[0], 0) ** 2 + (x[1] - 1) ** 2
# Its floor is x·y = 1, along which f falls as 1/x, or is least at x = 1/shift.
bent = lambda shift: lambda x: (x[0] * x[1] - 1) ** 2 + (x[1] - shift) ** 2 + 1e-3
vee = lambda x: abs(x[0] - 1) + (x[0] - 1) / 2 + (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 + 1
