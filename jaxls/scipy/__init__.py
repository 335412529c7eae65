"""SciPy's `minimize`, `least_squares` and `curve_fit`, solved and verified by jaxls.

They take SciPy's arguments, compute in float64, and return SciPy's types. A function is called
with NumPy arrays at every point, unless it returns JAX arrays. What jaxls lacks goes to SciPy.
"""

from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxls.scipy._curve_fit import curve_fit
from jaxls.scipy._least_squares import least_squares
from jaxls.scipy._minimize import minimize

__all__ = ["Bounds", "OptimizeResult", "OptimizeWarning", "curve_fit", "least_squares", "minimize"]
