import io
from itertools import islice

import numpy as np
import pytest
import xarray

from benchmarks.learning import cold_start, recovery_errors, true_model
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.files.models import read_model, write_model
from fieldfleet.learning.fitting import fit_history, fit_readings
from fieldfleet.learning.history import History
from fieldfleet.learning.level import with_wandering_level
from fieldfleet.learning.samples import Samples
from fieldfleet.model.dynamics import Modes
from fieldfleet.model.grid import Grid
from fieldfleet.model.transform import Transform
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet_sim.truth import drawn_from
from tests.support import cli, model_of, readings, write_config, write_frames

GRID = Grid.from_bounds([0, 0, 1000, 1000], 100)


def frames_of(model, count, seed=0):
    return np.array(list(islice(drawn_from(model, np.random.default_rng(seed)), count)))


def round_trip(model):
    write_model(file := io.BytesIO(), model)
    return read_model(file)


@pytest.mark.slow
def test_range_memory_and_wind_are_recovered():
    """On half the benchmark's data, so with more room for the sample's own variation."""
    assert max(recovery_errors(0, side=24, steps=300)) <= 0.3


def test_wind_and_noise_are_recovered_from_scattered_readings():
    (_, model), rng = true_model(16), np.random.default_rng(0)
    rows = [
        (f"n{node}", step + 0.5, *model.grid.centres(site), rng.normal(frame[site], 2))
        for step, frame in enumerate(frames_of(model, 200))
        for node, site in enumerate(rng.integers(256, size=25))
    ]
    found = fit_readings(readings(*rows), model.grid, 1.0, simple="moving").model
    assert found.dynamics.wind.values.ravel() == pytest.approx([60, -30], abs=13)
    assert found.noise_variance == pytest.approx(4, rel=0.2)
    assert fingerprint(round_trip(found)) == fingerprint(found)


@pytest.mark.slow
def test_a_field_of_a_few_patterns_with_a_daily_cycle_gets_the_learned_model():
    rng, hours = np.random.default_rng(0), np.arange(240)
    patterns, amplitudes = rng.normal(size=(4, 100)), np.zeros((240, 3))
    for hour in hours[1:]:
        amplitudes[hour] = 0.9 * amplitudes[hour - 1] + rng.normal(size=3)
    daily = np.outer(np.cos(2 * np.pi * (hours + 0.5) / 24), 5 * patterns[3])
    frames = 280 + amplitudes @ patterns[:3] + daily + rng.normal(0, 0.1, (240, 100))
    fit = fit_history(History(GRID, frames, 0, 3600.0), 0.05, 8)
    assert isinstance(fit.model.dynamics, Modes)
    assert fit.verdicts[fit.chosen].rmse < min(0.5, fit.verdicts["parametric, still"].rmse / 4)
    assert fit.model.mean_at(0) - fit.model.mean_at(12) == pytest.approx(2 * daily[0], abs=2)
    assert fingerprint(round_trip(fit.model)) == fingerprint(fit.model)


@pytest.mark.slow
def test_a_log_normal_field_gets_a_transform_and_honest_intervals(tmp_path):
    frames = np.exp(frames_of(model_of(12, mean=0, std=1.2, memory=8, kernel="matern"), 100))
    truth = write_frames(tmp_path / "a.nc", frames.reshape(100, 12, 12))
    flags = [
        "--train-steps",
        38,
        "--steps",
        60,
        "--robots",
        10,
        "--noise-std",
        0.01,
        "--planner",
        "greedy",
    ]
    result = cli("evaluate", "--truth", truth, *flags, "--out", tmp_path / "m.nc", "--json").json
    assert 0.85 <= result["coverage90"] <= 0.95
    with xarray.open_dataset(tmp_path / "m.nc") as mapped:
        assert mapped["low90"].min() >= 0
        assert (mapped["high90"] - mapped["mean"]).mean() > (
            mapped["mean"] - mapped["low90"]
        ).mean()


@pytest.mark.parametrize("name", ["log", "sqrt"])
@pytest.mark.parametrize(("mean", "std"), [(0.2, 0.6), (3.0, 0.1)])
def test_the_way_back_matches_sampling(name, mean, std):
    transform = Transform(name, 0.1)
    drawn = transform.back(np.random.default_rng(0).normal(mean, std, 500_000))
    moments = transform.moments(np.array([mean]), np.array([std]))
    assert np.ravel(moments) == pytest.approx([drawn.mean(), drawn.std()], rel=0.01)


