"""A bounded sample of the whole past, kept in the journal for what lasts of places.

It outlives `storage.retention`, so it holds only means by pixel and step, and no node's name.
"""

import io
import threading
from collections.abc import Collection

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files.bundle import Damaged, read_bundle, write_bundle
from fieldfleet.learning.schedule import MOST_READINGS
from fieldfleet.learning.thinning import condensed, pixel_steps
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import Projection
from fieldfleet.model.readings import Readings
from fieldfleet.service.config import Config
from fieldfleet.service.journal import CHUNK, Journal
from fieldfleet.service.ledger import Ledger, inside
from fieldfleet.service.logs import log

KIND = "places"  # of the event that holds it
FORMAT = 1
_COLUMNS = ("time", "x", "y", "value")
_MOST_BYTES = 1_000_000_000
_MOST_CHUNKS = 10  # taken in at once; of a larger backlog, so many are spread over it


def wanted_by(model: FieldModel) -> bool:
    return model.provisional or bool(model.layers)


def read_record(journal: Journal, grid: Grid) -> Readings:
    """The part that lies in the area, with `sensors.scale` applied already."""
    body = journal.latest_event(journal.key(KIND))
    if body is None:
        return Readings.of([])
    try:
        header, arrays = read_bundle(io.BytesIO(body), _MOST_BYTES)
        if header["format"] != FORMAT:
            raise InputError(
                f"{journal.directory}: its record of places has format {header['format']}, and "
                f"this release reads format {FORMAT}; upgrade fieldfleet"
            )
        source, (time, x, y, value) = Projection(header["crs"]), (arrays[name] for name in _COLUMNS)
    except (Damaged, KeyError) as error:
        log.warning("the record of places is damaged; starting a new one", cause=str(error))
        return Readings.of([])
    if source.on_earth != grid.projection.on_earth:
        return Readings.of([])
    names, variances = np.full(len(time), "", object), np.full(len(time), np.nan)
    return inside(
        Readings(names, time, *grid.projection.convert(source, x, y), value, variances), grid
    )


def to_learn_from(
    journal: Journal, grid: Grid, config: Config, faulty: Collection[str]
) -> Readings:
    latest = _sound(journal.latest(MOST_READINGS), grid, config, faulty)
    return with_record(journal, grid, config, latest, MOST_READINGS)


def with_record(
    journal: Journal, grid: Grid, config: Config, latest: Readings, count: int
) -> Readings:
    """The journal's `count` latest readings in full, and the record for what they do not cover."""
    record = read_record(journal, grid)
    record = record.where(record.time < journal.whole_since(count))
    # A node's backlog lies among the earlier ones, and must not count twice.
    group = pixel_steps(Readings.joined([record, latest]), grid, config.clock.step)[2]
    covered = np.isin(group[: len(record.time)], group[len(record.time) :])
    return Readings.joined([record.where(~covered), latest.where(np.lexsort(latest[1:5]))])


def _sound(readings: Readings, grid: Grid, config: Config, faulty: Collection[str]) -> Readings:
    readings = config.sensors.scaled(inside(readings, grid))
    return readings.where(~np.isin(readings.node, list(faulty)))


class Recorder:
    """Brings the record up to date, which must be done before readings are pruned."""

    def __init__(self, ledger: Ledger, grid: Grid, quantity: str | None = None) -> None:
        self.journal = ledger.journal if quantity is None else ledger.journal.of(quantity)
        self._ledger, self._grid, self._busy = ledger, grid, threading.Lock()

    def update(self, faulty: Collection[str]) -> None:
        ledger, grid, journal = self._ledger, self._grid, self.journal
        config, recorded = ledger.config.of(journal.quantity), journal.key("recorded")
        with self._busy:
            with ledger.lock:
                done, last = int(journal.mark(recorded) or 0), journal.last_seq()
            if last == done:
                return
            record = read_record(journal, grid)
            for after in range(done, last, max(CHUNK, (last - done) // _MOST_CHUNKS)):
                stored = journal.between(after, min(after + CHUNK, last), belated=True)
                new = _sound(stored, grid, config, faulty)
                record = condensed(
                    Readings.joined([record, new]), grid, config.clock.step, config.storage.places
                )
            header = {"format": FORMAT, "crs": grid.projection.name}
            write_bundle(
                body := io.BytesIO(), header, {name: getattr(record, name) for name in _COLUMNS}
            )
            with ledger.lock, journal.transaction():
                journal.replace_event(journal.key(KIND), body.getvalue())
                journal.set_mark(recorded, last)
