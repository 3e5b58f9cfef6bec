import subprocess
import sys

import pytest

from tests.live import PREFIX, Peer, daemon_thread, live_config, until
from tests.support import ROOT, box, polygon


def test_control_wind_and_no_go_topics(each_broker, tmp_path):
    with daemon_thread(live_config(tmp_path, each_broker)) as web, Peer(each_broker) as peer:
        peer.send("nodes/r/status", {"kind": "robot", "x": 50, "y": 50})
        peer.send("nogo/race", polygon(box(200, 0, 1000, 1000)), retain=True)
        peer.send("wind", {"east": 100, "north": 0}, retain=True)
        peer.read("bus", 40)
        peer.tick()
        target = peer.latest("nodes/r/target", 1)
        assert target["x"] < 200
        assert target["waypoints"][-1] == {"x": target["x"], "y": target["y"]}
        peer.send("control", {"command": "pause", "nod": "typo"})
        peer.send("nogo/bad", {"type": "Point"})
        peer.tick()
        assert not peer.latest("nodes/r/target", 2)["hold"]
        assert web.metric("refused_total", reason="invalid") == 2
        assert web.json("/api/v1/estimate?x=350&y=850")["mean"] == pytest.approx(40, abs=0.1)
        peer.send("control", {"command": "pause", "node": "r"})
        peer.tick()
        assert peer.latest("nodes/r/target", 3)["state"] == "paused"


def test_the_example_robot_works_for_the_daemon(broker, tmp_path):
    path = live_config(tmp_path, broker, 5, clock={"mode": "wall", "step": "300ms"})
    command = [
        sys.executable,
        ROOT / "docs/examples/robot.py",
        "boat",
        "127.0.0.1",
        str(broker),
        PREFIX,
    ]
    with daemon_thread(path) as web, Peer(broker) as peer, subprocess.Popen(command) as robot:
        try:
            until(lambda: web.metric("readings_total", outcome="accepted") >= 3)
            until(lambda: len(peer.heard["nodes/boat/reading"]) >= 3)
        finally:
            robot.kill()
        first, *_, last = peer.heard["nodes/boat/reading"]
        assert (first["x"], first["y"]) != (last["x"], last["y"])
        until(lambda: web.json("/api/v1/estimate?x=50&y=50")["mean"] > 21.4)
        until(lambda: web.metric("nodes", state="offline"))
