import json
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from pyproj import Geod

from fieldfleet.planning.survey.yardstick import Yardstick
from fieldfleet.service.config import Config
from fieldfleet.service.embedded import free_port
from tests.live import PREFIX, Peer, daemon_thread
from tests.support import box, cli, engine_of, write_config, write_polygon

LAKE, ISLAND = box(8.5, 47.4, 8.51, 47.405), box(8.504, 47.401, 8.5041, 47.4042)
WATER = shapely.Polygon(LAKE, [ISLAND])
DOCK = 8.5005, 47.4005


def lake(directory, polygon=None, **sections):
    polygon = polygon or write_polygon(directory / "lake.geojson", LAKE, ISLAND)
    defaults = {
        "area": {"bounds": None, "crs": "EPSG:4326", "polygon": polygon, "pixel": 40},
        "field": {"range": 150, "memory": "inf"},
        "fleet": {"home": {"lon": DOCK[0], "lat": DOCK[1]}},
        "travel": {"clearance": 8},
        "planning": {"effort": 0.1},
    }
    return write_config(directory, **defaults | sections)


def survey(path, out, *flags):
    usual = ["--speed", "1.5", "--duration", "25m", "--out", path.with_name(out), "--json"]
    return cli("survey", "-c", path, *usual, *flags)


def routes_in(path):
    features = json.loads(path.read_text())["features"]
    return [shapely.geometry.shape(each["geometry"]) for each in features]


def test_routes_keep_off_the_land_end_at_home_in_time_and_beat_a_lawnmower(tmp_path):
    result = survey(lake(tmp_path), "r.geojson", "--vehicles", 2).json
    routes = routes_in(tmp_path / "r.geojson")
    assert len(routes) == 2
    for route in routes:
        assert route.coords[0] == route.coords[-1] == DOCK
        assert WATER.contains(route)
        assert route.distance(WATER.boundary) > 7.5 / 111_200
        assert 0.9 * 2250 < Geod(ellps="WGS84").geometry_length(route) <= 2250
    assert result["rmse"] < result["lawnmower_rmse"] < result["prior_rmse"]
    assert (tmp_path / "r.geojson.png").stat().st_size > 10_000


def test_it_goes_where_an_earlier_survey_did_not(tmp_path):
    places = [(lon, lat) for lon in np.r_[8.5002:8.504:8j] for lat in np.r_[47.4002:47.4048:12j]]
    rows = [f"2026-05-01T10:00:{n % 60:02d}Z,{lat},{lon},20" for n, (lon, lat) in enumerate(places)]
    (tmp_path / "old.csv").write_text("\n".join(["time,lat,lon,value", *rows]))
    assert survey(lake(tmp_path), "r.geojson", "--after", tmp_path / "old.csv").code == 0
    (route,) = routes_in(tmp_path / "r.geojson")
    assert (route & shapely.box(8.504, 47, 9, 48)).length > 0.65 * route.length


def test_a_stored_map_brings_the_zones_that_the_daemon_was_sent(tmp_path, broker):
    zone = box(8.505, 47.4, 8.51, 47.405)
    mqtt = {"url": f"mqtt://127.0.0.1:{broker}", "prefix": PREFIX}
    http = {"listen": f"127.0.0.1:{free_port()}"}
    path = lake(tmp_path, mqtt=mqtt, http=http, clock={"mode": "lockstep"})
    with daemon_thread(path), Peer(broker) as peer:
        peer.send("nogo/east", {"type": "Polygon", "coordinates": [zone]})
        peer.tick()
    assert survey(path, "r.geojson", "--stored").code == 0
    assert not routes_in(tmp_path / "r.geojson")[0].intersects(shapely.Polygon(zone))


@pytest.mark.slow
def test_a_calm_corner_does_not_shrink_the_error_elsewhere(tmp_path):
    places = np.random.default_rng(0).uniform((47.4, 8.5), (47.405, 8.502), (300, 2))
    rows = [f"{1_777_000_000 + 10 * n},{lat},{lon},20" for n, (lat, lon) in enumerate(places)]
    (tmp_path / "old.csv").write_text("\n".join(["time,lat,lon,value", *rows]))
    after = survey(lake(tmp_path), "r.geojson", "--after", tmp_path / "old.csv").json
    assert after["prior_rmse"] > 0.7 * survey(lake(tmp_path), "r.geojson").json["prior_rmse"]


