import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import initial_steps
from tests.problems import DIRECTIONS, SEARCHES, START, VARIANTS, each_of, one_of, rosenbrock, wood

FEATURES = np.random.default_rng(0).normal(size=(12, 4))


def convex(x):
    return jnp.sum(jnp.logaddexp(0, FEATURES @ x)) + jnp.sum((x - 1) ** 2) / 2


class AnySearch(NamedTuple):
    """Each of the searches, chosen by an operand, so that one compilation serves them all."""

    index: np.ndarray
    searches: tuple = tuple((SEARCHES | VARIANTS).values())
    max_step: float = np.inf
    max_trials: int = 150
    monotone = False

    def start(self, last, line, step):
        lasts = last or [None] * len(self.searches)
        return [
            search.start(state, line, step)[0]
            for search, state in zip(self.searches, lasts, strict=True)
        ], step

    def judge(self, states, line, trial):
        def branch(k):
            state, verdict = self.searches[k].judge(states[k], line, trial)
            return [*states[:k], state, *states[k + 1 :]], verdict._replace(
                stalled=jnp.asarray(verdict.stalled)
            )

        return jax.lax.switch(
            self.index, [functools.partial(branch, k) for k in range(len(states))]
        )


@each_of(DIRECTIONS, quick=["lbfgs"])
def test_any_direction_takes_any_search(name):
    for index, search in enumerate(SEARCHES | VARIANTS):
        method = DIRECTIONS[name](search=AnySearch(np.int32(index)))
        assert jaxls.minimize(convex, np.full(4, 3.0), method=method, gtol=1e-7).success, search


valleys = one_of(lambda x: rosenbrock(x[:2]) + rosenbrock(x[2:]), wood)
BETAS = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan"]
SOLVERS = {name: build() for name, build in DIRECTIONS.items() if name != "steepest_descent"}
SOLVERS |= {beta: jaxls.conjugate_gradient(beta=beta) for beta in BETAS}
SOLVERS["first_order"] = jaxls.conjugate_gradient(
    restart_every=4, initial_step=initial_steps.first_order()
)
SOLVERS["quadratic"] = jaxls.bfgs(initial_step=initial_steps.quadratic())


@pytest.mark.parametrize("name", SOLVERS)
def test_rosenbrock_and_wood(name):
    for index, x0 in enumerate([np.tile(START, 2), np.array([-3.0, -1, -3, -1])]):
        result = jaxls.minimize(valleys, x0, (np.int32(index),), method=SOLVERS[name], gtol=1e-8)
        assert result.success
        assert_allclose(result.x, 1, atol=1e-6)
