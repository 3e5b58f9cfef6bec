"""Readings as they came from files, with what was understood and what was left out."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fieldfleet.arrays import Bools, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.readings import Readings

OUTSIDE_THE_AREA = "outside the area"


@dataclass
class Skipped:
    count: int
    line: int  # of the first
    example: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    readings: Readings  # in the file's order; times are zero if it has none
    lines: Ints
    in_degrees: bool  # x and y are longitude and latitude
    columns: dict[str, str]  # the name of the column used for each role
    rows: int
    skipped: dict[str, Skipped] = field(default_factory=dict)
    format: str = ""
    units: str = ""
    crs: str | None = None  # of x and y, if that is known and they are not in degrees
    zone: str | None = None  # that its times were taken to be in, if they name none
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # each says what is implausible, and which flag settles it
    label: str = ""  # the column or the kind that it is, in a file of several quantities

    @property
    def timed(self) -> bool:
        return bool({"time", "date", "year"} & self.columns.keys())

    def without(self, dropped: Bools, reason: str, example: str = "") -> "Table":
        if not dropped.any():
            return self
        first = int(dropped.argmax())
        place = f"{self.readings.x[first]:.8g}, {self.readings.y[first]:.8g}"
        skipped = {
            **self.skipped,
            reason: Skipped(int(dropped.sum()), int(self.lines[first]), example or place),
        }
        kept = self.readings.where(~dropped)
        return replace(self, readings=kept, lines=self.lines[~dropped], skipped=skipped)

    def within(self, grid: Grid) -> "Table":
        """In the grid's CRS, without the rows outside its area."""
        if self.in_degrees and not grid.projection.on_earth:
            raise InputError(
                f"{self.path}: has latitude and longitude, but the area is in plain metres; "
                'set area.crs = "EPSG:4326" and give its bounds in degrees'
            )
        source = Projection(LON_LAT) if self.in_degrees else grid.projection
        if self.crs is not None and Projection(self.crs).on_earth and grid.projection.on_earth:
            source = Projection(self.crs)
        x, y = self.readings.x, self.readings.y
        moved = grid.projection.convert(source, x, y)
        outside = grid.site_at(*moved) == OUTSIDE
        # Converting every row again is only worth it when nearly all of them miss.
        if (
            outside.mean() > 0.9
            and {"lat", "x"} & self.columns.keys()
            and (grid.site_at(*grid.projection.convert(source, y, x)) != OUTSIDE).mean() > 0.5
        ):
            first, second = ("lat", "lon") if self.in_degrees else ("x", "y")
            one, other = self.columns.get(second, second), self.columns.get(first, first)
            raise InputError(
                f"{self.path}: the axes are swapped: the rows fit the other way round. Add "
                f"--{first} {one} --{second} {other}, "
                "or check that area.bounds is west, south, east, north"
            )
        like_degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
        huddled = len(x) > 2 and 0 < max(np.ptp(x), np.ptp(y)) < min(grid.dx, grid.dy) / 10
        if like_degrees and not (source.in_degrees or self.crs) and (outside.all() or huddled):
            raise InputError(
                f"{self.path}: x and y look like degrees, but the area is in metres. Add "
                "--crs EPSG:4326, with an area.crs on Earth, or else --crs local"
            )
        if outside.all():
            raise InputError(
                f"{self.path}: every row is outside the area (line {self.lines[0]} is at "
                f"{x[0]:.8g}, {y[0]:.8g}); check area.crs and area.bounds"
            )
        kept = self.without(outside, OUTSIDE_THE_AREA)
        crs = None if grid.projection.in_degrees else grid.projection.name
        located = kept.readings._replace(x=moved[0][~outside], y=moved[1][~outside])
        return replace(kept, readings=located, in_degrees=grid.projection.in_degrees, crs=crs)
