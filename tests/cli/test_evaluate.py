from itertools import islice

import numpy as np
import pandas
import pytest
import xarray

from fieldfleet_sim.truth import drawn_from
from tests.support import cli, config_of, write_config, write_frames

FLAGS = ["--train-steps", 40, "--steps", 10, "--robots", 6, "--noise-std", 0.1, "--json"]


@pytest.fixture
def truth(tmp_path):
    area, field = {"bounds": [0, 0, 1200, 900]}, {"wind": [1, 0.5]}
    model = config_of(area=area, field=field, clock={"step": "1m"}).build_model()
    frames = model.grid.image(
        np.array(list(islice(drawn_from(model, np.random.default_rng(0)), 50)))
    )
    frames[:, 0, :3] = np.nan
    return write_frames(tmp_path / "truth.nc", frames[:, ::-1])


@pytest.mark.parametrize("fitted", [True, False])
@pytest.mark.slow
def test_the_score_is_that_of_the_written_map(truth, tmp_path, fitted):
    config = [] if fitted else ["-c", write_config(tmp_path, area=None, field={"wind": [1, 0.5]})]
    result = cli("evaluate", "--truth", truth, *FLAGS, *config, "--out", tmp_path / "map.nc").json
    with xarray.open_dataset(truth) as known, xarray.open_dataset(tmp_path / "map.nc") as mapped:
        test = known["u"][40:]
        assert mapped["mean"].coords.to_dataset().equals(test.coords.to_dataset())
        error = (mapped["mean"] - test).values
        held = np.abs(error) <= 1.6448536 * mapped["std"].values
    assert result["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))
    assert result["coverage90"] == pytest.approx(held[np.isfinite(error)].mean())
    assert result["rmse"] < result["prior_rmse"]
    assert result["rmse"] == pytest.approx(result["claimed_rmse"], rel=0.2)


def test_asking_for_more_frames_than_there_are_is_explained(truth):
    assert "has 50 frames" in cli("evaluate", "--truth", truth, *FLAGS, "--steps", 11).error


def test_a_file_that_is_not_netcdf_is_explained(tmp_path):
    (tmp_path / "a.nc").write_text("x,y")
    assert (
        "a.nc: cannot be read as NetCDF"
        in cli("evaluate", "--truth", tmp_path / "a.nc", *FLAGS).error
    )


@pytest.mark.parametrize("planner", ["default", "lawnmower", "random_walk", "random"])
@pytest.mark.slow
def test_tracks_keep_to_the_speed_limit_in_the_files_own_indices(truth, tmp_path, planner):
    flags = ["--speed-pixels", 2, "--planner", planner, "--tracks", tmp_path / "t.csv"]
    cli("evaluate", "--truth", truth, *FLAGS, *flags, "--out", tmp_path / "m.nc")
    tracks = pandas.read_csv(tmp_path / "t.csv")
    assert (len(tracks), tracks.step.min(), tracks.step.max()) == (60, 40, 49)
    moves = tracks.groupby("node")[["row", "col"]].diff().dropna()
    assert 1 < np.hypot(moves.row, moves.col).max() <= 2
    with xarray.open_dataset(tmp_path / "m.nc") as mapped:
        assert mapped["std"].values[tracks.step - 40, tracks.row, tracks.col].max() < 0.2


@pytest.mark.slow
def test_planners_are_compared_over_seeds(truth, tmp_path):
    flags = ["--planner", "greedy,random", "--seeds", 2, "--plot", tmp_path / "p.png"]
    results = cli("evaluate", "--truth", truth, *FLAGS, *flags).json["planners"]
    assert results["greedy"]["claimed_rmse"] < results["random"]["claimed_rmse"]
    assert results["random"]["rmse_spread"] > 0
    assert (tmp_path / "p.png").exists()
