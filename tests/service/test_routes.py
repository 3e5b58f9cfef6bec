"""Targets between steps, and across a restart."""

import threading
import time

import pytest
import shapely

from fieldfleet.planning.tasking import Tasking
from tests.live import Peer, daemon_thread, live_config, until
from tests.support import box, polygon

WALL = shapely.box(400, 0, 600, 800)
BOAT = {"kind": "robot", "speed": 150, "x": 50, "y": 50}


def targets(peer):
    return peer.heard["nodes/boat/target"]


@pytest.mark.parametrize(
    ("topic", "payload", "state"),
    [
        ("control", {"command": "pause"}, "paused"),
        ("control", {"command": "recall"}, "recalled"),
        ("nogo/all", polygon(box(55, 0, 900, 900), box(800, 800, 810, 810)), "active"),
    ],
    ids=["pause", "recall", "zone"],
)
def test_an_instruction_reaches_a_robot_while_a_step_is_busy(
    broker, tmp_path, monkeypatch, topic, payload, state
):
    busy, done, plan = threading.Event(), threading.Event(), Tasking.serve

    def slow_plan(*arguments):
        busy.set()
        assert done.wait(30)
        return plan(*arguments)

    with daemon_thread(live_config(tmp_path, broker)), Peer(broker) as peer:
        peer.send("nodes/boat/status", BOAT | {"home": {"x": 20, "y": 900}})
        peer.tick()
        first = peer.latest("nodes/boat/target")
        assert first["x"] > 55
        monkeypatch.setattr(Tasking, "serve", slow_plan)
        peer.send("tick", {"step": first["step"]})
        assert busy.wait(30)
        peer.send(topic, payload)
        try:
            until(lambda: len(targets(peer)) > 1)
        finally:
            done.set()
        peer.latest("step", first["step"])
    assert {(each["state"], each["hold"]) for each in targets(peer)[1:]} == {
        (state, state != "recalled")
    }


def test_a_restart_knows_the_routes_and_ignores_a_retained_status(broker, tmp_path):
    path = live_config(tmp_path, broker)
    with Peer(broker) as peer:
        with daemon_thread(path):
            peer.send("nogo/wall", polygon(box(*WALL.bounds)))
            peer.send("nodes/boat/status", BOAT, retain=True)
            peer.tick()
            peer.read("boat", 21, 950, 50, time=1.6)
            step = peer.tick()["step"]
            before = peer.latest("nodes/boat/target", step + 1)
        with daemon_thread(path):
            peer.send("nodes/other/status", {})
            until(lambda: peer.latest("status")["online"])
            after = peer.latest("nodes/boat/target", peer.tick()["step"] + 1)
    assert before["x"] > 800
    assert after["waypoints"][-1] == before["waypoints"][-1]


def test_an_arrival_is_answered_with_the_next_route_before_the_step_ends(broker, tmp_path):
    now = [6000.0]
    path = live_config(tmp_path, broker, clock={"mode": "wall", "step": 60})
    with daemon_thread(path, wall_time=lambda: now[0]) as web, Peer(broker) as peer:
        peer.send("nodes/boat/status", BOAT | {"speed": 4})
        until(lambda: web.daemon._pilot._helm.names)
        now[0] = 6060.1
        first = peer.latest("nodes/boat/target")
        now[0] = 6110.0
        peer.read("boat", 21, first["x"], first["y"])
        until(lambda: len(targets(peer)) > 1)
    second = targets(peer)[1]
    assert (second["step"], second["hold"]) == (first["step"], False)
    assert second["pixel"] != first["pixel"]
    assert second["expires"] > first["expires"]


def test_steps_resume_after_a_restart_while_a_robot_keeps_reporting(broker, tmp_path):
    now = [6000.0]
    path = live_config(tmp_path, broker, clock={"mode": "wall", "step": 60})
    with daemon_thread(path, wall_time=lambda: now[0]):
        now[0] = 6300.0
    now[0] = 6600.0
    with Peer(broker) as peer, daemon_thread(path, wall_time=lambda: now[0]):

        def stepped_amid_reports():
            peer.send("nodes/boat/status", BOAT).wait_for_publish()
            time.sleep(0.05)  # the robot's own beat
            return any(each["step"] == 109 for each in peer.heard["step"])

        until(stepped_amid_reports)
