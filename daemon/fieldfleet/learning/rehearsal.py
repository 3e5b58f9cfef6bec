"""The filter, run quickly through a record, at the sites that were read and nowhere else.

It takes some hundreds of samples at a time, whatever steps they are of. Layers with a long memory
pass from one batch to the next as patterns, as in a layered belief. Brief or moving ones pass as
their values at the last batch's samples, the *tail*. In both the state is whitened, and its
covariance is I − W.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.estimation.linalg import whitener
from fieldfleet.estimation.patterns import Patterns
from fieldfleet.estimation.recall import recall
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.surprises import surprises
from fieldfleet.learning.validation import Z90
from fieldfleet.model.covariance import MatrixCovariance
from fieldfleet.model.field import MAIN, FieldModel
from fieldfleet.model.layers import Layer
from fieldfleet.model.places import Known, KnownLayer

KNOWN_PATTERNS = 1300
_BATCH = 300  # samples
_TABULATED_SITES = 800
_TAIL_NUGGET = 1e-3  # of the variance
_WORTH_KNOWING = 10  # steps of memory, for a layer's state to be kept in the model
_LEARNED_ENOUGH = 1e-3  # share of a direction's variance
_FEWEST_SURPRISES = 30
_QUANTILES = 101


class Foretold(NamedTuple):
    """The field at the samples that were not shown, from those shown up to their step."""

    mean: Floats
    variance: Floats


Drifting = Callable[[Ints, Ints], Floats]  # the main layer's covariance between samples


def on_own_sites(samples: Samples, others: Ints | None = None) -> tuple[Samples, Ints]:
    """On a grid of only the sites that were read and any `others`, and which those are."""
    sites = np.unique(samples.site if others is None else np.r_[samples.site, others])
    site = np.searchsorted(sites, samples.site)
    ground = samples.ground.on_sites(sites)
    return replace(samples, grid=ground.grid, site=site, surroundings=ground), sites


class Rehearsal:
    def __init__(
        self,
        model: FieldModel,
        samples: Samples,
        shown: Bools,
        budget: int,
        drifting: Drifting | None = None,
    ) -> None:
        """The samples are in order of step. Only the values of the `shown` ones are read.

        Only the main layer may move, and then it needs `drifting`.
        """
        self._model, self._samples, self._shown, self._drifting = model, samples, shown, drifting
        self._times = (samples.step + 0.5) * samples.step_seconds
        layers = [self._tabulated(each) for each in (model.main_layer, *model.layers)]
        self._brief = [each for each in layers if self._is_brief(each)]
        lasting = [each for each in layers if each not in self._brief]
        start = recall(
            model, Patterns.none(lasting, model.grid.sites, budget), int(samples.step[0])
        )
        read = np.unique(samples.site[shown])
        self._patterns = start.patterns.grown(
            [(read, each.usual_scale(read) ** 2) for each in lasting]
        )
        size, kept = self._patterns.size, start.patterns.positions_in(self._patterns)
        self._mean: Floats = np.zeros(size)
        self._learned: Floats = np.zeros((size, size))
        self._now = float(self._times[0])
        self._mean[kept], self._learned[np.ix_(kept, kept)] = (
            start.mean,
            start.learned @ start.learned.T,
        )
        self._surprises: list[Floats] = [np.zeros(0)]
        self._surprises_in: Ints = np.zeros(0, np.int64)  # steps
        self._tail: Ints = np.zeros(0, np.int64)
        self._tail_whiten: Floats = np.zeros((0, 0))

    @classmethod
    def of(cls, recipe: Recipe, samples: Samples, shown: Bools, budget: int) -> "Rehearsal":
        own, given = on_own_sites(samples)[0], recipe.parameters
        main, reach = given.term(MAIN), 2 * math.hypot(*samples.grid.extent)

        def drifting(first: Ints, second: Ints) -> Floats:
            correlation = own.pairs(first, second, reach).correlation(main)
            return np.asarray(main.variance * recipe.spread**2 * correlation)

        return cls(recipe.on(own.ground), own, shown, budget, drifting)

    def _tabulated(self, layer: Layer) -> Layer:
        every = np.arange(self._model.grid.sites)
        if layer.uniform or layer.moves or len(every) > _TABULATED_SITES:
            return layer
        return replace(layer, covariance=MatrixCovariance(layer.covariance.block(every, every)))

    def _is_brief(self, layer: Layer) -> bool:
        """Whether the tail holds it well, and in fewer numbers than patterns would."""
        if layer.uniform or layer.period is not None:
            return False
        steps = self._samples.step[self._shown]
        remembered = (
            layer.drift.memory / self._samples.step_seconds * len(steps) / len(np.unique(steps))
        )
        return layer.moves or (remembered < _BATCH / 2 and self._model.grid.sites > _BATCH)

    def _covariance(self, layers: list[Layer], first: Ints, second: Ints) -> Floats:
        site, times = self._samples.site, self._times
        (now, row), (then, col) = (
            np.unique(times[each], return_inverse=True) for each in (first, second)
        )
        lags, by_lag = now[:, None] - then, row[:, None] * len(then) + col
        level, total = np.zeros(lags.shape), np.zeros((len(first), len(second)))
        for layer in layers:
            if layer.moves and self._drifting is not None:
                total += self._drifting(first, second)
            elif layer.uniform and layer.covariate is None:
                level += layer.covariance.diagonal()[0] * layer.kept_after(lags)
            else:
                part = layer.covariance.block(site[first], site[second])
                part *= layer.kept_after(lags).take(by_lag)
                if layer.covariate is not None:
                    part *= np.outer(
                        *(layer.scale(times[each], site[each]) for each in (first, second))
                    )
                total += part
        return total + level.take(by_lag)

    def _batches(self) -> Iterator[Ints]:
        """Whole steps. Where there are few patterns, smaller batches are quicker."""
        step = self._samples.step
        shown_before: Ints = np.cumsum(self._shown) - self._shown
        starts = np.flatnonzero(np.diff(step, prepend=step[0] - 1))
        size = _BATCH if self._brief else np.clip(self._patterns.size // 2, _BATCH // 3, _BATCH)
        load = np.maximum(shown_before[starts], starts // 3) // size
        yield from np.split(np.arange(len(step)), starts[np.flatnonzero(np.diff(load)) + 1])

    def _design(self, chosen: Ints, time: float) -> Floats:
        """(samples, coefficients) prior covariance with the coefficients at that time."""
        patterns, sites, times = self._patterns, self._samples.site[chosen], self._times[chosen]
        kept = np.exp(-np.minimum(np.abs(times - time) / patterns.memories[:, None], 100))
        return patterns.at(patterns.factors(times, sites) * kept, sites)

    def run(self) -> Foretold:
        found = [self._take(batch) for batch in self._batches()]
        return Foretold(*map(np.concatenate, zip(*found, strict=True)))

    def _take(self, batch: Ints) -> tuple[Floats, Floats]:
        samples, model = self._samples, self._model
        shown, asked = batch[self._shown[batch]], batch[~self._shown[batch]]
        both, count = np.r_[shown, asked], len(shown)
        with_tail = self._covariance(self._brief, both, self._tail) @ self._tail_whiten.T
        design = np.hstack([self._design(both, self._now), with_tail])
        told = design @ self._learned
        mean = model.mean_of(samples.step[both], samples.site[both]) + design @ self._mean
        brief = self._covariance(self._brief, shown, both)
        joint = (
            brief
            + self._covariance(list(self._patterns.layers), shown, both)
            - told[:count] @ design.T
        )
        noise = model.local_variance + model.noise_variance / samples.count[shown]
        whiten = whitener(joint[:, :count] + np.diag(noise))
        surprise = whiten @ (samples.value[shown] - mean[:count])
        if count:
            self._note_surprises(shown, whiten, surprise, noise)
        # The factor is triangular, so leaving out its later rows leaves out the later samples.
        gain = (whiten @ joint[:, count:]) * (samples.step[shown, None] <= samples.step[asked])
        variance = (
            self._prior_variance(asked)
            - np.vecdot(told[count:], design[count:])
            - (gain**2).sum(axis=0)
        )
        if count:
            self._move_on(shown, brief[:, :count], told[:count], whiten, surprise)
        return mean[count:] + surprise @ gain, np.maximum(variance, 0)

    def _note_surprises(self, shown: Ints, whiten: Floats, surprise: Floats, noise: Floats) -> None:
        """A step's block of the triangular factor is that of its own innovations."""
        step, site = self._samples.step[shown], self._samples.site[shown]
        for rows in np.split(np.arange(len(shown)), np.flatnonzero(np.diff(step)) + 1):
            if step[rows[0]] not in self._surprises_in:
                continue
            factor = np.linalg.inv(whiten[np.ix_(rows, rows)])
            innovations, among = factor @ surprise[rows], factor @ factor.T
            found = surprises(self._model, site[rows], innovations, among, noise[rows])
            self._surprises.append(found)

    def usual_surprise(self, steps: Ints | None = None) -> float | None:
        """Runs it, and gives the surprises in these steps over their claimed size."""
        self._surprises_in = np.unique(self._samples.step) if steps is None else steps
        self.run()
        scores = np.abs(np.concatenate(self._surprises))
        return float(np.quantile(scores, 0.9) / Z90) if len(scores) >= _FEWEST_SURPRISES else None

    def _prior_variance(self, chosen: Ints) -> Floats:
        sites, times = self._samples.site[chosen], self._times[chosen]
        layers = (*self._brief, *self._patterns.layers)
        return np.asarray(
            sum(
                each.covariance.diagonal()[sites] * each.scale(times, sites) ** 2 for each in layers
            )
        )

    def _move_on(
        self, shown: Ints, brief: Floats, told: Floats, whiten: Floats, surprise: Floats
    ) -> None:
        """To the time of the last shown sample, with these as the tail."""
        patterns, now = self._patterns, float(self._times[shown[-1]])
        kept = patterns.by_coefficient(
            np.exp(-np.minimum((now - self._now) / patterns.memories, 100))
        )
        tail_whiten: Floats = np.zeros((0, 0))
        tail, with_tail = shown[:0], brief[:0]
        if self._brief:
            tail, tail_whiten = shown, whitener(brief + _TAIL_NUGGET * np.diag(brief.diagonal()))
            with_tail = tail_whiten @ brief
        handed_on = (
            tail_whiten @ self._covariance(self._brief, tail, self._tail) @ self._tail_whiten.T
        )

        def carried(rows: Floats) -> Floats:
            """(n, state) as it stands now, from what it was."""
            moved = np.empty((len(rows), len(kept) + len(tail)))
            np.multiply(rows[:, : len(kept)], kept, out=moved[:, : len(kept)])
            moved[:, len(kept) :] = rows[:, len(kept) :] @ handed_on.T
            return moved

        gain = whiten @ (np.hstack([self._design(shown, now), with_tail.T]) - carried(told))
        self._mean = carried(self._mean[None])[0] + surprise @ gain
        self._learned = carried(carried(self._learned).T)
        self._learned += gain.T @ gain
        self._now, self._tail, self._tail_whiten = now, tail, tail_whiten

    def known(self) -> Known | None:
        """After `run`: the layers that last."""
        patterns, grid = self._patterns, self._model.grid
        layers, entries, values = [], [], []
        for layer, anchors, shapes, spans in zip(
            patterns.layers, patterns.anchors, patterns.shapes, patterns.spans, strict=True
        ):
            if len(anchors) and layer.drift.memory >= _WORTH_KNOWING * self._model.step_seconds:
                places = np.column_stack(grid.centres(grid.pixel_of_site[anchors]))
                layers.append(KnownLayer(layer.name, layer.parts, places))
                entries += [np.arange(span.start, span.stop) for span in spans]
                values += [shapes[anchors]] * layer.parts
        if not layers:
            return None
        kept = np.concatenate(entries)
        explained, directions = np.linalg.eigh(self._learned[np.ix_(kept, kept)])
        useful = explained > _LEARNED_ENOUGH
        state = np.column_stack(
            [self._mean[kept], directions[:, useful] * np.sqrt(explained[useful])]
        )
        by_part = np.split(state, np.cumsum([len(each) for each in entries])[:-1])
        at_places = np.vstack([shapes @ part for shapes, part in zip(values, by_part, strict=True)])
        times = np.quantile(self._times[self._shown], np.linspace(0, 1, _QUANTILES))
        return Known(tuple(layers), at_places[:, 0], at_places[:, 1:].astype(np.float32), times)
