"""The default stopping rule: a solve that seems to have settled must prove it.

A method's own steps can be tiny far from a minimum. So the driver measures the true curvature by
differences of gradients, through the same call site as any trial:

1. Two random probes give each variable's stiffness.
2. Conjugate probes give Newton's step. If it is under √ε of every variable's size, x has settled.
   Otherwise the solve takes that step and goes on, for as long as that makes progress.
3. Variables that f no longer feels are moved a long way, to tell a minimum from a plateau.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors as vec
from jaxls._core.vectors import Vector, first_of, ratio, select
from jaxls._drivers import attempt as attempts
from jaxls._drivers import newton_probe, plateau
from jaxls._drivers.attempt import Attempt
from jaxls._drivers.newton_probe import Estimate
from jaxls._drivers.plateau import Survey
from jaxls._drivers.problem import Point, Problem
from jaxls.status import SearchStatus, Status

_STIFFNESS, _NEWTON, _SIDES = range(3)
_STIFFNESS_PROBES = 2


class Confirmation(NamedTuple):
    start: Vector
    stiffness: Vector  # about the Hessian's diagonal; 0 until measured
    energy: Array  # about x·Hx
    estimate: Estimate
    stage: Array
    number: Array  # of the probe within its stage
    error: Array  # of x, relative, as far as the probes resolve it
    gain: Array  # the decrease that the resolved part of Newton's step predicts
    negative: Array  # curvature was seen
    survey: Survey
    verdict: Array  # the status to end with
    best_value: Array  # at the last confirmation
    best_error: Array
    trigger: Array  # the relative step that begins a confirmation


def initial(problem: Problem, x: Vector) -> Confirmation:
    zero, no, none = jnp.zeros((), vec.scalar_dtype(x)), jnp.asarray(False), jnp.int32(0)
    stiffness = vec.zeros_like(problem.space.magnitudes(x, x))
    return Confirmation(
        x, stiffness, zero, newton_probe.empty(problem.space, x), none, none, zero + jnp.nan, zero,
        no, plateau.blank(zero), none, zero + jnp.inf, zero + jnp.inf,
        zero + problem.epsilon(x) ** 0.5,
    )  # fmt: skip


def _sizes(problem: Problem, x: Vector, state: Confirmation) -> Vector:
    """What each variable's error is relative to: its own size, with a floor for those near 0.

    The floor is a small share of its start, or of the largest variable unless f is far more
    sensitive to this one.
    """
    space, share = problem.space, problem.epsilon(x) ** 0.25
    now, start = space.magnitudes(x, x), space.magnitudes(state.start, state.start)
    largest = jnp.maximum(vec.max_abs(now), share * vec.max_abs(start))
    largest = jnp.where(largest > 0, largest, 1 / share)

    def size(now: Array, start: Array, stiffness: Array) -> Array:
        peer = jnp.where(
            state.energy > 0, jnp.sqrt(ratio(state.energy, stiffness, jnp.inf)), jnp.inf
        )
        return now + share * jnp.maximum(start, jnp.minimum(largest, peer))

    return vec.each(size, now, start, state.stiffness)


def _relative(problem: Problem, x: Vector, v: Vector, sizes: Vector) -> Array:
    return vec.max_abs(vec.each(jnp.divide, problem.space.magnitudes(x, v), sizes))


def _total(v: Vector) -> Array:
    return functools.reduce(jnp.add, vec.each(jnp.sum, v))


def _random_probe(problem: Problem, x: Vector, sizes: Vector, index: Array | int) -> Vector:
    v = problem.space.tangent(x, vec.noise_like(x, index))
    largest = vec.each(lambda m: jnp.max(m, initial=0), problem.space.magnitudes(x, v))
    return vec.times(vec.each(ratio, sizes, largest), v)


def _launch_probe(
    problem: Problem, here: Point, attempt: Attempt, v: Vector, step: Array | float
) -> Attempt:
    launched = attempts.launch_along(attempt, attempts.PROBE, problem, here, v)
    return launched._replace(step=step * launched.step)


def _spacing(problem: Problem, x: Vector) -> float:
    """Of a difference, relative. Longer than √ε, as weak directions suffer most from rounding."""
    return problem.epsilon(x) ** 0.4


def begin_if_settled(
    problem: Problem,
    here: Point,
    attempt: Attempt,
    state: Confirmation,
    steps: tuple[Vector, ...],
    stuck: Array,
    failure: Array,
) -> tuple[Attempt, Confirmation]:
    """Launch the first probe if the solve is `stuck`, or if all of `steps` are negligible."""
    sizes = _sizes(problem, here.x, state)
    largest = functools.reduce(jnp.maximum, [_relative(problem, here.x, v, sizes) for v in steps])
    begin = stuck | (largest <= state.trigger)
    probe = _random_probe(problem, here.x, sizes, 0)
    launched = _launch_probe(problem, here, attempt, probe, _spacing(problem, here.x))
    verdict = jnp.where(stuck, failure, jnp.int32(Status.RUNNING))
    begun = state._replace(stage=jnp.int32(_STIFFNESS), number=jnp.int32(0), verdict=verdict)
    return select(begin, (launched, begun), (attempt, state))


def _measure_stiffness(
    problem: Problem, here: Point, state: Confirmation, response: Vector, sizes: Vector
) -> Confirmation:
    magnitudes = functools.partial(problem.space.magnitudes, here.x)

    def stiffness(response: Array, grad: Array, size: Array, before: Array) -> Array:
        # The gradient counts too, so that a slope without curvature asks for a long step.
        seen = jnp.maximum(response, grad) / size
        return jnp.where(state.number > 0, jnp.maximum(seen, before), seen)

    measured = vec.each(
        stiffness, magnitudes(response), magnitudes(here.grad), sizes, state.stiffness
    )
    energy = vec.max_abs(vec.each(lambda k, x: k * x * x, measured, magnitudes(here.x)))
    zero = jnp.zeros_like(energy)
    return state._replace(
        stiffness=measured,
        energy=energy,
        estimate=newton_probe.restart(state.estimate, here.grad),
        error=zero,
        gain=zero,
        negative=jnp.asarray(False),
    )


def _extend_newton(
    problem: Problem, here: Point, state: Confirmation, probe: Vector, response: Vector
) -> tuple[Confirmation, Array]:
    space, x = problem.space, here.x
    eps, spacing = problem.epsilon(x), _spacing(problem, x)
    curvature = space.inner(x, probe, response)
    slope = space.inner(x, probe, state.estimate.residual)
    typical = _total(vec.each(lambda k, p: k * p * p, state.stiffness, space.magnitudes(x, probe)))
    negative = curvature < -30 * spacing * typical
    inverse = jnp.where(curvature > 16 * eps * typical, ratio(1, curvature), 0)
    along = -ratio(slope, jnp.maximum(jnp.abs(curvature), 16 * eps * typical))
    resolved = ratio(jnp.abs(slope), jnp.maximum(jnp.abs(curvature), eps / spacing * typical))
    estimate = newton_probe.absorb(state.estimate, state.number, probe, response, along, inverse)
    # A probe has relative size 1, so this is a step as long as x.
    away = vec.scale(jnp.where(vec.dot(here.ambient_grad, probe) > 0, -1.0, 1.0), probe)
    extended = state._replace(
        estimate=estimate._replace(step=select(negative, away, estimate.step)),
        error=jnp.hypot(state.error, resolved),
        gain=state.gain + resolved * jnp.abs(slope),
        negative=negative,
    )
    return extended, inverse


def _noise(problem: Problem, here: Point, state: Confirmation) -> Array:
    """A decrease that rounding f, or rounding x, could account for."""
    eps, value = problem.epsilon(here.x), here.value.astype(state.energy.dtype)
    return 100 * eps * jnp.abs(value) + vec.dimension(here.x) * (100 * eps) ** 2 * state.energy


def _conclusion(
    problem: Problem, here: Point, state: Confirmation, distance: Array
) -> tuple[Array, Array]:
    """Given Newton's step, whether the solve should end, and with which status."""
    eps, noise = problem.epsilon(here.x), _noise(problem, here, state)
    progress = here.value.astype(noise.dtype) < state.best_value - noise
    progress |= distance < state.best_error / 2
    stuck = state.verdict != Status.RUNNING.value
    exhausted = ~progress if problem.recovers else stuck
    settled = distance <= eps**0.5
    # Where the Hessian is singular, Newton's step is rounding error divided by rounding error.
    at_noise = exhausted & (state.error <= eps**0.25) & (state.gain <= noise)
    verdict = first_of(
        ((settled | at_noise) & ~state.negative, Status.CONVERGED),
        (state.negative & (state.gain <= noise), Status.SADDLE),
        (stuck, state.verdict),
        otherwise=Status.PRECISION_EXHAUSTED,
    )
    return settled | exhausted, verdict


