"""One file's sheet as readings: its layout from the first rows, and then chunk by chunk."""

import re
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.files import coordinates, plausibility
from fieldfleet.files.columns import BOTH_AXES, TableSettings, find_columns, has_position, plain
from fieldfleet.files.dates import is_a_count, names_its_zone
from fieldfleet.files.numbers import (
    EMPTY,
    comma_in_doubt,
    decimal_mark,
    read_numbers,
    without_limits,
)
from fieldfleet.files.sheet import CHUNK, Chunk, Sheet, Texts
from fieldfleet.files.sheets import open_sheet
from fieldfleet.files.table import Skipped, Table
from fieldfleet.files.table_layout import Layout, layout_of
from fieldfleet.files.table_times import is_named_like_a_time
from fieldfleet.files.zones import with_second_pass
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.readings import Readings
from fieldfleet.wire.messages import LARGEST

NAMELESS = "node"
NOT_CHOSEN = "not chosen by --where"

_READINGS_A_STATION = 3
_WITH_A_FLAG = re.compile(r"[-+]0\d{3,},\d")
_AT_ONCE = 0.2  # of a node's rows, that share their time with one at another place
_COMMENT_MARKS = ("#", "//")


def read_one(
    path: Path,
    settings: TableSettings,
    values: bool | None,
    progress: Callable[[float], None],
    listing: Collection[str] | None = None,
    shared_node: str | None = None,
) -> Table:
    """A file that gives other tables' places has their nodes, as far as known, in `listing`.

    `shared_node` is the name of that file's column of nodes.
    """
    with opened(path, settings) as sheet:
        sample = next(sheet.chunks, None)
        reader = _Reader(sheet, sample, settings, values, listing, shared_node)
        for chunk in chain([sample] if sample else [], sheet.chunks):
            reader.take(chunk)
            progress(sheet.share_read())
        return reader.table(path)


def opened(path: Path, settings: TableSettings) -> AbstractContextManager[Sheet]:
    """Its header is the first row that names a place, or else a time."""

    def names_a_place(row: list[str]) -> bool:
        return has_position(find_columns(row, settings, strict=False))

    def names_something(row: list[str]) -> bool:
        return any(is_named_like_a_time(each) or plain(each) in BOTH_AXES for each in row)

    def names_a_time_and_more(row: list[str]) -> bool:
        return names_something(row) and not any(":" in each.rstrip()[-1:] for each in row)

    return open_sheet(path, (names_a_place, names_a_time_and_more), settings.encoding)


class _Tally:
    """The rows of one chunk that are still kept."""

    def __init__(self, chunk: Chunk, skipped: dict[str, Skipped]) -> None:
        self.kept = np.ones(len(chunk.lines), bool)
        self._lines, self._skipped = chunk.lines, skipped

    def skip(self, dropped: Bools, reason: str, shown: Callable[[], Texts]) -> None:
        if (dropped := dropped & self.kept).any():
            first = int(dropped.argmax())
            if reason not in self._skipped:
                self._skipped[reason] = Skipped(
                    0, int(self._lines[first]), shown()[first].strip()[:60]
                )
            self._skipped[reason].count += int(dropped.sum())
            self.kept[dropped] = False

    def require(self, numbers: Floats, what: str, shown: Callable[[], Texts]) -> None:
        if (bad := np.isnan(numbers) & self.kept).any():
            cells, empty = shown(), bad.copy()
            empty[bad] = [cell.strip().lower() in EMPTY for cell in cells[bad]]
            self.skip(empty, f"empty {what}", lambda: cells)
            self.skip(bad, f"unreadable {what}", lambda: cells)


