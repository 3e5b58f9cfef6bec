"""A restart, a reload or an outage changes nothing that is published."""

import json
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest
import xarray

from benchmarks.restarts import compared
from fieldfleet.engine.engine import Engine
from fieldfleet.model.projection import Projection
from fieldfleet.service import journal_file
from fieldfleet.service.backlog import Backlog, Contact
from fieldfleet.service.config import Config
from fieldfleet.service.embedded import free_port
from fieldfleet.service.journal import Journal
from fieldfleet.service.place_record import read_record, to_learn_from
from tests.live import Peer, daemon_thread, live_config, until
from tests.support import ROOT, box, cli, polygon

PROBE = "/api/v1/estimate?x=250&y=850"


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.parametrize("cold", [False, True], ids=["a given model", "from nothing"])
def test_a_whole_fleet_hears_the_same_through_kills_reloads_and_broker_restarts(
    mosquitto, tmp_path, cold
):
    wanted, differences, disrupted = compared(tmp_path, 0, 28, 0.5, cold)
    assert differences == []
    assert set(disrupted) >= {"kill", "reload", "broker"}
    states = {each["state"] for name in wanted if "target" in name for each in wanted[name] if each}
    assert states >= {"active", "paused", "recalled", "charging"}
    assert {each["alarm"] for each in wanted["alarm"]} == {False, True}
    assert any(each["faults"] for each in wanted["step"])
    assert max(len(each) for name, each in wanted.items() if "duty" in name) > 1
    assert {each["provisional"] for each in wanted["step"]} == {False, cold}


def retained(broker):
    with Peer(broker) as peer:
        peer.send("probe", 1)
        until(lambda: peer.heard["probe"])
        return {name: each[-1] for name, each in peer.heard.items() if each and name != "probe"}


def test_a_step_that_was_cut_short_is_done_again_from_the_same_messages(
    mosquitto, broker, tmp_path, monkeypatch
):
    path, entered, release = live_config(tmp_path, broker), threading.Event(), threading.Event()

    def hang(*_):
        entered.set()
        release.wait(60)
        raise RuntimeError

    with Peer(broker) as peer:
        with monkeypatch.context() as patched, daemon_thread(path) as web:
            patched.setattr("fieldfleet.service.daemon._STOPS_WITHIN", 0.1)
            patched.setattr(Engine, "step", hang)
            peer.send("nodes/r/status", {"kind": "robot", "x": 50, "y": 50})
            peer.read("a", 30)
            peer.send("tick", {"step": 0, "messages": 2})
            assert entered.wait(30)
        release.set()
        assert web.daemon.abandoned
    with daemon_thread(path), Peer(broker) as peer:
        summary = peer.tick()
    assert [summary[key] for key in ("step", "readings", "targets")] == [0, 1, 1]


def test_retained_messages_go_with_what_they_describe(mosquitto, broker, tmp_path):
    watched = {"threshold": {"limit": 10}, "watch": [{"name": "w", "x": 5, "y": 5}]}
    own = {"alarm", "exceedance", "watch/w", "nodes/r/target", "nodes/f/duty"}
    with daemon_thread(live_config(tmp_path, broker, **watched)), Peer(broker) as peer:
        for name, kind in (("r", "robot"), ("f", "fixed")):
            peer.send(f"nodes/{name}/status", {"kind": kind, "x": 50, "y": 50})
        peer.tick()
        assert own <= set(retained(broker))
    with Peer(broker) as peer:
        for name in "rf":
            peer.send(f"nodes/{name}/status", {"online": False})
        with daemon_thread(live_config(tmp_path, broker)):
            peer.tick()
            assert not own & set(retained(broker))


def test_old_retained_messages_do_not_undo_later_ones(mosquitto, broker, tmp_path):
    path = live_config(tmp_path, broker)
    with daemon_thread(path), Peer(broker) as peer:
        peer.send("wind", {"east": 9, "north": 0}, retain=True)
        peer.send("wind", {"east": 1, "north": 0})
        peer.send("nogo/race", polygon(box(0, 0, 90, 90)), retain=True)
        peer.send("nogo/race", b"")
        peer.send("nodes/r/status", {"online": False}, retain=True)
        peer.send("nodes/r/status", {"kind": "robot", "x": 50, "y": 50})
        peer.tick()
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.tick()
        assert peer.tick()["nodes"] == {"robot": 1}
        assert (web.daemon.board.estimator.wind, web.daemon.board.outcome.no_go) == ((1, 0), [])


def test_a_reload_with_other_cells_counts_the_readings_so_far(broker, tmp_path):
    with daemon_thread(live_config(tmp_path, broker)) as web, Peer(broker) as peer:
        peer.read("bus", 20)
        peer.tick()
        live_config(tmp_path, broker, coverage={"delta": 500}, http={"listen": web.url[7:]})
        web.daemon.reload()
        until(lambda: web.daemon.board.config.coverage.delta == 500)
        coverage = peer.latest("coverage", peer.tick()["step"])
    assert (coverage["cells"], coverage["empty_cells"]) == (4, 3)


