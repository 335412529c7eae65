"""Other JAX libraries, each run to a gradient tolerance in its fastest form.

Each function returns `solve(x0, *args) -> (x, evaluations)`.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import optimistix as optx


def _unfinished(grad, steps, gtol, maxiter):
    return (steps == 0) | ((jnp.max(jnp.abs(grad)) > gtol) & (steps < maxiter))


def optax_lbfgs(fun, gtol, maxiter=1000):
    def solve(x0, *args):
        opt, loss = optax.lbfgs(), lambda x: fun(x, *args)
        value_and_grad = optax.value_and_grad_from_state(loss)

        def step(carry):
            x, state, steps, evaluations = carry
            value, grad = value_and_grad(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            trials = optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, updates), state, steps + 1, evaluations + trials

        def unfinished(carry):
            return _unfinished(optax.tree.get(carry[1], "grad"), carry[2], gtol, maxiter)

        x, _, _, evaluations = jax.lax.while_loop(unfinished, step, (x0, opt.init(x0), 0, 1))
        return x, evaluations

    return solve


def optimistix(fun, gtol, maxfev=3000, limited=False):
    """Its own rule ignores the gradient, so this steps the solver and watches that itself."""
    solver = (optx.LBFGS if limited else optx.BFGS)(rtol=0, atol=0)

    def solve(x0, *args):
        def loss(x, _):
            return fun(x, *args), None

        value = jax.ShapeDtypeStruct((), x0.dtype)
        start = solver.init(loss, x0, None, {}, value, None, frozenset())
        start, static = eqx.partition(start, eqx.is_array)

        def step(carry):
            x, state, steps = carry
            x, state, _ = solver.step(loss, x, None, {}, eqx.combine(state, static), frozenset())
            return x, eqx.filter(state, eqx.is_array), steps + 1

        def unfinished(carry):
            return _unfinished(carry[1].f_info.grad, carry[2], gtol, maxfev)

        x, _, evaluations = jax.lax.while_loop(unfinished, step, (x0, start, 0))
        return x, evaluations

    return solve


def jaxopt_lbfgsb(fun, gtol, lower, upper):
    """None where JAXopt, which is no longer maintained, does not import."""
    try:
        with warnings.catch_warnings(action="ignore"):
            import jaxopt
    except (ImportError, AttributeError):
        return None
    # One straggler would hold up a whole batch, and this cap leaves none unsolved.
    solver = jaxopt.LBFGSB(fun, tol=gtol, maxiter=40, implicit_diff=False)
    return lambda x0, *args: (solver.run(x0, (lower, upper), *args).params, 0)


def optimistix_lm(residuals, tolerance):
    solver = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    return lambda x0, y: (optx.least_squares(residuals, solver, x0, y, throw=False).value, 0)
