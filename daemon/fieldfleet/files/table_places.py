"""Where a table keeps its positions, and reading them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.files import coordinates
from fieldfleet.files.columns import BOTH_AXES, TableSettings, named, plain, words
from fieldfleet.files.sheet import Chunk, Sheet, Texts

Numbers = Callable[[Chunk, int], Floats]  # reads a column

_OTHER_WAY = {
    "lon": r"degrees?[_ ]?w|west|[(\[]°?w[)\]]",
    "lat": r"degrees?[_ ]?s\b|south|[(\[]°?s[)\]]",
}


@dataclass(eq=False)
class PlaceColumns:
    columns: dict[str, int]  # lon and lat, or x and y; both may be the same one
    hemispheres: dict[str, int] = field(default_factory=dict)  # the column of N, S, E or W
    reversed: Collection[str] = ()  # axes that count towards the south or the west
    lon_first: bool = False  # in one cell
    note: str = ""

    @property
    def in_degrees(self) -> bool:
        return "lat" in self.columns

    @property
    def axes(self) -> tuple[str, str]:
        return ("lon", "lat") if self.in_degrees else ("x", "y")

    @property
    def in_one_cell(self) -> bool:
        return len(set(self.columns.values())) == 1

    def shown(self, chunk: Chunk, axis: str) -> Texts:
        cells = chunk.text(self.columns[axis])
        return cells + chunk.text(self.hemispheres[axis]) if axis in self.hemispheres else cells

    def read(self, chunk: Chunk, numbers: Numbers) -> tuple[Floats, Floats]:
        if self.in_one_cell:
            return coordinates.read_pairs(self.shown(chunk, self.axes[0]).tolist(), self.lon_first)
        x, y = (self._along(chunk, axis, numbers) for axis in self.axes)
        return x, y

    def _along(self, chunk: Chunk, axis: str, numbers: Numbers) -> Floats:
        index = self.columns[axis]
        if self.in_degrees and chunk.columns[index].dtype == object:
            cells = self.shown(chunk, axis).tolist()
            if coordinates.is_spelt(cells):
                return coordinates.read_angles(cells, axis)
        found = numbers(chunk, index)
        return -found if axis in self.reversed else found


def place_columns(
    sheet: Sheet, sample: Chunk, found: dict[str, int], settings: TableSettings
) -> PlaceColumns | None:
    """`found` are the roles that the names tell."""
    for axes in (("lon", "lat"), ("x", "y")):
        if set(axes) <= set(found) and found[axes[0]] != found[axes[1]]:
            columns = {axis: found[axis] for axis in axes}
            return _in_two(sheet, sample, columns) if "lat" in axes else PlaceColumns(columns)
    return _in_one(sheet, sample, settings)


def _in_two(sheet: Sheet, sample: Chunk, columns: dict[str, int]) -> PlaceColumns:
    hemispheres, turned = dict[str, int](), []
    for axis, sides in (("lat", {"N", "S"}), ("lon", {"E", "W"})):
        index = columns[axis]
        for other in sorted(range(len(sheet.header)), key=lambda each: abs(each - index - 0.9))[:3]:
            letters = {cell.strip() for cell in sample.text(other)} - {""}
            about_it = other == index + 1 or words(sheet.header[other]) & {*sides, "ns", "ew", axis}
            if letters and letters <= sides and about_it:
                hemispheres.setdefault(axis, other)
        label = f"{sheet.header[index]} {''.join(sheet.units[index : index + 1])}".lower()
        signed = any("-" in cell for cell in sample.text(index))
        if re.search(_OTHER_WAY[axis], label) and not re.search("east|north", label) and not signed:
            turned.append(axis)
    return PlaceColumns(columns, hemispheres, turned)


def _in_one(sheet: Sheet, sample: Chunk, settings: TableSettings) -> PlaceColumns | None:
    header = sheet.header
    given = [named(each, header) for each in (settings.lat, settings.lon) if each]
    indices = [each for each in given if each is not None] or range(len(header))
    paired = [index for index in indices if coordinates.holds_pairs(sample.text(index).tolist())]
    paired = [index for index in paired if plain(header[index]) in BOTH_AXES] or paired
    if len(paired) != 1:
        return None
    index, name = paired[0], header[paired[0]].lower()
    cells = [cell for cell in sample.text(index).tolist() if cell.strip()]
    first, second = coordinates.read_pairs(cells, lon_first=True)
    place = PlaceColumns({"lon": index, "lat": index})
    if coordinates.says_its_order(cells[0]):
        if np.nanmedian(np.abs(second)) > 90:  # WKT in metres
            place.columns = {"x": index, "y": index}
    elif bool(settings.lon) != bool(settings.lat):
        place.lon_first = bool(settings.lon)
    elif order := re.search(r"(lat|lon|lng).*(lat|lon|lng)", name):
        place.lon_first = order[1] != "lat"
    elif max(np.nanmax(np.abs(first)), np.nanmax(np.abs(second))) > 90:
        place.lon_first = bool(np.nanmax(np.abs(first)) > 90)
    else:
        place.lon_first = cells[0].lstrip().startswith("[")  # as in GeoJSON
        other = "lat" if place.lon_first else "lon"
        place.note = (
            f"'{header[index]}' is read with the {'longitude' if place.lon_first else 'latitude'} "
            f"first; if that is wrong, add --{other} '{header[index]}'"
        )
    return place
