"""The tree that users save, and its conversion to and from the loop's state.

Users restore a saved state into a template, so the keys, shapes and dtypes here can never change.
They are those of format 1, whose check worked differently. Later formats keep what the
rule must remember in some of the same fields, and measure the rest again. Arrays
may have leading batch axes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._linalg.vectors import Vector
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.trials import SearchOutcome, Trials, no_outcome
from jaxls._problem.space import Point
from jaxls._solve.default_rule import CHECK_AGAIN, FINISH, RuleState
from jaxls._solve.monitoring import History
from jaxls._solve.progress import Progress
from jaxls._solve.rule import Claim, Quality
from jaxls._solve.state import State
from jaxls.searches import Line, Trial
from jaxls.status import Status

FORMAT_VERSION = 4
_MAX_TABLE = 40  # unknowns, up to which format 1 kept two n × n tables
_IN_WATCH = {name: name for name in Progress._fields} | {
    "best_grad_norm": "best_size",
    "steps_without_progress": "idle",
}


# Primal-dual steps are saved in the fields of the method of multipliers, which came first.
IN_OUTER = {
    "barrier": "error",
    "idle_steps": "stalls",
    "trigger": "rtol",
    "was_infeasible": "is_retry",
    "setbacks": "last_step",
    "root_compliance": "units",
}
_PRIMAL_DUAL = -1  # in place of a count of rounds


class Attempt(NamedTuple):
    direction: Vector
    extent: Array
    line: Line
    step: Array
    search: Any
    mode: Array  # 0 for a search
    trials: Array
    status: Array
    kept: Point
    kept_trial: Trial
    found: Array
    decrease: Array
    curvature: Array
    turn: Array
    worst: Array


class Watch(NamedTuple):
    start_value: Array
    start_length: Array
    best_value: Array
    best_size: Array
    idle: Array
    noise: Array
    failure: Array


class Estimate(NamedTuple):
    step: Vector
    residual: Vector
    probes: Array | None
    responses: Array | None


class SavedScans(NamedTuple):
    higher_sides: Array
    changed: Array
    underflows: Array
    flat_share: Array


class Confirmation(NamedTuple):
    start: Vector
    stiffness: Vector
    energy: Array
    estimate: Estimate
    stage: Array
    number: Array
    error: Array
    gain: Array
    negative: Array
    survey: SavedScans
    verdict: Array
    best_value: Array
    best_error: Array
    trigger: Array


class SolveState(NamedTuple):
    """Everything needed to resume a solve."""

    version: Array
    status: Array
    nit: Array
    nfev: Array
    work: Work
    here: Point
    grad_norm: Array
    best: Point | None
    attempt: Attempt
    direction: Any
    length: Array
    starting: Array
    retrying: Array
    watch: Watch
    confirmation: Confirmation | None
    tolerances: Array
    history: History | None


class ConstrainedState(NamedTuple):
    """Everything needed to resume a solve with constraints."""

    solve: SolveState
    outer: Any

    @property
    def version(self) -> Array:
        return self.solve.version

    @property
    def nit(self) -> Array:
        return self.solve.nit

    @property
    def direction(self) -> Any:
        return self.solve.direction


def _stored_check(state: State) -> Confirmation:
    rule, quality, batch = state.rule, state.rule.quality, state.status.shape
    n = sum(math.prod(a.shape[len(batch) :]) * (1 + jnp.iscomplexobj(a)) for a in rule.start)
    flat = state.point.ambient is None
    table = jnp.zeros((*batch, n, n), rule.trigger.dtype) if flat and n <= _MAX_TABLE else None
    unused = jnp.zeros_like(rule.trigger)
    return Confirmation(
        start=rule.start,
        stiffness=rule.floors,
        energy=unused,
        estimate=Estimate(
            step=vec.cast_like(quality.runaway, rule.start),
            residual=vec.zeros_like(rule.start),
            probes=table,
            responses=table,
        ),
        stage=rule.after_step,
        number=rule.counted,
        error=quality.accuracy,
        gain=unused,
        negative=rule.has_restarted,
        survey=SavedScans(
            higher_sides=rule.scans,
            changed=quality.verified,
            underflows=quality.is_redundant,
            flat_share=unused,
        ),
        verdict=state.claim,
        best_value=unused,
        best_error=rule.best_distance,
        trigger=rule.trigger,
    )


def store(state: State) -> SolveState:
    trials, outcome = state.trials, state.trials.outcome
    return SolveState(
        version=jnp.full_like(state.status, FORMAT_VERSION),
        status=state.status,
        nit=state.nit,
        nfev=state.nfev,
        work=state.work,
        here=state.point,
        grad_norm=state.grad_norm,
        best=state.lowest,
        attempt=Attempt(
            direction=trials.direction,
            extent=trials.direction_max,
            line=trials.line,
            step=outcome.next_step,
            search=outcome.search,
            mode=vec.count(trials.requested),
            trials=trials.made,
            status=outcome.status,
            kept=trials.best,
            kept_trial=outcome.trial,
            found=outcome.found,
            decrease=outcome.decrease,
            curvature=outcome.curvature,
            turn=outcome.slope_root,
            worst=outcome.nonfinite_sign,
        ),
        direction=state.memory,
        length=trials.direction_norm,
        starting=state.starting,
        retrying=state.retrying,
        watch=Watch(**{old: state.progress._asdict()[new] for new, old in _IN_WATCH.items()}),
        confirmation=None if state.rule is None else _stored_check(state),
        tolerances=state.tolerances,
        history=state.history,
    )


def _loaded_rule(check: Confirmation) -> RuleState:
    return RuleState(
        start=check.start,
        floors=check.stiffness,
        trigger=check.trigger,
        best_distance=check.best_error,
        scans=check.survey.higher_sides,
        after_step=check.stage,
        counted=check.number,
        has_restarted=check.negative,
        quality=Quality(
            accuracy=check.error,
            verified=check.survey.changed,
            is_redundant=check.survey.underflows,
            runaway=vec.each(lambda leaf: leaf != 0, check.estimate.step),
        ),
    )


def _as_measured(accuracy: Array, quality: Quality) -> Quality:
    """Earlier formats knew an accuracy only if their check had finished."""
    return quality._replace(
        accuracy=accuracy, verified=jnp.isfinite(accuracy), is_redundant=jnp.asarray(False)
    )


def _from_format_3(state: State) -> State:
    """Its number after `FINISH` meant giving up. Its half-made check begins again."""
    if (rule := state.rule) is None:
        return state
    ending = state.trials.requested & (rule.after_step >= FINISH)
    verdict = vec.first_of(
        (ending & (rule.after_step == FINISH), Status.CONVERGED),
        (ending, Status.PRECISION_EXHAUSTED),
        otherwise=state.progress.failure,
    )
    return state._replace(
        rule=rule._replace(after_step=jnp.minimum(rule.after_step, FINISH), counted=jnp.int32(0)),
        progress=state.progress._replace(failure=verdict),
    )


def _from_format_2(state: State) -> State:
    """It kept a claim as a status, and a half-made check in spare bits. That check begins again."""
    if (rule := state.rule) is None:
        return state
    claim = vec.first_of(
        (state.claim == Status.RUNNING.value, Claim.NONE),
        (state.claim == Status.CONVERGED.value, Claim.SHORT),
        otherwise=Claim.ENDING,
    )
    # One number held both counts, each plus 1, with `after_step` in the lowest three bits.
    rule = rule._replace(
        scans=(rule.scans >> 3) - 1,
        after_step=(rule.scans & 7) - 1,
        counted=jnp.int32(0),
        has_restarted=jnp.asarray(False),
        quality=_as_measured(rule.quality.accuracy, rule.quality),
    )
    # During a check, the next search's outcome held the check's last probe.
    trials, outcome = state.trials, state.trials.outcome
    untried = no_outcome(outcome.next_step, outcome.search, trials.line.slope)
    trials = trials._replace(outcome=select(claim != Claim.NONE.value, untried, outcome))
    return state._replace(claim=claim, rule=rule, trials=trials)


def _from_format_1(state: State) -> State:
    """A search goes on as it was. Any other moment becomes a new look at the saved point."""
    trials, zero = state.trials, jnp.zeros_like(state.grad_norm)
    again = trials._replace(
        line=trials.line._replace(value=zero + jnp.inf),
        made=jnp.int32(0),
        best=state.point,
        outcome=no_outcome(zero, trials.outcome.search, trials.line.slope),
    )
    state = state._replace(trials=select(trials.requested, again, trials))
    if (rule := state.rule) is None:
        return state
    accuracy = jnp.where(state.status == Status.CONVERGED.value, rule.quality.accuracy, jnp.inf)
    quality = rule.quality._replace(runaway=vec.zeros_like(rule.quality.runaway))
    rule = RuleState(
        start=rule.start,
        floors=vec.each(lambda leaf: jnp.full_like(leaf, jnp.inf), rule.floors),
        trigger=zero + 1,
        best_distance=zero + jnp.inf,
        scans=jnp.int32(0),
        after_step=jnp.int32(CHECK_AGAIN),
        counted=jnp.int32(0),
        has_restarted=jnp.asarray(False),
        quality=_as_measured(accuracy, quality),
    )
    return state._replace(claim=jnp.int32(Claim.NONE), rule=rule)


def load(saved: SolveState) -> State:
    """The state of one problem."""
    attempt, check = saved.attempt, saved.confirmation
    outcome = SearchOutcome(
        next_step=attempt.step,
        search=attempt.search,
        status=attempt.status,
        trial=attempt.kept_trial,
        found=attempt.found,
        decrease=attempt.decrease,
        curvature=attempt.curvature,
        slope_root=attempt.turn,
        nonfinite_sign=attempt.worst,
    )
    state = State(
        status=saved.status,
        claim=jnp.int32(Claim.NONE) if check is None else check.verdict,
        nit=saved.nit,
        nfev=saved.nfev,
        work=saved.work,
        point=saved.here,
        grad_norm=saved.grad_norm,
        lowest=saved.best,
        trials=Trials(
            direction=attempt.direction,
            direction_max=attempt.extent,
            direction_norm=saved.length,
            line=attempt.line,
            requested=attempt.mode != 0,
            made=attempt.trials,
            best=attempt.kept,
            outcome=outcome,
        ),
        memory=saved.direction,
        retrying=saved.retrying,
        progress=Progress(**{new: saved.watch._asdict()[old] for new, old in _IN_WATCH.items()}),
        rule=None if check is None else _loaded_rule(check),
        tolerances=saved.tolerances,
        history=saved.history,
    )
    later = select(saved.version == 2, _from_format_2(state), state)
    later = select(saved.version <= 3, _from_format_3(later), later)
    return select(saved.version == 1, _from_format_1(state), later)


def store_constrained(both: tuple[State, Any]) -> ConstrainedState:
    return ConstrainedState(solve=store(both[0]), outer=both[1])


def store_primal_dual(state: State, outer: Any, lengths: Vector, **named: Array) -> Any:
    """A state and a round that have yet to begin, with the lengths and the fields of `IN_OUTER`."""
    renamed = {old: named[new] for new, old in IN_OUTER.items()}
    state = state._replace(trials=state.trials._replace(direction=lengths))
    return state, outer._replace(rounds=jnp.int32(_PRIMAL_DUAL), **renamed)


def load_primal_dual(saved: SolveState, outer: Any) -> dict[str, Any]:
    named = {new: getattr(outer, old) for new, old in IN_OUTER.items()}
    return named | {"lengths": saved.attempt.direction}


def is_primal_dual(outer: Any) -> Array:
    return outer.rounds == _PRIMAL_DUAL
