from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.travel import settled_error
from fieldfleet.engine.events import Control, NoGo, Status, WindChange
from fieldfleet.model.readings import Readings
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.support import (
    NOTHING,
    box,
    config_of,
    engine_of,
    model_of,
    readings,
    robots,
    write_polygon,
)


def fleet(count, **more):
    return SimSettings(robots=count, buses=0, buoys=0, fixed=0, **more)


def drive(engine, outcome, steps, events=()):
    """Robots that go exactly where they are told."""
    for _ in range(steps):
        step, going = outcome.step + 1, [each for each in outcome.targets if not each.hold]
        taken = readings(*((each.node, step + 0.5, each.x, each.y, 20.0) for each in going))
        outcome, events = engine.step(step, taken, events), ()
        yield outcome


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    closed=st.sampled_from([0.1, 0.3, 0.45]),
    speed=st.sampled_from([40, 100, 170, 320, None]),
    planner=st.sampled_from(["greedy", "greedy", "greedy", "lawnmower", "random_walk", "parked"]),
    sample_every=st.sampled_from([None, 150]),
)
@pytest.mark.slow
def test_no_target_is_out_of_reach_no_way_is_forbidden_and_nobody_is_stranded(
    seed, closed, speed, planner, sample_every
):
    rng, model = np.random.default_rng(seed), model_of(9, memory="5s")
    mask = rng.random((9, 9)) > closed
    grid = model.grid.masked(mask)
    config = config_of(
        9,
        field={"memory": "5s"},
        planning={"planner": planner},
        travel={"sample_every": sample_every, "horizon": 3},
    )
    model, zone = config.build_model(grid), shapely.Point(rng.uniform(0, 900, 2)).buffer(60)
    terrain = replace(config.build_terrain(grid), no_go=(zone,))
    land = [
        shapely.box(100 * c, 800 - 100 * r, 100 * c + 100, 900 - 100 * r)
        for r, c in np.argwhere(~mask)
    ]
    forbidden = shapely.union_all([*land, zone])
    world = World(
        model, fleet(3, speed=speed, range=1500, charge_time=4, seed=seed), terrain=terrain
    )
    engine = config.build_engine(model, 0, terrain)
    for turn in fast.turns(world, engine, 30):
        for robot, target in zip(world.robots, turn.outcome.targets, strict=True):
            assert robot.battery > 0
            if not target.hold:
                way = shapely.LineString([grid.coordinates(*robot.place), *target.waypoints])
                assert way.length <= (speed or np.inf) * (1 + 1e-6)
                assert way.length == 0 or not way.intersects(forbidden)
                assert target.waypoints[-1] == (target.x, target.y)
    region = ndimage.label(engine.dispatcher.roads.passable.reshape(9, 9))[0]
    for robot in world.robots:
        assert (
            region[tuple(np.rint(robot.place).astype(int))] == region[tuple(robot.home.astype(int))]
        )


@pytest.mark.parametrize(("speed", "steps"), [(150, 28), (40, 90)])
def test_a_robot_sets_out_round_a_wall_for_an_unknown_region_beyond_its_horizon(
    tmp_path, speed, steps
):
    wall = write_polygon(tmp_path / "wall.json", box(1000, 0, 1100, 700))
    area, field = {"bounds": [0, 0, 2600, 1000]}, {"memory": "10h", "range": 300}
    engine = engine_of(area=area, field=field, travel={"no_go": wall, "horizon": 3})
    west = [("bus", 0.5, x, y, 20.0) for x in range(50, 2000, 100) for y in range(50, 1000, 100)]
    first = engine.step(0, readings(*west), robots((250, 150), speed=speed))
    assert max(outcome.targets[0].x for outcome in drive(engine, first, steps)) > 2100


def test_robots_that_start_together_spread_out():
    engine = engine_of(20)
    *_, last = drive(engine, engine.step(0, NOTHING, robots(*[(1000, 1000)] * 4, speed=150)), 6)
    places = [shapely.Point(each.x, each.y) for each in last.targets]
    assert min(a.distance(b) for a in places for b in places if a is not b) > 500


