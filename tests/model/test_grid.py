import numpy as np
import pyproj
import pytest

from fieldfleet.errors import InputError
from fieldfleet.model.grid import OUTSIDE, Grid
from tests.support import box, config_of, write_polygon

AREAS = [
    ("EPSG:4326", [4.8, 52.3, 4.9, 52.35]),
    ("EPSG:4326", [179.95, -17.0, -179.95, -16.95]),
    ("EPSG:4326", [15.0, 78.0, 15.3, 78.05]),
    ("EPSG:3857", [1.1e6, 8.4e6, 1.11e6, 8.41e6]),
    ("EPSG:28992", [178000, 329000, 182000, 334000]),
    ("EPSG:2263", [980000, 190000, 1000000, 210000]),
    ("EPSG:32760", [815000, 8110000, 825000, 8120000]),
]


def test_pixels_count_from_the_north_west():
    grid = Grid.from_bounds([0, 0, 300, 200], 100)
    assert grid.pixel_at([50, 250, 50, 300, 301], [150, 150, 50, 0, 0]).tolist() == [0, 2, 3, 5, -1]
    assert grid.centres(4) == (150, 50)


@pytest.mark.parametrize(("crs", "bounds"), AREAS)
def test_distances_are_true_metres(crs, bounds):
    grid = Grid.from_bounds(bounds, 200, crs)
    lon, lat = grid.projection.to_lonlat(*grid.centres(np.arange(grid.size)))
    geodesic = pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[-1], lat[-1])[2]
    chord = np.linalg.norm(grid.site_points[0] - grid.site_points[-1])
    assert chord == pytest.approx(geodesic, rel=1e-6)
    assert grid.spacing == pytest.approx((200, 200), rel=5e-3)
    assert grid.size < 3000


@pytest.mark.parametrize(("crs", "bounds"), AREAS)
def test_every_pixel_survives_the_trip_through_longitude_and_latitude(crs, bounds):
    grid = Grid.from_bounds(bounds, 200, crs)
    lon, lat = grid.projection.to_lonlat(*grid.centres(np.arange(grid.size)))
    assert np.abs(lon).max() <= 180
    assert (grid.pixel_at(*grid.projection.from_lonlat(lon, lat)) == np.arange(grid.size)).all()


def test_a_hole_in_the_polygon_is_outside(tmp_path):
    lake = write_polygon(tmp_path / "a.json", box(0, 0, 500, 500), box(200, 200, 400, 300))
    grid = config_of(area={"bounds": None, "polygon": lake}).build_grid()
    assert grid.sites == 23
    assert grid.site_at(250, 250) == OUTSIDE
    assert np.isnan(grid.image(np.ones(23))[2, 2:4]).all()


def test_a_polygon_across_the_date_line_takes_the_short_way(tmp_path):
    reef = write_polygon(tmp_path / "a.json", box(179.99, 0, -179.99, 0.01))
    grid = config_of(area={"bounds": None, "polygon": reef, "crs": "EPSG:4326"}).build_grid()
    assert grid.shape == (12, 23)
    assert OUTSIDE not in grid.site_at([179.995, -179.995], [0.005, 0.005])


@pytest.mark.parametrize(
    ("bounds", "pixel", "crs", "cause"),
    [
        ([0, 0, 2000, 2000], 0.001, "local", "4,000,000,000,000 pixels"),
        ([0, 10, 10, 0], 1, "local", "enclose nothing"),
        ([0, 0, 2000, 2000], 100, "EPSG:4326", "not degrees"),
        ([0, 0, 1, 1], 100, "EPSG:999999", "unknown CRS"),
    ],
)
def test_impossible_grids_are_explained(bounds, pixel, crs, cause):
    with pytest.raises(InputError, match=cause):
        Grid.from_bounds(bounds, pixel, crs)


def test_a_grid_is_cut_and_extended_on_its_own_lattice():
    mask = np.ones((4, 5), bool)
    mask[1, 1] = False
    grid = Grid(1000, 500, 100, 50, 4, 5)
    wider = grid.spanning([930, 410, 1200, 560])
    assert (wider.bounds, wider.shape) == ((900, 400, 1200, 600), (4, 3))
    assert grid.masked(mask).spanning([1000, 400, 1200, 500]).sites == 3
