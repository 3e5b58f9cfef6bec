import csv
import io

import jsonschema
import numpy as np
import pytest

from fieldfleet.wire.schemas import schemas
from tests.live import Peer, daemon_thread, live_config
from tests.support import cli, drawn, read_at, write_config, write_readings

PLACES = 150.0 + 300 * np.argwhere(np.ones((3, 3)))
VALUES = 20 + 5 * drawn(PLACES, 40, 400, 600, np.random.default_rng(0))
MAP = "/api/v1/map.json"


def play(peer, steps, high=100):
    for step in steps:
        for node, place in enumerate(PLACES):
            peer.read(f"n{node}", VALUES[step, node] + high * (node == 4), *place, time=step + 0.5)
        summary = peer.tick(step)
    return summary


@pytest.mark.parametrize("checkpoint", [True, False])
def test_an_event_is_published_and_it_and_a_ruling_outlive_a_restart(broker, tmp_path, checkpoint):
    path = live_config(tmp_path, broker, clock={"late": 1}, threshold={"limit": 60})
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            play(peer, range(2), high=0)
            peer.send("control", {"command": "bad", "node": "n0"})
            peer.send("control", {"command": "pause", "node": "n0"})
            peer.send("control", {"command": "bad"})
            summary, before = play(peer, range(2, 7)), web.json(MAP)
            published = peer.latest("events", 6)
            assert web.json("/api/v1/field-events") == published
            assert web.metric("events", state="unconfirmed") == 1
            assert web.metric("nodes", state="suspect") == 1
            assert web.metric("event_start_timestamp_seconds") == 2
            assert web.metric("refused_total", reason="invalid") == 1
        assert (summary["suspects"], summary["faults"]) == (["n4"], {"n0": "declared"})
        assert peer.latest("alarm", 6)["unconfirmed"]
        jsonschema.validate(published, schemas()["events"])
        (event,) = published["events"]
        assert (event["place"]["x"], event["place"]["y"], event["since"]) == (450, 450, 2)
        assert event["peak"] == pytest.approx(VALUES[6, 4] + 100)
        if not checkpoint:
            (tmp_path / "state/checkpoint.zip").unlink()
        with daemon_thread(path) as web:
            assert web.json(MAP)["std"] == pytest.approx(before["std"])
            assert play(peer, [7])["faults"] == {"n0": "declared"}
            assert peer.latest("events", 7)["events"][0]["id"] == event["id"]


def test_a_nodes_noise_counts_and_a_later_one_does_not_change_the_past(broker, tmp_path):
    path = live_config(tmp_path, broker)
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.read("a", 30, 50, 50, time=0.5)
            peer.send("nodes/a/status", {"noise_std": 10})
            peer.tick(0)
            assert web.json("/api/v1/estimate?x=50&y=50")["mean"] == pytest.approx(22)
            peer.read("a", 12, 950, 950, time=1.5)
            peer.tick(1)
            peer.send("nodes/a/status", {"noise_std": 0.1})
            peer.tick(2)
            before = web.json(MAP)
        (tmp_path / "state/checkpoint.zip").unlink()
        with daemon_thread(path) as web:
            assert web.json(MAP)["mean"] == pytest.approx(before["mean"])


def test_censored_values_are_readings_and_are_exported_as_sent(broker, tmp_path):
    source = [
        {"topic": "d/{node}", "format": "number", "scale": 10, "position": {"x": 950, "y": 950}}
    ]
    path = live_config(tmp_path, broker, field={"mean": 4}, source=source)
    with Peer(broker) as peer, daemon_thread(path) as web:
        for value in ("<0.5", "< x", "<1e99"):
            peer.read("a", value, 50, 50)
        peer.send("d/b", ">= 0.9", prefix="")
        assert peer.tick()["readings"] == 2
        assert web.json("/api/v1/estimate?x=50&y=50")["mean"] == pytest.approx(0.25, abs=0.02)
        assert web.json("/api/v1/estimate?x=950&y=950")["mean"] > 9
    rows = csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out))
    assert [(row["value"], row["variance"]) for row in rows] == [("<0.5", ""), (">9.0", "")]


def test_nothing_is_published_as_an_estimate_before_a_reading(broker, tmp_path):
    watch = [{"name": "w", "x": 500, "y": 500}]
    path = live_config(tmp_path, broker, field=None, watch=watch, threshold={"limit": 5})
    with Peer(broker) as peer, daemon_thread(path) as web:
        summary = peer.tick()
        assert (summary["mean"], summary["claimed_rmse"]) == (None, None)
        assert not {"map", "watch/w", "alarm", "exceedance"} & set(peer.heard)
        assert web.get("/api/v1/estimate?x=50&y=50")[0] == web.get(MAP)[0] == 404
        assert "first reading" in cli("export", "map", "-c", path, "--out", tmp_path / "m.nc").error
        peer.read("a", 20)
        peer.tick()
        assert peer.latest("watch/w")["mean"] == 20


@pytest.mark.parametrize("command", ["replay", pytest.param("validate", marks=pytest.mark.slow)])
def test_replay_and_validate_say_who_was_left_out_when_and_why(tmp_path, command):
    values = VALUES.copy()
    values[10:30, 4] += 100
    values[5, 2] = 65535
    table = write_readings(tmp_path / "r.csv", read_at(PLACES, values))
    arguments = command, table, "-c", write_config(tmp_path, clock={"step": 1})
    suspect, coded = cli(*arguments, "--json").json["doubted"]
    assert (suspect["node"], suspect["reason"], suspect["readings"]) == ("s4", "suspect", 20)
    assert (suspect["first"][14:19], suspect["last"][14:19]) == ("00:10", "00:29")
    assert (coded["node"], coded["reason"]) == ("s2", "impossible")
    assert suspect["cause"] in cli(*arguments).out
