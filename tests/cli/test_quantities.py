import json
import tomllib

import numpy as np
import pandas
import pytest
import rasterio
import xarray

from fieldfleet.bridges.setup import sensors_for
from fieldfleet.errors import InputError
from tests.live import daemon_thread, live_config
from tests.support import FIELD, cli, config_of, drawn, write_config

OXYGEN = FIELD | {"mean": 8.0, "std": 1.0, "noise_std": 0.02}
BOTH = {"temp": {"field": FIELD}, "oxygen": {"field": OXYGEN, "column": "DO"}}
WIDE = "time,node,x,y,Temp (°C),DO (mg/L)\n1,a,250,850,25,7\n2,b,750,150,15,\n"
LONG = (
    "time,node,x,y,parameter,value,unit\n"
    "1,a,250,850,Temp,25,°C\n1,a,250,850,DO,7,mg/L\n2,b,750,150,Temp,15,°C\n2,b,750,150,pH,7,\n"
)


@pytest.fixture
def write(tmp_path):
    def written(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return written


def summary(result):
    return {n: (e["accepted"], e["values"], e["units"]) for n, e in result["quantities"].items()}


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (WIDE, ["--value", "temp,do"]),
        (WIDE, ["--value", "temp=Temp (°C), do=DO (mg/L)"]),
        (LONG, ["--value", "temp,DO"]),
        (LONG, ["--by", "parameter", "--where", "parameter=Temp", "--where", "parameter=DO"]),
    ],
)
def test_wide_and_long_tables_read_alike_and_their_clean_copy_too(write, tmp_path, text, flags):
    clean = tmp_path / "clean.csv"
    found = summary(cli("read", write(text), *flags, "--out", clean, "--json").json)
    assert found == {"temp": (2, [15, 25], "°C"), "do": (1, [7, 7], "mg/L")}
    again = summary(cli("read", clean, "--by", "quantity", "--json").json)
    assert {n: e[:2] for n, e in again.items()} == {n: e[:2] for n, e in found.items()}


def test_a_column_with_a_comma_in_its_name_is_one_quantity(write):
    table = write('time,x,y,"a,b",a,b\n1,5,5,1,2,3\n')
    found = cli("read", table, "--value", "a,b", "--json").json
    assert (found["values"], "quantities" in found) == ([1, 1], False)


@pytest.mark.parametrize("text", [WIDE, LONG])
def test_the_config_finds_its_quantities_and_every_format_holds_them(write, tmp_path, text):
    config = write_config(tmp_path, field=None, quantity=BOTH)
    for ending in ("nc", "csv", "tif", "geojson", "png"):
        ran = cli("replay", write(text), "-c", config, "--out", tmp_path / f"m.{ending}")
        assert ran.code == 0, ran.err
    names = ["temp_mean", "temp_std", "oxygen_mean", "oxygen_std"]
    maps = xarray.load_dataset(tmp_path / "m.nc").isel(time=-1).sel(x=250, y=850)
    wanted = pytest.approx([float(maps[name]) for name in names], rel=1e-5)
    assert [maps.temp_mean, maps.oxygen_mean] == pytest.approx([25, 7], abs=0.05)
    assert maps.oxygen_mean.units == "mg/L"
    assert (
        pandas.read_csv(tmp_path / "m.csv").query("pixel == 12")[names].iloc[-1].tolist() == wanted
    )
    features = json.loads((tmp_path / "m.geojson").read_text())["features"]
    assert [features[12]["properties"][name] for name in names] == wanted
    with rasterio.open(tmp_path / "m.tif") as raster:
        assert (list(raster.descriptions), raster.read()[:, 1, 2].tolist()) == (names, wanted)


