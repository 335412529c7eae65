"""How a solve, or a batch of them, is laid out on the device that it is lowered for."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxls._backend import kernel, sharding
from jaxls._backend.layouts import OfOperands, in_groups, in_one_kernel, one_by_one, side_by_side
from jaxls._backend.primitive import Target, apply, pruned
from jaxls._backend.stages import Problems, in_stages
from jaxls._core.parts import MAX_COMPILED, Skeleton, part
from jaxls._linalg import vectors as vec
from jaxls._linalg.target import default_is_cpu, tracing_for
from jaxls._solve import solve
from jaxls._tracing.effects import calls_the_host, checks_errors, uses_a_named_axis
from jaxls._tracing.fingerprint import equations, opened
from jaxls._tracing.trace import mesh_of

_LOG = logging.getLogger("jaxls")
SCHEDULES = ("auto", "map", "lanes", "vmap")
_CPU_LANES = 128
_QUEUED = 32  # problems for each lane of a CPU, whose states wait in memory
_MOST_BYTES = 2**32  # for the problems side by side on an accelerator
_ARRAYS_AT_ONCE = 8  # a solve holds about this many arrays as large as its largest
# What these give may be shared data, which is not held for each problem.
_PASSED_ON = "transpose", "reshape", "convert_element_type", "stop_gradient", "copy", "jit"
_SHARED_ENTRIES = 2**15  # from which one product with shared data beats many
_DISPATCHED_ENTRIES = 1024  # up to which an operation costs less than its dispatch


@part
class Schedule:
    kind: str = "auto"
    lanes: int | None = None
    single_kernel: bool = True


def _only(outputs: Sequence[int], function: OfOperands) -> OfOperands:
    """These outputs of `function`, without the work for the others."""
    return lambda *a: core.jaxpr_as_fun(pruned(jax.make_jaxpr(function)(*a), outputs))(*a)


class _Batchable:
    jaxpr: Any

    def __repr__(self) -> str:
        return type(self).__name__

    def batched(self, operands: Sequence[Any], mapped: Sequence[bool]) -> Sequence[Any]:
        rows = [a for a, is_mapped in zip(operands, mapped, strict=True) if is_mapped]
        if spread := [a for a in rows if sharding.spec_of(a)[0]]:
            each = one_by_one(core.jaxpr_as_fun(self.jaxpr), mapped)
            return sharding.gathered(each, jax.typeof(spread[0]).sharding, operands, mapped)
        each = one_by_one(lambda *row: apply(self, *row), mapped)  # type: ignore[arg-type]
        return apply(
            Many(self, mapped, rows[0].shape[0], jax.make_jaxpr(each)(*operands)), *operands
        )

    def is_one_kernel(self, target: Target) -> bool:
        return False

    def for_target(self, target: Target, outputs: Sequence[int]) -> OfOperands:
        raise NotImplementedError

    def together(self, levels: Sequence["Many"], target: Target) -> OfOperands | None:
        """How to solve nested batches of these side by side, or None to solve them one by one."""
        raise NotImplementedError


@dataclasses.dataclass(eq=False, repr=False)
class One(_Batchable):
    function: Callable[[Any], Any]  # of the filled skeleton
    skeleton: Skeleton
    schedule: Schedule
    jaxpr: Any
    traced_for_cpu: bool

    @property
    def _call(self) -> Any:
        return self.skeleton.fill(self.jaxpr.in_avals)

    def _function(self, cpu: bool) -> OfOperands:
        if cpu == self.traced_for_cpu or calls_the_host(self.jaxpr):
            return core.jaxpr_as_fun(self.jaxpr)

        def again(*operands: Any) -> Sequence[Any]:
            with tracing_for(cpu):
                return jax.tree.leaves(self.function(self.skeleton.fill(operands)))

        return again

    def is_one_kernel(self, target: Target) -> bool:
        allowed = self.schedule.single_kernel and target.cpu and target.one_device
        return allowed and self.traced_for_cpu and kernel.fits_one_kernel(self.jaxpr)

    def for_target(self, target: Target, outputs: Sequence[int]) -> OfOperands:
        if target.cpu != self.traced_for_cpu:
            return _only(outputs, self._function(target.cpu))
        jaxpr = pruned(self.jaxpr, outputs)
        if not self.is_one_kernel(target):
            return core.jaxpr_as_fun(jaxpr)
        return kernel.as_one_kernel(core.jaxpr_as_fun(jaxpr))

    def _sizes_made(self, ignored: Collection[str] = ()) -> list[Any]:
        every = (e for e in equations(opened(self.jaxpr)) if e.primitive.name not in ignored)
        return [getattr(v.aval, "size", 0) for e in every for v in e.outvars]

    def _kind(self, levels: Sequence["Many"], target: Target, may_raise: bool) -> str:
        if self.schedule.kind != "auto":
            return self.schedule.kind
        if isinstance(self._call.loop, solve.Continued) and may_raise:
            return "map"  # all are in doubt, and the stages would finish those one by one
        if not target.cpu:
            return "lanes"
        if may_raise:  # an ODE solver takes minutes to compile side by side
            return "map"
        learner = self._call.stepper.learner
        # Side by side, all problems pay when one needs eigenvalues, or a round of multipliers.
        has_dear_branches = not isinstance(self._call.loop, solve.Rounds) or (
            learner.dense and learner.uses_hessian
        )
        if has_dear_branches or len(levels) > 1 or self.is_one_kernel(target):
            return "map"
        inputs = zip(self.jaxpr.in_avals, levels[0].mapped, strict=True)
        shared, made = [a.size for a, is_mapped in inputs if not is_mapped], self._sizes_made()
        if not all(map(vec.is_known, shared + made)):
            return "map"
        # Side by side, problems share the cost of dispatch, and products with shared data.
        together = max(shared, default=0) >= _SHARED_ENTRIES or max(made) <= _DISPATCHED_ENTRIES
        return "lanes" if together else "map"

    def _lanes(self, target: Target) -> int:
        if self.schedule.lanes or target.cpu:
            return self.schedule.lanes or _CPU_LANES
        largest = max(filter(vec.is_known, self._sizes_made(_PASSED_ON)))
        entry = vec.scalar_dtype(self._call.x0).itemsize
        return max(_MOST_BYTES // (_ARRAYS_AT_ONCE * entry * largest), 1)

    def together(self, levels: Sequence["Many"], target: Target) -> OfOperands | None:
        may_raise, shape = checks_errors(self.jaxpr), tuple(many.size for many in levels)
        kind, size = self._kind(levels, target, may_raise), math.prod(shape)
        _LOG.debug("A batch of shape %s gets the schedule %r.", shape, kind)
        if kind == "map":
            return None
        lanes = size if kind == "vmap" else self._lanes(target)
        is_plain = kind == "vmap" or (target.cpu and not vec.exceeds(size, lanes))
        if not vec.is_known(size) or (is_plain and not may_raise):
            nest = lambda function, many: side_by_side(function, many.mapped)
            return functools.reduce(nest, reversed(levels), self._function(target.cpu))
        flags = [many.mapped for many in levels]
        mapped = [any(own) for own in zip(*flags, strict=True)]

        def staged(rows: list[Any]) -> Any:
            with tracing_for(target.cpu):
                return in_stages(Problems(self.skeleton, rows, mapped, may_raise), lanes)

        queued = _QUEUED if target.cpu and not may_raise else 1
        return in_groups(staged, flags, shape, lanes * queued)


@dataclasses.dataclass(eq=False, repr=False)
class Many(_Batchable):
    each: _Batchable
    mapped: Sequence[bool]
    size: Any
    jaxpr: Any  # one by one

    def for_target(self, target: Target, outputs: Sequence[int]) -> OfOperands:
        apart = self.size == 0 or calls_the_host(self.jaxpr)
        function = None if apart else self.each.together([self], target)
        if function is not None:
            return _only(outputs, function)
        if not apart and vec.is_known(self.size) and self.each.is_one_kernel(target):
            return in_one_kernel(self.each.for_target(target, outputs), self.mapped, self.size)
        return core.jaxpr_as_fun(pruned(self.jaxpr, outputs))

    def together(self, levels: Sequence["Many"], target: Target) -> OfOperands | None:
        return None if self.size == 0 else self.each.together([*levels, self], target)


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