def test_readings_from_an_outage_count_after_any_number_of_steps_and_a_restart(mosquitto, tmp_path):
    port = free_port()
    path = live_config(tmp_path, port, clock={"mode": "wall", "step": 0.05, "late": 0.1})
    with daemon_thread(path, ready=False) as web:
        until(lambda: web.metric("steps_total") > 3)
        taken = time.time()
        until(lambda: web.metric("steps_total") > 20)
    with mosquitto(port), daemon_thread(path) as web, Peer(port) as peer:
        peer.read("fast", 99, 900, 100, time=time.time() + 30)
        until(lambda: web.metric("steps_total") > 10)
        peer.read("a", 30, time=taken)
        peer.read("a", 99, time=taken - 3600)
        until(lambda: web.json(PROBE)["mean"] > 29)
        until(lambda: web.metric("readings_total", outcome="too_late") == 1)
        assert web.json(PROBE)["mean"] < 30


def test_the_wait_for_a_backlog_ends():
    contact, times = [None], np.array([50.0, 150.0, 250.0])
    backlog = Backlog(100, 10, lambda: contact[0])
    assert backlog.excuses(times, 200).tolist() == [False, True, True]
    contact[0] = Contact(1, 2.0)
    assert backlog.excuses(times, 200).tolist() == [False, True, False]
    for now in range(300, 3800, 100):  # a clock that has stopped
        assert backlog.excuses(times, now).any()
    assert not backlog.excuses(times, 3900).any()
    assert backlog.since == 3898


def test_a_backlog_of_days_is_in_exports_of_the_past_and_in_what_is_learned(broker, tmp_path):
    path = live_config(
        tmp_path,
        broker,
        clock={"late": 1},
        field={"layer": [{"std": 1, "range": 99, "memory": "inf"}]},
    )
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.tick(0)
        peer.tick(50)
        peer.read("a", 35, time=10.5)
        peer.tick()
        assert web.metric("readings_total", outcome="too_late") == 1
        assert web.json(PROBE)["mean"] == 20
    for step, mean in ((9, 20), (10, 35)):
        assert (
            cli("export", "map", "-c", path, "--step", step, "--out", tmp_path / "m.nc").code == 0
        )
        found = xarray.load_dataset(tmp_path / "m.nc")["mean"].sel(x=250, y=850).item()
        assert found == pytest.approx(mean, abs=0.1)
    config = Config.load(path)
    with closing(Journal(tmp_path / "state", Projection(), read_only=True)) as journal:
        assert read_record(journal, config.build_grid()).value.tolist() == [35]
        assert to_learn_from(journal, config.build_grid(), config, []).value.tolist() == [35]


def test_the_work_of_a_start_and_of_pruning_does_not_grow_with_the_history(tmp_path):
    def work(count):
        (directory := tmp_path / str(count)).mkdir()
        with closing(Journal(directory, Projection())) as journal:
            with journal.transaction():
                for n in range(count):
                    journal.add_event(n, "wind", json.dumps({"east": n, "north": 0}).encode())
            ticks = []
            journal._database.set_progress_handler(lambda: ticks.append(1), 10)
            assert len(journal.events_in_force(dict.fromkeys(journal.kinds(), count - 5))) == 5
            journal.prune_events(20)
            return len(ticks)

    assert work(20_000) == work(200)


def test_a_start_reads_only_the_readings_since_the_checkpoint(tmp_path):
    with closing(Journal(tmp_path, Projection())) as journal:
        for times in ([1, 9, 2], [10, 3], [20, 11]):
            journal.add_readings([("a", t, 0, 0, 0, None, None, True) for t in times], 0, 0)
            journal.add_milestone(*journal.next_milestone(journal.last_seq()))
        assert [journal._last_before(time) for time in (9, 10, 11)] == [0, 3, 5]
        assert next(journal.history(9, 99)).time.tolist() == [9, 10, 11, 20]


@pytest.mark.parametrize(("number", "left"), [(3, 1), (4, 3)])
def test_a_migration_that_is_killed_leaves_the_format_before_it_whole(tmp_path, number, left):
    state = shutil.copytree(ROOT / "tests/stored/format1/state", tmp_path / "state")
    script = f"""
import os, pathlib, signal
from fieldfleet.service import journal_file
database = journal_file.connect(pathlib.Path({str(state)!r}))
database.execute("PRAGMA cache_size = 1")  # so that the unfinished work reaches the disk
database.create_function("die", 0, lambda: os.kill(os.getpid(), signal.SIGKILL))
scripts = journal_file._MIGRATIONS
scripts[{number}] = scripts[{number}].replace("COMMIT", "SELECT die()")
journal_file.prepare(database)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    for read_only, found in ((True, left), (False, journal_file.FORMAT)):
        with closing(Journal(state, Projection(), read_only)) as journal:
            assert (journal.format, len(journal.latest(99).time)) == (found, 32)
