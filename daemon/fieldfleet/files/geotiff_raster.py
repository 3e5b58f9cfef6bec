"""One band of a GeoTIFF, as a raster to resample."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.formats import missing_extra
from fieldfleet.files.netcdf_cf import FILL_FROM
from fieldfleet.files.raster_source import RasterSource
from fieldfleet.model.projection import Projection

_CACHE_BYTES = 128 << 20  # GDAL would otherwise keep a twentieth of the machine's memory


@contextmanager
def geotiff_raster(path: Path, band: str | None, assumed: Projection) -> Iterator[RasterSource]:
    """`assumed` is the CRS of a file that names none. Errors within come to name the file."""
    if not find_spec("rasterio"):
        raise InputError(f"{path}: {missing_extra('GeoTIFF', 'geotiff')}")
    import rasterio
    from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                dataset = rasterio.open(path, driver="GTiff")
            with dataset:
                yield _source(dataset, _band_number(dataset, band), assumed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (RasterioError, CRSError, UnicodeError) as error:
        cause = error.__cause__ or error
        raise InputError(f"{path}: cannot be read as GeoTIFF ({cause}); export it again") from None


def _band_number(dataset: Any, band: str | None) -> int:
    described = dict(enumerate(dataset.descriptions, 1))
    if band is None:
        numbers = [n for n in described if dataset.colorinterp[n - 1].name != "alpha"]
        if dataset.descriptions == ("mean", "std"):
            return 1
    else:
        numbers = [n for n, text in described.items() if text == band]
        numbers = numbers or [n for n in described if str(n) == band]
    if len(numbers) == 1:
        return numbers[0]
    listed = ", ".join(f"{n} ({text})" if text else str(n) for n, text in described.items())
    problem = "several bands" if band is None else f"no single band '{band}'"
    raise InputError(f"has {problem}; set `variable` to one of {listed}")


def _source(dataset: Any, band: int, assumed: Projection) -> RasterSource:
    affine, crs = dataset.transform, dataset.crs
    if affine.is_identity or affine.is_degenerate or not np.isfinite(affine[:6]).all():
        raise InputError("does not say where its pixels lie; georeference it, or warp it to a grid")
    if "complex" in dataset.dtypes[band - 1]:
        raise InputError("holds complex numbers; export their amplitude")
    on_earth = crs and (crs.is_geographic or crs.is_projected)
    code = crs.to_epsg(confidence_threshold=100) if on_earth else None
    scale, offset, inverse = dataset.scales[band - 1], dataset.offsets[band - 1], ~affine

    def locate(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        row = inverse.d * x + inverse.e * y + inverse.f
        col = inverse.a * x + inverse.b * y + inverse.c
        return row - 0.5, col - 0.5

    def read(_: slice, rows: slice, cols: slice) -> Floats:
        window = (rows.start, rows.stop), (cols.start, cols.stop)
        stored = dataset.read(band, window=window, masked=True)
        values: Floats = stored.data.astype(float)
        values[stored.mask | ~(np.abs(values) < FILL_FROM)] = np.nan
        values *= scale
        values += offset
        return values[None]

    def centres() -> tuple[Floats, Floats]:
        row, col = np.indices((dataset.height, dataset.width)) + 0.5
        return (
            affine.a * col + affine.b * row + affine.c,
            affine.d * col + affine.e * row + affine.f,
        )

    return RasterSource(
        dataset.height,
        dataset.width,
        Projection(f"EPSG:{code}" if code else crs.to_wkt(version="WKT2_2019"))
        if on_earth
        else assumed,
        locate,
        read,
        middle_x=affine.c + (affine.a * dataset.width + affine.b * dataset.height) / 2,
        cell_width=abs(affine.a) if affine.b == affine.d == 0 else None,
        centres=centres,
    )
