"""Manifolds. Shapes come from `x0`, leading axes mean many copies, and a pytree is a product."""

from jaxls.manifolds._base import Euclidean, Manifold
from jaxls.manifolds._check import check_manifold
from jaxls.manifolds._frames import Grassmann, SpecialOrthogonal, Stiefel
from jaxls.manifolds._poincare import PoincareBall
from jaxls.manifolds._spd import SPD
from jaxls.manifolds._spheres import Oblique, Sphere

__all__ = [
    "SPD",
    "Euclidean",
    "Grassmann",
    "Manifold",
    "Oblique",
    "PoincareBall",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "check_manifold",
]
