"""What a fit to scattered readings learns, on truths that are drawn without our code."""

import io
import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fieldfleet import Filter
from fieldfleet.engine.events import ModelChange
from fieldfleet.engine.replay import by_step
from fieldfleet.errors import InputError
from fieldfleet.files.models import model_on, read_model, write_model
from fieldfleet.learning.fitting import fit_readings
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.likelihood import Parameters
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.rehearsal import Rehearsal
from fieldfleet.learning.remembering import remembering
from fieldfleet.learning.report import findings
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.terms import Term
from fieldfleet.learning.thinning import chosen
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.grid import Grid
from fieldfleet.service.config import Config
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet_sim.truth import drawn_from
from tests.support import cli, config_of, drawn, read_at, readings, rms, write_readings

GRID = Grid.from_bounds([0, 0, 1000, 1000], 100)
PIXELS = GRID.site_points


def mapped(model, taken):
    """(steps, sites) mean and std."""
    steps = list(by_step(taken, model.step_seconds))
    engine = config_of().build_engine(model, steps[0][0])
    estimates = [engine.catch_up(step, part).estimate() for step, part in steps]
    return np.array([[each.mean, each.std] for each in estimates]).swapaxes(0, 1)


@cache
def network():
    """24 stations, each with its own level. Stations 0 and 1 are far apart and share a secret."""
    rng = np.random.default_rng(0)
    sites = np.r_[0, 99, 1 + rng.choice(98, 22, replace=False)]
    own, secret = rng.normal(0, 4, 24), rng.normal(0, 2, 200)
    truth = 50 + own + 3 * drawn(PIXELS[sites], 200, 2000, 3, rng)
    truth[:, :2] += secret[:, None]
    values = rng.normal(truth, 0.3)
    return sites, truth, values, fit_readings(read_at(PIXELS[sites], values[:140]), GRID, 1.0)


def later_without(silent):
    sites, _, values, _ = network()
    later = values[140:].copy()
    later[:, silent] = np.nan
    return read_at(PIXELS[sites], later, times=np.arange(140, 200) + 0.5)


@pytest.mark.slow
def test_a_station_that_falls_silent_keeps_its_character():
    (sites, truth, _, fit), silent = network(), [2, 3, 4, 5, 6, 7]
    mean, std = mapped(fit.model, later_without(silent))[:, :, sites[silent]]
    assert rms(mean - truth[140:, silent]) < 1.2
    assert 0.84 < np.mean(np.abs(mean - truth[140:, silent]) < 1.645 * std) < 0.97


