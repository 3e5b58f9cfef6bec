"""One fleet for several quantities: the plan, links on real data, the cost, and kills."""

import csv
import io
import random
import signal
import time
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.restarts import Site
from benchmarks.table import Row, config_from, data, in_parallel, rms
from fieldfleet.engine.casebook import Casebook
from fieldfleet.files.columns import TableSettings
from fieldfleet.learning.validation import Z90
from fieldfleet.model.readings import steps_of
from fieldfleet.service.export import export_readings
from fieldfleet.service.quantity_recordings import Recordings, believed_tables
from fieldfleet.service.recordings import replayed
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World

AREA = {"bounds": [0, 0, 2000, 2000], "pixel": 100}
# Broad and brief, against narrow and lasting.
UNLIKE = {
    "a": {"mean": 20, "std": 2, "range": 900, "kernel": "matern", "memory": 150, "noise_std": 0.1},
    "b": {"mean": 500, "std": 80, "range": 250, "memory": "3h", "noise_std": 4},
}
ROBOTS, STEPS, SEEDS = 6, 60, 6
PLANS = {
    "joint": {"a": 1, "b": 1},
    "for the first alone": {"a": 1, "b": 0},
    "for the second alone": {"a": 0, "b": 1},
    "split fleet": {"a": 1, "b": 1},
}


def weighted_error(plan, seed, steps=STEPS):
    """The mean of the real squared errors, each over its own variance."""
    weights = PLANS[plan]
    quantities = {n: {"field": UNLIKE[n], "weight": weights[n], "link": False} for n in UNLIKE}
    config = config_from(area=AREA, clock={"step": 60}, quantity=quantities)
    models = config.build_models()
    fleet = SimSettings(robots=ROBOTS, buses=0, buoys=0, fixed=0, speed=8, seed=seed)
    world = (_Split if plan == "split fleet" else World)(models, fleet)
    *_, last = fast.turns(world, config.build_engine(models), steps)
    return sum((last.scores[n].rmse / UNLIKE[n]["std"]) ** 2 for n in UNLIKE) / len(UNLIKE)


class _Split(World):
    """Each robot declares one probe, and yet reads both."""

    def _status(self, node, time):
        status = super()._status(node, time)
        half = ("a",) if int(node.name[-3:]) < ROBOTS / 2 else ("b",)
        return replace(status, quantities=half)


def plans():
    jobs = [(plan, seed) for plan in PLANS for seed in range(SEEDS)]
    errors = dict(
        zip(PLANS, np.reshape(in_parallel(weighted_error, jobs), (-1, SEEDS)), strict=True)
    )
    joint, *others = (each.mean() for each in errors.values())
    return Row(
        "Two unlike quantities, six robots: weighted error",
        ", ".join(f"{plan} {each.mean():.3f}" for plan, each in errors.items()),
        "joint is the lowest",
        joint < min(others),
    )


def delhi():
    config = config_from()
    settings = TableSettings(value="pm10,pm2_5")
    file = data("mobile/delhi_bus_pm_2020-11-26.csv")
    return Recordings.of(believed_tables([file], config, settings), config)


def carried_by(buses):
    """PM2.5's squared errors at the other buses, alone and linked, and how often intervals hold."""
    both = delhi()
    grid, seconds, readings = both.grid, both.config.clock.step, both.readings
    carried = np.isin(readings["pm2_5"].node, buses)
    asked = readings["pm2_5"].where(~carried)
    readings["pm2_5"] = readings["pm2_5"].where(carried)
    models = {name: each.fit(part=readings[name]).model for name, each in both.each.items()}
    steps, sites = steps_of(asked.time, seconds), grid.site_at(asked.x, asked.y)
    found = []
    for names in (["pm2_5"], ["pm10", "pm2_5"]):
        guess, held = np.full((2, len(steps)), np.nan)
        books = {name: Casebook() for name in names}
        for states in replayed(both.config, {n: models[n] for n in names}, readings, books):
            state = states["pm2_5"]
            rows = steps == state.step
            there = state.estimate().at(sites[rows])
            centre, spread = there.latent or (there.mean, there.std)
            missed = np.abs(state.model.latent(asked.value[rows]) - centre)
            guess[rows] = there.mean
            held[rows] = missed <= Z90 * np.sqrt(spread**2 + state.reading_variance)
        known = np.isfinite(guess)
        found += [rms((guess - asked.value)[known]), held[known].mean()]
    return found


