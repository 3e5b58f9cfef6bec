"""Whether a fit finds a simulated field's true numbers."""

from itertools import islice

import numpy as np

from benchmarks.table import Row, config_from, in_parallel, rms
from fieldfleet.learning.fitting import fit_history
from fieldfleet.learning.history import History
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import drawn_from
from fieldfleet_sim.world import World

SEEDS = range(4)
TRUE_FIELD = {"mean": 20, "std": 5, "range": 500, "memory": 15, "wind": [60, -30], "noise_std": 0.3}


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


def run():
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
