"""Run a function of a problem through NumPy, calling the user's functions compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxls._backend.cache import jitted
from jaxls._backend.numpy.primitives import from_jax
from jaxls._backend.numpy.stand_in import (
    InPython,
    StandIn,
    StandInForPart,
    StandInForSquares,
    outputs_of,
)
from jaxls._backend.numpy.translate import translate
from jaxls._core.parts import MAX_COMPILED, Skeleton, split
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import tracing_for
from jaxls._methods.models.gauss_newton import MAX_HELD, square_root_of_gram
from jaxls._problem.objective import Objective
from jaxls._problem.squares import SumOfSquares
from jaxls._tracing.trace import Closure, programs_in

# Up to here, even unoptimized code takes less time than NumPy spends around each call.
_UNOPTIMIZED_ENTRIES = 2**16
_OF_MATRICES = "hessian", "columns", "mended_columns", "mended_gradient"


def _method(skeleton: Skeleton, name: str, options: Any, data: Any, x: Any, *rest: Any) -> Any:
    objective = skeleton.fill(data)
    if isinstance(objective, Closure):  # x holds all of its inputs
        return objective(x) if name == "call" else jax.vjp(objective, x)[1](*rest)
    method = getattr(objective, name)
    if name in ("product", "gram"):
        return method(x)(*rest)
    if name.endswith("columns") and vec.dimension(x) * objective.rows > MAX_HELD:
        return square_root_of_gram(objective.gram(x), x)
    return method(x, *rest, *options)


def square_factor(columns: np.ndarray) -> np.ndarray:
    """An n × n matrix whose rows have the same products. Entries that are not finite count as 0."""
    factor = np.zeros((len(columns),) * 2, columns.dtype)
    triangle: Any = np.linalg.qr(np.where(np.isfinite(columns), columns, 0).T, "r")
    factor[:, : len(triangle)] = triangle.T
    return factor


@functools.lru_cache(MAX_COMPILED)
def _entries(skeleton: Skeleton) -> float:
    objective = skeleton.fill([0] * len(skeleton.statics))
    return sum(program.entries for program in programs_in(objective))


def _compiled(objective: Objective | Closure, x: Any) -> Callable[..., Any]:
    """Each method is compiled when the solve first asks for it."""
    skeleton, data = split(objective)
    on_device = functools.cache(lambda: jax.device_put(data))

    @functools.cache
    def method(name: str, options: Any) -> Any:
        passes = vec.dimension(x) if name in _OF_MATRICES else 1
        entries = passes * _entries(skeleton)
        return jitted(_method, skeleton, name, options, optimized=entries > _UNOPTIMIZED_ENTRIES)

    return lambda name, *inputs, options=(): method(name, options)(on_device(), *inputs)


def _stand_in(objective: Any, number: int, x: Any) -> StandIn | StandInForPart:
    if isinstance(objective, Closure):
        return StandInForPart(number, outputs_of(objective.shapes))
    if isinstance(objective, InPython):
        return dataclasses.replace(objective.stand_in, number=number)
    shared = number, outputs_of(objective.shapes), objective.why_no_curvature(x), 0.0, 0.0
    if isinstance(objective, SumOfSquares):
        return StandInForSquares(*shared, objective.is_robust, objective.can_mend(x))
    return StandIn(*shared)


def _as_numpy(operand: Any) -> Any:
    if type(operand) in (bool, int, float, complex):
        return jax.dtypes.canonicalize_dtype(type(operand)).type(operand)
    value = from_jax(operand)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return value if value.dtype == dtype else value.astype(dtype)


@functools.lru_cache(MAX_COMPILED)
def _translated(function: Any, skeleton: Skeleton, types: Any, x64: bool) -> tuple[Any, Any]:
    examples = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
    traced = jax.make_jaxpr(lambda *a: function(*skeleton.fill(a)), return_shape=True)
    with tracing_for(cpu=True):
        closed, shapes = traced(*examples)
    return translate(closed), jax.tree.structure(shapes)


class NumpyEngine:
    """Calls `function(subject, *inputs)`, where `subject` is a tree that holds objectives of x."""

    def __init__(self, subject: Any, x: Any) -> None:
        self._answers: list[Callable[..., Any]] = []
        self.calls = 0  # of the objectives
        is_users = lambda node: isinstance(node, Objective | Closure)

        def replaced(node: Any) -> Any:
            if not is_users(node):
                return node
            self._answers.append(node.answer if isinstance(node, InPython) else _compiled(node, x))
            return _stand_in(node, len(self._answers) - 1, x)

        subject = jax.tree.map(replaced, subject, is_leaf=is_users)
        self._skeleton, operands = split(subject)
        self._subject = self._skeleton.fill(map(_as_numpy, operands))

    def _external(self, params: dict[str, Any], operands: tuple[Any, ...]) -> list[Any]:
        number, method, tree, options = params["request"]
        self.calls += method not in ("call", "pull")
        answer = self._answers[number](method, *tree.unflatten(operands), options=options)
        if method.endswith("columns"):
            factor = square_factor(columns := np.asarray(answer))
            if method == "columns":  # the solver mends what it sees is spoiled
                factor[~np.isfinite(columns).all(1)] = np.nan
            return [factor]
        return list(map(from_jax, jax.tree.leaves(answer)))

    def bound(self, function: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
        """The function, for any inputs with the shapes of these."""
        skeleton, operands = split((self._subject, *inputs))
        operands = list(map(_as_numpy, operands))
        types = tuple((a.shape, a.dtype) for a in operands)
        program, tree = _translated(function, skeleton, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        own = operands[: self._skeleton.statics.count(None)]

        def call(*leaves: Any) -> Any:
            with np.errstate(all="ignore"):
                return tree.unflatten(program(self._external, *own, *leaves))

        return lambda *new: call(*(jax.tree.leaves(new) if new else operands[len(own) :]))

    def __call__(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return self.bound(function, *inputs)()