def test_files_may_each_hold_their_own_quantity(write, tmp_path):
    files = write("time,x,y,temp\n1,5,5,21\n", "t.csv"), write("time,x,y,DO\n1,5,5,7\n", "o.csv")
    config = write_config(tmp_path, field=None, quantity=BOTH)
    found = summary(cli("read", *files, "-c", config, "--json").json)
    assert found == {"temp": (1, [21, 21], None), "oxygen": (1, [7, 7], None)}


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("time,x,y,value\n1,5,5,7\n", [], "--value temp=COLUMN"),
        (WIDE, ["--value", "temp,ph"], "no [quantity.ph]"),
        (WIDE, ["--value", "temp,oxygen=O2"], "no column 'O2'"),
        (LONG, ["--value", "temp,oxygen=O2"], "no one kind 'O2'"),
        (LONG.replace("15,°C", "59,°F"), [], "several kinds, by 'unit'"),
        (WIDE.replace("15,", "15,-999"), [], "--missing -999"),
    ],
)
def test_a_table_is_never_mapped_as_the_wrong_quantity(write, tmp_path, text, flags, cause):
    config = write_config(tmp_path, field=None, quantity=BOTH)
    assert cause in cli("replay", write(text), "-c", config, *flags).error


def test_a_lone_quantity_takes_its_own_name_or_column_and_no_other(write, tmp_path):
    own = {"oxygen": BOTH["oxygen"] | {"map": {"units": "mg/L"}}}
    config = write_config(tmp_path, field=None, quantity=own)
    for text in (
        "oxygen\n1,5,5,7",
        "DO\n1,5,5,7",
        "value\n1,5,5,7",
        "quantity,value\n1,5,5,oxygen,7",
    ):
        assert (
            cli("read", write(f"time,x,y,{text}\n"), "-c", config, "--json").json["accepted"] == 1
        )
    assert "no column for any" in cli("read", write("time,x,y,no2\n1,5,5,7\n"), "-c", config).error
    notes = [
        cli("read", write(f"x,y,DO ({u})\n5,5,7\n"), "-c", config).err for u in ("%", "mg l-1")
    ]
    assert ["nothing is converted" in each for each in notes] == [True, False]


def test_a_plain_field_is_not_shared_by_several(write, tmp_path):
    ran = cli("replay", write(WIDE), "-c", write_config(tmp_path), "--value", "temp,do")
    assert "[field] is for one quantity" in ran.error


def test_a_recording_of_several_is_published(broker, write, tmp_path):
    config = live_config(tmp_path, broker, field=None, quantity=BOTH)
    with daemon_thread(config) as web:
        assert cli("replay", write(LONG), "-c", config, "--publish").code == 0
        found = [web.json(f"/api/v1/estimate?x=250&y=850&quantity={n}")["mean"] for n in BOTH]
    assert found == pytest.approx([25, 7], abs=0.05)


@pytest.mark.slow
def test_init_fit_and_validate_take_several(tmp_path):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 3000, (12, 2))
    lead = drawn(places, 40, 600, 3, rng)
    rows = [
        (1.7e9 + 60 * step, f"s{node}", *places[node], 20 + 5 * z, 8 - z + rng.normal(0, 0.1))
        for (step, node), z in np.ndenumerate(lead)
    ]
    table, config = tmp_path / "t.csv", tmp_path / "c.toml"
    pandas.DataFrame(rows, columns=["time", "node", "x", "y", "T (K)", "DO"]).to_csv(
        table, index=False
    )
    assert cli("init", table, "--value", "temp=T,DO", "--out", config).code == 0
    written = tomllib.loads(config.read_text())["quantity"]
    assert (list(written), written["temp"]["map"]) == (["temp", "do"], {"units": "K"})
    assert cli("check", "-c", config, "--json").json["quantities"] == ["temp", "do"]
    oxygen = cli("validate", table, "-c", config, "--json").json["quantities"]["do"]
    assert oxygen["linked"]["guide"] == "temp"
    assert oxygen["linked"]["rmse"] < 0.6 * oxygen["rmse"]
    fitted = cli("fit", table, "-c", config, "--out", tmp_path / "m.zip", "--json").json
    assert [round(e["mean"] / 4) for e in fitted["quantities"].values()] == [5, 2]
    assert {each.name for each in tmp_path.glob("m*.zip")} == {"m-temp.zip", "m-do.zip"}


def test_a_bridges_sensors_are_matched_to_quantities():
    config = config_of(field=None, quantity=BOTH)
    assert sensors_for(config, "TEMP,oxygen=DO") == {"temp": "TEMP", "oxygen": "DO"}
    assert sensors_for(config_of(), "TEMP") == {"": "TEMP"}
    for unclear in ("DO", "temp=A,temp=B", "ph=PH", "temp=A,oxygen=A"):
        with pytest.raises(InputError):
            sensors_for(config, unclear)
