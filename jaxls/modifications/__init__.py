"""Ways to make a Hessian positive definite. Use one in `newton`, or alone by its `apply(H)`.

All but `none` leave a safely positive definite matrix untouched, scale with the matrix, and return
one whose condition number is at most about 2n/δ.
"""

from jaxls.modifications._cholesky import cholesky_shift, modified_ldl
from jaxls.modifications._indefinite import modified_indefinite
from jaxls.modifications._protocol import Modification
from jaxls.modifications._spectral import eigen_clip, eigen_flip, eigen_shift, none

__all__ = [
    "Modification",
    "cholesky_shift",
    "eigen_clip",
    "eigen_flip",
    "eigen_shift",
    "modified_indefinite",
    "modified_ldl",
    "none",
]
