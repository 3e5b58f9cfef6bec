"""Finds the columns in which a table keeps its times, and what the header says of them."""

import re
from collections.abc import Callable, Collection
from enum import Enum, auto

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.columns import NONE, TableSettings, named, plain, required, unit_in, words
from fieldfleet.files.dates import NEAR_1970
from fieldfleet.files.numbers import EMPTY, read_numbers
from fieldfleet.files.sheet import Chunk, Sheet, Texts
from fieldfleet.files.time_columns import MIDNIGHT, TimeColumns
from fieldfleet.files.zones import is_local, order_in, zone_in, zone_in_preamble

# Most telling first.
USUAL_NAMES = [
    "datetime",
    "timestamp",
    "time",
    "recordingtimestamp",
    "recordingtime",
    "measuredat",
    "recordedat",
    "timeutc",
    "datetimeutc",
    "timestamputc",
    "utc",
    "epoch",
    "unixtime",
    "ts",
    "date",
    "createdat",
    "day",
    "t",
]
_WORDS = {"time", "date", "datetime", "timestamp", "tstamp", "utc", "gmt", "epoch", "datum", "zeit"}
_WORDS |= {"uhrzeit", "fecha", "hora", "heure", "tijd", "zeitstempel", "hour", "hhmm", "hhmmss"}
_OF_THE_READING = {"start", "begin", "from", "obs", "observation", "sample", "measurement", "gps"}
_OF_SOMETHING_ELSE = {"zone", "offset", "last", "change", "installed", "modified", "elapsed"}
_OF_SOMETHING_ELSE |= {"boot"}
_PARTS = {
    "year": "year yyyy yr yy jahr",
    "month": "month mo mon mm monat",
    "day": "day dd dy tag",
    "doy": "doy dayofyear yday julianday jday",
    "hour": "hour hh hr stunde hourminute hhmm",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}
_CLOCK = re.compile(
    r"\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?\s*(?:[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|[+-]\d\d:?\d*)?"
    r"|\d{4}\s*(?:Z|UTC|GMT)"
)
_DATE = re.compile(
    r"\d{1,4}[-/. ]+(?:\d\d?|[^\W\d]{3,9}\.?)[-/., ]+\d{1,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4}"
    r"|^\d{8}[T _]?\d\d:?\d\d|[^\W\d]{3} \d\d? \d\d:"
)
_DATE_IN_DIGITS = re.compile(
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d|(?:1[89]|20)\d\d[-/](?:0?[1-9]|1[0-2])"
)
_DOTTED_DATE = re.compile(r"[0-3]?\d\.[01]?\d\.\d+")
_COUNT = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?|\d{1,3}(?:[ ,.]\d{3}){3,}")
_TIME_OF_DAY = re.compile(r"\d[:T]\d|\d \d{4,6}$")
_COLON_DATE = re.compile(r"[0-3]\d:[0-3]\d:(?:19|20)\d\d")
_COMPACT_MOMENT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d(?:[0-5]\d){0,2}")
_PATTERN_AS_A_NAME = re.compile(r"(?:yyyy|aaaa|jjjj)mm|(?:start|begin|from)$")
_A_DURATION = ("s", "sec", "ms", "min")
_LOOKED_AT = 200  # cells


class Kind(Enum):
    MOMENT = auto()  # a date with its time of day
    DATE = auto()
    CLOCK = auto()  # 09:30
    COUNT = auto()  # a number, which may be a time of day such as 0930


