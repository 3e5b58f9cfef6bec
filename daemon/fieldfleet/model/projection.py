"""Coordinate systems, and true distances within them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    import pyproj

LOCAL = "local"
LON_LAT = "EPSG:4326"

_EQUATOR_RADIUS = 6378137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3


@dataclass(frozen=True)
class Projection:
    """A CRS. x is always easting or longitude, whatever axis order the CRS declares."""

    name: str = LOCAL

    @property
    def on_earth(self) -> bool:
        return self.name != LOCAL

    @cached_property
    def crs(self) -> "pyproj.CRS":
        import pyproj

        try:
            crs = pyproj.CRS.from_user_input(self.name)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f'unknown CRS {self.name!r}; use "local", "EPSG:4326" or a projected EPSG code'
            ) from None
        if not (crs.is_geographic or crs.is_projected):
            raise InputError(f"{self.name} has no map coordinates; use a projected EPSG code")
        return crs

    @cached_property
    def in_degrees(self) -> bool:
        return self.name == LON_LAT or (self.on_earth and self.crs.is_geographic)

    @property
    def nominal_metres(self) -> float:
        """What the CRS calls one unit, in metres; the distance on the ground may differ."""
        return float(self.crs.axis_info[0].unit_conversion_factor) if self.on_earth else 1.0

    @cached_property
    def _to_earth(self) -> "pyproj.Transformer":
        import pyproj

        if not self.on_earth:
            raise InputError('an area with crs = "local" has no latitude and longitude')
        return pyproj.Transformer.from_crs(self.crs, LON_LAT, always_xy=True)

    def to_lonlat(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Degrees, with longitude in [-180, 180)."""
        lon, lat = np.asarray(x, float), np.asarray(y, float)
        if self.name != LON_LAT:
            lon, lat = map(np.asarray, self._to_earth.transform(lon, lat))
        return wrap_longitude(lon, 0.0), lat

    def from_lonlat(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Infinite where the CRS cannot show the place."""
        x, y = np.asarray(lon, float), np.asarray(lat, float)
        if self.name != LON_LAT:
            x, y = map(np.asarray, self._to_earth.transform(x, y, direction="INVERSE"))
        return x, y

    def convert(self, source: "Projection", x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Coordinates given in `source`, in this CRS."""
        if source == self:
            return np.asarray(x, float), np.asarray(y, float)
        return self.from_lonlat(*source.to_lonlat(x, y))

    def points(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Positions (..., 2 or 3) between which straight-line distance is in true metres.

        On Earth they are geocentric. A chord is within 0.1% of the way over the ground up to
        1,000 km, and unlike the geodesic it keeps every covariance kernel positive definite.
        """
        if not self.on_earth:
            return np.stack(np.broadcast_arrays(x, y), axis=-1).astype(float)
        lon, lat = np.radians(self.to_lonlat(*np.broadcast_arrays(x, y)))
        radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        ring = radius * np.cos(lat)
        height = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)

    def east_north(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """(..., 2, dims) unit vectors to true east and true north, in the space of `points`."""
        if not self.on_earth:
            return np.broadcast_to(np.eye(2), (*np.broadcast(x, y).shape, 2, 2))
        lon, lat = np.radians(self.to_lonlat(*np.broadcast_arrays(x, y)))
        east = [-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return np.stack([np.stack(east, axis=-1), np.stack(north, axis=-1)], axis=-2)

    def ground_axes(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """(..., 2, 2) metres to true east and north (rows) of a unit along x and y (columns)."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        nudge = self._nudge
        with np.errstate(invalid="ignore"):
            along_x = self.points(x + nudge, y) - self.points(x - nudge, y)
            along_y = self.points(x, y + nudge) - self.points(x, y - nudge)
            axes = np.stack([along_x, along_y], axis=-1) / (2 * nudge)
            return np.asarray(self.east_north(x, y) @ axes)

    @property
    def _nudge(self) -> float:
        """About 100 m in the CRS's units: far above rounding, and far below Earth's curvature."""
        return 1e-3 if self.in_degrees else 100 / self.nominal_metres

    def metres_per_unit(self, x: float, y: float) -> tuple[float, float]:
        """Ground distance of one unit along x and along y, at a place."""
        if not self.on_earth:
            return 1.0, 1.0
        nudge = self._nudge
        west, east, south, north = self.points(
            [x - nudge, x + nudge, x, x], [y, y, y - nudge, y + nudge]
        )
        along_x, along_y = np.linalg.norm([east - west, north - south], axis=1) / (2 * nudge)
        if not (0 < along_x < np.inf and 0 < along_y < np.inf):
            raise InputError(f"({x:g}, {y:g}) is not on Earth in {self.name}; check the bounds")
        return float(along_x), float(along_y)

    def layout_scale(self, x: float, y: float) -> tuple[float, float]:
        """`metres_per_unit` for laying out pixels and cells.

        A CRS within 0.5% of true scale counts as true, so that a national grid keeps round edges.
        """
        scale, nominal = self.metres_per_unit(x, y), self.nominal_metres
        return (nominal, nominal) if all(abs(m / nominal - 1) < 0.005 for m in scale) else scale


def wrap_longitude(lon: Floats, centre: float) -> Floats:
    """The same meridians, within 180° of `centre`. Values already there keep every bit."""
    with np.errstate(invalid="ignore"):
        return np.asarray(lon - 360 * np.floor((lon - centre + 180) / 360))
