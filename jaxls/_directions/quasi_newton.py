"""Dense quasi-Newton methods: d = −H·g, where H estimates the inverse Hessian."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import part
from jaxls._core.site import Move, Proposal, Site
from jaxls._core.vectors import Vector, matmul


class DenseState(NamedTuple):
    inverse: Array
    fresh: Array  # no step has shaped `inverse` since the start or the last reset


def _first_estimate(site: Site) -> Array:
    """The preconditioner, or else a diagonal matrix from what x says about the variables' units.

    If x·g is more even than g, the sizes of x are the units, and the diagonal is x². A positive x
    of moderate spread is weaker evidence, and gives x. Any other start may be random, and gives 1.
    """
    if site.precondition:
        return vec.as_matrix(site.precondition, site.x)
    x, g = vec.ravel(site.x), jnp.abs(vec.ravel(site.grad))
    identity = jnp.eye(len(x), dtype=x.dtype)
    if site.textbook:
        return identity
    sizes = jnp.abs(x) / linalg.magnitude(x)
    evens_out = jnp.max(sizes * g) / jnp.min(sizes * g) < jnp.max(g) / jnp.min(g)
    uneven = jnp.min(sizes) < 0.1
    positive = jnp.min(x) > 1e-3 * jnp.max(x)
    diagonal = vec.first_of((evens_out, sizes**2), (positive, sizes), otherwise=1.0)
    return identity * jnp.where(uneven, diagonal, 1)[None, :]


class _Dense:
    """What the dense updates share. `update` maps (H, s, y, old gradient) to the next H."""

    dense: ClassVar[bool] = True
    needs_curvature: ClassVar[bool] = True

    def update(self, inverse: Array, s: Array, y: Array, grad: Array) -> Array:
        raise NotImplementedError

    def init(self, x: Vector) -> DenseState:
        return DenseState(jnp.eye(vec.dimension(x), dtype=vec.scalar_dtype(x)), jnp.asarray(True))

    def learn(self, state: DenseState, move: Move, site: Site) -> DenseState:
        # Scaling s and y alike changes no update, and keeps their products in range.
        shrink = vec.ratio(1, move.size)
        s, grad = vec.ravel(move.step) * shrink, vec.ravel(move.grad) * shrink
        y = vec.ravel(vec.sub(site.grad, move.grad)) * shrink
        curvature = jnp.sum(s * y)
        convex = curvature > vec.epsilon(site.x) * jnp.sum(jnp.abs(s * y))
        first_scale = curvature / jnp.sum(y * matmul(state.inverse, y))
        updated = self.update(jnp.where(state.fresh, first_scale, 1) * state.inverse, s, y, grad)
        usable = convex if self.needs_curvature else convex | ~state.fresh
        usable &= move.taken & jnp.all(jnp.isfinite(updated))
        fresh = state.fresh & ~usable
        inverse = jnp.where(usable, updated, state.inverse)
        return DenseState(jnp.where(fresh, _first_estimate(site), inverse), fresh)

    def propose(self, state: DenseState, site: Site) -> tuple[DenseState, Proposal]:
        if not site.learned:
            first = _first_estimate(site)
            state = DenseState(jnp.where(state.fresh, first, state.inverse), state.fresh)
        direction = -matmul(state.inverse, vec.ravel(site.grad))
        return state, Proposal(vec.unravel(direction, site.x), fresh=state.fresh)

    def reset(self, state: DenseState) -> DenseState:
        identity = jnp.eye(len(state.inverse), dtype=state.inverse.dtype)
        return DenseState(identity, jnp.asarray(True))

    def inverse_hessian(self, state: DenseState) -> Array:
        return state.inverse


def _broyden(inverse: Array, s: Array, y: Array, mix: Any, growth: Any) -> Array:
    """Broyden's family applied to growth·H. A `mix` of 1 is BFGS, and 0 is DFP."""
    image = matmul(inverse, y)
    sy, yhy = jnp.sum(s * y), jnp.sum(y * image)
    s_unit, image_unit = s / sy, image / yhy
    gap = s_unit - image_unit
    kept = inverse + yhy * (mix * jnp.outer(gap, gap) - jnp.outer(image_unit, image_unit))
    return growth * kept + sy * jnp.outer(s_unit, s_unit)


@part
class Broyden(_Dense):
    mix: Any
    scale_up: bool

    def update(self, inverse: Array, s: Array, y: Array, grad: Array) -> Array:
        # The family corrects an estimate that is too large quickly, and one too small slowly.
        shortfall = jnp.sum(s * y) / jnp.sum(y * matmul(inverse, y))
        return _broyden(inverse, s, y, self.mix, jnp.maximum(shortfall, 1) if self.scale_up else 1)


@part
class SelfScaledBroyden(_Dense):
    def update(self, inverse: Array, s: Array, y: Array, grad: Array) -> Array:
        # The names are those of Al-Baali (1998). s·H⁻¹s follows from s being parallel to H·g.
        sy, sg = jnp.sum(s * y), jnp.sum(s * grad)
        b = (sg / sy) * (sg / jnp.sum(grad * matmul(inverse, grad)))
        h = jnp.sum(y * matmul(inverse, y)) / sy
        a = b * h - 1
        rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        usable = (a > jnp.sqrt(jnp.finfo(s.dtype).eps)) & (1 + theta * a > 0)
        theta = jnp.where(usable, theta, 0)
        sigma = 1 + theta * a
        root, ceiling = sigma ** (1 / (1 - max(len(s), 2))), jnp.minimum(1, 1 / b)
        tau = jnp.where(
            theta <= 0, jnp.minimum(ceiling * root, sigma), ceiling * jnp.minimum(root, 1 / theta)
        )
        return _broyden(inverse, s, y, (1 - theta) / sigma, 1 / tau)


@part
class SymmetricRankOne(_Dense):
    skip: Any
    needs_curvature: ClassVar[bool] = False

    def update(self, inverse: Array, s: Array, y: Array, grad: Array) -> Array:
        skip = jnp.sqrt(jnp.finfo(s.dtype).eps) if self.skip is None else self.skip
        return linalg.symmetric_rank_one(inverse, y, s, skip)