def links():
    buses = sorted(set(delhi().readings["pm2_5"].node))
    trios = random.Random(0).sample(list(combinations(buses, 3)), 8)
    alone, held_alone, linked, held = np.transpose(in_parallel(carried_by, [(e,) for e in trios]))
    gains = 1 - linked / alone
    return Row(
        "Delhi, PM10 on ten buses and PM2.5 on three: PM2.5 at the others",
        f"RMSE {linked.mean():.1f} against {alone.mean():.1f} alone: {gains.mean():.0%} less "
        f"({gains.min():.0%} to {gains.max():.0%}); intervals hold {held.mean():.1%} "
        f"({held.min():.0%} to {held.max():.0%}), and {held_alone.mean():.1%} alone",
        "≥ 20% less; 87–93%",
        gains.mean() >= 0.2 and 0.87 <= held.mean() <= 0.93,
    )


def step_seconds(count, steps=30):
    """The median step, and in how many of them any link was in use."""
    field = {"mean": 20, "std": 5, "range": 700, "memory": "30m", "noise_std": 0.2, "wind": [1, 0]}
    config = config_from(
        area={"bounds": [0, 0, 5000, 5000], "pixel": 100},
        clock={"step": 60},
        quantity={f"q{index}": {"field": field} for index in range(count)},
    )
    models = config.build_models()
    engine, took, linked = config.build_engine(models), [], 0
    step = engine.step

    def timed_step(*arguments):
        began = time.perf_counter()
        outcome = step(*arguments)
        took.append(time.perf_counter() - began)
        return outcome

    engine.step = timed_step
    for turn in fast.turns(World(models, SimSettings(robots=10, buses=10)), engine, steps):
        linked += any(each.link for each in turn.outcome.each)
    return float(np.median(took)), linked


def cost():
    (one, _), (four, linked) = step_seconds(1), step_seconds(4)
    return Row(
        "Four unrelated quantities against one, 2,500 pixels: the whole step",
        f"{four:.2f} s against {one:.2f} s: {four / one:.1f} ×; a link in {linked} of 30 steps",
        "≤ 5 ×",
        four <= 5 * one,
    )


def through_kills(directory, kills, messages):
    """How many values were sent, lost, and stored twice."""
    names, fate = ("temp", "oxygen", "turbidity"), random.Random(0)
    field = {"mean": 20, "std": 5, "range": 400, "memory": "10m", "noise_std": 0.1}
    quantities = {name: {"field": field} for name in names}
    sent = Counter()
    with Site(directory, field=None, quantity=quantities, clock={"mode": "wall"}) as site:
        for number in range(kills * messages):
            values = {name: fate.gauss(20, 5) for name in fate.sample(names, fate.randint(1, 3))}
            message = {"values": values, "x": fate.uniform(1, 999), "y": 500, "id": str(number)}
            last = site.peer.send(f"nodes/n{number % 7}/reading", message)
            sent.update((str(number), name) for name in values)
            if number % messages == messages // 2:
                last.wait_for_publish(10)
                site.web.process.send_signal(signal.SIGKILL)
                site.web.process.wait()
            elif number % messages == messages * 3 // 4:
                site.start()
        site.settle()
        export_readings(directory / "state", out := io.StringIO())
    rows = csv.DictReader(io.StringIO(out.getvalue()))
    stored = Counter((row["id"], row["quantity"]) for row in rows)
    return sent.total(), (sent - stored).total(), (stored - sent).total()


def kills():
    with TemporaryDirectory() as directory:
        sent, lost, twice = through_kills(Path(directory), 20, 2000)
    case = f"20 kill -9s during {sent:,} values of three quantities"
    return Row(case, f"{lost} lost, {twice} twice", "0, 0", not (lost or twice))


def run():
    for part in (plans, links, cost, kills):
        yield part()
