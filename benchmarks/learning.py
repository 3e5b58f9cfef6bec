"""Fitted models on real fields, with the peers run beside them."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.peers import pykrige_frame, pysensors_choices
from benchmarks.table import Row, config_from, data, in_parallel, timed
from benchmarks.travel import FIELDS, trial_of
from fieldfleet.engine.replay import by_step
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.tables import read_table
from fieldfleet.learning.fitting import fit_history, fit_readings
from fieldfleet.learning.history import History
from fieldfleet.learning.layout import outline, round_step
from fieldfleet.learning.samples import offsets
from fieldfleet.learning.validation import Z90
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.planning.baselines import lattice
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import drawn_from
from fieldfleet_sim.world import World

SEEDS = range(4)
TRUE_FIELD = {"mean": 20, "std": 5, "range": 500, "memory": 15, "wind": [60, -30], "noise_std": 0.3}
TABLES = {
    "German PM10, stations left out": ("stations/germany_pm10_2005.csv", "value"),
    "Delhi PM2.5, buses left out": ("mobile/delhi_bus_pm_2020-11-26.csv", "pm2_5"),
}


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def closed_loop(trial, speed, seed):
    *_, last = replace(trial, speed_pixels=speed).turns("default", seed)
    return last.score.rmse, last.score.coverage90


def pysensors_rmse(name):
    """Its best method, rank and noise setting, chosen on the test frames, which favours it."""
    file, train, steps, robots, noise = FIELDS[name]
    frames, rng = read_grid_file(data(file)).history.frames, np.random.default_rng(0)
    anomalies = frames - frames[:train].mean(axis=0)
    test, errors = anomalies[train : train + steps], []
    ranks = [rank for rank in (5, 8, 9, 10, 12, 15, 20, 25, 30, 40, 60, 100) if rank < train]
    for _, placed in pysensors_choices(anomalies[:train], robots, noise, ranks):
        seen = rng.normal(test[:, placed.get_selected_sensors()], noise)
        errors += [rms(placed.predict(seen, noise=noise * k) - test) for k in (1, 3, 10)]
    return min(errors)


def pykrige_lattice_rmse(name):
    """With its best variogram of a few, chosen on the test frames."""
    file, train, steps, robots, noise = FIELDS[name]
    history, rng = read_grid_file(data(file)).history, np.random.default_rng(0)
    points, test = offsets(history.grid), history.frames[train : train + steps]
    sites = lattice(points, robots)
    seen, width = rng.normal(test[:, sites], noise), history.grid.extent[0]
    variograms = [
        None,
        *({"sill": 1, "range": s * width, "nugget": n} for s in (0.3, 0.6, 1.2) for n in (0, 0.2)),
    ]
    return min(
        rms([pykrige_frame(points[sites], each, points, v) for each in seen] - test)
        for v in variograms
    )


def left_out(file, value, fold, folds=5):
    """Errors at one fold's nodes in the record's second half, after a fit to the others' first."""
    table = read_table(data(file), TableSettings(value=value))
    grid = Grid.from_bounds(
        *outline(table.readings.x, table.readings.y, Projection(LON_LAT)), LON_LAT
    )
    readings = table.within(grid).readings
    step, middle = round_step(readings), np.median(readings.time)
    hidden = np.random.default_rng(0).permutation(np.unique(readings.node))[fold::folds]
    training = readings.where((readings.time < middle) & ~np.isin(readings.node, hidden))
    model = fit_readings(training, grid, step).model
    steps, errors, held, running = list(by_step(readings, step)), {}, [], None
    engine = config_from().build_engine(model, steps[0][0])
    for number, taken in steps:
        shown, asked = (taken.where(np.isin(taken.node, hidden) == each) for each in (False, True))
        state = engine.catch_up(number, shown)
        running = shown.value.mean() if len(shown.value) else running
        if number * step < middle or not len(asked.value) or not len(shown.value):
            continue
        sites, group = np.unique(grid.site_at(shown.x, shown.y), return_inverse=True)
        means, wanted = (
            np.bincount(group, shown.value) / np.bincount(group),
            grid.site_at(asked.x, asked.y),
        )
        known, unknown = offsets(grid)[sites], offsets(grid)[wanted]
        weights, estimate = 1 / (cdist(unknown, known) + 1) ** 2, state.estimate().at(wanted)
        guesses = {
            "fieldfleet": estimate.mean,
            "PyKrige": pykrige_frame(known, means, unknown),
            "inverse distance": weights @ means / weights.sum(axis=1),
            "running mean": running,
        }
        for method, guess in guesses.items():
            errors.setdefault(method, []).extend(guess - asked.value)
        # What is left out is a reading, so its own noise belongs in the interval.
        centre, spread = estimate.latent or (estimate.mean, estimate.std)
        noise = state.widening**2 * (model.noise_variance + model.local_variance)
        held.extend(np.abs(model.latent(asked.value) - centre) <= Z90 * np.sqrt(spread**2 + noise))
    return errors, held


