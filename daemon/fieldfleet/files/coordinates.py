"""Latitudes and longitudes as people and receivers write them."""

import re
from collections.abc import Sequence

import numpy as np

from fieldfleet.arrays import Floats

_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[-+−])?\s*(?P<degrees>{_NUMBER})"
    rf"(?:(?:\s*(?:[°º˚:d]|deg)\s*|\s+)(?:(?P<minutes>{_NUMBER})"
    rf"(?:(?:\s*['′’:m]\s*|\s+)(?:(?P<seconds>{_NUMBER})\s*(?:[\"″”]|'')?)?)?)?)?"
    r"\s*(?P<after>[NSEW])?"
)
_DECIMAL = r"[-+−]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_WKT = re.compile(
    rf"(?:SRID=\d+;)?POINT\s*Z?\s*\(\s*({_DECIMAL})\s+({_DECIMAL})(?:\s+\S+)?\s*\)", re.I
)
_PAIR = re.compile(
    rf"[(\[]?\s*'?({_DECIMAL})'?°?(?:\s*[,;/]\s*|\s+)'?({_DECIMAL})'?°?(?:\s*,\s*\S+?)?\s*[)\]]?"
)
_HEMISPHERES = re.compile(r"([NS][^NSEW]+?|[^NSEW]+?[NS])\s*[,;/]?\s*([EW][^NSEW]+|[^NSEW]+[EW])")
_SPELT = re.compile(r"(?m)[NSEW°º˚:] *$|^ *[NSEW](?![aA/])|\d[°º˚:d]|^ *-?\d{1,3} \d\d?(?!\d)")
_SIDES = {"lat": "NS", "lon": "EW"}
_LONGEST = 100  # characters
_PACKED_DIGITS = 4  # before the point, as in 4712.6 for 47° 12.6′
_MOST = 0.5  # of the cells


def is_spelt(cells: Sequence[str]) -> bool:
    """Some are not plain numbers, but have minutes or a hemisphere."""
    text = "\n".join(cells)
    return any(mark in text for mark in "NSEW°º˚:d ") and bool(_SPELT.search(text))


def read_angles(cells: Sequence[str], axis: str) -> Floats:
    """NaN where a cell is no angle of that axis, "lat" or "lon"."""
    known = {cell: _angle(cell, axis) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], float)


def _angle(cell: str, axis: str) -> float:
    found = _ANGLE.fullmatch(cell.strip()) if len(cell) < _LONGEST else None
    if found is None:
        return np.nan
    side = found["before"] or found["after"] or ""
    degrees, minutes, seconds = (
        float((found[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    whole = len(re.split("[.,]", found["degrees"])[0])
    packed = whole >= _PACKED_DIGITS or degrees > (90 if axis == "lat" else 360)
    if side and packed and not found["minutes"]:
        degrees, minutes = divmod(degrees, 100)
    contradicts = found["sign"] in ("-", "−") and side in ("N", "E")
    if side not in _SIDES[axis] or minutes >= 60 or seconds > 60 or contradicts:
        return np.nan
    negative = side in ("S", "W") or found["sign"] in ("-", "−")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1)


def has_packed_minutes(lon: Floats, lat: Floats) -> bool:
    """Plain numbers such as 4712.6 and 827.0, which can only be degrees and minutes."""
    if ((np.abs(lat) > 180) | (np.abs(lon) > 360)).mean() <= _MOST:
        return False
    fits = (
        (np.abs(lat) <= 9000)
        & (np.abs(lon) <= 18_000)
        & (np.abs([lat, lon]) % 100 < 60).all(axis=0)
    )
    return bool(fits.all())


def unpacked_minutes(angles: Floats) -> Floats:
    degrees, minutes = np.divmod(np.abs(angles), 100)
    return np.asarray(np.copysign(degrees + minutes / 60, angles))


def holds_pairs(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:200] if cell.strip()]
    # Without a point, "47,21" would be a number with a decimal comma.
    paired = [
        c
        for c in filled
        if np.isfinite(_pair(c, False)).all() and re.search(r"[.°]|POINT", c.upper())
    ]
    thousands = all(
        re.fullmatch(r"-?\d{1,3}([,. ]\d{3})+([.,]\d+)?", cell.strip()) for cell in paired
    )
    return len(paired) > _MOST * len(filled) and not thousands


def read_pairs(cells: Sequence[str], lon_first: bool) -> tuple[Floats, Floats]:
    """Longitudes and latitudes. WKT and hemispheres say their own order."""
    known = {cell: _pair(cell, lon_first) for cell in set(cells)}
    lon, lat = np.reshape([known[cell] for cell in cells], (-1, 2)).T
    return lon, lat


def says_its_order(cell: str) -> bool:
    return not _PAIR.fullmatch(cell.strip())


def _pair(cell: str, lon_first: bool) -> tuple[float, float]:
    text = cell.strip().replace("−", "-") if len(cell) < _LONGEST else ""
    if found := _WKT.fullmatch(text):
        return float(found[1]), float(found[2])
    if found := _PAIR.fullmatch(text):
        first, second = float(found[1]), float(found[2])
        return (first, second) if lon_first else (second, first)
    if found := _HEMISPHERES.fullmatch(text):
        return _angle(found[2], "lon"), _angle(found[1].rstrip(" ,;/"), "lat")
    return np.nan, np.nan
