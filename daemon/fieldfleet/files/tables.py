"""Readings from a table: the one reader behind replay, fit, init and coverage."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings, find_columns, has_position, plain
from fieldfleet.files.dates import read_times
from fieldfleet.files.numbers import (
    EMPTY,
    comma_in_doubt,
    decimal_mark,
    read_numbers,
    without_limits,
)
from fieldfleet.files.rows import Row, Rows, open_rows
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.readings import Readings
from fieldfleet.wire.messages import LARGEST

_CHUNK = 20_000  # rows held as text at once
_READINGS_A_STATION = 3
_NOT_VALUES = {"", "index", "row", "unnamed0", "no", "nr", "uid", "x", "y", "arrival", "id"}


@dataclass
class Skipped:
    count: int
    line: int  # of the first
    example: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    readings: Readings  # in the file's order; times are zero if it has none
    lines: Ints
    in_degrees: bool  # x and y are longitude and latitude
    columns: dict[str, str]  # the name of the column used for each role
    rows: int
    skipped: dict[str, Skipped] = field(default_factory=dict)

    @property
    def timed(self) -> bool:
        return "time" in self.columns

    def without(self, dropped: Bools, reason: str, example: str = "") -> "Table":
        if not dropped.any():
            return self
        first = int(dropped.argmax())
        place = f"{self.readings.x[first]:.8g}, {self.readings.y[first]:.8g}"
        skipped = {
            **self.skipped,
            reason: Skipped(int(dropped.sum()), int(self.lines[first]), example or place),
        }
        kept = self.readings.where(~dropped)
        return replace(self, readings=kept, lines=self.lines[~dropped], skipped=skipped)

    def within(self, grid: Grid) -> "Table":
        """In the grid's CRS, without the rows outside its area."""
        if self.in_degrees and not grid.projection.on_earth:
            raise InputError(
                f"{self.path}: has latitude and longitude, but the area is in plain metres; "
                'set area.crs = "EPSG:4326" and give its bounds in degrees'
            )
        source = Projection(LON_LAT) if self.in_degrees else grid.projection
        x, y = self.readings.x, self.readings.y
        moved = grid.projection.convert(source, x, y)
        outside = grid.site_at(*moved) == OUTSIDE
        # Converting every row again is only worth it when nearly all of them miss.
        if (
            outside.mean() > 0.9
            and (grid.site_at(*grid.projection.convert(source, y, x)) != OUTSIDE).mean() > 0.5
        ):
            first, second = ("lat", "lon") if self.in_degrees else ("x", "y")
            raise InputError(
                f"{self.path}: the axes are swapped: the rows fit the other way round. Add "
                f"--{first} {self.columns[second]} --{second} {self.columns[first]}, "
                "or check that area.bounds is west, south, east, north"
            )
        like_degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
        huddled = len(x) > 2 and 0 < max(np.ptp(x), np.ptp(y)) < min(grid.dx, grid.dy) / 10
        if like_degrees and not source.in_degrees and (outside.all() or huddled):
            raise InputError(
                f"{self.path}: x and y look like degrees, but the area is in metres. Add "
                f"--lon {self.columns['x']} --lat {self.columns['y']}, with an area.crs on Earth"
            )
        if outside.all():
            raise InputError(
                f"{self.path}: every row is outside the area (line {self.lines[0]} is at "
                f"{x[0]:.8g}, {y[0]:.8g}); check area.crs and area.bounds"
            )
        kept = self.without(outside, "outside the area")
        located = kept.readings._replace(x=moved[0][~outside], y=moved[1][~outside])
        return replace(kept, readings=located, in_degrees=grid.projection.in_degrees)


