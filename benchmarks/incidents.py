"""Made-up events, with the sensor checks and without them, on the very same readings."""

from itertools import islice, product
from typing import NamedTuple

import numpy as np

from benchmarks.table import Row, config_from, in_parallel, rms
from fieldfleet.model.readings import Readings
from fieldfleet_sim.fast import orders_in
from fieldfleet_sim.incidents import Shape, added
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.truth import drawn_from
from fieldfleet_sim.world import Orders, World

SEEDS = range(20)
MEAN, STD = 20, 5
FIELD = {"mean": MEAN, "std": STD, "range": 400, "memory": 10, "noise_std": 0.5}
NO_CHECKS = {"outliers": False, "faults": False, "calibrate": False}
FLEETS = {
    "fixed": {"fixed": 30},
    "moving": {"buses": 8, "buoys": 4},
    "mixed": {"fixed": 15, "buses": 4, "buoys": 2, "robots": 1},
}
KINDS = ("release", "front", "source")
BEGINS, STEPS = 20, 70
SEEN_FROM = 3  # standard deviations that the event adds to a reading


def engine_with(sensors, limit):
    config = config_from(
        area={"bounds": [0, 0, 1600, 1600], "pixel": 100},
        field=FIELD,
        sensors=sensors,
        threshold={"limit": limit, "ahead": 1},
        clock={"late": 0},
    )
    return config.build_engine(config.build_model())


def fleet_of(fleet, seed, **more):
    nobody = dict.fromkeys(("robots", "buses", "buoys", "fixed"), 0)
    return SimSettings(**nobody | FLEETS[fleet] | more, obey_wanted=False, speed=200, seed=seed)


class Played(NamedTuple):
    alarm_steps: int  # without checks
    silenced: int  # of those
    errors: np.ndarray  # (steps, 2) RMSE with checks and without, once two sensors see it
    convicted: int


def play_event(kind, fleet, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind), list(FLEETS).index(fleet)])
    size, width = np.exp(rng.uniform(np.log([3, 50]), np.log([50, 800])))
    shape = Shape(BEGINS, size, width, int(rng.choice([1, 10, 30])), int(rng.integers(256)))
    limit = MEAN + STD * max(size / 2, 2.5)
    checked, plain = engine_with({}, limit), engine_with(NO_CHECKS, limit)
    grid = checked.model.grid
    extras = np.array(list(islice(added(kind, shape, grid, rng), STEPS)))
    frames = np.array(list(islice(drawn_from(checked.model, rng), STEPS))) + STD * extras
    world = World(checked.model, fleet_of(fleet, seed), iter(frames))
    outcome = checked.step(0, Readings.of([]), world.introduce(0.5).statuses)
    alarms, errors, convicted = [], [], set()
    for step, (frame, extra) in enumerate(zip(frames, extras, strict=True), 1):
        traffic = world.step(step, orders_in(outcome))
        taken = Readings.of(traffic.readings)
        outcome, other = checked.step(step, taken, traffic.statuses), plain.step(step, taken)
        alarms.append((outcome.exceedance.alarm, other.exceedance.alarm))
        convicted |= set(outcome.distrusted)
        if len(set(taken.node[extra[grid.site_at(taken.x, taken.y)] >= SEEN_FROM])) >= 2:
            errors.append([rms(each.estimate.mean - frame) for each in (outcome, other)])
    ours, theirs = np.array(alarms)[BEGINS:].T
    return Played(theirs.sum(), (theirs & ~ours).sum(), np.reshape(errors, (-1, 2)), len(convicted))


