"""The bridge's rules against the simulated autopilot, with no sockets and on a made-up clock."""

import json
import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from fieldfleet.bridges.mavlink.bridge import OWN_SYSTEM, MavlinkBridge, MavlinkOptions
from fieldfleet.bridges.mavlink.telemetry import metres_between
from fieldfleet.bridges.orders import Orders
from fieldfleet_sim.autopilot import MANUAL, Autopilot, message_of
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.support import config_of

EPOCH = 1_800_000_000
DOCK, BUOY, MARK = (8.501, 47.401), (8.502, 47.401), (8.502, 47.4016)
AREA = {"bounds": [8.5, 47.4, 8.504, 47.403], "crs": "EPSG:4326", "pixel": 30}
TICK = 0.05


def over_the_wire(message, system, component=1):
    return mavlink.MAVLink(None).decode(
        bytearray(message.pack(mavlink.MAVLink(None, system, component)))
    )


class Bench:
    """The boat's sensor reads its own longitude, in metres east of the dock."""

    def __init__(self, boat=None, seed=0, current=(0, 0), **options):
        boat = {"lost_acks": 0, "script": [{"at": 0, "do": "guided"}]} | (boat or {})
        fleet = {"robots": 0, "speed": 4, "range": 1e4, "protocol": "switches", "current": current}
        settings = SimSettings(**fleet, mavlink=boat, seed=seed)
        self.vessel = World(config_of(area=AREA).build_model(), settings).launch(DOCK)
        self.boat = Autopilot(self.vessel, settings.mavlink, lambda at: east_of(self.lon_lat(at)))
        self.orders, self.sent, self.readings, self.time = Orders(True), [], [], 0.0
        options = MavlinkOptions(**{"url": "", "sensor": "TEMP"} | options)
        self.bridge, self._answers = MavlinkBridge(options, self.orders, self._send), []
        self.loses = lambda message: False
        self.run(3)

    def lon_lat(self, place=None):
        place = self.vessel.place if place is None else place
        return tuple(map(float, self.vessel.model.grid.coordinates(*place)))

    def _send(self, message):
        self.sent.append(message := over_the_wire(message, OWN_SYSTEM, 191))
        if not self.loses(message):
            self._answers += self.boat.hear(message)

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.time += TICK
            heard, self._answers = self._answers + self.boat.advance(self.time), []
            for message in heard:
                self.hear(message)
            self.orders.check_expiry(EPOCH + self.time)
            self.status = self.bridge.act(EPOCH + self.time)
            self.readings += self.bridge.telemetry.readings(EPOCH + self.time)

    def hear(self, message, system=1, component=1):
        self.bridge.hear(over_the_wire(message, system, component), EPOCH + self.time)

    def target(self, *points, lasts=600, **more):
        waypoints = [{"lon": lon, "lat": lat} for lon, lat in points]
        target = {"expires": EPOCH + self.time + lasts, "waypoints": waypoints, "first": 1} | more
        self.orders.hear(json.dumps(target).encode(), EPOCH + self.time)

    def commands(self, since=0):
        asks = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        return [each for each in self.sent[since:] if getattr(each, "command", asks) != asks]

    def moves_in(self, seconds):
        start = self.lon_lat()
        self.run(seconds)
        return metres_between(start, self.lon_lat())


def east_of(point):
    return math.copysign(metres_between(DOCK, (point[0], DOCK[1])), point[0] - DOCK[0])


@pytest.mark.parametrize("seed", range(4))
def test_it_drives_each_leg_though_commands_and_answers_are_lost(seed):
    bench, rng = Bench({"lost_acks": 0.4}, seed, speed=3), np.random.default_rng(seed)
    bench.loses = lambda message: rng.random() < 0.4
    bench.target(BUOY, MARK)
    bench.run(70)
    assert bench.status["passed"] == 2
    assert metres_between(bench.lon_lat(), MARK) < 1.5
    assert min(metres_between(bench.lon_lat(each), BUOY) for each in bench.vessel.track) < 1.5
    assert bench.vessel.settings.speed == 3
    kinds = {mavlink.MAV_CMD_DO_REPOSITION, mavlink.MAV_CMD_DO_CHANGE_SPEED}
    assert {each.command for each in bench.commands()} == kinds


def test_a_late_answer_to_a_waypoint_is_not_taken_for_that_of_the_hold_after_it():
    bench = Bench()
    bench.target(BUOY)
    bench.run(TICK)
    late, bench._answers = bench._answers, []
    bench.loses = lambda message: True
    bench.target(hold=True)
    bench.run(TICK)
    bench._answers, bench.loses = late, lambda message: False
    bench.run(3)
    assert metres_between(bench.lon_lat(), DOCK) < 2


