"""The terrain, from the files and shapes that the config names."""

from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.errors import InputError
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.npy import read_array
from fieldfleet.files.polygons import read_polygon
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.settings import load_numbers, per_site
from fieldfleet.planning.settings import PlanningSettings, TravelSettings, Zone
from fieldfleet.planning.terrain import Terrain


def build_terrain(grid: Grid, settings: PlanningSettings, travel: TravelSettings) -> Terrain:
    importance = per_site(load_numbers(settings.importance, read_array), grid, "importance").copy()
    for number, zone in enumerate(settings.zones):
        inside = _zone_sites(grid, zone)
        if not inside.any():
            raise InputError(f"zone {number} covers no pixel of the area; check its position")
        importance[inside] = zone.importance
    if importance.min() < 0 or not importance.any():
        raise InputError("importance must not be negative, nor zero everywhere")
    allowed = ~_forbidden(grid, settings.forbidden)
    if not allowed.any():
        raise InputError("forbidden covers the whole area")
    passable, outline = Terrain.plain(grid).passable, grid.outline
    if travel.area == "anywhere":
        passable, outline = np.ones(grid.size, bool), None
    elif isinstance(travel.area, Path):
        outline = _polygon(grid, travel.area)
        passable = grid.covered_by(outline)
    no_go = tuple(_polygon(grid, path) for path in travel.no_go)
    terrain = Terrain(
        importance,
        allowed,
        passable,
        no_go,
        outline=outline,
        clearance=travel.clearance,
        no_go_names=tuple(path.stem for path in travel.no_go),
    )
    restricted = no_go or travel.clearance or isinstance(travel.area, Path)
    if restricted and not terrain.roads(grid).passable[grid.pixel_of_site][allowed].any():
        raise InputError(
            "travel.area, travel.no_go and travel.clearance leave robots nowhere to measure"
        )
    return terrain


def _polygon(grid: Grid, path: Path) -> Any:
    return read_polygon(path, grid.projection, grid.centre[0])


def read_snapshots(path: Path | None, grid: Grid) -> Floats | None:
    """(count, sites) frames of a NetCDF file, at the grid's sites."""
    if path is None:
        return None
    history = read_grid_file(path).history
    sites = history.grid.site_at(
        *history.grid.projection.convert(grid.projection, *grid.centres(grid.pixel_of_site))
    )
    if (sites == OUTSIDE).any():
        raise InputError(f"{path}: the snapshots do not cover the area; shrink the area")
    return history.frames[:, sites]


def _sites_in(grid: Grid, path: Path) -> Bools:
    return np.asarray(grid.covered_by(_polygon(grid, path))[grid.pixel_of_site])


def _zone_sites(grid: Grid, zone: Zone) -> Bools:
    if zone.polygon is not None:
        return _sites_in(grid, zone.polygon)
    centre = zone.on(grid)
    distance = np.linalg.norm(grid.site_points - grid.projection.points(*centre), axis=1)
    return np.asarray((distance <= zone.radius) | (np.arange(grid.sites) == grid.site_at(*centre)))


def _forbidden(grid: Grid, given: Path | tuple[int, ...]) -> Bools:
    if isinstance(given, Path):
        return _sites_in(grid, given)
    if any(not OUTSIDE < pixel < grid.size for pixel in given):
        raise InputError(f"forbidden pixels must be from 0 to {grid.size - 1}")
    return np.isin(grid.pixel_of_site, given)
