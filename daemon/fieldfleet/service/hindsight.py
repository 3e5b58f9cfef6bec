"""Maps of a finished record that use its later readings too, and its mean over time.

The engine runs first, so that hindsight rests on just the readings that the sensor checks let
through. Maps wait in a temporary file, and memory does not grow with their number.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.averaging import Average, sensitivity, with_moments
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.links import Link
from fieldfleet.engine.publishing import Caution, with_caution
from fieldfleet.errors import InputError
from fieldfleet.estimation.sizing import spell_bytes
from fieldfleet.estimation.smoother import Smoothed, Smoother, Turn, working_bytes
from fieldfleet.files.maps import Maps
from fieldfleet.model.dynamics import Wind
from fieldfleet.model.field import FieldModel
from fieldfleet.service.memory import memory_limit
from fieldfleet.wire import words

Advance = Callable[[], object]


class _Spool:
    def __init__(self) -> None:
        self._file, self._places = TemporaryFile(), dict[Any, int]()  # noqa: SIM115

    def put(self, key: Any, value: Any) -> None:
        self._places[key] = self._file.seek(0, 2)
        try:
            pickle.dump(value, self._file)
        except OSError as error:
            raise InputError(
                f"temporary files: {error.strerror}; set TMPDIR to a larger disk"
            ) from None

    def get(self, key: Any) -> Any:
        self._file.seek(self._places[key])
        return pickle.load(self._file)

    def close(self) -> None:
        self._file.close()


def _require_memory(model: FieldModel, windy: bool) -> None:
    needed, available = working_bytes(model, windy), memory_limit()
    if needed > available:
        raise InputError(
            f"hindsight on {model.grid.sites:,} pixels of a field that moves needs "
            f"{spell_bytes(needed)} of memory, and this machine has {spell_bytes(available)}; "
            "choose a larger area.pixel"
        )


class Hindsight(AbstractContextManager["Hindsight"]):
    """Of each quantity. `look_back` comes first."""

    def __init__(self, models: Mapping[str, FieldModel], patterns: int | None = None) -> None:
        for model in models.values():
            _require_memory(model, False)
        self._models, self._patterns, self._spool = models, patterns, _Spool()
        self._smoothers: dict[str, Smoother] = {}
        self.steps: list[int] = []

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def look_back(
        self,
        states: Iterable[Mapping[str, Estimator]],
        wanted: Callable[[int], bool] = lambda step: True,
        advance: Advance = int,
    ) -> None:
        """The states are the engine's, at every step that is wanted or has a reading or a wind.

        `advance` is called twice for each that is wanted.
        """
        turns = {name: list[Turn]() for name in self._models}
        winds: dict[str, Wind | None] = {}
        for known in states:
            for name, state in known.items():
                if state.wind is not None:
                    _require_memory(state.model, True)
                turns[name].append(Turn(state.step, state.folded, winds.get(name, state.wind)))
                winds[name] = state.wind
                if wanted(state.step):
                    link = state.guide.link if state.guide else None
                    self._spool.put(("filter", name, state.step), (state.caution(), link))
            if wanted(step := next(iter(known.values())).step):
                self.steps.append(step)
                advance()
        for index, (name, model) in enumerate(self._models.items()):
            self._smoothers[name] = smoother = Smoother(model, turns[name], self._patterns)
            for each in smoother.backwards(wanted):
                self._spool.put(("smoothed", name, each.step), (each.centre, each.spread))
                if not index:
                    advance()

    @property
    def surveyed(self) -> str | None:
        return words.surveyed(self.steps, next(iter(self._models.values())).step_seconds)

    def notes_on_a_mean(self) -> list[str]:
        if self.surveyed is None:
            return []
        return [f"the record has gaps, so the mean is only over {self.surveyed}"]

    def notes(self) -> list[str]:
        if all(each.is_exact for each in self._smoothers.values()):
            return []
        return [
            "so many pixels were read that the finest detail is not carried from step to step; "
            "a higher belief.patterns keeps it, and takes longer"
        ]

    def _parts(self, name: str, step: int) -> tuple[Smoothed, Caution, Link | None]:
        smoothed = Smoothed(self._models[name], step, *self._spool.get(("smoothed", name, step)))
        caution, link = self._spool.get(("filter", name, step))
        return smoothed, caution, link

    def at(self, name: str, step: int) -> Estimate:
        own, caution, link = self._parts(name, step)
        if link is None:
            return with_caution(own, caution)
        guide, theirs, _ = self._parts(link.guide, step)
        hint = link.hint(with_caution(guide, theirs), link.unread(guide, own, caution.widening))
        return with_caution(own, caution, hint)

    def maps(self) -> Iterator[dict[str, Estimate]]:
        return ({name: self.at(name, step) for name in self._models} for step in self.steps)

    def as_maps(self, units: Mapping[str, str], averaged: bool, advance: Advance = int) -> Maps:
        model = next(iter(self._models.values()))
        if not averaged:
            return Maps(model.grid, model.step_seconds, units, self.maps())
        means = {name: self.average(name, advance) for name in self._models}
        return Maps(
            model.grid, model.step_seconds, units, [means], self.steps[-1], surveyed=self.surveyed
        )

    def average(self, name: str, advance: Advance = int) -> Estimate:
        """Over the steps that were wanted. `advance` is called for each."""
        sites, steps = self._models[name].grid.sites, set(self.steps)
        alone, guided, is_linked = Average(sites), Average(sites), False

        def weights(step: int) -> Floats | None:
            nonlocal is_linked
            if step not in steps:
                return None
            own, caution, link = self._parts(name, step)
            alone.add(with_caution(own, caution), own, caution)
            guided.add(self.at(name, step), own, caution)
            is_linked |= link is not None
            advance()
            return sensitivity(own, caution)

        variance = self._smoothers[name].variance_of_sum(weights)
        first = self.at(name, self.steps[0])
        average = alone.estimate(first, variance)
        return _surer(average, guided.estimate(first, None)) if is_linked else average


def _surer(one: Estimate, other: Estimate) -> Estimate:
    mean, std = np.where(one.std <= other.std, (one.mean, one.std), (other.mean, other.std))
    return with_moments(one, mean, std, one.floor, one.ceiling)
