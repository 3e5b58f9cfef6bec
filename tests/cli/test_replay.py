import io

import numpy as np
import pandas
import pytest
import xarray

from tests.live import Peer, daemon_thread, live_config, until
from tests.support import box, cli, write_polygon

ROWS = "time,node,x,y,value\n12.5,a/b,850,150,10\n10.5,#,250,850,30\n10.7,c,-5,0,1\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "rows", "nodes"),
    [
        ("mobile/delhi_bus_pm_2020-11-26.csv", "pm2_5", 29_321, 10),
        ("mobile/utrecht_bike_pm_2024-11-12.csv", "pm2_5", 3075, 10),
        ("stations/germany_pm10_2005.csv", None, 23_230, 69),
        ("stations/meuse.csv", "zinc", 155, 1),
    ],
)
def test_init_then_replay_maps_real_files_untouched(data, tmp_path, name, value, rows, nodes):
    config, out = tmp_path / "config.toml", tmp_path / "map.nc"
    assert cli("init", data / name, "--out", config, *["--value", value] * bool(value)).code == 0
    result = cli("replay", data / name, "-c", config, "--out", out, "--json").json
    assert (result["rows"], result["nodes"]) == (rows, nodes)
    assert result["accepted"] > 0.95 * rows
    measured = pandas.read_csv(data / name)[value or "value"]
    with xarray.open_dataset(out) as mapped:
        assert (mapped.sizes["time"] == 1) == ("meuse" in name)
        assert np.isfinite(mapped["std"]).all()
        assert measured.quantile(0.05) < mapped["mean"].median() < measured.quantile(0.95)
        assert mapped["mean"].std(("y", "x")).max() > 0.05 * measured.median()


def test_init_from_an_outline_does_not_overwrite(tmp_path):
    lake = write_polygon(tmp_path / "lake.geojson", box(8.5, 47.3, 8.55, 47.33))
    arguments = ["init", lake, "--out", tmp_path / "config.toml", "--json"]
    assert cli(*arguments).json["pixel"] == 100
    assert 1000 < cli("check", "-c", tmp_path / "config.toml", "--json").json["pixels"] <= 1600
    assert "--force" in cli(*arguments).error


def test_replay_the_daemon_and_export_all_give_the_same_maps(broker, tmp_path):
    (tmp_path / "a.csv").write_text(ROWS)
    path = live_config(tmp_path, broker, field={"wind": [50, 0]})
    result = cli(
        "replay", tmp_path / "a.csv", "-c", path, "--out", tmp_path / "direct.csv", "--json"
    ).json
    assert (result["rows"], result["accepted"], result["steps"]) == (3, 2, 3)
    direct = pandas.read_csv(tmp_path / "direct.csv")["mean"].to_numpy().reshape(3, 100)

    def exported(*flags):
        assert cli("export", "map", "-c", path, "--out", tmp_path / "e.csv", *flags).code == 0
        return pandas.read_csv(tmp_path / "e.csv")["mean"].to_numpy()

    with daemon_thread(path) as web:
        assert cli("replay", tmp_path / "a.csv", "-c", path, "--publish").code == 0
        assert web.json("/api/v1/map.json")["mean"] == pytest.approx(direct[2])
        past = pandas.read_csv(io.BytesIO(web.get("/api/v1/map.csv?step=10")[1]))
        assert past["mean"].to_numpy() == pytest.approx(direct[0])
        assert exported() == pytest.approx(direct[2])
        assert exported("--step", 10, "--ahead", 1) == pytest.approx(direct[1])
        assert exported("--ahead", 3) == pytest.approx(web.json("/api/v1/map.json?ahead=3")["mean"])
        (tmp_path / "got.nc").write_bytes(web.get("/api/v1/map.nc")[1])
        assert xarray.load_dataset(tmp_path / "got.nc")["mean"].values.ravel() == pytest.approx(
            direct[2]
        )
        assert web.get("/api/v1/map.tif")[1].startswith(b"II")
        assert (web.get("/api/v1/map.exe")[0], web.get("/api/v1/map.csv?step=3")[0]) == (400, 404)
    assert (
        "and not step 99"
        in cli("export", "map", "-c", path, "--out", tmp_path / "e.nc", "--step", 99).error
    )


def test_a_recording_is_published_at_speed_with_its_names_as_text(broker, tmp_path):
    (tmp_path / "a.csv").write_text(ROWS)
    path = live_config(tmp_path, broker, clock={"mode": "wall"})
    with Peer(broker) as peer:
        assert cli("replay", tmp_path / "a.csv", "-c", path, "--publish", "--speed", 10).code == 0
        until(lambda: len(peer.heard) == 2)
    first, second = peer.heard["nodes/%23/reading"] + peer.heard["nodes/a%2Fb/reading"]
    assert 0.15 < second["time"] - first["time"] < 2
