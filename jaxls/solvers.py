"""The solvers. Each goes to `minimize(method=...)`, and is also an optax transformation.

Most take these options:

- `search`: a line search from `jaxls.searches`.
- `initial_step`: a rule from `jaxls.initial_steps` for the search's first trial.
- `scale`: the typical sizes of the variables, as one number or a tree like the parameters.
- `preconditioner`: instead of `scale`, a fixed symmetric positive definite map v ↦ M·v on such
  trees, where M approximates the inverse Hessian.
- `manifold` and `bounds`: where the parameters live, for use in an optax loop.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxls import initial_steps, modifications, searches
from jaxls._core.parts import require, require_choice, require_part, require_size
from jaxls._methods.directions.conjugate import conjugate
from jaxls._methods.directions.gauss_newton import GaussNewton
from jaxls._methods.directions.limited_memory import LimitedMemory
from jaxls._methods.directions.newton import Newton
from jaxls._methods.directions.newton_cg import NewtonCG
from jaxls._methods.directions.quasi_newton import Broyden, SelfScaledBroyden, SymmetricRankOne
from jaxls._methods.directions.steepest import Steepest
from jaxls._methods.models.gauss_newton import GaussNewtonModel
from jaxls._methods.models.quadratic import HessianModel, ProductModel, SecantModel
from jaxls._methods.protocols import Direction, Model
from jaxls._methods.steppers.method import Method, check_fits, line_stepper
from jaxls._methods.steppers.region import RegionStepper
from jaxls._methods.steppers.stepper import Stepper
from jaxls._optax.solver import Solver, solver
from jaxls.initial_steps import InitialStep
from jaxls.modifications import Modification
from jaxls.searches import Search
from jaxls.trust_regions._radius import RatioTest

Map = Callable[[Any], Any]


def _compose(
    direction: Direction,
    search: Any,
    initial_step: Any,
    manifold: Any,
    scale: Any,
    preconditioner: Any,
    bounds: Any,
) -> Solver:
    search = searches.strong_wolfe() if search is None else search
    initial_step = initial_steps.unit() if initial_step is None else initial_step
    require_part("search", search, "judge", "jaxls.searches.backtracking()")
    require_part("initial_step", initial_step, "suggest", "jaxls.initial_steps.unit()")
    return _solver(
        line_stepper(direction, search, initial_step), manifold, scale, preconditioner, bounds
    )


def _solver(
    stepper: Stepper, manifold: Any, scale: Any, preconditioner: Any, bounds: Any
) -> Solver:
    if scale is not None and preconditioner is not None:
        raise ValueError("Give `scale` or `preconditioner`, not both.")
    if preconditioner is not None and not callable(preconditioner):
        raise TypeError("`preconditioner` must be a function v -> M·v. For sizes, use `scale`.")
    if isinstance(scale, list) and all(isinstance(size, int | float) for size in scale):
        scale = np.asarray(scale, float)
    for size in jax.tree.leaves(scale):
        require(lambda size: (size > 0) & (size < math.inf), "positive finite sizes", scale=size)
    check_fits(stepper.learner, (), curved=manifold is not None)
    return solver(
        Method(
            stepper, manifold=manifold, scale=scale, preconditioner=preconditioner, bounds=bounds
        )
    )


def _product_cap(max_products: Any) -> Any:
    if max_products is not None:
        require(lambda cap: cap >= 1, "1 or more", max_products=max_products)
    return max_products


def steepest_descent(
    search: Search | None = None,
    *,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −g.

    Args:
        search: The default is `strong_wolfe()`.
        initial_step: The default is `barzilai_borwein()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> method = jaxls.steepest_descent(jaxls.searches.backtracking())
        >>> bool(jaxls.minimize(jnp.cosh, 1.5, method=method).success)
        True

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.3.
    """
    rule = initial_step or initial_steps.barzilai_borwein()
    return _compose(Steepest(), search, rule, manifold, scale, preconditioner, bounds)


