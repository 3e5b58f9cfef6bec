import csv
import io
import resource
import sqlite3
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

from benchmarks.service import crash_under_load
from fieldfleet.service.embedded import free_port
from tests.live import Peer, daemon_process, daemon_thread, live_config, until
from tests.support import box, cli, polygon

PROBE = "/api/v1/estimate?x=450&y=650"
WINDY = {"field": {"wind": [20, -10]}, "clock": {"late": 3}}


def play(peer, steps):
    """The same readings for the same steps, some of them late, and a change of wind."""
    for step in steps:
        rng = np.random.default_rng(step)
        for node in range(3):
            x, y = rng.uniform(0, 1000, 2)
            peer.read(f"n{node}", rng.normal(20, 5), x, y, time=max(step - node, 0) + 0.25)
        if step == 2:
            peer.send("wind", {"east": -30, "north": 5})
        peer.tick(step)


def exported(path):
    return list(csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out)))


@pytest.fixture
def unbroken(broker, tmp_path):
    def estimate(**sections):
        (directory := tmp_path / "unbroken").mkdir()
        path = live_config(directory, broker, mqtt={"client_id": "unbroken"}, **(WINDY | sections))
        with daemon_thread(path) as web, Peer(broker) as peer:
            play(peer, range(14))
            return pytest.approx({key: web.json(PROBE)[key] for key in ("mean", "std")}, abs=1e-9)

    return estimate


def finish(path, broker):
    with daemon_thread(path) as web, Peer(broker) as peer:
        play(peer, range(10, 14))
        return {key: web.json(PROBE)[key] for key in ("mean", "std")}


@pytest.mark.parametrize("every", ["1ms", "1h"], ids=["checkpoint", "journal alone"])
def test_after_kill_9_the_estimate_is_that_of_an_unbroken_run(broker, tmp_path, unbroken, every):
    path = live_config(tmp_path, broker, storage={"checkpoint_every": every}, **WINDY)
    with daemon_process(path), Peer(broker) as peer:
        play(peer, range(10))
    assert (tmp_path / "state/checkpoint.zip").exists() == (every == "1ms")
    assert finish(path, broker) == unbroken()


