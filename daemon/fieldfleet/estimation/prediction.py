"""The joint state of a layered belief between two steps' readings. layered.py has the formulas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.estimation import lowrank
from fieldfleet.estimation.belief import NOISE_FLOOR
from fieldfleet.estimation.carrier import Carrier, NothingMoves
from fieldfleet.estimation.linalg import slices
from fieldfleet.estimation.patterns import MOST_CANDIDATES, Patterns
from fieldfleet.estimation.recall import recall
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.model.layers import Layer

_TABULATED_SITES = 5000  # up to here the still layers' prior is worth keeping whole
_SINGLE_FLOOR = 1e-5  # of the variance; single precision leaves errors not far below it
_FORGOTTEN = 1e-12


@dataclass(frozen=True, eq=False)
class Layering:
    """What all beliefs of one layered model share."""

    model: FieldModel
    make_carrier: Callable[[FieldModel, int], Carrier]
    budget: int
    dtype: type  # of the patterns and C
    dense: bool  # the carrier is
    at_rest: bool = False  # no wind will come, so the main layer is one of the still ones

    @cached_property
    def still(self) -> tuple[Layer, ...]:
        model = self.model
        return (model.main_layer, *model.layers) if self.at_rest else model.still_layers

    @cached_property
    def everywhere(self) -> Ints:
        return np.arange(self.model.grid.sites)

    @cached_property
    def noise_floor(self) -> Floats:
        total = self.model.prior_variance()
        floor = total * (NOISE_FLOOR if self.dtype is np.float64 else _SINGLE_FLOOR)
        return floor if self.dense else floor + lowrank.NOISE_FLOOR * self.model.prior.diagonal()

    def start(self, step: int) -> "Prediction":
        model, sites = self.model, self.model.grid.sites
        moving = None if self.at_rest else model.moving_part()
        carrier = NothingMoves(model, step) if moving is None else self.make_carrier(moving, step)
        in_carrier = moving is not None and model.knows_main_layer
        layers = (model.main_layer, *self.still) if in_carrier else self.still
        patterns, mean, learned = recall(
            model, Patterns.none(layers, sites, self.budget, self.dtype), step
        )
        gain = np.zeros((len(carrier.moving), 0))
        if in_carrier:
            shapes, patterns = patterns.shapes[0], patterns.without_first()
            count, state = shapes.shape[1], np.zeros((len(carrier.moving), 1 + learned.shape[1]))
            state[:sites] = shapes @ np.column_stack([mean, learned])[:count].astype(shapes.dtype)
            gain, mean, learned = state[:, 1:], mean[count:], learned[count:]
            carrier = carrier.informed(gain, np.zeros(gain.shape[1])).with_moving(
                state[:, 0].copy()
            )
        shared: Floats = (gain @ -learned[:, : gain.shape[1]].T).astype(self.dtype)
        at_site = patterns.products(learned, sites)
        return Prediction(self, carrier, patterns, mean, learned @ learned.T, shared, at_site)

    def _steady_block(self, rows: Ints, cols: Ints) -> Floats:
        fresh = self.model.stationary
        block = np.zeros((len(rows), len(cols))) if fresh is None else fresh.block(rows, cols)
        for layer in self.still:
            if layer.steady:
                block += layer.block(0, rows, cols)
        return block

    @cached_property
    def _table(self) -> Floats:
        every = self.everywhere
        return np.vstack([self._steady_block(every[part], every) for part in slices(len(every))])

    def prior_block(self, time: float, rows: Ints, cols: Ints) -> Floats:
        """Γ, with the part that is drawn afresh each step."""
        count = len(self.everywhere)
        if count > _TABULATED_SITES or not self.dense:
            block = self._steady_block(rows, cols)
        elif cols is self.everywhere:
            block = self._table[rows]
        else:
            block = self._table.take(rows[:, None] * count + cols)
        for layer in self.still:
            if not layer.steady:
                block += layer.block(time, rows, cols)
        return block

    def prior_variance(self, time: float) -> Floats:
        fresh = self.model.stationary
        variance = np.zeros(len(self.everywhere)) if fresh is None else fresh.diagonal()
        for layer in self.still:
            variance = (
                variance + layer.covariance.diagonal() * layer.scale(time, self.everywhere) ** 2
            )
        return variance


class Rows(NamedTuple):
    """The covariance of the field at some sites with…"""

    moving: Floats  # v
    coefficients: Floats  # z, less what the prior alone gives
    field: Floats  # the field everywhere


@dataclass(frozen=True, eq=False)
class Prediction:
    layering: Layering
    carrier: Carrier
    patterns: Patterns
    coefficients: Floats  # mean of z
    learned: Floats  # W
    shared: Floats  # C
    # The diagonal of ΦWΦᵀ for each pair of parts, kept up step by step, since working it out
    # afresh would cost more than all the rest.
    learned_at_site: Floats

    @property
    def step(self) -> int:
        return self.carrier.step

    @property
    def _time(self) -> float:
        return self.layering.model.time_of(self.step)

    @cached_property
    def factors(self) -> Floats:
        return self.patterns.factors(self._time, self.layering.everywhere)

    def over_moving_layers(self, stacked: Floats) -> Floats:
        """(sites, n) sums of (state, n)."""
        sites = len(self.layering.everywhere)
        if len(stacked) == sites:
            return stacked
        return np.asarray(
            stacked.reshape(len(stacked) // sites, sites, stacked.shape[1]).sum(axis=0)
        )

    @cached_property
    def _shared_by_site(self) -> Floats | None:
        return self.over_moving_layers(self.shared) if len(self.shared) else None

    @cached_property
    def mean(self) -> Floats:
        still = self.patterns.spread(self.coefficients[None], self.factors, np.s_[:])[0]
        moving = self.over_moving_layers(self.carrier.moving[:, None])[:, 0]
        return np.asarray(self.layering.model.mean_at(self.step) + moving + still)

    @cached_property
    def variance(self) -> Floats:
        factors, shared = self.factors, self._shared_by_site
        variance = self.carrier.variance() + self.layering.prior_variance(self._time)
        variance -= np.einsum("spq,ps,qs->s", self.learned_at_site, factors, factors)
        if shared is not None:
            for factor, (span, shapes) in zip(factors, self.patterns.each_part(), strict=True):
                variance += 2 * factor * np.vecdot(shapes, shared[:, span])
        return variance

    def _with_coefficients(self, sites: Ints) -> tuple[Floats, Floats]:
        """Φ at the sites, and their `Rows.coefficients`."""
        design = self.patterns.at(self.factors[:, sites], sites)
        beyond_prior = -(design @ self.learned)
        if self._shared_by_site is not None:
            beyond_prior += self._shared_by_site[sites]
        return design.astype(self.patterns.dtype, copy=False), beyond_prior

    def covariance(self, rows: Ints, cols: Ints) -> Floats:
        design, beyond_prior = self._with_coefficients(rows)
        block = self.layering.prior_block(self._time, rows, cols)
        block += self.carrier.covariance(rows, cols)
        whole = len(cols) == len(self.layering.everywhere) and (np.diff(cols) == 1).all()
        chosen = np.s_[:] if whole else cols
        block += self.patterns.spread(beyond_prior, self.factors[:, chosen], chosen)
        if self._shared_by_site is not None:
            block += design @ self._shared_by_site[chosen].T
        return block

    def rows(self, sites: Ints) -> Rows:
        design, beyond_prior = self._with_coefficients(sites)
        moving = self.carrier.with_state(sites)
        if not self.layering.dense:
            moving = moving.astype(self.patterns.dtype)
        moving += design @ self.shared.T
        field = self.patterns.spread(beyond_prior, self.factors, np.s_[:]).astype(
            moving.dtype, copy=False
        )
        field += self.over_moving_layers(moving.T).T
        for part in slices(len(sites), max(4_000_000 // field.shape[1], 1)):
            field[part] += self.layering.prior_block(
                self._time, sites[part], self.layering.everywhere
            )
        return Rows(moving, beyond_prior, field)

    def informed(self, sites: Ints, rows: Rows, whiten: Floats, surprise: Floats) -> "Prediction":
        """After readings at those sites, with anchors at them as far as the budget allows."""
        offered = [(sites, layer.scale(self._time, sites) ** 2) for layer in self.patterns.layers]
        patterns = self.patterns.grown(offered)
        kept = self.patterns.positions_in(patterns)
        with_coefficients = patterns.at(self.factors[:, sites], sites)
        with_coefficients[:, kept] += rows.coefficients
        gain = with_coefficients.T @ whiten.T
        moving_gain = rows.moving.T @ whiten.T.astype(rows.moving.dtype)
        mean, learned = gain @ surprise, gain @ np.ascontiguousarray(gain.T)
        shared = moving_gain.astype(patterns.dtype, copy=False) @ -gain.T.astype(patterns.dtype)
        mean[kept] += self.coefficients
        if patterns is self.patterns:
            learned += self.learned
            shared += self.shared
        else:
            for (old, _), (new, _) in zip(
                self.patterns.each_part(), patterns.each_part(), strict=True
            ):
                into = np.s_[new.start : new.start + old.stop - old.start]
                learned[kept, into] += self.learned[:, old]
                shared[:, into] += self.shared[:, old]
        at_site = self.learned_at_site + patterns.products(gain, len(self.learned_at_site))
        carrier = self.carrier.informed(moving_gain, surprise)
        return Prediction(self.layering, carrier, patterns, mean, learned, shared, at_site)

    def anchored_at(self, sites: Ints) -> "Prediction":
        """With anchors at those sites as far as the budget allows, and never at any other."""
        patterns = self.patterns
        for some in np.array_split(sites, 1 + len(sites) // MOST_CANDIDATES):
            scales = (
                np.ones(len(some)) if layer.stands_in else layer.usual_scale(some) ** 2
                for layer in patterns.layers
            )
            patterns = patterns.grown([(some, each) for each in scales])
        kept, size = self.patterns.positions_in(patterns), patterns.size
        mean, learned = np.zeros(size), np.zeros((size, size))
        shared = np.zeros((len(self.shared), size), self.shared.dtype)
        mean[kept], learned[np.ix_(kept, kept)] = self.coefficients, self.learned
        shared[:, kept] = self.shared
        fixed = replace(patterns, budget=0)
        return replace(self, patterns=fixed, coefficients=mean, learned=learned, shared=shared)

    def kept_after(self, steps: int) -> Floats:
        """(parts,) ρ"""
        kept = np.exp(-steps * self.layering.model.step_seconds / self.patterns.memories)
        return np.where(kept < _FORGOTTEN, 0.0, kept)

    def later(self, steps: int, wind: Wind | None) -> "Prediction":
        by_part = self.kept_after(steps)
        kept = self.patterns.by_coefficient(by_part)
        learned = np.empty_like(self.learned)
        for rho, (span, _) in zip(by_part, self.patterns.each_part(), strict=True):
            np.multiply(self.learned[span], rho * kept, out=learned[span])
        shared = self.shared
        if shared.size:
            shared = self.carrier.carry(shared, steps, wind).astype(shared.dtype, copy=False)
            shared *= kept.astype(shared.dtype)
        return Prediction(
            self.layering,
            self.carrier.predict(steps, wind),
            self.patterns,
            kept * self.coefficients,
            learned,
            shared,
            self.learned_at_site * np.outer(by_part, by_part),
        )

    def across_steps(self, steps: int) -> Floats:
        """(sites, sites) covariance of the field now with the field that many steps later."""
        model, every = self.layering.model, self.layering.everywhere
        rows, then = self.rows(every), model.time_of(self.step + steps)
        factors = self.patterns.factors(then, every) * self.kept_after(steps)[:, None]
        block = self.patterns.spread(rows.coefficients, factors, np.s_[:])
        block += self.over_moving_layers(self.carrier.carry(rows.moving.T, steps, None)).T
        for layer in self.patterns.layers:
            alike = np.outer(layer.scale(self._time, every), layer.scale(then, every))
            kept = layer.kept_after(np.array(steps * model.step_seconds))
            block += kept * alike * layer.covariance.block(every, every)
        return block

    def save(self) -> dict[str, Any]:
        saved = {f"carrier_{name}": each for name, each in self.carrier.save().items()}
        for index, anchors in enumerate(self.patterns.anchors):
            saved[f"anchors_{index}"] = anchors  # type: ignore[assignment]
            saved[f"shapes_{index}"] = self.patterns.shapes[index]
        return saved | {name: getattr(self, name) for name in _ARRAYS}

    def restore(self, step: int, arrays: Mapping[str, Any]) -> "Prediction":
        indices = range(len(self.patterns.layers))
        patterns = replace(
            self.patterns,
            anchors=tuple(arrays[f"anchors_{index}"] for index in indices),
            shapes=tuple(arrays[f"shapes_{index}"] for index in indices),
        )
        carried = {
            name.removeprefix("carrier_"): each
            for name, each in arrays.items()
            if name.startswith("carrier_")
        }
        carrier = self.carrier.restore(step, carried)
        return Prediction(self.layering, carrier, patterns, *(arrays[name] for name in _ARRAYS))


_ARRAYS = ("coefficients", "learned", "shared", "learned_at_site")
