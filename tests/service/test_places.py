"""What a daemon has learned of places outlives refits, restarts and the pruning of its journal."""

import csv
import io
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from fieldfleet.errors import InputError
from fieldfleet.files.bundle import write_bundle
from fieldfleet.model.grid import Grid
from fieldfleet.service.journal import Journal
from fieldfleet.service.place_record import FORMAT, KIND, read_record
from tests.live import Peer, daemon_thread, live_config
from tests.support import cli, drawn

PLACES = 50.0 + 200 * np.argwhere(np.ones((3, 3)))
CHARACTER = np.array([0, -5, 4, -3, 10, 2, -6, 3, -1])
TRUTH = 50 + CHARACTER + 2 * drawn(PLACES, 80, 3000, 2, np.random.default_rng(0))
MIDDLE, MAP = 4, "/api/v1/map.json"
LAYERED = {
    "mean": 50,
    "std": 2,
    "range": 3000,
    "memory": 2,
    "layer": [{"std": 5, "range": 30, "memory": "inf"}],
}


def play(peer, steps, silent_from):
    for step in steps:
        for node, place in enumerate(PLACES):
            if node != MIDDLE or step < silent_from:
                peer.read(f"n{node}", TRUTH[step, node], *place, time=step + 0.5)
        peer.tick(step)


def error_at_the_silent_place(web, step):
    return web.json("/api/v1/estimate?x=250&y=250")["mean"] - TRUTH[step, MIDDLE]


def pruning(tmp_path, broker, field, **storage):
    storage = {"retention": 4, "checkpoint_every": "1ms"} | storage
    return live_config(tmp_path, broker, 5, field=field, clock={"late": 1}, storage=storage)


@pytest.mark.parametrize(
    ("field", "steps"),
    [
        pytest.param(LAYERED, 30, id="given"),
        pytest.param(None, 60, id="learned", marks=pytest.mark.slow),
    ],
)
def test_a_silent_place_is_remembered_with_its_readings_and_the_checkpoint_gone(
    broker, tmp_path, field, steps
):
    path = pruning(tmp_path, broker, field)
    with daemon_thread(path) as web, Peer(broker) as peer:
        play(peer, range(steps), silent_from=16)
        before = web.json(MAP)
        assert abs(error_at_the_silent_place(web, steps - 1)) < 1.5
    kept = {
        row["node"]
        for row in csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out))
    }
    assert kept == {f"n{node}" for node in range(9)} - {"n4"}
    with daemon_thread(path) as web:
        assert web.json(MAP)["mean"] == pytest.approx(before["mean"], abs=1e-9)
    (tmp_path / "state/checkpoint.zip").unlink()
    with daemon_thread(path) as web:
        assert abs(error_at_the_silent_place(web, steps - 1)) < 1.5
        assert web.json(MAP)["std"] == pytest.approx(before["std"], rel=0.3)


def test_with_the_whole_journal_a_layered_map_is_rebuilt_exactly(broker, tmp_path):
    path = pruning(tmp_path, broker, LAYERED, retention="inf")
    with daemon_thread(path) as web, Peer(broker) as peer:
        play(peer, range(12), silent_from=5)
        before = web.json(MAP)
    (tmp_path / "state/checkpoint.zip").unlink()
    with daemon_thread(path) as web:
        for layer in ("mean", "std"):
            assert web.json(MAP)[layer] == pytest.approx(before[layer], abs=1e-9)


def test_the_record_names_no_node_and_can_be_turned_off(broker, tmp_path):
    path = pruning(tmp_path, broker, LAYERED, places=0)
    with daemon_thread(path), Peer(broker) as peer:
        play(peer, range(16), silent_from=5)
    with closing(sqlite3.connect(tmp_path / "state/journal.sqlite")) as database:
        (body,) = database.execute("SELECT body FROM events WHERE kind = 'places'").fetchone()
    stored = np.load(io.BytesIO(body))
    assert (set(stored), len(stored["value"])) == ({"header.json", "time", "x", "y", "value"}, 0)
    (tmp_path / "state/checkpoint.zip").unlink()
    with daemon_thread(path) as web:
        assert error_at_the_silent_place(web, 15) < -8
        assert web.json("/api/v1/estimate?x=250&y=250")["std"] > 4.5


def test_a_record_from_a_newer_release_is_refused_and_not_overwritten(tmp_path):
    grid = Grid.from_bounds((0, 0, 100, 100), 50)
    write_bundle(body := io.BytesIO(), {"format": FORMAT + 1}, {})
    with closing(Journal(tmp_path, grid.projection)) as journal:
        with journal.transaction():
            journal.replace_event(KIND, body.getvalue())
        with pytest.raises(InputError, match="upgrade fieldfleet"):
            read_record(journal, grid)