@pytest.mark.parametrize("cause", ["expiry", "withdrawal", "hold", "junk", "fix"])
def test_it_keeps_station_against_a_current(cause):
    bench = Bench(current=(0, 0.5))
    bench.target(BUOY, lasts=5 if cause == "expiry" else 600)
    bench.run(5)
    here = bench.lon_lat()
    if cause == "fix":
        bench.boat.happen("lose_fix")
    elif cause != "expiry":
        payloads = {"withdrawal": b"", "hold": b'{"expires": 0, "hold": true}', "junk": b"[1"}
        bench.orders.hear(payloads[cause], EPOCH + 5)
    bench.run(30)
    assert metres_between(bench.lon_lat(), here) < 6
    assert (bench.status["speed"] == 0) == (cause == "fix") == ("lat" not in bench.status)


def test_it_falls_silent_when_a_pilot_takes_over_and_needs_a_new_target_afterwards():
    bench = Bench()
    bench.target(BUOY)
    bench.run(5.2)
    bench.boat.happen("manual")
    bench.target(MARK)  # which comes before the heartbeat that tells of the pilot
    bench.run(1.5)
    since = len(bench.sent)
    bench.target(MARK)
    bench.run(10)
    assert (bench.boat.mode, bench.boat.overrides) == (MANUAL, 0)
    assert bench.status["kind"] == "incidental"
    assert bench.readings[-1]["time"] > EPOCH + bench.time - 2
    bench.boat.happen("guided")
    assert bench.moves_in(5) == 0
    assert (bench.status["kind"], bench.commands(since)) == ("robot", [])
    bench.target(BUOY)
    assert bench.moves_in(3) > 8


def test_after_a_lost_link_it_is_offline_and_is_halted_when_it_is_back():
    bench = Bench()
    bench.target(BUOY, MARK)
    bench.run(1)
    bench.boat.happen("lose_link")
    bench.run(7)
    assert bench.status == {"online": False}
    bench.boat.happen("regain_link")
    bench.run(3)
    assert bench.moves_in(5) < 1
    assert bench.status["online"]


@pytest.mark.parametrize(
    ("autopilot", "kind"),
    [(3, mavlink.MAV_TYPE_QUADROTOR), (3, mavlink.MAV_TYPE_FIXED_WING), (12, 10)],
    ids=["Copter", "Plane", "PX4"],
)
def test_other_vehicles_are_read_and_not_steered(autopilot, kind):
    bench = Bench()
    bench.boat._intervals["HEARTBEAT"] = math.inf
    beat = {"type": kind, "autopilot": autopilot, "custom_mode": 15, "base_mode": 129}
    bench.hear(message_of("HEARTBEAT", **beat))
    bench.target(BUOY)
    before = len(bench.readings)
    bench.run(3)
    assert (bench.status["kind"], bench.commands()) == ("incidental", [])
    assert len(bench.readings) > before


@pytest.mark.parametrize(("system", "kind"), [(None, "incidental"), (1, "robot")])
def test_of_two_vehicles_on_a_link_only_a_chosen_one_is_steered(system, kind):
    bench = Bench(system=system)
    bench.hear(message_of("HEARTBEAT", type=mavlink.MAV_TYPE_GCS, autopilot=8), 255)
    bench.hear(message_of("HEARTBEAT", type=11, autopilot=3), 2)
    bench.hear(message_of("GLOBAL_POSITION_INT", time_boot_ms=10**6, lat=1, lon=1), 2)
    bench.run(TICK)
    assert (bench.status["kind"], bench.status["lat"]) == (kind, pytest.approx(DOCK[1]))


@pytest.mark.parametrize("sensor", ["TEMP", "WATER_DEPTH"])
def test_a_lagging_value_is_placed_where_it_was_sensed(sensor):
    bench = Bench({"lag": 3, "every": 0.33}, sensor=sensor, lag=3)
    bench.target(BUOY)
    bench.run(15)
    moving = [each for each in bench.readings if each["value"] > 1]
    assert len(moving) > 15
    for reading in moving:
        assert reading["value"] == pytest.approx(east_of((reading["lon"], 0)), abs=0.4)
        assert reading["time"] == pytest.approx(EPOCH + 3 + reading["value"] / 4, abs=0.25)


