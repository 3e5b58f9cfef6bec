"""The names of what is mapped. The quantity of a plain [field] has none."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypeVar

from fieldfleet.model.readings import Reading, Readings

Thing = TypeVar("Thing")

UNNAMED = ""
MOST_QUANTITIES = 32
# Safe as a topic level, in a file's name, as a NetCDF variable and in a URL.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]{0,39}")


def require_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name[:50]!r} must be a letter and up to 39 more letters, digits, _, . or -"
        )


def by_quantity(given: Thing | Mapping[str, Thing], first: str = UNNAMED) -> Mapping[str, Thing]:
    """What is given with no name is the first quantity's."""
    return given if isinstance(given, Mapping) else {first: given}


def first_of(each: Mapping[str, Thing]) -> Thing:
    return next(iter(each.values()))


def labelled(quantity: str, layer: str) -> str:
    """The name of one quantity's column or variable, in a file that may hold several."""
    return f"{quantity}_{layer}" if quantity else layer


def sorted_by_quantity(readings: Sequence[Reading], first: str = UNNAMED) -> dict[str, Readings]:
    rows: dict[str, list[Reading]] = {}
    for reading in readings:
        rows.setdefault(reading.quantity or first, []).append(reading)
    return {name: Readings.of(each) for name, each in rows.items()}


def name_for(label: str) -> str:
    """Of a column such as "PM2.5 (µg/m³)": pm2_5."""
    bare = re.sub(r"(?<=.)[(\[].*[)\]]", "", unicodedata.normalize("NFKD", label[:200]))
    plain = bare.encode("ascii", "ignore").decode().lower()
    name = re.sub(r"[^a-z0-9]+", "_", plain).strip("_")[:39]
    return name if name[:1].isalpha() else f"q{name}"
