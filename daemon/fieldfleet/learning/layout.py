"""A sensible area, pixel and step for a recording."""

import math

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.sizing import DENSE_SITES
from fieldfleet.learning.step_choice import round_step
from fieldfleet.learning.strays import without_strays
from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.model.polygons import middle_longitude
from fieldfleet.model.projection import Projection, wrap_longitude
from fieldfleet.model.readings import Readings

__all__ = ["PIXELS", "layout_for", "outline", "round_pixel", "round_step"]

PIXELS = 1600  # fine enough to look at, and a step takes a blink
_ROUND_PIXELS = (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)
_READINGS_A_STATION = 10
_FEW_TOGETHER = 0.03  # share of the stations that may have another in their pixel
_MOST_WITH_COVARIATES = 25_000  # pixels; a model of fixed stations is quick even so
_MOST_STEPS_TO_REFINE = 1500


def round_pixel(area: float) -> float:
    """A round length that cuts `area` square metres into about PIXELS."""
    exact = math.sqrt(area / PIXELS)
    decade = 10.0 ** math.floor(math.log10(exact))
    return next(each * decade for each in _ROUND_PIXELS if each * decade >= exact)


def outline(
    x: Floats, y: Floats, projection: Projection, pixel: float | None = None
) -> tuple[list[float], float]:
    """Bounds in the CRS with a margin, and a pixel in metres unless one is given."""
    if projection.in_degrees:
        x = wrap_longitude(x, middle_longitude(x))
    (west, east), (south, north) = without_strays(x), without_strays(y)
    scale = np.array(projection.layout_scale((west + east) / 2, (south + north) / 2))
    size = np.array([east - west, north - south]) * scale
    # A parked fleet, or one on a straight road, still gets an area round it.
    padded = np.maximum(size, size.max() / 5) if size.max() > 0 else np.full(2, 1000.0)
    pixel = pixel or round_pixel(float(padded.prod()))
    across, down = ((padded - size) / 2 + pixel) / scale
    digits = max(0, 1 - math.floor(math.log10(pixel / scale.max())))
    bounds = [west - across, south - down, east + across, north + down]
    if projection.in_degrees:
        bounds[1], bounds[3] = max(bounds[1], -90), min(bounds[3], 90)
    return [round(float(each), digits) for each in bounds], pixel


def layout_for(
    readings: Readings, projection: Projection, detailed: bool
) -> tuple[list[float], float]:
    """`outline`, with finer pixels where they would be worth their cost.

    That is for fixed stations that would share pixels, since a map cannot tell those apart, and for
    covariates (`detailed`), which know the area more finely than any fleet.
    """
    bounds, pixel = outline(readings.x, readings.y, projection)
    stations = _stations(readings)
    if stations is None and not detailed:
        return bounds, pixel
    if np.ptp(readings.time) / round_step(readings) > _MOST_STEPS_TO_REFINE:
        return bounds, pixel
    most = _MOST_WITH_COVARIATES if detailed and stations is not None else DENSE_SITES
    grid = Grid.from_bounds(bounds, pixel, projection.name)
    while detailed or (stations is not None and _share_together(stations, grid) > _FEW_TOGETHER):
        finer = outline(readings.x, readings.y, projection, _next_finer(pixel))
        grid = Grid.from_bounds(*finer, projection.name)
        if grid.sites > most:
            break
        bounds, pixel = finer
    return bounds, pixel


def _next_finer(pixel: float) -> float:
    decade = 10.0 ** math.floor(math.log10(0.99 * pixel))
    return max(each * decade for each in _ROUND_PIXELS if each * decade < 0.995 * pixel)


def _stations(readings: Readings) -> Floats | None:
    """(n, 2) their places, if the readings come from a few that are read again and again."""
    places = np.unique(np.column_stack([readings.x, readings.y]), axis=0)
    return places if len(readings.x) >= _READINGS_A_STATION * len(places) else None


def _share_together(stations: Floats, grid: Grid) -> float:
    pixels = grid.pixel_at(*stations.T)
    counts = np.unique(pixels[pixels != OUTSIDE], return_counts=True)[1]
    return float(counts[counts > 1].sum() / len(stations))
