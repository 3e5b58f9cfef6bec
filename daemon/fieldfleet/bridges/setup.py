"""What a bridge takes from the field's config and its surroundings."""

import hashlib
import os
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.text import read_text
from fieldfleet.model.projection import Projection
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.config import Config
from fieldfleet.service.settings import MqttSettings
from fieldfleet.wire.topics import as_node_name

_KEY_BYTES = 32


def projection_of(config: Config) -> Projection:
    """Without reading the outline, which a vehicle's own computer need not have."""
    area = config.area
    if area is not None and area.grid is None:
        return Projection(area.crs)
    return config.build_grid().projection


def sensors_for(config: Config, given: str) -> dict[str, str]:
    """By quantity, from "TEMP" or "temp=TEMP,oxygen=DO". A sensor may bear its quantity's name."""
    items = [each.strip() for each in given.split(",")]
    spelt = {name.lower(): name for name in config.quantity}
    sensors: dict[str, str] = {}
    for item in items:
        quantity, _, sensor = item.rpartition("=")
        quantity = quantity or spelt.get(sensor.lower(), UNNAMED)
        is_clear = UNNAMED in config.quantities or len(config.quantities) == 1
        if quantity in sensors or sensor in sensors.values() or not (quantity or is_clear):
            raise InputError(
                "--sensor: give each its own quantity, as in temp=TEMP,oxygen=DO; the config "
                f"names {', '.join(config.quantity) or 'none'}"
            )
        if quantity:
            config.name_of(quantity)
        sensors[quantity] = sensor
    return sensors


def state_directory(config: Config, node: str, given: Path | None) -> Path:
    if given is not None:
        return given
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd)
    return config.storage.dir / f"bridge-{as_node_name(node)}"


def logged_in_as(mqtt: MqttSettings, username: str | None, password: Path | None) -> MqttSettings:
    """The config's password is the daemon's, so it goes with the config's username alone."""
    if username is None and password is None:
        return mqtt
    if not (username or mqtt.username):
        raise InputError("--password-file needs --username")
    login = {"username": username or mqtt.username, "password_file": password}
    return mqtt.model_copy(update=login)


def signing_key(path: Path) -> bytes:
    """64 hexadecimal digits, or else a passphrase, hashed as Mission Planner and MAVProxy do."""
    text = read_text(path, 4096).strip()
    if not text:
        raise InputError(f"{path}: is empty; put the vehicle's signing passphrase in it")
    if len(text) == 2 * _KEY_BYTES and set(text.lower()) <= set("0123456789abcdef"):
        return bytes.fromhex(text)
    return hashlib.sha256(text.encode()).digest()
