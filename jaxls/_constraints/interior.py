"""Primal-dual Newton steps: the method of interior points (Nocedal and Wright, chapter 19).

Each finite side of an inequality has a slack s > 0 and a multiplier z > 0. A step is Newton's for
g = Aᵀy, c = limit + s and s·z = μ, and is shortened until a merit falls. To restore feasibility,
the same steps minimize the squares of the violations alone.

No number here has units. Each variable has a length, each row the change that those lengths make
in it, and f likewise an energy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._constraints import kkt
from jaxls._constraints.model import (
    TERM_ULPS,
    LocalModel,
    Matrix,
    Nlp,
    Sample,
    lengths,
    rounding,
    violations,
)
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import when
from jaxls._linalg.vectors import first_of, quotient

# What an iterate waits for. The last three are not for a step to settle.
TRIAL, DIRECTION, NEAR, STUCK, OPENED = range(5)
_SMALL = 0.01  # a share that is small, and yet far from rounding
_REACH = 10.0  # lengths that one step may cover
_FORGETS = 0.9  # a length shrinks no faster than this, or a variable near 0 could never leave
_ARMIJO = 1e-4
_MAX_TRIALS = 20
_SHORT = 0.02  # a step that goes this share of its way makes no headway
_PATIENCE = 10  # such steps in a row
KINKED = 8  # very short trials that a row's slope has failed to predict
_AFTER_LONG, _AFTER_SHORT = 0.1, 0.7  # μ, as a share of the mean s·z
_SLIGHT_SHIFT, _MOST_SHIFT = 1e-3, 1e12


class NewtonSearch(NamedTuple):
    """Along one direction."""

    direction: Array
    of_slacks: Array
    of_sides: Array
    of_multipliers: Array
    step: Array
    trials: Array
    penalties: Array  # of the violations, in the merit
    noise: Array  # in the merit. It is infinite for a start, which any value satisfies.
    slope: Array
    headway: Array  # the share of the violation that a whole step would remove
    gain: Array  # what Newton's model expects of a whole step, apart from the barrier


class InteriorPoint(NamedTuple):
    stage: Array
    model: LocalModel
    slacks: Array  # a row for the lower sides, and one for the upper
    sides: Array  # their multipliers
    barrier: Array  # μ, or 0 until it has been sized
    lengths: Array
    compliance: Array  # while restoring, the violations' squares are divided by it; otherwise 0
    shift: Array  # of the Hessian
    search: NewtonSearch
    credit: Array  # of the last step's fall, which the next may give back
    idle: Array
    trigger: Array  # a step this short asks for the test
    active: Array
    kinks: Array  # how often each row's slope has failed to predict a very short step

    @property
    def is_restoring(self) -> Array:
        return self.compliance[0] > 0

    def length_of(self, step: Array) -> Array:
        return vec.max_abs((step / self.lengths,))

    @property
    def centring(self) -> Array:
        """The barrier's curvature along the direction."""
        return jnp.sum(self.sides / self.slacks * self.search.of_slacks**2)


def _has_slacks(nlp: Nlp, it: InteriorPoint) -> Array:
    """While restoring, only bounds do."""
    is_open = nlp.lower < nlp.upper
    has = jnp.isfinite(jnp.stack([nlp.lower, nlp.upper])) & is_open[None, :]
    is_bound = jnp.arange(has.shape[1], dtype=jnp.int32) < len(it.lengths)
    return has & (is_bound | ~it.is_restoring)[None, :]


def _distances(nlp: Nlp, at: Sample) -> Array:
    return jnp.stack([at.levels - nlp.lower, nlp.upper - at.levels])


def _gaps(nlp: Nlp, it: InteriorPoint, at: Sample, slacks: Array) -> Array:
    """c − limit − s, from the nearer side, which rounds the least."""
    has, off = _has_slacks(nlp, it), _distances(nlp, at) - slacks
    gaps = first_of(
        (has[1] & (~has[0] | (slacks[1] < slacks[0])), -off[1]),
        (has[0], off[0]),
        otherwise=at.levels - jnp.clip(at.levels, nlp.lower, nlp.upper),
    )
    return gaps[len(at.x) :]


def _longest(values: Array, changes: Array) -> Array:
    """The step, up to 1, that keeps them positive."""
    return 1 / jnp.maximum(jnp.max(quotient(-changes, values)) / (1 - _SMALL), 1)


def is_restored(nlp: Nlp, it: InteriorPoint) -> Array:
    allowed = 2 * rounding(nlp, it.model) + _SMALL * jnp.sqrt(it.compliance)
    return jnp.all(violations(nlp, it.model.at) <= allowed)


