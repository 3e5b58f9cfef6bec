"""From a belief to the map that users see: widened, in their units, and within its bounds."""

import numpy as np

from fieldfleet.engine import doubt
from fieldfleet.engine.bounds import Bounds, below_zero, under_the_scale
from fieldfleet.engine.estimate import DOUBT_BELOW_SCALE, Estimate
from fieldfleet.engine.links import Hint
from fieldfleet.engine.recent import Recent
from fieldfleet.estimation.belief import Belief
from fieldfleet.learning.validation import Z90


def estimate_of(
    belief: Belief,
    widening: float,
    recent: Recent,
    locally: bool,
    bounds: Bounds,
    hint: Hint | None = None,
) -> Estimate:
    """`widening` scales every error bar. With `locally`, they also widen around surprises."""
    model, step, centre, own = belief.model, belief.step, belief.mean(), belief.variance()
    # A calmer field than was thought does not make the sensors any better.
    variance = widening**2 * own + max(1 - widening**2, 0) * np.minimum(own, model.noise_variance)
    usual = spread = np.sqrt(variance)
    if locally and (added := doubt.wilder(recent, step, own, model)) is not None:
        spread = np.sqrt(variance + added)
    if locally and (needed := doubt.unmatched(recent, step, model)) is not None:
        spread = np.maximum(spread, needed)
    if len((held := doubt.unconfirmed(recent, step, model)).site):
        spread = np.maximum(spread, doubt.to_cover(held, step, centre, model))
    if hint is not None:
        centre, guided = hint.taken(centre, variance, spread**2)
        usual, spread = np.sqrt(guided), np.sqrt(guided + np.maximum(spread**2 - variance, 0))
    mean, std = centre, spread
    if model.transform is not None:
        # Doubt must not move the mean, as it would on a skewed scale.
        mean, std = model.transform.moments(centre, usual)
        std = std + (model.plain(centre + Z90 * spread) - model.plain(centre + Z90 * usual)) / Z90
    (floor, ceiling), below_scale = bounds, None
    contradicted = below_zero(recent, step, model)
    if model.non_negative and (model.floor_declared or not contradicted):
        floor = max(floor, 0.0)
    if contradicted and model.transform is not None:
        below_scale = under_the_scale(recent, step, model)
        mean, std = mean + below_scale, np.hypot(std, DOUBT_BELOW_SCALE * below_scale)
    bounded = np.clip(mean, floor, ceiling)
    if contradicted:
        std = np.hypot(std, bounded - mean)
    differs = model.transform is not None or np.isfinite([floor, ceiling]).any()
    latent = (centre, spread) if differs else None
    return Estimate(
        model.grid, step, bounded, std, model.transform, latent, floor, ceiling, below_scale
    )
