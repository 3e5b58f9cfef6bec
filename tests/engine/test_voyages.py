"""Robots that take time to move."""

import json

import numpy as np
import pytest
import shapely

from benchmarks.voyages import PROTOCOLS, error_with, voyage
from fieldfleet.engine.events import Control, NoGo, Status
from fieldfleet.wire.scene import scene_document
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.support import NOTHING, engine_of, readings, robots


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("seed", [8, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3))])
def test_no_track_is_on_land_or_in_a_zone_and_no_robot_is_stranded(seed, protocol):
    sailed = voyage(seed, protocol, steps=16)
    assert sum(each.length for each in sailed.tracks) > 2000
    assert (sailed.aground, sailed.stranded) == (0, 0)


@pytest.mark.slow
def test_the_simulator_catches_a_boat_that_turns_too_wide_for_the_clearance():
    assert voyage(0, "counts", steps=10, turning_radius=60).aground > 0


@pytest.mark.parametrize("protocol", ["finishes", "counts"])
@pytest.mark.slow
def test_robots_keep_their_separation(protocol):
    sailed = voyage(0, protocol, steps=14, robots=4, travel={"separation": 80})
    assert sailed.closest > 70
    assert (sailed.aground, sailed.stranded) == (0, 0)


def test_a_robot_that_counts_its_waypoints_is_never_idle():
    assert error_with(1, "counts", 15)[1] > 0.97


@pytest.mark.parametrize("protocol", ["finishes", "counts"])
@pytest.mark.parametrize("factor", [0.5, 1.6])
def test_the_true_speed_is_learned(protocol, factor):
    engine = engine_of(16, field={"memory": "10s"})
    fleet = {"robots": 1, "buses": 0, "buoys": 0, "fixed": 0, "speed": 300}
    fast.run(
        World(engine.model, SimSettings(**fleet, protocol=protocol, speed_factor=factor)),
        engine,
        20,
    )
    (robot,) = json.loads(engine.dispatcher.helm.saved())["robots"].values()
    assert robot["pace"][0] == pytest.approx(factor, rel=0.2)


def test_what_is_stored_of_a_robot_follows_it_offline_and_back():
    def stored(steps):
        """One helm is asked at every step, and the other only at the last."""
        often, once = engine_of(8), engine_of(8)
        for step, events in enumerate(steps):
            for engine in (often, once):
                engine.step(step, NOTHING, events)
            text = often.dispatcher.helm.saved()
        assert text == once.dispatcher.helm.saved()
        return json.loads(text)["robots"]["r"]["places"][1]

    steps = [
        [Status("r", 0.5, True, "robot", 50, 50)],
        [Status("r", 1.5, False)],
        [Control(2.5, "pause", None)],
        [Status("r", 3.5, False, "robot", 250, 50)],
        [Status("r", 4.5, True, "robot", 450, 50)],
    ]
    assert [stored(steps[: n + 1])[0] for n in range(5)] == [50, 50, 50, 250, 450]


def under_way(**status):
    engine = engine_of(20)
    (target,) = engine.step(0, NOTHING, robots((50, 50), speed=600, **status)).targets
    return engine.dispatcher.helm, target, engine


@pytest.mark.parametrize(("command", "hold"), [("pause", True), ("recall", False)])
def test_an_instruction_is_answered_between_steps(command, hold):
    helm, *_ = under_way(home=(1000, 20))
    helm.post([Control(1.2, command)], NOTHING)
    assert [target.hold for target in helm.react(1.2)] == [hold]
    assert helm.react(1.3) == []


def test_a_plan_made_before_a_pause_is_not_sent():
    helm, _, engine = under_way()

    def pause_meanwhile():
        helm.post([Control(1.5, "pause")], NOTHING)
        return False

    assert engine.step(1, NOTHING, should_stop=pause_meanwhile).targets[0].hold


def test_a_new_zone_halts_only_a_robot_whose_route_it_cuts():
    helm, target, _ = under_way()
    helm.post([NoGo(1.1, "far", shapely.box(1800, 1800, 1900, 1900))], NOTHING)
    assert helm.react(1.1) == []
    middle = shapely.Point((50 + target.x) / 2, (50 + target.y) / 2)
    helm.post([NoGo(1.2, "near", middle.buffer(30))], NOTHING)
    assert [each.hold for each in helm.react(1.2)] == [True]


def test_a_robot_that_may_be_on_either_side_of_a_new_zone_is_asked_where_it_is():
    _, target, engine = under_way()
    zone = shapely.Point((50 + target.x) / 2, (50 + target.y) / 2).buffer(30)
    sent = engine.step(1, NOTHING, [NoGo(1.5, "z", zone)]).targets
    while sent[-1].hold:
        sent += (outcome := engine.step(sent[-1].step, NOTHING)).targets
    assert sent[-1].waypoints == ()
    assert scene_document(outcome, 1)["nodes"][0]["way"] == []
    step = sent[-1].step
    (after,) = engine.step(step, readings(("r0", step + 0.5, 60, 60, 20.0))).targets
    assert not shapely.LineString([(60, 60), *after.waypoints]).intersects(zone)


def test_a_route_is_kept_and_extended_for_a_robot_that_counts():
    _, first, engine = under_way(passed=0)
    part_way = np.array([50, 50]) * 0.2 + np.array(first.waypoints[0]) * 0.8
    (second,) = engine.step(1, NOTHING, robots(part_way, time=1.9, passed=0)).targets
    assert (second.first, second.waypoints[: len(first.waypoints)]) == (1, first.waypoints)
    assert len(second.waypoints) > len(first.waypoints)


def test_a_dated_status_does_not_override_a_later_position():
    engine = engine_of()
    engine.step(0, readings(("r0", 0.8, 900, 900, 20.0)), robots((50, 50), speed=100, time=0.1))
    old = Status("r0", 0.1, True, "robot", 50, 50, dated=True)
    assert engine.step(1, NOTHING, [old]).targets[0].x > 700
