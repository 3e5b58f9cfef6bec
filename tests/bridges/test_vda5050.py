"""The bridge's rules against states written by hand, for what the virtual vehicle cannot do."""

import json

import pytest
from pyproj import Geod

from fieldfleet.bridges.orders import Orders
from fieldfleet.bridges.vda5050.bridge import VdaBridge, VdaOptions
from fieldfleet.bridges.vda5050.frame import Frame
from fieldfleet.errors import InputError
from fieldfleet.model.projection import Projection

AT_ORIGIN = {"x": 0, "y": 0, "mapId": "yard", "positionInitialized": True}


class Bench:
    def __init__(self, directory, **state):
        self.orders, self.sent, self.now = Orders(False), [], 100.0
        options = VdaOptions("m", "s", Frame(Projection(), None, 0), sensor_topic="probe")
        self.bridge = VdaBridge(
            options, self.orders, lambda *each: self.sent.append(each), directory
        )
        self.state = {"orderId": "", "agvPosition": AT_ORIGIN}
        self.says(**state)

    def says(self, after=0.1, **state):
        """Returns what it is sent in answer: orders, and the types of actions."""
        self.now, self.sent[:] = self.now + after, []
        self.state |= state
        self.bridge.hear("uagv/v2/m/s/state", json.dumps(self.state).encode(), False, self.now)
        self.status = self.bridge.act(self.now)
        return [
            each if leaf == "order" else [*each.values()][-1][0]["actionType"]
            for leaf, each in self.sent
        ]

    def go(self, *points, first=1):
        waypoints = [{"x": x, "y": y} for x, y in points]
        target = {"expires": 1e9, "waypoints": waypoints, "first": first}
        self.orders.hear(json.dumps(target).encode(), self.now)

    def takes(self, order, passed=0):
        last = order["nodes"][passed]
        return self.says(
            orderId=order["orderId"],
            orderUpdateId=order["orderUpdateId"],
            lastNodeId=last["nodeId"],
            lastNodeSequenceId=last["sequenceId"],
            nodeStates=order["nodes"][passed + 1 :],
        )

    def under_way(self):
        self.go((30, 0), (30, 20))
        (order,) = self.says()
        self.takes(order)
        return order


def laid_out(order):
    return [(n["nodePosition"]["x"], n["nodePosition"]["y"], n["released"]) for n in order["nodes"]]


def test_little_is_released_and_an_update_starts_at_the_end_of_the_base(tmp_path):
    bench = Bench(tmp_path)
    first = bench.under_way()
    base, horizon = [(0, 0), (10, 0), (20, 0)], [(30, 0), (30, 10), (30, 20)]
    assert laid_out(first) == [(*p, True) for p in base] + [(*p, False) for p in horizon]
    bench.go((30, 0), (30, 20), (25, 20))
    (update,) = bench.takes(first, passed=1)
    assert (update["orderId"], update["orderUpdateId"]) == (first["orderId"], 1)
    assert update["nodes"][0] == first["nodes"][2]
    assert [each[2] for each in laid_out(update)] == [True, True, False, False, False]
    bench.takes(update, passed=1)
    assert bench.status["passed"] == 1


def test_an_order_that_is_lost_is_sent_again_and_at_last_reported(tmp_path):
    bench = Bench(tmp_path)
    bench.go((5, 0))
    (order,) = bench.says()
    assert bench.says() == []
    for _ in range(5):
        assert bench.says(after=2.1)[0]["nodes"] == order["nodes"]
    assert "neither takes nor refuses" in bench.status["problem"]


def test_an_old_error_that_lingers_is_no_refusal(tmp_path):
    bench = Bench(tmp_path, errors=[{"errorType": "orderError"}])
    bench.under_way()
    assert bench.status["problem"] is None


def test_a_vehicle_that_cancels_only_at_a_node_stays_paused_until_there_is_work(tmp_path):
    bench = Bench(tmp_path)
    bench.under_way()
    bench.orders.stop("a test")
    assert bench.says() == ["startPause", "cancelOrder"]
    assert bench.says(after=20, paused=True) == ["cancelOrder"]
    assert bench.status["speed"] > 0
    bench.go((0, 5), first=3)
    assert "stopPause" in bench.says()
    assert "startPause" not in bench.says(paused=False)
    assert laid_out(bench.says(nodeStates=[])[0]) == [(0, 0, True), (0, 5, True)]