def blank(nlp: Nlp, x: Array, multipliers: Array) -> InteriorPoint:
    """Its first trial is x itself."""
    n, m, zero = len(x), len(multipliers), jnp.zeros((), x.dtype)
    ones, none = jnp.ones((2, n + m), x.dtype), jnp.int32(0)
    matrices = (Matrix(jnp.zeros((rows, n), x.dtype)) for rows in (m, n))
    return InteriorPoint(
        stage=jnp.int32(TRIAL),
        model=LocalModel(nlp.blank(x), multipliers, *matrices),
        slacks=ones,
        sides=ones,
        barrier=zero,
        lengths=jnp.zeros_like(x),
        compliance=jnp.zeros_like(multipliers),
        shift=zero,
        search=NewtonSearch(
            direction=jnp.zeros_like(x),
            of_slacks=jnp.zeros_like(ones),
            of_sides=jnp.zeros_like(ones),
            of_multipliers=jnp.zeros_like(multipliers),
            step=zero + 1,
            trials=none,
            penalties=jnp.zeros_like(multipliers),
            noise=zero + jnp.inf,
            slope=zero,
            headway=zero + 1,
            gain=zero,
        ),
        credit=zero,
        idle=none,
        trigger=zero + _SMALL,
        active=jnp.zeros(n + m, jnp.int32),
        kinks=jnp.zeros(m, jnp.int32),
    )


def restarted(
    nlp: Nlp, it: InteriorPoint, to: Array, restores: Array, is_warm: Array
) -> InteriorPoint:
    """Begin again near `to`, inside the bounds."""
    model, lower, upper = it.model, nlp.lower[: len(to)], nlp.upper[: len(to)]
    margin = _SMALL * jnp.minimum(jnp.where(to == 0, it.lengths, jnp.abs(to)), upper - lower)
    to = jnp.clip(to, lower + margin, upper - margin)
    # Rows weigh alike, and the largest violation counts as 1.
    missed = violations(nlp, model.at)
    units = model.jacobian.terms(it.lengths) + missed
    units = jnp.where(units > 0, units, 1)
    units *= linalg.magnitude(missed / units)
    fresh = blank(nlp, to, model.multipliers)
    return fresh._replace(
        model=model._replace(multipliers=jnp.where(is_warm, model.multipliers, 0)),
        lengths=it.lengths,
        compliance=jnp.where(restores, units * units, 0),
        search=fresh.search._replace(direction=to - model.at.x),
    )


def _centred(nlp: Nlp, it: InteriorPoint, at: Sample) -> tuple[Array, Array, Array]:
    """The slacks, their multipliers and μ of a start. The model from before gives the sizes."""
    has, distances, model = _has_slacks(nlp, it), _distances(nlp, at), it.model
    units, missed = model.jacobian.terms(it.lengths), violations(nlp, at)
    # At an unconstrained minimum, the slope says nothing of what feasibility will cost.
    away = jnp.max(quotient(missed, missed + units)) * it.lengths
    energy = linalg.magnitude(jnp.abs(at.grad) * it.lengths + away * model.hessian.terms(away))
    sized = _AFTER_LONG * jnp.where(it.is_restoring, 1, energy)
    barrier = jnp.where(it.barrier > 0, it.barrier, sized)
    least = _SMALL * jnp.where(units > 0, units, 1)
    least = jnp.where(it.barrier > 0, quotient(barrier, jnp.abs(model.multipliers), least), least)
    width = nlp.upper - nlp.lower
    least = jnp.minimum(jnp.concatenate([nlp.eps * it.lengths, least]), width / 4)
    slacks = jnp.where(has[0] & has[1], distances, jnp.abs(distances))
    slacks = jnp.where(has, jnp.maximum(jnp.minimum(slacks, (width - least)[None]), least[None]), 1)
    return slacks, jnp.where(has, barrier / slacks, 0), barrier


def _stepped(nlp: Nlp, it: InteriorPoint, slacks: Array) -> tuple[Array, Array, Array]:
    has, search = _has_slacks(nlp, it), it.search
    dual_step = _longest(it.sides, search.of_sides)
    least = _SMALL**2 * it.barrier / slacks
    sides = jnp.where(has, jnp.maximum(it.sides + dual_step * search.of_sides, least), 0)
    count = jnp.maximum(jnp.sum(has.astype(slacks.dtype)), 1)
    share = jnp.clip(1 - jnp.minimum(search.step, dual_step), _AFTER_LONG, _AFTER_SHORT)
    # μ waits for the other errors, or x would be pressed to the boundary far from the answer.
    floor = jnp.minimum(_AFTER_LONG * search.gain / count, it.barrier)
    return slacks, sides, jnp.maximum(share * jnp.sum(slacks * sides) / count, floor)


