"""The zone and the order of dates that a header states, and the hour that comes twice in autumn."""

import re
from contextlib import suppress

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.wire.times import known_zone, zone_named

# Only those that mean one thing everywhere. CET is often written for summer time too.
_ABBREVIATIONS = {"CEST": "+02", "MESZ": "+02", "EEST": "+03", "JST": "+09", "KST": "+09"}
_ABBREVIATIONS |= {"HKT": "+08", "SGT": "+08", "AEDT": "+11", "NZDT": "+13"}
_ABBREVIATIONS |= {"EDT": "-04", "CDT": "-05", "MDT": "-06", "PDT": "-07", "AKDT": "-08"}
_IN_WINTER = {"EST": "-05", "MST": "-07", "PST": "-08", "AKST": "-09", "HST": "-10", "CET": "+01"}
_IN_WINTER |= {"Z": "UTC"}
_UNSURE = "CET MEZ EET WET BST IST EST CST MST PST AST AEST NZST ET PT LT LST"
_OFFSET = re.compile(
    r"(?:UTC|GMT)\s*([+−-])\s*(\d\d?)(?::?(\d\d))?(?![\d.])|\(([+-])(\d\d):?(\d\d)\)", re.I
)
_NAME = re.compile(r"\b[A-Z][a-z]+/[A-Z][A-Za-z_]+(?:/[A-Za-z_]+)?")
_IN_A_PREAMBLE = re.compile(r"time ?_?zone\W{1,6}([^\n]{1,60})", re.I)
_HOUR = 3600


def _capitals(label: str) -> set[str]:
    return set(re.findall(r"[A-Z]{2,4}(?![a-z])", label))


def zone_in(label: str) -> str | None:
    if found := _OFFSET.search(label):
        sign, hours, minutes = found.groups()[:3] if found[1] else found.groups()[3:]
        with suppress(ValueError):
            return known_zone(f"{'+' if sign == '+' else '-'}{hours}:{minutes or '00'}")
    if found := _NAME.search(label):
        with suppress(ValueError):
            return known_zone(found[0])
    if re.search(
        r"(?<![a-z])(?:utc|gmt|zulu)(?![a-z]|\s*[+−-]\s*\d)|(?:date|time|stamp)(?:utc|gmt)$",
        label.lower().strip(),
    ):
        return "UTC"
    return next(
        (_ABBREVIATIONS[each] for each in sorted(_capitals(label)) if each in _ABBREVIATIONS), None
    )


def zone_of_a_row(cell: str) -> str | None:
    """A column of zones changes with the season, so there EST means just that."""
    with suppress(ValueError):
        return (
            _IN_WINTER.get(cell) or zone_in(cell) or known_zone(cell if cell[:1] in "+-" else "?")
        )
    return None


def zone_in_preamble(text: str) -> str | None:
    found = _IN_A_PREAMBLE.search(text)
    return zone_in(found[1]) if found else None


def is_local(label: str) -> bool:
    """It says that it is not in UTC, and leaves open what it is in."""
    unsure = _capitals(label) & set(_UNSURE.split()) or re.search(
        r"local|lokal|(?:utc|gmt)\s*[+−-]", label.lower()
    )
    return bool(unsure) and zone_in(label) is None


def order_in(label: str) -> str | None:
    if re.search(r"\bm+[-/.: ]?d+[-/.: ]?y+", label.lower()):
        return "mdy"
    return "dmy" if re.search(r"\bd+[-/.: ]?m+[-/.: ]?y+", label.lower()) else None


def with_second_pass(times: Floats, node: Ints, zone: str) -> tuple[Floats, int]:
    """Local times were all taken as the first pass. Returns them mended, and how many are unsure.

    In each node's rows, the second pass begins where the clock goes back.
    """
    import pandas

    def offsets(moments: Floats) -> Floats:
        stamps = pandas.to_datetime(moments, unit="s", utc=True).tz_convert(zone_named(zone))
        return np.array([each.utcoffset().total_seconds() for each in stamps])

    quarters, quarter = np.unique(np.clip(times, -5e9, 5e9) // 900 * 900, return_inverse=True)
    shift = offsets(quarters) - offsets(quarters + 2 * _HOUR)
    shift *= (shift > 0) & (offsets(quarters + np.maximum(shift, 0)) < offsets(quarters))
    twice, mended, unsure = np.flatnonzero(shift[quarter] > 0), times.copy(), 0
    groups = np.unique(
        [node[twice], times[twice] // (30 * 24 * _HOUR)], axis=1, return_inverse=True
    )[1].ravel()
    for group in range(groups.max(initial=-1) + 1):
        rows = twice[groups == group]
        own = times[node == node[rows[0]]]
        if (np.diff(own) < 0).sum() > (np.diff(own) > 0).sum():  # the newest row is the first
            rows = rows[::-1]
        second = _second_pass(times[rows], repeats=len(own) - len(np.unique(own)))
        if second is None:
            unsure += len(rows)
        else:
            mended[rows[second]] += shift[quarter[rows[second]]]
    return mended, unsure


def _second_pass(times: Floats, repeats: int) -> Ints | None:
    """`repeats` is how many of all the node's rows have an earlier one's time."""
    back = np.flatnonzero(np.diff(times) < 0)
    if len(back) == 1:
        return np.arange(back[0] + 1, len(times))
    _, first, counts = np.unique(times, return_index=True, return_counts=True)
    # Sorted by the clock, each time comes twice. Twice in every hour would be two sensors.
    if (counts == 2).all() and repeats < 20 * len(counts) and not len(back):
        return np.setdiff1d(np.arange(len(times)), first)
    return None
