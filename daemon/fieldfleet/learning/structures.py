"""Which layers a record could show, and how far a fit may turn each one's numbers.

Values are anomalies of unit variance, and times are in steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.learning.footprint import Footprint
from fieldfleet.learning.likelihood import Knob, Parameters
from fieldfleet.learning.samples import SAME_NODE, Samples
from fieldfleet.learning.stations import stations_in
from fieldfleet.learning.terms import Term
from fieldfleet.model.field import DAY, MAIN

YEAR = 31_556_952.0
LEVEL, LOCAL, LASTING, COMMON = "level", "local", "lasting", "common"
OWN = "own"  # what lasts of a station and says nothing of the next pixel
_OWN_RANGE = 0.2  # pixels
_CYCLES = {"daily": DAY, "half-daily": DAY / 2, "yearly": YEAR, "half-yearly": YEAR / 2}
_FEWEST_STEPS_A_WAVE = 3
_FEWEST_CYCLES = 1.8  # of the day or the year, for either of its waves
_FEWEST_STEPS = 4  # for layers to be told apart by their memories
_WIDEST_BLUR = 1.5  # pixels a step; more makes the filter slow, and is really a short memory
_MOST_STRETCH = math.log(30)
_FEWEST_NODES, _SITES_A_MOVING_NODE = 3, 5
_MOST_OF_NODES = 0.1  # of the variance; a few nodes on their own routes could claim it all
_GUESSED_MEMORY = 10.0
_FROZEN = 100.0  # times the length of the record
# Every block sees the same few values of a slow layer, and the likelihood takes them as new ones.
# So its shape is fitted only with this many sites, or this many memories in the record.
_SITES_FOR_A_SHAPE, _MEMORIES_FOR_A_SHAPE = 100, 2


@dataclass(frozen=True, eq=False)
class Structures:
    samples: Samples
    footprint: Footprint

    @cached_property
    def _extent(self) -> float:
        return self.samples.extent

    @cached_property
    def _beat(self) -> float:
        """The usual steps from one that has data to the next."""
        gaps = np.diff(np.unique(self.samples.step).astype(float))
        return float(np.median(gaps)) if len(gaps) else 1.0

    @property
    def can_have_layers(self) -> bool:
        return len(np.unique(self.samples.step)) >= _FEWEST_STEPS and not self.footprint.one_pass

    def single(self, wandering: bool) -> Parameters:
        main = Term(MAIN, 0.9, _GUESSED_MEMORY * self._beat, self._extent / 5, 0.8)
        if self.footprint.one_pass:
            main = replace(main, memory=max(_FROZEN * self.samples.span, main.memory))
        # Coefficients come from least squares, and the filter corrects them within this doubt.
        doubts = [
            Term(name, 0.25, math.inf, covariate=name) for name in self.samples.ground.covariates
        ]
        return Parameters(
            (main, *doubts, *self._of_nodes, *([self.level()] if wandering else [])), 0.05
        )

    @cached_property
    def _of_nodes(self) -> list[Term]:
        """What a moving node carries along. Left out, it would look like a wind along the roads."""
        node, site = self.samples.node, self.samples.site
        if node is None or self.footprint.lone:
            return []
        nodes, visits = (
            len(np.unique(node[node >= 0])),
            len(np.unique(np.c_[node, site][node >= 0], axis=0)),
        )
        if nodes < _FEWEST_NODES or visits < _SITES_A_MOVING_NODE * nodes:
            return []
        return [Term(SAME_NODE, 0.02, 10 * self._beat, covariate=SAME_NODE)]

    def level(self) -> Term:
        """A record cannot show changes slower than itself, so these are taken on trust."""
        lengths = _FROZEN if self.footprint.one_pass else 2
        return Term(LEVEL, 0.5, lengths * max(self.samples.span, _GUESSED_MEMORY))

    def layered(self, wandering: bool) -> Parameters:
        start = self.single(wandering)
        terms = {each.name: each for each in (*start.terms, *self._optional)}
        terms[MAIN] = Term(MAIN, 0.3, 4 * self._beat, self._extent / 3, 0.8)
        return replace(start, terms=tuple(terms.values()))

    @cached_property
    def _optional(self) -> list[Term]:
        beat, extent, span = self._beat, self._extent, max(self.samples.span, 1)
        terms = [
            Term(LOCAL, 0.1, 4 * beat, extent / 20),
            Term(LASTING, 0.2, 20.0 * span, extent / 12),
            Term(COMMON, 0.1, 8 * beat),
        ]
        if self._many_sites and len(stations_in(self.samples)):
            terms.append(Term(OWN, 0.03, 20.0 * span, _OWN_RANGE * min(self.samples.grid.spacing)))
        for name in self.samples.ground.covariates:
            terms.append(Term(f"{name}, wandering", 0.02, 8 * beat, covariate=name))
        for name, seconds in _CYCLES.items():
            period, whole = (
                seconds / self.samples.step_seconds,
                max(seconds, DAY if seconds <= DAY else YEAR),
            )
            if (
                period >= _FEWEST_STEPS_A_WAVE * beat
                and span * self.samples.step_seconds >= _FEWEST_CYCLES * whole
            ):
                size = 0.1 if seconds == whole else 0.02
                terms.append(Term(name, size, 10 * period, period=period))
                terms.append(
                    Term(f"{name}, by place", size / 2, 30 * period, extent / 6, period=period)
                )
        return terms

    def removable(self, given: Parameters) -> list[str]:
        optional = {each.name for each in self._optional}
        return [each.name for each in given.terms if each.name in optional]

    def knobs(self, given: Parameters, stretched: bool = False) -> list[Knob]:
        most_noise = 1e-3 if self.samples.exact else 1.0
        knobs = [Knob(None, "nugget", 1e-6, most_noise, min(0.02, most_noise / 10), 3)]
        usual = {
            each.name: each
            for each in (self.single(False).term(MAIN), *self._optional, *self._of_nodes)
        }
        for term in given.terms:
            if term.name in usual:
                knobs += self._of_term(term, usual[term.name])
            may_stretch = stretched and term.name != OWN and self._shows_its_shape(term)
            if term.name in usual and not term.uniform and (may_stretch or any(term.stretch)):
                knobs += [
                    Knob(term.name, name, -_MOST_STRETCH, _MOST_STRETCH, 0, 1, 1)
                    for name in term.stretch._fields
                ]
        return knobs

    @cached_property
    def _many_sites(self) -> bool:
        return len(np.unique(self.samples.site)) >= _SITES_FOR_A_SHAPE

    def _shows_its_shape(self, term: Term) -> bool:
        return self._many_sites or _MEMORIES_FOR_A_SHAPE * term.memory < self.samples.span

    def _of_term(self, term: Term, usual: Term) -> list[Knob]:
        name, span, pixel = term.name, self.samples.span, min(self.samples.grid.spacing)
        least = 1e-4 if name == MAIN else 1e-6
        most = _MOST_OF_NODES if name == SAME_NODE else 3
        knobs = [Knob(name, "variance", least, most, usual.variance, 2.5)]
        if name in (LASTING, OWN):
            knobs.append(Knob(name, "memory", span / 4, 200 * span, usual.memory, 1.5))
        elif term.period is not None:
            knobs.append(Knob(name, "memory", term.period, 200 * span, usual.memory, 2))
        elif span and not self.footprint.one_pass:
            knobs.append(Knob(name, "memory", 0.2, 20 * span, usual.memory, 2.5))
        if name == OWN:
            return knobs
        if not term.uniform:
            knobs.append(
                Knob(
                    name,
                    "range",
                    pixel / 2,
                    max(self.footprint.longest_range, pixel),
                    usual.range,
                    2,
                )
            )
        if not term.uniform and term.period is None:
            # Rough is cautious: a smooth layer carries each slope far past the readings.
            smoothest = 0.5 if name == LASTING and not self._many_sites else 2.5
            smoothest = min(smoothest, 1.5) if self.footprint.one_pass else smoothest
            knobs.append(Knob(name, "smoothness", 0.2, smoothest, usual.smoothness, 1))
        if term.moves:
            # One unit of wind should matter about as much as one unit of the logarithms.
            unit = term.range / math.sqrt(min(term.memory, span) + 1) / 3
            knobs += [
                Knob(name, way, -self._extent, self._extent, 0, 30, unit)
                for way in ("east", "north")
            ]
            knobs.append(
                Knob(
                    name, "spread", 1e-4 * pixel**2, (_WIDEST_BLUR * pixel) ** 2, 0.1 * pixel**2, 4
                )
            )
        return knobs
