"""The other quantities of a record, kept in step with one whose readings are partly hidden."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from fieldfleet.engine.estimator import Estimator, Guide
from fieldfleet.engine.guidance import best_link
from fieldfleet.engine.replay import by_step
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings


class Bystander(NamedTuple):
    model: FieldModel
    settings: EngineSettings
    readings: Readings


def before_any_reading(model: FieldModel, settings: EngineSettings, step: int) -> Estimator:
    here = settings.belief.model_copy(update={"kind": "auto", "scheduler": None})
    belief = Sizing.of(model, here).prior(model, step)
    return Estimator(belief, settings.sensors, bounds=settings.bounds)


class Bystanders:
    def __init__(self, others: Mapping[str, Bystander], first_step: int) -> None:
        self._due = {
            name: list(by_step(each.readings, each.model.step_seconds))[::-1]
            for name, each in others.items()
        }
        self._states = {
            name: before_any_reading(model, settings, min(first_step, self._due[name][-1][0]) - 1)
            for name, (model, settings, _) in others.items()
        }

    def beside(self, state: Estimator) -> Estimator:
        """Brings them to its step, and shows it what they read there."""
        read = {}
        for name, due in self._due.items():
            other = self._states[name]
            while due and due[-1][0] <= state.step:
                step, readings = due.pop()
                other = other.predict(step - other.step).absorb(readings)
                if step == state.step:
                    read[name] = other.settings.scaled(readings)
            gap = state.step - other.step
            self._states[name] = other.predict(gap) if gap else other
        return state.beside(read) if read else state

    def guiding(self, state: Estimator) -> Estimator:
        if (link := best_link(state, self._states)) is None:
            return state
        return replace(state, guide=Guide(link, self._states[link.guide]))