class _Reader:
    def __init__(
        self,
        sheet: Sheet,
        sample: Chunk | None,
        settings: TableSettings,
        values: bool | None,
        listing: Collection[str] | None,
        shared_node: str | None,
    ) -> None:
        self._sheet, self._settings = sheet, settings
        self._marks_comments = sample is not None and _are_comments(sample).mean() < 0.5
        sample = sample and self._without_comments(sample)
        self._layout: Layout = layout_of(sheet, sample, settings, values, listing, shared_node)
        self._mixture = plausibility.Mixture(sheet.header, self._layout.used)
        self._marks: dict[int, str] = {}
        self._names: dict[str, int] = {}  # each node's number
        self._parts: list[tuple[Floats, Ints, Ints]] = []  # numbers, nodes and lines
        self._skipped: dict[str, Skipped] = {}
        self._rows, self._doubtful_date, self._first_time = 0, "", ""

    def _without_comments(self, chunk: Chunk) -> Chunk:
        comments = _are_comments(chunk) if self._marks_comments else None
        return chunk if comments is None or not comments.any() else chunk.where(~comments)

    def take(self, chunk: Chunk) -> None:
        chunk, layout = self._without_comments(chunk), self._layout
        self._rows += len(chunk.lines)
        if layout.conditions:
            tally = _Tally(chunk, self._skipped)
            for index, chosen in layout.chosen(chunk):
                tally.skip(~chosen, NOT_CHOSEN, partial(chunk.text, index))
            chunk = chunk.where(tally.kept)
        if len(chunk.lines):
            self._read(chunk)

    def _read(self, chunk: Chunk) -> None:
        layout, tally = self._layout, _Tally(chunk, self._skipped)
        if (surplus := chunk.surplus) is not None:
            tally.skip(surplus != "", "malformed row", lambda: surplus)
        x, y = self._places(chunk, tally)
        value, variance = self._values(chunk, tally)
        times = self._times(chunk, tally)
        nodes = self._nodes(chunk)
        if not self._parts:
            self._mixture.see_sample(chunk, tally.kept, [times[:, 0], nodes, x, y])
            plain_numbers = (index for index in layout.numeric if self._marks.get(index) != ",")
            self._sheet.numeric.update(() if self._settings.decimal == "," else plain_numbers)
        self._mixture.see(chunk, tally.kept)
        self._mixture.see_depths(chunk, tally.kept)
        numbers = np.vstack([times.T, x, y, value, variance])
        self._parts.append(
            (numbers.compress(tally.kept, axis=1), nodes[tally.kept], chunk.lines[tally.kept])
        )

    def _places(self, chunk: Chunk, tally: _Tally) -> tuple[Floats, Floats]:
        if (place := self._layout.place) is None:
            return np.zeros(len(chunk.lines)), np.zeros(len(chunk.lines))
        x, y = (each * self._settings.position_scale for each in place.read(chunk, self._numbers))
        for numbers, axis in zip((x, y), place.axes, strict=True):
            tally.require(numbers, "position", partial(place.shown, chunk, axis))
        if self._layout.in_degrees:
            tally.skip((x == 0) & (y == 0), "no GPS fix", lambda: np.full(len(x), "0, 0", object))
        return x, y

    def _values(self, chunk: Chunk, tally: _Tally) -> tuple[Floats, Floats]:
        columns, unknown = self._layout.others, np.full(len(chunk.lines), np.nan)
        if "value" not in columns:
            return unknown, unknown
        index, sides, bare = columns["value"], unknown, chunk

        def shown() -> Texts:
            return chunk.text(index)

        if chunk.columns[index].dtype == object:
            cells, sides = without_limits(shown().tolist())
            without_signs = list(chunk.columns)
            without_signs[index] = np.array(cells, object)
            bare = chunk._replace(columns=without_signs)
        value = self._numbers(bare, index)
        variance = self._numbers(chunk, columns["variance"]) if "variance" in columns else unknown
        tally.skip(np.isin(value, self._settings.missing), "declared missing", shown)
        tally.require(np.where(np.abs(value) > LARGEST, np.nan, value), "value", shown)
        tally.skip(variance < 0, "negative variance", shown)
        return value, np.where(np.isnan(sides), variance, sides)

    def _times(self, chunk: Chunk, tally: _Tally) -> Floats:
        """(rows, 2) with the day first, and with the month first."""
        if (time := self._layout.time) is None:
            return np.zeros((len(chunk.lines), 2))
        cells = time.cells(chunk)
        times = time.read(cells, chunk)
        tally.require(np.fmax(*times.T), "time", lambda: cells)
        differing = np.flatnonzero(tally.kept & (np.abs(times[:, 0] - times[:, 1]) > 0))
        if len(differing) and not self._doubtful_date:
            self._doubtful_date = f"line {chunk.lines[differing[0]]}: '{cells[differing[0]]}'"
        if tally.kept.any() and not self._first_time:
            self._first_time = cells[tally.kept.argmax()]
        return times

    def _nodes(self, chunk: Chunk) -> Ints:
        import pandas

        if (index := self._layout.others.get("node")) is None:
            return np.full(len(chunk.lines), self._names.setdefault(NAMELESS, 0))
        codes, cells = pandas.factorize(chunk.text(index))
        numbers = [self._names.setdefault(_node_name(cell), len(self._names)) for cell in cells]
        return np.asarray(np.array(numbers, np.int64)[codes])

    def _numbers(self, chunk: Chunk, index: int) -> Floats:
        column = chunk.columns[index]
        if column.dtype != object:
            return np.where(np.isfinite(column), column, np.nan)
        cells = column.tolist()
        mark = self._settings.decimal or self._marks.get(index) or decimal_mark(cells)
        if mark is None:
            used = (chunk.text(each)[:2000].tolist() for each in self._layout.numeric)
            mark = next(filter(None, map(decimal_mark, used)), None)
        if self._settings.decimal is None and cells and _WITH_A_FLAG.fullmatch(cells[0]):
            raise InputError(
                f"line {chunk.lines[0]}: '{cells[0]}' may be a value and its quality flag; "
                "split that column, or add --decimal , if the comma marks decimals"
            )
        if mark is None and (doubt := comma_in_doubt(cells)) is not None:
            if self._sheet.delimiter != ";":
                raise InputError(
                    f"line {chunk.lines[doubt]}: the comma in '{cells[doubt]}' may mark decimals "
                    "or thousands; add --decimal , or --decimal ."
                )
            mark = ","
        if mark is not None:
            self._marks[index] = mark
        return read_numbers(cells, mark or ".")

    def table(self, path: Path) -> Table:
        layout, settings = self._layout, self._settings
        if not any(len(lines) for _, _, lines in self._parts):
            layout.require_a_match()
            why = "; ".join(
                f"{r} on line {s.line} ('{s.example}')" for r, s in self._skipped.items()
            )
            raise InputError(f"has no usable rows: {why or 'there is only a header'}")
        numbers, nodes, lines = (
            np.concatenate(each, axis=-1) for each in zip(*self._parts, strict=True)
        )
        self._parts = []
        day_first, month_first, *rest = numbers
        names = np.array(list(self._names), object)
        readings = Readings(names[nodes], self._date_order(day_first, month_first), *rest)
        zone = None
        if layout.time and layout.time.zones is None and not names_its_zone(self._first_time):
            zone = layout.time.settings.timezone
        table = Table(
            path,
            readings,
            lines,
            layout.in_degrees,
            layout.names(),
            self._rows,
            self._skipped,
            self._sheet.format,
            layout.units() or self._mixture.unit(),
            None if layout.in_degrees else layout.crs,
            zone,
            layout.notes,
        )
        table = table.without(np.isnan(readings.time), "impossible date")
        if not len(table.lines):
            raise InputError("has no date in the order that --date-order gives")
        if layout.in_degrees:
            table = _on_earth(table, layout.crs)
        if layout.time is not None:
            table = replace(table, readings=_named_by_place(table.readings))
        if zone is not None and layout.needs_zone:
            raise InputError(
                f"'{layout.needs_zone}' is in local time; add --timezone, such as Europe/Berlin"
            )
        table = _through_the_autumn(table)
        counted = is_a_count(self._first_time) and layout.time is not None
        return plausibility.judged(table, settings, self._mixture, counted)

    def _date_order(self, day_first: Floats, month_first: Floats) -> Floats:
        order = self._layout.time and self._layout.time.settings.date_order
        failures = np.isnan(day_first).sum(), np.isnan(month_first).sum()
        if order is None and self._doubtful_date and failures[0] == failures[1]:
            raise InputError(
                f"{self._doubtful_date} may have the day or the month first; "
                "add --date-order dmy or --date-order mdy"
            )
        if order == "mdy" or (order is None and failures[0] > failures[1]):
            return month_first
        return day_first


