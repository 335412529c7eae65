"""Transformations for optax loops: descent on minibatches, and halves of solvers to chain.

A `scale_by_<direction>` keeps the gradient's sign, as optax's do, and learns from how its input and
the parameters change between calls. Follow it with `optax.scale(-1)` and a search, or with a
learning rate. It takes the options of the solver of the same name.
"""

from typing import Any, TypeAlias

import numpy as np
import optax

from jaxls import initial_steps, solvers
from jaxls._core.parts import require, require_part
from jaxls._methods.directions.steepest import Steepest
from jaxls._methods.steppers.method import Method, line_stepper
from jaxls._optax import stochastic
from jaxls._optax.halves import direction_half, search_half
from jaxls._optax.solver import Solver, method_of
from jaxls.initial_steps import InitialStep
from jaxls.modifications import Modification
from jaxls.searches import Search, strong_wolfe
from jaxls.solvers import Map

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


def _direction_of(method: Solver) -> Transformation:
    return direction_half(method_of(method))


def stochastic_descent(steps: Any, lowest: Any = 0.0) -> Transformation:
    """Train on minibatches, with no learning rate.

    The direction d is −g over the root mean square of the recent gradients, as in RMSProp, and is
    longer for a leaf with larger entries. A `nonmonotone` search on the batch's loss f chooses α.
    Its first trial is 1.1 times the last, and at most 0.27·rms(x) / √steps. While rms(x) is under
    0.1, that limit is raised toward a hundredth of Polyak's step, (f − lowest) / |g·d|.

    Nesterov's momentum of 0.9 then acts on α·d. The update rises over the first twentieth of the
    run, and falls linearly to 0 at its end. A trial costs a value and no gradient, and most
    updates make one. The state has `trials`, `step_size` and `status`.

    Args:
        steps: The number of updates in the run. Any later update is 0.
        lowest: A lower bound of the loss. It matters only while the parameters are small.

    Examples:
        >>> opt, w = jaxls.stochastic_descent(200), jnp.zeros(2)
        >>> def step(carry, batch):
        ...     w, state = carry
        ...     loss = lambda w: jnp.mean((batch @ w - batch.sum(1)) ** 2)
        ...     value, grad = jax.value_and_grad(loss)(w)
        ...     updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     return (optax.apply_updates(w, updates), state), state.trials
        >>> batches = jax.random.normal(jax.random.key(0), (200, 8, 2))
        >>> (w, _), trials = jax.lax.scan(step, (w, opt.init(w)), batches)
        >>> bool(jnp.allclose(w, 1, atol=0.01))
        True

    Reference:
        Galli, Rauhut & Schmidt (2023), for a nonmonotone search with Polyak's step on minibatches.
    """
    require(lambda n: n.ndim == 0 and 1 <= n < np.inf, "the number of updates", steps=steps)
    require(lambda f: f.ndim == 0 and np.isfinite(f), "one finite number", lowest=lowest)
    return Transformation(stochastic.init, stochastic.StochasticUpdate((steps, lowest)))


def scale_by_linesearch(
    search: Search | None = None, *, initial_step: InitialStep | None = None
) -> Transformation:
    """Turn a descent direction d into α·d, with α from a line search on `value_fn`.

    A direction that does not descend gives a zero update, and the state's `status` says so.

    Args:
        search: The default is `strong_wolfe()`.
        initial_step: The default is `unit()`.

    Examples:
        >>> opt = optax.chain(optax.sgd(0.5), jaxls.scale_by_linesearch())
        >>> loss, x = lambda x: jnp.sum(x**2), jnp.ones(2)
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> _, state = opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=loss)
        >>> float(state[1].step_size)
        1.0

    Reference:
        Nocedal & Wright, Numerical Optimization, chapter 3.
    """
    search, rule = search or strong_wolfe(), initial_step or initial_steps.unit()
    require_part("search", search, "judge", "jaxls.searches.backtracking()")
    require_part("initial_step", rule, "suggest", "jaxls.initial_steps.unit()")
    return search_half(Method(line_stepper(Steepest(), search, rule)))


