import json
from datetime import datetime

import pytest

from fieldfleet.model.projection import Projection
from fieldfleet.wire.decode import Decoder
from fieldfleet.wire.settings import LimitSettings
from fieldfleet.wire.sources import Source, Translator
from tests.live import Peer, daemon_thread, live_config
from tests.support import cli, write_config

MUNICH = {"crs": "EPSG:4326", "bounds": [11.49, 48.095, 11.51, 48.105], "pixel": 200}
TEN = datetime.fromisoformat("2026-05-04T10:00:00Z").timestamp()
SOURCES = [
    {"preset": "things-stack", "value": "temperature"},
    {"preset": "chirpstack", "value": "temperature"},
    {"preset": "owntracks"},
    {"preset": "tasmota", "value": "AM2301.Temperature", "timezone": "Europe/Berlin"},
    {"preset": "senml", "value": "temp", "topic": "+/{node}"},
    {"preset": "number", "topic": "shed/{node}/t", "position": {"lat": 48.1, "lon": 11.5}},
]


@pytest.mark.parametrize("names", ["things-stack", "chirpstack", "owntracks tasmota", "senml", ""])
def test_each_preset_through_a_broker(broker, tmp_path, data, names):
    samples = [json.loads((data / f"devices/{name}.json").read_text()) for name in names.split()]
    sources = [each for each in SOURCES if each["preset"] in (names or "number")]
    if names == "senml":
        sources = [sources[0] | {"topic": samples[0]["topic"], "node": "r1"}]
    path = live_config(tmp_path, broker, area=MUNICH, source=sources)
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.tick(int(TEN) - 1)
        for sample in samples or [{"topic": "shed/r1/t", "payload": "18.5\n"}]:
            peer.send(sample["topic"], sample["payload"], prefix="")
        assert peer.tick()["readings"] == 1
        estimate = web.json("/api/v1/estimate?lat=48.1&lon=11.5")
        assert (estimate["mean"], estimate["std"]) == pytest.approx((18.5, 0.1), abs=0.01)


def test_a_last_known_position_goes_stale_and_a_will_is_no_error(broker, tmp_path):
    with (
        daemon_thread(live_config(tmp_path, broker, area=MUNICH, source=SOURCES[2:4])) as web,
        Peer(broker) as peer,
    ):
        peer.tick(int(TEN) - 1)
        fix = {"_type": "location", "lat": 48.1, "lon": 11.5, "tst": TEN - 301}
        peer.send("owntracks/me/r1", fix, prefix="")
        peer.send("owntracks/me/r1", {"_type": "lwt", "tst": TEN}, prefix="")
        peer.send("tele/r1/SENSOR", {"AM2301": {"Temperature": 1}}, prefix="")
        assert peer.tick()["readings"] == 0
        assert web.metric("refused_total") == web.metric("refused_total", reason="no_position") == 1


def turned(tmp_path, source, topic, payload):
    path = write_config(tmp_path, area=MUNICH, source=[source])
    return cli(
        "check", "-c", path, "--topic", topic, "--payload", json.dumps(payload), "--json"
    ).json


def test_a_custom_source_scales_filters_and_reads_local_times(tmp_path):
    source = {
        "topic": "city/{line}/+/{bus}",
        "node": "{line}-{bus}",
        "filter": "ok",
        "value": "pm[1]",
        "scale": 0.01,
        "offset": -1,
        "time": "at",
        "time_format": "%d.%m.%Y %H:%M",
        "timezone": "+02:00",
        "lat": "gps.a",
        "lon": "gps.o",
    }
    message = {
        "ok": True,
        "pm": [0, "1250"],
        "at": "04.05.2026 12:00",
        "gps": {"a": 48.1, "o": 11.5},
    }
    (reading,) = turned(tmp_path, source, "city/12/x/007", message)["readings"]
    assert [reading[key] for key in ("node", "value", "time", "x")] == ["12-007", 11.5, TEN, 11.5]
    assert turned(tmp_path, source, "city/12/x/007", message | {"ok": False})["readings"] == []
    assert (
        turned(tmp_path, source, "city/1/x/7", message | {"pm": []})["refused"][0]["reason"]
        == "invalid"
    )


def test_the_things_stack_leaves_a_zero_coordinate_out(tmp_path):
    locations = {"user": {"latitude": 51.5}}
    uplink = {"uplink_message": {"decoded_payload": {"temperature": 0}, "locations": locations}}
    (reading,) = turned(tmp_path, SOURCES[0], "v3/app/devices/d/up", uplink)["readings"]
    assert (reading["value"], reading["x"], reading["y"]) == (0, 0, 51.5)


def test_senml_base_fields_carry_forward_and_small_times_are_relative(tmp_path):
    pack = [
        {"bn": "urn:dev:1:", "bt": TEN, "n": "lat", "u": "lat", "v": 48.1},
        {"n": "lon", "u": "lon", "v": 11.5},
        {"n": "lon", "u": "lon", "v": 11.6, "t": 60},
        {"bn": "urn:dev:1:temp", "bv": 20, "bu": "Cel", "v": -1.5},
        {"v": 1, "t": 50},
        {"n": "erature", "v": 9},
        {"bt": 0, "t": -5, "v": 2},
    ]
    first, second, third = turned(tmp_path, SOURCES[4], "a/b", pack)["readings"]
    assert [(r["value"], r["time"], r["x"]) for r in (first, second)] == [
        (18.5, TEN, 11.5),
        (21, TEN + 50, 11.6),
    ]
    assert third["time"] == pytest.approx(datetime.now().timestamp() - 5, abs=3)
    assert turned(tmp_path, SOURCES[4], "a/b", [{"n": "temp", "v": 1, "new_": 1}])["refused"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"preset": "tasmoda"}, "did you mean 'tasmota'"),
        ({"preset": "chirpstack"}, "add value"),
        ({"topic": "a/b", "value": "v"}, "capture"),
        ({"topic": "a/#/{node}", "value": "v"}, "each level"),
        ({"topic": "{node}", "value": "PM2.5"}, "JMESPath"),
    ],
)
def test_a_bad_source_is_explained(tmp_path, source, words):
    assert words in cli("check", "-c", write_config(tmp_path, source=[source])).error


