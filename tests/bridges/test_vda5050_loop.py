"""A virtual vehicle that we did not write, through the bridge, mosquitto and the daemon."""

import json
import math
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import shapely

from fieldfleet.service.embedded import free_port
from tests.bridges.support import command
from tests.live import Peer, daemon_process, live_config, until
from tests.support import box, needs, rms, write_polygon

VEHICLE = Path(__file__).parent / "vda"
TOPICS = "uagv/v2/maker/one"
WALL = 95, 0, 105, 140


def field(x, y):
    return 20 + 4 * np.sin(x / 60) * np.cos(y / 70)


@contextmanager
def vehicle(port, x, y):
    needs("node")
    if not (VEHICLE / "node_modules").is_dir():
        pytest.skip("the virtual vehicle is not installed; run npm ci in tests/bridges/vda")
    line = ["node", VEHICLE / "vehicle.js", *map(str, (port, x, y, 15))]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


class Yard:
    """Watches the vehicle's own topics, and is its sensor."""

    def __init__(self, peer):
        self.track, self.orders, self.state = [], [], {}
        peer.client.message_callback_add(f"{TOPICS}/#", self._hear)
        peer.client.subscribe(f"{TOPICS}/#")

    def _hear(self, client, _data, message):
        document, leaf = json.loads(message.payload), message.topic.rpartition("/")[2]
        if leaf == "visualization":
            self.track.append(place := (document["agvPosition"]["x"], document["agvPosition"]["y"]))
            client.publish("probe", json.dumps(float(field(*place))))
        elif leaf == "order":
            self.orders.append(document)
        elif leaf == "state":
            self.state = document

    def drives(self, metres):
        start = max(len(self.track) - 1, 0)
        until(
            lambda: np.hypot(*np.diff([*self.track[start:], (0, 0)], axis=0)[:-1].T).sum() > metres,
            60,
        )

    def stands(self):
        start = len(self.track)
        until(lambda: len(self.track) > start + 10 and len(set(self.track[-10:])) == 1)


@pytest.mark.slow
def test_it_maps_a_field_round_a_zone_through_a_pause_and_a_restart_of_each(tmp_path, mosquitto):
    port = free_port()
    path = live_config(
        tmp_path,
        port,
        area={"bounds": [0, 0, 200, 200], "pixel": 20},
        field={"range": 150, "std": 2, "memory": "1h", "kernel": "matern"},
        clock={"mode": "wall", "step": 1},
        travel={"no_go": write_polygon(tmp_path / "wall.geojson", box(*WALL)), "clearance": 3},
    )
    flags = [
        "--node",
        "agv",
        "--manufacturer",
        "maker",
        "--serial",
        "one",
        "--sensor-topic",
        "probe",
    ]

    def bridge():
        return command(tmp_path / "bridge.log", "bridge", "vda5050", "-c", path, *flags)

    with mosquitto(port), Peer(port) as peer, ExitStack() as parts:
        yard = Yard(peer)
        agv = parts.enter_context(vehicle(port, 30, 30))
        web, link = parts.enter_context(daemon_process(path)), parts.enter_context(bridge())
        yard.drives(150)

        peer.send("control", {"command": "pause"})
        yard.stands()
        assert not yard.state["nodeStates"]
        peer.send("control", {"command": "resume"})
        yard.drives(100)

        link.kill()
        yard.stands()
        link = parts.enter_context(bridge())
        yard.drives(100)

        web.process.kill()
        yard.stands()
        web = parts.enter_context(daemon_process(path))
        yard.drives(100)

        agv.kill()
        until(lambda: peer.heard["nodes/agv/status"][-1] == {"online": False})
        parts.enter_context(vehicle(port, *yard.track[-1]))
        yard.drives(500)

        peer.send("control", {"command": "recall"})
        until(lambda: math.dist(yard.track[-1], (30, 30)) < 2, 60)
        mean = np.reshape(peer.latest("map")["mean"], (10, 10))
        link.terminate()
        assert link.wait(10) == 0

    track = shapely.LineString(yard.track)
    assert track.distance(shapely.box(*WALL)) > 2
    assert track.bounds[2] > 150
    truth = field(*np.meshgrid(np.arange(10, 200, 20), np.arange(190, 0, -20)))
    assert rms(mean - truth) < 0.35 * rms(truth - 20)
    assert any(order["orderUpdateId"] > 1 for order in yard.orders)
    assert any(not node["released"] for order in yard.orders for node in order["nodes"])
    assert "refused" not in (tmp_path / "bridge.log").read_text()


def test_a_refused_order_is_reported(tmp_path, mosquitto):
    port = free_port()
    path = live_config(tmp_path, port)
    flags = ["--node", "agv", "--manufacturer", "maker", "--serial", "one"]
    # Without the deviation under the name that it knows, it finds a fault with the order.
    misspelt = ["--deviation-key", "theta", "--deviation", "4"]
    log = tmp_path / "bridge.log"
    with (
        mosquitto(port),
        Peer(port) as peer,
        vehicle(port, 30, 30),
        command(log, "bridge", "vda5050", "-c", path, *flags, *misspelt),
    ):
        assert peer.latest("nodes/agv/status")
        until(lambda: peer.heard["nodes/agv/status"][-1].get("kind") == "robot")
        target = {"expires": time.time() + 60, "waypoints": [{"x": 60, "y": 30}]}
        peer.send("nodes/agv/target", target)
        problem = until(lambda: peer.heard["nodes/agv/status"][-1].get("problem"))
    assert problem.startswith("it refused an order: validationError")
    assert "refused an order" in log.read_text()
