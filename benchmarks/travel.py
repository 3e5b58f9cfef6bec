"""What planning ahead is worth to robots with a speed limit."""

from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks.table import Row, config_from, data, in_parallel, timed
from fieldfleet.engine.events import Status
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.learning.fitting import fit_history
from fieldfleet.learning.history import History
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings
from fieldfleet.planning.tasking import Forecast
from fieldfleet_sim import fast
from fieldfleet_sim.evaluation import Trial
from fieldfleet_sim.plume import plume
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World

SEEDS = range(5)
# The file, frames to learn from and to test on, robots and noise.
FIELDS = {
    "Plume": (None, 150, 80, 8, 0.1),
    "KNMI rain": ("grids/knmi_rain_20100826.nc", 46, 46, 30, 0.05),
    "ERA5": ("grids/era5_t2m_uk_201903.nc", 496, 80, 10, 0.1),
}
FIELD = {
    "std": 1,
    "range": 600,
    "kernel": "matern",
    "memory": 60,
    "noise_std": 0.1,
    "wind": [30, 10],
}


def trial_of(name):
    file, train, steps, robots, noise = FIELDS[name]
    if file:
        history = read_grid_file(data(file)).history
    else:
        grid = Grid.from_bounds([0, 0, 4000, 3000], 100)
        frames = islice(plume(grid, 20, 5, np.random.default_rng(0)), train + steps)
        history = History(grid, np.array(list(frames)), 0, 60.0)
    model = fit_history(history.part(0, train), noise, robots).model
    return Trial(history.part(train, train + steps), model, config_from(), robots, noise)


def rmse(trial, planner, speed, seed):
    *_, last = replace(trial, speed_pixels=speed).turns(planner, seed)
    return last.score.rmse


def settled_error(robots, breakdowns, seed, side=24, steps=150):
    """RMSE over the last half of a run in which some robots fall silent a quarter of the way in."""
    config = config_from(area={"bounds": [0, 0, 100 * side, 100 * side], "pixel": 100}, field=FIELD)
    model = config.build_model()
    faults = {"breakdowns": breakdowns, "breakdown_step": steps // 4}
    fleet = SimSettings(robots=robots, buses=0, buoys=0, fixed=0, speed=300, seed=seed, **faults)
    by_step = fast.run(World(model, fleet), config.build_engine(model), steps).by_step
    return np.sqrt(np.mean(np.square(by_step[steps // 2 :])))


def planning_seconds(robots):
    config = config_from(area={"bounds": [0, 0, 5000, 5000], "pixel": 100}, field=FIELD)
    engine = config.build_engine(config.build_model())
    places = np.random.default_rng(0).uniform(0, 5000, (robots, 2))
    engine.step(
        0,
        Readings.of([]),
        [Status(f"r{i}", 0, True, "robot", *p, 300) for i, p in enumerate(places)],
    )
    belief, fleet, nowhere = (
        engine.tracker.next().belief,
        engine.roster.present("robot"),
        np.zeros(0, int),
    )
    return timed(
        lambda: engine.dispatcher.dispatch(
            Forecast(belief, None, np.ones(2500)), fleet, [], nowhere, bool
        ),
        3,
    )[0]


def run():
    runs = {"default": 3, "unlimited": None, "parked": 3, "lawnmower": 3, "random_walk": 3}
    for name in FIELDS:
        trial = trial_of(name)
        jobs = [
            (trial, p.replace("unlimited", "default"), v, s) for p, v in runs.items() for s in SEEDS
        ]
        mean = dict(
            zip(
                runs, np.reshape(in_parallel(rmse, jobs), (len(runs), -1)).mean(axis=1), strict=True
            )
        )
        won = (mean["parked"] - mean["default"]) / (mean["parked"] - mean["unlimited"])
        beats = mean["default"] < min(mean["lawnmower"], mean["random_walk"], mean["parked"])
        listed = ", ".join(f"{planner} {error:.3f}" for planner, error in mean.items())
        target = "≥ 60%, and below both patterns"
        yield Row(
            f"{name} at 3 pixels a step, RMSE",
            f"{won:.0%} of the gap: {listed}",
            target,
            won >= 0.6 and beats,
        )
    jobs = [(robots, broken, seed) for robots, broken in ((9, 3), (6, 0)) for seed in SEEDS]
    failing, small = np.reshape(in_parallel(settled_error, jobs), (2, -1)).mean(axis=1)
    measured = f"{failing:.3f} against {small:.3f}: {failing / small - 1:+.1%}"
    yield Row(
        "3 of 9 robots fail, against 6 from the start", measured, "≤ +10%", failing <= 1.1 * small
    )
    few, many = planning_seconds(10), planning_seconds(100)
    measured = f"{many:.2f} s against {few:.2f} s: {many / few:.1f}×"
    yield Row(
        "Planning 100 robots against 10, on 2,500 pixels", measured, "≤ 15×", many <= 15 * few
    )
