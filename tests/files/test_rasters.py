"""Covariates from rasters, against analytic planes and GDAL's own resampling."""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.warp
import xarray
from rasterio import Affine

from fieldfleet.errors import InputError
from fieldfleet.files import geotiff_raster, rasters
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.rasters import read_covariate
from fieldfleet.model.grid import Grid

LOCAL = Grid.from_bounds([0, 0, 2000, 1000], 100)
MATCHING = Affine(100, 0, 0, 0, -100, 1000)
UTM = Grid.from_bounds([400_000, 5_700_000, 440_000, 5_730_000], 2000, "EPSG:32632")


def plane(x, y):
    return 3 * x - 2 * y + 7


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def centres(grid):
    return grid.centres(grid.pixel_of_site)


def cell_centres(affine, rows, cols):
    col, row = np.meshgrid(np.arange(cols) + 0.5, np.arange(rows) + 0.5)
    return affine.a * col + affine.b * row + affine.c, affine.d * col + affine.e * row + affine.f


@pytest.fixture
def tiff(tmp_path):
    def write(values, affine=MATCHING, crs=None, nodata=None, **properties):
        bands = values.reshape(-1, *values.shape[-2:])
        count, rows, cols = bands.shape
        path = tmp_path / "tiff.dat"
        with rasterio.open(
            path, "w", "GTiff", cols, rows, count, crs, affine, values.dtype, nodata
        ) as raster:
            for key, value in properties.items():
                setattr(raster, key, value)
            raster.write(bands)
        return path

    return write


@pytest.fixture
def netcdf(tmp_path):
    def write(values, dims, coords, attrs=None, **options):
        path = tmp_path / "netcdf.dat"
        xarray.Dataset({"v": (dims, values, attrs)}, coords).to_netcdf(
            path, engine="netcdf4", **options
        )
        return path

    return write


def values_of(path, grid=LOCAL, variable=None):
    return read_covariate(path, grid, "c", variable).frames[0]


def local_axes():
    return {"y": np.arange(950.0, 0, -100), "x": np.arange(50.0, 2000, 100)}


def test_a_matching_grid_is_copied_exactly_to_the_sites_inside_the_area(tiff, netcdf):
    values, lake = noise(10, 20), LOCAL.masked(noise(10, 20) > 0)
    assert (values_of(tiff(values), lake) == values[lake.mask]).all()
    axes = {"x": ("x", np.float32(local_axes()["x"] / 1e3), {"units": "km"})}
    axes["y"] = np.float32(local_axes()["y"][::-1] / 1e3)
    assert (values_of(netcdf(values[::-1].T, ("x", "y"), axes), lake) == values[lake.mask]).all()


@pytest.mark.parametrize(("ratio", "within"), [(5, 1e-12), (67, 0.02)])
def test_a_finer_raster_is_averaged(tiff, ratio, within):
    grid, values = Grid.from_bounds([0, 600, 400, 1000], 100), noise(4 * ratio, 4 * ratio)
    values += np.sin(np.linspace(0, 20, 4 * ratio))
    path = tiff(values, Affine(100 / ratio, 0, 0, 0, -100 / ratio, 1000))
    means = values.reshape(4, ratio, 4, ratio).mean(axis=(1, 3)).ravel()
    assert values_of(path, grid) == pytest.approx(means, abs=within)


@pytest.mark.parametrize("cell", [17, 90, 450])
@pytest.mark.parametrize("turn", [0, 30, 180])
def test_a_plane_stays_a_plane_on_turned_and_south_first_cells(tiff, cell, turn):
    cos, sin, count = cell * np.cos(np.radians(turn)), cell * np.sin(np.radians(turn)), 4000 // cell
    west, south = 1000 - count * (cos - sin) / 2, 500 - count * (sin + cos) / 2
    affine = Affine(cos, -sin, west, sin, cos, south)
    path = tiff(plane(*cell_centres(affine, count, count)), affine)
    assert values_of(path) == pytest.approx(plane(*centres(LOCAL)), abs=1e-6)


