import numpy as np
import pyproj
import pytest
import rasterio
import xarray

from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.files.maps import Maps, write_maps
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of

NEW_YEAR = 1704067200
HOURS = "time", [0, 1], {"units": "hours since 2024-01-01"}
ROW, COLUMN = np.mgrid[:12, :15].astype(float)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def slope(lon, lat):
    return np.array([2 * lon + 3 * lat, lon - lat])


def read(tmp_path, dataset, **options):
    dataset.to_netcdf(tmp_path / "a.nc", **options)
    return read_grid_file(tmp_path / "a.nc").history


def curvilinear():
    lon, lat = 8 + 0.06 * COLUMN + 0.01 * ROW, 47 + 0.04 * ROW - 0.01 * COLUMN
    places = {"lon": (("j", "i"), lon, EAST), "lat": (("j", "i"), lat, NORTH)}
    return xarray.Dataset({"t": (("time", "j", "i"), slope(lon, lat))}, {"time": HOURS, **places})


def wrf():
    lon, lat = curvilinear().lon.values, curvilinear().lat.values
    dims = "Time", "south_north", "west_east"
    return xarray.Dataset(
        {
            "Times": ("Time", np.array(["2024-01-01_00:00:00", "2024-01-01_01:00:00"], "S")),
            "XLONG": (dims, [lon, lon], {"units": "degree_east"}),
            "XLAT": (dims, [lat, lat], {"units": "degree_north"}),
            "T2": (dims, slope(lon, lat), {"coordinates": "XLONG XLAT"}),
        }
    )


def rotated():
    x, y = 0.04 * COLUMN - 5, 0.04 * ROW + 2
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(POLE), 4326, always_xy=True)
    field = ("time", "rlat", "rlon"), slope(*to_earth.transform(x, y)), {"grid_mapping": "pole"}
    axes = {
        "rlon": ("rlon", x[0], {"units": "degrees"}),
        "rlat": ("rlat", y[:, 0], {"units": "degrees"}),
    }
    return xarray.Dataset({"t": field, "pole": ((), 0, POLE)}, {"time": HOURS, **axes})


@pytest.mark.parametrize("make", [curvilinear, wrf, rotated])
def test_a_grid_that_is_not_regular_on_earth_is_resampled(tmp_path, make):
    history = read(tmp_path, make())
    grid = history.grid
    assert grid.projection.name == "EPSG:4326"
    assert grid.spacing == pytest.approx((4500, 4500), rel=0.1)
    assert (start_of(history.first_step, 3600), history.step_seconds) == (NEW_YEAR, 3600)
    errors = np.abs(history.frames - slope(*grid.centres(grid.pixel_of_site)))
    # The outer half of a cell on the rim keeps that cell's value.
    assert np.median(errors) < 1e-3
    assert errors.max() < 0.15


def regular(values=None, **attributes):
    lon, lat = 8 + 0.1 * COLUMN, 47 + 0.1 * ROW
    field = ("time", "lat", "lon"), slope(lon, lat) if values is None else values, attributes
    axes = {"lon": ("lon", lon[0], EAST), "lat": ("lat", lat[:, 0], NORTH)}
    return xarray.Dataset({"t": field}, {"time": HOURS, **axes})


@pytest.mark.parametrize(
    ("counts", "attributes"),
    [
        ([0, 60], {"units": "Minutes Since 2024-1-1 0:0:0"}),
        ([0, 3.6e6], {"units": "milliseconds since 2024-01-01T01:00:00+01:00"}),
        ([0, 1], {"units": "hr since 20240101"}),
        ([0, 1], {"units": "hours", "long_name": "ANALYSIS time from 20240101"}),
        ([24, 25], {"units": "hours since 2023-12-31 00:00:00.0 UTC", "calendar": "noleap"}),
        ([24, 25], {"units": "hours since 2023-12-30", "calendar": "360_day"}),
        ([20240101.0, 20240101 + 1 / 24], {"units": "day as %Y%m%d.%f"}),
    ],
)
def test_times_are_read_however_their_units_are_spelt(tmp_path, counts, attributes):
    history = read(tmp_path, regular().assign_coords(time=("time", counts, attributes)))
    assert (start_of(history.first_step, 3600), history.step_seconds) == (NEW_YEAR, 3600)


@pytest.mark.parametrize(
    ("bad", "attributes"), [(-32767, {}), (900, {"valid_range": np.int16([0, 500])})]
)
def test_default_fills_and_values_out_of_range_are_missing(tmp_path, bad, attributes):
    values = np.full((2, 12, 15), 500, "i2")
    values[0, 3, 4] = bad
    frames = read(tmp_path, regular(values, scale_factor=0.1, **attributes)).frames
    assert np.isnan(frames).sum() == 1
    assert frames[np.isfinite(frames)] == pytest.approx(50)


def test_the_long_form_of_a_grid_mapping_and_its_datum_are_followed(tmp_path):
    dataset = regular(grid_mapping="other: x y tokyo: lat lon")
    dataset["tokyo"] = (), 0, pyproj.CRS(4301).to_cf()
    dataset["other"] = (), 0, pyproj.CRS(27700).to_cf()
    assert read(tmp_path, dataset).grid.projection.name == "EPSG:4301"


def test_no_size_of_pixel_or_step_is_made_up(tmp_path):
    with pytest.raises(InputError, match="how large its pixels are"):
        read(tmp_path, regular().drop_vars(["lon", "lat"]).rename(lon="x", lat="y"))
    with pytest.raises(InputError, match="cannot be read as dates"):
        read(tmp_path, regular().assign_coords(time=[0, 1]))


def test_a_geotiff_is_a_grid_of_one_frame(tmp_path):
    about = {"crs": "EPSG:28992", "transform": rasterio.Affine(40, 0, 1e5, 0, -40, 4e5)}
    with rasterio.open(
        tmp_path / "a", "w", "GTiff", 15, 12, 1, dtype="float32", nodata=0, **about
    ) as file:
        file.write(ROW, 1)
    history = read_grid_file(tmp_path / "a").history
    assert history.grid.bounds == pytest.approx((1e5, 4e5 - 480, 1e5 + 600, 4e5))
    assert history.frames.tolist() == [ROW[1:].ravel().tolist()]


@pytest.mark.parametrize(
    ("bounds", "crs"),
    [
        ([8, 47, 8.1, 47.1], "EPSG:4326"),
        ([1e5, 4e5, 1.1e5, 4.1e5], "EPSG:28992"),
        ([0, 0, 1e4, 1e4], "local"),
    ],
)
@pytest.mark.parametrize("units", ["degC", "µg/m³"])
def test_an_export_passes_the_cf_checker(tmp_path, bounds, crs, units):
    grid = Grid.from_bounds(bounds, 2000, crs)
    estimates = [Estimate(grid, step, np.ones(grid.sites), np.ones(grid.sites)) for step in (5, 6)]
    write_maps(tmp_path / "a.nc", Maps(grid, 60, units, estimates))
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, broken = runner.ComplianceChecker.run_checker(
        str(tmp_path / "a.nc"), ["cf:1.8"], 0, "normal", output_filename=str(report)
    )
    assert (passed, broken) == (True, False), report.read_text()
    assert read_grid_file(tmp_path / "a.nc").history.grid.bounds == pytest.approx(grid.bounds)
    if crs != "local":
        with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:mean") as file:
            assert (file.crs.to_string(), file.bounds) == (crs, pytest.approx(grid.bounds))