def _rises(nlp: Nlp, it: InteriorPoint, at: Sample, slacks: Array) -> tuple[Array, Array]:
    """Of the ℓ₁ merit, and of the augmented Lagrangian.

    The first refuses good steps along a curved row (Maratos 1978), and the second does not.
    """
    search, model = it.search, it.model
    old, new = _gaps(nlp, it, model.at, it.slacks), _gaps(nlp, it, at, slacks)
    logs = jnp.where(_has_slacks(nlp, it), jnp.log(slacks / it.slacks), 0)
    own = jnp.where(it.is_restoring, 0, at.value - model.at.value).astype(old.dtype)
    own -= it.barrier * jnp.sum(logs)
    exact = jnp.sum(search.penalties * (jnp.abs(new) - jnp.abs(old)))
    squares = jnp.sum((new - old) * quotient(new + old, it.compliance)) / 2
    stiffness = search.penalties * quotient(new + old, model.jacobian.terms(it.lengths))
    smooth = jnp.sum((new - old) * (stiffness - model.multipliers - search.of_multipliers))
    return own + jnp.where(it.is_restoring, squares, exact), own + smooth


def try_step(nlp: Nlp, it: InteriorPoint, is_opening: Array) -> tuple[InteriorPoint, Array]:
    """Evaluate one trial, and say whether it was kept. Its matrices are then out of date."""
    search, model, n, step = it.search, it.model, len(it.lengths), it.search.step
    at = nlp.sample(nlp.moved(model.at.x, step * search.direction))
    is_start, has, move = search.noise == jnp.inf, _has_slacks(nlp, it), at.x - model.at.x
    slacks, distances = it.slacks + step * search.of_slacks, _distances(nlp, at)
    # A row that is well inside its limits needs no slack but its own distance from them.
    is_inside = jnp.all(~has | (distances > slacks / 2), axis=0)
    slacks = jnp.where(has & is_inside[None, :], distances, slacks)
    rise, smooth_rise = _rises(nlp, it, at, slacks)
    falls = rise <= search.noise + it.credit + _ARMIJO * step * search.slope
    falls |= (search.trials == 0) & ~it.is_restoring & (smooth_rise < -step * search.gain / 10)
    kept = is_opening | (at.is_finite & jnp.all(jnp.isfinite(at.grad)) & (is_start | falls))

    length = it.length_of(move)
    units = model.jacobian.terms(it.lengths) + jnp.abs(_gaps(nlp, it, model.at, it.slacks))
    bend = jnp.abs(at.rows - model.at.rows - model.jacobian.times(move))
    is_bent = bend > _SMALL * length * units + TERM_ULPS * rounding(nlp, model)
    # The least of the parabola through the merit, within limits.
    share = jnp.clip(quotient(step * search.slope, 2 * (step * search.slope - rise)), 0.1, 0.5)
    gives_up = (search.trials >= _MAX_TRIALS) | jnp.all(move == 0)
    refused = it._replace(
        stage=first_of((gives_up, STUCK), otherwise=TRIAL),
        search=search._replace(step=share * step, trials=search.trials + 1),
        kinks=it.kinks + vec.count(is_bent & ~is_start & (length < _SMALL / 10)),
    )

    def accepted(_: InteriorPoint) -> InteriorPoint:
        inner, sides, barrier = when(
            is_start, lambda _: _centred(nlp, it, at), _stepped(nlp, it, slacks)
        )
        is_equality = (nlp.lower == nlp.upper)[n:]
        multipliers = first_of(
            (it.is_restoring, -quotient(_gaps(nlp, it, at, inner), it.compliance)),
            (is_opening | is_equality, model.multipliers + step * search.of_multipliers),
            otherwise=(sides[0] - sides[1])[n:],
        )
        has_grown = (search.trials == 0) & (length > 1)
        headway = jnp.where(has_grown, 1, step) * search.headway
        is_idle = headway < _SHORT
        is_idle |= (length < TERM_ULPS * nlp.eps) | (~has_grown & (jnp.abs(rise) <= search.noise))
        # As in a trust region, a step that had to be cut asks for a shorter direction next time.
        raised = jnp.clip(4 * it.shift, _SLIGHT_SHIFT, 1 / _SMALL)
        lowered = it.shift * jnp.clip(30 * it.shift, 1 / 30, 1 / 3)
        return it._replace(
            stage=jnp.int32(DIRECTION),
            model=model._replace(at=at, multipliers=multipliers),
            slacks=inner,
            sides=sides,
            barrier=jnp.where(is_opening, 0, barrier),
            shift=jnp.where(search.trials > 1, raised, lowered),
            credit=jnp.where(is_start | (search.trials > 0), 0, jnp.maximum(-rise, 0) / 2),
            idle=first_of(
                (is_start, it.idle),
                (is_idle, it.idle + 1 + vec.count(headway < _SHORT**2)),
                otherwise=0,
            ),
            trigger=jnp.minimum(1.5 * it.trigger, _SMALL),
        )

    return when(kept, accepted, vec.cast_like(refused, it)), kept