@pytest.mark.parametrize(("cell", "method"), [(0.002, "average"), (0.1, "bilinear")])
def test_another_crs_agrees_with_gdal(tiff, cell, method):
    affine = Affine(cell, 0, 7.3, 0, -cell, 52)
    lon, lat = cell_centres(affine, round(0.8 / cell), round(1.2 / cell))
    values, theirs = np.sin(60 * lon) * np.cos(90 * lat), np.zeros(UTM.shape)
    rasterio.warp.reproject(
        values,
        theirs,
        src_transform=affine,
        src_crs="EPSG:4326",
        dst_transform=Affine(UTM.dx, 0, UTM.west, 0, -UTM.dy, UTM.north),
        dst_crs="EPSG:32632",
        resampling=rasterio.warp.Resampling[method],
    )
    ours = values_of(tiff(values, affine, "EPSG:4326"), UTM)
    assert ours == pytest.approx(theirs.ravel(), abs=0.02)


@pytest.mark.parametrize("first", [0, -180, -179.5])
@pytest.mark.parametrize("bounds", [[-5, 40, 5, 45], [175, -20, -175, -15], [-110, 0, -100, 5]])
def test_a_global_raster_has_no_seam(netcdf, first, bounds):
    def field(lon, lat):
        return np.sin(np.radians(lon + 40)) + lat / 90

    lon, lat = first + np.arange(360.0), np.arange(-90.0, 91)
    path = netcdf(field(lon, lat[:, None]), ("lat", "lon"), {"lat": lat, "lon": lon})
    grid = Grid.from_bounds(bounds, 40_000, "EPSG:4326")
    assert values_of(path, grid) == pytest.approx(field(*centres(grid)), abs=1e-4)


def test_uneven_axes_across_the_date_line(netcdf):
    lon, lat = np.array([170.0, 176, 179, 183, 190]), np.array([-10.0, -16, -18, -25])
    axes = {"lat": lat, "lon": (lon + 180) % 360 - 180}
    grid = Grid.from_bounds([175, -20, -175, -15], 50_000, "EPSG:4326")
    path = netcdf(plane(lon, lat[:, None]), ("lat", "lon"), axes)
    assert values_of(path, grid) == pytest.approx(plane(*centres(grid)))


@pytest.mark.parametrize("placed_by", ["mapping", "cells"])
def test_a_rotated_pole_is_found_by_its_mapping_or_by_its_cells(netcdf, placed_by):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    rlon, rlat = np.arange(-8, -5, 0.05), np.arange(0, 3, 0.05)
    to_utm = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(pole), 32632, always_xy=True)
    x, y = to_utm.transform(*np.meshgrid(rlon, rlat))
    dims, coords = ("rlat", "rlon"), {"rlon": rlon, "rlat": rlat}
    if placed_by == "mapping":
        path = netcdf(plane(x, y), dims, coords | {"p": ((), 0, pole)}, {"grid_mapping": "p"})
    else:
        lon, lat = UTM.projection.to_lonlat(x, y)
        path = netcdf(plane(x, y), dims, {"lon": (dims, lon), "lat": (dims, lat)})
    assert values_of(path, UTM) == pytest.approx(plane(*centres(UTM)), abs=10)


def test_bands_nodata_scale_and_offset(tiff):
    counts = np.arange(1600, dtype=np.int16).reshape(2, 20, 40)
    counts[1, 0, 0] = -99
    about = {"descriptions": ("a", "depth"), "scales": (1, 0.5), "offsets": (0, 10)}
    path = tiff(counts, Affine(50, 0, 0, 0, -50, 1000), nodata=-99, **about)
    for band in ("2", "depth"):
        assert values_of(path, variable=band)[0] == pytest.approx(10 + (801 + 840 + 841) / 6)
    for band in (None, "3"):
        with pytest.raises(InputError, match=r"one of 1 \(a\), 2 \(depth\)"):
            values_of(path, variable=band)


