"""What brokers other than the shipped one do, imitated with mosquitto's options."""

import getpass
import itertools
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

from fieldfleet.service.bulk_client import BulkClient
from fieldfleet.service.embedded import free_port
from fieldfleet.service.intake import Intake
from fieldfleet.service.packet_limit import PacketLimit
from fieldfleet.wire.filters import without_overlap
from tests.live import PREFIX, Peer, daemon_thread, live_config, until
from tests.support import box, cli, needs, polygon

SHED = {"preset": "number", "position": {"x": 250, "y": 850}}


@pytest.fixture
def configured(mosquitto, tmp_path):
    @contextmanager
    def start(more="", anonymous="true"):
        port = free_port()
        (conf := tmp_path / f"{port}.conf").write_text(
            f"user {getpass.getuser()}\nallow_anonymous {anonymous}\nset_tcp_nodelay true\n"
            f"listener {port} 127.0.0.1\n{more}\n"
        )
        with mosquitto(port, conf):
            yield port

    return start


def test_websockets(configured, tmp_path):
    socket = free_port()
    with configured(
        f"listener {socket} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    ) as port:
        path = live_config(tmp_path, port, 40, mqtt={"url": f"ws://127.0.0.1:{socket}/mqtt"})
        with daemon_thread(path), Peer(port) as peer:
            for value in range(300):
                peer.read("a", value)
            peer.send("nodes/b/reading", [{"value": n, "x": 1, "y": 1} for n in range(5000)])
            assert peer.tick()["readings"] == 5300
            assert len(peer.latest("map")["mean"]) == 1600


def test_a_source_on_a_second_broker_has_its_own_login_and_cannot_command(
    configured, broker, tmp_path, monkeypatch
):
    needs("mosquitto_passwd")
    (users := tmp_path / "users").write_text("app@ttn:key\n")
    subprocess.run(["mosquitto_passwd", "-U", users], check=True)
    monkeypatch.setenv("FIELDFLEET_MQTT_PASSWORD", "the daemon's own")
    monkeypatch.setenv("FIELDFLEET_MQTT_PASSWORD_TTN", "key")
    with configured(f"password_file {users}", "false") as port:
        path = live_config(
            tmp_path,
            broker,
            broker={"ttn": {"url": f"mqtt://127.0.0.1:{port}", "username": "app@ttn"}},
            source=[SHED | {"topic": "+/+/{node}", "broker": "ttn"}],
        )
        login = {
            "listen": False,
            "prepare": lambda client: client.username_pw_set("app@ttn", "key"),
        }
        with daemon_thread(path) as web, Peer(broker) as peer, Peer(port, **login) as device:
            peer.send("nodes/r/status", {"kind": "robot", "x": 50, "y": 50})
            device.send("control", {"command": "pause"})
            device.send("v3/app/probe", "31", prefix="")
            until(lambda: web.metric("readings_total", outcome="accepted"))
            assert peer.tick()["readings"] == 1
            assert peer.latest("nodes/r/target")["state"] == "active"
    source = [SHED | {"topic": "{node}", "broker": "tnt"}]
    assert "[broker.tnt]" in cli("check", "-c", live_config(tmp_path, broker, source=source)).error


def test_an_acl_that_delivers_nothing_is_reported(configured, tmp_path, monkeypatch):
    monkeypatch.setattr("fieldfleet.service.brokers._ECHO_SECONDS", 0.2)
    (tmp_path / "acl").write_text(f"topic write {PREFIX}/#\n")
    with (
        configured(f"acl_file {tmp_path}/acl") as port,
        daemon_thread(live_config(tmp_path, port), ready=False) as web,
    ):
        until(lambda: b"ACL" in web.get("/readyz")[1])


@pytest.mark.slow
def test_a_line_that_stalls_is_reported_and_its_readings_still_count(
    mosquitto, tmp_path, monkeypatch
):
    monkeypatch.setattr("fieldfleet.service.brokers._QUIET_SECONDS", 0.2)
    monkeypatch.setattr("fieldfleet.service.brokers._ECHO_SECONDS", 0.5)
    port, clock = free_port(), {"mode": "wall", "step": 0.1, "late": 0.2}
    with (
        mosquitto(port) as broker,
        daemon_thread(live_config(tmp_path, port, 3, clock=clock)) as web,
    ):
        with Peer(port) as peer:
            until(lambda: len(peer.heard["status"]) > 1)
            broker.send_signal(signal.SIGSTOP)
            try:
                peer.read("a", 25, 50, 50, time=time.time())
                until(lambda: "delivered nothing" in str(web.json("/readyz")))
                stalled_at = web.metric("step")
                until(lambda: web.metric("step") > stalled_at + 5)
            finally:
                broker.send_signal(signal.SIGCONT)
            until(lambda: web.metric("readings_total") and web.ready())
        assert web.metric("readings_total", outcome="accepted") == 1


def test_a_position_from_before_a_restart_places_a_queued_reading(broker, tmp_path):
    path = live_config(tmp_path, broker, source=[{"preset": "number", "topic": "num/{node}"}])
    with Peer(broker) as peer:
        with daemon_thread(path):
            peer.send("nodes/told/status", {"x": 250, "y": 850})
            peer.read("read", 21)
            peer.tick()
        for node in ("told", "read"):
            peer.send(f"num/{node}", "22", prefix="").wait_for_publish(10)
        with daemon_thread(path):
            assert peer.tick()["readings"] == 2


def test_a_small_packet_limit_is_learned_too():
    limit, named = PacketLimit(None), []
    for second in range(5):
        limit.sent(14_000, second)
        named.append(limit.hung_up(second + 0.1))
    assert (named, limit.most) == ([None, *[14_000] * 4], 7000)


def test_a_session_that_the_broker_dropped_is_reported_and_a_kept_one_is_not(mosquitto, tmp_path):
    port, lost = free_port(), []
    path = live_config(tmp_path, port)
    for starts in (2, 1):
        with mosquitto(port):
            for _ in range(starts):
                with daemon_thread(path) as web, Peer(port) as peer:
                    peer.tick()
                    lost.append(web.metric("broker_sessions_lost_total"))
    assert lost == [0, 0, 1]


def test_filters_go_eight_at_a_time_and_those_of_a_removed_source_are_dropped(
    mosquitto, broker, tmp_path, monkeypatch
):
    sizes, subscribe = [], BulkClient.subscribe
    monkeypatch.setattr(
        BulkClient, "subscribe", lambda own, each: sizes.append(len(each)) or subscribe(own, each)
    )
    sources = [SHED | {"topic": f"shed{n}/{{node}}"} for n in range(12)]
    with daemon_thread(live_config(tmp_path, broker, source=sources)), Peer(broker) as peer:
        peer.send("shed11/a", "25", prefix="")
        assert peer.tick()["readings"] == 1
    assert sizes == [8, 8, 3]
    with daemon_thread(live_config(tmp_path, broker)) as web, Peer(broker) as peer:
        peer.send("shed11/a", "25", prefix="")
        peer.send("tick", {"step": 1})
        peer.latest("step", 1)
        assert web.metric("refused_total") == 0


def test_overlapping_sources_count_a_reading_once(configured, tmp_path):
    sources = [SHED | {"topic": each} for each in ("shed/{node}/+", "+/{node}/t", "shed/{node}/t")]
    with (
        configured("allow_duplicate_messages true") as port,
        daemon_thread(live_config(tmp_path, port, source=sources)),
        Peer(port) as peer,
    ):
        peer.send("shed/a/t", "25", prefix="")
        assert peer.tick()["readings"] == 1


@pytest.mark.parametrize("seed", range(30))
def test_each_wanted_topic_matches_just_one_filter(seed):
    rng = np.random.default_rng(seed)
    filters = [
        "/".join([*rng.choice(["a", "b", "+"], rng.integers(3)), rng.choice(["a", "b", "+", "#"])])
        for _ in range(4)
    ]
    apart = without_overlap([], filters)
    for levels in (each for n in range(1, 5) for each in itertools.product("abc", repeat=n)):
        wanted, found = (
            sum(topic_matches_sub(f, "/".join(levels)) for f in e) for e in (filters, apart)
        )
        assert min(wanted, 1) <= found <= 1


def test_a_message_over_max_bytes_is_left_out_and_named(broker, tmp_path):
    path = live_config(tmp_path, broker, 40, mqtt={"max_bytes": 10_000})
    with daemon_thread(path), Peer(broker) as peer:
        assert peer.tick()["too_large"] == ["map"]
        assert not any(peer.heard["map"])


def test_a_packet_limit_is_learned_from_two_lost_connections_and_never_from_a_size_that_passed():
    limit = PacketLimit(None)
    for now in (0, 10):
        limit.sent(200_000, now)
    assert [limit.hung_up(10.1), limit.hung_up(11)] == [None, None]
    for now in (20, 30):
        assert limit.most > 1e9
        limit.sent(700_000, now)
        assert limit.hung_up(now + 0.1) == 700_000
    assert limit.most == 200_000


def test_a_tangled_or_endless_zone_is_refused_and_a_bow_tie_is_not(broker, tmp_path):
    ring = np.random.default_rng(0).uniform(0, 1000, (3000, 2)).tolist()
    turns = np.linspace(0, 2 * np.pi, 5000)
    circle = np.column_stack([500 + 90 * np.cos(turns), 500 + 90 * np.sin(turns)]).tolist()
    path = live_config(tmp_path, broker, limits={"zones": 2})
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.send("nogo/scribble", polygon([*ring, ring[0]]))
        peer.send("nogo/endless", polygon(circle * 5))
        peer.send("nogo/tie", polygon([[0, 0], [90, 90], [90, 0], [0, 90], [0, 0]]))
        peer.send("nogo/circle", polygon(circle))
        peer.send("nogo/third", polygon(box(0, 0, 9, 9)))
        peer.tick()
        assert [web.metric("refused_total", reason=r) for r in ("invalid", "too_large")] == [2, 1]
        assert len(web.daemon.board.outcome.no_go) == 2


def test_health_checks_fail_while_the_intake_is_stalled(broker, tmp_path, monkeypatch):
    release, take = threading.Event(), Intake._take
    monkeypatch.setattr("fieldfleet.service.vitals._SLOW_INTAKE", 0.1)
    with (
        daemon_thread(live_config(tmp_path, broker, clock={"stall": 0.3})) as web,
        Peer(broker) as peer,
    ):
        monkeypatch.setattr(Intake, "_take", lambda *each: (release.wait(30), take(*each)))
        peer.read("a", 1)
        until(lambda: b"intake has stalled" in web.get("/healthz")[1] and not web.ready())
        release.set()
        until(lambda: web.get("/healthz")[0] == 200 and web.ready())


def test_the_page_does_not_wait_for_forecasts_and_alike_ones_are_worked_out_once(broker, tmp_path):
    release, asked = threading.Event(), []
    with daemon_thread(live_config(tmp_path, broker)) as web:
        board, forecast = web.daemon.board, web.daemon.board.forecast
        board.forecast = lambda ahead: (asked.append(ahead), release.wait(30), forecast(ahead))[2]
        queries = [f"/api/v1/estimate?pixel={pixel}&ahead=9" for pixel in range(3)]
        threads = [threading.Thread(target=web.get, args=[each]) for each in queries]
        for thread in threads:
            thread.start()
        until(lambda: asked)
        for route in ("frame", "map.json", "history?pixel=0") * 3:
            assert web.get(f"/api/v1/{route}")[0] == 200
        release.set()
        for thread in threads:
            thread.join()
    assert asked == [9]
