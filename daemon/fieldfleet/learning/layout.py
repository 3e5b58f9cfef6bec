"""A sensible area, pixel and step for a recording."""

import math

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.learning.step_choice import round_step
from fieldfleet.learning.strays import without_strays
from fieldfleet.model.polygons import middle_longitude
from fieldfleet.model.projection import Projection, wrap_longitude

__all__ = ["PIXELS", "outline", "round_pixel", "round_step"]

PIXELS = 1600  # fine enough to look at, and a step takes a blink


def round_pixel(area: float) -> float:
    """A round length that cuts `area` square metres into about PIXELS."""
    exact = math.sqrt(area / PIXELS)
    decade = 10.0 ** math.floor(math.log10(exact))
    return next(
        each * decade for each in (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10) if each * decade >= exact
    )


def outline(x: Floats, y: Floats, projection: Projection) -> tuple[list[float], float]:
    """Bounds in the CRS with a margin, and a pixel in metres."""
    if projection.in_degrees:
        x = wrap_longitude(x, middle_longitude(x))
    (west, east), (south, north) = without_strays(x), without_strays(y)
    scale = np.array(projection.layout_scale((west + east) / 2, (south + north) / 2))
    size = np.array([east - west, north - south]) * scale
    # A parked fleet, or one on a straight road, still gets an area round it.
    padded = np.maximum(size, size.max() / 5) if size.max() > 0 else np.full(2, 1000.0)
    pixel = round_pixel(float(padded.prod()))
    across, down = ((padded - size) / 2 + pixel) / scale
    digits = max(0, 1 - math.floor(math.log10(pixel / scale.max())))
    bounds = [west - across, south - down, east + across, north + down]
    if projection.in_degrees:
        bounds[1], bounds[3] = max(bounds[1], -90), min(bounds[3], 90)
    return [round(float(each), digits) for each in bounds], pixel
