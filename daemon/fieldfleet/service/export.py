"""The journal's readings, for other programs. It can be read while the daemon runs."""

import csv
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from fieldfleet.files.text import as_text
from fieldfleet.model.projection import Projection
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import AT_LEAST, AT_MOST, spell_censored
from fieldfleet.service.journal import CHUNK, OUTCOMES, connect, readable
from fieldfleet.service.journal_quantities import stored_numbers
from fieldfleet.wire.times import rfc3339

COLUMNS = ("node", "time", "value", "x", "y", "lat", "lon", "variance", "id", "arrival", "outcome")


def _chunks(directory: Path, named: bool) -> Iterator[list[Any]]:
    """Short reads, so that a slow pipe does not keep the daemon's write-ahead log growing."""
    quantity = "quantity" if named else "0"
    query = (
        f"SELECT node, time, value, x, y, variance, id, arrival, outcome, {quantity}, name, seq "
        "FROM readings JOIN systems USING (crs) WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
    )
    with readable(directory), closing(connect(directory, read_only=True)) as database:
        after, last = 0, database.execute("SELECT max(seq) FROM readings").fetchone()[0] or 0
        while rows := database.execute(query, (after, last, CHUNK)).fetchall():
            after = rows[-1][-1]
            yield rows


def export_readings(directory: Path, out: IO[str]) -> None:
    """If the journal names its quantities, a last column says which each reading is of."""
    with readable(directory), closing(connect(directory, read_only=True)) as database:
        quantities = {number: name for name, number in stored_numbers(database).items()}
    chunks, writer = _chunks(directory, bool(quantities)), csv.writer(out, lineterminator="\n")
    first = list(islice(chunks, 1))
    writer.writerow((*COLUMNS, "quantity") if quantities else COLUMNS)
    for rows in chain(first, chunks):
        for crs, group in groupby(rows, key=lambda row: row[-2]):
            node, time, value, x, y, variance, label, arrival, outcome, number, *_ = zip(
                *group, strict=True
            )
            lon = lat = [None] * len(x)
            if (projection := Projection(crs)).on_earth:
                lon, lat = (each.tolist() for each in projection.to_lonlat(x, y))
            taken, arrived = rfc3339(np.array(time)), rfc3339(np.array(arrival))
            names, labels = map(as_text, node), (as_text(each or "") for each in label)
            outcomes = (OUTCOMES[each] for each in outcome)
            values = map(spell_censored, value, variance)
            stated = (None if each in (AT_LEAST, AT_MOST) else each for each in variance)
            columns = [names, taken, values, x, y, lat, lon, stated, labels, arrived, outcomes]
            if quantities:
                columns.append(quantities.get(each, UNNAMED) for each in number)
            writer.writerows(zip(*columns, strict=True))
