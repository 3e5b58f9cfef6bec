"""Where users wait: a step with a late reading, and a placement of hundreds of sensors."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.scale import windy
from benchmarks.table import Row, timed
from fieldfleet.engine.events import Status
from fieldfleet.model.readings import Reading, Readings

LATE_BY, STEPS, NODES = 20, 100, 30
LATE_STEPS = range(45, STEPS, 5)  # each place between two of the kept estimators, twice or so


def steps_with(delay, robots):
    """Each step's seconds, and the last map, where one reading in some steps is that late."""
    config, rng, seconds = windy(50), np.random.default_rng(0), []
    engine = config.build_engine(config.build_model())
    engine.step(
        0, Readings.of([]), [Status(f"r{i}", 0, True, "robot", 1, 1) for i in range(robots)]
    )
    arriving = {step: [] for step in range(STEPS)}
    for step in range(1, STEPS):
        for node, (x, y) in enumerate(rng.uniform(0, 5000, (NODES + 1, 2))):
            value = 20 + 5 * np.sin(x / 900) + rng.normal(0, 0.3)
            reading = Reading(f"n{node}", step + 0.5, x, y, value)
            if node < NODES:
                arriving[step].append(reading)
            elif step + LATE_BY in LATE_STEPS:
                arriving[step + delay].append(reading)
        taken = Readings.of(arriving[step])
        took, outcome = timed(lambda step=step, taken=taken: engine.step(step, taken))
        seconds.append(took)
    return np.r_[0, seconds], outcome.estimate


def late_reading():
    punctual = steps_with(0, 0)[1]
    for robots, case in ((30, "with 30 robots to plan for"), (0, "with nothing to plan")):
        seconds, estimate = steps_with(LATE_BY, robots)
        late, usual = np.median(seconds[LATE_STEPS]), np.median(np.delete(seconds, LATE_STEPS))
        gap = np.abs(np.r_[estimate.mean - punctual.mean, estimate.std - punctual.std]).max()
        yield Row(
            f"2,500 pixels, one reading 20 steps late, {case}",
            f"{late:.2f} s against {usual:.3f} s: {late / usual:.1f}×; the map within {gap:.0e}",
            "≤ 5×, the same map",
            late <= 5 * usual and gap < 1e-8,
        )


def placement():
    config = Path(__file__).parent.parent / "config.toml"
    flags = ["--config", config, "--zeta", "1.5", "--snapshots", "3"]
    command = [sys.executable, "-m", "fieldfleet", "place", *flags]
    seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True), 3)[0]
    case = "`place --zeta 1.5 --snapshots 3` on config.toml"
    yield Row(case, f"{seconds:.1f} s", "≤ 10 s", seconds <= 10)


def run():
    yield from late_reading()
    yield from placement()
