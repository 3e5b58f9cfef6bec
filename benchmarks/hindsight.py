"""What later readings add on a real field, whether the error bars hold, and a report's time."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.table import Row, config_from, data, in_parallel, rms, timed
from fieldfleet.engine.casebook import Casebook
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.model.readings import Readings
from fieldfleet.service.hindsight import Hindsight
from fieldfleet.service.recordings import Recording

FRAMES, READ, NOISE = 96, 10, 0.1


def held(estimate, truth):
    low, high = estimate.interval()
    return np.mean((low <= truth) & (truth <= high))


def part_of_era5(part):
    """The filter's RMSE, the smoother's, the average's, and how often the last two hold."""
    history = read_grid_file(data("grids/era5_t2m_uk_201903.nc")).history
    history, rng = (
        history.part(3 * part * FRAMES, (3 * part + 1) * FRAMES),
        np.random.default_rng(part),
    )
    grid, truth, seconds = history.grid, history.frames, history.step_seconds
    frame, site = np.repeat(np.arange(FRAMES), READ), rng.integers(grid.sites, size=FRAMES * READ)
    readings = Readings(
        np.array([f"n{index % READ}" for index in range(len(site))], object),
        (history.first_step + frame + 0.5) * seconds,
        *grid.centres(grid.pixel_of_site[site]),
        rng.normal(truth[frame, site], NOISE),
        np.full(len(site), np.nan),
    )
    recording = Recording(readings, grid, config_from(clock={"step": seconds}))
    model, filtered = recording.fit().model, []

    def states():
        for state in recording.states(model, Casebook()):
            filtered.append(state.estimate().mean)
            yield {"": state}

    with Hindsight({"": model}) as hindsight:
        hindsight.look_back(states())
        smoothed, average = [each[""] for each in hindsight.maps()], hindsight.average("")
    return (
        rms(filtered - truth),
        rms([each.mean for each in smoothed] - truth),
        np.mean(list(map(held, smoothed, truth))),
        rms(average.mean - truth.mean(axis=0)),
        rms(average.std),
        rms(np.mean([each.std for each in smoothed], axis=0)),
        held(average, truth.mean(axis=0)),
    )


def run():
    parts = in_parallel(part_of_era5, [(0,), (1,)])
    before, after, holds, error, claimed, naive, average_holds = np.mean(parts, axis=0)
    yield Row(
        "ERA5 read at random places, smoothed",
        f"RMSE {after:.3f} against the filter's {before:.3f}: {1 - after / before:.1%} less; "
        f"intervals hold {holds:.1%}",
        "≥ 10% less",
        after <= 0.9 * before,
    )
    yield Row(
        "The same, the mean of four days",
        f"RMSE {error:.3f}; {claimed:.3f} was claimed, and the mean error bar is {naive:.3f}; "
        f"intervals hold {average_holds:.1%}",
    )
    with TemporaryDirectory() as directory:
        command = [sys.executable, "-m", "fieldfleet", "report", "--value", "pm2_5"]
        command += [data("mobile/delhi_bus_pm_2020-11-26.csv"), "--out", Path(directory, "r.html")]
        took = timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]
    yield Row("`fieldfleet report` on Delhi", f"{took:.0f} s", "≤ 60 s", took <= 60)
