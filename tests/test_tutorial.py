"""docs/tutorial.md, with its own commands and on ports that are free."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from fieldfleet.service.embedded import free_port
from tests.live import daemon_process
from tests.support import ROOT, cli

TEXT = (ROOT / "docs/tutorial.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", TEXT, re.DOTALL)[1]


def run(command, *more):
    ran = cli(*shlex.split(re.search(rf"^fieldfleet ({command} .*)", TEXT, re.M)[1]), *more)
    assert ran.code == 0, ran.err
    return ran


@pytest.mark.slow
def test_the_tutorial_finds_the_outflow_in_the_report_and_live(broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(block("python"), {})
    read = run("read", "--json").json
    assert (read["accepted"], read["nodes"], read["units"]) == (270, 3, "°C")
    spot = run("report", "--json").json["hot_spots"][0]
    assert np.hypot((spot["lon"] - 8.010) * 76_000, (spot["lat"] - 47.006) * 111_000) < 60
    assert spot["mean"] == pytest.approx(21, abs=0.3)
    run("init")
    config = Path("lake.toml")
    text = config.read_text().replace("[clock]\n", block("toml"))
    config.write_text(text.replace(":9464", f":{free_port()}").replace(":1883", f":{broker}"))
    assert f":{broker}" in config.read_text()
    with daemon_process(config) as web:
        run("replay")
        assert web.json("/api/v1/estimate?lat=47.006&lon=8.010")["mean"] == pytest.approx(
            21, abs=0.4
        )
    run("export")
    assert Path("lake.png").read_bytes().startswith(b"\x89PNG")
