"""Minimize smooth functions in JAX: line searches, quasi-Newton, Newton and trust regions."""

from jaxls import initial_steps, modifications, searches, trust_regions
from jaxls._drivers.monitoring import History, Iterate
from jaxls._drivers.transform import Solver, SolverState
from jaxls._line_search import LineSearchResult, line_search
from jaxls._minimize import minimize
from jaxls.result import Result
from jaxls.solvers import *
from jaxls.status import SearchStatus, Stationarity, Status
from jaxls.transformations import *
