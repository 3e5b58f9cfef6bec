"""One quantity's map, sharpened by that of another with which it varies: its guide.

Where both were read together, a straight line is fitted from the guide to this quantity. Each
node is hidden in turn, and the link is used only if the line foretells the hidden readings better
than this quantity's own other nodes did. The guide's map, through that line, then takes over at
the pixels where it alone would be the surer of the two, or has been read the better.

No belief is changed, so a link that comes or goes leaves no trace in what was learned.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.companions import Companions
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.likeness import likeness_of
from fieldfleet.estimation.belief import Marginals
from fieldfleet.model.field import FieldModel
from fieldfleet.model.transform import Transform

_FEWEST_PAIRS = 30
_FEWEST_FOLDS, _MOST_FOLDS = 3, 5
_LEAST_GAIN = 0.2  # of the squared error
_WILD, _MOST_WILD = 6.0, 0.02  # robust deviations, and the share of the pairs that may be dropped
_LEAST_SCATTER = 0.25  # of the pairs' own is the field's, whatever the models say of noise
_DOUBT_BEYOND = 0.3  # of what the line adds outside the span that it was fitted to
_QUARREL = 3.0  # standard deviations between the two maps, beyond which the error bars widen
_SMALL_OFFSET = 0.05  # of the guide's typical value


@dataclass(frozen=True)
class Link:
    """On this quantity's filter's scale, it is `intercept + slope * scale(guide)`."""

    guide: str
    scale: Transform | None
    intercept: float
    slope: float
    span: tuple[float, float]  # of the guide's values on that scale
    scatter: float  # the variance of the field about the line
    error: float  # the line's, on hidden readings
    error_alone: float  # on the same readings, of this quantity's other nodes
    pairs: int

    def unread(self, guide: Marginals, own: Marginals, widening: float) -> Floats:
        """(sites,) see `Hint.unread`."""
        theirs, ours = (likeness_of(each.model).own_variance for each in (guide, own))
        left = guide.variance() / theirs + self.scatter / (widening**2 * ours)
        return np.asarray(left / np.maximum(own.variance() / ours, 1e-100))

    def hint(self, guide: Estimate, unread: Floats | float = 1.0) -> "Hint":
        low, high = (_on(self.scale, end) for end in guide.interval(1.0))
        middle = _on(self.scale, guide.interval(0.0)[0])
        doubt = np.maximum(high - middle, middle - low)
        beyond = _DOUBT_BEYOND * (middle - np.clip(middle, *self.span))
        variance = self.slope**2 * (doubt**2 + beyond**2) + self.scatter
        return Hint(self.intercept + self.slope * middle, variance, unread)


class Hint(NamedTuple):
    """(sites,) what the guide alone says of this quantity, on the filter's scale."""

    centre: Floats
    variance: Floats
    # How much of its pattern the guide has not seen, over the same for this quantity. Two fitted
    # models may claim errors that cannot both be true, and this says which map has the readings.
    unread: Floats | float = 1.0

    def taken(self, centre: Floats, variance: Floats, doubted: Floats) -> tuple[Floats, Floats]:
        """A better centre and variance. `doubted` is the variance that the readings call for."""
        ratio = np.minimum(self.variance / np.maximum(variance, 1e-300), self.unread)
        # A doubt about this quantity's own readings is not for another quantity to settle.
        share = (1 - np.minimum(ratio, 1) ** 2) * variance / np.maximum(doubted, 1e-300)
        apart = self.centre - centre
        # Both maps rest on the same readings, so they share the smaller of their errors.
        left = (1 - share) ** 2
        blended = left * variance + (1 - left) * self.variance
        unexplained = np.maximum(apart**2 - _QUARREL**2 * (variance + self.variance), 0)
        return centre + share * apart, blended + share * (1 - share) * unexplained


def _on(scale: Transform | None, values: Floats) -> Floats:
    return values if scale is None else scale.forward(values)


def learn_link(
    guide: str, pairs: Companions, model: FieldModel, guide_noise: float, unsound: Collection[str]
) -> Link | None:
    """`guide_noise` is a variance in the guide's units. `unsound` nodes have a probe in doubt."""
    out = list(unsound)
    pairs = pairs.where(~np.isin(pairs.node, out) & ~np.isin(pairs.their_node, out))
    if len(pairs.site) < _FEWEST_PAIRS or (fold := _folds(pairs)) is None:
        return None
    links = (_validated(guide, pairs, fold, each, model, guide_noise) for each in _scales(pairs))
    return min(filter(None, links), key=lambda each: each.error, default=None)


def _folds(pairs: Companions) -> Ints | None:
    """By node, or by bands of the area if the nodes are few. One place cannot show a pattern."""
    nodes, node = np.unique(pairs.node, return_inverse=True)
    sites, site = np.unique(pairs.site, return_inverse=True)
    if len(sites) < _FEWEST_FOLDS:
        return None
    if len(nodes) >= _FEWEST_FOLDS:
        return np.asarray(node % _MOST_FOLDS)
    return np.asarray(site * min(len(sites), _MOST_FOLDS) // len(sites))


def _scales(pairs: Companions) -> list[Transform | None]:
    offset = _SMALL_OFFSET * float(np.median(pairs.their_value))
    if offset <= 0 or pairs.their_value.min() < -offset / 2:
        return [None]
    return [None, Transform("sqrt", offset), Transform("log", offset)]


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """The intercept and the slope."""
    across = x - x.mean()
    slope = float(across @ y) / max(float(across @ across), 1e-300) if np.ptp(x) else 0.0
    return float(y.mean() - slope * x.mean()), slope


def _is_tame(values: Floats) -> np.ndarray:
    size = np.abs(values - np.median(values))
    return np.asarray(
        size <= max(_WILD * 1.48 * np.median(size), np.quantile(size, 1 - _MOST_WILD))
    )


def _validated(
    guide: str,
    pairs: Companions,
    fold: Ints,
    scale: Transform | None,
    model: FieldModel,
    guide_noise: float,
) -> Link | None:
    x, y = _on(scale, pairs.their_value), model.latent(pairs.value)
    # The guide's readings have not been through its own checks.
    kept = _is_tame(x)
    intercept, slope = _line(x[kept], y[kept])
    kept = _is_tame(y - intercept - slope * x)
    x, y, fold, alone = x[kept], y[kept], fold[kept], model.latent(pairs.foretold[kept]) - y[kept]
    folds, missed, wins = np.unique(fold), np.zeros(len(y)), 0
    if len(folds) < _FEWEST_FOLDS:
        return None
    for each in folds:
        hidden = fold == each
        intercept, slope = _line(x[~hidden], y[~hidden])
        missed[hidden] = intercept + slope * x[hidden] - y[hidden]
        wins += missed[hidden] @ missed[hidden] < alone[hidden] @ alone[hidden]
    error, error_alone = float(np.mean(missed**2)), float(np.mean(alone**2))
    # The line must also beat a constant, or the gain is none of the guide's doing.
    if wins <= len(folds) / 2 or error > (1 - _LEAST_GAIN) * min(error_alone, float(y.var())):
        return None
    intercept, slope = _line(x, y)
    stretch = 1.0 if scale is None else float(scale.squared_slope(pairs.their_value).mean())
    noise = model.noise_variance + slope**2 * stretch * guide_noise
    # A few folds are a small sample of the places in the area.
    scatter = max(error - noise, _LEAST_SCATTER * error) * (1 + 1 / len(folds))
    span = float(x.min()), float(x.max())
    return Link(guide, scale, intercept, slope, span, scatter, error**0.5, error_alone**0.5, len(y))