def _are_comments(chunk: Chunk) -> Bools:
    first = chunk.columns[0]
    text = "".join(first.tolist()) if first.dtype == object else ""
    if not any(mark in text for mark in _COMMENT_MARKS):
        return np.zeros(len(first), bool)
    return np.array([c.lstrip().startswith(_COMMENT_MARKS) and c != "#N/A" for c in first], bool)


def _on_earth(table: Table, crs: str | None) -> Table:
    x, y = table.readings.x, table.readings.y
    if coordinates.has_packed_minutes(x, y):
        x, y = coordinates.unpacked_minutes(x), coordinates.unpacked_minutes(y)
        note = "the positions are read as degrees and minutes, such as 4712.6 for 47° 12.6′"
        table = replace(table, notes=(*table.notes, note))
    x = np.where((x > 180) & (x <= 360), x - 360, x)
    off_earth = (np.abs(y) > 90) | (np.abs(x) > 180)
    if off_earth.mean() > 0.5:
        cure = "are the axes swapped" if np.median(np.abs(x)) <= 90 else "are these metres"
        raise InputError(
            f"line {table.lines[off_earth.argmax()]}: that is no latitude and longitude; {cure}? "
            "Name the columns with --lat and --lon, or --x and --y; or add --position-scale"
        )
    if crs not in (None, LON_LAT) and (datum := Projection(crs or LON_LAT)).in_degrees:
        x, y = datum.to_lonlat(x, y)
    table = replace(table, readings=table.readings._replace(x=x, y=y))
    return table.without(off_earth, "not on Earth")


