import json
import signal
import socket

import pytest

from tests.live import Peer, daemon_process, daemon_thread, live_config, until


def test_a_reading_reaches_the_map_and_a_robot_gets_a_target(each_broker, tmp_path):
    with daemon_thread(live_config(tmp_path, each_broker)) as web, Peer(each_broker) as peer:
        peer.send("nodes/r/status", {"online": True, "kind": "robot", "x": 0, "y": 0}, retain=True)
        peer.read("bus", 31.5)
        summary = peer.tick()
        assert (summary["readings"], summary["nodes"]) == (1, {"robot": 1, "incidental": 1})
        estimate = web.json("/api/v1/estimate?x=250&y=850")
        assert (estimate["mean"], estimate["std"]) == pytest.approx((31.5, 0.1), abs=0.01)
        assert web.json("/api/v1/estimate?x=250&y=850&ahead=50")["std"] > 1
        target = peer.latest("nodes/r/target")
        assert (target["step"], target["expires"], target["hold"]) == (1, 2, False)
        assert target["pixel"] == (1000 - target["y"]) // 100 * 10 + target["x"] // 100
        coverage = peer.latest("coverage")
        assert (coverage["dense"], coverage["delta"], len(coverage["holes"])) == (False, 400, 8)


def test_positions_on_earth_go_both_ways(broker, tmp_path):
    area = {"crs": "EPSG:28992", "bounds": [154500, 462500, 155500, 463500]}
    tower = {"lat": 52.155174, "lon": 5.387206}  # the origin of the Dutch grid, at 155000, 463000
    with daemon_thread(live_config(tmp_path, broker, area=area)) as web, Peer(broker) as peer:
        peer.send("nodes/r/status", {"online": True, "kind": "robot", **tower})
        peer.send("nodes/r/reading", {"value": 3, "lat": 52.1556, "lon": 5.3879})
        peer.tick()
        assert web.json("/api/v1/estimate?x=155050&y=463050")["mean"] == pytest.approx(3, abs=0.01)
        target = peer.latest("nodes/r/target")
        at_target = web.json(f"/api/v1/estimate?lat={target['lat']}&lon={target['lon']}")
        assert at_target["pixel"] == target["pixel"]


BAD = [
    ("bad_json", b"\xff\xfe{"),
    ("bad_json", b""),
    ("too_deep", b"[" * 5000),
    ("invalid", b'{"value": NaN, "x": 1, "y": 1}'),
    ("invalid", b'{"value": 1e999, "x": 1, "y": 1}'),
    ("invalid", b'{"value": true, "x": 1, "y": 1}'),
    ("invalid", b'{"value": 1, "x": 1, "y": 1, "variance": -1}'),
    ("invalid", b"null"),
    ("no_position", b'{"value": 1, "x": 1}'),
    ("no_position", b'{"value": 1, "lat": 1, "lon": 1}'),
    ("bad_time", b'{"value": 1, "x": 1, "y": 1, "time": "noon"}'),
]


def test_bad_messages_are_counted_by_reason_and_never_reach_the_map(broker, tmp_path):
    with daemon_thread(live_config(tmp_path, broker)) as web, Peer(broker) as peer:
        for _, payload in BAD:
            peer.send("nodes/a/reading", payload)
        peer.read("", 1)
        peer.read("a", 1, x=-5)
        summary = peer.tick()
        assert (summary["readings"], summary["mean"], summary["claimed_rmse"]) == (0, 20, 5)
        reasons = [reason for reason, _ in BAD] + ["bad_topic"]
        for reason in reasons:
            assert web.metric("refused_total", reason=reason) == reasons.count(reason)
        assert web.metric("readings_total", outcome="outside_area") == 1
        peer.send("nodes/a/reading", [{"value": 1, "x": 1, "y": 1}, {"value": "one"}])
        assert peer.tick()["readings"] == 1


def test_a_robot_whose_connection_dies_loses_its_target(broker, tmp_path):
    path = live_config(tmp_path, broker, 4, clock={"mode": "wall", "step": "200ms"})
    with daemon_thread(path) as web, Peer(broker) as peer:
        with Peer(broker, will="nodes/r/status") as robot:
            robot.send("nodes/r/status", {"kind": "robot", "x": 0, "y": 0}, retain=True)
            peer.latest("nodes/r/target")
            robot.client.socket().shutdown(socket.SHUT_RDWR)
        until(lambda: peer.heard["nodes/r/target"][-1] is None)
        until(lambda: web.metric("nodes", kind="robot", state="offline") == 1)


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("x=1", 400),
        ("x=nan&y=1", 400),
        ("lat=1&lon=1", 400),
        ("x=1&y=1&ahead=1e9", 400),
        ("x=-1&y=1", 404),
    ],
)
def test_a_bad_query_is_explained(broker, tmp_path, query, status):
    with daemon_thread(live_config(tmp_path, broker)) as web:
        code, body = web.get(f"/api/v1/estimate?{query}")
    assert code == status
    assert json.loads(body)["error"]


def test_sigterm_stops_it_cleanly_and_the_logs_are_json(broker, tmp_path):
    with daemon_process(live_config(tmp_path, broker)) as web, Peer(broker) as peer:
        assert peer.latest("status")["online"]
        assert web.get("/healthz")[0] == 200
        web.process.send_signal(signal.SIGTERM)
        assert web.process.wait(20) == 0
        until(lambda: not peer.latest("status")["online"])
    events = [json.loads(line)["event"] for line in web.log.read_text().splitlines()]
    assert "started" in events
    assert events[-1] == "stopped"
