"""`covariance`: standard errors from the Hessian of a negative log-likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxls._api.calls import trace_problem
from jaxls._api.check_optimality import examine
from jaxls._backend.engines import run
from jaxls._core.options import Options
from jaxls._core.printing import entry_names, is_concrete, sentences
from jaxls._fits.errors import as_inverse_of, with_infinities
from jaxls._inputs.start import flatten_start
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, matmul, ratio
from jaxls._methods.models.gauss_newton import MAX_FACTORED
from jaxls._problem.autodiff import one_by_one, symmetric_matrix
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point
from jaxls._solve.implicit import hessian_on_face
from jaxls._solve.tangents import constant
from jaxls._verify.curvature import hessian_products
from jaxls._verify.dense import Axes, conjugate_axes
from jaxls.status import Status

_AGREES = 2  # f may miss the rise of its quadratic model by this factor, one standard error away


class Covariance(NamedTuple):
    """What `covariance` returns.

    Attributes:
        matrix: The covariance of the raveled `x`.
        stderr: The standard errors, like `x`. They are 0 for a parameter that a bound holds, and
            infinite for one that the data do not determine, or if `x` is no minimum.
        success: Whether `x` is a minimum.
        status: `CONVERGED` at a minimum, and otherwise `PLATEAU`, `SADDLE` or `RUNNING`.
    """

    matrix: Array
    stderr: Any
    success: Array
    status: Array

    @property
    def message(self) -> str:
        """Whether the errors can be trusted. For a batch, a sentence for each status."""
        return sentences(self, self.status, _explain)

    def __repr__(self) -> str:
        if not is_concrete(self.status):
            return f"Covariance(stderr={self.stderr!r}, ...)"
        with np.printoptions(threshold=8, edgeitems=2, precision=3):
            errors = jax.tree.map(lambda leaf: str(np.asarray(leaf)), self.stderr)
        return f"{self.message}\n  stderr = {errors}".replace("'", "")


def _explain(found: Covariance) -> str:
    if found.success:
        names = entry_names(jax.tree.map(np.isinf, found.stderr))
        return "Standard errors at a minimum." + (names and f" The data do not determine {names}.")
    kind = {Status.PLATEAU: "on a plateau", Status.SADDLE: "at a saddle or a maximum"}
    where = kind.get(Status(int(found.status)), "on a slope")
    return (
        f"No standard errors: x is no minimum, but {where}. Pass the result of a successful "
        "`minimize`, with the same args and bounds."
    )


def _is_measured(problem: Problem, point: Point, axes: Axes) -> Array:
    """A weak curvature may be rounding error. If it is real, f rises by ½ in one standard error."""

    def rise(row: Array) -> Array:
        signs = jnp.array([1, -1], row.dtype)
        along = lambda sign: problem.evaluate_along(point, vec.unravel(row, point.x), sign).change
        return jnp.sum(lax.map(along, signs))

    positive = axes.curvatures > 0
    rises = lax.map(rise, axes.rows * jnp.where(positive, lax.rsqrt(axes.curvatures), 0)[:, None])
    weak = axes.strengths <= problem.epsilon(point.x) ** 0.5
    return positive & (~weak | ((rises > 1 / _AGREES) & (rises < _AGREES)))


def _hessian(problem: Problem, x: Vector) -> Array:
    return symmetric_matrix(one_by_one, hessian_on_face(problem, x), x)


def covariance_at(problem: Problem, x: Vector) -> Covariance:
    fixed, found = constant((problem, x))
    status = jnp.asarray(examine(fixed, found).status)
    point = fixed.evaluate(fixed.space.sides.clip(found))
    face = fixed.space.face(point)
    free, fixed = face.free_entries(x), dataclasses.replace(fixed, space=face)
    axes = conjugate_axes(hessian_products(fixed, point, found), found, ~free)
    measured = _is_measured(fixed, point, axes)
    # Each variable's share of an axis, in units in which the Hessian's diagonal is 1.
    shares = jnp.abs(axes.rows) * jnp.sqrt(axes.diagonal)[None, :]
    moves = shares > fixed.epsilon(found) ** 0.25 * jnp.max(shares, axis=1, keepdims=True)
    null = free & ~measured
    undetermined = null | jnp.any(null[:, None] & moves, axis=0)
    inverse = matmul(
        axes.rows.T * jnp.where(measured, ratio(1, axes.curvatures), 0)[None, :], axes.rows
    )
    success = status == Status.CONVERGED.value
    inverse = as_inverse_of(inverse, success, _hessian, Problem(problem.objective, face), x)
    matrix, stderr = with_infinities(inverse, 1, undetermined | ~success, x)
    return Covariance(matrix=matrix, stderr=stderr, success=success, status=status)


def require_invertible(x: Vector) -> None:
    if (n := vec.dimension(x)) > MAX_FACTORED:
        raise ValueError(
            f"A covariance takes at most {MAX_FACTORED:,} parameters, not {n:,}. Pass the others "
            "in `args`."
        )


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    has_aux: bool = False,
    autodiff: str = "reverse",
) -> Covariance:
    """The inverse Hessian H⁻¹ of a negative log-likelihood at its minimum, and √diag(H⁻¹).

    Args:
        fun: Minus the log-likelihood, summed over the data and not averaged. For Gaussian errors,
            that is χ²/2.
        x: The minimum, such as `minimize(...).x`.
        args: Further arguments of `fun`.
        bounds: Those of the fit.
        has_aux: Whether `fun` returns `(value, aux)`.
        autodiff: `"reverse"` or `"forward"`.

    Examples:
        >>> counts = jnp.array([3.0, 5.0, 4.0, 4.0])
        >>> poisson = lambda rate: jnp.sum(rate - counts * jnp.log(rate))
        >>> rate = jaxls.minimize(poisson, 1.0).x
        >>> round(float(jaxls.covariance(poisson, rate).stderr), 3)
        1.0

    Reference:
        Efron & Hinkley (1978), Assessing the accuracy of the maximum likelihood estimator.
    """
    leaves, treedef = flatten_start(x, "x")
    require_invertible(leaves)
    options = Options(bounds=bounds, has_aux=has_aux, autodiff=autodiff)
    problem = trace_problem(fun, leaves, treedef, args, options, {"product"})
    found = run(covariance_at, problem, leaves)
    return found._replace(stderr=treedef.unflatten(found.stderr))
