import numpy as np
import pandas
import pytest
import xarray
from scipy.spatial.distance import cdist

import fieldfleet
from fieldfleet.service.config import Config
from tests.support import (
    cli,
    drawn,
    read_at,
    readings,
    rms,
    write_config,
    write_frames,
    write_readings,
)

PLACES = 50 + 100 * np.random.default_rng(0).permutation(np.argwhere(np.ones((10, 10))))[
    :15
].astype(float)
TRUE = {"std": 5, "range": 400, "memory": 4, "noise_std": 0.3}


def values(steps=30):
    rng = np.random.default_rng(1)
    return rng.normal(20 + 5 * drawn(PLACES, steps, 400, 4, rng), 0.3)


@pytest.mark.slow
def test_the_true_model_is_honest_and_the_baselines_are_what_they_say(tmp_path):
    table, read = write_readings(tmp_path / "a.csv", read_at(PLACES, values())), values()
    flags = ["-c", write_config(tmp_path, field=TRUE), "--folds", 15, "--plot", tmp_path / "p.png"]
    found = cli("validate", table, *flags, "--json").json
    weights = 1 / (cdist(PLACES, PLACES) + np.diag(np.full(15, np.inf))) ** 2
    errors = read @ (weights / weights.sum(axis=0)) - read
    assert found["baselines"]["inverse distance"] == pytest.approx(rms(errors), rel=1e-3)
    assert found["by_node"]["s3"]["baselines"]["inverse distance"] == pytest.approx(
        rms(errors[:, 3]), rel=1e-3
    )
    assert found["rmse"] < min(found["baselines"].values())
    assert 0.85 < found["coverage90"] < 0.95
    assert (found["readings"], found["silent"]["readings"]) == (450, 15 * 9)
    assert (tmp_path / "p.png").stat().st_size > 20_000


@pytest.mark.slow
def test_a_biased_node_and_a_model_that_is_too_sure_both_show(tmp_path):
    read = values()
    read[:, 7] += 15
    table = write_readings(tmp_path / "a.csv", read_at(PLACES, read))
    config = write_config(tmp_path, field=TRUE | {"std": 1}, sensors={"calibrate": False})
    found = cli("validate", table, "-c", config, "--json").json
    assert found["by_node"]["s7"]["bias"] == pytest.approx(-15, abs=3)
    assert found["coverage90"] < 0.5
    lines = cli("validate", table, "-c", config).out.splitlines()
    assert lines[
        1 + next(i for i, line in enumerate(lines) if "Worst 10 of 15" in line)
    ].startswith("s7 ")


def test_with_no_config_a_single_survey_is_validated_by_place(tmp_path):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1000, (120, 2))
    rows = [
        ("boat", 0.5, *at, v)
        for at, v in zip(places, drawn(places, 1, 300, 1, rng)[0], strict=True)
    ]
    found = cli("validate", write_readings(tmp_path / "a.csv", readings(*rows)), "--json").json
    assert (found["hidden"], found["silent"]) == ("places", None)
    assert found["untested_share"] < 0.05
    assert found["rmse"] < 0.7 * found["baselines"]["fleet mean"]


def test_readings_from_one_place_cannot_be_validated(tmp_path):
    table = write_readings(tmp_path / "a.csv", read_at(PLACES[:1], values()[:, :1]))
    assert "none can be left out" in cli("validate", table, "-c", write_config(tmp_path)).error


