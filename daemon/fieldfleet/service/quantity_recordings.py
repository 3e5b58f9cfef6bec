"""Files with any number of quantities: their tables, and their recordings side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

from fieldfleet.engine.bystanders import Bystander
from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.crossvalidation import Validation
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.replay import steps_to_map
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings, plain_unit
from fieldfleet.files.quantity_choice import choose
from fieldfleet.files.table_reader import NOT_CHOSEN
from fieldfleet.files.tables import Table
from fieldfleet.learning.contest import Progress
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LOCAL, LON_LAT
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import Readings
from fieldfleet.service.config import Config
from fieldfleet.service.recordings import (
    Recording,
    believed_table,
    grid_for,
    replayed,
    usable,
    with_step_for,
)


def believed_tables(
    paths: Sequence[Path],
    config: Config,
    settings: TableSettings,
    values: bool | None = True,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Table]:
    """By quantity."""
    known = {name: own.column or name for name, own in config.quantity.items()}
    if known and UNNAMED in config.quantities:
        known = {UNNAMED: config.tables.value or "value", **known}
    choices, tables = choose(paths, settings, known), dict[str, Table]()
    for name, (own, chosen, label) in choices.items():

        def show(share: float, done: int = len(tables)) -> None:
            progress((done + share) / len(choices))

        try:
            table = believed_table(own, config, chosen, values, show)
        except InputError as error:
            raise InputError(f"{error} (for {name})" if name else str(error)) from None
        is_long = chosen.where != settings.where
        skipped = {
            "of another kind" if is_long and reason == NOT_CHOSEN else reason: each
            for reason, each in table.skipped.items()
        }
        notes = (*table.notes, *_on_units(table.units, config.of(name).map.units))
        tables[name] = replace(table, label=label, skipped=skipped, notes=notes)
    return tables


def _on_units(read: str, configured: str) -> list[str]:
    if not (read and configured) or plain_unit(read) == plain_unit(configured):
        return []
    return [f"the values are in {read} and the config's map in {configured}; nothing is converted"]


def all_in_one(tables: Mapping[str, Table]) -> Table:
    """For choosing an area."""
    first = next(iter(tables.values()))
    return replace(first, readings=Readings.joined([each.readings for each in tables.values()]))


def busiest(tables: Mapping[str, Table]) -> Readings:
    """For choosing a step."""
    return max((each.readings for each in tables.values()), key=lambda each: len(each.time))


class Fitted(NamedTuple):
    models: dict[str, FieldModel]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Recordings:
    tables: dict[str, Table]  # with the rows that the daemon would use
    grid: Grid
    config: Config

    @classmethod
    def of(
        cls,
        tables: Mapping[str, Table],
        config: Config,
        grid: Grid | None = None,
        step: bool = True,
    ) -> Self:
        """With `step`, a config that states none gets one that suits the readings."""
        config, whole = config.with_quantities(list(tables)), all_in_one(tables)
        crs = LON_LAT if whole.in_degrees else whole.crs or LOCAL
        grid = grid or grid_for(config, whole.readings, crs)
        kept = {name: usable(each, config.of(name), grid)[0] for name, each in tables.items()}
        return cls(kept, grid, with_step_for(config, busiest(kept)) if step else config)

    @cached_property
    def each(self) -> dict[str, Recording]:
        return {
            name: Recording(table.readings, self.grid, self.config.of(name))
            for name, table in self.tables.items()
        }

    @property
    def readings(self) -> dict[str, Readings]:
        return {name: each.readings for name, each in self.tables.items()}

    @property
    def units(self) -> dict[str, str]:
        """The config's, or else those that the files state."""
        return {n: self.config.of(n).map.units or each.units for n, each in self.tables.items()}

    @cached_property
    def steps(self) -> list[int]:
        return steps_to_map(all_in_one(self.tables).readings, self.config.clock.step)

    def notes(self) -> list[str]:
        absent = [name or "[field]" for name in self.config.quantities if name not in self.tables]
        notes = [f"no readings of {', '.join(absent)} were read"] if absent else []
        return notes + [about(n, note) for n, each in self.each.items() for note in each.notes()]

    def models(self, progress: Progress = str) -> Fitted:
        """The config's own, and a fit for each quantity that has none."""
        fitted = Fitted({}, [])
        for name, recording in self.each.items():
            model = recording.config.build_model(self.grid)
            if model.provisional:
                fit = recording.fit(progress)
                model = fit.model
                fitted.notes.extend(about(name, note) for note in fit.notes)
            fitted.models[name] = model
        return fitted

    def states(
        self, models: Mapping[str, FieldModel], casebooks: Mapping[str, Casebook]
    ) -> Iterator[dict[str, Estimator]]:
        """One for each of `steps`."""
        return replayed(self.config, models, self.readings, casebooks)

    def validate(self, folds: int, progress: Progress = str) -> dict[str, Validation]:
        """Each alone, and each with the others' readings of the hidden nodes."""
        models = self.models().models if len(self.each) > 1 else {}
        guides = {
            name: Bystander(model, self.each[name].config, self.each[name].readings)
            for name, model in models.items()
        }
        found = {}
        for name, recording in self.each.items():
            others = {n: e for n, e in guides.items() if n != name and self.config.may_link(name)}
            found[name] = recording.validate(folds, progress, others)
        return found


def about(quantity: str, note: str) -> str:
    return f"{quantity}: {note}" if quantity else note
