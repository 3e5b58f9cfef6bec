"""The [mqtt], [broker.NAME], [http] and [storage] sections of the config."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, Field, model_validator

from fieldfleet.learning.schedule import PLACE_SAMPLES
from fieldfleet.section import ConfigPath, Duration, DurationOrForever, Section

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


def _address(url: str, example: str) -> SplitResult:
    # The text is not repeated in the error, since it may hold a password.
    try:
        parts = urlsplit(url.strip())
        if parts.hostname and parts.port != -1:
            return parts
    except ValueError:
        pass
    raise ValueError(f'write it like "{example}"')


def _broker_url(url: str) -> str:
    parts = _address(url, "mqtt://127.0.0.1:1883")
    if parts.scheme not in _PORTS:
        raise ValueError("must start with mqtt://, mqtts://, ws:// or wss://")
    if "@" in url:
        raise ValueError("must not hold credentials; use username and password_file")
    return url.strip()


def _listen(listen: str) -> str:
    if _address(f"//{listen}", "127.0.0.1:9464").port is None:
        raise ValueError('needs a port, as in "127.0.0.1:9464"')
    return listen.strip()


def _prefix(prefix: str) -> str:
    prefix = prefix.strip().rstrip("/")
    if not prefix or set(prefix) & set("+#") or not prefix.isprintable() or prefix[0] == "$":
        raise ValueError('must be a topic without + or #, such as "fieldfleet/lake"')
    return prefix


class BrokerSettings(Section):
    url: Annotated[str, AfterValidator(_broker_url)] = "mqtt://127.0.0.1:1883"
    client_id: str | None = None
    username: str | None = None
    password_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    keepalive: Annotated[Duration, Field(ge=1, le=65535)] = 30.0
    max_bytes: Annotated[int, Field(ge=1024)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.encrypted:
            raise ValueError("certificates are given, so url must start with mqtts:// or wss://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password_file and not self.username:
            raise ValueError("password_file needs username")
        return self

    @property
    def encrypted(self) -> bool:
        return self.url.lower().startswith(("mqtts:", "wss:"))

    @property
    def path(self) -> str | None:
        """Of a websocket; None for plain MQTT."""
        parts = urlsplit(self.url)
        if parts.scheme not in ("ws", "wss"):
            return None
        return (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _PORTS[parts.scheme]


class MqttSettings(BrokerSettings):
    prefix: Annotated[str, AfterValidator(_prefix)] = "fieldfleet"
    map_pixels: Annotated[int, Field(ge=0)] = 20_000


class HttpSettings(Section):
    listen: Annotated[str, AfterValidator(_listen)] = "127.0.0.1:9464"
    history: Annotated[int, Field(ge=2)] = 300
    token_file: ConfigPath | None = None

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(f"//{self.listen}")
        return parts.hostname or "", parts.port or 0


class StorageSettings(Section):
    dir: ConfigPath = Field(Path("state"), validate_default=True)
    retention: DurationOrForever = 30 * 86400.0
    checkpoint_every: Duration = 300.0
    places: Annotated[int, Field(ge=0, le=1_000_000)] = PLACE_SAMPLES
