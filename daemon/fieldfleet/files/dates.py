"""Times as people write them, to Unix seconds."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.numbers import decimal_mark, read_numbers
from fieldfleet.wire.times import zone_named

_EXCEL_EPOCH_DAYS = 25569
_ZONED = r"\d:?\d\d(?:\.\d+)?\s*(?:[AP]M\s*)?(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"
_SHORT = re.compile(r"^(\d{1,2})([./-])\s?(\d{1,2})[./-]\s?(\d{4}|\d\d)(?!\d),?")
_WORDED = r"(?=.*[A-Z]{3})(?=.*\d\D+\d)"


def read_times(cells: Sequence[str], settings: TableSettings) -> Floats:
    """(n, 2): each cell read with the day first, and with the month first. NaN if it is no time."""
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
        r"\d+\.\d+\.\d"
    )
    times, counted = np.full((len(text), 2), np.nan), counted.to_numpy(bool)
    times[counted] = _counted(text[counted], settings)[:, None]
    text = text[~counted].str.upper().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    day_first = _spelled(text, False, zone)
    swappable = text.str.match(_SHORT).any()
    times[~counted] = np.column_stack(
        [day_first, _spelled(text, True, zone) if swappable else day_first]
    )
    return np.asarray(times[codes])


def _counted(text: Any, settings: TableSettings) -> Floats:
    cells = text.tolist()
    numbers, layout = read_numbers(cells, decimal_mark(cells) or "."), settings.time_format
    if not np.isfinite(numbers).any():
        return numbers
    typical = float(np.nanmedian(np.abs(numbers)))
    if layout == "excel":
        import pandas

        days = pandas.Series(np.round((numbers - _EXCEL_EPOCH_DAYS) * 86400, 3))
        return _localised(pandas.to_datetime(days, unit="s", errors="coerce"), settings.timezone)
    if layout is not None and layout != "unix":
        raise InputError("--time-format must be unix, excel, or a pattern such as %d.%m.%Y %H:%M")
    for pattern in ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S") if layout is None else ():
        if text.str.fullmatch(rf"(?:19|20)\d{{{len(pattern)}}}").all():
            compact = _seconds(text, pattern, settings.timezone, False)
            if np.isfinite(compact).all():
                return compact
    if layout is None and 30_000 < np.nanmin(numbers) <= np.nanmax(numbers) < 60_000:
        raise InputError(
            f"times like {cells[0]} may be spreadsheet days or seconds; "
            "add --time-format excel or --time-format unix"
        )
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
    return times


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

    if moments.dt.tz is None:
        # An hour that comes twice is taken as its first time round.
        earlier = np.ones(len(moments), bool)
        moments = moments.dt.tz_localize(zone_named(zone), earlier, "shift_forward")
    return np.asarray((moments - pandas.Timestamp(0, tz="UTC")).dt.total_seconds(), float)
