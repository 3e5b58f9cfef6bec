"""A model from all that a daemon has stored."""

from contextlib import closing
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.learning.contest import Progress
from fieldfleet.learning.fitting import Fit, fit_readings
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal, last_crs, readable
from fieldfleet.service.ledger import inside
from fieldfleet.service.place_record import with_record
from fieldfleet.service.recordings import grid_for, with_step_for

_MOST_READINGS = 2_000_000  # the record of places stands in for earlier ones


def fit_journal(directory: Path, config: Config, progress: Progress = str) -> Fit:
    with readable(directory):
        projection = last_crs(directory) if config.area is None else config.build_grid().projection
        with closing(Journal(directory, projection, read_only=True)) as journal:
            latest = journal.latest(_MOST_READINGS)
            if config.area is None and not len(latest.time):
                raise InputError(f"{directory}: the journal has no usable readings yet")
            grid = grid_for(config, latest, projection.name)
            sound = config.sensors.scaled(inside(latest, grid))
            readings = with_record(journal, grid, config, sound, _MOST_READINGS)
    if not len(readings.time):
        raise InputError(f"{directory}: the journal has no usable readings yet")
    config = with_step_for(config, latest if len(latest.time) else readings)
    ground = config.build_ground(grid)
    return fit_readings(readings, grid, config.clock.step, progress=progress, ground=ground)
