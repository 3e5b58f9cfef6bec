"""Reads a table's times: from one column, from a date and a time of day, or from parts."""

import re
from dataclasses import dataclass

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.dates import names_its_zone, read_times
from fieldfleet.files.numbers import read_numbers
from fieldfleet.files.sheet import Chunk, Texts, texts
from fieldfleet.files.zones import zone_of_a_row

MIDNIGHT = re.compile(r"[T ]0?0:00(?::00(?:\.0+)?)?$")

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


@dataclass(eq=False)
class TimeColumns:
    columns: dict[str, int]  # "time"; or "date" with it; or parts such as "year"
    settings: TableSettings  # with the zone and order that the file states
    stated_zone: bool = False
    digits: int = 0  # of a time of day that is written as one number, such as 4 for 0930
    zones: int | None = None  # a column that gives each row's

    def cells(self, chunk: Chunk) -> Texts:
        """One text for each row."""
        if set(self.columns) == {"time"}:
            return chunk.text(self.columns["time"])
        if "date" in self.columns:
            dates = (MIDNIGHT.sub("", each.strip()) for each in chunk.text(self.columns["date"]))
            dates = (re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", each) for each in dates)
        else:
            dates = (each for each in self._dates(chunk))
        return texts(
            f"{date} {clock}" if date and clock else ""
            for date, clock in zip(dates, self._clocks(chunk), strict=True)
        )

    def read(self, cells: Texts, chunk: Chunk) -> Floats:
        if self.zones is None or all(map(names_its_zone, cells[:1])):
            return read_times(cells, self.settings)
        zones, times = chunk.text(self.zones), np.full((len(cells), 2), np.nan)
        for zone in dict.fromkeys(zones):
            own = self.settings.model_copy(update={"timezone": self._zone(zone.strip())})
            times[zones == zone] = read_times(cells[zones == zone], own)
        return times

    def _zone(self, cell: str) -> str:
        """A place's name may only say where the station is, so a given zone overrides it."""
        zone, given = zone_of_a_row(cell), "timezone" in self.settings.model_fields_set
        if not cell or (given and (zone is None or "/" in zone)):
            return self.settings.timezone
        if zone is None:
            raise InputError(
                f"its zone '{cell[:40]}' is unknown or means several; add --timezone, such as "
                "America/Chicago"
            )
        return zone

    def _part(self, chunk: Chunk, name: str, otherwise: float) -> Floats:
        if name not in self.columns:
            return np.full(len(chunk.lines), otherwise)
        cells = chunk.text(self.columns[name]).tolist()
        return read_numbers(list(map(_month_number, cells)) if name == "month" else cells, ".")

    def _dates(self, chunk: Chunk) -> list[str]:
        import pandas

        year = self._part(chunk, "year", np.nan)
        year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
        parts = [year, self._part(chunk, "month", 1), self._part(chunk, "day", 1)]
        whole = (
            np.isfinite(parts).all(axis=0)
            & (np.abs(parts) < 1e4).all(axis=0)
            & (np.mod(parts, 1) == 0).all(axis=0)
        )
        dates = [
            f"{y:04.0f}-{m:02.0f}-{d:02.0f}" if ok else "?"
            for y, m, d, ok in zip(*parts, whole, strict=True)
        ]
        if "doy" not in self.columns:
            return dates
        days = self._part(chunk, "doy", np.nan)
        days = np.where((days >= 1) & (days <= 366) & (days % 1 == 0), days - 1, np.nan)
        new_year = pandas.to_datetime(dates, format="%Y-%m-%d", errors="coerce")
        moved = new_year + pandas.to_timedelta(days, "D")
        return list(moved.strftime("%Y-%m-%d").fillna("?"))

    def _clocks(self, chunk: Chunk) -> list[str]:
        if "time" in self.columns and not self.digits:
            cells = (each.strip() for each in chunk.text(self.columns["time"]))
            cells = (re.sub(r"^(\d\d)(\d\d)(?=\s*[ZUG])", _with_colons, each) for each in cells)
            dotted = r"^(\d\d?)[.h](\d\d)(?:\.(\d\d))?$"
            return [re.sub(dotted, _with_colons, each) for each in cells]
        if self.digits:
            packed = self._part(chunk, "time", np.nan) * 10.0 ** (6 - self.digits)
            hour, minute, second = packed // 10_000, packed // 100 % 100, packed % 100
        else:
            hour, minute, second = (
                self._part(chunk, name, 0) for name in ("hour", "minute", "second")
            )
            minute, hour = minute + np.round(60 * (hour % 1), 6), hour // 1
            second, minute = second + np.round(60 * (minute % 1), 6), minute // 1
        return [
            f"{h:02.0f}:{m:02.0f}:{s:09.6f}" for h, m, s in zip(hour, minute, second, strict=True)
        ]


def _month_number(cell: str) -> str:
    name = cell.strip()[:3].lower()
    return str(_MONTHS.index(name) + 1) if name in _MONTHS else cell


def _with_colons(found: re.Match[str]) -> str:
    return ":".join(filter(None, found.groups()))