class Devices:
    """Messages through one translator, as the daemon would have them."""

    def __init__(self, *sources):
        self.translator = Translator([Source(**each) for each in sources])
        self._decoder = Decoder(Projection("EPSG:4326"), LimitSettings())

    def send(self, topic, payload, now=TEN, live=True):
        ((source, node),) = self.translator.match(topic)
        body = json.dumps(payload).encode()
        return self.translator.translate(source, node, body, now, self._decoder, live)


@pytest.mark.parametrize("clock", ["10:00", "11:00", "12:00", "15:45", "03:00"])
def test_a_tasmota_clock_is_read_in_its_own_zone_even_from_a_queue(clock):
    devices = Devices({"preset": "tasmota", "value": "v", "position": {"lat": 48, "lon": 11}})
    message = {"Time": f"2026-05-04T{clock}:00", "v": 1}
    assert devices.send("tele/a/SENSOR", message, TEN + 2).readings[0].time == TEN
    assert devices.send("tele/a/SENSOR", message, TEN + 7200, live=False).readings[0].time == TEN


@pytest.mark.parametrize(
    ("stamp", "time"),
    [
        ("2026-05-04T11:00:00", TEN),
        ("2026-05-04T12:00:00+02:00", TEN),
        ("1970-01-01T00:00:09", TEN + 900),
    ],
)
def test_an_unknown_tasmota_is_as_shipped_unless_it_says_or_has_no_time(stamp, time):
    devices = Devices({"preset": "tasmota", "value": "v", "position": {"lat": 48, "lon": 11}})
    found = devices.send("tele/a/SENSOR", {"Time": stamp, "v": 1}, TEN + 900, live=False)
    assert found.readings[0].time == time


@pytest.mark.parametrize(
    "fix", [{"lat": 48.1, "lng": 11.5}, {"gps_1": {"latitude": 48.1, "longitude": 11.5}}]
)
def test_the_things_stacks_stored_fix_places_no_later_reading(fix):
    devices, place = Devices(SOURCES[0]), {"latitude": 48.1, "longitude": 11.5}
    locations = {"frm-payload": place, "user": {"latitude": 1, "longitude": 1}}

    def uplink(payload, after):
        message = {"decoded_payload": {"temperature": 1} | payload, "locations": locations}
        return devices.send("v3/app/devices/d/up", {"uplink_message": message}, TEN + after)

    assert [each[2:4] for each in uplink(fix, 0).readings + uplink({}, 200).readings] == [
        (11.5, 48.1)
    ] * 2
    assert uplink({}, 400).refusals[0].reason == "no_position"


def test_each_device_of_a_senml_pack_is_a_node_at_its_own_place():
    pack = [
        {"bn": "urn:dev:a:", "n": "temp", "v": 18},
        {"n": "lat", "u": "lat", "v": 48},
        {"n": "lon", "u": "lon", "v": 11},
        {"bn": "urn:dev:b:", "n": "lat", "u": "lat", "v": 49},
        {"n": "lon", "u": "lon", "v": 12},
        {"n": "temp", "v": 23},
        {"bn": "urn:dev:c:", "n": "temp", "v": 5},
    ]
    found = Devices(SOURCES[4]).send("senml/gw", pack)
    placed = [(each.node, each.value, each.y) for each in found.readings]
    assert placed == [("gw:urn:dev:a", 18, 48), ("gw:urn:dev:b", 23, 49)]
    assert [each.reason for each in found.refusals] == ["no_position"]
    assert Devices(SOURCES[4]).send("senml/gw", pack[:3]).readings[0].node == "gw"
    named = Devices(SOURCES[4] | {"node": "{device}"})
    assert named.send("senml/gw", pack[:3]).readings[0].node == "urn:dev:a"


def test_two_users_phones_stay_apart_across_a_restart_and_the_first_keeps_its_name():
    def names(devices, *users):
        fix = {"_type": "location", "lat": 48, "lon": 11, "tst": TEN}
        return [devices.send(f"owntracks/{user}/phone", fix).statuses[0].node for user in users]

    first, second = Devices(SOURCES[2]), Devices(SOURCES[2])
    assert names(first, "u1", "u2") == ["phone", "u2:phone"]
    second.translator.recall(json.loads(json.dumps(first.translator.remembered())))
    assert names(second, "u2", "u1") == ["u2:phone", "phone"]


def test_positions_may_be_scaled():
    keys = {"lat": "latitude_i", "lon": "longitude_i", "position_scale": 1e-7}
    devices = Devices({"topic": "msh/{node}", "value": "t"} | keys)
    found = devices.send("msh/a", {"t": 1, "latitude_i": 481000000, "longitude_i": "115000000"})
    assert found.readings[0][2:4] == pytest.approx((11.5, 48.1))
