"""NMEA 0183 logs, and Safecast's bGeigie logs, as a sheet with one row for each fix."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from functools import reduce
from itertools import islice
from operator import xor
from pathlib import Path
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.files.rows import Lines
from fieldfleet.files.sheet import Row, Sheet, chunks_of

_SENTENCE = re.compile(r"\$([^$*]*)(?:\*([0-9A-Fa-f]{2}))?")
_GEIGER = re.compile(r"B[A-Z]{1,2}RDD,")
_GEIGER_HEADER = ["node", "time", "cpm", "counts_5s", "lat", "lon", "altitude"]
_GEIGER_FIELDS = 13
_FIXES = ("RMC", "GGA", "GLL")
_NO_FIX = (0, 6, None)  # none, or dead reckoning
_PLACE = ("time", "lat", "lon")
# The column, and pynmea2's name for the field, by sentence.
_MEASURED = {
    "GGA": {"altitude": "altitude"},
    "RMC": {"speed_knots": "spd_over_grnd"},
    "MTW": {"water_temperature": "temperature"},
    "DPT": {"depth": "depth"},
    "DBT": {"depth": "depth_meters"},
    "MDA": {
        "air_temperature": "air_temp",
        "water_temperature": "water_temp",
        "pressure_bar": "b_pressure_bar",
        "humidity": "rel_humidity",
    },
}
_MOST_TRANSDUCERS = 100
_HALF_A_DAY = timedelta(hours=12)


def _sentences(path: Path) -> Iterator[tuple[int, str | None]]:
    """Each line's number and its sentence, which is None if that is broken."""
    with path.open("rb") as file:
        checked = False
        for number, line in enumerate(Lines(file, None), 1):
            if line.lstrip().startswith("#") or not (found := _SENTENCE.search(line)):
                continue
            body, checksum = found[1].strip(), found[2]
            checked |= checksum is not None
            # In a log with checksums, a line without one has been cut short.
            sound = not checked
            if checksum is not None:
                sound = reduce(xor, body.encode(), 0) == int(checksum, 16)
            yield number, body if sound else None


def _broken(number: int, width: int) -> Row:
    return number, [""] * width + ["a wrong checksum, or a sentence cut short"]


def nmea_sheet(path: Path) -> Sheet:
    if any(body and _GEIGER.match(body) for _, body in islice(_sentences(path), 200)):
        chunks = chunks_of(_geiger_rows(path), len(_GEIGER_HEADER))
        return Sheet("a bGeigie log", _GEIGER_HEADER, chunks, roles={"value": "cpm"})
    # Once to learn the columns, so that a long log is never held whole.
    names = dict.fromkeys(_PLACE)
    for fix in _undated_fixes(_sentences(path)):
        if len(names) < _MOST_TRANSDUCERS:
            names |= dict.fromkeys(fix.cells)
    header = list(names)
    rows = (
        (line, [cells.get(key, "") for key in header]) if cells else _broken(line, len(header))
        for line, cells in _fixes(path)
    )
    return Sheet("NMEA", header, chunks_of(rows, len(header)))


def _geiger_rows(path: Path) -> Iterator[Row]:
    for number, body in _sentences(path):
        if body is not None and not _GEIGER.match(body):
            continue
        if body is None or len(fields := body.split(",")) < _GEIGER_FIELDS:
            yield _broken(number, len(_GEIGER_HEADER))
            continue
        _, node, when, cpm, counts, _, counted, lat, north, lon, east, altitude, fixed = fields[:13]
        place = [lat + north, lon + east] if fixed == "A" else ["0", "0"]
        yield number, [node, when, cpm if counted == "A" else "", counts, *place, altitude]


@dataclass
class _Fix:
    """The sentences of one moment."""

    line: int
    clock: time | None
    day: date | None = None
    cells: dict[str, str] = field(default_factory=dict)
    open: bool = True  # until a broken sentence, which may have been the next fix


def _parsed(body: str) -> tuple[Any, str, time | None, date | None]:
    """The sentence, its kind, and the time and date that it gives."""
    import pynmea2

    sentence = pynmea2.parse(f"${body}")
    kind = getattr(sentence, "sentence_type", "")
    if kind not in (*_FIXES, "ZDA"):
        return sentence, kind, None, None
    clock, day = sentence.timestamp, getattr(sentence, "datestamp", None)
    clock = clock.replace(tzinfo=None) if isinstance(clock, time) else None
    return sentence, kind, clock, day if isinstance(day, date) else None


def _undated_fixes(sentences: Iterable[tuple[int, str | None]]) -> Iterator[_Fix]:
    """Each has the first measurement after it. A broken sentence comes as one with no cells."""
    fix = _Fix(0, None, open=False)
    for number, body in sentences:
        if body is None:
            fix.open = False
            yield _Fix(number, None)
            continue
        try:
            sentence, kind, clock, day = _parsed(body)
        except (ValueError, TypeError):
            continue  # of a kind that says nothing of use
        if kind in _FIXES:
            if clock != fix.clock or not fix.cells:
                if fix.cells:
                    yield fix
                fix = _Fix(number, clock)
            fix.cells |= _place(sentence)
            fix.open = True
        if day is not None and clock is not None and fix.clock is not None:
            fix.day = fix.day or _nearest(fix.clock, datetime.combine(day, clock, UTC)).date()
        if fix.open:
            fix.cells = _measured(sentence, kind) | fix.cells
    if fix.cells:
        yield fix


def _fixes(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """A fix with no date takes it from the one before, or from the first that has one."""
    near = None
    for fix in _undated_fixes(_sentences(path)):
        if fix.day is not None and fix.clock is not None:
            near = datetime.combine(fix.day, fix.clock, UTC)
            break
    if near is None:
        raise InputError("is NMEA with no date; log RMC or ZDA sentences too")
    for fix in _undated_fixes(_sentences(path)):
        if fix.clock is not None:
            near = (
                datetime.combine(fix.day, fix.clock, UTC) if fix.day else _nearest(fix.clock, near)
            )
            fix.cells["time"] = near.isoformat()
        yield fix.line, fix.cells


def _nearest(clock: time, near: datetime) -> datetime:
    moment = datetime.combine(near.date(), clock, UTC)
    if abs(moment - near) > _HALF_A_DAY:
        moment += timedelta(days=1 if moment < near else -1)
    return moment


def _place(sentence: Any) -> dict[str, str]:
    void = getattr(sentence, "status", "A") != "A"
    if void or getattr(sentence, "gps_qual", 1) in _NO_FIX or not sentence.lat:
        return {"lat": "0", "lon": "0"}
    return {"lat": sentence.lat + sentence.lat_dir, "lon": sentence.lon + sentence.lon_dir}


def _measured(sentence: Any, kind: str) -> dict[str, str]:
    if kind == "XDR":
        fields = sentence.data
        return {
            name: value
            for value, name in zip(fields[1::4], fields[3::4], strict=False)
            if name not in ("", *_PLACE)
        }
    found = {
        column: getattr(sentence, name, None) for column, name in _MEASURED.get(kind, {}).items()
    }
    return {column: str(each) for column, each in found.items() if each not in (None, "")}
