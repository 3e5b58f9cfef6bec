"""The simulator's boat, through the bridge, a broker and the daemon, in real time."""

import json
import sqlite3
from contextlib import closing

import pytest

from fieldfleet.service.embedded import free_port
from tests.bridges.support import command
from tests.live import Peer, daemon_process, live_config, until
from tests.support import box, cli, write_polygon

LAKE = box(8.5, 47.4, 8.504, 47.4027)
ISLAND = box(8.5017, 47.4005, 8.5021, 47.402)
SCRIPT = {"guided": 2, "manual": 9, "lose_link": 18, "regain_link": 25, "lose_fix": 31}


def lake_config(directory, port, **boat):
    area = {"bounds": None, "crs": "EPSG:4326", "pixel": 30}
    return live_config(
        directory,
        port,
        area=area | {"polygon": write_polygon(directory / "lake.geojson", LAKE, ISLAND)},
        field={"range": 1000, "memory": "1h", "kernel": "matern"},
        clock={"mode": "wall", "step": 2},
        fleet={"home": {"lon": 8.5003, "lat": 47.4003}},
        travel={"clearance": 8},
        sim={"speed": 20, "range": 1e5, "mavlink": {"every": 0.25} | boat},
    )


def bridge(path, url, *flags):
    own = ["--node", "boat", "--connect", url, "--sensor", "TEMP", *flags]
    return command(path.with_name("bridge.log"), "bridge", "mavlink", "-c", path, *own)


@pytest.mark.slow
def test_the_loop_closes_through_a_take_over_lost_answers_a_lost_link_and_a_lost_fix(
    tmp_path, broker
):
    cues = [*SCRIPT.items(), ("guided", 12), ("slow_rates", 14), ("regain_fix", 35)]
    script = [{"do": what, "at": at} for what, at in cues]
    path, udp = lake_config(tmp_path, broker, lost_acks=0.3, lag=1, script=script), free_port()
    flags = ["--mavlink", f"udpout:127.0.0.1:{udp}", "--steps", 26, "--json"]
    with (
        Peer(broker) as peer,
        daemon_process(path),
        bridge(path, f"udpin:127.0.0.1:{udp}", "--lag", "1s"),
        command(tmp_path / "sim.log", "sim", "-c", path, *flags) as sim,
    ):
        score = json.loads(sim.communicate(timeout=120)[0])
    assert score["aground"] == 0
    assert score["driven"] > 300
    assert 0.7 * score["readings"] < len(peer.heard["nodes/boat/reading"]) < score["readings"]
    assert score["rmse"] < 0.9 * score["prior_rmse"]
    states = []
    for status in peer.heard["nodes/boat/status"]:
        state = status.get("kind", "offline") + ("" if "lat" in status else ", lost")
        if states[-1:] != [state] and (states or state == "robot"):
            states.append(state)
    wanted = iter(states)
    for state in ("robot", "incidental", "robot", "offline, lost", "robot", "robot, lost", "robot"):
        assert state in wanted, states
    assert peer.heard["nodes/boat/status"][-3]["passed"] > 5


@pytest.mark.slow
def test_readings_outlast_an_outage_of_the_broker_and_a_kill_of_the_bridge(tmp_path, mosquitto):
    port, tcp = free_port(), free_port()
    path = lake_config(tmp_path, port)
    outbox = tmp_path / "state" / "bridge-boat" / "outbox.sqlite"

    def waiting():
        try:
            with closing(sqlite3.connect(f"{outbox.as_uri()}?mode=ro", uri=True)) as database:
                return [json.loads(p) for (p,) in database.execute("SELECT payload FROM readings")]
        except sqlite3.Error:
            return []

    flags = ["--mavlink", f"tcpin:127.0.0.1:{tcp}"]
    with mosquitto(port) as broker, command(tmp_path / "sim.log", "sim", "-c", path, *flags):
        with Peer(port) as peer, bridge(path, f"tcp:127.0.0.1:{tcp}"):
            peer.latest("nodes/boat/reading")
            broker.terminate()
            until(lambda: len(waiting()) >= 8)
        kept = waiting()
        with mosquitto(port), Peer(port) as peer, bridge(path, f"tcp:127.0.0.1:{tcp}"):
            until(lambda: len(peer.heard["nodes/boat/reading"]) > len(kept))
            until(lambda: kept[0] not in waiting())
    assert peer.heard["nodes/boat/reading"][: len(kept)] == kept


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--connect", "flight.tlog"], "cannot read the link"),
        (["--connect", __file__], "cannot read the link"),
        (["--sensor", "TEMPERATURE"], "10 characters"),
        (["--lag", "soon"], "--lag: cannot read"),
        (["--speed", "nan"], "--speed"),
        (["--node", "a/b"], "--node"),
    ],
)
def test_a_slip_is_refused_with_its_cure(tmp_path, flags, cause):
    good = ["--node", "boat", "--connect", f"udpin:127.0.0.1:{free_port()}", "--sensor", "TEMP"]
    path = lake_config(tmp_path, free_port())
    assert cause in cli("bridge", "mavlink", "-c", path, *good, *flags).error


def test_the_simulated_boat_stays_on_this_computer_and_on_earth(tmp_path):
    path = lake_config(tmp_path, free_port())
    assert "this computer" in cli("sim", "-c", path, "--mavlink", "/dev/ttyUSB9").error
    local = live_config(tmp_path, free_port())
    assert (
        "area.crs" in cli("sim", "-c", local, "--mavlink", f"udpin:127.0.0.1:{free_port()}").error
    )
