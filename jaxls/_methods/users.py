"""Parts that a user wrote are traced at each call, as the objective is, so that none is stale."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.parts import options_as, part
from jaxls._linalg import vectors as vec
from jaxls._tracing.trace import Closure, example, trace
from jaxls.initial_steps import LastStep
from jaxls.searches import Line, Trial

# How many arrays like x each method of a manifold takes.
_OF_MANIFOLDS = {
    "tangent": 2,
    "inner": 3,
    "gradient": 2,
    "hessian": 4,
    "retract": 2,
    "transport": 3,
}


def _is_users(value: Any) -> bool:
    return not type(value).__module__.startswith("jaxls.")


@part
class TracedPart:
    """Stands for a part whose methods are these closures."""

    methods: dict[str, Closure]
    attributes: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        for known in ("methods", "attributes"):
            if name in vars(self).get(known, ()):
                return vars(self)[known][name]
        raise AttributeError(name)


@part
class TracedManifold(TracedPart):
    def contains(self, x: Array, tol: float | None = None) -> Array:
        return self.methods["contains"](x, tol or vec.epsilon((x,)) ** 0.5)


@part
class TracedSearch(TracedPart):
    def start(self, last: Any, line: Line, step: Array) -> Any:
        if last is None:
            return self.methods["first"](line, step)
        return self.methods["start"](last, line, step)


def traced_manifold(manifold: Any, leaf: Any) -> Any:
    if not _is_users(manifold):
        return manifold
    x = example(leaf)
    real: Any = jax.ShapeDtypeStruct((), jnp.finfo(x.dtype).dtype)
    methods = {name: trace(getattr(manifold, name), *[x] * n) for name, n in _OF_MANIFOLDS.items()}
    methods |= {"curve": trace(manifold.curve, x, x, real)}
    tolerance = vec.epsilon((x, jnp.float32(0))) ** 0.5  # the one that a solve asks with
    methods |= {"contains": trace(lambda x, _: manifold.contains(x, tolerance), x, real)}
    return TracedManifold(methods, {"is_flat": manifold.is_flat, "name": type(manifold).__name__})


def _traced_search(search: Any, real: Any) -> Any:
    count: Any = jax.ShapeDtypeStruct((), jnp.int32)
    line, trial = Line(real, real, count), Trial(real, real, real)
    if not _is_users(search):
        if not callable(schedule := getattr(search, "step", None)):
            return search
        return dataclasses.replace(search, step=trace(schedule, line.iteration))
    typed = lambda: options_as(real.dtype, search)
    first = trace(lambda *a: typed().start(None, *a), line, real)
    state = first.shapes[0]
    methods = {
        "first": first,
        "start": trace(lambda *a: typed().start(*a), state, line, real),
        "judge": trace(lambda *a: typed().judge(*a), state, line, trial),
    }
    return TracedSearch(methods, {"max_step": search.max_step, "max_trials": search.max_trials})


def _traced(value: Any, method: str, dtype: Any, *inputs: Any) -> Any:
    if not _is_users(value):
        return value
    closure = trace(lambda *a: getattr(options_as(dtype, value), method)(*a), *inputs)
    return TracedPart({method: closure}, {})


def traced_stepper(stepper: Any, x: Any) -> Any:
    """With its search, schedule, initial-step rule and modification traced, if a user's own."""
    x = example(x)
    dtype, n = vec.scalar_dtype(x), vec.dimension(x)
    real, learner = jax.ShapeDtypeStruct((), dtype), stepper.learner
    parts = {"search": _traced_search(stepper.search, real)}
    if hasattr(stepper, "initial_step"):
        last = LastStep._make([real] * len(LastStep._fields))
        parts["initial_step"] = _traced(stepper.initial_step, "suggest", dtype, last, real, real)
    if hasattr(learner, "modification"):
        system = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((n, n), (n,)))
        modification = _traced(learner.modification, "solve", dtype, *system)
        parts["learner"] = dataclasses.replace(learner, modification=modification)
    return dataclasses.replace(stepper, **parts)
