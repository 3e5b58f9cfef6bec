import shutil

import pytest

from tests.live import daemon_thread, live_config, until
from tests.support import cli

MAP = "/api/v1/map.json"


@pytest.mark.parametrize("steps", [3, 9])
@pytest.mark.slow
def test_a_daemon_with_no_field_learns_one_and_recovers_exactly(broker, tmp_path, steps):
    path = live_config(tmp_path, broker, 6, field=None, clock={"late": 1})
    with daemon_thread(path) as web:
        assert cli("sim", "-c", path, "--steps", steps).code == 0
        assert web.json("/api/v1/step")["provisional"] == (steps == 3)
        before = web.json(MAP)
    for keep_checkpoint in (True, False):
        if not keep_checkpoint:
            (tmp_path / "state/checkpoint.zip").unlink()
        with daemon_thread(path) as web:
            for layer in ("mean", "std"):
                assert web.json(MAP)[layer] == pytest.approx(before[layer], abs=1e-9)
    shutil.copytree(tmp_path / "state", tmp_path / "copy")
    assert (
        cli("fit", tmp_path / "copy", "--out", tmp_path / "m", "--json").json["step_seconds"] == 1
    )


def test_on_the_wall_clock_steps_go_on_during_a_fit(broker, tmp_path):
    path = live_config(tmp_path, broker, 6, field=None, clock={"mode": "wall", "step": "200ms"})
    with daemon_thread(path) as web:
        cli("sim", "-c", path, "--steps", 7, "--robots", 0, "--fixed", 15)
        summary = web.json("/api/v1/step")
        assert summary["provisional"]
        until(lambda: not web.json("/api/v1/step")["provisional"], 60)
        assert web.json("/api/v1/step")["step"] > summary["step"] + 1
