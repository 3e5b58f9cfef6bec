"""From a belief to the map that users see: widened, in their units, and within its bounds."""

from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine import doubt
from fieldfleet.engine.bounds import Bounds, below_zero, under_the_scale
from fieldfleet.engine.estimate import DOUBT_BELOW_SCALE, Estimate
from fieldfleet.engine.links import Hint
from fieldfleet.engine.recent import Recent
from fieldfleet.estimation.belief import Marginals
from fieldfleet.learning.validation import Z90


class Caution(NamedTuple):
    """What the readings add to the model's own error bars, and the bounds that they leave."""

    widening: float
    added: Floats  # (sites,) variance, on the filter's scale
    bounds: Bounds
    contradicted: bool  # by readings below zero
    below_scale: Floats | None


def estimate_of(
    belief: Marginals,
    widening: float,
    recent: Recent,
    locally: bool,
    bounds: Bounds,
    hint: Hint | None = None,
) -> Estimate:
    return with_caution(belief, caution_of(belief, widening, recent, locally, bounds), hint)


def widened(belief: Marginals, widening: float) -> Floats:
    # A calmer field than was thought does not make the sensors any better.
    own, noise = belief.variance(), belief.model.noise_variance
    return np.asarray(widening**2 * own + max(1 - widening**2, 0) * np.minimum(own, noise))


def caution_of(
    belief: Marginals, widening: float, recent: Recent, locally: bool, bounds: Bounds
) -> Caution:
    """`widening` scales every error bar. With `locally`, they also widen around surprises."""
    model, step = belief.model, belief.step
    total = variance = widened(belief, widening)
    if locally and (added := doubt.wilder(recent, step, belief.variance(), model)) is not None:
        total = total + added
    if locally and (needed := doubt.unmatched(recent, step, model)) is not None:
        total = np.maximum(total, needed**2)
    if len((held := doubt.unconfirmed(recent, step, model)).site):
        total = np.maximum(total, doubt.to_cover(held, step, belief.mean(), model) ** 2)
    (floor, ceiling), below_scale = bounds, None
    contradicted = below_zero(recent, step, model)
    if model.non_negative and (model.floor_declared or not contradicted):
        floor = max(floor, 0.0)
    if contradicted and model.transform is not None:
        below_scale = under_the_scale(recent, step, model)
    return Caution(widening, total - variance, (floor, ceiling), contradicted, below_scale)


def with_caution(belief: Marginals, caution: Caution, hint: Hint | None = None) -> Estimate:
    model, centre, variance = belief.model, belief.mean(), widened(belief, caution.widening)
    _, added, (floor, ceiling), contradicted, below_scale = caution
    if hint is not None:
        centre, variance = hint.taken(centre, variance, variance + added)
    usual, spread = np.sqrt(variance), np.sqrt(variance + added)
    mean, std = centre, spread
    if model.transform is not None:
        # Doubt must not move the mean, as it would on a skewed scale.
        mean, std = model.transform.moments(centre, usual)
        std = std + (model.plain(centre + Z90 * spread) - model.plain(centre + Z90 * usual)) / Z90
    if below_scale is not None:
        mean, std = mean + below_scale, np.hypot(std, DOUBT_BELOW_SCALE * below_scale)
    bounded = np.clip(mean, floor, ceiling)
    if contradicted:
        std = np.hypot(std, bounded - mean)
    differs = model.transform is not None or np.isfinite([floor, ceiling]).any()
    latent = (centre, spread) if differs else None
    return Estimate(
        model.grid, belief.step, bounded, std, model.transform, latent, floor, ceiling, below_scale
    )