def test_a_slow_robot_keeps_its_heading():
    engine = engine_of()
    outcomes = drive(engine, engine.step(0, NOTHING, robots((50, 50), speed=10)), 9)
    moves = np.diff([(each.targets[0].x, each.targets[0].y) for each in outcomes], axis=0)
    assert np.linalg.norm(moves.sum(axis=0)) == pytest.approx(80)


def test_a_price_on_distance_saves_travel():
    def travelled(price):
        engine = engine_of(12, field={"memory": "20s"}, travel={"price": price})
        world = World(engine.model, fleet(3, speed=300))
        fast.run(world, engine, 20)
        return sum(robot.travelled for robot in world.robots)

    assert travelled(3) < travelled(0) / 2


@pytest.mark.slow
def test_planning_for_readings_on_the_way_makes_more_of_them():
    def claimed(travel):
        engine = engine_of(16, field={"memory": "10s", "range": 250}, travel=travel)
        return fast.run(
            World(engine.model, fleet(2, speed=500, sample_every=160)), engine, 25
        ).claimed_rmse

    assert claimed({"sample_every": 160}) < claimed({})


def test_robots_that_are_not_needed_hold_even_with_a_speed_limit():
    engine = engine_of(planning={"max_mse": 1800})
    outcome = engine.step(0, NOTHING, robots(*[(x, 500) for x in range(50, 1000, 150)], speed=200))
    assert 0 < sum(not each.hold for each in outcome.targets) == outcome.certificate.sensors < 5
    assert outcome.certificate.met


def test_a_robot_goes_home_charges_and_returns_to_work():
    engine = engine_of(field={"memory": "5s"})
    world = World(engine.model, fleet(1, speed=150, range=2500, charge_time=5))
    states = [turn.outcome.states["robot-000"] for turn in fast.turns(world, engine, 45)]
    changes = [later for earlier, later in pairwise(states) if later != earlier]
    assert changes[changes.index("charging") + 1] == "active"
    assert world.robots[0].travelled > 2500


@pytest.mark.parametrize("fault", ["silent", "stuck"])
def test_a_broken_robot_is_noticed_and_not_counted_on(fault):
    engine = engine_of(field={"memory": "20s"})
    world = World(engine.model, fleet(3, speed=200, breakdowns=1, breakdown=fault, gps_std=5))
    *_, last = fast.turns(world, engine, 14)
    assert list(last.outcome.states.values()) == [fault, "active", "active"]
    assert last.outcome.certificate.sensors == 2
    world.robots[0].breaks_at = np.inf
    for step in range(15, 30):
        traffic = world.step(step, fast.orders_in(last.outcome))
        last = last._replace(
            outcome=engine.step(step, Readings.of(traffic.readings), traffic.statuses)
        )
    assert last.outcome.states["robot-000"] == "active"


@pytest.mark.slow
def test_the_fleet_closes_ranks_when_a_third_of_it_fails():
    assert settled_error(3, 1, 0, 10, 80) <= 1.1 * settled_error(2, 0, 0, 10, 80)


@pytest.mark.slow
def test_lost_and_late_messages_leave_the_error_bars_honest():
    engine = engine_of(field={"memory": "10s"})
    score = fast.run(World(engine.model, fleet(3, speed=200, loss=0.2, delay_steps=3)), engine, 150)
    assert score.readings < 0.8 * 3 * 150
    assert score.rmse == pytest.approx(score.claimed_rmse, rel=0.1)


def test_a_robot_outside_the_area_is_led_back_in():
    engine = engine_of()
    first = engine.step(0, NOTHING, robots((-350, 550), speed=150))
    assert (first.states["r0"], first.targets[0].x, first.targets[0].y) == ("astray", -200, 550)
    assert [each.states["r0"] for each in drive(engine, first, 3)] == ["astray", "astray", "active"]


