"""Fitting, replaying and validating a recording under a config, for the commands and for Python."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.engine.bystanders import Bystander
from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.crossvalidation import Validation, cross_validate
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Instruction
from fieldfleet.engine.replay import by_step, steps_to_map
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.plausibility import like_degrees
from fieldfleet.files.tables import Table, read_tables
from fieldfleet.learning.contest import Progress
from fieldfleet.learning.fitting import Fit, fit_readings
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.layout import layout_for, round_step
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import LOCAL, LON_LAT, Projection
from fieldfleet.model.readings import Readings
from fieldfleet.service.config import Config
from fieldfleet.wire.encode import Document
from fieldfleet.wire.findings import case_documents

_SMALL_FILE_BYTES = 50_000_000
_BEYOND_NOISE = 5  # standard deviations
_MOST_DOUBTS = 6
_WORTH_A_NOTE = 0.1  # of the area, that a validation does not test
_ALIKE = 2  # times as many pixels, or times their size


def believed_table(
    paths: Sequence[Path],
    config: Config,
    settings: TableSettings,
    values: bool | None = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Table:
    """The files' readings, unless something in them is implausible."""
    if config.clock.mode == "lockstep":  # whose steps count from zero
        settings = settings.model_copy(update={"trust": (*settings.trust, "1970")})
    table = read_tables(paths, settings, values, progress)
    doubts = [*table.doubts, None if config.has_an_area or values is False else like_degrees(table)]
    if any(doubts):
        raise InputError(
            "\n".join(f"{table.path}: {each}" for each in doubts[:_MOST_DOUBTS] if each)
        )
    return table


def with_step_for(config: Config, readings: Readings) -> Config:
    """Its own step if it states one, else one that suits the readings."""
    if "step" in config.clock.model_fields_set:
        return config
    clock = config.clock.model_copy(update={"step": round_step(readings)})
    return config.model_copy(update={"clock": clock})


def grid_for(config: Config, readings: Readings, crs: str) -> Grid:
    """Its own grid if it has one, else one that suits readings in that CRS."""
    if config.has_an_area:
        return config.build_grid()
    grid = Grid.from_bounds(*layout_for(readings, Projection(crs), bool(config.covariate)), crs)
    own = covariate_grid([each.file for each in config.covariate], readings, grid)
    return grid if own is None else own[1]


def covariate_grid(
    files: Sequence[Path], readings: Readings, grid: Grid
) -> tuple[Path, Grid] | None:
    """A covariate's own pixels, if they are much like this grid's, as resampling would blur it."""
    for file in files:
        try:
            if file.stat().st_size > _SMALL_FILE_BYTES:
                continue
            own = read_grid_file(file).history.grid
        except (OSError, InputError):
            continue  # it is no plain NetCDF grid; reading it as a covariate reports any fault
        not_too_fine = grid.dx * grid.dy <= _ALIKE * own.dx * own.dy
        not_too_coarse = max(own.spacing) <= _ALIKE * max(grid.spacing)
        if (
            own.projection == grid.projection
            and own.mask is None
            and not_too_fine
            and not_too_coarse
        ):
            # With no margin, which the covariate might not cover.
            inside = readings.where(grid.site_at(readings.x, readings.y) != OUTSIDE)
            x, y = grid.unwrap(inside.x), inside.y
            hair = own.dx / 1000, own.dy / 1000
            bounds = x.min() - hair[0], y.min() - hair[1], x.max() + hair[0], y.max() + hair[1]
            return file, own.spanning(bounds)
    return None


def area_for(table: Table, detailed: bool, crs: str | None = None) -> dict[str, Any]:
    """The keys of an [area] that suits a table. `detailed` asks for pixels to suit covariates."""
    projection, readings = (
        Projection(crs or (LON_LAT if table.in_degrees else table.crs or LOCAL)),
        table.readings,
    )
    if table.in_degrees or table.crs not in (None, LOCAL):
        x, y = projection.convert(Projection(table.crs or LON_LAT), readings.x, readings.y)
        readings = readings._replace(x=x, y=y)
    bounds, pixel = layout_for(readings, projection, detailed)
    return {"crs": projection.name, "bounds": bounds, "pixel": pixel}