def test_the_fence_of_a_plan_is_an_area_and_its_home_a_start(tmp_path):
    first = survey(lake(tmp_path), "first.plan", "--vehicles", 2, "--duration", "5m").json
    assert [each[-12:] for each in first["out"]] == ["first-1.plan", "first-2.plan"]
    area = {"bounds": None, "polygon": tmp_path / "first-1.plan", "pixel": 40}
    path = lake(tmp_path, area=area, fleet={})
    assert (
        Config.load(path).build_grid().outline.symmetric_difference(WATER).area < 1e-6 * WATER.area
    )
    assert survey(path, "r.gpx", "--duration", "5m").code == 0
    points = ElementTree.parse(tmp_path / "r.gpx").findall(".//{*}rtept")
    assert (float(points[-1].get("lon")), float(points[-1].get("lat"))) == DOCK
    assert "the config reads it" in survey(path, "first-1.plan").error


def test_a_fence_may_have_circles(tmp_path):
    circles = [
        {"circle": {"center": [47.4, 8.5], "radius": radius}, "inclusion": radius > 100}
        for radius in (400, 100)
    ]
    fence = tmp_path / "pond.plan"
    fence.write_text(json.dumps({"fileType": "Plan", "geoFence": {"circles": circles}}))
    outline = Config.load(lake(tmp_path, fence)).build_grid().outline
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(shapely.orient_polygons(outline))[0])
    assert area == pytest.approx(np.pi * (400**2 - 100**2), rel=0.005)


@pytest.mark.parametrize(
    ("fence", "cause"),
    [
        ({"polygons": []}, "no inclusion fence"),
        ({"polygons": [{"polygon": [[1, 2]]}]}, "malformed"),
        (
            {"polygons": [{"polygon": [[151, -33], [152, -33], [152, -34]]}]},
            "[latitude, longitude]",
        ),
    ],
)
def test_a_bad_fence_is_refused(tmp_path, fence, cause):
    (tmp_path / "bad.plan").write_text(json.dumps({"fileType": "Plan", "geoFence": fence}))
    assert cause in survey(lake(tmp_path, tmp_path / "bad.plan"), "r.gpx").error


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "r.kml"], ".waypoints"),
        (["--duration", "2s"], "too short"),
        (["--duration", "9years"], "km"),
        (["--speed", "0"], "--speed"),
        (["--start", "47.4,8.5"], "longitude comes first"),
        (["--at", "tomorrow"], "--at"),
    ],
)
def test_a_slip_is_refused(tmp_path, flags, cause):
    assert cause in survey(lake(tmp_path), "r.gpx", *flags).error


def test_a_local_area_gets_only_geojson_and_the_battery_cuts_it_short(tmp_path):
    path = write_config(tmp_path, fleet={"range": 1000}, planning={"effort": 0.1})
    assert "area.crs" in survey(path, "r.plan").error
    result = survey(path, "r.geojson", "--start", "0,0").json
    assert 800 < routes_in(tmp_path / "r.geojson")[0].length <= 900
    assert "battery" in result["notes"][0]


def test_the_error_to_expect_is_that_of_kriging_in_space_and_time():
    belief = engine_of(6, field={"memory": 300, "noise_std": 1}).tracker.current.belief
    yardstick = Yardstick(belief, np.ones(36), speed=1, duration=500, vehicles=1, every=100)
    points = belief.model.grid.site_points
    read, times = np.arange(13, 18), np.arange(50, 500, 100)
    space = 25 * np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 400)
    moments = np.arange(0.5, 500)

    def lasting(first, second):
        return np.exp(-np.abs(first[:, None] - second) / 300)

    among = space[np.ix_(read, read)] * lasting(times, times) + np.eye(5)
    across = space[read] * lasting(times, moments).mean(axis=1)[:, None]
    left = 25 * lasting(moments, moments).mean() - (across * np.linalg.solve(among, across)).sum(0)
    line = [np.array([(2, 0.4), (2, 5.4)])]
    assert yardstick.variance(line) == pytest.approx(left, rel=1e-3)
    assert yardstick.error(line) == pytest.approx(left.sum(), rel=1e-3)
