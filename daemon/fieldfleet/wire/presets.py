"""The keys of a [[source]] for well-known devices. The config may override any of them."""

_THINGS_STACK_KEYS = {
    "latitude": "latitude lat Latitude latitudeDeg gps_lat gpsLat",
    "longitude": "longitude lon lng long Longitude longitudeDeg gps_lng gps_lon gpsLng gpsLon",
}


def _things_stack_coordinate(name: str) -> str:
    """From this uplink's payload, or else as registered, where a zero is left out.

    `locations."frm-payload"` is only the last fix, of any age. It shows that the device moves, so
    that its registered place does not count either.
    """
    payload = "uplink_message.decoded_payload"
    own = [f"{payload}.{key}" for key in _THINGS_STACK_KEYS[name].split()]
    nested = f"({payload}.*.{name} | [0])"
    still = '(uplink_message.locations | ([@][?!"frm-payload"].user | [0]))'
    return f"not_null({', '.join(own)}, {nested}, {still} | @ && not_null({name}, `0`))"


PRESETS: dict[str, dict[str, str]] = {
    "things-stack": {
        "topic": "v3/+/devices/{node}/up",
        "within": "uplink_message.decoded_payload",
        "time": "not_null(uplink_message.received_at, received_at)",
        "lat": _things_stack_coordinate("latitude"),
        "lon": _things_stack_coordinate("longitude"),
    },
    "chirpstack": {
        "topic": "application/+/device/{node}/event/up",
        "within": "object",
        "time": "time",
        "id": "deduplicationId",
        "lat": "object.latitude",
        "lon": "object.longitude",
    },
    "owntracks": {
        "topic": "owntracks/{user}/{node}",
        "filter": "_type == 'location'",  # its will comes on the same topic
        "time": "tst",
        "lat": "lat",
        "lon": "lon",
    },
    "tasmota": {"topic": "tele/{node}/SENSOR", "time": "Time", "timezone": "auto"},
    "senml": {"topic": "senml/{node}", "format": "senml"},
    "number": {"format": "number"},
}
