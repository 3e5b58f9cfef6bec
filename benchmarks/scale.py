"""Speed, memory and accuracy of the three beliefs, from a pond to a country."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from distributed import Client
from filterpy.kalman import KalmanFilter

from benchmarks.table import LAYERS, Row, config_from, in_parallel, timed
from fieldfleet.engine.events import Status
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.model.readings import Reading, Readings
from fieldfleet.service.embedded import free_port
from fieldfleet_sim.scoring import Score
from fieldfleet_sim.truth import drawn_from


def windy(side, layers=(), **belief):
    """Pixels of 100 m, a range of 10 of them, and a wind of 0.7 and 0.3 a step."""
    area = {"bounds": [0, 0, 100 * side, 100 * side], "pixel": 100}
    field = {"mean": 20, "std": 5, "range": 1000, "memory": 30, "wind": [70, 30], "noise_std": 0.3}
    field["layer"] = list(layers)
    return config_from(area=area, field=field, belief=belief, sensors={"calibrate": False})


def filter_seconds():
    """A predict and an update of 30 readings on 2,500 pixels: ours, and FilterPy's."""
    seen = Observations.merged(np.arange(30) * 83, 25.0, 0.09)
    belief = DenseBelief.prior(windy(50).build_model()).update(seen)
    transition, theirs = belief.transitions.into(0, None), KalmanFilter(2500, 30)
    theirs.F, theirs.Q = transition.operator.left(np.eye(2500)), transition.noise
    theirs.P, theirs.H, theirs.R = (
        belief.moving_covariance.copy(),
        np.eye(2500)[seen.sites],
        0.09 * np.eye(30),
    )
    ours = timed(lambda: belief.predict().update(seen), 15)[0]
    return ours, timed(lambda: (theirs.predict(), theirs.update(seen.values - 20)), 3)[0]


def whole_steps(side, robots=0, passing=0, steps=8, warm_up=0, fixed_rank=None):
    """Median seconds a step once the rank is full, and the process's peak bytes."""
    layered = {"layers": LAYERS, "rank": fixed_rank, "patterns": fixed_rank} if fixed_rank else {}
    config = windy(side, readings_per_step=robots + passing, **layered)
    model, rng, seconds = config.build_model(), np.random.default_rng(0), []
    engine = config.build_engine(model)
    outcome = engine.step(
        0, Readings.of([]), [Status(f"r{i}", 0, True, "robot", 1, 1) for i in range(robots)]
    )
    for step in range(1, warm_up + steps + 1):
        places = [(t.node, t.x, t.y) for t in outcome.targets]
        places += [(f"bus{i}", *rng.uniform(0, 100 * side, 2)) for i in range(passing)]
        taken = Readings.of(
            [
                Reading(n, step + 0.5, x, y, 20 + 5 * np.sin(x / 900) + rng.normal(0, 0.3))
                for n, x, y in places
            ]
        )
        took, outcome = timed(lambda step=step, taken=taken: engine.step(step, taken))
        seconds.append(took)
    return float(np.median(seconds[warm_up:])), peak_bytes()


def peak_bytes():
    """Of this process alone. getrusage would count the peak of the one that started it."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def alone(*arguments):
    """In a process of its own, so that the peak memory is its own."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(whole_steps, arguments)


def mapped(config, readings, steps):
    """The score of random readings of a drawn field, the last estimate, and each step's seconds."""
    model, rng, score, seconds = config.build_model(), np.random.default_rng(1), Score(), []
    engine = config.build_engine(model)
    for step, frame in enumerate(islice(drawn_from(model, np.random.default_rng(0)), steps)):
        sites = rng.integers(model.grid.sites, size=readings)
        rows = zip(*model.grid.centres(sites), rng.normal(frame[sites], 0.3), strict=True)
        taken = Readings.of([Reading("n", step + 0.5, *row) for row in rows])
        took, state = timed(lambda step=step, taken=taken: engine.catch_up(step, taken))
        seconds.append(took)
        score.add(frame, state.estimate(), model.mean, readings)
    return score, state.estimate(), seconds


def accuracy(kind, readings):
    score = mapped(windy(60, kind=kind, readings_per_step=readings), readings, 60)[0]
    return score.rmse, score.coverage90


@contextmanager
def dask_cluster(workers):
    """Yields the scheduler's address and the workers' processes, all on loopback."""
    address, environment = (
        f"tcp://127.0.0.1:{free_port()}",
        os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = ["dask_scheduler", "--host", "127.0.0.1", "--port", address.split(":")[2], *quiet]
    worker = [
        "dask_worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        *quiet,
    ]
    with ExitStack() as running:
        processes = []
        for name, *flags in [scheduler, *[worker] * workers]:
            command = [sys.executable, "-m", f"distributed.cli.{name}", *flags]
            processes.append(
                running.enter_context(
                    subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
                )
            )
            running.callback(processes[-1].kill)
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, 60)
        yield address, processes[1:]


