"""Count the check's evaluations and products, and stop every stage when the budget runs out.

A check that was cut short is simply made again when the solve resumes. It repeats exactly, so the
evaluations that were counted before are not counted twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import loop
from jaxls._linalg.vectors import Vector
from jaxls._problem.problem import Problem
from jaxls._problem.space import Point, Space
from jaxls._verify.curvature import Products, hessian_products

Carry = TypeVar("Carry")


class Meter(NamedTuple):
    used: Array  # evaluations. It passes the limit when a stage is refused one.
    products: Array
    limit: Any

    def products_at(self, problem: Problem, face: Space, point: Point, start: Vector) -> Products:
        found = hessian_products(Problem(problem.objective, face), point, start)
        return found._replace(most=(self.limit - self.used) // found.cost if found.cost else None)

    def with_products(self, products: Products, made: Array) -> "Meter":
        used = self.used
        if products.cost:
            used = jnp.where(made < products.most, used + products.cost * made, self.limit + 1)
        return self._replace(used=used, products=self.products + made)


def repeat_while(
    wanted: Callable[[Carry], Array],
    step: Callable[[Carry, Meter], tuple[Carry, Meter]],
    state: Carry,
    meter: Meter,
    cost: int = 0,
    usually: int = 0,
) -> tuple[Carry, Meter]:
    """Repeat `step`. It makes `cost` evaluations, and counts any others itself."""

    def once(carry: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        state, after = step(carry[0], Meter(carry[1] + cost, carry[2], meter.limit))
        return vec.cast_like(state, carry[0]), after.used, after.products

    is_open = lambda carry: wanted(carry[0]) & (carry[1] + cost <= meter.limit)
    state, used, products = loop(is_open, once, (state, meter.used, meter.products), usually)
    return state, Meter(used + vec.count(wanted(state)) if cost else used, products, meter.limit)
