import io
import json
import math

import pytest
from PIL import Image
from pyproj import Transformer

from fieldfleet.model.grid import OUTSIDE, Grid
from fieldfleet.wire.web_plane import WebPlane
from tests.live import Peer, daemon_thread, live_config
from tests.support import box, cli, polygon

TOKEN = "a-token-for-the-tests"
PAUSE = json.dumps({"command": "pause"}).encode()


def tile_at(lon, lat, zoom):
    """The tile's column and row, and the dot's within it, as OpenStreetMap numbers them."""
    x = (lon + 180) % 360 / 360 * 2**zoom
    y = (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2 * 2**zoom
    return int(x), int(y), int(x % 1 * 256), int(y % 1 * 256)


@pytest.mark.parametrize(
    ("crs", "bounds"),
    [
        ("EPSG:4326", [77.1, 28.5, 77.3, 28.7]),
        ("EPSG:4326", [179.9, -17.0, -179.9, -16.8]),
        ("EPSG:28992", [170_000, 320_000, 190_000, 340_000]),
        ("EPSG:3413", [1_100_000, -640_000, 1_120_000, -620_000]),
    ],
)
def test_a_tile_shows_each_pixel_where_it_is_on_earth(crs, bounds):
    grid = Grid.from_bounds(bounds, 1000, crs)
    plane, to_earth = WebPlane(grid), Transformer.from_crs(crs, 4326, always_xy=True)
    for pixel in (0, grid.cols - 1, grid.size // 2 + 3, grid.size - 1):
        col, row, across, down = tile_at(*to_earth.transform(*grid.centres(pixel)), 11)
        assert plane.sites_of_tile(11, col, row)[down, across] == pixel
    assert (plane.sites_of_tile(11, 5, 700) == OUTSIDE).all()


def test_an_area_round_a_pole_is_flat():
    plane = WebPlane(Grid.from_bounds([-5e5, -5e5, 5e5, 5e5], 1e5, "EPSG:3413"))
    assert plane.flat
    north_west = plane.sites_of_tile(1, 0, 0)
    assert [plane.grid.pixel_at(x, 3e5) in north_west for x in (-3e5, 3e5)] == [True, False]


def test_tiles_have_the_scales_colours_and_fade_a_guess(broker, tmp_path):
    lasting = {"name": "places", "std": 4, "range": 100, "memory": "inf"}
    path = live_config(tmp_path, broker, field={"std": 1, "range": 100, "layer": [lasting]})
    col, row, *dot = tile_at(math.degrees(-250 / 6378137), math.degrees(350 / 6378137), 15)

    def colour(query, layer="mean", at=dot):
        status, body = web.get(f"/api/v1/tiles/{layer}/15/{col}/{row}.png?{query}")
        return Image.open(io.BytesIO(body)).getpixel(tuple(at)) if status == 200 else status

    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.read("a", 30)
        peer.tick()
        peer.tick()
        assert colour("min=0&max=25") == (253, 231, 36, 255)
        assert colour("min=40&max=50") == (68, 1, 84, 255)
        assert [colour(q, at=(254, 254))[3] < 150 for q in ("", "fade=0")] == [True, False]
        assert colour("", at=(0, 0))[3] == 0
        assert [colour("min=5&max=5"), colour("", "chance"), colour("step=99")] == [400, 404, 404]
        here = web.json("/api/v1/readout?x=250&y=850")
        assert (here["lasting"], here["coverage"]) == pytest.approx((20 + 160 / 17, 1.5), abs=0.02)


def test_with_no_token_there_are_no_controls(broker, tmp_path):
    with daemon_thread(live_config(tmp_path, broker)) as web:
        for headers in ({}, {"Authorization": "Bearer "}, {"Authorization": "Bearer None"}):
            assert web.get("/api/v1/control", data=PAUSE, headers=headers)[0] == 403


def test_commands_need_the_token_and_this_site_and_outlast_a_restart(broker, tmp_path, monkeypatch):
    monkeypatch.setenv("FIELDFLEET_OPERATOR_TOKEN", TOKEN)
    path, right = live_config(tmp_path, broker), {"Authorization": f"Bearer {TOKEN}"}
    zone = json.dumps(polygon(box(600, 600, 900, 900))).encode()
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.send("nodes/boat/status", {"kind": "robot", "x": 50, "y": 50})
            for status, route, headers in (
                (401, "control", {}),
                (401, f"control?token={TOKEN}", {"Cookie": f"token={TOKEN}"}),
                (401, "control", {"Authorization": f"Bearer {TOKEN[:-1]}"}),
                (403, "control", right | {"Sec-Fetch-Site": "cross-site"}),
            ):
                assert web.get(f"/api/v1/{route}", data=PAUSE, headers=headers)[0] == status
            assert web.get("/api/v1/control", method="OPTIONS")[0] == 405
            peer.tick()
            assert peer.latest("nodes/boat/target")["state"] == "active"
            for status, route, method, body in (
                (400, "control", "POST", b'{"command": "dance"}'),
                (400, "nogo/race", "PUT", b""),
                (400, "nogo/a%2Fb", "PUT", zone),
                (200, "control", "POST", PAUSE),
                (200, "nogo/race", "PUT", zone),
            ):
                assert (
                    web.get(f"/api/v1/{route}", data=body, headers=right, method=method)[0]
                    == status
                )
            slip = b'{"command": "recall", "node": "baot"}'
            assert (
                b"no node of that name" in web.get("/api/v1/control", data=slip, headers=right)[1]
            )
        with daemon_thread(path) as web:
            step = peer.tick()["step"]
            assert peer.latest("nodes/boat/target", step + 1)["state"] == "paused"
            assert web.json("/api/v1/frame")["scene"]["zones"][0]["name"] == "race"


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"basemap": {"tiles": "https://a.example/{z}/{x}/{y}.png"}}, "add the credit"),
        ({"basemap": {"tiles": "https://a.example; script-src *"}}, "write it like"),
        ({"basemap": {"tiles": "https://a.example/{z}/{x}/{y}", "attribution": "A"}}, "on Earth"),
        ({"basemap": {"geojson": "short"}}, "export it again"),
        ({"http": {"token_file": "short"}}, "16 or more"),
    ],
)
def test_a_bad_base_map_or_token_is_refused_by_check(tmp_path, sections, cause):
    (tmp_path / "short").write_text("[1]")
    assert cause in cli("check", "-c", live_config(tmp_path, 1883, **sections)).error