def conjugate_gradient(
    search: Search | None = None,
    *,
    beta: str = "hager_zhang",
    restart_every: Any = None,
    restart_overlap: Any = None,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −g + β·d₋, with a memory of one vector.

    Args:
        search: The default is `strong_wolfe(c2=0.1)`.
        beta: The formula for β: `"fletcher_reeves"`, `"polak_ribiere"` (never negative),
            `"hestenes_stiefel"`, `"dai_yuan"` or `"hager_zhang"`.
        restart_every: Set β = 0 after this many steps.
        restart_overlap: Set β = 0 when |g·g₋| is at least this share of g·g (Powell's test). The
            default is 0.2 for Fletcher–Reeves and Dai–Yuan, and off for the others.
        initial_step: The default is `quadratic(cap=math.inf)`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> method = jaxls.conjugate_gradient(beta="polak_ribiere")
        >>> bool(jaxls.minimize(jnp.cosh, 1.5, method=method).success)
        True

    Reference:
        Nocedal & Wright, Numerical Optimization, section 5.2.
    """
    direction = conjugate(beta, restart_every, restart_overlap)
    search = search or searches.strong_wolfe(c2=0.1)
    rule = initial_step or initial_steps.quadratic(cap=math.inf)
    return _compose(direction, search, rule, manifold, scale, preconditioner, bounds)


def bfgs(
    search: Search | None = None,
    *,
    scale_up: bool = True,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −H·g, with H₊ = (I − s·yᵀ/s·y)·H·(I − y·sᵀ/s·y) + s·sᵀ/s·y.

    A step with s·y ≤ 0 leaves H as it is. H is dense, and is returned as `hess_inv`.

    Args:
        search: The default is `strong_wolfe()`.
        scale_up: Multiply H by max(1, s·y / y·Hy) before each update. False is the textbook.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that gives the first H.
        manifold: Refused; use `lbfgs`.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> result = jaxls.minimize(lambda x: 2 * (x - 1) ** 2, 5.0, method=jaxls.bfgs())
        >>> round(float(result.hess_inv[0, 0]), 3)
        0.25

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.1.
    """
    return _compose(
        Broyden(1.0, scale_up), search, initial_step, manifold, scale, preconditioner, bounds
    )


def dfp(
    search: Search | None = None,
    *,
    scale_up: bool = True,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −H·g, with H₊ = H − Hy·(Hy)ᵀ/y·Hy + s·sᵀ/s·y.

    Args:
        search: The default is `strong_wolfe(c2=0.1)`, as this update needs accurate steps.
        scale_up: Multiply H by max(1, s·y / y·Hy) before each update. False is the textbook.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that gives the first H.
        manifold: Refused; use `lbfgs`.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> bool(jaxls.minimize(jnp.cosh, 1.5, method=jaxls.dfp()).success)
        True

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.1.
    """
    search = search or searches.strong_wolfe(c2=0.1)
    return _compose(
        Broyden(0.0, scale_up), search, initial_step, manifold, scale, preconditioner, bounds
    )


def sr1(
    search: Search | None = None,
    *,
    skip: Any = None,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −H·g, with H₊ = H + r·rᵀ/r·y and r = s − Hy.

    H may turn indefinite, and is reset when d does not descend. `trust_region(model="sr1")` uses
    such an estimate instead of discarding it.

    Args:
        search: The default is `strong_wolfe()`.
        skip: Skip the update when |r·y| ≤ skip·‖r‖·‖y‖. The default is √ε.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that gives the first H.
        manifold: Refused; use `lbfgs`.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> bool(jaxls.minimize(jnp.cosh, 1.5, method=jaxls.sr1()).success)
        True

    Reference:
        Nocedal & Wright, Numerical Optimization, section 6.2.
    """
    if skip is not None:
        require(lambda skip: 0 <= skip < 1, "0 <= skip < 1", skip=skip)
    return _compose(
        SymmetricRankOne(skip), search, initial_step, manifold, scale, preconditioner, bounds
    )


def ssbroyden(
    search: Search | None = None,
    *,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """The self-scaled Broyden method: H₊ = (H − Hy·(Hy)ᵀ/y·Hy + φ·v·vᵀ)/τ + s·sᵀ/s·y.

    Here v = √(y·Hy)·(s/s·y − Hy/y·Hy), and τ and φ are chosen anew at each step. It suits
    ill-conditioned losses, such as those of physics-informed networks.

    Args:
        search: The default is `strong_wolfe()`.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that gives the first H.
        manifold: Refused; use `lbfgs`.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> bool(jaxls.minimize(jnp.cosh, 1.5, method=jaxls.ssbroyden()).success)
        True

    Reference:
        Al-Baali (1998), Numerical experience with a class of self-scaling quasi-Newton algorithms.
    """
    return _compose(
        SelfScaledBroyden(), search, initial_step, manifold, scale, preconditioner, bounds
    )


def lbfgs(
    search: Search | None = None,
    *,
    memory: int = 10,
    infer_scale: bool = False,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −H·g, where H is BFGS applied to (s·y / y·y)·I with the last few steps.

    Args:
        search: The default is `strong_wolfe()`.
        memory: The number of steps to remember. Each costs two vectors.
        infer_scale: Take the sizes of the start as `scale`, if its gradient bears them out.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> opt, x = jaxls.lbfgs(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(3):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     step, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, step)
        >>> [round(entry, 3) for entry in x.tolist()]
        [3.0, 3.0]

    Reference:
        Nocedal & Wright, Numerical Optimization, section 7.2.
    """
    require_size("memory", memory)
    direction = LimitedMemory(int(memory), infer_scale)
    return _compose(direction, search, initial_step, manifold, scale, preconditioner, bounds)


def newton(
    search: Search | None = None,
    *,
    modification: Modification | None = None,
    equilibrate: bool = True,
    initial_step: InitialStep | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Step along d = −B⁻¹·g, where B is the Hessian, modified if it is not positive definite.

    At a saddle or a maximum, it leaves along negative curvature.

    Args:
        search: The default is `strong_wolfe()`.
        modification: One of `jaxls.modifications`. The default is `eigen_flip()`. A Hessian with
            a Cholesky factor is used as it is, unless the modification was given a `delta`.
        equilibrate: Scale the Hessian to a unit diagonal before modifying it, so that the units
            of the variables do not matter.
        initial_step: The default is `unit()`.
        manifold: Refused; use `newton_cg`.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> well = lambda x: (x**2 - 1) ** 2
        >>> round(abs(float(jaxls.minimize(well, 0.0, method=jaxls.newton()).x)), 3)
        1.0

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.4.
    """
    modification = modifications.eigen_flip() if modification is None else modification
    require_part("modification", modification, "solve", "jaxls.modifications.eigen_flip()")
    # The default threshold would also alter an ill-conditioned minimum, and stall there.
    direction = Newton(modification, equilibrate, getattr(modification, "delta", None) is None)
    return _compose(direction, search, initial_step, manifold, None, None, bounds)


def newton_cg(
    search: Search | None = None,
    *,
    max_products: Any = None,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Solve H·d = −g by conjugate gradients on Hessian-vector products, in O(n) memory.

    The inner solve ends on negative curvature, or when its residual has shrunk by
    min(1/2, √(|g| / |g₀|)).

    Args:
        search: The default is `strong_wolfe()`.
        max_products: The most products for one step. The default is min(10·n, 2000).
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 1))
        >>> bool(jaxls.minimize(fun, jnp.zeros(1000), method=jaxls.newton_cg()).success)
        True

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithm 7.1.
    """
    direction = NewtonCG(_product_cap(max_products))
    return _compose(direction, search, initial_step, manifold, scale, preconditioner, bounds)


def trust_region(
    subproblem: str | None = None,
    *,
    model: str = "hessian",
    radius: Any = None,
    max_radius: Any = math.inf,
    eta: Any = 1e-4,
    max_products: Any = None,
    scale: Any = None,
    preconditioner: Map | None = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """Minimize the model g·p + p·Bp/2 within a radius that follows how well it predicts f.

    With a dense Hessian and no `scale`, the region is an ellipsoid shaped by the Hessian's
    diagonal. `scale=1` makes it a ball.

    Args:
        subproblem: `"exact"`, `"dogleg"` or `"steihaug"`, which needs no dense Hessian. The
            default is `"exact"`, or `"steihaug"` if `manifold` is given here.
        model: B is the `"hessian"`, or an `"sr1"` estimate that also learns from rejected trials.
        radius: The first radius. The default is about the size of x.
        max_radius: The largest radius.
        eta: Accept a step that achieves this share of the predicted decrease.
        max_products: The most products for one Steihaug step. The default is min(10·n, 2000).
        scale: The typical sizes of the variables.
        preconditioner: A map that approximates the inverse Hessian, and shapes the region.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> well = lambda x: (x**2 - 1) ** 2
        >>> result = jaxls.minimize(well, 0.1, method=jaxls.trust_region("dogleg"))
        >>> round(float(result.x), 3)
        1.0

    Reference:
        Nocedal & Wright, Numerical Optimization, algorithms 4.1, 6.2 and 7.2.
    """
    subproblem = subproblem or ("exact" if manifold is None else "steihaug")
    require_choice("subproblem", subproblem, ("exact", "dogleg", "steihaug"))
    require_choice("model", model, ("hessian", "sr1"))
    require(lambda eta: 0 <= eta < 0.25, "0 <= eta < 0.25", eta=eta)
    require(lambda radius: radius > 0, "a positive radius", max_radius=max_radius)
    if radius is not None:
        require(lambda radius: 0 < radius < math.inf, "a positive radius", radius=radius)
    quadratic: Model = HessianModel(subproblem)
    if model == "sr1":
        quadratic = SecantModel(subproblem)
    elif subproblem == "steihaug":
        quadratic = ProductModel(_product_cap(max_products))
    search = RatioTest(radius, eta, max_radius, max_trials=50)
    return _solver(RegionStepper(quadratic, search), manifold, scale, preconditioner, bounds)


def _gauss_newton_model(linear_solver: str | None, max_products: Any) -> GaussNewtonModel:
    require_choice("linear_solver", linear_solver, (None, "dense", "iterative"))
    return GaussNewtonModel(linear_solver, _product_cap(max_products))


def levenberg_marquardt(
    *,
    linear_solver: str | None = None,
    max_products: Any = None,
    scale: Any = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """For residuals r: minimize ‖r + J·p‖ within a trust region, so (JᵀJ + λ·D²)·p = −Jᵀr.

    D holds the greatest lengths that J's columns have had, so the units of x do not matter. In an
    optax loop, call `update(grad, state, params, residual_fn=residuals)`. It computes the cost and
    its gradient itself, and ignores its first argument.

    Args:
        linear_solver: `"dense"` forms J, for at most 5,000 unknowns and 2²⁷ entries. It solves
            with JᵀJ if that is well conditioned, and otherwise with J's singular values.
            `"iterative"` runs conjugate gradients on products with J and Jᵀ, with D = 1, in the
            memory of a few residual vectors. The default is dense for up to 500 unknowns.
        max_products: The most products for one iterative step. The default is min(10·n, 2000).
        scale: The typical sizes of the variables, in place of 1/D.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> opt, x = jaxls.levenberg_marquardt(), jnp.ones(1)
        >>> state = opt.init(x)
        >>> for _ in range(6):
        ...     step, state = opt.update(x, state, x, residual_fn=lambda x: x**2 - 9)
        ...     x = optax.apply_updates(x, step)
        >>> round(float(x[0]), 3)
        3.0

    Reference:
        Moré (1978), The Levenberg–Marquardt algorithm: implementation and theory.
    """
    model = _gauss_newton_model(linear_solver, max_products)
    search = RatioTest(radius=None, eta=1e-4, max_step=math.inf, max_trials=50)
    return _solver(RegionStepper(model, search), manifold, scale, None, bounds)


def gauss_newton(
    search: Search | None = None,
    *,
    linear_solver: str | None = None,
    max_products: Any = None,
    initial_step: InitialStep | None = None,
    scale: Any = None,
    manifold: Any = None,
    bounds: Any = None,
) -> Solver:
    """For residuals r: step along the d that minimizes ‖r + J·d‖, and of those the shortest.

    Args:
        search: The default is `strong_wolfe()`.
        linear_solver: As for `levenberg_marquardt`.
        max_products: The most products for one iterative step.
        initial_step: The default is `unit()`.
        scale: The typical sizes of the variables.
        manifold: Where the parameters live.
        bounds: A `Bounds` that the parameters stay within.

    Examples:
        >>> method = jaxls.gauss_newton(jaxls.searches.backtracking())
        >>> round(float(jaxls.least_squares(lambda x: x**2 - 9, 1.0, method=method).x), 3)
        3.0

    Reference:
        Nocedal & Wright, Numerical Optimization, section 10.3.
    """
    direction = GaussNewton(_gauss_newton_model(linear_solver, max_products))
    return _compose(direction, search, initial_step, manifold, scale, None, bounds)