def _through_the_autumn(table: Table) -> Table:
    import pandas

    if table.zone is None or table.zone == "UTC" or table.zone[0] in "+-":
        return table
    readings = table.readings
    times, unsure = with_second_pass(readings.time, pandas.factorize(readings.node)[0], table.zone)
    note = (
        f"{unsure:,} rows are in the hour that comes twice in autumn; they are taken as the first"
    )
    notes = (*table.notes, note) if unsure else table.notes
    return replace(table, readings=readings._replace(time=times), notes=notes)


def _named_by_place(readings: Readings) -> Readings:
    """Places that are read again and again, at the same times, are the nodes of a fixed network.

    So they are told apart, if they have no names or share one.
    """
    import pandas

    some = pandas.DataFrame(
        {name: getattr(readings, name)[:CHUNK] for name in ("node", "time", "x", "y")}
    )
    at_once = some.duplicated(["node", "time"]).mean() - some.duplicated().mean()
    if at_once < _AT_ONCE:
        return readings
    place, places = pandas.factorize(readings.x + 1j * readings.y)
    if len(places) > len(place) / _READINGS_A_STATION:
        return readings
    names = np.array([f"{each.real:.8g} {each.imag:.8g}" for each in places], object)[place]
    named = readings.node != NAMELESS
    names[named] = readings.node[named] + " at " + names[named]
    return readings._replace(node=names)


def _node_name(cell: str) -> str:
    """Without the ' or ="…" that keeps a spreadsheet from reading a name as a number or formula."""
    name = cell.strip().replace("\N{NO-BREAK SPACE}", " ")
    return (name[2:-1] if name.startswith('="') else name.removeprefix("'")) or NAMELESS
