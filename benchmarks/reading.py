"""Reading a large table, against pandas."""

import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas

from benchmarks.table import Row, timed
from fieldfleet.files.tables import read_table

ROWS = 1_000_000
TIMES = {"ISO times": "%Y-%m-%dT%H:%M:%SZ", "day-first local times": "%d.%m.%Y %H:%M:%S"}


def write(path, rows, layout):
    random = np.random.default_rng(0)
    times = pandas.to_datetime(1_700_000_000 + np.arange(rows), unit="s")
    columns = {
        "time": times.strftime(layout),
        "node": [f"n{row % 50}" for row in range(rows)],
        "lat": np.round(52 + random.random(rows), 6),
        "lon": np.round(4 + random.random(rows), 6),
        "value": np.round(90 * random.random(rows), 1),
    }
    pandas.DataFrame(columns).to_csv(path, index=False)


def peak_bytes(path):
    tracemalloc.start()
    read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_pandas(path, name, layout):
    write(path, ROWS, layout)
    given = None if layout.endswith("Z") else layout
    ours = timed(lambda: read_table(path), 3)[0]
    theirs = timed(lambda: pandas.to_datetime(pandas.read_csv(path).time, format=given), 3)[0]
    measured = f"{ours:.1f} s against pandas' {theirs:.1f} s: {ours / theirs:.1f}×"
    return Row(f"1,000,000 rows with {name}", measured, "≤ 3×", ours <= 3 * theirs)


def run():
    with TemporaryDirectory() as directory:
        path = Path(directory, "a.csv")
        for name, layout in TIMES.items():
            yield against_pandas(path, name, layout)
        peaks = []
        for rows in (ROWS, 2 * ROWS):
            write(path, rows, TIMES["ISO times"])
            peaks.append(peak_bytes(path))
    more = (peaks[1] - peaks[0]) / ROWS
    measured = f"{peaks[0] / 1e6:.0f} MB, and {more:.0f} bytes for each further row"
    yield Row("Peak memory for 1,000,000 rows", measured, "", None)