def usable(table: Table, config: Config, grid: Grid | None = None) -> tuple[Table, Grid]:
    """The rows that the daemon would use, in the CRS of the grid."""
    grid = grid or grid_for(
        config, table.readings, LON_LAT if table.in_degrees else table.crs or LOCAL
    )
    table, limits = table.within(grid), config.limits
    values = table.readings.value
    beyond = (values < limits.min_value) | (values > limits.max_value)
    example = f"{values[beyond.argmax()]:g}, beyond limits.min_value or max_value"
    table = table.without(beyond, "out of range", example)
    if not len(table.lines):
        raise InputError(f"{table.path}: every value is outside limits.min_value and max_value")
    return table, grid


def replayed(
    config: Config,
    models: Mapping[str, FieldModel],
    readings: Mapping[str, Readings],
    casebooks: Mapping[str, Casebook],
    steps: list[int] | None = None,
    changes: Sequence[Instruction] = (),
) -> Iterator[dict[str, Estimator]]:
    """What is known of each quantity, step by step."""
    seconds = next(iter(models.values())).step_seconds
    steps = steps or steps_to_map(Readings.joined(list(readings.values())), seconds)
    engine = config.build_engine(models, steps[0])
    engine.resume(changes, None)
    feeds = {name: by_step(each, seconds, steps) for name, each in readings.items()}
    for step in steps:
        engine.catch_up(step, {name: next(feed)[1] for name, feed in feeds.items()})
        states = engine.states()
        for name, state in states.items():
            casebooks[name].note(state)
        yield states


@dataclass(frozen=True, eq=False)
class Recording:
    readings: Readings  # all inside the area
    grid: Grid
    config: Config

    @cached_property
    def ground(self) -> Ground:
        return self.config.build_ground(self.grid)

    @cached_property
    def steps(self) -> list[int]:
        return steps_to_map(self.readings, self.config.clock.step)

    def fit(self, progress: Progress = str, part: Readings | None = None) -> Fit:
        readings = self.config.sensors.scaled(self.readings if part is None else part)
        return self.fit_as_scaled(readings, progress)

    def fit_as_scaled(self, readings: Readings, progress: Progress = str) -> Fit:
        return fit_readings(
            readings, self.grid, self.config.clock.step, progress=progress, ground=self.ground
        )

    def notes(self) -> list[str]:
        times = (np.array(self.steps) + 0.5) * self.config.clock.step
        return self._floor_notes() + [
            f"the covariate '{name}' has no frames for {share:.0%} of the steps; its usual value "
            "stands in there, with wider error bars"
            for name, share in self.ground.uncovered(times).items()
        ]

    def _floor_notes(self) -> list[str]:
        field, values = self.config.field, self.readings.value
        if field is None or field.non_negative is not True:
            return []
        below = int((values < -_BEYOND_NOISE * (field.noise_std or values.std() / 10)).sum())
        if not below:
            return []
        return [
            f"{below:,} readings are well below zero, but field.non_negative holds the map at "
            'zero; set it to "guessed" or false if the field can be negative'
        ]

    def states(self, model: FieldModel, casebook: Casebook) -> Iterator[Estimator]:
        """One for each of `steps`. What they leave out goes into the casebook."""
        name = self.config.first
        for states in replayed(self.config, {name: model}, {name: self.readings}, {name: casebook}):
            yield states[name]

    def doubts(self, casebook: Casebook) -> list[Document]:
        return case_documents(casebook.cases(), self.config.clock.step)

    def about(self, found: Validation) -> dict[str, Any]:
        notes, field = [], self.config.field
        if field is not None and not field.left_to_learn:
            notes.append(
                "this is the config's own model; if it was fitted to these readings the figures "
                "flatter it, and --refit gives fair ones"
            )
        if found.untested > _WORTH_A_NOTE:
            notes.append(
                f"{found.untested:.0%} of the area is much further from any reading than the "
                "hidden ones were, and these figures say nothing of the map there"
            )
        return found.report() | {"doubted": self.doubts(found.casebook), "notes": notes}

    def validate(
        self, folds: int, progress: Progress = str, others: Mapping[str, Bystander] | None = None
    ) -> Validation:
        """With the config's model if it has one, else with a fit in each fold."""
        given = self.config.build_model(self.grid)
        self.config.sizing(given)

        def model_for(shown: Readings) -> FieldModel:
            return self.fit(part=shown).model if given.provisional else given

        return cross_validate(
            self.readings, self.ground, self.config, model_for, folds, progress, others
        )
