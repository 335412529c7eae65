"""Rules for the first step that a search tries. Pass one to a solver as `initial_step=`.

A solver that has no past yet, at the start or after a reset, tries a step a tenth as long as x.
"""

import math
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import part, require

__all__ = ["barzilai_borwein", "first_order", "grow", "quadratic", "unit"]


class LastStep(NamedTuple):
    """The scalars of the last step taken."""

    step: Array
    change: Array
    slope: Array
    end_slope: Array
    length: Array  # of the direction


class InitialStep(Protocol):
    """A rule that ignores `length` may set `reads_length = False`, which saves computing it."""

    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        """A step for a direction of this slope and length. It is used if positive and finite."""


@part
class Unit:
    reads_length: ClassVar[bool] = False

    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        return jnp.ones_like(slope)


@part
class FirstOrder:
    reads_length: ClassVar[bool] = False

    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        return last.step * (last.slope / slope)


@part
class Quadratic:
    reads_length: ClassVar[bool] = False
    cap: Any

    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        return jnp.minimum(self.cap, 1.01 * 2 * last.change / slope)


@part
class BarzilaiBorwein:
    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        step = last.step * (slope / (last.slope - last.end_slope)) * (last.length / length) ** 2
        return jnp.where(last.end_slope > last.slope, step, 4 * last.step * (last.length / length))


@part
class Grow:
    reads_length: ClassVar[bool] = False
    factor: Any

    def suggest(self, last: LastStep, slope: Array, length: Array) -> Array:
        return self.factor * last.step


def unit() -> InitialStep:
    """Try α = 1, the step that Newton and quasi-Newton directions are scaled for.

    Examples:
        >>> method = jaxls.bfgs(initial_step=jaxls.initial_steps.unit())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.5.
    """
    return Unit()


def first_order() -> InitialStep:
    """Expect the same first-order change as the last step: α = α₋·φ′₋(0) / φ′(0).

    Examples:
        >>> method = jaxls.conjugate_gradient(initial_step=jaxls.initial_steps.first_order())

    Reference:
        Nocedal & Wright, Numerical Optimization, section 3.5.
    """
    return FirstOrder()


def quadratic(cap: Any = 1.0) -> InitialStep:
    """Expect the same decrease as the last step: α = min(cap, 1.01·2·(f − f₋) / φ′(0)).

    Args:
        cap: The largest step to suggest. Use `math.inf` for a direction without a natural unit.

    Examples:
        >>> method = jaxls.bfgs(initial_step=jaxls.initial_steps.quadratic())

    Reference:
        Nocedal & Wright, Numerical Optimization, equation 3.60.
    """
    require(lambda cap: 0 < cap <= math.inf, "a positive cap", cap=cap)
    return Quadratic(cap)


def barzilai_borwein() -> InitialStep:
    """Expect the curvature of the last step. For steepest descent this is α = s·s / s·y.

    Examples:
        >>> method = jaxls.steepest_descent(
        ...     search=jaxls.searches.nonmonotone(),
        ...     initial_step=jaxls.initial_steps.barzilai_borwein(),
        ... )

    Reference:
        Barzilai & Borwein (1988), Two-point step size gradient methods.
    """
    return BarzilaiBorwein()


def grow(factor: Any = 2.0) -> InitialStep:
    """Try α = factor·α₋, so that a backtracking search can recover from a hard minibatch.

    Args:
        factor: The growth from one step to the next, 1 or more.

    Examples:
        >>> search = jaxls.scale_by_linesearch(
        ...     jaxls.searches.backtracking(c1=0.1), initial_step=jaxls.initial_steps.grow(1.5)
        ... )

    Reference:
        Vaswani and others (2019), Painless stochastic gradient.
    """
    require(lambda factor: factor >= 1, "factor >= 1", factor=factor)
    return Grow(factor)
