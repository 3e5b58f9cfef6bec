"""A sensible area, pixel and step for a recording."""

import math

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.polygons import middle_longitude
from fieldfleet.model.projection import Projection, wrap_longitude
from fieldfleet.model.readings import Readings

PIXELS = 1600  # fine enough to look at, and a step takes a blink
_STEPS = 300
_ROUND_STEPS = (
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    10800,
    21600,
    43200,
    86400,
    604800,
)


def _without_strays(values: Floats) -> tuple[float, float]:
    """The range of the values, leaving out any that lie far beyond the bulk of them."""
    low, high = (
        np.quantile(values, [0.02, 0.98]) if len(values) > 200 else (values.min(), values.max())
    )
    near = values[(values >= low - (high - low) / 2) & (values <= high + (high - low) / 2)]
    return float(near.min()), float(near.max())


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
    (west, east), (south, north) = _without_strays(x), _without_strays(y)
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


def round_step(readings: Readings) -> float:
    """No shorter than the time between a node's readings, and few enough steps to replay."""
    node = np.unique(readings.node.astype(str), return_inverse=True)[1]
    order = np.lexsort((readings.time, node))
    gaps = np.diff(readings.time[order])[np.diff(node[order]) == 0]
    first, last = _without_strays(readings.time)
    typical = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0
    wanted = max(typical, (last - first) / _STEPS) or 60.0
    if wanted > 2 * _ROUND_STEPS[-1]:
        return 86400.0 * math.ceil(wanted / 86400)
    return float(min(_ROUND_STEPS, key=lambda each: abs(math.log(each / wanted))))
