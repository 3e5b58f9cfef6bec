"""What a released version stored must open in every later one. Never regenerate these files.

`expected.json` is what the version that wrote them answered.
"""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from fieldfleet import Filter
from fieldfleet.files.models import read_model
from fieldfleet.files.tables import read_table
from fieldfleet.service.embedded import free_port
from tests.live import PREFIX, Peer, daemon_process, daemon_thread
from tests.support import cli

STORED = Path(__file__).parent / "format1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
LAYERED = Path(__file__).parent / "format2"  # of the model file
LAYERED_EXPECTED = json.loads((LAYERED / "expected.json").read_text())
DOUBTS = Path(__file__).parent / "state2"  # format 2 of the journal and the checkpoint
FLEET = Path(__file__).parent / "state3"  # and format 3
SEVERAL = Path(__file__).parent / "state4"  # format 4 of the journal, with quantities


def copied(stored, tmp_path, broker, checkpoint):
    path = shutil.copytree(stored, tmp_path / "copy") / "config.toml"
    with path.open("a") as config:
        config.write(f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\nprefix = "{PREFIX}"\n')
        config.write(f'[http]\nlisten = "127.0.0.1:{free_port()}"\n')
    if not checkpoint:
        (path.parent / "state/checkpoint.zip").unlink()
    return path


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_format_1_state_directory_opens_whole(broker, tmp_path, checkpoint):
    path = copied(STORED, tmp_path, broker, checkpoint)
    with daemon_process(path) as web, Peer(broker) as peer:
        found = web.json("/api/v1/map.json")
        for name, values in EXPECTED["map"].items():
            assert found[name] == pytest.approx(values, abs=1e-6)
        assert "has changed" not in web.log.read_text()
        assert "unusable" not in web.log.read_text()
        peer.tick(10)
        assert peer.latest("nodes/boat/target", 11)["state"] == "paused"
    rows = list(csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out)))
    assert (len(rows), rows[0]["node"], float(rows[0]["value"])) == (32, "büs 7", 23.5)


@pytest.mark.parametrize("kind", ["parametric", "learned"])
def test_a_format_1_model_file_gives_the_same_forecast(kind):
    field = Filter(read_model(STORED / f"{kind}.zip"))
    field.step([150], [250], [24.0])
    for name, values in zip(("mean", "std"), field.forecast(2), strict=True):
        assert values.ravel() == pytest.approx(EXPECTED[kind][name], abs=1e-6)


def test_an_export_in_an_ascii_locale_reads_back(tmp_path):
    path = shutil.copytree(STORED, tmp_path / "copy") / "config.toml"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "fieldfleet", "export", "readings", "-c", path]
    (tmp_path / "a.csv").write_bytes(subprocess.check_output(command, env=ascii_only))
    found = read_table(tmp_path / "a.csv").readings
    assert len(found.value) == 32
    assert (found.x[found.node == "büs 7"], found.value[found.node == "büs 7"]) == (250, 23.5)


def test_a_format_1_wind_along_a_turned_grid_still_blows_that_way(tmp_path):
    """Svalbard lies 60° round from this projection's own meridian."""
    grid = {"crs": "EPSG:3413", "west": 1_100_000, "north": -620_000}
    with (
        zipfile.ZipFile(STORED / "parametric.zip") as old,
        zipfile.ZipFile(tmp_path / "m", "w") as new,
    ):
        header = json.loads(old.read("header.json"))
        new.writestr("header.json", json.dumps(header | {"grid": header["grid"] | grid}))
        for name in set(old.namelist()) - {"header.json", "wind.npy"}:
            new.writestr(name, old.read(name))
        with new.open("wind.npy", "w") as entry:
            np.save(entry, np.array([[[3.0, 0.0]]]))
    model = read_model(tmp_path / "m")
    down, across = model.dynamics.shift(model.grid, 1, 0, None)[0] * model.grid.spacing[::-1]
    assert (down, across) == pytest.approx((0, 3), abs=0.01)
    assert abs(model.dynamics.wind.values.ravel()[1]) > 2


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_state_directory_with_learned_layers_and_a_record_of_places_opens(
    broker, tmp_path, checkpoint
):
    path = copied(LAYERED, tmp_path, broker, checkpoint)
    with daemon_thread(path) as web:
        found = web.json("/api/v1/map.json")
    # Most of its readings were pruned, so only the checkpoint gives the very same map.
    for name, values in LAYERED_EXPECTED["map"].items():
        assert found[name] == pytest.approx(values, abs=1e-6 if checkpoint else 0.5)


def test_a_format_2_model_file_gives_the_same_forecast():
    field = Filter(read_model(LAYERED / "linked.zip"))
    field.step([150], [250], [44.0])
    for name, values in zip(("mean", "std"), field.forecast(2), strict=True):
        assert values.ravel() == pytest.approx(LAYERED_EXPECTED["linked"][name], abs=1e-6)


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_format_2_state_directory_opens_with_its_doubts(broker, tmp_path, checkpoint):
    path = copied(DOUBTS, tmp_path, broker, checkpoint)
    expected = json.loads((DOUBTS / "expected.json").read_text())
    with daemon_thread(path) as web, Peer(broker) as peer:
        found = web.json("/api/v1/map.json")
        summary = peer.tick()
        (event,) = peer.latest("events", summary["step"])["events"]
    for name, values in expected["map"].items():
        assert found[name] == pytest.approx(values, abs=1e-6)
    assert (summary["suspects"], summary["faults"]) == (["n4"], {"n0": "declared"})
    assert event["id"] == expected["event"]
    assert ",<25.0," in cli("export", "readings", "-c", path).out


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_format_3_state_directory_goes_on_with_its_fleet_and_its_alarm(
    broker, tmp_path, checkpoint
):
    path = copied(FLEET, tmp_path, broker, checkpoint)
    expected = json.loads((FLEET / "expected.json").read_text())
    with daemon_thread(path) as web, Peer(broker) as peer:
        found = web.json("/api/v1/map.json")
        step = peer.tick()["step"]
        states = {n: peer.latest(f"nodes/{n}/target", step + 1)["state"] for n in ("low", "held")}
        assert peer.latest("alarm")["alarm"] is True
    for name, values in expected["map"].items():
        assert found[name] == pytest.approx(values, abs=1e-6)
    assert (step, states) == (expected["next_step"], expected["states"])


@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_format_4_state_directory_opens_with_each_quantity(broker, tmp_path, checkpoint):
    path = copied(SEVERAL, tmp_path, broker, checkpoint)
    expected = json.loads((SEVERAL / "expected.json").read_text())
    with daemon_thread(path) as web, Peer(broker) as peer:
        for quantity, wanted in expected["maps"].items():
            found = web.json(f"/api/v1/map.json?quantity={quantity}")
            for name, values in wanted.items():
                assert found[name] == pytest.approx(values, abs=1e-6)
        summaries = peer.tick()["quantities"]
    assert [each["faults"] for each in summaries.values()] == [{}, {"n4": "declared"}]
    assert summaries["oxygen"]["link"]["guide"] == "temp"
