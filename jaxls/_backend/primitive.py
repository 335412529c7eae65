"""A JAX primitive that stands for a solve, so that its layout can be chosen late.

`vmap` only notes the batch, and the schedule is chosen when the program is lowered, which is when
the platform and the number of devices are known. `call_jaxpr` is its meaning as plain traced
code, which any other transformation gets.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxls._tracing.fingerprint import opened
from jaxls._tracing.trace import inside_checkify


class Target(NamedTuple):
    cpu: bool
    one_device: bool  # the compiler will not partition this code


class Plan(Protocol):
    """A function from operands to a list of arrays."""

    @property
    def jaxpr(self) -> Any:
        """One way to compute it, on any device."""

    def for_target(self, target: Target, outputs: Sequence[int]) -> Callable[..., Sequence[Any]]:
        """The best way to compute these outputs there."""

    def batched(self, operands: Sequence[Any], mapped: Sequence[bool]) -> Sequence[Any]:
        """Its outputs for each row of the operands that are `mapped`."""


class _SolvePrimitive(core.Primitive):
    multiple_results = True

    def bind(self, *operands: Any, **params: Any) -> Any:
        # Before JAX 0.12.2, `checkify` rewrites the `call_jaxpr` of a solve traced without it.
        if "subfuns" in params:
            return params["subfuns"][0].call_wrapped(*operands)
        # Later versions refuse this primitive, so `checkify` is given plain code. It also refuses
        # a batched `while_loop`, so a `vmap` inside it must first make the batch a loop of solves.
        if (traces := inside_checkify()) and "BatchTrace" not in traces:
            return _evaluate(*operands, **params)
        try:
            return super().bind(*operands, **params)
        except NotImplementedError:  # a transformation has asked for a rule that it lacks
            return _evaluate(*operands, **params)

    def is_high(self, *avals: Any, **params: Any) -> bool:
        return False  # `lower_fun` expands whatever the objective holds


_solve_p = _SolvePrimitive("jaxls_solve")


def apply(plan: Plan, *operands: Any) -> list[Any]:
    # A function's own scratch jax.Ref is removed by a pass that takes no rules from outside.
    if any("InternalMutable" in type(effect).__name__ for effect in plan.jaxpr.effects):
        return list(_evaluate(*operands, call_jaxpr=plan.jaxpr))
    outputs = tuple(range(len(plan.jaxpr.out_avals)))
    return _solve_p.bind(*operands, call_jaxpr=plan.jaxpr, plan=plan, outputs=outputs)


def pruned(jaxpr: Any, outputs: Sequence[int]) -> Any:
    """The jaxpr without the work for other outputs. It keeps all its inputs."""
    used = [number in outputs for number in range(len(jaxpr.out_avals))]
    inner = opened(jaxpr)
    inner = inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])
    inner = partial_eval.dce_jaxpr(inner, used, instantiate=True)[0]
    count = len(jaxpr.consts)
    if count:
        inner = inner.replace(constvars=inner.invars[:count], invars=inner.invars[count:])
    return core.ClosedJaxpr(inner, jaxpr.consts)


def _evaluate(*operands: Any, call_jaxpr: Any, **_: Any) -> Any:
    return core.jaxpr_as_fun(call_jaxpr)(*operands)


def _lower(context: Any, *operands: Any, call_jaxpr: Any, plan: Plan, outputs: Any) -> Any:
    devices = context.module_context.axis_context
    mesh = getattr(devices, "mesh", None)
    target = Target(
        cpu=set(context.platforms or context.module_context.platforms) == {"cpu"},
        one_device=devices.num_devices == 1
        if mesh is None
        else set(mesh.axis_names) <= set(devices.manual_axes),
    )
    return mlir.lower_fun(plan.for_target(target, outputs), multiple_results=True)(
        context, *operands
    )


def _batch(operands: Any, axes: Any, *, call_jaxpr: Any, plan: Plan, outputs: Any) -> Any:
    rows = [
        a if axis is None else jax.numpy.moveaxis(a, axis, 0)
        for a, axis in zip(operands, axes, strict=True)
    ]
    found = plan.batched(rows, [axis is not None for axis in axes])
    return [found[number] for number in outputs], [0] * len(outputs)


def _no_tangents(operands: Any, tangents: Any, **params: Any) -> Any:
    """Derivatives come from the implicit function theorem, outside."""
    outputs = _solve_p.bind(*operands, **params)
    return outputs, [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in outputs]


def _drop_unused(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # newer versions of JAX pass more before it
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    kept = [k for k, wanted in enumerate(used) if wanted]
    params = equation.params
    if not all(used):
        outputs = tuple(params["outputs"][k] for k in kept)
        params = params | {"call_jaxpr": pruned(params["call_jaxpr"], kept), "outputs": outputs}
    outvars = [equation.outvars[k] for k in kept]
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_solve_p.def_impl(_evaluate)
_solve_p.def_effectful_abstract_eval(
    lambda *_, call_jaxpr, **__: (call_jaxpr.out_avals, call_jaxpr.effects)
)
mlir.register_lowering(_solve_p, _lower)
batching.primitive_batchers[_solve_p] = _batch
ad.primitive_jvps[_solve_p] = _no_tangents
partial_eval.dce_rules[_solve_p] = _drop_unused
