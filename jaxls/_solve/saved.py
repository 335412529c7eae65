"""The tree that users save, and its conversion to and from the loop's state.

Users restore a saved state into a template, so the keys, shapes and dtypes here can never change.
They are those of format 1, whose check worked differently. Format 2 keeps its own check in the
same fields. Arrays may have leading batch axes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, select
from jaxls._methods.protocols import Work
from jaxls._methods.steppers.trials import Outcome, Trials, no_outcome
from jaxls._problem.space import Point
from jaxls._solve.default_rule import CHECK_AGAIN, RuleState
from jaxls._solve.monitoring import History
from jaxls._solve.progress import Progress
from jaxls._solve.state import State
from jaxls._verify import survey as surveys
from jaxls.searches import Line, Trial
from jaxls.status import Status

FORMAT_VERSION = 2
_MAX_TABLE = 40  # unknowns, up to which format 1 kept two n × n tables
# The whole numbers of the check, with their widths in bits, in the three fields that hold them.
_IN_STAGE = {"stage": 5, "probes": 6, "response": 3, "opposite_response": 3, "follows_model": 2}
_IN_NUMBER = {"side": 10, "fall_side": 10, "edge_side": 10}
_IN_SIDES = {"scans": 8, "after_step": 3}
_IN_WATCH = {name: name for name in Progress._fields} | {
    "best_grad_norm": "best_size",
    "steps_without_progress": "idle",
}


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


class Survey(NamedTuple):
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
    survey: Survey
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


def _join(widths: dict[str, int], source: Any) -> Array:
    """Several small numbers, each −1 or more, as the bits of one."""
    joined = jnp.int32(0)
    for name, width in widths.items():
        joined = (joined << width) + source._asdict()[name].astype(jnp.int32) + 1
    return joined


def _split(widths: dict[str, int], joined: Array) -> dict[str, Array]:
    numbers = {}
    for name, width in reversed(widths.items()):
        numbers[name], joined = (joined & (2**width - 1)) - 1, joined >> width
    return numbers


def _where(condition: Array, yes: Any, no: Any) -> Any:
    """`select`, for a condition that has only the batch axes."""

    def leaf(a: Array, b: Array) -> Array:
        axes = tuple(range(condition.ndim, b.ndim))
        return b if a is b else jnp.where(jnp.expand_dims(condition, axes), a, b).astype(b.dtype)

    return jax.tree.map(leaf, yes, no)


def _stored_check(state: State) -> Confirmation:
    rule, survey, batch = state.rule, state.rule.survey, state.status.shape
    n = sum(math.prod(a.shape[len(batch) :]) * (1 + jnp.iscomplexobj(a)) for a in rule.start)
    flat = state.point.ambient is None
    table = jnp.zeros((*batch, n, n), rule.trigger.dtype) if flat and n <= _MAX_TABLE else None
    no = jnp.zeros_like(state.retrying)
    return Confirmation(
        start=rule.start,
        stiffness=rule.floors,
        energy=survey.noise,
        estimate=Estimate(
            step=vec.cast_like(rule.runaway, rule.start),
            residual=vec.zeros_like(rule.start),
            probes=table,
            responses=table,
        ),
        stage=_join(_IN_STAGE, survey),
        number=_join(_IN_NUMBER, survey),
        error=rule.accuracy,
        gain=survey.fall,
        negative=no,
        survey=Survey(
            higher_sides=_join(_IN_SIDES, rule),
            changed=no,
            underflows=no,
            flat_share=survey.fall_step,
        ),
        verdict=state.claim,
        best_value=survey.error,
        best_error=rule.best_distance,
        trigger=rule.trigger,
    )


def store(state: State) -> SolveState:
    trials, outcome = state.trials, state.trials.outcome
    if state.rule is not None:
        # While a claim is examined, the next search has had no trial, so its outcome has room.
        survey = state.rule.survey
        probe = Trial(step=survey.step, change=survey.first_change, slope=survey.first_slope)
        outcome = _where(
            state.has_claim, outcome._replace(trial=probe, slope_root=survey.decay), outcome
        )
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


def _loaded_check(check: Confirmation, attempt: Attempt) -> RuleState:
    blank, probe = surveys.blank(check.trigger.dtype), attempt.kept_trial
    survey = surveys.Survey(
        **_split(_IN_STAGE, check.stage),
        **_split(_IN_NUMBER, check.number),
        step=probe.step,
        first_change=probe.change,
        first_slope=probe.slope,
        noise=check.energy,
        error=check.best_value,
        fall=check.gain,
        fall_step=check.survey.flat_share,
        decay=attempt.turn,
    )
    has_claim = check.verdict != Status.RUNNING.value
    return RuleState(
        start=check.start,
        floors=check.stiffness,
        trigger=check.trigger,
        best_distance=check.best_error,
        accuracy=check.error,
        runaway=vec.each(lambda leaf: leaf != 0, check.estimate.step),
        survey=select(has_claim, vec.cast_like(survey, blank), blank),
        **_split(_IN_SIDES, check.survey.higher_sides),
    )


def _from_format_1(state: State, saved: SolveState) -> State:
    """A search goes on as it was. Any other moment becomes a new look at the saved point."""
    trials, zero = state.trials, jnp.zeros_like(state.grad_norm)
    again = trials._replace(
        line=trials.line._replace(value=zero + jnp.inf),
        made=jnp.int32(0),
        best=state.point,
        outcome=no_outcome(zero, trials.outcome.search, trials.line.slope),
    )
    state = state._replace(trials=select(trials.requested, again, trials))
    if (check := saved.confirmation) is None:
        return state
    rule = RuleState(
        start=check.start,
        floors=vec.each(lambda leaf: jnp.full_like(leaf, jnp.inf), check.stiffness),
        trigger=zero + 1,
        best_distance=zero + jnp.inf,
        scans=jnp.int32(0),
        after_step=jnp.int32(CHECK_AGAIN),
        accuracy=jnp.where(saved.status == Status.CONVERGED.value, check.error, jnp.inf),
        runaway=vec.each(lambda leaf: jnp.zeros_like(leaf, bool), check.start),
        survey=surveys.blank(zero.dtype),
    )
    return state._replace(rule=rule)


def load(saved: SolveState) -> State:
    """The state of one problem."""
    attempt, check = saved.attempt, saved.confirmation
    outcome = Outcome(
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
        claim=jnp.int32(Status.RUNNING),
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
        rule=None,
        tolerances=saved.tolerances,
        history=saved.history,
    )
    current = state
    if check is not None:
        current = state._replace(claim=check.verdict, rule=_loaded_check(check, attempt))
        untried = no_outcome(attempt.step, attempt.search, attempt.line.slope)
        outcome = select(current.has_claim, untried, outcome)
        current = current._replace(trials=state.trials._replace(outcome=outcome))
    return select(saved.version == 1, _from_format_1(state, saved), current)
