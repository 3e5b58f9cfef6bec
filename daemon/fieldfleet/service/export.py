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
from fieldfleet.model.readings import AT_LEAST, AT_MOST, spell_censored
from fieldfleet.service.journal import CHUNK, OUTCOMES, connect, readable
from fieldfleet.wire.times import rfc3339

COLUMNS = ("node", "time", "value", "x", "y", "lat", "lon", "variance", "id", "arrival", "outcome")


def _chunks(directory: Path) -> Iterator[list[Any]]:
    """Short reads, so that a slow pipe does not keep the daemon's write-ahead log growing."""
    query = (
        "SELECT node, time, value, x, y, variance, id, arrival, outcome, name, seq "
        "FROM readings JOIN systems USING (crs) WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
    )
    with readable(directory), closing(connect(directory, read_only=True)) as database:
        after, last = 0, database.execute("SELECT max(seq) FROM readings").fetchone()[0] or 0
        while rows := database.execute(query, (after, last, CHUNK)).fetchall():
            after = rows[-1][-1]
            yield rows


def export_readings(directory: Path, out: IO[str]) -> None:
    chunks, writer = _chunks(directory), csv.writer(out, lineterminator="\n")
    first = list(islice(chunks, 1))
    writer.writerow(COLUMNS)
    for rows in chain(first, chunks):
        for crs, group in groupby(rows, key=lambda row: row[-2]):
            node, time, value, x, y, variance, label, arrival, outcome, *_ = zip(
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
            columns = names, taken, values, x, y, lat, lon, stated, labels, arrived, outcomes
            writer.writerows(zip(*columns, strict=True))