@pytest.mark.parametrize("damage", ["cut short", "one bit"])
def test_a_damaged_checkpoint_is_set_aside(broker, tmp_path, unbroken, damage):
    path, checkpoint = live_config(tmp_path, broker, **WINDY), tmp_path / "state/checkpoint.zip"
    with daemon_thread(path), Peer(broker) as peer:
        play(peer, range(10))
    saved = bytearray(checkpoint.read_bytes())
    saved[len(saved) // 2] ^= 1
    checkpoint.write_bytes(saved[:1000] if damage == "cut short" else saved)
    assert finish(path, broker) == unbroken()
    assert (tmp_path / "state/checkpoint.zip.damaged").exists()


@pytest.mark.slow
def test_a_changed_grid_and_model_are_rebuilt_from_the_journal(broker, tmp_path, unbroken):
    small = {"area": {"bounds": [0, 0, 500, 1000]}, "field": {"range": 50}}
    with daemon_thread(live_config(tmp_path, broker, **(WINDY | small))), Peer(broker) as peer:
        play(peer, range(10))
    path = live_config(tmp_path, broker, **WINDY)
    with daemon_process(path) as web:
        assert "has changed; rebuilding from the journal" in web.log.read_text()
    assert finish(path, broker) == unbroken()


def test_the_fleet_and_its_instructions_outlive_a_restart(each_broker, tmp_path):
    path = live_config(tmp_path, each_broker)
    with daemon_thread(path), Peer(each_broker) as peer:
        for name in "ab":
            peer.send(f"nodes/{name}/status", {"kind": "robot", "x": 50, "y": 50})
        peer.send("nodes/a/status", {"battery": 1})
        peer.send("control", {"command": "pause", "node": "b"})
        peer.send("nogo/race", polygon(box(200, 0, 1000, 1000)))
        peer.tick(0)
    with daemon_thread(path), Peer(each_broker) as peer:
        peer.tick(1)
        assert peer.latest("nodes/a/target", 2)["x"] < 200
        assert peer.latest("nodes/b/target", 2)["state"] == "paused"


@pytest.mark.slow
def test_kill_9_under_load_loses_no_reading_and_counts_none_twice(mosquitto, tmp_path):
    sent, stored = crash_under_load(tmp_path, kills=4)
    assert len(sent) > 500
    assert sorted(stored) == sent


def test_a_duplicate_is_counted_once_and_a_repeated_value_is_not_a_duplicate(broker, tmp_path):
    with daemon_thread(live_config(tmp_path, broker)) as web, Peer(broker) as peer:
        for _ in range(2):
            peer.read("a", 1, id=7)
            peer.read("b", 1, id=7)
            peer.read("a", 2, time=0.1)
            peer.read("a", 3)
        assert peer.tick()["readings"] == 5
        assert web.metric("readings_total", outcome="duplicate") == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.slow
def test_a_full_disk_stops_acknowledgements_and_then_recovers(broker, tmp_path):
    path = live_config(tmp_path, broker)

    def allow(web, size):
        resource.prlimit(web.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Peer(broker) as peer:
        with daemon_process(path) as web:
            allow(web, 1)
            peer.read("a", 1)
            until(lambda: b"cannot write the journal" in web.get("/readyz")[1])
            assert web.get("/healthz")[0] == 200
        with daemon_process(path) as web:
            until(lambda: exported(path))
            allow(web, 1)
            peer.read("a", 2)
            until(lambda: not web.ready())
            allow(web, resource.RLIM_INFINITY)
            until(web.ready)
            assert [row["value"] for row in exported(path)] == ["1.0", "2.0"]


def test_a_second_daemon_on_the_same_directory_is_refused(broker, tmp_path):
    path = live_config(tmp_path, broker)
    with daemon_thread(path):
        assert "another fieldfleet is using it" in cli("run", "-c", path).error


def test_retention_drops_old_readings_but_not_what_they_taught(broker, tmp_path, unbroken):
    path = live_config(tmp_path, broker, storage={"retention": 2}, **WINDY)
    with daemon_thread(path), Peer(broker) as peer:
        play(peer, range(10))
    assert 0 < len(exported(path)) < 15
    assert finish(path, broker) == unbroken()


def test_export_keeps_names_as_text_and_says_what_was_not_used(broker, tmp_path):
    path = live_config(tmp_path, broker)
    with daemon_thread(path), Peer(broker) as peer:
        peer.read('=HYPERLINK("x",1)', -2.5, time="1970-01-01T01:00:00.25+01:00", id="@a")
        peer.read("007", 1, x=-9)
        peer.tick()
        first, second = exported(path)
    assert (first["node"], first["id"], first["value"]) == ('\'=HYPERLINK("x",1)', "'@a", "-2.5")
    assert first["time"] == "1970-01-01T00:00:00.250000Z"
    assert (second["node"], second["outcome"]) == ("007", "outside_area")


def test_a_journal_that_cannot_be_read_is_left_alone(tmp_path):
    path = live_config(tmp_path, free_port())
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "newer fieldfleet" in cli("run", "-c", path).error
    (tmp_path / "state/journal.sqlite").write_bytes(b"not a database" * 100)
    assert "restore it from a backup" in cli("run", "-c", path).error
    assert (tmp_path / "state/journal.sqlite").read_bytes() == b"not a database" * 100


def test_http_and_ingest_answer_during_a_long_step(broker, tmp_path, monkeypatch):
    entered, release = threading.Event(), threading.Event()
    path = live_config(tmp_path, broker, clock={"stall": "2s"})
    with daemon_thread(path) as web, Peer(broker) as peer:
        monkeypatch.setattr(
            "fieldfleet.engine.duty.DutyRota.plan",
            lambda *_: (entered.set(), release.wait(60), ({}, []))[2],
        )
        peer.send("tick", {"step": 0})
        try:
            assert entered.wait(30)
            assert web.get("/healthz")[0] == 200
            peer.read("a", 1)
            until(lambda: web.metric("readings_total", outcome="accepted"))
            until(lambda: b"a step has run for over" in web.get("/healthz")[1])
        finally:
            release.set()
