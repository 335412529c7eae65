"""SciPy's `minimize`, `least_squares` and `curve_fit`, solved by jaxls.

They take SciPy's arguments, compute in float64, and return NumPy arrays. A function that JAX can
trace is compiled and differentiated exactly, and any other runs in Python.
"""

from jaxls.scipy._curve_fit import curve_fit
from jaxls.scipy._least_squares import least_squares
from jaxls.scipy._minimize import minimize
from jaxls.scipy._results import Bounds, OptimizeResult, OptimizeWarning

__all__ = ["Bounds", "OptimizeResult", "OptimizeWarning", "curve_fit", "least_squares", "minimize"]