def with_matrices(nlp: Nlp, it: InteriorPoint) -> InteriorPoint:
    model = nlp.model(it.model.at, it.model.multipliers, ~it.is_restoring)
    own, sizes = lengths(nlp, model), jnp.abs(model.at.x)
    # A variable that hardly matters here may matter a great deal a little farther on.
    own = jnp.where(sizes > 0, jnp.minimum(own, sizes / _SMALL), own)
    own = jnp.where(it.lengths > 0, jnp.minimum(own, 2 * it.lengths), own)
    own = jnp.maximum(jnp.maximum(own, sizes), _FORGETS * it.lengths)
    return it._replace(model=model, lengths=jnp.where(own > 0, own, 1))


def _penalties(it: InteriorPoint, prices: Array, units: Array, energy: Array) -> Array:
    """Powell's (1978): above the multipliers, and slow to fall. A row with none still counts."""
    prices = jnp.maximum(prices, quotient(_SMALL * (jnp.mean(prices * units) + energy), units))
    return jnp.clip((it.search.penalties + prices) / 2, 1.1 * prices, 10 * prices)


def _newton(nlp: Nlp, it: InteriorPoint) -> tuple[NewtonSearch, Array]:
    """The search along Newton's direction, and the least pivot of its system."""
    model, has, n = it.model, _has_slacks(nlp, it), len(it.lengths)
    model = model._replace(at=model.at._replace(grad=jnp.where(it.is_restoring, 0, model.at.grad)))
    at, y, gaps = model.at, model.multipliers, _gaps(nlp, it, model.at, it.slacks)
    is_met = jnp.concatenate([jnp.zeros(n, bool), it.is_restoring & (y != 0)])
    is_met |= nlp.lower == nlp.upper
    stiffness = jnp.where(is_met, jnp.inf, jnp.sum(it.sides / it.slacks, axis=0))
    pushes = jnp.where(has, it.barrier / it.slacks, 0)
    push, curvatures = pushes[0] - pushes[1], kkt.curvatures(model, it.lengths)
    energy = jnp.mean(curvatures * it.lengths**2)
    damping = it.shift * (curvatures + energy / it.lengths**2 / 10)
    system = kkt.system(
        model, curvatures, stiffness[:n] + damping, 1 / stiffness[n:] + it.compliance
    )
    # Shifted steps would keep to a plane of symmetry for ever, even where f curves down off it.
    stride = jnp.minimum(it.length_of(it.search.step * it.search.direction), 1) * it.lengths
    tilt = _SMALL * damping * stride * vec.noise_like((at.x,))[0]
    drift = quotient(push[n:] - y, stiffness[n:])
    direction, u = system.solve(push[:n] - model.residual + tilt, drift - gaps - it.compliance * y)

    move = jnp.concatenate([direction, drift + quotient(u, stiffness[n:])])
    of_slacks = jnp.where(has, jnp.stack([move, -move]), 0)
    closing = jnp.where(stiffness[n:] > 0, model.jacobian.times(direction) - move[n:], 0)
    units, noise = model.jacobian.terms(it.lengths) + jnp.abs(gaps), rounding(nlp, model)
    noise += TERM_ULPS * nlp.eps * jnp.abs(gaps)
    # Equalities whose tangents cannot all be met would get multipliers of any size.
    most = jnp.abs(y) + quotient(energy, units) * _REACH / _SMALL
    u = jnp.where(is_met[n:], jnp.clip(u, -most, most), u)

    # The penalties rise until the merit falls at least as fast as the model curves.
    penalties = _penalties(it, jnp.abs(y - u), units, energy)
    removed = jnp.abs(gaps) - jnp.abs(gaps + closing)
    curvature = jnp.abs(jnp.sum(direction * model.hessian.times(direction)))
    slope = jnp.sum(at.grad * direction) - jnp.sum(push * move)
    share = jnp.sum(quotient(removed, units))
    lacking = slope - jnp.sum(penalties * removed) + curvature / 2
    step = jnp.minimum(_longest(it.slacks, of_slacks), _REACH / it.length_of(direction))
    rates = step * of_slacks / it.slacks
    lacking += 2 * it.barrier * jnp.sum(rates - jnp.log1p(rates)) / step
    is_off = jnp.any(jnp.abs(gaps) > TERM_ULPS * noise)
    extra = quotient(jnp.where(is_off & (lacking > 0) & (share > 0), lacking, 0), share)
    penalties += quotient(jnp.minimum(extra, 10 * jnp.max(penalties * units) + n * energy), units)
    slope -= jnp.sum(jnp.where(it.is_restoring, y * closing, penalties * removed))

    own_noise = TERM_ULPS * nlp.eps * (jnp.abs(at.value) + jnp.sum(jnp.abs(at.grad * at.x)))
    left = jnp.abs(slope) + jnp.sum(it.slacks * it.sides)
    search = NewtonSearch(
        direction=direction,
        of_slacks=of_slacks,
        of_sides=pushes - it.sides * (1 + of_slacks / it.slacks),
        of_multipliers=-u,
        step=step,
        trials=jnp.int32(0),
        penalties=penalties,
        noise=jnp.where(
            it.is_restoring, jnp.sum(jnp.abs(y) * noise), own_noise + jnp.sum(penalties * noise)
        ),
        slope=jnp.minimum(slope, 0),
        headway=first_of(
            (it.is_restoring, quotient(left, jnp.sum(jnp.abs(y * gaps)), 1.0)),
            (is_off, quotient(share, jnp.sum(quotient(jnp.abs(gaps), units)))),
            otherwise=1.0,
        ),
        gain=curvature
        + jnp.sum(damping * direction**2)
        + jnp.where(it.is_restoring, 0, jnp.sum(jnp.abs(y * gaps))),
    )
    return vec.cast_like(search, it.search), system.least_pivot


