"""Constrained solves whose states are kept in `saved/`, as commit 5f0ca5c wrote them."""

import jax.numpy as jnp
import numpy as np

import jaxls

MOMENTS = {"start": 0, "early": 3, "late": 12, "end": None}  # by `maxiter`


def on_a_disc(size, **options):
    """The answer is 1/√size in every entry."""
    rows = [
        jaxls.Constraint(lambda x: x @ x, upper=1),
        jaxls.Constraint(lambda x: x[:1] - x[1:2], equals=0),
    ]
    fun, start = lambda x: jnp.sum(jnp.cosh(x - 2)), np.linspace(0, 1, size)
    return jaxls.minimize(fun, start, bounds=jaxls.Bounds(0), constraints=rows, **options)


CALLS = {
    "default": {"size": 3},
    "gtol": {"size": 3, "gtol": 1e-7},
    "lbfgs": {"size": 3, "method": "lbfgs"},
    "large": {"size": 160},
}
