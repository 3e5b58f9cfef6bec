import pytest
from scipy.stats import norm

from tests.live import Peer, daemon_thread, live_config
from tests.support import NOTHING, engine_of, readings, robots


def test_the_chance_now_and_in_the_forecast():
    engine = engine_of(threshold={"limit": 30, "ahead": 4}, field={"wind": [100, 0]})
    outcome = engine.step(0, readings(("a", 0.5, 50, 450, 35.0)))
    over, estimate = outcome.exceedance, outcome.estimate
    assert over.now == pytest.approx(norm.sf(30, estimate.mean, estimate.std))
    assert (over.now.argmax(), over.forecast.argmax()) == (50, 54)


def test_the_alarm_does_not_flap():
    engine = engine_of(threshold={"limit": 30}, field={"memory": "1ms", "noise_std": 0.01})
    values = [20, 31, 29, 31, 29, 31, 31, 29, 31, 30.01, 29, 31, 29, 29, 31]
    alarms = [
        engine.step(n, readings(("a", n + 0.5, 50, 50, v))).exceedance.alarm
        for n, v in enumerate(values)
    ]
    assert alarms == [False] * 6 + [True] * 7 + [False] * 2


def test_robots_can_be_steered_to_where_the_answer_is_in_doubt():
    def target(steer):
        engine = engine_of(threshold={"limit": 34, "steer": steer})
        engine.step(0, readings(("a", 0.5, 50, 50, 39.0)))
        return engine.step(1, NOTHING, robots((500, 500))).targets[0]

    assert max(target(100).x, target(100).y) < 400 < min(target(0).x, target(0).y)


def test_alarms_and_chances_are_published(broker, tmp_path):
    watch = [{"name": "school", "x": 250, "y": 850}, {"name": "park", "x": 950, "y": 50}]
    path = live_config(tmp_path, broker, threshold={"limit": 30}, watch=watch)
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.read("a", 35)
        peer.tick()
        alarm = peer.latest("alarm")
        assert (alarm["alarm"], alarm["watch"]) == (True, {"school": True, "park": False})
        assert (
            peer.latest("exceedance")["now"][12] == peer.latest("watch/school")["probability"] == 1
        )
        assert web.json("/api/v1/exceedance") == peer.latest("exceedance")
        assert web.metric("threshold_alarm") == 1