def test_nothing_is_sent_while_a_person_has_paused_it_on_its_way(tmp_path):
    bench = Bench(tmp_path)
    bench.under_way()
    assert bench.says(paused=True) == bench.says(after=10) == []
    assert bench.says(paused=False) == ["startPause", "cancelOrder"]


def test_a_persons_pause_on_top_of_ours_is_not_ended(tmp_path):
    bench = Bench(tmp_path)
    bench.under_way()
    bench.orders.stop("a test")
    bench.says()
    theirs = [{"actionId": "panel-1", "actionType": "startPause"}]
    assert bench.says(after=3, paused=True, nodeStates=[], actionStates=theirs) == []


def test_a_restart_ends_our_own_pause_and_never_a_persons(tmp_path):
    bench = Bench(tmp_path, paused=True)
    bench.go((5, 0))
    assert bench.says(after=10) == []
    assert (bench.status["speed"], bench.status["problem"]) == (0, "somebody has paused it")
    bench.says(paused=False)
    bench.under_way()
    bench.orders.stop("a test")
    bench.says()
    assert [each[0] for each in Bench(tmp_path, paused=True).sent] == ["instantActions"]


@pytest.mark.parametrize(
    ("state", "kind"),
    [
        ({"operatingMode": "MANUAL"}, "incidental"),
        ({"orderId": "warehouse-7", "nodeStates": [{"sequenceId": 2}]}, "incidental"),
        ({"safetyState": {"eStop": "MANUAL"}}, "robot"),
        ({"errors": [{"errorType": "drive", "errorLevel": "FATAL"}]}, "robot"),
        ({"agvPosition": AT_ORIGIN | {"mapId": "upstairs"}}, "robot"),
        ({"agvPosition": AT_ORIGIN | {"positionInitialized": False}}, "robot"),
    ],
)
def test_a_vehicle_that_is_not_free_gets_no_order(tmp_path, state, kind):
    bench = Bench(tmp_path)
    bench.go((5, 0))
    assert bench.says(**state) == []
    assert (bench.status["kind"], bench.status["speed"]) == (kind, 0)
    assert ("x" in bench.status) == ("agvPosition" not in state)


def test_keys_are_spelt_as_its_version_has_them(tmp_path):
    bench = Bench(tmp_path, version="2.1.0")
    order = bench.under_way()
    assert (order["version"], order["nodes"][0]["nodePosition"]["allowedDeviationXY"]) == (
        "2.1.0",
        0.5,
    )
    bench.orders.stop("a test")
    bench.says()
    assert "actions" in bench.sent[0][1]


def test_a_bare_value_is_placed_between_two_positions_and_junk_is_passed_over(tmp_path):
    bench = Bench(tmp_path)
    for payload in (b"NaN", b"true", b"\xff", b"[" * 10_000, b"7.5", b'{"value": "<1"}'):
        bench.bridge.hear("probe", payload, False, bench.now + 1)
    bench.bridge.hear("uagv/v2/m/s/state", b'{"orderId": 3}', False, bench.now)
    bench.says(after=4, agvPosition=AT_ORIGIN | {"x": 8})
    placed = [(each["value"], each["x"]) for each in bench.bridge.readings(bench.now)]
    assert placed == [(7.5, 2), ("<1", 2)]


def test_several_values_are_placed_and_a_bad_one_costs_no_other(tmp_path):
    bench, values = Bench(tmp_path), {"co2": "ERR", "temp": 21.5, "dust": None, "voc": 3}
    bench.bridge.hear("probe", json.dumps({"values": values}).encode(), False, bench.now + 1)
    bench.says(after=4, agvPosition=AT_ORIGIN | {"x": 8})
    placed = [(each["values"], each["x"]) for each in bench.bridge.readings(bench.now)]
    assert placed == [({"temp": 21.5}, 2), ({"voc": 3}, 2)]


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_the_vehicles_map_is_laid_on_the_earth_in_true_metres(crs):
    projection = Projection(crs)
    frame = Frame(projection, tuple(map(float, projection.from_lonlat(10, 60))), 30)
    there = frame.to_area((100, 0))
    bearing, _, metres = Geod(ellps="WGS84").inv(10, 60, *projection.to_lonlat(*there))
    assert (bearing, metres) == pytest.approx((60, 100), abs=0.01)
    assert frame.to_map(there) == pytest.approx((100, 0), abs=1e-6)
    with pytest.raises(InputError, match="--origin"):
        Frame(Projection("EPSG:4326"), None, 0)
