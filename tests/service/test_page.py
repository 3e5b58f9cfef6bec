import re
import shutil
import socket
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.live import Peer, daemon_thread, demo_process, live_config, until
from tests.support import needs

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
COLOUR_AT = """([id, across, down]) => {
    const canvas = document.getElementById(id);
    const [x, y] = [canvas.width * across, canvas.height * down];
    return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data];
}"""


@pytest.fixture
def page():
    needs("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.errors, requests = [], []
        page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        expect.set_options(timeout=20_000)
        yield page
        browser.close()
    assert page.errors == []
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


def test_the_demos_page_draws_updates_and_fits_a_phone(page):
    with demo_process() as web:
        page.goto(web.url)
        expect(page.locator("#status")).to_have_text("Live")
        expect(page.locator("#maps h2")).to_have_count(4)
        first = page.locator("body").get_attribute("data-step")
        expect(page.locator("body")).not_to_have_attribute("data-step", first)
        assert page.evaluate(COLOUR_AT, ["map-truth", 0.3, 0.5])[3] == 255
        assert page.evaluate(COLOUR_AT, ["map-truth", 0.01, 0.01])[3] == 0
        expect(page.locator("#nodes tr")).to_have_count(9)
        expect(page.locator("#errors polyline")).to_have_count(2)
        page.set_viewport_size({"width": 360, "height": 740})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        page.goto("about:blank")


def test_the_page_waits_for_a_reading_and_then_shows_an_event(page, broker, tmp_path):
    with Peer(broker) as peer, daemon_thread(live_config(tmp_path, broker, field=None)) as web:
        peer.tick()
        page.goto(web.url)
        expect(page.locator("#tiles")).to_contain_text("No map yet")
        expect(page.locator("#events-card")).to_be_hidden()
        for node in range(9):
            value = 500 if node == 4 else 20 + node % 4
            peer.read(f"n{node}", value, 150 + 300 * (node % 3), 150 + 300 * (node // 3))
        peer.tick()
        expect(page.locator("#events td").first).to_have_text("unconfirmed")
        expect(page.locator("#events")).to_contain_text("x 450, y 450")
        expect(page.locator("#nodes tr").first).to_contain_text("suspect")
        page.goto("about:blank")


@pytest.mark.slow
def test_values_history_scrubbing_keyboard_and_a_restart(page, broker, tmp_path):
    path, hostile = (
        live_config(tmp_path, broker, map={"units": "K"}),
        "<img src=x onerror=alert(1)>",
    )
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.tick()
            peer.read(hostile, 31, 250, 850)
            peer.tick()
            page.goto(web.url)
            expect(page.locator("#nodes td").first).to_have_text(hostile)
            size = page.locator("#map-mean").bounding_box()
            page.locator("#map-mean").click(
                position={"x": size["width"] * 0.25, "y": size["height"] * 0.15}
            )
            expect(page.locator("#readout")).to_contain_text(
                "Pixel 12: 30.996 K · 90% between 30.831 and 31.160"
            )
            expect(page.locator("#history-title")).to_have_text(
                "History of pixel 12 (x 250, y 850)"
            )
            assert page.evaluate(COLOUR_AT, ["map-mean", 0.21, 0.11])[:3] == pytest.approx(
                [253, 231, 37], abs=3
            )
            page.keyboard.press("ArrowDown")
            expect(page.locator("#readout")).to_contain_text("Pixel 22: 28.6 K")
            page.locator("#slider").press("ArrowLeft")
            expect(page.locator("#readout")).to_contain_text("Pixel 22: 20.0 K")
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
            expect(page.locator("#readout")).to_contain_text("Pixel 22: 28.5 K")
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
