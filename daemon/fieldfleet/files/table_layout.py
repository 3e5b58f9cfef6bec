"""What each column of a sheet is for, going by its names, its first rows and the user's flags."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from fieldfleet.arrays import Bools
from fieldfleet.errors import InputError
from fieldfleet.files.columns import (
    TableSettings,
    find_columns,
    named,
    node_key,
    plain,
    required,
    unit_in,
    words,
)
from fieldfleet.files.numbers import EMPTY, decimal_mark, read_numbers, without_limits
from fieldfleet.files.sheet import Chunk, Sheet, Texts
from fieldfleet.files.table_places import PlaceColumns, place_columns
from fieldfleet.files.table_times import (
    Kind,
    TimeFinder,
    is_named_like_a_time,
    kind_of,
)
from fieldfleet.files.time_columns import TimeColumns
from fieldfleet.model.projection import LON_LAT, Projection

_NOT_VALUES = {"", "index", "row", "unnamed0", "no", "nr", "uid", "x", "y", "arrival", "id"}
_NOT_VALUES |= {"fid", "objectid", "record", "indexlevel0"}
_MOST_LISTED = 12


@dataclass(eq=False)
class Layout:
    sheet: Sheet
    place: PlaceColumns | None  # None if the places come from another file
    time: TimeColumns | None
    others: dict[str, int]  # node, value and variance
    conditions: dict[int, list[str]]  # the values that are wanted in a column
    crs: str | None
    needs_zone: str | None
    notes: tuple[str, ...]
    _seen: dict[int, set[str]] = field(default_factory=dict)  # some that those columns hold

    @property
    def in_degrees(self) -> bool:
        if self.place is None:
            return False
        return self.place.in_degrees or (self.crs is not None and Projection(self.crs).in_degrees)

    @property
    def roles(self) -> dict[str, int]:
        place, time = (each.columns if each else {} for each in (self.place, self.time))
        zones = {} if self.time is None or self.time.zones is None else {"zone": self.time.zones}
        return time | zones | self.others | place

    @property
    def used(self) -> set[int]:
        return {*self.roles.values(), *(self.place.hemispheres.values() if self.place else ())}

    @property
    def numeric(self) -> list[int]:
        """The columns of plain numbers."""
        place, found = self.place, [i for role, i in self.others.items() if role != "node"]
        if place is not None and not place.in_one_cell and not place.hemispheres:
            found += place.columns.values()
        return [index for index in found if index not in self.conditions]

    def names(self) -> dict[str, str]:
        return {role: self.sheet.header[index].strip() for role, index in self.roles.items()}

    def units(self) -> str:
        if (index := self.others.get("value")) is None:
            return ""
        stated = "".join(self.sheet.units[index : index + 1])
        is_a_width = re.fullmatch(r"\d+[nsd]", stated)  # as in the USGS's tables
        is_blank = not stated.strip("- ")
        return unit_in(self.sheet.header[index]) if is_a_width or is_blank else stated

    def chosen(self, chunk: Chunk) -> Iterator[tuple[int, Bools]]:
        """For each column that has a condition, the rows that meet it."""
        import pandas

        for index, wanted in self.conditions.items():
            codes, cells = pandas.factorize(chunk.text(index))
            seen = self._seen.setdefault(index, set())
            seen.update(cells[:_MOST_LISTED] if len(seen) < _MOST_LISTED else ())
            yield index, np.array([matches(cell, wanted) for cell in cells], bool)[codes]

    def require_a_match(self) -> None:
        for index, wanted in self.conditions.items():
            seen = self._seen.get(index, set())
            if seen and not any(matches(cell, wanted) for cell in seen):
                listed = ", ".join(map(repr, sorted(seen)[:_MOST_LISTED]))
                name = self.sheet.header[index].strip()
                raise InputError(f"has no row for --where {name}={wanted[0]}; it has {listed}")


def matches(cell: str, wanted: list[str]) -> bool:
    """As text, as numbers, so that 5 finds 5.0, or within a range such as 0..5."""
    if cell.strip() in wanted:
        return True
    own, *others = read_numbers([cell, *wanted], ".")
    ranges = (read_numbers(each.split(".."), ".") for each in wanted if each.count("..") == 1)
    return bool(own in others) or any(low <= own <= high for low, high in ranges)


def layout_of(
    sheet: Sheet,
    sample: Chunk | None,
    settings: TableSettings,
    values: bool | None,
    listing: Collection[str] | None = None,
    shared_node: str | None = None,
) -> Layout:
    """With `values` false, no column of values is looked for; with None, there need be none."""
    header = sheet.header
    sample = sample or Chunk(np.zeros(0, np.int64), [np.zeros(0, object)] * len(header))
    conditions: dict[int, list[str]] = {}
    for condition in settings.where:
        name, _, wanted = condition.partition("=")
        conditions.setdefault(required(name, header, "where"), []).append(wanted.strip())
    known = dict(sheet.roles)
    if shared_node is not None and (index := named(shared_node, header)) is not None:
        known["node"] = header[index]
    given_time = [named(each, header) for each in (settings.time or "").split(",") if each]
    found = find_columns(
        header, settings, known=known, taken=[i for i in given_time if i is not None]
    )
    place = None if settings.positions else _place(sheet, sample, found, settings)
    others: dict[str, int] = {
        role: found[role] for role in ("node", "value", "variance") if role in found
    }
    placed = set(place.columns.values()) if place else set()
    others = {role: index for role, index in others.items() if index not in placed}
    finder = TimeFinder(sheet, sample, settings, {*others.values(), *placed})
    names = sample.text(others["node"]) if "node" in others else ()
    is_a_list = listing is not None and 0 < len(set(names)) == len(names)
    time = None if is_a_list else finder.find(insist=listing is None)
    layout = Layout(
        sheet,
        place,
        time,
        others,
        conditions,
        _crs(settings.crs or sheet.crs),
        finder.needs_a_zone(time) if time else None,
        (place.note,) if place and place.note else (),
    )
    if values is False:
        others.pop("value", None)
    elif "value" not in others and len(sample.lines):
        others |= _only_value(sheet, sample, layout.used | {*conditions, *found.values()}, values)
    free = [index for index in range(len(header)) if index not in layout.used]
    if listing:
        others |= _naming(sample, [*free, *others.values()], listing)
    if listing is not None and "node" not in others and time is None and free:
        others["node"] = next((index for index in free if "name" in words(header[index])), free[0])
    return layout


def _naming(sample: Chunk, columns: list[int], nodes: Collection[str]) -> dict[str, int]:
    """The column that has most of those nodes, if any has one."""
    wanted = set(map(node_key, nodes))
    counts = {i: len(wanted & set(map(node_key, sample.text(i)))) for i in columns}
    return {"node": max(counts, key=lambda index: counts[index])} if any(counts.values()) else {}


def _crs(name: str | None) -> str | None:
    """By its EPSG code, if it has one."""
    if name is None or not (projection := Projection(name)).on_earth or name == LON_LAT:
        return name
    if projection.crs.equals(LON_LAT, ignore_axis_order=True):
        return LON_LAT
    code = projection.crs.to_epsg()
    return f"EPSG:{code}" if code else name


def _place(
    sheet: Sheet, sample: Chunk, found: dict[str, int], settings: TableSettings
) -> PlaceColumns:
    header = sheet.header
    if "lat" in found and settings.lat is None and not "".join(sample.text(found["lat"])).strip():
        # An export from an area in local metres has empty columns for degrees.
        degrees = found["lat"], found["lon"]
        rest = ["" if index in degrees else name for index, name in enumerate(header)]
        other = find_columns(rest, settings, strict=False)
        found = other if {"x", "y"} <= set(other) else found
    if (place := place_columns(sheet, sample, found, settings)) is None:
        raise InputError(
            f"has no position among its columns ({', '.join(header)[:300]}); name them with "
            "--lat and --lon, or --x and --y, or give a track or a list of stations as --positions"
        )
    return place


def _is_numeric(column: Texts) -> bool:
    filled = [c for c in without_limits(column.tolist())[0] if c.strip().lower() not in EMPTY][:500]
    numbers = read_numbers(filled, decimal_mark(filled) or ".")
    return bool(filled) and bool(np.isfinite(numbers).mean() > 0.5)


def _only_value(sheet: Sheet, sample: Chunk, used: set[int], needed: bool | None) -> dict[str, int]:
    header = sheet.header

    def is_a_time(index: int) -> bool:
        worded = len(plain(header[index])) > 1 and is_named_like_a_time(header[index])
        return (
            worded
            and kind_of(sample.text(index)) in (Kind.COUNT, Kind.DATE)
            and len(words(header[index])) < 3
        )

    options = [
        index
        for index, name in enumerate(header)
        if index not in used and plain(name) not in _NOT_VALUES and _is_numeric(sample.text(index))
    ]
    options = [index for index in options if not is_a_time(index)]
    if len(options) > 1 or (needed and not options):
        names = ", ".join(header[index].strip() for index in options)[:600]
        cause = f"several columns that could be the value ({names})" if options else "no values"
        several = ", or several with commas between them" if options else ""
        raise InputError(f"has {cause}; choose the column with --value{several}")
    return {"value": options[0]} if options else {}