@pytest.mark.slow
def test_stations_that_vary_together_are_learned_however_far_apart():
    sites, truth, _, fit = network()
    assert "linked" in fit.chosen
    unlinked = fit_readings(read_at(PIXELS[sites], network()[2][:140]), GRID, 1.0, may_link=False)
    errors = [
        rms(mapped(each.model, later_without([0]))[0][:, 0] - truth[140:, 0])
        for each in (fit, unlinked)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_places_survive_the_model_file_and_another_grid():
    sites, truth, _, fit = network()
    write_model(file := io.BytesIO(), fit.model)
    assert fingerprint(read_model(file)) == fingerprint(fit.model)
    finer = model_on(read_model(file), Grid.from_bounds([-25, -25, 1025, 1025], 50), 1.0)
    usual = Filter(finer).forecast(30)[0].ravel()[finer.grid.site_at(*PIXELS[sites].T)]
    assert np.std(usual - truth[:140].mean(axis=0)) < 0.3


@pytest.mark.parametrize(
    "belief", [{}, {"kind": "low_rank"}, {"kind": "tiled", "tile": 5, "overlap": 4}], ids=str
)
def test_a_slow_main_layer_is_remembered_as_an_unbroken_filter_has_it(belief):
    rng = np.random.default_rng(0)
    sites = rng.choice(100, 15, replace=False)
    values = rng.normal(20 + 5 * drawn(PIXELS[sites], 21, 400, 300, rng), 0.3)
    values[5:, :5] = np.nan
    field = {
        "memory": 300,
        "noise_std": 0.3,
        "layer": [{"std": 3, "kernel": "uniform", "memory": 50}],
    }
    config = config_of(field=field, belief=belief, sensors={"calibrate": False, "faults": False})
    model, taken = config.build_model(), read_at(PIXELS[sites], values)
    unbroken = (
        config_of(field=field, sensors=dict(config.sensors))
        .build_engine(model)
        .catch_up(20, taken)
        .estimate()
    )
    resumed = config.build_engine(model, 20)
    resumed.tracker.restart(
        resumed.tracker.current.predict(30).changed(
            ModelChange(0, remembering(model, taken.where(taken.time < 20)))
        )
    )
    found = resumed.catch_up(20, taken.where(taken.time > 20)).estimate()
    assert rms(found.mean - unbroken.mean) < (0.5 if "tile" in belief else 0.01)
    assert found.std == pytest.approx(unbroken.std, rel=0.1 if "tile" in belief else 0.01)


def test_replaying_the_fitted_record_counts_no_reading_twice():
    sites, _, values, fit = network()
    first = read_at(PIXELS[sites], values[:3])
    assert mapped(fit.model, first) == pytest.approx(mapped(replace(fit.model, known=None), first))


def test_the_simulator_draws_a_truth_that_agrees_with_what_is_known():
    sites, truth, _, fit = network()
    frames = drawn_from(fit.model, np.random.default_rng(0), 140)
    usual = np.mean([next(frames)[sites] for _ in range(40)], axis=0)
    assert np.std(usual - truth[:140].mean(axis=0)) < 1


@pytest.mark.slow
def test_init_writes_the_same_model_as_keys_and_a_file_of_places(tmp_path):
    sites, _, values, _ = network()
    table = write_readings(tmp_path / "a.csv", read_at(PIXELS[sites[:12]], values[:80, :12]))
    assert (
        cli("init", table, "--out", tmp_path / "c.toml", "--json").json["places"] == "c.places.zip"
    )
    assert "lasting" in [
        each["name"] for each in tomllib.loads((tmp_path / "c.toml").read_text())["field"]["layer"]
    ]
    by_keys, by_file = (
        Filter(Config.load(tmp_path / "c.toml").build_model()),
        Filter(read_model(tmp_path / "c.places.zip")),
    )
    for each in (by_keys, by_file):
        each.step(*PIXELS[sites[:4]].T, values[80, :4])
    assert by_keys.mean == pytest.approx(by_file.mean, abs=0.1)
    assert by_keys.std == pytest.approx(by_file.std, rel=0.02)
    (tmp_path / "c.toml").write_text(
        (tmp_path / "c.toml").read_text().replace('"lasting"', '"mine"')
    )
    assert "no layer is named 'lasting'" in cli("check", "-c", tmp_path / "c.toml").out
    (tmp_path / "c.places.zip").unlink()
    assert "c.places.zip" in cli("check", "-c", tmp_path / "c.toml").error


@pytest.mark.slow
def test_a_daily_cycle_that_differs_by_place_is_learned_across_a_gap_of_a_month():
    rng, hours = np.random.default_rng(1), np.r_[:72, 792:864]
    sites, inland = rng.choice(100, 12, replace=False), PIXELS[:, 0] / 1000
    cycle = 6 * inland * np.cos(2 * np.pi * (hours[:, None] + 0.5) / 24)
    truth = 15 + cycle[:, sites] + drawn(PIXELS[sites], 144, 800, 4, rng)
    taken = read_at(PIXELS[sites], rng.normal(truth, 0.2), times=(hours + 0.5) * 3600)
    model = fit_readings(taken, GRID, 3600.0).model
    assert 1 < model.memory / 3600 < 12
    midnight, noon = (Filter(model).forecast(ahead)[0].ravel() for ahead in (25, 37))
    assert rms((midnight - noon) - 12 * inland) < 1.6


def test_a_covariate_gets_its_coefficient_and_its_doubt():
    rng = np.random.default_rng(0)
    height, sites = rng.uniform(0, 300, 100), rng.choice(100, 20, replace=False)
    height[0] = 3000
    truth = 300 - 0.05 * height + drawn(PIXELS, 1, 200, 1, rng) + drawn(PIXELS, 30, 500, 3, rng)
    ground = Ground(GRID, covariates={"height": Covariate("height", height[None])})
    taken = read_at(PIXELS[sites], rng.normal(truth[:, sites], 0.2))
    fit = fit_readings(taken, GRID, 1.0, ground=ground)
    slope = findings(fit)["covariates"]["height"]
    assert abs(slope["coefficient"] + 0.05) < 3 * slope["std"] < 0.015
    mean, std = mapped(fit.model, taken)
    assert rms((mean - truth)[:, 1:]) < 1.2
    assert std[-1, 0] > 3 * np.median(std[-1])
    assert abs(mean - truth)[-1, 0] < 3 * std[-1, 0]
    with pytest.raises(InputError, match=r"add a \[\[covariate\]\]"):
        model_on(fit.model, GRID.coarsened(2), 1.0)


@pytest.mark.parametrize("bearing", [30, 90])
def test_a_field_that_is_longer_one_way_gets_that_bearing(bearing):
    rng, angle = np.random.default_rng(0), np.radians(bearing)
    sites = rng.choice(100, 25, replace=False)
    squeezed = PIXELS[sites] @ np.array(
        [[np.sin(angle) / 6, np.cos(angle)], [np.cos(angle) / 6, -np.sin(angle)]]
    )
    values = rng.normal(20 + 5 * drawn(squeezed, 40, 200, 3, rng), 0.3)
    kernel = fit_readings(read_at(PIXELS[sites], values), GRID, 1.0).model.prior.kernel
    assert kernel.bearing == pytest.approx(bearing, abs=8)
    assert 3.5 < kernel.range / kernel.across < 10


@pytest.mark.parametrize(
    ("sites", "stretch", "note"),
    [
        (np.arange(50, 60), [0.1, 1], "along one line"),
        (np.array([0, 1, 2, 10, 11, 12, 20, 21]), [1, 1], ""),
    ],
    ids=["one road", "one corner"],
)
def test_the_map_is_not_sure_of_where_no_sensor_has_been(sites, stretch, note):
    rng = np.random.default_rng(2)
    truth = 20 + 5 * drawn(PIXELS * stretch, 80, 300, 3, rng)
    taken = read_at(PIXELS[sites], rng.normal(truth[:, sites], 0.3))
    fit = fit_readings(taken, GRID, 1.0)
    mean, std = mapped(fit.model, taken)
    assert np.mean(np.abs(mean - truth) < 1.645 * std) > 0.85
    assert note in " ".join(fit.notes)


def test_one_drive_invents_no_wind_and_keeps_its_track():
    grid, along = Grid.from_bounds([0, 0, 2000, 2000], 100), np.linspace(0, 1, 240)
    x, y = 10 + 1980 * along, 1000 + 800 * np.sin(7 * along)

    def truth(x, y):
        return 20 + 3 * np.sin(x / 350) * np.cos(y / 450)

    values = np.random.default_rng(0).normal(truth(x, y), 0.2)
    taken = readings(*zip(["car"] * 240, 120 * along, x, y, values, strict=True))
    fit = fit_readings(taken, grid, 1.0)
    mean, std = mapped(fit.model, taken)[:, -1]
    error = mean - truth(*grid.site_points.T)
    assert fit.model.speed == 0
    assert "one track" in " ".join(fit.notes)
    assert rms(error[grid.site_at(x, y)]) < 0.5
    assert np.mean(np.abs(error) < 1.645 * std) > 0.75


def test_an_error_that_each_bus_carries_along_is_noise_and_no_part_of_the_field():
    rng = np.random.default_rng(0)
    truth, own = (
        20 + 5 * drawn(PIXELS, 40, 600, 3, rng),
        1.2 * drawn(1e6 * PIXELS[:10], 40, 1, 50, rng),
    )
    rows = [
        (
            f"bus{bus}",
            step + 0.5,
            *PIXELS[site],
            truth[step, site] + own[step, bus] + rng.normal(0, 0.1),
        )
        for step in range(40)
        for bus, site in enumerate(10 * np.arange(10) + (step + 3 * np.arange(10)) % 10)
    ]
    model = fit_readings(readings(*rows), GRID, 1.0).model
    assert model.speed == 0
    assert np.sqrt(model.noise_variance) == pytest.approx(rms(own), rel=0.35)


def test_the_ground_between_two_clusters_is_called_unknown():
    grid, rng = Grid.from_bounds([0, 0, 3000, 3000], 100), np.random.default_rng(0)
    places = np.vstack([rng.uniform(low, low + 400, (8, 2)) for low in (0, 2600)])
    taken = read_at(places, rng.normal(20 + 3 * drawn(places, 30, 20_000, 3, rng), 0.1))
    fit = fit_readings(taken, grid, 1.0)
    std = mapped(fit.model, taken)[1, -1]
    assert "from any reading" in fit.notes[0]
    assert std[grid.site_at(1500, 1500)] > 1.5


def test_weather_in_bands_does_not_smear_a_hot_spot_into_one():
    rng = np.random.default_rng(0)
    sites = np.r_[44, rng.choice(np.flatnonzero(cdist(PIXELS[[44]], PIXELS)[0] > 150), 19, False)]
    spot = 15 * (np.arange(100) == 44)
    truth = 20 + spot + drawn(PIXELS * [1, 0.03], 40, 400, 2, rng)
    taken = read_at(PIXELS[sites], rng.normal(truth[:, sites], 0.1))
    model = fit_readings(taken, GRID, 1.0).model
    mean, std = mapped(model, taken)[:, -1]
    assert model.prior.kernel.range > 4 * model.prior.kernel.across
    assert np.abs((mean - truth[-1]) / std).max() < 4


def test_a_covariate_is_not_trusted_beyond_what_was_read():
    rng, from_road = np.random.default_rng(0), np.abs(PIXELS[:, 1] - 50)
    sites = rng.choice(np.flatnonzero(from_road < 250), 16, replace=False)
    truth = 100 + 15 * np.exp(-from_road / 150) + drawn(PIXELS, 16, 2000, 3, rng)
    taken = read_at(PIXELS[sites], rng.normal(truth[:, sites], 0.2))
    ground = Ground(GRID, covariates={"road": Covariate("road", from_road[None])})
    fit = fit_readings(taken, GRID, 1.0, ground=ground)
    mean, std = mapped(fit.model, taken)[:, -1]
    assert "read only from 0 to 200" in " ".join(fit.notes)
    assert np.mean(np.abs(mean - truth[-1]) < 1.645 * std) > 0.85
    write_model(file := io.BytesIO(), fit.model)
    assert fingerprint(read_model(file)) == fingerprint(fit.model)


def test_a_forecast_for_other_dates_is_refused():
    sites, _, values, _ = network()
    stale = Covariate("old", np.random.default_rng(0).normal(size=(3, 100)), np.arange(3.0) - 500)
    with pytest.raises(InputError, match="'old' has no frames for 100%"):
        fit_readings(
            read_at(PIXELS[sites], values[:9]),
            GRID,
            1.0,
            ground=Ground(GRID, covariates={"old": stale}),
        )


def test_noise_that_the_data_cannot_pin_down_is_never_nearly_zero():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        sites = rng.choice(100, 12, replace=False)
        values = rng.normal(20 + 5 * drawn(PIXELS[sites], 40, 300, 10, rng), 0.3)
        fit = fit_readings(read_at(PIXELS[sites], values), GRID, 1.0, simple="still")
        assert 0.27 < np.sqrt(fit.model.noise_variance) < 1
        assert "cannot pin down the noise" in fit.notes[0]


def test_a_fit_within_a_lake_keeps_its_arms_apart(tmp_path):
    rng, mask = np.random.default_rng(0), np.ones((7, 14), bool)
    mask[3, 1:] = False
    grid = Grid.from_bounds([0, 0, 1400, 700], 100).masked(mask)
    x, y = grid.site_points.T
    unfolded = np.column_stack([np.where(y > 350, x, -x), np.abs(y - 350)])
    sites = rng.choice(grid.sites, 20, replace=False)
    taken = read_at(
        grid.site_points[sites], rng.normal(20 + 5 * drawn(unfolded[sites], 30, 500, 2, rng), 0.2)
    )
    model = fit_readings(taken, grid, 1.0, ground=Ground(grid, "within")).model
    write_model(file := io.BytesIO(), model)
    here = grid.site_at([1250, 1050, 1250], [250, 250, 450])
    _, along, across = read_model(file).prior.block(here[:1], here)[0] / model.prior.diagonal()[0]
    assert along > 0.3
    assert across < 0.05


@pytest.mark.parametrize("sites", [30, 400], ids=["patterns", "tail"])
def test_a_rehearsal_is_a_direct_solve(sites):
    rng, grid = np.random.default_rng(0), Grid.from_bounds([0, 0, 2000, 2000], 100)
    step, site = (
        np.repeat(np.arange(40), 25),
        np.concatenate([rng.choice(sites, 25, replace=False) for _ in range(40)]),
    )
    value, shown = rng.normal(size=1000), rng.random(1000) < 0.9
    terms = (
        Term("main", 1, 2, 300),
        Term("lasting", 0.5, 500, 100),
        Term("daily", 0.3, 90, period=6),
    )
    recipe = Recipe(Parameters(terms, 0.1), 0, 1, None, 1.0, None)
    found = Rehearsal.of(
        recipe, Samples(grid, 1.0, step, site, value, np.ones(1000)), shown, 2000
    ).run()
    distance, lag = (
        cdist(grid.site_points[site], grid.site_points[site]),
        np.abs(step[:, None] - step),
    )
    joint = np.exp(-distance / 300 - lag / 2) + 0.5 * np.exp(-distance / 100 - lag / 500)
    joint += 0.3 * np.exp(-lag / 90) * np.cos(2 * np.pi * lag / 6)
    for index, asked in list(enumerate(np.flatnonzero(~shown)))[::9]:
        past = np.flatnonzero(shown & (step <= step[asked]))
        weights = np.linalg.solve(
            joint[np.ix_(past, past)] + 0.1 * np.eye(len(past)), joint[past, asked]
        )
        assert found.mean[index] == pytest.approx(weights @ value[past], abs=0.02)
        assert found.variance[index] == pytest.approx(1.8 - weights @ joint[past, asked], abs=0.005)


def test_thinning_keeps_as_much_of_a_silent_place_as_of_any():
    step, site = np.divmod(np.arange(200_000), 10)
    read = (site > 0) | (step < 300)
    kept = chosen(step[read], site[read], 2000)
    assert kept.sum() <= 2000
    assert np.bincount(site[read][kept]).tolist() == [200] * 10
    by_site = [step[read][kept & (site[read] == each)] for each in (1, 2)]
    assert by_site[0].tolist() == by_site[1].tolist()
    assert np.ptp(by_site[0]) > 15_000
    assert np.mean(np.diff(by_site[0]) == 1) > 0.8
