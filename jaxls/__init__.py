"""Minimize smooth functions and fit curves in JAX, with bounds or on manifolds."""

from jaxls import initial_steps, manifolds, modifications, searches, trust_regions
from jaxls._api.batch import minimize_batch
from jaxls._api.check_gradient import GradientCheck, check_gradient
from jaxls._api.check_optimality import Optimality, check_optimality
from jaxls._api.covariance import Covariance, covariance
from jaxls._api.curve_fit import curve_fit
from jaxls._api.intervals import intervals
from jaxls._api.least_squares import least_squares, least_squares_batch
from jaxls._api.line_search import LineSearchResult, line_search
from jaxls._api.minimize import minimize
from jaxls._api.states import named_state
from jaxls._fits.fit import Fit
from jaxls._fits.intervals import Intervals
from jaxls._inputs.bounds import Bounds
from jaxls._inputs.constraints import Constraint
from jaxls._optax.solver import Solver
from jaxls._optax.states import SolverState
from jaxls._solve.monitoring import History, Iterate
from jaxls.result import Minima, Result
from jaxls.solvers import (
    bfgs,
    conjugate_gradient,
    dfp,
    gauss_newton,
    lbfgs,
    levenberg_marquardt,
    newton,
    newton_cg,
    sr1,
    ssbroyden,
    steepest_descent,
    trust_region,
)
from jaxls.status import SearchStatus, Stationarity, Status
from jaxls.transformations import (
    scale_by_bfgs,
    scale_by_conjugate_gradient,
    scale_by_dfp,
    scale_by_lbfgs,
    scale_by_linesearch,
    scale_by_newton,
    scale_by_newton_cg,
    scale_by_sr1,
    scale_by_ssbroyden,
    scale_by_steepest_descent,
    stochastic_descent,
)

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Constraint",
    "Covariance",
    "Fit",
    "GradientCheck",
    "History",
    "Intervals",
    "Iterate",
    "LineSearchResult",
    "Minima",
    "Optimality",
    "Result",
    "SearchStatus",
    "Solver",
    "SolverState",
    "Stationarity",
    "Status",
    "bfgs",
    "check_gradient",
    "check_optimality",
    "conjugate_gradient",
    "covariance",
    "curve_fit",
    "dfp",
    "gauss_newton",
    "initial_steps",
    "intervals",
    "lbfgs",
    "least_squares",
    "least_squares_batch",
    "levenberg_marquardt",
    "line_search",
    "manifolds",
    "minimize",
    "minimize_batch",
    "modifications",
    "named_state",
    "newton",
    "newton_cg",
    "scale_by_bfgs",
    "scale_by_conjugate_gradient",
    "scale_by_dfp",
    "scale_by_lbfgs",
    "scale_by_linesearch",
    "scale_by_newton",
    "scale_by_newton_cg",
    "scale_by_sr1",
    "scale_by_ssbroyden",
    "scale_by_steepest_descent",
    "searches",
    "sr1",
    "ssbroyden",
    "steepest_descent",
    "stochastic_descent",
    "trust_region",
    "trust_regions",
]