NOISE = np.random.default_rng(0).normal(20, 1, 200)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("a", t, 5 * t, 50, 7.0) for t in range(200)], "every value is 7"),
        ([("a", t, 5 * t, 50, 0.0) for t in range(200)], "every value is 0"),
        ([("a", t, 50, 50, NOISE[t]) for t in range(200)], "range is a guess"),
        ([("a", t, 5 * t, 50, NOISE[t]) for t in range(3)], "only 3"),
        ([("a", t, 5 * t, 50, NOISE[t] if t != 9 else 1e9) for t in range(200)], "1 wild"),
    ],
    ids=["constant", "dry", "parked", "few", "wild"],
)
def test_poor_data_gives_a_usable_model_and_a_reason(tmp_path, rows, words):
    (tmp_path / "a.csv").write_text(
        "node,time,x,y,value\n" + "\n".join(",".join(map(str, r)) for r in rows)
    )
    path = write_config(
        tmp_path,
        field=dict.fromkeys(["mean", "std", "range", "memory", "noise_std"]) | {"model": "m"},
    )
    fitted = cli(
        "fit",
        tmp_path / "a.csv",
        "-c",
        path,
        "--out",
        tmp_path / "m",
        "--plot",
        tmp_path / "p.png",
        "--json",
    ).json
    assert words in " ".join(fitted["notes"])
    assert cli("replay", tmp_path / "a.csv", "-c", path, "--out", tmp_path / "map.nc").code == 0
    with xarray.open_dataset(tmp_path / "map.nc") as mapped:
        assert np.abs(mapped["mean"] - np.median([row[-1] for row in rows])).max() < 10
        assert 0 < mapped["std"].min() <= mapped["std"].max() < 100


def test_a_model_file_alone_is_a_whole_config_and_a_damaged_one_is_refused(tmp_path):
    truth = write_frames(tmp_path / "dry.nc", np.zeros((5, 3, 4)))
    assert cli("fit", truth, "--out", tmp_path / "m").code == 0
    (tmp_path / "c.toml").write_text('field.model = "m"')
    checked = cli("check", "-c", tmp_path / "c.toml", "--json").json
    assert (checked["rows"], checked["cols"], checked["step_seconds"]) == (3, 4, 60)
    (tmp_path / "m").write_bytes((tmp_path / "m").read_bytes()[:-9])
    assert "run `fieldfleet fit`" in cli("check", "-c", tmp_path / "c.toml").error


def test_the_utrecht_sensors_are_reported_as_two_groups(data, tmp_path):
    path = data / "mobile/utrecht_bike_pm_2024-11-12.csv"
    most, few = cli("fit", path, "--value", "pm2_5", "--out", tmp_path / "m", "--json").json[
        "scale_groups"
    ]
    assert (len(most["nodes"]), len(few["nodes"])) == (7, 3)
    assert 50 < 1 / few["factor"] < 200


@pytest.mark.slow
def test_a_cold_start_nears_the_true_model():
    assert cold_start(0, False, 12, 60) <= 1.15 * cold_start(0, True, 12, 60)


def test_a_level_that_wanders_is_followed_where_no_sensor_is():
    rng, local = np.random.default_rng(0), model_of(10, memory=3, range=100)
    level = 40 * np.sin(np.arange(80) / 25)
    rows = [
        (f"n{node}", step + 0.5, *GRID.centres(site), rng.normal(frame[site] + level[step], 0.5))
        for step, frame in enumerate(frames_of(local, 80))
        for node, site in enumerate(rng.integers(100, size=6))
    ]
    samples = Samples.of_readings(readings(*rows), GRID, 1.0, None)
    wandering, far_corner = with_wandering_level(local, samples), []
    assert fingerprint(round_trip(wandering)) == fingerprint(wandering)
    for model in (local, wandering):
        belief = DenseBelief.prior(model)
        for _ in range(20):
            belief = belief.predict().update(Observations.merged([0, 3, 30], -30.0, 0.25))
        far_corner.append(belief.mean()[-1])
    assert far_corner == pytest.approx([20, -30], abs=3)