def _next_newton_probe(
    problem: Problem,
    x: Vector,
    state: Confirmation,
    sizes: Vector,
    last: tuple[Vector, Vector, Array],
    distance: Array,
    iteration: Array,
) -> tuple[Vector, Array]:
    """The probe of number `state.number`, and whether the step is known well enough without it."""
    estimate, n, eps = state.estimate, vec.dimension(x), problem.epsilon(x)
    compliance = vec.each(lambda k: ratio(1, k), state.stiffness)
    residual = problem.space.tangent(x, vec.times(compliance, estimate.residual))
    probe = newton_probe.next_probe(problem.space, x, estimate, state.number, residual, last)
    probe = vec.scale(ratio(1, _relative(problem, x, probe, sizes)), probe)
    if estimate.probes is not None:
        return probe, state.number >= n
    # A residual this small could not hide a long step behind a condition number of ε^−0.35.
    enough = jnp.maximum(eps**0.85, jnp.where(distance > eps**0.5, 1e-5 * distance, 0))
    spent = state.number >= jnp.minimum(3 * n, jnp.maximum(200, 2 * iteration))
    return probe, (_relative(problem, x, residual, sizes) <= enough) | (last[2] == 0) | spent


def absorb_probe(
    problem: Problem,
    here: Point,
    attempt: Attempt,
    before: Confirmation,
    start_value: Array,
    iteration: Array,
) -> tuple[Attempt, Confirmation, Array]:
    """Use a finished probe, and launch what comes next. Also returns the solve's status."""
    space, x, eps = problem.space, here.x, problem.epsilon(here.x)
    value, probe, there = here.value.astype(before.energy.dtype), attempt.direction, attempt.kept
    change, spacing = (there.value - here.value).astype(value.dtype), attempt.kept_trial.step
    response = vec.scale(1 / spacing, vec.sub(space.transport(there.x, x, there.grad), here.grad))
    in_stiffness, in_newton, in_sides = (before.stage == k for k in (_STIFFNESS, _NEWTON, _SIDES))
    # A short probe that left the domain is repeated nearer, and on the other side.
    outside = ~in_sides & ~jnp.isfinite(vec.max_abs(response))
    in_stiffness, in_newton = in_stiffness & ~outside, in_newton & ~outside

    state = vec.when(
        in_stiffness,
        lambda s: _measure_stiffness(problem, here, s, response, _sizes(problem, x, s)),
        before,
    )
    state, inverse = vec.when(
        in_newton,
        lambda s: _extend_newton(problem, here, s[0], probe, response),
        (state, jnp.zeros_like(value)),
    )
    to_newton = in_stiffness & (before.number + 1 >= _STIFFNESS_PROBES)
    state = state._replace(number=jnp.where(to_newton, 0, before.number + vec.count(~outside)))
    sizes = _sizes(problem, x, state)
    distance = _relative(problem, x, state.estimate.step, sizes)
    last = probe, response, inverse
    conjugate, solved = _next_newton_probe(problem, x, state, sizes, last, distance, iteration)
    solved = in_newton & (solved | state.negative)
    final, verdict = _conclusion(problem, here, state, distance)
    concluded, refuted = solved & final, solved & ~final
    stage = first_of((to_newton, _NEWTON), otherwise=state.stage)
    v = select(stage == _NEWTON, conjugate, _random_probe(problem, x, sizes, state.number))

    ended, lower = concluded, jnp.asarray(False)
    if space.is_flat:
        felt = eps * jnp.maximum(jnp.minimum(jnp.abs(value), start_value - value), 0)
        numb = vec.each(lambda k, size: k * size * size <= felt, state.stiffness, sizes)
        to_sides, margin = (
            concluded & (_total(vec.each(vec.count, numb)) > 0),
            16 * eps * jnp.abs(value),
        )
        lower = in_sides & (change < -margin) & jnp.isfinite(attempt.kept_trial.slope)
        survey = select(
            in_sides,
            plateau.note(state.survey, before.number, change, margin),
            plateau.blank(value),
        )
        touched = vec.each(
            lambda numb, g, x, x0: vec.count(numb & ((g != 0) | (x != x0))),
            numb,
            here.grad,
            x,
            state.start,
        )
        flat = lower | ~plateau.is_minimum(survey, value, _total(touched) == 0)
        verdict = first_of((~in_sides, verdict), (flat, Status.PLATEAU), otherwise=state.verdict)
        surveyed = in_sides & jnp.where(lower, not problem.recovers, state.number >= plateau.MOVES)
        ended, stage = (
            (concluded & ~to_sides) | surveyed,
            first_of((to_sides, _SIDES), otherwise=stage),
        )
        state = state._replace(survey=survey, number=jnp.where(to_sides, 0, state.number))
        v = select(
            stage == _SIDES, plateau.long_move(survey, state.number, x, state.start, numb), v
        )

    settled = (verdict == Status.CONVERGED.value) & (distance <= eps**0.5)
    polish = ended & settled & (distance > 4 * eps) & problem.recovers
    # Newton's step may be far too long where the curvature is slight.
    correction = vec.scale(jnp.minimum(ratio(4, distance, 1.0), 1), state.estimate.step)
    v = select(lower | outside, probe, select(refuted | polish, correction, v))
    mode = first_of(
        (polish, attempts.POLISH), (refuted | lower, attempts.CORRECT), otherwise=attempts.PROBE
    )
    step = first_of(
        (outside, spacing / -8),
        (
            (mode == attempts.PROBE) & (stage != _SIDES),
            jnp.full_like(spacing, _spacing(problem, x)),
        ),
        otherwise=1.0,
    )
    launched = _launch_probe(problem, here, attempt, v, step)._replace(mode=mode)
    if not problem.recovers:
        # The method goes on by itself, and is asked again when its steps are shorter still.
        launched = launched._replace(
            status=first_of((refuted, SearchStatus.STALLED), otherwise=launched.status)
        )
        state = state._replace(trigger=jnp.where(refuted, state.trigger / 8, state.trigger))

    state = state._replace(
        stage=stage,
        verdict=jnp.where(concluded, verdict, state.verdict),
        error=jnp.where(solved & settled, distance, state.error),
        best_value=jnp.where(solved, value, state.best_value),
        best_error=jnp.where(solved, jnp.minimum(distance, state.best_error), state.best_error),
    )
    status = first_of(
        (outside & (jnp.abs(step) < 64 * eps), Status.NONFINITE),
        (ended & ~polish, verdict),
        otherwise=Status.RUNNING,
    )
    return launched, state, status
