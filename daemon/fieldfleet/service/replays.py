"""Recordings and stored periods, written out as maps."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.maps import Maps, holds_one_step, write_maps
from fieldfleet.model.field import FieldModel
from fieldfleet.service.hindsight import Advance, Hindsight
from fieldfleet.service.quantity_recordings import Recordings
from fieldfleet.service.stored_hindsight import StoredPeriod
from fieldfleet.service.stored_maps import only

_LAST_ALONE = "{} holds only the last of {:,} steps; --average maps the mean of them all"


def replay_to(
    out: Path | None,
    recordings: Recordings,
    models: Mapping[str, FieldModel],
    casebooks: Mapping[str, Casebook],
    smooth: bool = False,
    average: bool = False,
    advance: Advance = int,
) -> list[str]:
    """Returns notes for the user. What the sensor checks leave out goes into the casebooks."""
    states, notes = recordings.states(models, casebooks), []

    def filtered() -> Iterator[dict[str, Estimate]]:
        for each in states:
            yield {name: state.estimate() for name, state in each.items()}
            advance()

    if out is None:
        deque(filtered(), maxlen=0)
        return []
    if smooth or average:
        with Hindsight(models, recordings.config.belief.patterns) as hindsight:
            hindsight.look_back(states, advance=advance)
            maps = hindsight.as_maps(recordings.units, average, advance)
            write_maps(out, replace(maps, readings=recordings.readings))
            notes = hindsight.notes() + (hindsight.notes_on_a_mean() if average else [])
    else:
        grid, seconds = recordings.grid, recordings.config.clock.step
        write_maps(
            out, Maps(grid, seconds, recordings.units, filtered(), None, recordings.readings)
        )
    return notes + _on_the_format(out, len(recordings.steps), average)


def export_period(
    out: Path, period: StoredPeriod, average: bool, quantity: str | None, advance: Advance = int
) -> list[str]:
    """Smoothed, or averaged. Returns notes for the user."""
    units = {name: period.config.of(name).map.units for name in period.models}
    with Hindsight(period.models, period.config.belief.patterns) as hindsight:
        hindsight.look_back(period.states(), period.steps.__contains__, advance)
        maps = replace(hindsight.as_maps(units, average, advance), readings=period.readings)
        write_maps(out, only(maps, period.config, quantity))
        return hindsight.notes() + _on_the_format(out, len(period.steps), average)


def _on_the_format(out: Path, steps: int, average: bool) -> list[str]:
    if average or steps == 1 or not holds_one_step(out):
        return []
    return [_LAST_ALONE.format(out.name, steps)]
