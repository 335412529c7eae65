"""Take a jaxpr apart into a program and its data, at every depth of `jit`, loops and branches."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxls._tracing import program
from jaxls._tracing.fingerprint import Unkeyed, of_params, opened
from jaxls._tracing.program import Block, Constant, Entry, Instruction, Name

_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


def _is_plain_jit(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return False
    shardings = (*equation.params["in_shardings"], *equation.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


class Recorder:
    def __init__(self, keep_rules: bool, lift_floats: bool) -> None:
        self.keep_rules, self.lift_floats, self.has_rules = keep_rules, lift_floats, False
        self._numbers = itertools.count()
        self._arrays: dict[int, tuple[int, Any]] = {}
        self._floats: dict[Any, tuple[int, list[Any]]] = {}

    def record(self, jaxpr: Any) -> tuple[Block, list[Any]]:
        """A block that takes the data and then the jaxpr's inputs, and that data."""
        block = self._block(jaxpr, [])
        # A copy, since the solve may still be running when the caller refills a buffer.
        data = [
            (name, array if isinstance(array, jax.Array) else np.array(array))
            for name, array in self._arrays.values()
        ]
        data += [(name, np.array(found, dtype)) for dtype, (name, found) in self._floats.items()]
        inputs = *(name for name, _ in data), *block.inputs
        return block._replace(inputs=inputs), [array for _, array in data]

    def _new(self, count: int) -> tuple[int, ...]:
        return tuple(itertools.islice(self._numbers, count))

    def _datum(self, value: Any) -> Any:
        if isinstance(value, jax.Ref):
            return Unkeyed(value)
        return self._arrays.setdefault(id(value), (next(self._numbers), value))[0]

    def _literal(self, literal: Any) -> Name:
        value, aval = np.asarray(literal.val), literal.aval
        if aval.shape:
            return self._datum(literal.val)
        if not (self.lift_floats and aval.dtype.kind in "fc"):
            return Constant((aval, value.tobytes()), Unkeyed(literal.val))
        name, found = self._floats.setdefault(aval.dtype, (next(self._numbers), []))
        found.append(value)
        return Entry(name, len(found) - 1)

    def _block(self, jaxpr: Any, known: Sequence[Any]) -> Block:
        """`known` names its first inputs, which it reads from the surrounding block."""
        inputs = self._new(len(opened(jaxpr).invars) - len(known))
        steps: list[Instruction] = []
        outputs = self._inline(jaxpr, [*known, *inputs], steps)
        return Block(inputs=inputs, instructions=tuple(steps), outputs=tuple(outputs))

    def _inline(self, closed: Any, inputs: Sequence[Any], steps: list[Instruction]) -> list[Any]:
        jaxpr, constants = opened(closed), map(self._datum, getattr(closed, "consts", ()))
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return self._literal(atom) if isinstance(atom, core.Literal) else names[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, list(map(read, equation.invars)), steps)
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(
        self, equation: Any, inputs: list[Any], steps: list[Instruction]
    ) -> Sequence[Any]:
        primitive, has_rule = equation.primitive, equation.primitive.name in _WITH_RULES
        if _is_plain_jit(equation):
            return self._inline(equation.params["jaxpr"], inputs, steps)
        if has_rule and not self.keep_rules:
            return self._inline(equation.params["call_jaxpr"], inputs, steps)
        if primitive.name == "get" and len(inputs) == 1 and isinstance(inputs[0], Unkeyed):
            return [self._datum(primitive.bind(inputs[0].value, **equation.params))]
        self.has_rules |= has_rule
        operation, inputs, blocks, params = self._parts(equation, inputs)
        if any(isinstance(name, Unkeyed) for name in inputs):
            raise TypeError(
                "The objective writes to a jax.Ref, or indexes one by a traced value. A solver "
                "needs a pure function: read `ref[...]` whole, and return changes with has_aux."
            )
        step = Instruction(
            operation=operation,
            inputs=tuple(inputs),
            outputs=self._new(len(equation.outvars)),
            blocks=tuple(blocks),
            key=(primitive, of_params(params), equation.ctx),
            equation=Unkeyed(equation.replace([], [], params=params, effects=core.no_effects)),
        )
        steps.append(step)
        return step.outputs

    def _parts(self, equation: Any, inputs: list[Any]) -> tuple[Any, list[Any], list[Block], Any]:
        """The operation, its operands, its blocks and its options."""
        name, params = equation.primitive.name, equation.params
        if name == "scan":
            body = opened(params["jaxpr"])

            def unstacked(outer: Any, inner: Any) -> int:
                return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

            carried = unstacked(equation.outvars, body.outvars)
            fixed = unstacked(equation.invars, body.invars) - carried
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            block = self._block(params["jaxpr"], inputs[:fixed])
            return program.scan, inputs[fixed:], [block], options | {"carried": carried}
        if name == "while":
            split, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = self._block(params["cond_jaxpr"], inputs[:split])
            body = self._block(params["body_jaxpr"], inputs[split:fixed])
            return program.while_loop, inputs[fixed:], [test, body], {}
        if name == "cond" and not params.get("branches_platforms"):
            blocks = [self._block(branch, inputs[1:]) for branch in params["branches"]]
            return program.switch, inputs[:1], blocks, {}
        if (
            name == "remat2"
            and not params["differentiated"]
            and params["prevent_cse"] in (True, False)
        ):
            options = {key: params[key] for key in ("prevent_cse", "policy")}
            return program.checkpoint, inputs, [self._block(params["jaxpr"], [])], options
        return program.bind, inputs, [], params
