"""Times as people write them, to Unix seconds."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.netcdf_time import counted_since
from fieldfleet.files.numbers import decimal_mark, read_numbers
from fieldfleet.wire.times import zone_named

NEAR_1970 = 1e8  # seconds, or three years. A count below this is from some other start.

_EXCEL_EPOCH_DAYS = 25569
# Counts of 100 ns: the least and the most for our times, and the count in 1970.
_TICKS = ((1.2e17, 1.6e17, 116_444_736e9), (6.2e17, 6.7e17, 621_355_968e9))  # Windows, and .NET
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d(?::?\d\d)?)?)?")
_YEARS = 1700, 2200  # any other is a slip
_MOST_SHAPES = 24
_LONGEST = 40  # characters
_PAST_THE_HOUR = re.compile(r"(?<=[ T,_])00?:(00(?::00(?:[.,]0+)?)?)(?![0:])")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONED = r"\d:?\d\d(?:\.\d+)?\s*(?:[AP]M\s*)?(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"
_SHORT = re.compile(r"^(\d{1,2})([./-])\s?(\d{1,2})[./-]\s?(\d{4}|\d\d)(?!\d),?")
_END_OF_DAY = r"(?<=[T ])24:00(?=$|:00|Z|\+)"
_WORDED = r"(?=.*[A-Z]{3})(?=.*\d\D+\d)"


def names_its_zone(cell: str) -> bool:
    return bool(re.search(_ZONED, cell.strip(" '\"").upper())) or is_a_count(cell)


def is_a_count(cell: str) -> bool:
    """Of seconds or the like, and not a date in digits."""
    return bool(
        re.fullmatch(
            r"(?!(?:19|20)\d\d[01]\d[0-3]\d(?:\d\d){0,3}$)[-+]?[\d.,]+(?:[eE][-+]?\d+)?",
            cell.strip(),
        )
    )


def read_times(cells: Sequence[str] | Any, settings: TableSettings) -> Floats:
    """(n, 2): each cell read with the day first, and with the month first. NaN if it is no time.

    Rows are many and hours are few, so minutes and seconds are taken off and read as plain digits.
    """
    letters, shapes = _by_shape(cells)
    if not shapes or "%" in (settings.time_format or ""):
        return _read_each(cells, settings)
    if all(re.fullmatch(r"0+(?:\.0+)?", each) for each in shapes):
        return np.tile(_counted(letters.astype(float), cells, settings)[:, None], 2)
    past_the_hour = np.zeros(len(letters))
    for shape, rows in shapes.items():
        _take_off_minutes(_codes(letters), rows, shape, past_the_hour)
    fresh = np.append(True, letters[1:] != letters[:-1])
    hours = np.char.decode(letters[fresh]).astype(object)
    found = [_ISO.fullmatch(each) for each in shapes]
    zoned = {bool(each[1]) for each in found if each}
    times = None
    if all(found) and len(zoned) == 1:
        times = np.tile(_iso_times(hours, settings.timezone, zoned.pop())[:, None], 2)
    if times is None or np.isnan(times).any():
        times = _read_each(hours, settings)
    return np.asarray(times[np.cumsum(fresh) - 1] + past_the_hour[:, None])


def _codes(letters: Any) -> Any:
    return letters.view(np.uint8).reshape(len(letters), -1)


def _by_shape(cells: Sequence[str]) -> tuple[Any, dict[str, Bools | slice]]:
    """The cells as bytes, and the rows of each shape, as "00:00". Empty if the shapes are many."""
    try:
        letters = np.array(cells, f"S{_LONGEST}")
    except UnicodeError:
        return None, {}
    longest = int(np.char.str_len(letters).max(initial=0))
    if not 0 < longest < _LONGEST:
        return None, {}
    letters = letters.astype(f"S{longest}")
    codes = _codes(letters)
    digits = codes - np.uint8(ord("0"))
    shapes = (codes - digits * (digits < 10)).view(letters.dtype).ravel()
    left, found = np.ones(len(letters), bool), dict[str, Bools | slice]()
    while left.any() and len(found) < _MOST_SHAPES:
        shape = shapes[left.argmax()]
        alike = shapes == shape
        found[shape.decode()] = slice(None) if alike.all() else alike
        left &= ~alike
    return letters, {} if left.any() else found


def _take_off_minutes(codes: Any, rows: Bools | slice, shape: str, seconds: Floats) -> None:
    """Zeroes those digits in `codes`, and puts what they were worth in `seconds`."""
    if (clock := _PAST_THE_HOUR.search(shape)) is None:
        return
    places = [at for at in range(*clock.span(1)) if shape[at] == "0"]
    digits = codes[rows][:, places] - ord("0")
    worth = np.array([600, 60, 10, 1, *(10.0**-power for power in range(1, len(places)))])
    total = digits @ worth[: len(places)]
    within_a_minute = digits[:, 2:3].sum(axis=1) <= 6  # a leap second is :60
    seconds[rows] = np.where((digits[:, 0] <= 5) & within_a_minute, total, np.nan)
    for at in places:
        codes[rows, at] = ord("0")


def _iso_times(cells: Any, zone: str, has_zone: bool) -> Floats:
    import pandas

    return _seconds(pandas.Series(cells, dtype=object), "ISO8601", zone, has_zone)


def _read_each(cells: Sequence[str] | Any, settings: TableSettings) -> Floats:
    import pandas

    codes, distinct = pandas.factorize(np.array(cells, object))
    text = (
        pandas.Series(distinct, dtype=object)
        .str.replace(r"\s+", " ", regex=True)
        .str.strip(" '\"=")
    )
    zone, layout = settings.timezone, settings.time_format
    if layout is not None and "%" in layout:
        return np.tile(_seconds(text, layout, zone, "%z" in layout)[codes, None], 2)
    counted = text.str.fullmatch(r"[-+]?[\d ,.]*\d(?:[eE][-+]?\d+)?") & ~text.str.match(
        r"\d+\.\d+\.\d|\d{8} \d"
    )
    times, counted = np.full((len(text), 2), np.nan), counted.to_numpy(bool)
    numbers = text[counted].tolist()
    times[counted] = _counted(
        read_numbers(numbers, decimal_mark(numbers) or "."), numbers, settings
    )[:, None]
    text = text[~counted].str.upper().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[ _]", r"\1\2\3T", regex=True)
    text = text.str.replace(r"^(\d\d):(\d\d):(\d{4})", r"\1/\2/\3", regex=True)
    day_first = _spelled(text, False, zone)
    swappable = text.str.match(_SHORT).any()
    times[~counted] = np.column_stack(
        [day_first, _spelled(text, True, zone) if swappable else day_first]
    )
    return np.asarray(times[codes])


def _counted(numbers: Floats, cells: Sequence[str], settings: TableSettings) -> Floats:
    import pandas

    layout = settings.time_format
    if not np.isfinite(numbers).any():
        return numbers
    if layout == "excel":
        days = pandas.Series(np.round((np.clip(numbers, -1e5, 1e5) - _EXCEL_EPOCH_DAYS) * 86400, 3))
        return _localised(pandas.to_datetime(days, unit="s", errors="coerce"), settings.timezone)
    if layout is not None and (since := counted_since(numbers, layout)) is not None:
        return since
    if layout is not None and layout != "unix":
        raise InputError(
            "--time-format must be unix, excel, a pattern such as %d.%m.%Y %H:%M, or a unit and "
            "its start such as 'seconds since 2024-05-14 09:30'"
        )
    typical = float(np.nanmedian(np.abs(numbers)))
    digits = len(f"{typical:.0f}")
    # As Unix seconds, ten digits that begin like a year would be after 2030.
    if layout is None and digits in _COMPACT and 19 <= typical / 10 ** (digits - 2) < 21:
        compact = _seconds(
            pandas.Series(cells, dtype=object), _COMPACT[digits], settings.timezone, False
        )
        if np.isfinite(compact).mean() > 0.9:
            return np.where([len(each) == digits for each in cells], compact, np.nan)
    if layout is None and 30_000 < np.nanmin(numbers) <= np.nanmax(numbers) < 60_000:
        raise InputError(
            f"times like {cells[0]} may be spreadsheet days or seconds; "
            "add --time-format excel, or unix, or such as 'seconds since 2024-05-14'"
        )
    for least, most, in_1970 in _TICKS if layout is None else ():
        if least < typical < most:
            return np.asarray(np.round((numbers - in_1970) / 1e7, 5))
    return numbers / (
        1e9 if typical > 1e17 else 1e6 if typical > 1e14 else 1e3 if typical > 1e11 else 1
    )


def _spelled(text: Any, month_first: bool, zone: str) -> Floats:
    def as_iso(match: re.Match[str]) -> str:
        # Nobody writes the month first with dots.
        month, day = (
            (match[1], match[3]) if month_first and match[2] != "." else (match[3], match[1])
        )
        century = "" if len(match[4]) == 4 else "20" if match[4] < "70" else "19"
        return f"{century}{match[4]}-{month:0>2}-{day:0>2}"

    text = text.str.replace(_SHORT, as_iso, regex=True)
    # The day's last hour often ends at 24:00.
    day_ends = text.str.contains(_END_OF_DAY).to_numpy(bool)
    text = text.str.replace(_END_OF_DAY, "23:00", regex=True)
    zoned, times = text.str.contains(_ZONED).to_numpy(bool), np.full(len(text), np.nan)
    for has_zone in (True, False):
        those = zoned == has_zone
        times[those] = _seconds(text[those], "ISO8601", zone, has_zone)
        # The slow, forgiving parser gets only whole dates, which it cannot read in the wrong order.
        whole = text.str.match(r"\d{4}[-/.]\d\d?[-/.]\d") | text.str.match(_WORDED)
        swapped = text.str.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)\D")
        left = those & np.isnan(times) & (whole & ~swapped).to_numpy(bool)
        # It would read UTC+01 as POSIX does, an hour west.
        tidy = text[left].str.replace(r"(?:UTC|GMT)(?=[+-])", "", regex=True)
        times[left] = _seconds(tidy, "mixed", zone, has_zone)
    return np.asarray(times + 3600 * day_ends)


def _seconds(text: Any, layout: str, zone: str, has_zone: bool) -> Floats:
    import pandas

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            moments = pandas.to_datetime(text, format=layout, errors="coerce", utc=has_zone)
    except ValueError as error:
        raise InputError(
            f"cannot read times like '{text.iloc[0]}' ({error}); give --time-format"
        ) from None
    return _localised(moments, zone)


def _localised(moments: Any, zone: str) -> Floats:
    import pandas

    moments = moments.where(moments.dt.year.between(*_YEARS))
    if moments.dt.tz is None:
        # An hour that comes twice is taken as its first time round.
        earlier = np.ones(len(moments), bool)
        moments = moments.dt.tz_localize(zone_named(zone), earlier, "shift_forward")
    return np.asarray((moments - pandas.Timestamp(0, tz="UTC")).dt.total_seconds(), float)
