import csv
import io
import json

import pytest
import xarray

from benchmarks.quantities import through_kills
from tests.live import Peer, daemon_process, daemon_thread, live_config, until
from tests.support import FIELD, cli

OXYGEN = {"mean": 8.0, "std": 1.0, "range": 400, "memory": "10m", "noise_std": 0.02}
BOTH = {
    "temp": {"field": FIELD, "map": {"units": "degC"}, "threshold": {"limit": 22, "steps": 1}},
    "oxygen": {"field": OXYGEN, "map": {"units": "mg/L"}, "limits": {"min_value": 0}},
}
HERE = "/api/v1/estimate?x=250&y=850"


def read(peer, node="boat", **values):
    peer.send(f"nodes/{node}/reading", {"values": values, "x": 250, "y": 850})


def means(web):
    return [web.json(f"{HERE}&quantity={name}")["mean"] for name in BOTH]


def stored(path):
    rows = csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out))
    return [(row["quantity"], float(row["value"])) for row in rows]


def test_each_quantity_has_its_topics_routes_and_metrics(broker, tmp_path):
    path = live_config(tmp_path, broker, field=None, quantity=BOTH)
    with daemon_thread(path) as web, Peer(broker) as peer:
        read(peer, temp=25, oxygen=7)
        summary = peer.tick()
        assert means(web) == pytest.approx([25, 7], abs=0.01)
        assert web.json(HERE)["mean"] == pytest.approx(25, abs=0.01)
        assert min(peer.latest("quantity/oxygen/map")["mean"]) == pytest.approx(7, abs=0.01)
        assert peer.latest("quantity/temp/map") == peer.latest("map")
        assert peer.latest("quantity/temp/alarm")["alarm"] is True
        assert "quantity/oxygen/alarm" not in peer.heard
        assert {name: each["readings"] for name, each in summary["quantities"].items()} == {
            "temp": 1,
            "oxygen": 1,
        }
        errors = [web.metric("error_trace", quantity=name) for name in BOTH]
        assert errors[0] == pytest.approx(25 * errors[1], rel=1e-3)
        status, body = web.get(f"{HERE}&quantity=oxygn")
        assert (status, "oxygen" in json.loads(body)["error"]) == (404, True)
        (tmp_path / "live.nc").write_bytes(web.get("/api/v1/map.nc")[1])
    assert cli("export", "map", "-c", path, "--out", tmp_path / "all.nc").code == 0
    for name in ("all.nc", "live.nc"):
        maps = xarray.load_dataset(tmp_path / name).sel(x=250, y=850).squeeze()
        assert [maps.temp_mean, maps.oxygen_mean] == pytest.approx([25, 7], abs=0.01)
        assert (maps.temp_std.units, maps.oxygen_std.units) == ("degC", "mg/L")


def test_a_bad_value_costs_only_its_own_quantity(broker, tmp_path):
    path = live_config(tmp_path, broker, field=None, quantity=BOTH)
    with daemon_thread(path) as web, Peer(broker) as peer:
        for oxygen in (-3, "ERR", None, [1]):
            read(peer, temp=24, oxygen=oxygen)
        read(peer, ph=7, oxygen="<0.5")
        peer.tick()
        assert web.metric("refused_total") == 4
    assert cli("export", "readings", "-c", path).out.count(",temp\n") == 4
    assert cli("export", "readings", "-c", path).out.count(",oxygen\n") == 1


def test_a_value_is_never_taken_for_another_quantity(broker, tmp_path):
    path, here = live_config(tmp_path, broker, field=None, quantity=BOTH), {"x": 250, "y": 850}
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.send("nodes/probe/status", {"quantities": ["oxygen"]})
            peer.read("probe", 6)
            peer.read("named", 7, quantity="oxygen")
            peer.send("nodes/noisy/reading", {"values": {"temp": 30}, "variance": 25, **here})
            peer.tick()
            assert means(web) == pytest.approx([25, 7], abs=0.01)
        live_config(tmp_path, broker, field=None, quantity={"oxygen": BOTH["oxygen"]})
        with daemon_thread(path) as web:
            peer.read("old", 21)
            peer.tick()
            assert web.metric("refused_total") == 1
    assert sorted(stored(path)) == [("oxygen", 7), ("temp", 30)]


