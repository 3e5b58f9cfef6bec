import asyncio
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from importlib.metadata import version

from fieldfleet.service.config import Config
from fieldfleet.service.daemon import Daemon
from fieldfleet.service.embedded import free_port
from fieldfleet.service.recovery import recover
from tests.live import Web, live_config, until
from tests.support import cli


def test_a_long_recovery_reports_answers_keeps_systemd_waiting_and_stops(tmp_path, monkeypatch):
    def endless(_config, _model, _journal, _now, progress):
        while True:
            progress(1200, 5000)
            time.sleep(0.01)

    monkeypatch.setattr("fieldfleet.service.daemon.recover", endless)
    monkeypatch.setattr("fieldfleet.service.startup._FIRST_WORD", 0.05)
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    config = Config.load(live_config(tmp_path, free_port()))
    daemon, web = Daemon(config), Web(f"http://{config.http.listen}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, ThreadPoolExecutor() as pool:
        systemd.bind(str(tmp_path / "n"))
        systemd.settimeout(30)
        ended = pool.submit(asyncio.run, daemon.run())
        try:
            until(lambda: b"1,200 of 5,000 steps" in web.get("/readyz")[1])
            assert (web.get("/healthz")[0], web.get("/readyz")[0]) == (200, 503)
            assert b"EXTEND_TIMEOUT_USEC" in systemd.recv(4096)
        finally:
            daemon.stop()
        ended.result(30)
    assert not daemon.abandoned
    until(lambda: "recovery" not in [each.name for each in threading.enumerate()])


def test_a_connection_made_during_recovery_is_answered_after_it(broker, tmp_path, monkeypatch):
    may_end = threading.Event()

    def held_up(*arguments):
        may_end.wait(30)
        return recover(*arguments)

    monkeypatch.setattr("fieldfleet.service.daemon.recover", held_up)
    config = Config.load(live_config(tmp_path, broker))
    daemon, web = Daemon(config), Web(f"http://{config.http.listen}")
    with ThreadPoolExecutor() as pool, closing(HTTPConnection(*config.http.address, 10)) as kept:
        pool.submit(asyncio.run, daemon.run())
        try:
            until(lambda: web.get("/healthz")[0] == 200)
            kept.connect()
            assert not web.ready()
            may_end.set()
            until(web.ready)
            for path in ("/healthz", "/readyz"):
                kept.request("GET", path)
                with kept.getresponse() as response:
                    assert (response.status, bool(response.read())) == (200, True)
        finally:
            daemon.stop()


def test_a_system_that_it_cannot_run_on_is_refused(tmp_path, monkeypatch):
    path = live_config(tmp_path, free_port())
    with monkeypatch.context() as patched:
        patched.setattr("sqlite3.sqlite_version_info", (3, 31, 1))
        assert "SQLite 3.33" in cli("run", "-c", path).error
    monkeypatch.setattr(sys, "platform", "win32")
    assert "WSL" in cli("run", "-c", path).error


def test_version():
    assert cli("--version").out == f"fieldfleet {version('fieldfleet')}\n"
