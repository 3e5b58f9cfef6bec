"""Robots that must keep apart, in a channel too narrow to pass in."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

from fieldfleet.engine.events import Control
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.support import NOTHING, config_of

APART = 15
WEST, EAST, CHANNEL = (0, 0, 120, 120), (280, 0, 400, 120), (100, 52, 300, 68)


def meet(boxes, starts, homes, protocol, steps=60):
    """Recalls them all. Returns the step by which they are home, the way of each, and the gap."""
    config = config_of(clock={"step": 1, "late": 1}, travel={"separation": APART})
    grid = Grid.from_polygon(shapely.union_all([shapely.box(*each) for each in boxes]), 30)
    model = config.build_model(grid)
    fleet = {"robots": len(starts), "buses": 0, "buoys": 0, "fixed": 0, "speed": 40}
    world = World(
        model, SimSettings(**fleet, protocol=protocol), terrain=config.build_terrain(grid)
    )
    for robot, start in zip(world.robots, starts, strict=True):
        robot.place = np.array(grid.row_col(*start), float)
        robot.track = [robot.place]
    hello = [replace(s, home=h) for s, h in zip(world.introduce(0.5).statuses, homes, strict=True)]
    engine = config.build_engine(model)
    orders = fast.orders_in(engine.step(0, NOTHING, [*hello, Control(0.5, "recall")]))
    for step in range(1, steps):
        traffic = fast.steered(world, engine, step, orders)
        outcome = engine.step(step, Readings.of(traffic.readings), traffic.statuses)
        orders.targets |= {each.node: each for each in outcome.targets}
        places = np.array([grid.coordinates(*each.place) for each in world.robots])
        if np.linalg.norm(places - homes, axis=1).max() < 8:
            break
    assert world.logbook.aground == 0
    return step, [each.travelled for each in world.robots], world.logbook.closest


@pytest.mark.parametrize("protocol", ["finishes", "switches", "reports", "counts"])
def test_one_backs_out_and_waits_while_the_other_goes_through(protocol):
    step, ways, closest = meet(
        [WEST, EAST, CHANNEL], [(250, 60), (150, 60)], [(20, 20), (380, 20)], protocol
    )
    assert step < 30
    assert ways[0] < 270  # it has 240 m to go, and never turns back
    assert ways[1] < 520  # out by at most 110 m and back, and its own 240 m
    assert closest > 0.9 * APART


@pytest.mark.parametrize("protocol", ["finishes", "counts"])
def test_one_that_is_cornered_in_a_dead_end_goes_first(protocol):
    step, _, closest = meet(
        [WEST, CHANNEL], [(150, 60), (250, 60)], [(292, 60), (20, 20)], protocol
    )
    assert step < 40
    assert closest > 0.9 * APART


@pytest.mark.slow
def test_two_pairs_get_past_each_other():
    starts = [(250, 60), (150, 60), (275, 60), (125, 60)]
    homes = [(20, 20), (380, 20), (20, 100), (380, 100)]
    step, _, closest = meet([WEST, EAST, CHANNEL], starts, homes, "counts")
    assert step < 45
    assert closest > 0.9 * APART
