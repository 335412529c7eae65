"""How a solve, or a batch of them, is laid out on the device that it is lowered for."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxls._backend import kernel, sharding
from jaxls._backend.lanes import in_lanes
from jaxls._backend.primitive import Target, apply, pruned
from jaxls._core.parts import MAX_COMPILED, Skeleton, part
from jaxls._core.target import default_is_cpu, tracing_for
from jaxls._linalg import vectors as vec
from jaxls._solve import solve
from jaxls._tracing.fingerprint import equations, opened
from jaxls._tracing.trace import mesh_of

SCHEDULES = ("auto", "map", "lanes", "vmap")
_CPU_LANES, _ACCELERATOR_LANES = 128, 4096
_SHARED_ENTRIES = 2**15  # from which one product with shared data beats many
_DISPATCHED_ENTRIES = 1024  # up to which an operation costs less than its dispatch

Function = Callable[..., Sequence[Any]]


@part
class Schedule:
    kind: str = "auto"
    lanes: int | None = None
    single_kernel: bool = True


def _only(outputs: Sequence[int], function: Function) -> Function:
    """These outputs of `function`, without the work for the others."""
    return lambda *a: core.jaxpr_as_fun(pruned(jax.make_jaxpr(function)(*a), outputs))(*a)


def _one_by_one(function: Function, mapped: Sequence[bool]) -> Function:
    def each(*operands: Any) -> Any:
        def one(rows: list[Any]) -> Any:
            remaining = iter(rows)
            return function(
                *(next(remaining) if b else a for a, b in zip(operands, mapped, strict=True))
            )

        return lax.map(one, [a for a, b in zip(operands, mapped, strict=True) if b])

    return each


def _in_one_kernel(function: Function, mapped: Sequence[bool], size: int) -> Function:
    """As `_one_by_one`, with the loop in the kernel, so that no problem pays for a dispatch."""

    def one(k: Any, operands: Sequence[Any]) -> Sequence[Any]:
        row = lambda a: lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)
        return function(*(row(a) if b else a for a, b in zip(operands, mapped, strict=True)))

    def fill(*arrays: Any) -> list[Any]:
        def write(k: Any, outputs: list[Any]) -> list[Any]:
            return [
                lax.dynamic_update_index_in_dim(a, new, k, 0, allow_negative_indices=False)
                for a, new in zip(outputs, one(k, arrays[: len(mapped)]), strict=True)
            ]

        return lax.fori_loop(0, size, write, list(arrays[len(mapped) :]))

    def each(*operands: Any) -> list[Any]:
        # Made outside, as XLA would share the work of a large array among threads.
        outputs = [jnp.zeros((size, *a.shape), a.dtype) for a in jax.eval_shape(one, 0, operands)]
        return kernel.as_one_kernel(fill)(*operands, *outputs)

    return each


def _side_by_side(function: Function, mapped: Sequence[bool]) -> Function:
    return jax.vmap(function, tuple(0 if is_mapped else None for is_mapped in mapped))


def calls_the_host(jaxpr: Any) -> bool:
    """Side by side, a finished problem would go on calling it, and with numbers of no meaning."""
    return bool(jaxpr.effects) or any(
        "callback" in e.primitive.name for e in equations(opened(jaxpr))
    )


class _Plan:
    jaxpr: Any

    def __repr__(self) -> str:
        return type(self).__name__

    def batched(self, operands: Sequence[Any], mapped: Sequence[bool]) -> Sequence[Any]:
        rows = [a for a, is_mapped in zip(operands, mapped, strict=True) if is_mapped]
        if spread := [a for a in rows if sharding.spec_of(a)[0]]:
            each = _one_by_one(core.jaxpr_as_fun(self.jaxpr), mapped)
            return sharding.gathered(each, jax.typeof(spread[0]).sharding, operands, mapped)
        each = _one_by_one(lambda *row: apply(self, *row), mapped)  # type: ignore[arg-type]
        return apply(
            Many(self, mapped, rows[0].shape[0], jax.make_jaxpr(each)(*operands)), *operands
        )

    def is_one_kernel(self, target: Target) -> bool:
        return False

    def for_target(self, target: Target, outputs: Sequence[int]) -> Function:
        raise NotImplementedError

    def together(self, many: "Many", target: Target) -> Function | None:
        """How to solve a batch of these side by side, or None to solve them one by one."""
        raise NotImplementedError


@dataclasses.dataclass(eq=False, repr=False)
class One(_Plan):
    function: Callable[[Any], Any]  # of the filled skeleton
    skeleton: Skeleton
    schedule: Schedule
    jaxpr: Any
    traced_for_cpu: bool

    @property
    def _call(self) -> Any:
        return self.skeleton.fill(self.jaxpr.in_avals)

    @property
    def _refills(self) -> bool:
        """Whether a lane can take a new problem as soon as its own has ended."""
        return isinstance(self._call.loop, solve.Rounds)

    def _function(self, cpu: bool) -> Function:
        if cpu == self.traced_for_cpu or calls_the_host(self.jaxpr):
            return core.jaxpr_as_fun(self.jaxpr)

        def again(*operands: Any) -> Sequence[Any]:
            with tracing_for(cpu):
                return jax.tree.leaves(self.function(self.skeleton.fill(operands)))

        return again

    def is_one_kernel(self, target: Target) -> bool:
        allowed = self.schedule.single_kernel and target.cpu and target.one_device
        return allowed and self.traced_for_cpu and kernel.fits_one_kernel(self.jaxpr)

    def for_target(self, target: Target, outputs: Sequence[int]) -> Function:
        if target.cpu != self.traced_for_cpu:
            return _only(outputs, self._function(target.cpu))
        jaxpr = pruned(self.jaxpr, outputs)
        if not self.is_one_kernel(target):
            return core.jaxpr_as_fun(jaxpr)
        return kernel.as_one_kernel(core.jaxpr_as_fun(jaxpr))

    def _kind(self, many: "Many", target: Target) -> str:
        if self.schedule.kind != "auto":
            return self.schedule.kind
        if not target.cpu:
            return "lanes"
        learner = self._call.stepper.learner
        # Side by side, every problem pays for each rare branch: an indefinite Hessian's
        # eigenvalues, or another round of multipliers.
        if not self._refills or (learner.dense and learner.uses_hessian):
            return "map"
        inputs = zip(self.jaxpr.in_avals, many.mapped, strict=True)
        shared = [aval.size for aval, is_mapped in inputs if not is_mapped]
        made = [
            getattr(v.aval, "size", 0) for e in equations(opened(self.jaxpr)) for v in e.outvars
        ]
        if self.is_one_kernel(target) or not all(map(vec.is_known, shared + made)):
            return "map"
        # Side by side, problems share the cost of dispatch, and products with shared data.
        together = max(shared, default=0) >= _SHARED_ENTRIES or max(made) <= _DISPATCHED_ENTRIES
        return "lanes" if together else "map"

    def together(self, many: "Many", target: Target) -> Function | None:
        kind = self._kind(many, target)
        lanes = self.schedule.lanes or (_CPU_LANES if target.cpu else _ACCELERATOR_LANES)
        if kind == "map":
            return None
        if kind == "vmap" or not self._refills or not vec.exceeds(many.size, lanes):
            return _side_by_side(self._function(target.cpu), many.mapped)

        def refilled(*operands: Any) -> Sequence[Any]:
            with tracing_for(target.cpu):
                result = in_lanes(self.skeleton, operands, many.mapped, many.size, lanes)
            return jax.tree.leaves(result)

        return refilled


@dataclasses.dataclass(eq=False, repr=False)
class Many(_Plan):
    each: _Plan
    mapped: Sequence[bool]
    size: Any
    jaxpr: Any  # one by one

    def for_target(self, target: Target, outputs: Sequence[int]) -> Function:
        apart = self.size == 0 or calls_the_host(self.jaxpr)
        function = None if apart else self.each.together(self, target)
        if function is not None:
            return _only(outputs, function)
        if not apart and vec.is_known(self.size) and self.each.is_one_kernel(target):
            return _in_one_kernel(self.each.for_target(target, outputs), self.mapped, self.size)
        return core.jaxpr_as_fun(pruned(self.jaxpr, outputs))

    def together(self, many: "Many", target: Target) -> Function | None:
        inner = None if target.cpu or self.size == 0 else self.each.together(self, target)
        return inner and _side_by_side(inner, many.mapped)


def uses_a_named_axis(jaxpr: Any) -> bool:
    """A collective belongs to the `vmap` that names its axis, which has ended before lowering."""
    names = {
        getattr(effect, "name", None) for effect in jaxpr.effects if "Axis" in str(type(effect))
    }
    names |= {a for e in equations(jaxpr) for a in e.params.get("axes", ()) if isinstance(a, str)}
    names |= {e.params["axis_name"] for e in equations(jaxpr) if e.primitive.name == "axis_index"}
    return bool(names)


def scheduled(
    function: Callable[[Any], Any], skeleton: Skeleton, operands: Sequence[Any], schedule: Schedule
) -> Any:
    """`function` of the filled skeleton, laid out when the program is lowered."""
    # A guess. If it is wrong, the function is traced again then.
    cpu = default_is_cpu()
    with mesh_of(operands), tracing_for(cpu):
        traced = jax.make_jaxpr(lambda *a: function(skeleton.fill(a)), return_shape=True)
        jaxpr, shapes = traced(*operands)
    if vec.is_explicitly_sharded(operands):
        schedule = dataclasses.replace(schedule, single_kernel=False)
    if uses_a_named_axis(jaxpr):
        outputs = core.jaxpr_as_fun(jaxpr)(*operands)
    else:
        outputs = apply(One(function, skeleton, schedule, jaxpr, cpu), *operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@functools.lru_cache(MAX_COMPILED)
def _refusals(skeleton: Skeleton) -> set[Schedule]:
    return set()


def with_fallback(
    skeleton: Skeleton, schedule: Schedule, attempt: Callable[[Schedule], Any]
) -> Any:
    """If XLA cannot compile the solve as one kernel, do without, now and from now on."""
    refused = _refusals(skeleton)
    plain = dataclasses.replace(schedule, single_kernel=False)
    if schedule in refused or schedule == plain:
        return attempt(plain)
    try:
        return attempt(schedule)
    except jax.errors.JaxRuntimeError as error:
        if "callback" in str(error).lower():  # the user's function raised, so it had compiled
            raise
    result = attempt(plain)
    refused.add(schedule)
    return result