def kind_of(cells: Texts) -> Kind | None:
    some = cells[:: 1 + len(cells) // _LOOKED_AT]
    filled = [cell.strip(" '\"=")[:80] for cell in some if cell.strip().lower() not in EMPTY]

    def most(test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in filled) > len(filled) / 2

    if most(_DATE_IN_DIGITS.fullmatch) or most(_COLON_DATE.fullmatch):
        return Kind.DATE
    if most(_COUNT.fullmatch):
        return Kind.COUNT
    if most(_CLOCK.fullmatch) and not most(_DOTTED_DATE.fullmatch):
        return Kind.CLOCK
    if not most(_DATE.search):
        return None
    timed = any(_TIME_OF_DAY.search(MIDNIGHT.sub("", cell)) for cell in filled)
    return Kind.MOMENT if timed else Kind.DATE


def is_named_like_a_time(name: str) -> bool:
    return (
        plain(name) in USUAL_NAMES
        or plain(name) in _PARTS["year"].split()
        or bool(words(name) & _WORDS)
        or bool(_PATTERN_AS_A_NAME.match(plain(name)))
    )


class TimeFinder:
    def __init__(
        self, sheet: Sheet, sample: Chunk, settings: TableSettings, taken: Collection[int]
    ) -> None:
        self._sheet, self._sample, self._settings = sheet, sample, settings
        self._header = sheet.header
        self._kinds = {
            i: kind_of(sample.text(i)) for i in range(len(sheet.header)) if i not in taken
        }

    def find(self, insist: bool = True) -> TimeColumns | None:
        """With `insist`, a column that looks like a time is never passed over."""
        wanted = self._settings.time or self._sheet.roles.get("time")
        if wanted is None:
            columns = self._by_name()
        elif wanted.lower() == NONE and named(wanted, self._header) is None:
            return None
        else:
            columns = self._as_given(wanted)
        if not columns:
            if insist:
                self._require_none_left()
            return None
        return self._with_what_is_stated(columns)

    def _label(self, index: int) -> str:
        return f"{self._header[index]} {''.join(self._sheet.units[index : index + 1])}"

    def _as_given(self, wanted: str) -> dict[str, int]:
        names = [wanted] if named(wanted, self._header) is not None else wanted.split(",")
        indices = [required(each, self._header, "time") for each in names]
        if len(indices) == 1:
            return self._with_its_date(indices[0]) or {"time": indices[0]}
        if len(indices) == 2 and kind_of(self._sample.text(indices[0])) in (Kind.DATE, Kind.MOMENT):
            return {"date": indices[0], "time": indices[1]}
        return dict(
            zip(("year", "month", "day", "hour", "minute", "second"), indices, strict=False)
        )

    def _by_name(self) -> dict[str, int]:
        """The finest that the table has. A count from no known start comes last."""
        header, kinds = self._header, self._kinds
        timely = [
            index
            for index in kinds
            if is_named_like_a_time(header[index])
            and plain(header[index]) not in _PARTS["year"].split()
            and not words(header[index]) & _OF_SOMETHING_ELSE
        ]
        if "%" in (self._settings.time_format or ""):
            return self._as_given(header[self._best(timely)]) if timely else {}
        moments = [i for i in timely if kinds[i] == Kind.MOMENT or self._is_absolute(i)]
        clocks = [i for i in timely if kinds[i] == Kind.CLOCK]
        clocks = clocks or [i for i in timely if self._digits(i)]
        dates = [i for i in timely if kinds[i] == Kind.DATE]
        if moments:
            moment = self._best(moments)
            if plain(header[moment]) in USUAL_NAMES or not (clocks and dates):
                return {"time": moment}
        parts = self._parts()
        if "minute" in parts:
            clocks = [index for index in clocks if index != parts["hour"]]
        if clocks and (paired := self._with_its_date(self._best(clocks))):
            return paired
        if dates and "hour" in parts:
            of_a_day = {name: parts[name] for name in ("hour", "minute", "second") if name in parts}
            return {"date": self._best(dates)} | of_a_day
        if dates:
            return {"time": self._best(dates)}
        if "year" in parts:
            return parts
        usual = [i for i in timely if plain(header[i]) in USUAL_NAMES]
        unknown = [i for i in usual if kinds[i] in (Kind.COUNT, None) and not self._is_warmth(i)]
        return {"time": self._best(unknown)} if unknown else {}

    def _is_warmth(self, index: int) -> bool:
        """A capital T is a temperature, unless it only rises."""
        name = self._header[index]
        is_capital_t = plain(name) == "t" and name.strip().startswith("T")
        return is_capital_t and not (np.diff(self._numbers(index)) >= 0).all()

    def _numbers(self, index: int) -> Floats:
        numbers = read_numbers(self._sample.text(index).tolist(), ".")
        return np.asarray(numbers[np.isfinite(numbers)])

    def _is_absolute(self, index: int) -> bool:
        if self._kinds[index] != Kind.COUNT:
            return False
        numbers = self._numbers(index)
        return " since " in self._label(index).lower() or bool(
            len(numbers) and np.median(numbers) > NEAR_1970
        )

    def _digits(self, index: int) -> int:
        """4 for times of day like 0930, 6 for 093000, 2 for hours, and else 0."""
        if self._kinds.get(index, kind_of(self._sample.text(index))) != Kind.COUNT:
            return 0
        cells = [cell.strip().partition(".")[0] for cell in self._sample.text(index)]
        numbers, longest = self._numbers(index), max(map(len, cells))
        name = self._header[index]
        if not len(numbers) or plain(name) in ("day", "date") or unit_in(name) in _A_DURATION:
            return 0
        if stated := re.search(r"hh:?mm(:?ss)?", self._label(index).lower()):
            digits = 6 if stated[1] else 4
        else:
            digits = min(max(longest + longest % 2, 2), 6)
        if digits < 6 and (numbers % 1).any():
            return 0
        packed = numbers * 10.0 ** (6 - digits)
        in_a_day = (packed >= 0) & (packed <= 240_000)
        valid = in_a_day & (packed // 100 % 100 < 60) & (packed % 100 < 60)
        return digits if valid.mean() > 0.9 else 0

    def _with_its_date(self, clock: int) -> dict[str, int]:
        """Empty if the column is no time of day. Of several dates, the one that is named alike."""
        header = self._header
        if kind_of(self._sample.text(clock)) != Kind.CLOCK and not self._digits(clock):
            return {}
        dates = [i for i, kind in self._kinds.items() if kind == Kind.DATE and i != clock]
        dates = [i for i in dates if is_named_like_a_time(header[i])] or dates
        alike = [i for i in dates if _qualifiers(header[i]) == _qualifiers(header[clock])]
        if len(alike) == 1:
            return {"date": alike[0], "time": clock}
        if len(dates) == 1 and not _of_other_zones(header[dates[0]], header[clock]):
            return {"date": dates[0], "time": clock}
        if dates:
            raise InputError(
                f"has no one date for '{header[clock]}' ({', '.join(header[i] for i in dates)}); "
                f"name both, as in --time '{header[dates[0]]},{header[clock]}'"
            )
        parts = {
            name: i for name, i in self._parts().items() if name in ("year", "month", "day", "doy")
        }
        if "year" in parts:
            return parts | {"time": clock}
        if kind_of(self._sample.text(clock)) == Kind.CLOCK:
            raise InputError(
                f"'{header[clock]}' has times of day, and no column has their date; add one, "
                f"or give --time {NONE} for one map of all the rows"
            )
        return {}

    def _parts(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for part, names in _PARTS.items():
            for index, kind in self._kinds.items():
                fits = plain(self._header[index]) in names.split() and index not in found.values()
                if fits and part not in found and (kind == Kind.COUNT or part == "month"):
                    found[part] = index
        if "hour" not in found:
            found.pop("minute", None)
            found.pop("second", None)
        if "day" in found and "month" not in found:
            found["doy"] = found.pop("day")
        if "day" in found:
            found.pop("doy", None)
        return found

    def _best(self, indices: list[int]) -> int:
        """A usual name, then one in UTC, then one of the reading itself."""

        def rank(index: int) -> tuple[bool, int, bool, bool]:
            name, label = plain(self._header[index]), self._label(index)
            usual = USUAL_NAMES.index(name) if name in USUAL_NAMES else len(USUAL_NAMES)
            return (
                is_local(label),
                usual,
                zone_in(label) != "UTC",
                not words(self._header[index]) & _OF_THE_READING,
            )

        first, *rest = sorted(indices, key=rank)
        tied = [
            i
            for i in rest
            if rank(i) == rank(first) and (self._sample.text(i) != self._sample.text(first)).any()
        ]
        if tied:
            names = ", ".join(self._header[index].strip() for index in (first, *tied))
            raise InputError(
                f"has several columns that could be the time ({names}); choose with --time"
            )
        return first

    def _require_none_left(self) -> None:
        for index, kind in self._kinds.items():
            name = self._header[index].strip()
            counted = kind == Kind.COUNT
            compact = counted and all(map(_COMPACT_MOMENT.fullmatch, self._sample.text(index)))
            if (kind and not counted) or compact or (counted and words(name) & _WORDS):
                raise InputError(
                    f"has no time by a usual name, but '{name}' looks like one; add "
                    f"--time '{name}', or --time {NONE} for one map of all the rows"
                )

    def _with_what_is_stated(self, columns: dict[str, int]) -> TimeColumns:
        settings, labels = self._settings, " ".join(map(self._label, columns.values()))
        zone = zone_in(labels) or (
            None if is_local(labels) else zone_in_preamble(self._sheet.preamble)
        )
        changes: dict[str, str | None] = {"date_order": settings.date_order or order_in(labels)}
        if zone is not None:
            changes["timezone"] = zone
        if set(columns) == {"time"} and settings.time_format is None:
            index = columns["time"]
            unit = "".join(self._sheet.units[index : index + 1]) or unit_in(self._header[index])
            changes["time_format"] = unit if " since " in unit.lower() else None
        found = TimeColumns(columns, settings.model_copy(update=changes), zone is not None)
        if "hour" in columns and "minute" not in columns and self._digits(columns["hour"]) > 2:
            columns["time"] = columns.pop("hour")
        if "time" in columns and len(columns) > 1:
            found.digits = self._digits(columns["time"])
        if zone is None:
            found.zones = next(filter(self._has_zones, self._kinds), None)
        return found

    def _has_zones(self, index: int) -> bool:
        own = words(self._header[index])
        return bool(own & {"tz", "timezone"} or {"time", "zone"} <= own)

    def needs_a_zone(self, found: TimeColumns) -> str | None:
        """The name of a column that says that it is in local time, and not which."""
        given = "timezone" in self._settings.model_fields_set
        stated = found.stated_zone or found.zones is not None
        local = [index for index in found.columns.values() if is_local(self._label(index))]
        return self._header[local[0]].strip() if local and not (given or stated) else None


def _qualifiers(name: str) -> frozenset[str]:
    return (
        (words(name) | words(unit_in(name)))
        - (_WORDS - {"utc", "gmt"})
        - {"dd", "mm", "yyyy", "yy", "hh", "ss"}
    )


def _of_other_zones(date: str, clock: str) -> bool:
    return (is_local(date) and zone_in(clock) is not None) or (
        is_local(clock) and zone_in(date) is not None
    )
