"""How alike the model expects two readings to be, before any reading."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.field import FieldModel

_LASTING = 30  # steps of memory, from which a further layer is the character of places
_LASTING_IN_A_PIXEL = 1 / 3  # of its variance


@dataclass(frozen=True, eq=False)
class Likeness:
    """Low rather than high: time apart counts as if the wind blew the wrong way."""

    model: FieldModel

    @cached_property
    def own_variance(self) -> Floats:
        """(sites,) without the layers that the whole area shares, which set no two nodes apart."""
        shared = sum(layer.usual_variance for layer in self.model.layers if layer.uniform)
        return np.asarray(np.maximum(self.model.prior_variance() - shared, 1e-200))

    @cached_property
    def lasting_share(self) -> Floats:
        """(sites,) of that variance."""
        model = self.model
        lasting = sum(
            layer.usual_variance
            for layer in model.layers
            if not layer.uniform and layer.drift.memory > _LASTING * model.step_seconds
        )
        return np.asarray(lasting / self.own_variance)

    @cached_property
    def passing_variance(self) -> Floats:
        return self.own_variance * np.maximum(1 - self.lasting_share, 0)

    @cached_property
    def within_a_pixel(self) -> Floats:
        """(sites,) the variance of a place about its pixel, which the model itself leaves out."""
        passing = -np.expm1(-max(self.model.grid.spacing) / 2 / self.model.range)
        lasting = self.own_variance - self.passing_variance
        return np.asarray(passing * self.passing_variance + _LASTING_IN_A_PIXEL * lasting)

    def between(self, first: Ints, second: Ints, steps: Ints, shared: bool = True) -> Floats:
        """The covariance of each pair of sites, so many steps apart."""
        model, steps = self.model, np.abs(steps)
        total = model.prior.pairs(first, second) * np.exp(-model.fading_rate * steps)
        if model.stationary is not None:
            total += model.stationary.pairs(first, second) * (steps == 0)
        for layer in model.layers:
            if layer.uniform and not shared:
                continue
            kept = layer.kept_after(steps * model.step_seconds)
            if layer.moves:
                kept = kept * (steps == 0)
            scale = layer.usual_scale(first) * layer.usual_scale(second)
            total += layer.covariance.pairs(first, second) * kept * scale
        return np.asarray(total)

    def correlation(self, first: Ints, second: Ints, steps: Ints) -> Floats:
        """Of what is their own."""
        spread = np.sqrt(self.own_variance)
        return self.between(first, second, steps, False) / spread[first] / spread[second]

    def shared_change(self, steps: Ints) -> Floats:
        """The variance of the change, over so many steps, in what the whole area shares."""
        change = np.zeros(len(steps))
        for layer in self.model.layers:
            if layer.uniform:
                kept = layer.kept_after(steps * self.model.step_seconds)
                change += 2 * layer.usual_variance.mean() * (1 - kept)
        return change

    def among(self, sites: Ints, steps: Ints) -> Floats:
        """(groups, n, n) covariances, of (groups, n) readings."""
        first, second = np.triu_indices(sites.shape[1])
        lags = steps[:, first] - steps[:, second]
        # Neighbours share most of their pairs.
        place = sites[:, first] * self.model.grid.sites + sites[:, second]
        places, where = np.unique(place, return_inverse=True)
        apart, when = np.unique(lags, return_inverse=True)
        keys, which = np.unique(where * len(apart) + when, return_inverse=True)
        pairs = np.divmod(places[keys // len(apart)], self.model.grid.sites)
        values = self.between(*pairs, apart[keys % len(apart)])[which].reshape(lags.shape)
        among = np.empty((*sites.shape, sites.shape[1]))
        among[:, first, second] = among[:, second, first] = values
        return among


likeness_of = lru_cache(maxsize=2)(Likeness)
