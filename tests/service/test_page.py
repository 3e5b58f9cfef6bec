import io
import json
import math
import re
import socket
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image
from playwright.sync_api import expect
from pmtiles.tile import Compression, TileType
from pmtiles.writer import write as write_pmtiles

from tests.browser import browser_page
from tests.live import Peer, daemon_thread, demo_process, live_config, until
from tests.support import box, polygon

ZURICH = {"crs": "EPSG:2056", "bounds": [2683000, 1247000, 2684000, 1248000]}
HOSTILE, TOKEN = "<img src=x onerror=alert(1)>", "a-token-for-the-tests"
YELLOW, PINK = (253, 231, 37), (255, 0, 200)


@pytest.fixture
def page():
    with browser_page() as page:
        yield page


@pytest.fixture
def shown(page, broker, tmp_path):
    """A daemon's page, after a step with these readings."""

    @contextmanager
    def start(*readings, side=10, **sections):
        path = live_config(tmp_path, broker, side, **sections)
        with Peer(broker) as peer, daemon_thread(path) as web:
            for reading in readings:
                peer.read(*reading)
            peer.tick()
            page.goto(web.url)
            expect(page.locator("body")).to_have_attribute("data-step", "0")
            yield web, peer
            page.goto("about:blank")

    return start


def spot(page, across=0.5, down=0.5):
    size = page.locator(".field").first.bounding_box()
    return size["x"] + size["width"] * across, size["y"] + size["height"] * down


def has_colour(page, colour, across=0.5, down=0.5):
    # A map turns grey when no step comes, and these tests close only one.
    page.locator(".field-tiles").evaluate_all("all => all.forEach(e => e.style.filter = 'none')")
    seen = Image.open(io.BytesIO(page.screenshot())).getpixel(spot(page, across, down))
    return seen[:3] == pytest.approx(colour, abs=6)


def test_the_demos_page_draws_updates_and_fits_a_phone(page):
    with demo_process() as web:
        page.goto(web.url)
        expect(page.locator("#status")).to_have_text("Live")
        expect(page.locator("#nodes tr")).to_have_count(9)
        first = page.locator("body").get_attribute("data-step")
        expect(page.locator("body")).not_to_have_attribute("data-step", first)
        expect(page.locator(".leaflet-tooltip", has_text="reeds")).to_be_visible()
        page.get_by_label("Two side by side").check()
        page.locator(".quantity").nth(1).select_option("oxygen")
        expect(page.locator(".layer").nth(1)).to_contain_text("mg/L")
        expect(page.locator(".layer").first).to_contain_text("°C")
        for layer in ("chance", "coverage", "truth"):
            page.locator(".layer").first.select_option(layer)
            expect(page.locator("figure").first).to_have_attribute("data-layer", layer)
        page.set_viewport_size({"width": 360, "height": 740})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        covers = "([x, y]) => !document.elementFromPoint(x, y).closest('.field')"
        corners = [spot(page, across, down) for across in (0.03, 0.97) for down in (0.03, 0.97)]
        assert not any(page.evaluate(covers, each) for each in corners)
        page.goto("about:blank")


