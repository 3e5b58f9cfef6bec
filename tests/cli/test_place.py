import numpy as np
import pytest

from tests.support import cli, write_config


@pytest.fixture
def matrix(tmp_path):
    np.save(tmp_path / "c.npy", np.diag([1.0, 9.0, 4.0, 0.5]))
    return ["--covariance", tmp_path / "c.npy", "--noise-var", 1]


@pytest.mark.parametrize("goal", [["--sensors", 2], ["--max-mse", 3.3]])
def test_independent_pixels_are_taken_by_variance(matrix, goal):
    result = cli("place", *matrix, *goal, "--json").json
    assert result["pixels"] == [1, 2]
    assert result["mse"] == pytest.approx(1 + 0.9 + 0.8 + 0.5)
    assert result["lower_bound"] == pytest.approx(result["mse"])


def test_a_config_gives_the_covariance_for_several_snapshots(tmp_path):
    flags = ["--zeta", 2, "--snapshots", 3, "--per-snapshot", 2, "--noise-var", 25, "--json"]
    result = cli("place", "-c", write_config(tmp_path, 4), *flags).json
    assert result["met"]
    assert np.bincount(result["snapshots"], minlength=3).min() >= 2
    assert len(result["places"]) == result["sensors"]


def test_a_lattice_is_regular(tmp_path):
    flags = ["--sensors", 9, "--planner", "lattice", "--json"]
    result = cli("place", "-c", write_config(tmp_path, 9), *flags).json
    assert result["pixels"] == [9 * row + col for row in (1, 4, 7) for col in (1, 4, 7)]


@pytest.mark.parametrize(
    ("flags", "words"),
    [([], "--sensors K"), (["--sensors", 5], "more than the 4"), (["--max-mse", -1], "--max-mse")],
)
def test_an_impossible_request_is_explained(matrix, flags, words):
    assert words in cli("place", *matrix, *flags).error


def test_a_scenario_is_run_and_drawn(tmp_path):
    found = cli("papers", "roy2018-4.2", "--out", tmp_path, "--json").json["roy2018-4.2"]
    assert np.less(found["with swaps"]["error"], found["with swaps"]["random_error"]).all()
    assert (tmp_path / "roy2018-4.2.png").read_bytes().startswith(b"\x89PNG")


def test_the_places_are_listed_with_their_snapshots_and_coordinates(tmp_path):
    flags = "place", "-c", write_config(tmp_path, 4), "--sensors", 3, "--snapshots", 2
    found, lines = cli(*flags, "--json").json, cli(*flags).out.splitlines()
    listed = zip(found["pixels"], found["snapshots"], found["places"], strict=True)
    assert lines[-4].split() == ["Pixel", "Snapshot", "x", "y"]
    assert [list(map(float, line.split())) for line in lines[-3:]] == [
        [pixel, snapshot, at["x"], at["y"]] for pixel, snapshot, at in listed
    ]
    assert found["by_snapshot"] == [found["snapshots"].count(each) for each in (0, 1)]