def on_dask(workers):
    with dask_cluster(workers) as (address, _):
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        config = windy(200, scheduler=address, readings_per_step=1600)
        _, estimate, seconds = mapped(config, 1600, 8)
        traffic = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent) / 8
        for cluster in config.clusters().values():
            cluster.close()
    return estimate, float(np.median(seconds[3:])), traffic


def layered_growth():
    small, large = (alone(side, 100, 0, 6, 8, 256) for side in (100, 316))
    time_ratio, memory_ratio = np.divide(large, small)
    return Row(
        "Four layers at rank 256 with 256 patterns, 100 robots: 99,856 pixels against 10,000",
        f"{large[0]:.2f} s against {small[0]:.2f} s: {time_ratio:.1f}×; "
        f"{large[1] / 1e9:.2f} GB against {small[1] / 1e9:.2f} GB: {memory_ratio:.1f}×",
        "≤ 12× each",
        max(time_ratio, memory_ratio) <= 12,
    )


def against_filterpy():
    """In five rounds that take turns, as the machine's speed drifts."""
    rounds = np.array([(*filter_seconds(), alone(50, 30, 0, 15, 2)[0]) for _ in range(5)])
    ours, theirs, whole = rounds.T
    for case, seconds, factor in (
        ("2,500 pixels, 30 readings, wind: dense filter step", ours, 15),
        ("The same, whole step with planning", whole, 15),
        ("10,000 pixels, 50 robots, whole step", alone(100, 50, 0, 8, 16)[0], 3),
    ):
        least, usual, most = np.quantile(theirs / seconds, [0, 0.5, 1])
        yield Row(
            case,
            f"{np.median(seconds):.3f} s against FilterPy's {np.median(theirs):.2f} s: "
            f"{usual:.1f}× ({least:.1f} to {most:.1f})",
            f"≥ {factor}×",
            usual >= factor,
        )


def run():
    yield from against_filterpy()
    before = None
    for side in (100, 316, 1000):
        config = windy(side)
        rank = Sizing.of(config.build_model(), config.belief).rank
        now = alone(side, 100, 0, 4, rank // 100 + 1)
        measured, met = f"{now[0]:.2f} s, {now[1] / 1e9:.2f} GB", None
        if before:
            time_ratio, memory_ratio = np.divide(now, before)
            measured += f": {time_ratio:.1f}× and {memory_ratio:.1f}× the row above"
            met = time_ratio <= 15 and memory_ratio <= 12 and now[1] < 8e9
        yield Row(
            f"{side**2:,} pixels, 100 robots, rank {rank}",
            measured,
            "≤ 15×, ≤ 12×, < 8 GB" * bool(before),
            met,
        )
        before = now
    yield layered_growth()
    cases = [("low_rank", 30, 0.02), ("tiled", 150, 0.05)]
    scores = in_parallel(
        accuracy, [(each, readings) for kind, readings, _ in cases for each in ("dense", kind)]
    )
    for (kind, readings, limit), dense, other in zip(cases, scores[::2], scores[1::2], strict=True):
        excess = other[0] / dense[0] - 1
        measured = f"RMSE {excess:+.2%}; intervals hold {other[1]:.1%} against {dense[1]:.1%}"
        met = excess <= limit and abs(other[1] - dense[1]) <= 0.02
        yield Row(
            f"{kind} against dense: 3,600 pixels, {readings} readings",
            measured,
            f"≤ +{limit:.0%}",
            met,
        )
    seconds, peak = alone(500, 0, 10_000, 2, 3)
    yield Row(
        "250,000 pixels, 10,000 readings a step, tiled",
        f"{seconds:.1f} s, {peak / 1e9:.1f} GB",
        "< 60 s",
        seconds < 60,
    )
    (_, one, _), (remote, two, traffic) = on_dask(1), on_dask(2)
    gap = np.abs(remote.mean - mapped(windy(200, readings_per_step=1600), 1600, 8)[1].mean).max()
    yield Row(
        "Dask, two workers against one: 40,000 pixels, 1,600 readings",
        f"{two:.2f} s against {one:.2f} s: {one / two:.2f}×; {traffic / 1e6:.1f} MB a step; "
        f"within {gap:.0e} of the map in one process",
        "≥ 1.5×, the same map",
        one >= 1.5 * two and gap < 0.01,
    )
