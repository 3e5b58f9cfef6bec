"""Our commands and mission files, as MAVSDK reads them. It needs no socket."""

import json
from contextlib import contextmanager

import numpy as np
import pytest
import shapely
from pymavlink import mavwp
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.bridges.mavlink import commands
from fieldfleet.bridges.mavlink.port import Port
from fieldfleet.files.missions import Mission, write_mission
from fieldfleet.model.projection import Projection
from fieldfleet_sim.autopilot import message_of
from tests.live import until

mavsdk = pytest.importorskip("mavsdk")

ROUTE = np.array(
    [(151.2100001, -33.8500002), (151.2123456, -33.8512345), (151.2100001, -33.8500002)]
)
FENCE = shapely.box(151.2, -33.86, 151.22, -33.84) - shapely.box(151.215, -33.845, 151.216, -33.844)


class Wire(Port):
    def __init__(self, write, source, key=None):
        super().__init__("/dev/none", source, print, key)
        self.write = write


@contextmanager
def station():
    """MAVSDK, once it has heard a boat."""
    settings = mavsdk.Configuration.create_with_component_type(mavsdk.ComponentType.GROUND_STATION)
    with mavsdk.Mavsdk(settings) as sdk:
        sdk.add_any_connection("raw://")
        boat = Wire(sdk.pass_received_raw_bytes, (1, 1))
        boat.send(message_of("HEARTBEAT", type=11, autopilot=3, mavlink_version=3))
        yield boat, sdk.first_autopilot(5)


def test_it_decodes_our_commands():
    from mavsdk.plugins.mavlink_direct import MavlinkDirect

    heard = {}
    with station() as (wire, system):
        direct = MavlinkDirect(system)
        direct.subscribe_message("", lambda each, _: heard.update({each.message_name: each}))
        wire.send(commands.reposition((0, 0), tuple(ROUTE[1])))
        wire.send(commands.change_speed((0, 0), 1.5))
        until(lambda: {"COMMAND_INT", "COMMAND_LONG"} <= set(heard))
    go, pace = (json.loads(heard[name].fields_json) for name in ("COMMAND_INT", "COMMAND_LONG"))
    assert (go["command"], go["x"], go["y"]) == (192, -338512345, 1512123456)
    assert (go["param1"], go["param2"]) == (-1, 0)
    assert (pace["command"], pace["param1"], pace["param2"]) == (178, 1, 1.5)


@pytest.mark.parametrize("suffix", [".plan", ".waypoints"])
def test_it_imports_our_missions_to_the_same_coordinates(tmp_path, suffix):
    from mavsdk.plugins.mission_raw import MissionRaw

    mission = Mission(Projection("EPSG:4326"), [ROUTE], 1.5, FENCE)
    (path,) = write_mission(tmp_path / f"lake{suffix}", mission)
    with station() as (_, system):
        raw = MissionRaw(system)
        if suffix == ".plan":
            found = raw.import_qgroundcontrol_mission(str(path))
        else:
            found = raw.import_mission_planner_mission(str(path))
    pace, *places = found.mission_items[-4:]
    assert (pace.command, pace.param2) == (178, 1.5)
    assert [each.command for each in places] == [16] * 3
    assert np.abs([(e.y, e.x) for e in places] - ROUTE * 1e7).max() <= 1
    if suffix == ".plan":
        assert [each.command for each in found.geofence_items] == [5001] * 4 + [5002] * 4
        corners = np.array([(each.y, each.x) for each in found.geofence_items]) / 1e7
        assert shapely.Polygon(corners[:4], [corners[4:]]).hausdorff_distance(FENCE) < 2e-7
    else:
        loader = mavwp.MAVWPLoader()
        assert loader.load(str(path)) == 5
        assert (loader.wp(3).y, loader.wp(3).x) == tuple(ROUTE[1])


def test_a_signed_command_passes_the_check_of_one_who_has_the_key():
    written = []
    Wire(written.append, (191, 191), b"k" * 32).send(commands.change_speed((1, 1), 1))
    vehicle = mavlink.MAVLink(None)
    vehicle.signing.secret_key = b"k" * 32
    assert vehicle.decode(bytearray(written[0])).get_signed()
    vehicle.signing.secret_key = b"x" * 32
    with pytest.raises(mavlink.MAVError):
        vehicle.decode(bytearray(written[0]))
