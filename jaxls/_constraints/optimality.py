"""The one test that decides every constrained success, made on the user's own f and c.

It takes Newton's steps on the rows that it is told are active, and corrects that guess as it goes.
A point passes if, with A the Jacobian and H the Lagrangian's Hessian there,

- every row holds, and every active row is met, to the rounding of |A||x| + |c|;
- the multipliers y have the right signs;
- each free entry of g − Aᵀy is within the rounding of |g| + |Aᵀ||y| + |H||x|;
- no direction along the active rows curves down.

Rounding that a function hides inside itself is measured over the last step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxls._constraints import kkt
from jaxls._constraints.model import TERM_ULPS, LocalModel, Nlp, Sample, lengths, violations
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import seldom, select
from jaxls._linalg.vectors import first_of, quotient

PASSED, SADDLE, FAILED, SPENT, _OPEN = range(5)
_MAX_LOOKS = 300  # at a flat minimum, such as that of x⁴, a step gains only a sixth of a digit
_MAX_MISSES = 3  # steps that are no shorter than the last
_MAX_GUESSES = 12
_SHRINKS = 0.9
_REACH = 10  # lengths, beyond which a step is no correction
_SINGULAR = 16  # units of rounding in a pivot
_MOST_SHIFT = 10
_SLOW = 8  # steps, from which they have not converged as Newton's do at a regular minimum
_PROBES = 0.05, -0.05, 0.5, -0.5  # lengths along the weakest direction


class KktPoint(NamedTuple):
    x: Array
    multipliers: Array
    active: Array  # −1 at the lower limit, 1 at the upper, and otherwise 0
    lengths: Array  # that the solve has seen. They matter only where the answer is 0.


class KktVerdict(NamedTuple):
    outcome: Array
    at: Sample
    multipliers: Array
    active: Array
    grad_norm: Array  # of the Lagrangian, in the variables that are free
    lengths: Array
    shift: Array  # that the system needed. It is 0 unless some direction is redundant.
    accuracy: Array  # of x
    evaluations: Array
    hessians: Array


class _Last(NamedTuple):
    """The last step, and what the model before it expected of (g − Aᵀy, c)."""

    step: Array
    change: Array  # of the multipliers
    before: Array
    expected: Array
    is_taken: Array  # with the present guess


class _Weakness(NamedTuple):
    direction: Array  # along the active rows, or zeros if the curvature settles all
    margin: Array  # a fall in f that rounding cannot explain


class _Examination(NamedTuple):
    verdict: KktVerdict
    x: Array  # to look at next
    shift: Array
    last: _Last
    misses: Array
    guesses: Array
    weakness: _Weakness


class _Allowance(NamedTuple):
    slopes: Array
    levels: Array


def _effect(model: LocalModel, step: Array, change: Array) -> Array:
    on_slopes = model.hessian.times(step) - model.jacobian.T.times(change)
    return jnp.concatenate([on_slopes, model.jacobian.times(step)])


def _noise(model: LocalModel, now: Array, last: _Last) -> Array:
    """What the last step did that the derivatives at neither of its ends can explain."""
    bend = jnp.abs(_effect(model, last.step, last.change) - last.expected)
    unexplained = jnp.abs(now - last.before - last.expected) - bend
    return jnp.where(last.is_taken & (unexplained > 0), unexplained, 0)


def typical_lengths(
    nlp: Nlp, model: LocalModel, past_lengths: Array, is_slow: Any
) -> tuple[Array, Array]:
    """Lengths that are never 0, and the sizes by which x is rounded.

    Steps toward an answer of 0 never end by themselves. Only then do `past_lengths` count.
    """
    x, own = model.at.x, lengths(nlp, model)
    past_lengths = jnp.where(is_slow | (own == 0), jnp.minimum(past_lengths, 1), 0)
    floor = nlp.eps**0.5 * own + nlp.eps * past_lengths
    # On a bound x is exact, and the derivatives may be infinite.
    is_inside = (nlp.lower[: len(x)] < x) & (x < nlp.upper[: len(x)])
    return jnp.maximum(own, past_lengths), nlp.sizes(x) + jnp.where(is_inside, floor, 0)


def active_system(model: LocalModel, typical: Array, active: Array, shift: Any) -> kkt.System:
    n, units = len(typical), kkt.curvatures(model, typical)
    compliance = jnp.where(active[n:] != 0, 0, jnp.inf).astype(units.dtype)
    return kkt.system(model, units, jnp.where(active[:n] != 0, jnp.inf, shift * units), compliance)


def _allowance(
    model: LocalModel, noise: Array, sizes: Array, typical: Array, is_free: Array, eps: float
) -> _Allowance:
    """What rounding explains. A held variable lends none, as its slope may be infinite."""
    n, slopes = len(sizes), model.slope_terms(jnp.where(is_free, sizes, 0))
    free_typical = jnp.where(is_free, typical, 0)
    energy = jnp.max(slopes * free_typical)
    # A multiplier of 0 is found only to the rounding of the others.
    slopes += eps**0.5 * energy / typical
    # A kink or a jump would pass for noise, so noise may hide no more than half the digits.
    hidden = lambda noise, terms: jnp.minimum(2 * noise, eps**0.5 * terms)
    rows = TERM_ULPS * eps * model.row_terms(sizes) + hidden(noise[n:], model.row_terms(typical))
    return _Allowance(
        slopes=TERM_ULPS * eps * slopes + hidden(noise[:n], model.slope_terms(free_typical)),
        levels=jnp.concatenate([jnp.zeros_like(sizes), rows]),
    )


def _next_guess(
    nlp: Nlp, at: Sample, active: Array, move: Array, forces: Array, allowed: _Allowance
) -> Array:
    """Drop the rows that pull, or that the step leaves slack. Add those that it meets first."""
    lower, upper, to = nlp.lower, nlp.upper, at.levels + move
    signs = active.astype(forces.dtype)
    pulls = forces * signs > jnp.concatenate([allowed.slopes, jnp.zeros_like(at.rows)])
    slack = lambda levels: signs * (jnp.where(active > 0, upper, lower) - levels)
    is_unmet = slack(to) > jnp.abs(slack(at.levels)) / 2 + allowed.levels
    excess = to - jnp.clip(to, lower, upper)
    crossed = (active == 0) & (jnp.abs(excess) > allowed.levels)
    shares = jnp.where(crossed, 1 - quotient(jnp.abs(excess), jnp.abs(move), 1.0), jnp.inf)
    return first_of(
        (
            crossed & (shares <= 2 * jnp.maximum(jnp.min(shares), 0)),
            jnp.sign(excess).astype(jnp.int32),
        ),
        ((pulls | is_unmet) & (lower < upper), 0),
        otherwise=active,
    )


def _look(
    nlp: Nlp, past_lengths: Array, gtol: Any, budget: Array, test: _Examination
) -> _Examination:
    """Judge the point. Then take a step, or change the guess or the shift."""
    verdict, last, shift, eps = test.verdict, test.last, test.shift, nlp.eps
    (lower, upper), n, active = (nlp.lower, nlp.upper), len(past_lengths), verdict.active
    limits, is_free = jnp.where(active > 0, upper, lower), active[:n] == 0
    x = jnp.where(is_free, test.x, limits[:n])
    is_new = jnp.any(x != verdict.at.x) | (verdict.evaluations == 0)
    is_affordable = ~is_new | (verdict.evaluations < budget)
    at = seldom(is_new & is_affordable, lambda _: nlp.sample(x), verdict.at)
    model = nlp.model(at, verdict.multipliers)
    is_slow = (verdict.evaluations >= _SLOW) | (test.misses > 0)
    residual = model.residual
    typical, sizes = typical_lengths(nlp, model, past_lengths, is_slow)
    now = jnp.concatenate([residual, at.rows])
    allowed = _allowance(model, _noise(model, now, last), sizes, typical, is_free, eps)

    gaps = jnp.where(active != 0, limits - at.levels, 0)
    signs, free_typical = active[:n].astype(x.dtype), jnp.where(is_free, typical, 0)
    is_held = ~is_free & ((lower == upper)[:n] | (signs * residual <= 0))
    # A shifted system cannot remove the last digits of a slope along what it has shifted.
    tolerance = jnp.maximum(allowed.slopes * jnp.where(shift > 0, eps**-0.25, 1), gtol)
    missed = jnp.maximum(jnp.abs(gaps), jnp.abs(at.levels - jnp.clip(at.levels, lower, upper)))
    # Rows that depend on each other can have huge multipliers that cancel, and so hide any slope.
    pulled = jnp.max(model.jacobian.T.terms(model.multipliers) * free_typical)
    is_swamped = eps**0.6 * pulled > jnp.max(jnp.abs(at.grad) * typical)
    holds = jnp.all(is_held | (jnp.abs(residual) <= tolerance)) & jnp.all(missed <= allowed.levels)
    is_steep = at.grad != model.at.grad
    holds &= ~is_swamped & ~jnp.any(
        is_steep & ~(is_held & (signs * at.grad < 0)) & (lower < upper)[:n]
    )

    system = active_system(model, free_typical, active, shift)
    step, change = system.solve(-residual, gaps[n:])
    effect, multipliers = _effect(model, step, -change), model.multipliers - change
    length, before = (vec.max_abs((v / typical,)) for v in (step, last.step))
    accuracy = vec.max_abs((step / (nlp.sizes(x) + eps**0.25 * typical),))
    is_short = (accuracy <= TERM_ULPS * eps) | (
        last.is_taken & ((accuracy <= eps**0.25) | (gtol >= 0))
    )
    # Far from 0, a step that hardly shows in x may still turn the rows, and so the multipliers.
    turns = jnp.max(model.jacobian.T.terms(change) * free_typical) > eps ** (1 / 3) * pulled
    is_short &= ~(turns & (length < before / 2) & (accuracy > eps) & last.is_taken)
    is_sound = system.least_pivot > jnp.where(shift > 0, 0, _SINGULAR * nlp.curvature_eps)
    move = jnp.concatenate([step, effect[n:]])
    forces = jnp.concatenate([residual + effect[:n], multipliers])
    guess = _next_guess(nlp, at, active, move, forces, allowed)
    guess = jnp.where(is_sound & ~is_swamped, guess, active)
    is_revised = is_swamped | jnp.any(guess != active)

    # Beside a curved valley of minima the curvature is negative, by as much as x is off it. So a
    # larger shift may lead to a point, but only the least can pass it.
    least = nlp.curvature_eps**0.5
    steps = is_sound & ~is_revised & ~(holds & (shift > least))
    next_shift = first_of(
        (~is_sound, jnp.maximum(jnp.where(shift < 1e-4, 100, 10) * shift, least)),
        (holds | (shift <= least), 0.0),
        otherwise=jnp.clip(jnp.sqrt(length), least, shift),
    )
    misses = test.misses + vec.count(steps & last.is_taken & ~(length < _SHRINKS * before))
    is_far = vec.max_abs((step / jnp.maximum(typical, past_lengths),)) > _REACH
    guesses = test.guesses + vec.count(is_revised)
    is_lost = (misses >= _MAX_MISSES) | (guesses > _MAX_GUESSES) | (verdict.hessians >= _MAX_LOOKS)
    outcome = first_of(
        (~is_affordable, SPENT),
        (~at.is_finite, FAILED),
        (holds & is_sound & is_short & (shift <= least), PASSED),
        (holds & ~is_sound & (shift > 0), SADDLE),
        (is_lost | (next_shift > _MOST_SHIFT) | (steps & is_far), FAILED),
        otherwise=_OPEN,
    )

    energies = free_typical * model.slope_terms(free_typical)
    is_faint = jnp.any(is_free & (energies < eps**0.5 * jnp.max(energies)))

    is_loose = ~is_free & (lower < upper)[:n] & (jnp.abs(residual) <= allowed.slopes)

    def weakness(_: Any) -> _Weakness:
        """Off the bounds that bear nothing, or else by one step of inverse iteration."""
        load = vec.noise_like((x,))[0] * linalg.magnitude(energies) / typical
        inward = jnp.where(is_loose, -signs * typical, 0)
        load = jnp.where(jnp.any(is_loose), 0, load)
        direction = inward + system.solve(load, -model.jacobian.times(inward))[0]
        margin = eps**0.75 * jnp.sum(energies) + TERM_ULPS * eps * jnp.abs(at.value)
        return _Weakness(quotient(direction, vec.max_abs((direction / typical,))), margin)

    is_weak = (outcome == PASSED) & ((shift > 0) | is_faint | jnp.any(is_loose) | is_slow)
    steps, guess = steps & (outcome == _OPEN), jnp.where(outcome == _OPEN, guess, active)
    to, keeps = nlp.moved(x, step), (guess[n:] != 0) & ~is_swamped
    expected = _effect(model, to - x, -change)
    taken = _Last(step=to - x, change=-change, before=now, expected=expected, is_taken=steps)
    return _Examination(
        verdict=KktVerdict(
            outcome=outcome,
            at=at,
            multipliers=jnp.where(keeps, jnp.where(steps, multipliers, model.multipliers), 0),
            active=guess,
            grad_norm=vec.max_abs((jnp.where(is_held, 0, residual),)),
            lengths=typical,
            shift=shift,
            accuracy=jnp.where(shift > 0, jnp.inf, jnp.maximum(accuracy, eps)),
            evaluations=verdict.evaluations + vec.count(is_new & is_affordable),
            hessians=verdict.hessians + 1,
        ),
        x=jnp.where(steps, to, x),
        shift=next_shift,
        last=select(steps, taken, last._replace(is_taken=last.is_taken & ~is_revised)),
        misses=misses,
        guesses=guesses,
        weakness=seldom(is_weak, weakness, test.weakness),
    )


def _probed(nlp: Nlp, verdict: KktVerdict, weakness: _Weakness, budget: Array) -> KktVerdict:
    """Where curvature vanishes, only values can tell a minimum from x³ or −x⁴."""
    at, missed = verdict.at, violations(nlp, verdict.at)
    prices = jnp.where(verdict.active[len(at.x) :] != 0, 2 * jnp.abs(verdict.multipliers), jnp.inf)
    nudge = TERM_ULPS * nlp.eps * at.x * vec.noise_like((at.x,))[0]
    steps = jnp.concatenate(
        [nudge[None], jnp.outer(jnp.array(_PROBES, at.x.dtype), weakness.direction)]
    )

    def probe(number: Array, lowest: tuple[Array, Array]) -> tuple[Array, Array]:
        """By an exact penalty function. The first is for noise, which makes the rise NaN."""
        there = nlp.sample(nlp.moved(at.x, steps[number]))
        more = violations(nlp, there) - missed
        change = (there.value - at.value).astype(more.dtype)
        rise = change + jnp.sum(jnp.where(more <= 0, 0, prices * more))
        by_slopes = jnp.sum((jnp.abs(at.grad) + jnp.abs(there.grad)) * jnp.abs(there.x - at.x))
        # If the last digits of x leave f under a third of its own, rounding has dug the minimum.
        allowed = nlp.eps ** (1 / 3) * jnp.abs(at.value) + weakness.margin + by_slopes
        is_noise = jnp.abs(change) > allowed
        found = select(rise < lowest[0], (rise, there.x), lowest)
        return select(number == 0, (jnp.where(is_noise, jnp.nan, lowest[0]), at.x), found)

    count = len(steps) * vec.count(verdict.evaluations + len(steps) <= budget)
    rise, x = lax.fori_loop(jnp.int32(0), count, probe, (-weakness.margin, at.x))
    outcome = first_of(
        (count == 0, SPENT),
        (jnp.isnan(rise), FAILED),
        (rise < -weakness.margin, SADDLE),
        otherwise=PASSED,
    )
    return verdict._replace(
        outcome=outcome, at=at._replace(x=x), evaluations=verdict.evaluations + count
    )


def guess_from(nlp: Nlp, x: Array, multipliers: Array) -> Array:
    """The bounds that x is on, and the rows that have a multiplier."""
    on_bounds = vec.count(x >= nlp.upper[: len(x)]) - vec.count(x <= nlp.lower[: len(x)])
    return jnp.concatenate([on_bounds, vec.count(multipliers < 0) - vec.count(multipliers > 0)])


def examine(nlp: Nlp, candidate: KktPoint, gtol: Any, budget: Array) -> KktVerdict:
    """`gtol`, unless it is negative, is a slope that counts as 0. `budget` is of evaluations."""
    (x, y, active, past_lengths), lower, upper = candidate, nlp.lower, nlp.upper
    active = jnp.where(jnp.isfinite(jnp.where(active > 0, upper, lower)), active, 0)
    pushes = (lower == upper)[len(x) :] | (active[len(x) :].astype(y.dtype) * y < 0)
    none, zero, both = jnp.int32(0), jnp.zeros((), x.dtype), jnp.zeros_like(lower)
    start = _Examination(
        verdict=KktVerdict(
            outcome=first_of((budget > 0, _OPEN), otherwise=SPENT),
            at=nlp.blank(x),
            multipliers=jnp.where(pushes, y, 0),
            active=jnp.where(lower == upper, -1, active).astype(jnp.int32),
            grad_norm=zero + jnp.inf,
            lengths=past_lengths,
            shift=zero,
            accuracy=zero + jnp.inf,
            evaluations=none,
            hessians=none,
        ),
        x=x,
        shift=zero,
        last=_Last(step=x, change=y, before=both, expected=both, is_taken=jnp.asarray(False)),
        misses=none,
        guesses=none,
        weakness=_Weakness(direction=jnp.zeros_like(x), margin=zero),
    )
    look = lambda test: vec.cast_like(_look(nlp, past_lengths, gtol, budget, test), start)
    end = lax.while_loop(lambda test: test.verdict.outcome == _OPEN, look, start)
    probed = lambda verdict: _probed(nlp, verdict, end.weakness, budget)
    return seldom(jnp.any(end.weakness.direction != 0), probed, end.verdict)
