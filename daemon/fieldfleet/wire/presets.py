"""The keys of a [[source]] for well-known devices. The config may override any of them."""


def _things_stack_coordinate(name: str) -> str:
    """A position from the payload beats the registered one. A zero is left out of a location."""
    location = 'not_null(uplink_message.locations."frm-payload", uplink_message.locations.user)'
    return (
        f"not_null(uplink_message.decoded_payload.{name}, {location} | @ && not_null({name}, `0`))"
    )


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
    "tasmota": {"topic": "tele/{node}/SENSOR", "time": "Time"},
    "senml": {"topic": "senml/{node}", "format": "senml"},
    "number": {"format": "number"},
}
