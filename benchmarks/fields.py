"""Fitted models on real fields, with the peers run beside them. No setting differs by data set."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import networks
from benchmarks.peers import pykrige_frame, pysensors_choices
from benchmarks.table import LAYERS, Row, config_from, data, in_parallel, rms, timed
from benchmarks.travel import FIELDS, trial_of
from fieldfleet.engine.events import Status
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.learning.samples import offsets
from fieldfleet.model.readings import Reading, Readings
from fieldfleet.planning.baselines import lattice
from fieldfleet_sim.evaluation import Trial
from fieldfleet_sim.scoring import Score

SEEDS = range(4)
HONEST = "87–93%"
# What the plain model of the first release reached, which layers must not lose.
WITH_A_HISTORY = (("ERA5", None, 0.491), ("ERA5", 3, 0.529), ("KNMI rain", None, 0.530))
SEED_SPREAD = 1.01
PLAIN = {"std": 1, "range": 600, "memory": 60, "noise_std": 0.1}


def honest(coverage, rain=False):
    return 0.87 <= coverage <= (1 if rain else 0.93)


def closed_loop(trial, speed, seed):
    *_, last = replace(trial, speed_pixels=speed).turns("default", seed)
    return last.score.rmse, last.score.coverage90


def from_nothing(seed, first=176, steps=400, scored=80):
    history = read_grid_file(data(FIELDS["ERA5"][0])).history.part(first, first + steps)
    blank, score = config_from().build_model(history.grid, history.step_seconds), Score()
    for index, turn in enumerate(
        Trial(history, blank, config_from(), 10, 0.1).turns("default", seed)
    ):
        if index >= steps - scored:
            score.add(history.frames[index], turn.outcome.estimate, history.frames[0], 0)
    return score.rmse, score.coverage90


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


def step_seconds(wind, layers, planning, steps=90):
    """The median, once 30 readings a step at random places have used up the patterns."""
    area = {"bounds": [0, 0, 5000, 5000], "pixel": 100}
    config = config_from(area=area, field=PLAIN | {"wind": wind, "layer": layers})
    engine, rng, times = config.build_engine(config.build_model()), np.random.default_rng(0), []
    fleet = [Status(f"r{index}", 0, True, "robot", 0, 0) for index in range(30)]

    def filter_only(step, readings, _):
        engine.catch_up(step, readings).estimate()

    for step in range(steps):
        places = rng.uniform(0, 5000, (30, 2))
        taken = [Reading(f"r{i}", step + 0.5, *at, rng.normal()) for i, at in enumerate(places)]
        work = engine.step if planning else filter_only
        times.append(timed(partial(work, step, Readings.of(taken), fleet))[0])
    return np.median(times[-steps // 3 :])


def command_seconds(command, name):
    file, value = networks.FILES[name]
    with TemporaryDirectory() as directory:
        flags = [command, data(file), "--value", value, "--out", Path(directory, "out")]
        run = partial(subprocess.run, capture_output=True, check=True)
        return timed(lambda: run([sys.executable, "-m", "fieldfleet", *flags]))[0]


def _listed(rmse):
    return ", ".join(
        f"{method} {error:.3g}" if error < 10 else f"{method} {error:.2f}"
        for method, error in rmse.items()
    )


def network_rows():
    for name in ("German PM10", "Colorado"):
        rmse, coverage = networks.falling_silent(name)
        ratio = rmse[networks.OURS] / rmse[networks.USUAL]
        yield Row(
            f"{name}, a quarter of the stations fall silent",
            f"{ratio:.2f} ×; RMSE {_listed(rmse)}; intervals hold {coverage:.1%}",
            f"≤ 0.96 × {networks.USUAL}; {HONEST}",
            ratio <= 0.96 and honest(coverage),
        )
    for case, name, covariate in (
        ("Delhi PM2.5, buses left out", "Delhi PM2.5", None),
        ("German PM10, stations left out", "German PM10", None),
        ("Colorado, stations left out, with elevation", "Colorado", networks.ELEVATION),
    ):
        rmse, coverage = networks.left_out(name, covariate)
        lowest = min(rmse, key=rmse.get) == networks.OURS
        limit = 1.48 if covariate else np.inf
        yield Row(
            case,
            f"RMSE {_listed(rmse)}; intervals hold {coverage:.1%}",
            f"the lowest{', and below 1.48' if covariate else ''}; {HONEST}",
            lowest and rmse[networks.OURS] < limit and honest(coverage),
        )


def grid_rows():
    rmse, coverage = np.mean(in_parallel(from_nothing, [(seed,) for seed in SEEDS]), axis=0)
    yield Row(
        "ERA5 from nothing, steps 321 to 400",
        f"RMSE {rmse:.3f}; intervals hold {coverage:.1%}",
        f"≤ 0.78; {HONEST}",
        rmse <= 0.78 and honest(coverage),
    )
    fits = {name: timed(partial(trial_of, name)) for name in ("ERA5", "KNMI rain")}
    peers = {
        "ERA5": ("PySensors", pysensors_rmse("ERA5")),
        "KNMI rain": ("PyKrige on a lattice", pykrige_lattice_rmse("KNMI rain")),
    }
    for name, speed, before in WITH_A_HISTORY:
        jobs, (peer, theirs) = [(fits[name][1], speed, seed) for seed in SEEDS], peers[name]
        (rmse, coverage), rain = np.mean(in_parallel(closed_loop, jobs), axis=0), "rain" in name
        yield Row(
            f"{name} with a history" + (f", at {speed} pixels a step" if speed else ""),
            f"RMSE {rmse:.3f}, {rmse / theirs:.2f} × {peer} ({theirs:.3f}); "
            f"intervals hold {coverage:.1%}",
            f"≤ {before:.3f}; {'≥ 87%' if rain else HONEST}",
            round(rmse, 3) <= before and honest(coverage, rain),
        )
    slowest = max(seconds for seconds, _ in fits.values())
    yield Row("The slower fit of ERA5 and KNMI", f"{slowest:.0f} s", "≤ 60 s", slowest <= 60)


def cost_rows():
    for part, planning in (("the whole step", True), ("the filter alone", False)):
        for air, wind in (("with wind", [30, 10]), ("still", [0, 0])):
            plain, layered = (step_seconds(wind, layers, planning) for layers in ([], LAYERS))
            yield Row(
                f"Four layers against one, 2,500 pixels, {air}: {part}",
                f"{layered:.3f} s against {plain:.3f} s: {layered / plain:.1f}×",
                "≤ 3×",
                layered <= 3 * plain,
            )
    for command, limit in (("init", 20), ("fit", 60)):
        seconds = {name: command_seconds(command, name) for name in networks.FILES}
        measured = ", ".join(f"{name} {each:.0f} s" for name, each in seconds.items())
        yield Row(
            f"`fieldfleet {command}`", measured, f"≤ {limit} s", max(seconds.values()) <= limit
        )


def run():
    yield from network_rows()
    yield from grid_rows()
    yield from cost_rows()
