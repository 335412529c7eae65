"""Bounded problems, and systems of equations."""

import functools

import jax
import jax.numpy as jnp

from bench.cutest import flat, module

QUADRATICS = (
    "BQP1VAR",
    "BQPGABIM",
    "BQPGASIM",
    "CVXBQP1",
    "NCVXBQP1",
    "NCVXBQP2",
    "NCVXBQP3",
    *(f"TORSION{suffix}" for suffix in "123456ABCDEF"),
)


def bounded(name):
    """Return (fun, x0, lower, upper)."""
    if name in QUADRATICS:
        problem = getattr(module(f"_quadratic_problems.{name.lower()}"), name)()
    else:
        problem = _problems("bounded_minimisation")[name]
    x0, args = flat(problem.y0), problem.args
    lower, upper = (jnp.broadcast_to(flat(side), x0.shape) for side in problem.bounds)
    return (lambda x: problem.objective(x, args)), x0, lower, upper


def least_squares(name):
    """Return (residual, x0). Raise ValueError if the problem has bounds or inequalities."""
    problem = _problems("nonlinear_equations")[name]
    x0 = flat(problem.y0)
    if problem.bounds is not None and jnp.isfinite(flat(problem.bounds)).any():
        raise ValueError(f"{name} has bounds")
    if jax.eval_shape(lambda x: problem.constraint(x), x0)[1] is not None:
        raise ValueError(f"{name} has inequalities")
    return (lambda x: flat(problem.constraint(x)[0])), x0


@functools.cache
def _problems(kind):
    return {problem.name: problem for problem in getattr(module(f"_{kind}"), f"{kind}_problems")}
