"""Turn a jaxpr into a Python function of NumPy values, with `while` and `if` for its control."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxls._backend.numpy.primitives import from_jax, rule_for
from jaxls._backend.numpy.stand_in import external_p
from jaxls._tracing.fingerprint import CALLS, opened

_IDENTITIES = "stop_gradient", "optimization_barrier", "copy", "copy_p"


def _listed(names: Sequence[str]) -> str:
    return "(" + "".join(f"{name}, " for name in names) + ")"


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.scope: dict[str, Any] = {"np": np}
        self._numbers = itertools.count()

    def new(self, count: int) -> list[str]:
        return [f"v{next(self._numbers)}" for _ in range(count)]

    def constant(self, value: Any) -> str:
        (name,) = self.new(1)
        self.scope[name] = value
        return name

    def write(self, depth: int, line: str) -> None:
        self.lines.append(" " * depth + line)

    def assign(self, depth: int, names: Sequence[str], values: Sequence[str]) -> None:
        changed = [(a, b) for a, b in zip(names, values, strict=True) if a != b]
        self.write(depth, " = ".join(map(_listed, zip(*changed, strict=True))) or "pass")

    def block(self, depth: int, closed: Any, inputs: Sequence[str]) -> list[str]:
        """Write the equations of a jaxpr, and give the names of its outputs."""
        jaxpr = opened(closed)
        constants = [self.constant(from_jax(a)) for a in getattr(closed, "consts", ())]
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> str:
            if isinstance(atom, core.Literal):
                return self.constant(np.array(atom.val, atom.aval.dtype)[()])  # type: ignore[attr-defined]
            return names[atom]

        for equation in jaxpr.eqns:
            outputs = self.equation(depth, equation, list(map(read, equation.invars)))
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, depth: int, equation: Any, inputs: list[str]) -> list[str]:
        name, params = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return inputs
        if name in CALLS:
            return self.block(depth, params[CALLS[name]], inputs)
        outputs = self.new(len(equation.outvars))
        if name in ("while", "cond", "scan"):
            getattr(self, f"_{name}")(depth, equation, inputs, outputs)
            return outputs
        if equation.primitive is external_p:
            rule = f"external({self.constant(params)}, {_listed(inputs)})"
        elif not isinstance(rule := rule_for(equation), str):
            rule = self.constant(rule) + _listed(inputs)
        elif rule == "{0}":
            return inputs
        target = _listed(outputs) if equation.primitive.multiple_results else outputs[0]
        self.write(depth, f"{target} = {rule.format(*inputs)}")
        return outputs

    def _while(self, depth: int, equation: Any, inputs: list[str], carry: list[str]) -> None:
        params = equation.params
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        self.assign(depth, carry, inputs[end:])
        self.write(depth, "while True:")
        (test,) = self.block(depth + 1, params["cond_jaxpr"], inputs[:split] + carry)
        is_batched = bool(params["cond_jaxpr"].out_avals[0].shape)
        self.write(depth + 1, f"if not {test}{'.any()' * is_batched}: break")
        after = self.block(depth + 1, params["body_jaxpr"], inputs[split:end] + carry)
        if is_batched:  # `vmap` has made the test an array, and finished rows must stay
            after = [
                f"np.where({test}.T, {a}.T, {b}.T).T" for a, b in zip(after, carry, strict=True)
            ]
        self.assign(depth + 1, carry, after)

    def _cond(self, depth: int, equation: Any, inputs: list[str], outputs: list[str]) -> None:
        *branches, last = equation.params["branches"]
        for number, branch in enumerate(branches):
            self.write(depth, f"{'el' * bool(number)}if {inputs[0]} <= {number}:")
            self.assign(depth + 1, outputs, self.block(depth + 1, branch, inputs[1:]))
        self.write(depth, "else:" if branches else "if True:")
        self.assign(depth + 1, outputs, self.block(depth + 1, last, inputs[1:]))

    def _scan(self, depth: int, equation: Any, inputs: list[str], outputs: list[str]) -> None:
        params, body = equation.params, opened(equation.params["jaxpr"])

        def unstacked(outer: Any, inner: Any) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        carried = unstacked(equation.outvars, body.outvars)
        end = unstacked(equation.invars, body.invars)
        carry, stacks, (row,) = outputs[:carried], outputs[carried:], self.new(1)
        self.assign(depth, carry, inputs[end - carried : end])
        for name, var in zip(stacks, equation.outvars[carried:], strict=True):
            self.write(
                depth, f"{name} = np.empty({var.aval.shape}, {self.constant(var.aval.dtype)})"
            )
        self.write(depth, f"for {row} in range({params['length']})[::{1 - 2 * params['reverse']}]:")
        rows = self.new(len(inputs) - end)
        self.assign(depth + 1, rows, [f"{name}[{row}]" for name in inputs[end:]])
        after = self.block(depth + 1, params["jaxpr"], inputs[: end - carried] + carry + rows)
        self.assign(depth + 1, carry + [f"{name}[{row}]" for name in stacks], after)


def translate(closed: Any) -> Callable[..., tuple[Any, ...]]:
    """A function of `external`, which answers for the stand-ins, and then the jaxpr's inputs."""
    writer = _Writer()
    inputs = writer.new(len(closed.in_avals))
    writer.write(0, f"def program{_listed(['external', *inputs])}:")
    writer.write(1, f"return {_listed(writer.block(1, closed, inputs))}")
    exec(compile("\n".join(writer.lines), "<jaxls solver>", "exec"), writer.scope)
    return writer.scope["program"]
