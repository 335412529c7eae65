"""A traced function as instructions that hold no data, and that compare by structure.

Values are numbered, and the bodies of loops and branches share the numbers of what surrounds
them. `recording.py` makes programs.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import source_info_util

from jaxls._tracing.fingerprint import Unkeyed

Values = dict[int, Any]


class Constant(NamedTuple):
    """A literal that is compiled in."""

    key: Hashable
    value: Unkeyed


class Entry(NamedTuple):
    """A literal that has become data: one entry of an array of them."""

    array: int
    position: int


Name = int | Constant | Entry


class Block(NamedTuple):
    inputs: tuple[int, ...]
    instructions: tuple["Instruction", ...]
    outputs: tuple[Name, ...]


class Instruction(NamedTuple):
    operation: Callable[["Instruction", Values, list[Any]], Sequence[Any]]
    inputs: tuple[Name, ...]
    outputs: tuple[int, ...]
    blocks: tuple[Block, ...]
    key: Hashable  # of the primitive, its parameters and its context
    equation: Unkeyed  # without its variables, and without the parameters that are now blocks


def _read(values: Values, name: Name) -> Any:
    if isinstance(name, Constant):
        return name.value.value
    if isinstance(name, Entry):
        return lax.index_in_dim(values[name.array], name.position, keepdims=False)
    return values[name]


def run(block: Block, outer: Values, *inputs: Any) -> list[Any]:
    values = outer | dict(zip(block.inputs, inputs, strict=True))
    for step in block.instructions:
        equation = step.equation.value
        source = equation.source_info
        stack = source_info_util.current_name_stack() + source.name_stack
        operands = [_read(values, name) for name in step.inputs]
        with (
            source_info_util.user_context(source.traceback, name_stack=stack),
            equation.ctx.manager,
        ):
            values.update(zip(step.outputs, step.operation(step, values, operands), strict=True))
    return [_read(values, name) for name in block.outputs]


def bind(step: Instruction, values: Values, operands: list[Any]) -> Sequence[Any]:
    primitive, params = step.equation.value.primitive, step.equation.value.params
    outputs = primitive.bind(*operands, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def scan(step: Instruction, values: Values, operands: list[Any]) -> Sequence[Any]:
    options = dict(step.equation.value.params)
    split = options.pop("carried")

    def body(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(step.blocks[0], values, *carry, *rows)
        return outputs[:split], outputs[split:]

    carry, stacked = lax.scan(body, operands[:split], operands[split:], **options)
    return [*carry, *stacked]


def while_loop(step: Instruction, values: Values, operands: list[Any]) -> Sequence[Any]:
    test, body = step.blocks
    return lax.while_loop(
        lambda carry: run(test, values, *carry)[0],
        lambda carry: run(body, values, *carry),
        operands,
    )


def switch(step: Instruction, values: Values, operands: list[Any]) -> Sequence[Any]:
    return lax.switch(operands[0], [functools.partial(run, b, values) for b in step.blocks])


def checkpoint(step: Instruction, values: Values, operands: list[Any]) -> Sequence[Any]:
    body = functools.partial(run, step.blocks[0], values)
    return jax.checkpoint(body, **step.equation.value.params)(*operands)


class Program:
    """A function of its data and then its arguments."""

    def __init__(self, block: Block, out_shapes: Any, has_rules: bool) -> None:
        self.block = block
        self.out_shapes = out_shapes
        self.has_rules = has_rules  # of `custom_jvp` or `custom_vjp`, which no key can describe
        shapes, self.out_tree = jax.tree.flatten(out_shapes)
        self._key = block, self.out_tree, tuple((a.shape, a.dtype) for a in shapes)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and other._key == self._key)

    def __call__(self, *inputs: Any) -> Any:
        return jax.tree.unflatten(self.out_tree, run(self.block, {}, *inputs))
