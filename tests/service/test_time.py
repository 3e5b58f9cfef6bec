import time
from datetime import UTC, datetime

import pytest

from fieldfleet.service.embedded import free_port
from tests.live import Peer, daemon_thread, live_config, until

PROBE = "/api/v1/estimate?x=250&y=850"
WALL = {"mode": "wall", "step": "200ms"}
WEEK = 7 * 86400


class SettableClock:
    offset = 0.0

    def __call__(self):
        return time.time() + self.offset


def test_readings_from_wrong_clocks_are_stored_and_counted_but_not_used(broker, tmp_path):
    with daemon_thread(live_config(tmp_path, broker, clock=WALL)) as web, Peer(broker) as peer:
        for when in (12, "1970-01-01T00:00:05Z", time.time() - 3600, "2999-01-01T00:00:00Z"):
            peer.read("a", 99, time=when)
        peer.read("a", 25, time=round(time.time() * 1000))
        until(lambda: web.json(PROBE)["mean"] != 20 and web.metric("readings_total") == 5)
        assert web.json(PROBE)["mean"] == pytest.approx(25, abs=0.1)
        assert [web.metric("readings_total", outcome=o) for o in ("too_late", "future")] == [3, 1]


def test_a_retained_reading_is_not_counted_again_at_each_start(mosquitto, broker, tmp_path):
    path = live_config(tmp_path, broker)
    with Peer(broker) as peer:
        with daemon_thread(path):
            peer.send("nodes/a/reading", {"value": 1, "x": 1, "y": 1}, retain=True)
            peer.send("nodes/b/reading", {"value": 1, "x": 1, "y": 1, "time": 0}, retain=True)
            assert peer.tick()["readings"] == 2
        with daemon_thread(path) as web:
            until(lambda: web.metric("refused_total", reason="retained"))
            until(lambda: web.metric("readings_total", outcome="duplicate"))
            assert peer.tick()["readings"] == 0


@pytest.mark.parametrize("jumps", [[WEEK], [-3600], [WEEK, 0]])
def test_the_daemon_follows_a_system_clock_that_jumps(broker, tmp_path, jumps):
    clock = SettableClock()
    with (
        daemon_thread(live_config(tmp_path, broker, clock=WALL), wall_time=clock) as web,
        Peer(broker) as peer,
    ):
        for clock.offset in jumps:
            until(lambda: abs(web.json(PROBE)["step"] * 0.2 - clock()) < 5)
        peer.read("a", 30)
        until(lambda: web.json(PROBE)["mean"] > 29)


def test_a_week_of_downtime_uses_the_backlog_and_sends_no_stale_target(broker, tmp_path):
    clock, field = SettableClock(), {"memory": "70d", "wind": [1e-7, 0]}
    clock.offset = -WEEK
    path = live_config(tmp_path, broker, 6, clock=WALL, field=field)
    with daemon_thread(path, wall_time=clock) as web, Peer(broker) as peer:
        peer.send("nodes/r/status", {"kind": "robot", "x": 0, "y": 0})
        peer.latest("nodes/r/target")
    with Peer(broker) as peer:
        peer.read("a", 30, 250, 250, time=time.time() - WEEK / 2).wait_for_publish(10)
        peer.latest("nodes/r/target")
        peer.heard.clear()
        restarted = time.time()
        with daemon_thread(path) as web:
            peer.latest("nodes/r/target")
            assert all(each["expires"] > restarted for each in peer.heard["nodes/r/target"] if each)
            # Targets go out before the step's map is shown.
            until(lambda: web.json("/api/v1/estimate?x=250&y=250")["mean"] != 20)
            mean = web.json("/api/v1/estimate?x=250&y=250")["mean"]
    assert mean == pytest.approx(20 + 10 * 0.951, abs=0.02)


def test_it_starts_without_a_broker_and_survives_the_brokers_restart(mosquitto, tmp_path):
    port = free_port()
    with daemon_thread(live_config(tmp_path, port, clock=WALL), ready=False) as web:
        until(lambda: b"cannot reach the broker" in web.get("/readyz")[1])
        for value in (30, 10):
            steps = web.metric("steps_total")
            until(lambda steps=steps: web.metric("steps_total") > steps and not web.ready())
            with mosquitto(port), Peer(port) as peer:
                until(web.ready)
                peer.read("a", value)
                until(lambda value=value: abs(web.json(PROBE)["mean"] - value) < 5)


def test_a_monthly_daemon_follows_the_calendar_across_a_restart(broker, tmp_path):
    clock, march = SettableClock(), datetime(2023, 3, 1, tzinfo=UTC).timestamp()
    monthly = {"mode": "wall", "step": "1month"}
    path = live_config(tmp_path, broker, 6, clock=monthly, field={"memory": "100years"})
    clock.offset = march + WEEK - time.time()
    with daemon_thread(path, wall_time=clock) as web, Peer(broker) as peer:
        peer.read("a", 30, 250, 250, time="2023-03-01T00:00:00+01:00")
        until(lambda: web.metric("readings_total", outcome="accepted"))
        clock.offset += 4 * WEEK
        summary = peer.latest("step")
        assert (summary["time"], summary["readings"]) == (march, 1)
        before = web.json("/api/v1/estimate?x=250&y=250")
    with daemon_thread(path, wall_time=clock) as web:
        assert web.json("/api/v1/estimate?x=250&y=250") == before
    assert before["mean"] == pytest.approx(30, abs=0.2)
