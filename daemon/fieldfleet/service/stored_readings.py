"""A model from all that a daemon has stored."""

from contextlib import closing
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.learning.contest import Progress
from fieldfleet.learning.fitting import Fit
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import Readings
from fieldfleet.service.config import Config
from fieldfleet.service.journal import Journal, connect, last_crs, readable
from fieldfleet.service.journal_quantities import ORIGINAL, stored_numbers
from fieldfleet.service.ledger import inside
from fieldfleet.service.place_record import with_record
from fieldfleet.service.recordings import Recording, grid_for, with_step_for

_MOST_READINGS = 2_000_000  # the record of places stands in for earlier ones


def fit_journal(directory: Path, config: Config, progress: Progress = str) -> dict[str, Fit]:
    """For each quantity that has readings."""
    with readable(directory):
        projection = last_crs(directory) if config.area is None else config.build_grid().projection
        config = config.with_quantities(_names_in(directory))
        with closing(Journal(directory, projection, True, config.quantities)) as journal:
            latest = {n: journal.of(n).latest(_MOST_READINGS) for n in config.quantities}
            everything = Readings.joined(list(latest.values()))
            if config.area is None and not len(everything.time):
                raise InputError(f"{directory}: the journal has no usable readings yet")
            grid, known = grid_for(config, everything, projection.name), dict[str, Readings]()
            for name, own in latest.items():
                sound = config.of(name).sensors.scaled(inside(own, grid))
                known[name] = with_record(journal.of(name), grid, config, sound, _MOST_READINGS)
    known = {name: each for name, each in known.items() if len(each.time)}
    if not known:
        raise InputError(f"{directory}: the journal has no usable readings yet")
    most = max((latest if len(everything.time) else known).values(), key=lambda e: len(e.time))
    config = with_step_for(config, most)
    return {
        name: Recording(each, grid, config.of(name)).fit_as_scaled(each, progress)
        for name, each in known.items()
    }


def _names_in(directory: Path) -> list[str]:
    with closing(connect(directory, read_only=True)) as database:
        numbers = stored_numbers(database)
    names = sorted(numbers, key=numbers.__getitem__)
    return names if ORIGINAL in numbers.values() else [UNNAMED, *names]
