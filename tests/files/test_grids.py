import json

import numpy as np
import pandas
import pyproj
import pytest
import rasterio
import shapely
import xarray

from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.files.maps import Maps, write_maps
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.polygons import read_polygon
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import Projection
from tests.support import box, polygon, write_frames

VALUES = np.arange(24.0).reshape(2, 3, 4)


@pytest.fixture
def plain(tmp_path):
    return xarray.load_dataset(write_frames(tmp_path / "plain.nc", VALUES), decode_times=False)


def in_km(dataset):
    return dataset.assign_coords({a: (a, dataset[a].values / 1000, {"units": "km"}) for a in "xy"})


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda d: d, {"format": "NETCDF3_CLASSIC"}),
        (lambda d: d.isel(y=slice(None, None, -1), x=slice(None, None, -1)), {}),
        (lambda d: d.rename(x="Easting", y="northing", time="valid_time").transpose(), {}),
        (lambda d: d.expand_dims(height=[2.0], axis=1), {}),
        (in_km, {}),
        (
            lambda d: d,
            {
                "encoding": {
                    "u": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 9, "_FillValue": -99}
                }
            },
        ),
    ],
)
def test_a_grid_reads_the_same_however_it_was_saved(tmp_path, plain, change, options):
    change(plain).to_netcdf(tmp_path / "a.nc", **options)
    history = read_grid_file(tmp_path / "a.nc").history
    assert history.grid.bounds == pytest.approx((0, 0, 400, 300))
    assert (history.first_step * 60, history.step_seconds) == (1714521600, 60)
    assert (history.grid.image(history.frames) == VALUES[:, ::-1]).all()


def test_calendar_months_masks_and_oblong_pixels_across_the_date_line(tmp_path):
    values = np.ones((12, 2, 3))
    values[:, 0, 0] = values[3, 1, 1] = np.nan
    months = pandas.date_range("2023-01-01", periods=12, freq="MS")
    place = {"time": months, "lat": [60.0, 61.0], "lon": [179.0, -180.0, -179.0]}
    xarray.DataArray(values, place, name="sst").to_netcdf(tmp_path / "a.nc")
    history = read_grid_file(tmp_path / "a.nc").history
    assert (history.grid.sites, np.isnan(history.frames).sum()) == (5, 1)
    assert history.step_seconds == pytest.approx(30.44 * 86400, rel=1e-3)
    assert history.grid.spacing == pytest.approx((54_950, 111_420), rel=1e-3)


def test_several_fields_or_uneven_axes_are_explained(tmp_path, plain):
    plain.assign(v=plain.u + 1).to_netcdf(tmp_path / "two.nc")
    with pytest.raises(InputError, match=r"\(u, v\).*--variable"):
        read_grid_file(tmp_path / "two.nc")
    assert read_grid_file(tmp_path / "two.nc", "v").history.frames.min() == 1
    plain.assign_coords(x=[0, 1, 2, 9]).to_netcdf(tmp_path / "uneven.nc")
    with pytest.raises(InputError, match="'x' is not evenly spaced"):
        read_grid_file(tmp_path / "uneven.nc")


def test_an_outline_from_qgis_or_geojson_io_lands_in_the_same_place(tmp_path):
    ring = box(155000, 463000, 156000, 464000)
    to_degrees = pyproj.Transformer.from_crs(28992, 4326, always_xy=True).transform
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28992"}}
    qgis = {
        "crs": named,
        "features": [
            {"geometry": {"type": "MultiPolygon", "coordinates": [[[[*p, 0] for p in ring]]]}}
        ],
    }
    marker = {"geometry": {"type": "Point", "coordinates": [5, 52]}}
    drawn = {
        "features": [
            marker,
            {"geometry": None},
            {"geometry": polygon([to_degrees(*p) for p in ring])},
        ]
    }
    for document in (qgis, drawn):
        (tmp_path / "a.geojson").write_text(json.dumps(document), "utf-8-sig")
        outline = read_polygon(tmp_path / "a.geojson", Projection("EPSG:28992"))
        assert outline.bounds == pytest.approx((155000, 463000, 156000, 464000), abs=0.1)


AREAS = [
    ("EPSG:4326", [5.37, 52.14, 5.40, 52.17], (5.3872, 52.1552)),
    ("EPSG:28992", [154000, 462000, 157000, 464000], (5.3900, 52.1560)),
    ("EPSG:2263", [980000, 190000, 990000, 200000], (-73.99, 40.70)),
    ("EPSG:4326", [179.98, -17.0, -179.98, -16.98], (-179.9901, -16.9903)),
]


@pytest.mark.parametrize(("crs", "bounds", "point"), AREAS)
def test_written_maps_put_a_known_point_in_the_right_place(tmp_path, crs, bounds, point):
    grid = Grid.from_bounds(bounds, 200, crs)
    mean = np.zeros(grid.sites)
    mean[grid.site_at(*grid.projection.from_lonlat(*point))] = 7
    for ending in ("nc", "tif", "geojson", "csv"):
        write_maps(
            tmp_path / f"a.{ending}", Maps(grid, 60, "K", [Estimate(grid, 10, mean, mean + 1)])
        )
    with xarray.open_dataset(tmp_path / "a.nc") as opened:
        declared = pyproj.CRS.from_cf(opened["crs"].attrs)
        x, y = pyproj.Transformer.from_crs(4326, declared, always_xy=True).transform(*point)
        x += 360 * (bounds[0] > bounds[2])
        assert opened["mean"].sel(x=x, y=y, method="nearest").item() == 7
        assert opened["time"].values == np.datetime64("1970-01-01T00:10")
    for name in (tmp_path / "a.tif", f"netcdf:{tmp_path / 'a.nc'}:mean"):
        with rasterio.open(name) as raster:
            assert raster.crs.to_epsg() == int(crs[5:])
            assert next(raster.sample([(x, y)]))[0] == 7
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    under = [
        f["properties"]
        for f in features
        if shapely.geometry.shape(f["geometry"]).contains(shapely.Point(point))
    ]
    assert [(each["mean"], each["std"]) for each in under] == [(7, 8)]
    peak = pandas.read_csv(tmp_path / "a.csv").query("mean == 7").iloc[0]
    assert (peak.lon, peak.lat) == pytest.approx(point, abs=0.002)
    assert read_grid_file(tmp_path / "a.nc").history.grid.bounds == pytest.approx(grid.bounds)


def test_a_write_that_fails_leaves_the_old_file_and_no_scraps(tmp_path):
    def failing():
        yield Estimate(grid, 0, np.zeros(4), np.ones(4))
        raise KeyboardInterrupt

    grid = Grid.from_bounds([0, 0, 2, 2], 1)
    (tmp_path / "a.nc").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_maps(tmp_path / "a.nc", Maps(grid, 1, "", failing()))
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("a.nc", "old")]