def test_stored_readings_go_to_the_quantity_that_they_suit(broker, tmp_path):
    with Peer(broker) as peer, daemon_thread(live_config(tmp_path, broker)):
        peer.read("boat", 25)
        peer.tick()
    edited = {"oxygen": BOTH["oxygen"], "temp": {"field": FIELD | {"range": 300}}}
    path = live_config(tmp_path, broker, field=None, quantity=edited)
    assert cli("check", "-c", path, "--json").json["quantities"] == ["temp", "oxygen"]
    live_config(tmp_path, broker, field=None, quantity=edited | {"temp": BOTH["oxygen"]})
    assert "suit none of the new quantities" in cli("check", "-c", path).error


def test_a_source_gives_several_quantities(tmp_path):
    source = {"topic": "s/{node}", "values": {"temp": "t", "oxygen": "o"}, "x": "x", "y": "y"}
    path = live_config(tmp_path, 1883, field=None, quantity=BOTH, source=[source])
    payload = json.dumps({"t": 21, "o": 7.5, "x": 5, "y": 9})
    found = cli("check", "-c", path, "--topic", "s/a", "--payload", payload, "--json").json
    assert [(e["quantity"], e["value"]) for e in found["readings"]] == [
        ("temp", 21),
        ("oxygen", 7.5),
    ]


@pytest.mark.parametrize("order", [("temp", "oxygen"), ("oxygen", "temp")])
def test_adding_a_quantity_to_a_running_field_loses_nothing(broker, tmp_path, order):
    path = live_config(tmp_path, broker)
    with Peer(broker) as peer:
        with daemon_thread(path) as web:
            peer.read("boat", 25)
            peer.tick()
            before = web.json("/api/v1/map.json")
        live_config(tmp_path, broker, field=None, quantity={name: BOTH[name] for name in order})
        with daemon_thread(path) as web:
            after = web.json("/api/v1/map.json?quantity=temp")
            assert after["mean"] + after["std"] == pytest.approx(before["mean"] + before["std"])
            peer.read("old", 25.5)
            read(peer, oxygen=7)
            peer.tick()
            assert means(web) == pytest.approx([25.5, 7], abs=0.3)
    assert stored(path) == [("temp", 25), ("temp", 25.5), ("oxygen", 7)]


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_restart_changes_no_quantitys_map(broker, tmp_path, checkpoint):
    path = live_config(tmp_path, broker, field=None, quantity=BOTH, clock={"late": 1})
    routes = [f"/api/v1/map.json?quantity={name}" for name in BOTH]
    with daemon_thread(path) as web, Peer(broker) as peer:
        for step in range(12):
            for node in range(5):
                x, y = 50 + 100 * ((3 * node + step) % 10), 50 + 200 * node
                values = {"temp": 15 + x / 100 + y / 200, "oxygen": 9.5 - x / 500 - y / 1000}
                peer.send(f"nodes/n{node}/reading", {"values": values, "x": x, "y": y})
            summary = peer.tick()
        before = list(map(web.json, routes))
    assert summary["quantities"]["oxygen"]["link"]["guide"] == "temp"
    for each in () if checkpoint else tmp_path.glob("state/checkpoint*"):
        each.unlink()
    with daemon_thread(path) as web:
        for found, wanted in zip(map(web.json, routes), before, strict=True):
            assert found["mean"] == pytest.approx(wanted["mean"], abs=1e-6)
            assert found["std"] == pytest.approx(wanted["std"], abs=1e-6)


@pytest.mark.slow
def test_quantities_with_no_model_each_learn_their_own(broker, tmp_path):
    sim = {"robots": 4, "buses": 4, "quantity": {"b": {"noise_std": 1}}}
    path = live_config(tmp_path, broker, field=None, quantity={"a": {}, "b": {}}, sim=sim)
    with daemon_process(path) as web:
        found = cli("sim", "-c", path, "--steps", 40, "--json").json["quantities"]
        until(lambda: web.log.read_text().count("learned a model") >= 2, 60)
    assert all(each["rmse"] < 0.7 * each["prior_rmse"] for each in found.values())
    fitted = cli("fit", tmp_path / "state", "--out", tmp_path / "m.zip", "--json").json[
        "quantities"
    ]
    assert [each["out"][-7:] for each in fitted.values()] == ["m-a.zip", "m-b.zip"]


@pytest.mark.slow
def test_kills_lose_no_value_of_any_quantity(mosquitto, tmp_path):
    sent, lost, twice = through_kills(tmp_path, 3, 400)
    assert (sent > 2000, lost, twice) == (True, 0, 0)