def test_an_operator_can_pause_recall_and_resume():
    engine = engine_of(fleet={"home": {"x": 50, "y": 50}})
    outcome = engine.step(0, NOTHING, [*robots((950, 950), (50, 950)), Control(0.5, "pause")])
    assert [each.hold for each in outcome.targets] == [True, True]
    (outcome,) = drive(engine, outcome, 1, [Control(1.5, "recall", "r1")])
    assert [(each.hold, each.x, each.y) for each in outcome.targets] == [
        (True, 950, 950),
        (False, 50, 50),
    ]
    (outcome,) = drive(engine, outcome, 1)
    assert (outcome.targets[1].hold, outcome.states["r1"]) == (True, "recalled")
    (outcome,) = drive(engine, outcome, 1, [Control(3.5, "resume")])
    assert set(outcome.states.values()) == {"active"}


def test_a_new_no_go_zone_is_left_and_then_avoided_until_it_is_lifted():
    engine, east = engine_of(), shapely.box(300, 0, 1000, 1000)
    first = engine.step(0, NOTHING, [*robots((850, 550)), NoGo(0.5, "race", east)])
    outcomes = [first, *drive(engine, first, 5)]
    assert max(each.targets[0].x for each in outcomes) < 300
    (lifted,) = drive(engine, outcomes[-1], 1, [NoGo(6.5, "race", None)])
    assert lifted.targets[0].x > 300


def test_a_drone_may_cross_what_is_not_mapped(tmp_path):
    rings = {
        "type": "MultiPolygon",
        "coordinates": [[box(0, 0, 200, 200)], [box(700, 0, 1000, 300)]],
    }
    (tmp_path / "ponds.json").write_text(str(rings).replace("'", '"'))
    area = {"bounds": None, "polygon": tmp_path / "ponds.json"}
    boat, drone = (
        engine_of(area=area, travel={"area": name}).step(0, NOTHING, robots((50, 50))).targets[0].x
        for name in ("field", "anywhere")
    )
    assert boat < 200 < 700 < drone


def test_a_change_of_wind_carries_the_map_from_the_next_step_on():
    engine = engine_of(field={"memory": "inf"})
    engine.step(0, readings(("a", 0.5, 250, 550, 40.0)), [WindChange(0.5, (200, 0))])
    assert engine.step(2, NOTHING, [WindChange(2.5, None)]).estimate.mean.argmax() == 46
    assert engine.step(9, NOTHING).estimate.mean.argmax() == 46


def test_speed_is_in_true_metres_on_earth():
    engine = engine_of(area={"crs": "EPSG:4326", "bounds": [10, 70, 10.1, 70.02], "pixel": 200})
    target = engine.step(0, NOTHING, [Status("r", 0.5, True, "robot", 10.01, 70.01, 90)]).targets[0]
    ends = engine.model.grid.projection.points([10.01, target.x], [70.01, target.y])
    assert np.linalg.norm(ends[1] - ends[0]) == pytest.approx(90, rel=1e-4)


@pytest.mark.parametrize("area", [{}, {"crs": "EPSG:32631"}], ids=["local", "projected"])
def test_wild_positions_and_speeds_do_not_stop_a_step(area):
    config, rng = config_of(4, area=area), np.random.default_rng(0)
    places, speeds = [1, 1, 150, 350, -1e7, 2e7, 1e9, 1e15], [None, None, 0, 5e-324, 1e-9, 1, 1e15]
    for _ in range(20):
        engine = config.build_engine(config.build_model())
        for step in range(5):
            x, y, *home = rng.choice(places, 4).tolist()
            speed = rng.choice(speeds)
            status = Status("a", step + 0.2, True, "robot", x, y, speed, home=tuple(home))
            taken = readings(("a", step + 0.7, *rng.choice(places, 2), 20))
            for target in engine.step(step, taken if step % 2 else NOTHING, [status]).targets:
                assert np.isfinite([target.x, target.y]).all()