def test_packed_netcdf_values_outside_the_valid_range_are_holes(netcdf):
    path = netcdf(np.tile(np.arange(20, dtype="i2"), (10, 1)), ("y", "x"), local_axes())
    with netCDF4.Dataset(path, "a") as dataset:
        dataset["v"][4, :2] = 999, 1
        about = {"scale_factor": np.float32(0.1), "add_offset": np.float32(5)}
        dataset["v"].setncatts(about | {"valid_range": np.array([0, 19], "i2")})
    values = values_of(path).reshape(10, 20)
    assert values[0] == pytest.approx(5 + 0.1 * np.arange(20))
    assert 5 <= values[4, 0] <= 5.11
    assert np.isnan(read_grid_file(path).history.grid.image(np.ones(199))[4, 0])


def test_a_forecast_keeps_its_uneven_times_in_order_less_its_empty_frames(netcdf, monkeypatch):
    hours, values = np.array([6, 0, 1, 24]), noise(4, 1, 10, 20)
    values[1] = np.nan
    dates = "step", hours, {"units": "hours since 2024-01-01"}
    coords = local_axes() | {"step": ("step", hours, {"units": "hours"}), "valid_time": dates}
    path = netcdf(values, ("step", "level", "y", "x"), coords)
    forecast = read_covariate(path, LOCAL, "wind")
    assert forecast.times.tolist() == [1704067200 + 3600 * each for each in (1, 6, 24)]
    assert (forecast.frames == values[[2, 0, 3]].reshape(3, -1)).all()
    monkeypatch.setattr(rasters, "MAX_VALUES", 500)
    with pytest.raises(InputError, match="keep fewer frames"):
        values_of(path)


def test_a_rim_and_a_small_hole_take_the_nearest_value(tiff):
    grid, values = Grid.from_bounds([-200, -3200, 4200, 1200], 100), noise(40, 40)
    values[10:17, 10:17] = np.nan
    filled = values_of(tiff(values), grid).reshape(44, 44)
    padded = np.pad(values, 2, "edge")
    assert (filled == padded)[np.isfinite(padded)].all()
    assert filled[12, 15] == values[9, 13]
    assert np.isfinite(filled).all()


def test_the_colorado_elevation_serves_the_area_round_its_stations(data):
    import pandas

    from fieldfleet.learning.layout import outline
    from fieldfleet.model.projection import LON_LAT, Projection

    stations = pandas.read_csv(data / "stations/colorado_tmax_1992_1997.csv")
    lon, lat = stations.lon.to_numpy(), stations.lat.to_numpy()
    grid = Grid.from_bounds(*outline(lon, lat, Projection(LON_LAT)), LON_LAT)
    heights = values_of(data / "grids/colorado_elevation.nc", grid)[grid.site_at(lon, lat)]
    assert np.corrcoef(heights, stations.elevation)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("values", "affine", "crs", "message"),
    [
        (noise(10, 16), MATCHING, None, "no values for 40 of the area's 200 pixels .x 1650 to"),
        (noise(10, 20), Affine(100, 0, 9e5, 0, -100, 0), None, "no values for 200 of"),
        (np.full((10, 20), np.nan), MATCHING, None, "no values for 200 of"),
        (np.full((30, 60), 0.1), Affine(37, 0, 0, 0, -37, 1000), None, "is 0.1 all over"),
        (noise(10, 20), MATCHING, "EPSG:3857", "set area.crs"),
    ],
)
def test_a_raster_that_cannot_serve_is_refused(tiff, values, affine, crs, message):
    with pytest.raises(InputError, match=f"tiff.dat: .*{message}"):
        values_of(tiff(values, affine, crs))


@pytest.mark.parametrize("kind", ["tiff", "NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_file_that_is_cut_short_is_refused(tiff, netcdf, kind):
    if kind == "tiff":
        path = tiff(noise(10, 20))
    else:
        path = netcdf(noise(10, 20), ("y", "x"), local_axes(), {"units": "m"}, format=kind)
    whole = path.read_bytes()
    assert values_of(path).shape == (200,)
    for length in (0, 3, 40, len(whole) // 2, len(whole) - 4):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=path.name):
            values_of(path)


def test_the_extra_is_named_when_rasterio_is_missing(tiff, monkeypatch):
    monkeypatch.setattr(geotiff_raster, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="install the geotiff extra"):
        values_of(tiff(noise(10, 20)))