def play_lone_sensor(real, fleet, seed):
    """Whether a fixed node that reads high is rightly settled at the end, and in how many steps."""
    rng = np.random.default_rng([seed, real, list(FLEETS).index(fleet)])
    engine, size = engine_with({}, 1000), STD * np.exp(rng.uniform(np.log(8), np.log(50)))
    fixed = FLEETS[fleet].get("fixed", 1)
    frames = np.array(list(islice(drawn_from(engine.model, rng), STEPS)))
    world = World(engine.model, fleet_of(fleet, seed, robots=1, fixed=fixed), iter(frames))
    grid, node = engine.model.grid, world.nodes[-1]
    site = grid.site_at(*grid.coordinates(*node.place))
    frames[BEGINS:, site] += real * size
    outcome, settled = engine.step(0, Readings.of([]), world.introduce(0.5).statuses), []
    for step in range(1, STEPS + 1):
        traffic = world.step(step, orders_in(outcome))
        taken = Readings.of(traffic.readings)
        taken.value[taken.node == node.name] += (step > BEGINS and not real) * size
        outcome = engine.step(step, taken, traffic.statuses)
        confirmed = any(each.confirmed and site in each.sites for each in outcome.events)
        shown = outcome.estimate.mean[site] > MEAN + size / 2
        if real:
            settled.append(confirmed and shown and not outcome.distrusted)
        else:
            settled.append(outcome.distrusted == [node.name] and not (confirmed or shown))
    return settled[-1], int(np.argmax(settled[BEGINS:])) + 1


def play_turbulence(seed):
    """How much of a half that has turned wild the intervals hold, with checks and without."""
    rng, engines = (
        np.random.default_rng(seed),
        [engine_with(each, 1000) for each in ({}, NO_CHECKS)],
    )
    model, held = engines[0].model, []
    calm, extra = (np.array(list(islice(drawn_from(model, rng), BEGINS + 5))) for _ in range(2))
    west = model.grid.site_rows_cols[1] < model.grid.cols / 2
    calm[BEGINS:] += 5 * (extra[BEGINS:] - MEAN) * west
    world = World(model, fleet_of("fixed", seed), iter(calm))
    for step, frame in enumerate(calm):
        taken = Readings.of(world.step(step, Orders()).readings)
        ends = np.array([engine.catch_up(step, taken).estimate().interval() for engine in engines])
        held.append(((ends[:, 0] <= frame) & (frame <= ends[:, 1]))[:, west].mean(axis=1))
    return np.mean(held[BEGINS:], axis=0)


def rows():
    ours, plain = np.mean(in_parallel(play_turbulence, [(seed,) for seed in SEEDS]), axis=0)
    yield Row(
        "Half of the field turns five times wilder: the next five steps there",
        f"intervals hold {ours:.0%}, and {plain:.0%} with no checks",
    )
    for fleet in FLEETS:
        runs = in_parallel(play_event, list(product(KINDS, [fleet], SEEDS)))
        alarmed, silenced = (sum(each[index] for each in runs) for index in (0, 1))
        ratios = [rms(e.errors[:, 0]) / rms(e.errors[:, 1]) for e in runs if len(e.errors)]
        yield Row(
            f"Releases, fronts and sources of 3 to 50 σ, {fleet} fleet",
            f"the alarm is off in {silenced} of {alarmed:,} steps; RMSE {np.mean(ratios):.3f} × "
            f"that with no checks, {max(ratios):.2f} × at worst, and over 1.1 × in "
            f"{sum(ratio > 1.1 for ratio in ratios)} of {len(ratios)} runs; "
            f"{sum(each.convicted for each in runs)} nodes called faulty",
            "0; ≤ 1.1 ×",
            not silenced and max(ratios) <= 1.1,
        )
    for real, name in ((True, "a source"), (False, "a fault")):
        right, steps = np.transpose(
            in_parallel(play_lone_sensor, list(product([real], FLEETS, SEEDS)))
        )
        yield Row(
            f"A lone high sensor and one robot: {name}",
            f"settled rightly in {right.sum()} of {len(right)} runs, "
            f"after {np.median(steps):.0f} steps in the median",
            "≥ 95%",
            right.mean() >= 0.95,
        )
