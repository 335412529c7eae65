"""A jaxpr that holds no data and compares by structure. JAX's own evaluator runs it."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxls._tracing.fingerprint import Position, equations, fingerprint, opened

# XLA turns these powers into products and roots, but only if it can see the exponent.
_FAST_EXPONENTS = -1, -0.5, 0, 0.5, 1, 2, 3


def float_literals(jaxpr: Any) -> dict[Position, Any]:
    """The numbers that may be captured Python floats. As data, they change without compiling."""
    rows = [(e.invars, e.primitive.name) for e in jaxpr.eqns] + [(jaxpr.outvars, "")]
    return {
        (number, place): atom
        for number, (atoms, name) in enumerate(rows)
        for place, atom in enumerate(atoms)
        if isinstance(atom, core.Literal)
        and atom.aval.dtype.kind in "fc"  # type: ignore[attr-defined]
        and not atom.aval.shape  # type: ignore[attr-defined]
        and not (name == "pow" and place == 1 and np.asarray(atom.val) in _FAST_EXPONENTS)
    }


def by_dtype(literals: dict[Position, Any]) -> dict[Any, list[Position]]:
    groups: dict[Any, list[Position]] = {}
    for position, literal in literals.items():
        groups.setdefault(literal.aval.dtype, []).append(position)
    return groups


class Program:
    """A function of a jaxpr's constants, one array of floats for each dtype, and its inputs."""

    def __init__(self, closed: Any, literals: dict[Position, Any], out_shapes: Any) -> None:
        jaxpr = opened(closed)
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self._constants, self._literals = len(closed.consts), literals
        self.out_shapes = out_shapes
        shapes, self._out_tree = jax.tree.flatten(out_shapes)
        structure = fingerprint(self.jaxpr, literals)
        self.has_rules = structure.has_rules
        self._key = structure, self._out_tree, tuple((a.shape, a.dtype) for a in shapes)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and other._key == self._key)

    @functools.cached_property
    def entries(self) -> float:
        """How many its operations read and write in all. With a loop, that has no bound."""
        every = list(equations(self.jaxpr))
        if any(e.primitive.name in ("while", "scan") for e in every):
            return math.inf
        return sum(getattr(v.aval, "size", 1) for e in every for v in (*e.invars, *e.outvars))

    @functools.cached_property
    def _with_variables(self) -> Any:
        """The jaxpr with a variable for each lifted literal, and otherwise as JAX traced it."""
        jaxpr, groups = self.jaxpr, by_dtype(self._literals).values()
        new = {at: core.Var(self._literals[at].aval) for group in groups for at in group}

        def swapped(number: int, atoms: Any) -> list[Any]:
            return [new.get((number, place), atom) for place, atom in enumerate(atoms)]

        return jaxpr.replace(
            invars=[*jaxpr.invars, *new.values()],
            eqns=[e.replace(invars=swapped(k, e.invars)) for k, e in enumerate(jaxpr.eqns)],
            outvars=swapped(len(jaxpr.eqns), jaxpr.outvars),
        )

    def __call__(self, captured: tuple[Any, ...], inputs: list[Any]) -> Any:
        constants, floats = captured[: self._constants], captured[self._constants :]
        entries = [lax.index_in_dim(a, k, keepdims=False) for a in floats for k in range(len(a))]
        jaxpr, operands = self._with_variables, [*constants, *inputs, *entries]
        typed = [_as_traced(a, var.aval) for a, var in zip(operands, jaxpr.invars, strict=True)]
        return jax.tree.unflatten(self._out_tree, jax.core.eval_jaxpr(jaxpr, (), *typed))


def _as_traced(operand: Any, aval: Any) -> Any:
    if isinstance(aval, jax.ref.AbstractRef):
        return jax.new_ref(operand)  # the data hold what the user's reference held at the call
    same = getattr(operand, "dtype", None) == aval.dtype
    return operand if same else lax.convert_element_type(operand, aval.dtype)