def read_table(
    path: Path,
    settings: TableSettings | None = None,
    values: bool | None = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Table:
    """With `values` false, positions and times are enough. With None, values are read if any."""
    given = settings or TableSettings()

    def is_header(row: list[str]) -> bool:
        return has_position(find_columns(row, given, strict=False))

    with open_rows(path, is_header, given.encoding) as rows:
        reader = _Reader(rows, given, values)
        for chunk in _chunks(rows):
            reader.take(chunk)
            progress(rows.share_read())
        return reader.table(path)


def _chunks(rows: Rows) -> Iterator[list[Row]]:
    filled = (row for row in rows.body if "".join(row[1]).strip())
    return iter(lambda: list(islice(filled, _CHUNK)), [])


class _Reader:
    def __init__(self, rows: Rows, settings: TableSettings, values: bool | None) -> None:
        self._header, self._delimiter, self._settings = rows.header, rows.delimiter, settings
        self._found, self._values = find_columns(rows.header, settings), values
        if not has_position(self._found):
            raise InputError(
                f"has no position among its columns ({', '.join(rows.header)[:300]}); "
                "name them with --lat and --lon, or --x and --y"
            )
        if values is False:
            self._found.pop("value", None)
        self._marks: dict[int, str] = {}
        self._names: dict[str, str] = {}  # so that each node's name is held once
        self._parts: list[tuple[Readings, Floats, Ints]] = []
        self._skipped: dict[str, Skipped] = {}
        self._rows, self._doubtful_date = 0, ""

    @property
    def _in_degrees(self) -> bool:
        return "lat" in self._found

    def _prefer_x_and_y(self) -> None:
        """Over empty lat and lon, as in an export from an area in local metres."""
        degrees = self._found["lat"], self._found["lon"]
        header = ["" if index in degrees else name for index, name in enumerate(self._header)]
        other = find_columns(header, self._settings, strict=False)
        if {"x", "y"} <= set(other) and self._settings.lat is None:
            del self._found["lat"], self._found["lon"]
            self._found |= {"x": other["x"], "y": other["y"]}

    def take(self, chunk: list[Row]) -> None:
        width, found = len(self._header), self._found
        lines = np.array([line for line, _ in chunk])
        cells = list(zip(*((row + [""] * width)[:width] for _, row in chunk), strict=True))
        kept = np.ones(len(chunk), bool)
        if not self._rows and self._in_degrees and not "".join(cells[found["lat"]]).strip():
            self._prefer_x_and_y()

        def skip(dropped: Bools, reason: str, shown: Sequence[str]) -> None:
            if (dropped := dropped & kept).any():
                first = int(dropped.argmax())
                noted = Skipped(0, int(lines[first]), shown[first].strip()[:60])
                self._skipped.setdefault(reason, noted).count += int(dropped.sum())
                kept[dropped] = False

        def require(numbers: Floats, what: str, shown: Sequence[str]) -> None:
            bad = np.isnan(numbers)
            if bad.any():
                skip(np.array([c.strip().lower() in EMPTY for c in shown]), f"empty {what}", shown)
                skip(bad, f"unreadable {what}", shown)

        extra = ["".join(row[width:]).strip() for _, row in chunk]
        skip(np.array([bool(each) for each in extra]), "malformed row", extra)
        if self._values is not False and "value" not in found and not self._rows:
            found |= self._only_value(cells)
        roles = ("lon", "lat") if self._in_degrees else ("x", "y")
        sides = np.full(len(chunk), np.nan)
        if "value" in found:
            bare, sides = without_limits(cells[found["value"]])
            cells[found["value"]] = tuple(bare)
        x, y, value, variance = (
            self._numbers(r, cells, lines) for r in (*roles, "value", "variance")
        )
        for numbers, role in zip((x, y), roles, strict=True):
            require(numbers, "position", cells[found[role]])
        if self._in_degrees:
            skip((x == 0) & (y == 0), "no GPS fix", ["0, 0"] * len(x))
            x = np.where((x > 180) & (x <= 360), x - 360, x)
        if "value" in found:
            shown: Sequence[str] = cells[found["value"]]
            require(np.where(np.abs(value) > LARGEST, np.nan, value), "value", shown)
            skip(np.isin(value, self._settings.missing), "declared missing", shown)
            skip(variance < 0, "negative variance", shown)
            variance = np.where(np.isnan(sides), variance, sides)
        times: Floats = np.zeros((len(x), 2))
        if "time" in found:
            shown = self._time_cells(cells)
            times = read_times(shown, self._settings)
            require(np.fmax(*times.T), "time", shown)
            differing = np.flatnonzero(kept & (np.abs(times[:, 0] - times[:, 1]) > 0))
            if len(differing) and not self._doubtful_date:
                self._doubtful_date = f"line {lines[differing[0]]}: '{shown[differing[0]]}'"
        names = cells[found["node"]] if "node" in found else ["node"] * len(x)
        nodes = np.array([self._names.setdefault(n, _node_name(n)) for n in names], object)
        readings = Readings(nodes, times[:, 0], x, y, value, variance)
        self._parts.append((readings.where(kept), times[kept, 1], lines[kept]))
        self._rows += len(chunk)

    def _time_cells(self, cells: list[tuple[str, ...]]) -> Sequence[str]:
        clock = cells[self._found["time"]]
        if "date" not in self._found or not re.match(r"\s*\d\d?:", max(clock[:50], key=len)):
            return clock
        days = (day.removesuffix("T00:00:00") for day in cells[self._found["date"]])
        return [f"{day} {moment}" for day, moment in zip(days, clock, strict=True)]

    def _numbers(self, role: str, cells: list[tuple[str, ...]], lines: Ints) -> Floats:
        if (index := self._found.get(role)) is None:
            return np.full(len(lines), np.nan)
        column = cells[index]
        mark = self._settings.decimal or self._marks.get(index) or decimal_mark(column)
        if mark is None:
            used = [
                cells[each] for name, each in self._found.items() if name not in ("time", "node")
            ]
            mark = next(filter(None, map(decimal_mark, used)), None)
        if mark is None and (doubt := comma_in_doubt(column)) is not None:
            if self._delimiter != ";":
                raise InputError(
                    f"line {lines[doubt]}: the comma in '{column[doubt]}' may mark decimals or "
                    "thousands; add --decimal , or --decimal ."
                )
            mark = ","
        if mark is not None:
            self._marks[index] = mark
        return read_numbers(column, mark or ".")

    def _only_value(self, cells: list[tuple[str, ...]]) -> dict[str, int]:
        def numeric(column: Sequence[str]) -> bool:
            filled = [
                cell
                for cell in without_limits(column[:500])[0]
                if cell.strip().lower() not in EMPTY
            ]
            numbers = read_numbers(filled, decimal_mark(filled) or ".")
            return bool(filled) and bool(np.isfinite(numbers).mean() > 0.5)

        options = [
            index
            for index, name in enumerate(self._header)
            if index not in self._found.values()
            and plain(name) not in _NOT_VALUES
            and numeric(cells[index])
        ]
        if len(options) > 1 or (self._values and not options):
            names = ", ".join(self._header[index].strip() for index in options)
            cause = f"several columns that could be the value ({names})" if options else "no values"
            raise InputError(f"has {cause}; choose the column with --value")
        return {"value": options[0]} if options else {}

    def table(self, path: Path) -> Table:
        if not any(len(lines) for _, _, lines in self._parts):
            why = "; ".join(
                f"{r} on line {s.line} ('{s.example}')" for r, s in self._skipped.items()
            )
            raise InputError(f"has no usable rows: {why or 'there is only a header'}")
        parts, month_first, lines = zip(*self._parts, strict=True)
        readings = Readings.joined(parts)
        readings = readings._replace(
            time=self._date_order(readings.time, np.concatenate(month_first))
        )
        if "node" not in self._found and "time" in self._found:
            readings = _named_by_place(readings)
        columns = {role: self._header[index].strip() for role, index in self._found.items()}
        table = Table(
            path,
            readings,
            np.concatenate(lines),
            self._in_degrees,
            columns,
            self._rows,
            self._skipped,
        )
        table = table.without(np.isnan(readings.time), "impossible date")
        if self._in_degrees:
            x, y = table.readings.x, table.readings.y
            off_earth = (np.abs(y) > 90) | (np.abs(x) > 180)
            if off_earth.mean() > 0.5:
                cure = "are the axes swapped" if np.median(np.abs(x)) <= 90 else "are these metres"
                raise InputError(
                    f"line {table.lines[off_earth.argmax()]}: that is no latitude and longitude; "
                    f"{cure}? Name the columns with --lat and --lon, or --x and --y"
                )
            table = table.without(off_earth, "not on Earth")
        if not len(table.lines):
            raise InputError("has no date in the order that --date-order gives")
        return table

    def _date_order(self, day_first: Floats, month_first: Floats) -> Floats:
        order = self._settings.date_order
        failures = np.isnan(day_first).sum(), np.isnan(month_first).sum()
        if order is None and self._doubtful_date and failures[0] == failures[1]:
            raise InputError(
                f"{self._doubtful_date} may have the day or the month first; "
                "add --date-order dmy or --date-order mdy"
            )
        return (
            month_first
            if order == "mdy" or (not order and failures[0] > failures[1])
            else day_first
        )


def _named_by_place(readings: Readings) -> Readings:
    """Places that are read again and again, at the same times, are the nodes of a fixed network."""
    places, place = np.unique([readings.x, readings.y], axis=1, return_inverse=True)
    count, most = places.shape[1], len(place) / _READINGS_A_STATION
    if not 1 < count <= most or len(np.unique(readings.time)) > len(place) / 2:
        return readings
    return readings._replace(
        node=np.array([f"{x:.8g} {y:.8g}" for x, y in places.T], object)[place]
    )


def _node_name(cell: str) -> str:
    """Without the ' or ="…" that keeps a spreadsheet from reading a name as a number or formula."""
    name = cell.strip()
    return (name[2:-1] if name.startswith('="') else name.removeprefix("'")) or "node"