def _is_level(nlp: Nlp, it: InteriorPoint) -> Array:
    """Whether the violation's slope is small beside its own terms, however large it is itself."""
    model, n = it.model, len(it.lengths)
    pull, rooms = model.jacobian.T.times(model.multipliers), _distances(nlp, model.at)[:, :n]
    fall = jnp.abs(pull) * jnp.minimum(it.lengths, jnp.where(pull > 0, rooms[1], rooms[0]))
    terms = model.jacobian.T.terms(model.multipliers) + model.hessian.terms(it.lengths)
    return jnp.sum(fall) <= _SMALL * jnp.sum(terms * it.lengths)


def with_direction(nlp: Nlp, it: InteriorPoint) -> InteriorPoint:
    """Or with a larger shift, if the step leads to no minimum or is too long."""
    (search, least_pivot), shift, eps = _newton(nlp, it), it.shift, nlp.eps
    length = it.length_of(search.direction)
    is_definite = (least_pivot > TERM_ULPS * eps) & jnp.isfinite(length + search.slope)
    is_long = is_definite & (length > _REACH) & (shift < 1)
    # A singular Hessian needs next to no shift, so the first rises begin there.
    raised = jnp.maximum(4 * shift, jnp.clip(jnp.sqrt(shift), 16 * eps**0.75, _SLIGHT_SHIFT))
    raised = jnp.maximum(raised, jnp.where(is_long, jnp.minimum(shift * length / _REACH, 1), 0))

    # A side is active if its slack falls, and faster than its multiplier (Tapia's indicator).
    rates = search.of_slacks / it.slacks
    closes = (rates < search.of_sides / it.sides) & (rates < -2 * _AFTER_LONG)
    active = vec.count(closes[1]) - vec.count(closes[0])
    is_near = (length <= it.trigger) & jnp.all(active == it.active) & (search.step > 0.5)
    is_least = (search.headway <= eps ** (1 / 3)) & (shift <= _SLIGHT_SHIFT)
    is_least &= _is_level(nlp, it)
    is_near = jnp.where(it.is_restoring, is_least | is_restored(nlp, it), is_near)
    stage = first_of(
        ((it.idle >= _PATIENCE) | (jnp.max(it.kinks) >= KINKED) | (shift > _MOST_SHIFT), STUCK),
        (is_long | ~is_definite, DIRECTION),
        (is_near, NEAR),
        otherwise=TRIAL,
    )
    found = it._replace(search=search, active=active)
    return when(is_definite & ~is_long, lambda _: found, it._replace(shift=raised))._replace(
        stage=stage
    )
