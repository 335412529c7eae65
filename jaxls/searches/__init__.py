"""Line searches. Each chooses a step α from φ(α) = f(x + α·d), and works with every direction."""

from jaxls.searches._backtracking import backtracking, interpolating
from jaxls.searches._bisection import goldstein, wolfe
from jaxls.searches._exact import exact
from jaxls.searches._fixed import fixed
from jaxls.searches._hager_zhang import hager_zhang
from jaxls.searches._more_thuente import more_thuente
from jaxls.searches._nonmonotone import nonmonotone
from jaxls.searches._protocol import Line, Search, Trial, Verdict
from jaxls.searches._strong_wolfe import strong_wolfe

__all__ = [
    "Line",
    "Search",
    "Trial",
    "Verdict",
    "backtracking",
    "exact",
    "fixed",
    "goldstein",
    "hager_zhang",
    "interpolating",
    "more_thuente",
    "nonmonotone",
    "strong_wolfe",
    "wolfe",
]