def test_each_sensor_gives_its_own_quantity():
    bench = Bench(sensor={"temp": "TEMP", "depth": "WATER_DEPTH", "oxygen": "DO"})
    bench.hear(mavlink.MAVLink_named_value_float_message(3000, b"DO", 7.5))
    bench.run(2)
    values = {name: value for each in bench.readings for name, value in each["values"].items()}
    assert (set(values), values["oxygen"]) == ({"temp", "depth", "oxygen"}, 7.5)
    assert bench.status["quantities"] == ["temp", "depth", "oxygen"]


def test_no_value_is_placed_by_a_position_without_a_fix():
    bench = Bench({"every": 0.25, "script": [{"at": 0, "do": "hold"}]}, current=(0.3, 0))
    bench.boat.happen("lose_fix")
    bench.run(10)
    bench.boat.happen("regain_fix")
    bench.run(3)
    assert max(metres_between(DOCK, (e["lon"], e["lat"])) for e in bench.readings) < 6
    assert not [each for each in bench.readings if 5 < each["time"] - EPOCH < 12]


def test_a_jump_just_before_the_fix_is_lost_is_neither_held_nor_read_at():
    bench = Bench({"every": 0.25})
    bench.run(0.3)
    wild = {"lat": round(47.4003e7), "lon": round(DOCK[0] * 1e7), "time_boot_ms": 3400}
    bench.hear(message_of("GLOBAL_POSITION_INT", **wild))
    bench.target(BUOY)
    bench.bridge.act(EPOCH + bench.time)
    bench.boat.happen("lose_fix")
    bench.hear(message_of("GPS_RAW_INT", fix_type=1))
    bench.run(20)
    assert metres_between(bench.lon_lat(), DOCK) < 3
    assert max(metres_between(DOCK, (e["lon"], e["lat"])) for e in bench.readings) < 3


def test_it_is_halted_when_a_second_vehicle_turns_up():
    bench = Bench()
    bench.target(BUOY)
    bench.run(3)
    bench.hear(message_of("HEARTBEAT", type=10, autopilot=3), system=2)
    bench.run(3)
    assert (bench.moves_in(3) < 0.5, bench.status["kind"]) == (True, "incidental")


def test_it_does_not_run_on_along_its_old_leg_after_refusing_a_new_one():
    bench = Bench()
    bench.target(BUOY)
    bench.run(3)
    bench.loses = lambda message: True
    bench.target(MARK)
    bench.run(TICK)
    refusal = {"command": mavlink.MAV_CMD_DO_REPOSITION, "result": mavlink.MAV_RESULT_FAILED}
    bench.hear(message_of("COMMAND_ACK", **refusal))
    bench.loses = lambda message: False
    bench.run(5)
    assert bench.moves_in(3) < 0.5


def test_it_reads_on_after_the_autopilot_reboots():
    bench = Bench()
    bench.run(20)
    bench.boat = Autopilot(bench.vessel, bench.boat._settings, lambda at: 7.0)
    own, began = bench.boat.advance, bench.time
    bench.boat.advance = lambda now: own(now - began)
    bench.run(12)
    assert bench.readings[-1]["value"] == 7
    assert bench.readings[-1]["time"] == pytest.approx(EPOCH + bench.time, abs=2.5)


def test_the_status_has_the_known_battery_the_fix_and_the_home():
    bench = Bench()
    bench.vessel.battery = 0.62
    bench.vessel.rest = lambda seconds: None
    bench.run(3)
    assert (bench.status["battery"], bench.status["fix"], bench.status["hdop"]) == (0.62, "3D", 0.8)
    assert bench.status["home"] == {"lat": DOCK[1], "lon": DOCK[0]}


def test_it_asks_again_for_rates_that_a_ground_station_has_lowered():
    bench = Bench()
    bench.boat.happen("slow_rates")
    bench.run(8)
    assert bench.boat._intervals["GLOBAL_POSITION_INT"] == pytest.approx(0.2)


def test_a_vehicle_that_ignores_commands_is_reported():
    bench = Bench()
    bench.loses = lambda message: True
    bench.target(BUOY)
    bench.run(6)
    assert "signing" in bench.status["problem"]


def test_it_does_not_pose_as_the_ground_station():
    beats = [each for each in Bench().sent if each.get_type() == "HEARTBEAT"]
    assert len(beats) == 3
    assert {(e.type, e.autopilot) for e in beats} == {(mavlink.MAV_TYPE_ONBOARD_CONTROLLER, 8)}