def scale_by_steepest_descent(
    *, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to itself, or to M·g with a preconditioner.

    Args:
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_steepest_descent()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.3.
    """
    return _direction_of(solvers.steepest_descent(scale=scale, preconditioner=preconditioner))


def scale_by_conjugate_gradient(
    *,
    beta: str = "hager_zhang",
    restart_every: Any = None,
    restart_overlap: Any = None,
    scale: Any = None,
    preconditioner: Map | None = None,
) -> Transformation:
    """Map g to g − β·d₋, the negative of the conjugate direction.

    Args:
        beta: The formula for β, as in `conjugate_gradient`.
        restart_every: Set β = 0 after this many steps.
        restart_overlap: The threshold of Powell's restart test.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_conjugate_gradient()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 5.2.
    """
    return _direction_of(
        solvers.conjugate_gradient(
            beta=beta,
            restart_every=restart_every,
            restart_overlap=restart_overlap,
            scale=scale,
            preconditioner=preconditioner,
        )
    )


def scale_by_bfgs(
    *, scale_up: bool = True, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to H·g, where H is the BFGS estimate of the inverse Hessian.

    Args:
        scale_up: As in `bfgs`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_bfgs()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.1.
    """
    return _direction_of(
        solvers.bfgs(scale_up=scale_up, scale=scale, preconditioner=preconditioner)
    )


def scale_by_dfp(
    *, scale_up: bool = True, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to H·g, where H is the DFP estimate of the inverse Hessian.

    Args:
        scale_up: As in `dfp`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_dfp()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.1.
    """
    return _direction_of(solvers.dfp(scale_up=scale_up, scale=scale, preconditioner=preconditioner))


def scale_by_sr1(
    *, skip: Any = None, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to H·g, where H is the SR1 estimate of the inverse Hessian.

    Args:
        skip: As in `sr1`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_sr1()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.2.
    """
    return _direction_of(solvers.sr1(skip=skip, scale=scale, preconditioner=preconditioner))


def scale_by_ssbroyden(*, scale: Any = None, preconditioner: Map | None = None) -> Transformation:
    """Map g to H·g, where H is the self-scaled Broyden estimate of the inverse Hessian.

    Args:
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_ssbroyden()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.3.
    """
    return _direction_of(solvers.ssbroyden(scale=scale, preconditioner=preconditioner))


def scale_by_lbfgs(
    *, memory: int = 10, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to H·g, where H is the limited-memory BFGS estimate of the inverse Hessian.

    Args:
        memory: The number of steps to remember.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_lbfgs()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 7.2.
    """
    return _direction_of(solvers.lbfgs(memory=memory, scale=scale, preconditioner=preconditioner))


def scale_by_newton(
    *, modification: Modification | None = None, equilibrate: bool = True
) -> Transformation:
    """Map g to B⁻¹·g, where B is the modified Hessian of `value_fn`.

    Args:
        modification: As in `newton`.
        equilibrate: As in `newton`.

    Examples:
        >>> direction = jaxls.scale_by_newton()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.4.
    """
    return _direction_of(solvers.newton(modification=modification, equilibrate=equilibrate))


def scale_by_newton_cg(
    *, max_products: Any = None, scale: Any = None, preconditioner: Map | None = None
) -> Transformation:
    """Map g to about H⁻¹·g, from Hessian-vector products of `value_fn`.

    Args:
        max_products: The most products for one step.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.

    Examples:
        >>> direction = jaxls.scale_by_newton_cg()
        >>> opt = optax.chain(direction, optax.scale(-1), jaxls.scale_by_linesearch())

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithm 7.1.
    """
    return _direction_of(
        solvers.newton_cg(max_products=max_products, scale=scale, preconditioner=preconditioner)
    )
