"""Vehicles that take time to move, on random waters, judged by the tracks that they drove."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely

from benchmarks.table import Row, config_from, in_parallel
from fieldfleet.engine.events import Control
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World

PROTOCOLS = ("finishes", "switches", "reports", "counts")
STEP, SPEED, SIDE, PIXEL = 60, 4.0, 1200, 100
FIELD = {"std": 1, "range": 400, "memory": 20 * STEP, "noise_std": 0.1}
FLAWS = {"turning_radius": 2, "current": (0.3, -0.2), "gps_std": 0.7, "latency": 4, "loss": 0.03}
CLEARANCE = 8


def strip(rng, start, length, width):
    turn = rng.uniform(0, 2 * np.pi)
    end = start + length * np.array([np.cos(turn), np.sin(turn)])
    return shapely.LineString([start, end]).buffer(width / 2, cap_style="flat")


def random_waters(rng):
    """A lake with islands and spits, a pond at the end of a winding channel, and thin zones."""
    lake = shapely.box(0, 0, 0.6 * SIDE, SIDE)
    for _ in range(3):
        lake -= shapely.Point(rng.uniform(0, SIDE, 2) * (0.6, 1)).buffer(rng.uniform(15, 90), 4)
        shore = lake.envelope.exterior.interpolate(rng.random(), normalized=True)
        lake -= strip(rng, np.array(shore.coords[0]), rng.uniform(200, 500), rng.uniform(1, 60))
    pond = shapely.box(0.85 * SIDE, 0.3 * SIDE, SIDE, 0.7 * SIDE)
    bends = np.column_stack([np.linspace(0.55, 0.9, 4), [*rng.uniform(0.2, 0.8, 3), 0.5]]) * SIDE
    channel = shapely.LineString(bends).buffer(rng.uniform(14, 30), 2)
    zones = [strip(rng, rng.uniform(0, 0.6 * SIDE, 2), 350, rng.uniform(0.5, 20)) for _ in range(2)]
    return shapely.union_all([lake, pond, channel]), zones


def setting(seed, travel=None):
    outline, zones = random_waters(np.random.default_rng(seed))
    config = config_from(
        field=FIELD,
        clock={"step": STEP, "late": STEP},
        travel={"clearance": CLEARANCE, "horizon": 3} | (travel or {}),
    )
    grid = Grid.from_polygon(outline, PIXEL)
    terrain = replace(config.build_terrain(grid), no_go=tuple(zones))
    return config, config.build_model(grid), terrain, outline.difference(shapely.union_all(zones))


class Voyage(NamedTuple):
    aground: float  # metres
    stranded: int  # robots that did not get home when recalled
    under_way: float
    closest: float
    tracks: list


def voyage(seed, protocol, steps=25, robots=2, travel=None, **more):
    """With a pause and restarts of the daemon on the way, and a recall at the end."""
    rng, (config, model, terrain, water) = np.random.default_rng([seed, 1]), setting(seed, travel)
    fleet = {"robots": robots, "buses": 0, "buoys": 0, "fixed": 0, "speed": SPEED, "seed": seed}
    flaws = FLAWS | {"speed_factor": rng.uniform(0.5, 1.2), "protocol": protocol}
    world = World(model, SimSettings(**fleet | flaws | more), terrain=terrain)
    engine, heard, tracks = config.build_engine(model, 0, terrain), [], []
    world.logbook.on_track = tracks.append
    hello = world.introduce(STEP / 2).statuses
    orders = fast.orders_in(engine.step(0, Readings.of([]), hello))
    pause = int(rng.integers(3, steps - 4))
    commands = {pause: "pause", pause + 1: "resume", steps: "recall"}
    for step in range(1, 4 * steps):
        helm = engine.dispatcher.helm
        if step in commands:
            heard = [Control(step * STEP, commands[step])]
            helm.post(heard, Readings.of([]))
            orders.targets |= {each.node: each for each in helm.react(step * STEP)}
        traffic = fast.steered(world, engine, step, orders)
        if rng.random() < 0.15:
            saved, engine = helm.saved(), config.build_engine(model, step, terrain)
            known = [replace(each, x=None, y=None) for each in hello]
            engine.dispatcher.helm.post([*known, *heard], Readings.of([]))
            engine.dispatcher.helm.restore(saved)
            engine.posts_to_helm = False
        outcome = engine.step(step, Readings.of(traffic.readings), traffic.statuses)
        orders.targets |= {each.node: each for each in outcome.targets}
        if step == steps - 1:
            report = world.logbook.report()
        away = [each.roads.length(each.place, each.home) > 40 for each in world.robots]
        if step >= steps and not any(away):
            break
    lines = [shapely.linestrings(*model.grid.coordinates(*each.T)) for each in tracks]
    aground = sum(each.difference(water).length for each in lines)
    return Voyage(aground, sum(away), report["under_way"], report["closest"], lines)


def error_with(seed, protocol, steps=60, link=None):
    """RMSE and the share of time under way. Ideal robots arrive at once, at the same true speed."""
    config, model, terrain, _ = setting(seed)
    fleet = {"robots": 3, "buses": 0, "buoys": 0, "fixed": 0, "seed": seed, "speed": 0.75 * SPEED}
    if protocol != "instant":
        fleet |= FLAWS | {"speed": SPEED, "speed_factor": 0.75, "protocol": protocol}
    world = World(model, SimSettings(**fleet | (link or {})), terrain=terrain)
    score = fast.run(world, config.build_engine(model, 0, terrain), steps)
    return score.rmse, world.logbook.report()["under_way"] or 1.0


def run():
    seeds = range(6)
    ideal = np.mean([e[0] for e in in_parallel(error_with, [(s, "instant") for s in seeds])])
    for protocol in PROTOCOLS:
        rmse, share = np.mean(in_parallel(error_with, list(product(seeds, [protocol]))), axis=0)
        prompt = [(seed, protocol, 60, {"latency": 0, "loss": 0}) for seed in seeds[:2]]
        at_best = np.mean([each[1] for each in in_parallel(error_with, prompt)])
        runs = in_parallel(voyage, list(product(range(100, 120), [protocol])))
        aground, stranded = (sum(each[index] for each in runs) for index in (0, 1))
        yield Row(
            f"Robots of the kind `{protocol}`",
            f"under way {share:.1%} of the time ({at_best:.1%} on a link with no delay or loss); "
            f"RMSE {rmse / ideal:.2f} × that of ideal ones; "
            f"{aground:.0f} m aground and {stranded} stranded in {len(runs)} voyages",
            "≥ 90%; ≤ 1.1 ×; 0, 0",
            share >= 0.9 and rmse <= 1.1 * ideal and not (aground or stranded),
        )