@pytest.mark.slow
def test_a_covariate_file_on_its_own_grid_sharpens_a_hand_written_model(tmp_path):
    rng = np.random.default_rng(0)
    height = np.kron(rng.uniform(0, 100, (10, 10)), np.ones((2, 2)))
    raster = tmp_path / "height.nc"
    axes = {name: (name, np.arange(25.0, 1000, 50), {"units": "m"}) for name in "yx"}
    xarray.Dataset({"z": (("y", "x"), height)}, axes).to_netcdf(raster)
    at_places = height[tuple((PLACES[:, ::-1] // 50).astype(int).T)]
    table = write_readings(tmp_path / "a.csv", read_at(PLACES, values(20) + 0.4 * (at_places - 50)))
    config = write_config(tmp_path, field=TRUE)
    plain, informed = (
        cli("validate", table, "-c", config, *more, "--json").json
        for more in ([], ["--covariate", raster])
    )
    assert informed["rmse"] < 0.5 * plain["rmse"]
    assert "regression plus inverse distance" in informed["baselines"]


def test_init_maps_on_a_covariates_own_pixels_and_loses_no_station(tmp_path):
    axes = {name: (name, np.arange(54.0, 950, 8), {"units": "m"}) for name in "yx"}
    height = np.random.default_rng(0).uniform(0, 100, (112, 112))
    xarray.Dataset({"z": (("y", "x"), height)}, axes).to_netcdf(tmp_path / "z.nc")
    table = write_readings(tmp_path / "a.csv", read_at(PLACES, values(12)))
    flags = ["--covariate", tmp_path / "z.nc", "--out", tmp_path / "c.toml", "--json"]
    assert cli("init", table, *flags).json["pixel"] == 8
    model = Config.load(tmp_path / "c.toml").build_model()
    assert (model.grid.site_at(*PLACES.T) >= 0).all()
    (covariate,) = {layer.covariate for layer in model.layers if layer.covariate}
    assert covariate.frames[0, model.grid.site_at(454, 62 + 8 * 40)] == pytest.approx(
        height[41, 50]
    )


def test_evaluate_can_start_from_nothing(tmp_path):
    pixels = 100.0 * np.argwhere(np.ones((8, 8)))
    frames = 280 + 3 * drawn(pixels, 24, 500, 20, np.random.default_rng(0))
    truth = write_frames(tmp_path / "a.nc", frames.reshape(24, 8, 8))
    flags = [
        "--train-steps",
        0,
        "--steps",
        24,
        "--robots",
        8,
        "--noise-std",
        0.1,
        "--planner",
        "greedy",
    ]
    found = cli("evaluate", "--truth", truth, *flags, "--json").json
    assert found["rmse"] < 0.6 * frames.std()
    assert found["coverage90"] > 0.85


def frame():
    taken = read_at(PLACES, values(12), times=1_700_000_040 + 60 * np.arange(12))
    index = pandas.to_datetime(taken.time, unit="s", utc=True).tz_convert("Asia/Tokyo")
    return pandas.DataFrame(
        {"node": taken.node, "x": taken.x, "y": taken.y, "pm": taken.value, "rh": 1.0}, index
    )


@pytest.mark.filterwarnings("ignore:the readings cannot pin down")
def test_a_data_frame_gives_the_maps_that_its_file_would(tmp_path):
    model = fieldfleet.fit(frame(), value="pm", bounds=[0, 0, 1000, 1000], pixel=100)
    maps = fieldfleet.replay(frame(), model, value="pm")
    assert maps["mean"].shape == (12, 10, 10)
    assert maps.time[0] == np.datetime64("2023-11-14T22:14")
    assert maps["mean"].sel(x=PLACES[0, 0], y=PLACES[0, 1]).values == pytest.approx(
        values(12)[:, 0], abs=1
    )
    frame().rename_axis("time").to_csv(tmp_path / "a.csv")
    fieldfleet.write_model(str(tmp_path / "m.zip"), model)
    (tmp_path / "c.toml").write_text('field.model = "m.zip"')
    flags = ["-c", tmp_path / "c.toml", "--value", "pm", "--out", tmp_path / "m.nc"]
    assert cli("replay", tmp_path / "a.csv", *flags).code == 0
    xarray.testing.assert_allclose(maps, xarray.load_dataset(tmp_path / "m.nc"))


def test_a_data_frames_faults_are_told_in_pythons_words():
    with pytest.raises(fieldfleet.InputError, match=r"the DataFrame: .*\(pm, rh\).* with value="):
        fieldfleet.fit(frame())
    with pytest.raises(fieldfleet.InputError, match=r"none\.nc"):
        fieldfleet.fit(frame(), value="pm", covariates="none.nc", step=pandas.Timedelta("1min"))
    holed = frame()
    holed.iloc[3, 3] = np.nan
    model = fieldfleet.make_model([0, 0, 1000, 1000], 100, step=60, mean=20, **TRUE)
    with pytest.warns(UserWarning, match="skipped 1 rows: empty value"):
        fieldfleet.replay(holed, model, value="pm")