def test_the_page_waits_for_a_reading_and_then_shows_an_event(page, shown):
    with shown(field=None) as (_, peer):
        expect(page.locator("#tiles")).to_contain_text("No map yet")
        expect(page.locator("#events-card")).to_be_hidden()
        for node in range(9):
            value = 500 if node == 4 else 20 + node % 4
            peer.read(f"n{node}", value, 150 + 300 * (node % 3), 150 + 300 * (node // 3))
        peer.tick()
        expect(page.locator("#events td").first).to_have_text("unconfirmed")
        expect(page.locator("#events")).to_contain_text("x 450, y 450")
        expect(page.locator("#nodes tr").first).to_contain_text("suspect")
        expect(page.locator(".field path.event")).to_have_count(1)


@pytest.mark.slow
def test_zooming_in_on_a_large_grid_shows_the_right_value_at_a_known_coordinate(page, shown):
    """One pixel of 400 × 400, at the place that pyproj gives."""
    from pyproj import Transformer

    x, y = 2683000 + 2.5 * 123.5, 1247000 + 2.5 * 301.5
    lon, lat = Transformer.from_crs(2056, 4326, always_xy=True).transform(x, y)
    sections = {
        "area": ZURICH | {"pixel": 2.5},
        "field": {"range": 4},
        "map": {"min": 15, "max": 30},
    }
    with shown(("a", 31, x, y), **sections) as (web, _):
        page.goto(f"{web.url}/#17/{lat}/{lon}")
        page.get_by_label("Incidental").uncheck()
        for zoom in range(18, 22):
            page.get_by_label("Zoom in").click()
            page.wait_for_url(re.compile(f"#{zoom}/"))
        page.mouse.move(*spot(page))
        expect(page.locator("#readout")).to_contain_text(f"{lat:.5f}"[:-1])
        expect(page.locator("#readout")).to_contain_text("° E: 30.996 · 90% between 30.831 and")
        until(partial(has_colour, page, YELLOW))
        pixel = 2.5 * 256 * 2**21 / (40_075_017 * math.cos(math.radians(lat)))
        beside = 0.5 + 0.7 * pixel / page.locator(".field").bounding_box()["width"]
        assert not has_colour(page, YELLOW, beside)


def png(colour):
    Image.new("RGB", (256, 256), colour).save(file := io.BytesIO(), "png")
    return file.getvalue()


def test_a_base_map_comes_from_its_tile_server_with_its_credit_as_text(page, shown):
    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(png(PINK))

    asked = []
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png"
        with shown(area=ZURICH, basemap={"tiles": url, "attribution": HOSTILE}):
            expect(page.locator("#attribution")).to_have_text(HOSTILE)
            until(partial(has_colour, page, PINK, 0.02))
        server.shutdown()
    assert "/16/34323/22952.png" in asked


def all_water():
    """A vector tile with one layer, "water", and one square in it that covers it."""
    square = bytes([9, 0, 0, 26, 0x80, 0x40, 0, 0, 0x80, 0x40, 0xFF, 0x3F, 0, 15])
    feature = bytes([0x18, 3, 0x22, len(square)]) + square
    layer = b"\x78\x02\x0a\x05water\x12" + bytes([len(feature)]) + feature + b"\x28\x80\x20"
    return b"\x1a" + bytes([len(layer)]) + layer


@pytest.mark.parametrize(
    ("kind", "tile", "colour"),
    [(TileType.PNG, png(PINK), PINK), (TileType.MVT, all_water(), (163, 163, 163))],
    ids=["raster", "vector"],
)
def test_a_base_map_comes_from_a_local_pmtiles_file(page, shown, tmp_path, kind, tile, colour):
    from pmtiles.tile import zxy_to_tileid

    header = {"tile_type": kind, "tile_compression": Compression.NONE, "center_zoom": 10}
    header |= {f"{e}_{axis}_e7": 0 for e in ("min", "center") for axis in ("lon", "lat")}
    with write_pmtiles(tmp_path / "base.pmtiles") as archive:
        archive.write_tile(zxy_to_tileid(10, 536, 358), tile)
        archive.finalize(header | {"max_lon_e7": 10**8, "max_lat_e7": 5 * 10**8}, {})
    with shown(area=ZURICH, basemap={"pmtiles": "base.pmtiles", "attribution": "© us"}):
        until(partial(has_colour, page, colour, 0.02))


def test_names_stay_text_and_the_table_sorts_filters_and_finds(page, shown, tmp_path):
    feature = {"type": "Feature", "properties": {"name": HOSTILE + "pier"}}
    feature["geometry"] = {"type": "Point", "coordinates": [500, 500]}
    (tmp_path / "pier.json").write_text(json.dumps(feature))
    nodes = [(HOSTILE, 21, 50, 50), ("bus10", 22, 850, 250), ("bus9", 23, 450, 950)]
    with shown(*nodes, basemap={"geojson": "pier.json"}, map={"name": HOSTILE}) as (_, peer):
        peer.send(f"nogo/{HOSTILE}zone", polygon(box(600, 600, 900, 900)))
        peer.tick()
        for name in ("pier", "zone", ""):
            expect(
                page.locator(".leaflet-tooltip").get_by_text(HOSTILE + name, exact=True)
            ).to_be_visible()
        names = page.locator("#nodes td:first-child")
        page.get_by_role("button", name="Node", exact=True).dblclick()
        expect(names).to_have_text(["bus10", "bus9", HOSTILE])
        page.get_by_label("Filter the nodes").fill("BUS1")
        expect(names).to_have_text(["bus10"])
        names.click()
        page.wait_for_url(re.compile(r"/2(49|50)[.0-9]*/8(49|50)"))
        expect(page.locator(".mark.chosen")).to_have_count(1)
        expect(page.locator("h1")).to_have_text(HOSTILE)
        expect(page.locator("main img, #operator:visible")).to_have_count(0)


def test_an_operator_with_the_token_pauses_draws_a_zone_and_rules(page, shown, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    with shown(("probe", 25, 850, 850), http={"token_file": "token"}) as (web, peer):
        peer.send("nodes/boat/status", {"kind": "robot", "x": 50, "y": 50})
        peer.tick()
        for token, answer in (("not-the-right-token", "Refused"), (TOKEN, "Choose a node")):
            expect(page.locator("#commands")).to_be_hidden()
            page.get_by_label("Operator's token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("#answer")).to_contain_text(answer)
        assert ["401" in each for each in page.errors] == [True]
        page.errors.clear()
        page.get_by_role("button", name="Pause").click()
        until(lambda: peer.latest("nodes/boat/target")["state"] == "paused")
        page.get_by_label("Name of a no-go zone").fill("race 1")
        page.get_by_role("button", name="Draw").click()
        for corner in ((0.45, 0.4), (0.55, 0.4), (0.5, 0.7)):
            page.mouse.click(*spot(page, *corner))
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#answer")).to_contain_text("closed to the robots")
        page.locator("#nodes").get_by_text("probe").click()
        page.get_by_role("button", name="Bad").click()
        expect(page.locator("#answer")).to_contain_text("ruling is stored")
        assert peer.tick()["faults"] == {"probe": "declared"}
        (zone,) = web.daemon.board.outcome.no_go
        assert zone.centroid.coords[0] == pytest.approx((500, 500), abs=5)
        page.get_by_role("button", name="Lift").click()
        expect(page.locator("#answer")).to_contain_text("lifted")
        peer.tick()
        assert web.daemon.board.outcome.no_go == []


@pytest.mark.slow
def test_values_history_scrubbing_keyboard_and_a_restart(page, broker, tmp_path):
    path, readout = live_config(tmp_path, broker, map={"units": "K"}), page.locator("#readout")
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.tick()
            peer.read("a", 31, 250, 850)
            peer.tick()
            page.goto(f"{web.url}/#17/850/250")
            expect(page.locator("body")).to_have_attribute("data-step", "1")
            page.locator(".field").press("Enter")
            expect(readout).to_have_text("x 250, y 850: 30.996 K · 90% between 30.831 and 31.160")
            expect(page.locator("#history-title")).to_have_text("History at x 250, y 850")
            page.keyboard.press("ArrowDown")
            expect(readout).to_contain_text("28.6 K")
            page.locator("#slider").press("ArrowLeft")
            expect(readout).to_contain_text("20.0 K")
            expect(page.locator("#moment")).to_contain_text("as they were 1 s ago")
            page.locator("#slider").press("End")
            expect(page.locator("#when")).to_have_text("Forecast, 20 s ahead · step 21")
            page.locator("#live").press("Enter")
            expect(page.locator("#status")).to_contain_text("Stale")
            assert page.errors == []
        expect(page.locator("#status")).to_contain_text("Disconnected")
        with daemon_thread(path):
            peer.tick()
            expect(page.locator("body")).to_have_attribute("data-step", "2")
            expect(page.locator("#status")).to_have_text("Live")
            expect(readout).to_contain_text("28.5 K")
            page.goto("about:blank")
    # The browser itself reports each attempt to reach a daemon that is down.
    page.errors[:] = [each for each in page.errors if not re.search(r"net::ERR_", each)]


def test_browsers_that_never_read_are_limited_and_hold_up_no_step(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("fieldfleet.service.page_routes._MOST_LISTENERS", 20)
    monkeypatch.setattr("fieldfleet.service.page_routes._STUCK_SECONDS", 0.2)
    with (
        daemon_thread(live_config(tmp_path, broker, 4)) as web,
        Peer(broker) as peer,
        ExitStack() as stuck,
    ):
        for _ in range(20):
            line = stuck.enter_context(
                socket.create_connection(("127.0.0.1", int(web.url.split(":")[2])))
            )
            line.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: x\r\n\r\n")
            assert b"200 OK" in line.recv(64)
        assert web.get("/api/v1/events")[0] == 503
        web.daemon.board.unready = lambda: ["x" * 500_000]  # fills the sockets' buffers quickly
        until(lambda: peer.tick() and accepts_a_listener(web))


def accepts_a_listener(web):
    with socket.create_connection(("127.0.0.1", int(web.url.split(":")[2]))) as line:
        line.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: x\r\n\r\n")
        return b"200 OK" in line.recv(64)
