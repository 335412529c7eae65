"""The table that turns a finished survey into a verdict."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Vector, first_of
from jaxls._verify import inspection
from jaxls._verify.inspection import Inspection
from jaxls._verify.survey import Stage, Survey, allowance_of, cancellation_of, margin_of, side_sign

# Noise over this share of both f and its descent leaves under two digits of either.
_SWAMPED = 1 / 64
# A variable runs away if it moves this much, compared with the one that moves most.
_LEADING = 1 / 16


class Verdict(enum.IntEnum):
    MINIMUM = 0
    LOWER = 1  # `step` leads to a better point
    PLATEAU = 2
    STUCK = 3  # no minimum, and no way down was found


class Conclusion(NamedTuple):
    verdict: Array
    step: Vector  # to the better point, or from a minimum a last correction
    ceiling: Array  # of f after that step
    by_model: Array  # the step is Newton's, and f followed the model along it
    error: Array  # in x, relative
    runaway: Vector


def _is_swamped(seen: Inspection, survey: Survey) -> Array:
    """Whether this may be a well dug by rounding: f is noise, and not because its terms cancel."""
    large = survey.noise > _SWAMPED * jnp.maximum(jnp.abs(seen.value), seen.descent)
    return (
        large
        & (seen.value != 0)
        & (_SWAMPED * survey.noise > seen.eps * seen.curvature.scales.energy)
    )


def _is_hidden(seen: Inspection, survey: Survey) -> Array:
    """Whether noise, far beyond what rounding x or f explains, leaves under two digits of x."""
    explained = seen.curvature.scales.least_noise + cancellation_of(seen)
    far = seen.share_of_reach(seen.curvature.error) > _SWAMPED
    return far & (_SWAMPED * survey.noise > explained)


def conclude(seen: Inspection, survey: Survey) -> Conclusion:
    curvature, stage, margin = seen.curvature, survey.stage, margin_of(seen, survey)
    fell, runs_away = survey.fall < 0, stage == Stage.RUNAWAY.value
    tolerable = jnp.where(seen.distance <= seen.rtol, seen.tolerable_gain, 0)
    # A loss of exactly 0 that nothing can change has been reached; any other constant has not.
    constant = (vec.max_abs(curvature.scales.diagonal) == 0) & (survey.opposite_response == 0)
    constant &= jnp.logical_not(seen.space.is_held(seen.point))
    verdict = first_of(
        (stage == Stage.SETTLED.value, Verdict.MINIMUM),
        (stage == Stage.ADVANCE.value, Verdict.LOWER),
        ((stage == Stage.CONTRADICTED.value) | _is_swamped(seen, survey), Verdict.STUCK),
        (fell, Verdict.LOWER),
        (runs_away | (constant & (survey.edge_side < 0) & (seen.value != 0)), Verdict.PLATEAU),
        ((curvature.gain > 2 * margin + tolerable) | _is_hidden(seen, survey), Verdict.STUCK),
        otherwise=Verdict.MINIMUM,
    )

    side = jnp.where(runs_away, survey.edge_side, survey.fall_side)
    vector = inspection.ray(seen, side // 2, margin).vector
    least = _LEADING * seen.share_of_reach(vector)

    def leads(size: Array, reach: Array, leaf: Array) -> Array:
        return jnp.broadcast_to(size >= least * reach, leaf.shape)

    x = seen.point.x
    allowance = allowance_of(seen, survey)
    return Conclusion(
        verdict=verdict,
        step=vec.scale(side_sign(side, margin) * survey.fall_step, vector),
        ceiling=seen.value + jnp.where(fell, survey.fall / 2, jnp.minimum(allowance, seen.descent)),
        by_model=survey.follows_model & ~fell,
        error=jnp.maximum(jnp.maximum(seen.share_of_size(curvature.error), survey.error), seen.eps),
        runaway=vec.each(leads, seen.space.magnitudes(x, vector), curvature.scales.reach, x),
    )