def true_model(side=20):
    area = {"bounds": [0, 0, 100 * side, 100 * side], "pixel": 100}
    return area, config_from(area=area, field=TRUE_FIELD).build_model()


def recovery_errors(seed, side=30, steps=400):
    """Relative errors in range, memory and wind."""
    _, model = true_model(side)
    frames = np.array(list(islice(drawn_from(model, np.random.default_rng(seed)), steps)))
    found = fit_history(History(model.grid, frames, 0, 1.0), 0.3).model
    wind = np.linalg.norm(found.dynamics.wind.values.ravel() - TRUE_FIELD["wind"]) / model.speed
    return abs(found.range / model.range - 1), abs(found.memory / model.memory - 1), wind


def cold_start(seed, given, side=20, steps=200):
    """RMSE over the last quarter of the steps."""
    area, model = true_model(side)
    config = config_from(
        area=area, planning={"planner": "greedy"}, **({"field": TRUE_FIELD} if given else {})
    )
    world = World(model, SimSettings(robots=10, buses=0, buoys=0, fixed=0, seed=seed))
    return rms(
        fast.run(world, config.build_engine(config.build_model()), steps).by_step[-steps // 4 :]
    )


def _honest(coverage):
    return 0.85 <= coverage <= 0.95


def run():
    slowest = 0.0
    for name, peer, measure, cases in (
        ("ERA5", "PySensors", pysensors_rmse, ((None, 0.7), (3, 0.8))),
        ("KNMI rain", "PyKrige on a lattice", pykrige_lattice_rmse, ((None, 0.8),)),
    ):
        (seconds, trial), theirs = timed(partial(trial_of, name)), measure(name)
        slowest = max(slowest, seconds)
        for speed, limit in cases:
            rmse, coverage = np.mean(
                in_parallel(closed_loop, [(trial, speed, s) for s in SEEDS]), axis=0
            )
            yield Row(
                name + (f" at {speed} pixels a step" if speed else ""),
                f"RMSE {rmse:.3f}, {rmse / theirs:.2f} × {peer} ({theirs:.3f}); "
                f"intervals hold {coverage:.1%}",
                f"≤ {limit:.2f} ×; 85–95%",
                rmse <= limit * theirs and _honest(coverage),
            )
    for case, table in TABLES.items():
        folds = in_parallel(left_out, [(*table, fold) for fold in range(5)])
        rmse = {
            m: rms(np.concatenate([e.get(m, []) for e, _ in folds]))
            for m in max((e for e, _ in folds), key=len)
        }
        coverage = np.mean(np.concatenate([held for _, held in folds]))
        listed = ", ".join(f"{method} {error:.2f}" for method, error in rmse.items())
        best = min(rmse, key=rmse.get) == "fieldfleet"
        yield Row(
            case,
            f"RMSE {listed}; intervals hold {coverage:.1%}",
            "the lowest; 85–95%",
            best and _honest(coverage),
        )
    worst = np.max(in_parallel(recovery_errors, [(seed,) for seed in SEEDS]), axis=0)
    measured = "range {:.0%}, memory {:.0%}, wind {:.0%}".format(*worst)
    yield Row(
        "Simulated field: worst error of the fit in 4 seeds", measured, "≤ 20%", worst.max() <= 0.2
    )
    jobs = [(seed, given) for given in (False, True) for seed in SEEDS]
    cold, known = np.reshape(in_parallel(cold_start, jobs), (2, -1)).mean(axis=1)
    measured = f"{cold:.2f} against {known:.2f}: {cold / known - 1:+.1%}"
    yield Row(
        "Cold start against the true model, steps 151 to 200",
        measured,
        "≤ +15%",
        cold <= 1.15 * known,
    )
    yield Row(
        "The slower fit of ERA5 and KNMI", f"{slowest:.0f} s", "about a minute", slowest <= 70
    )
