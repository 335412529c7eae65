"""`check_optimality`: is a point a true minimum?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._api.calls import trace_problem
from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._core.parts import as_operand, require, require_size
from jaxls._core.printing import is_concrete, sentences
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom
from jaxls._linalg.vectors import Vector, first_of
from jaxls._methods.steppers.method import MAX_DENSE
from jaxls._problem import spectrum
from jaxls._problem.problem import Problem
from jaxls._solve.call import NO_LIMIT
from jaxls._solve.tangents import constant
from jaxls._verify import thresholds
from jaxls._verify.certificate import Conclusion, Outcome, certify, follows_model, probe_nearby
from jaxls._verify.curvature import hessian_products
from jaxls._verify.inquiry import inquire
from jaxls._verify.inspection import Inspection, SoFar, inspect
from jaxls._verify.meter import Meter
from jaxls.status import Stationarity, Status

_DEFAULT_DENSE = 500
_LANCZOS_STEPS = 300


class Optimality(NamedTuple):
    """What `check_optimality` returns.

    Attributes:
        verdict: The number of a `Stationarity`.
        is_minimum: Whether the point is a strict local minimum.
        is_stationary: Whether the gradient is negligible.
        grad_norm: The gradient's largest absolute entry, or on a manifold its norm.
        min_eigenvalue: The Hessian's least eigenvalue. Without a dense matrix, an upper bound.
        max_eigenvalue: Its greatest eigenvalue. Without a dense matrix, a lower bound.
        status: What the default stopping rule says here: `CONVERGED` at any minimum, strict or
            not, `PLATEAU`, `SADDLE`, or else `RUNNING`.
    """

    verdict: Array
    is_minimum: Array
    is_stationary: Array
    grad_norm: Array
    min_eigenvalue: Array
    max_eigenvalue: Array
    status: Array | None = None

    @property
    def message(self) -> str:
        """The verdict in a sentence. For a batch, one for each verdict."""
        return sentences(self, self.verdict, _explain)

    def __repr__(self) -> str:
        return (
            self.message
            if is_concrete(self.verdict)
            else f"Optimality(verdict={self.verdict!r}, ...)"
        )


def _explain(found: Optimality) -> str:
    degenerate = {
        Status.CONVERGED: "A minimum as far as f can tell, but a flat or redundant one",
        Status.PLATEAU: "No minimum, but a plateau: f levels off on one side",
    }.get(Status(int(np.asarray(found.status))), "Stationary, but no minimum could be confirmed")
    verdict = {
        Stationarity.MINIMUM: "A strict local minimum",
        Stationarity.SADDLE_OR_MAXIMUM: "No minimum, but a saddle or a maximum",
        Stationarity.DEGENERATE: degenerate,
        Stationarity.NOT_STATIONARY: "No minimum: the point is not stationary",
    }[Stationarity(int(found.verdict))]
    return (
        f"{verdict}. The gradient is {float(found.grad_norm):.2g}, and the Hessian's eigenvalues "
        f"run from {float(found.min_eigenvalue):.3g} to {float(found.max_eigenvalue):.3g}."
    )


def _is_last_of_a_tail(here: Inspection, found: Conclusion) -> Array:
    """Whether the lower point is out of reach, and lower by next to nothing.

    A solve would step there, and then find the plateau.
    """
    slight = 2 * (here.value - found.ceiling) <= thresholds.FLAT * here.margin(0 * here.value)
    far = here.share_of_reach(found.vector) >= 1
    return (found.outcome == Outcome.LOWER.value) & slight & far & ~here.curvature.negative


def examine(
    problem: Problem, x: Vector, gtol: Any = None, dense: bool = False, steps: int = _LANCZOS_STEPS
) -> Optimality:
    given, x = x, problem.space.sides.clip(x)
    point, dtype = problem.evaluate(x), vec.scalar_dtype(x)
    space = problem.space.face(point)
    # Looser than a solve's √ε, so that a point from an ordinary `gtol` passes.
    rtol = jnp.asarray(problem.epsilon(x) ** 0.3, dtype)
    # With no way travelled to go by, a random push has only 1/√n of itself along a weak direction.
    meter = Meter(used=jnp.int32(0), products=jnp.int32(0), limit=jnp.int32(NO_LIMIT // 2))
    so_far = SoFar(
        start=x,
        start_value=point.value,
        effort=jnp.int32(3 * steps),
        came_back=0.01 / vec.dimension(x) ** 0.5,
        best_distance=jnp.zeros((), dtype),
        has_stopped=jnp.asarray(True),
    )
    here, meter = inspect(problem, point, so_far, rtol, True, meter)
    nearby, meter = probe_nearby(here, True, meter)
    first = certify(here, nearby)
    look = lambda _: inquire(here, nearby, first, meter)[0]
    ending = seldom(first.outcome == Outcome.DOUBT.value, look, first)
    found = first_of((_is_last_of_a_tail(here, ending), Outcome.PLATEAU), otherwise=ending.outcome)
    curvature = here.curvature
    minimum, grad_norm = found == Outcome.MINIMUM.value, space.gradient_size(x, point.grad)

    if gtol is None:
        near = (here.distance <= rtol) & ~ending.advances
        stationary = minimum | (found == Outcome.PLATEAU.value) | near
    else:
        stationary = grad_norm <= gtol.astype(dtype)
        # The caller counts the slope as 0, so a step that only removes it refutes nothing.
        minimum |= (
            follows_model(here, nearby) & ~curvature.negative & (jnp.min(curvature.firmness) > 0)
        )
    stationary &= jnp.isfinite(point.value) & jnp.isfinite(vec.max_abs(x) + grad_norm)
    stationary &= vec.all_equal(given, x) & space.sides.are_valid()
    verdict = first_of(
        (~stationary, Stationarity.NOT_STATIONARY),
        (
            ~minimum & curvature.negative & (found == Outcome.LOWER.value),
            Stationarity.SADDLE_OR_MAXIMUM,
        ),
        (minimum & (jnp.min(curvature.firmness) > 0), Stationarity.MINIMUM),
        otherwise=Stationarity.DEGENERATE,
    )
    status = first_of(
        (stationary & minimum, Status.CONVERGED),
        (stationary & (found == Outcome.PLATEAU.value), Status.PLATEAU),
        (verdict == Stationarity.SADDLE_OR_MAXIMUM.value, Status.SADDLE),
        otherwise=Status.RUNNING,
    )
    hessian = hessian_products(problem, point, x).apply
    lowest, highest = (
        spectrum.by_matrix(space, x, hessian)
        if dense
        else spectrum.by_lanczos(space, x, hessian, steps)
    )
    return Optimality(
        verdict=verdict,
        is_minimum=verdict == Stationarity.MINIMUM.value,
        is_stationary=stationary,
        grad_norm=grad_norm,
        min_eigenvalue=lowest,
        max_eigenvalue=highest,
        status=status,
    )


def check_optimality(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    has_aux: bool = False,
    manifold: Any = None,
    gtol: Any = None,
    dense: bool | None = None,
    lanczos_steps: int = _LANCZOS_STEPS,
    autodiff: str = "reverse",
    bounds: Any = None,
) -> Optimality:
    """Test the second-order conditions: g = 0, and every eigenvalue of H is positive.

    It makes the measurements of the default stopping rule, and the result prints as a sentence.

    Args:
        fun: The objective.
        x: The point.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        manifold: Where `x` lives. The gradient and Hessian are then the Riemannian ones.
        gtol: The largest gradient that counts as 0. By default, Newton's step must be under
            ε^0.3 of each variable's size, or promise nothing above the noise in f.
        dense: Whether to form the Hessian for its eigenvalues. The default does for up to 500
            unknowns.
        lanczos_steps: The Hessian-vector products for the eigenvalues otherwise.
        autodiff: `"reverse"` or `"forward"`.
        bounds: As for `minimize`. The gradient and Hessian are then those of the variables that
            no bound holds. A point outside the bounds is not stationary.

    Examples:
        >>> saddle = jaxls.check_optimality(lambda x: x[0] ** 2 - x[1] ** 2, jnp.zeros(2))
        >>> jaxls.Stationarity(int(saddle.verdict)).name, float(saddle.min_eigenvalue)
        ('SADDLE_OR_MAXIMUM', -2.0)

    Reference:
        Nocedal & Wright, Numerical Optimization, theorems 2.3 and 2.4.
    """
    leaves, treedef = flatten_start(x, "x")
    n = vec.dimension(leaves)
    if dense and n > MAX_DENSE:
        raise ValueError(f"dense=True takes at most {MAX_DENSE:,} unknowns. Pass dense=False.")
    require_size("lanczos_steps", lanczos_steps)
    if gtol is not None:
        require(lambda gtol: gtol >= 0, "gtol >= 0", gtol=gtol)
        gtol = as_operand(gtol)
    options = Options(manifold=manifold, bounds=bounds, has_aux=has_aux, autodiff=autodiff)
    problem = trace_problem(fun, leaves, treedef, args, options, {"product"})
    dense = n <= _DEFAULT_DENSE if dense is None else dense
    return run(_examine, problem, leaves, gtol, dense, min(lanczos_steps, 4 * n))


def _examine(*inputs: Any) -> Optimality:
    return examine(*constant(inputs))
