"""Devices that speak their own format: each [[source]] of the config maps one onto readings."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import jmespath
from pydantic import AfterValidator, Field, model_validator

from fieldfleet.engine.events import Status
from fieldfleet.model.readings import spell_censored, split_censored
from fieldfleet.model.settings import Spot
from fieldfleet.section import Duration, Positive, Section, suggest
from fieldfleet.wire.decode import Decoder, Refused, Sensed, parse_json, unix_time, validated
from fieldfleet.wire.messages import READING
from fieldfleet.wire.presets import PRESETS
from fieldfleet.wire.senml import senml_messages
from fieldfleet.wire.times import AUTO, DeviceZones, known_zone, zone_named
from fieldfleet.wire.topics import as_node_name

_CAPTURE = re.compile(r"\{(\w+)\}")
_AXES = ("x", "y", "lat", "lon")
_DEVICE = "{device}"  # in a SenML source's node, for the base name
_MOST_OWNERS = 100_000
_ANOTHER_ZONE = timezone(timedelta(hours=1))
_FIELDS = ("value", "time", "lat", "lon", "x", "y", "variance", "id")


def _expression(text: str) -> str:
    try:
        jmespath.compile(text)
    except jmespath.exceptions.JMESPathError:
        raise ValueError(f'{text!r} is not JMESPath; a name like PM2.5 needs "quotes"') from None
    return text


def _zone(name: str) -> str:
    return name if name == AUTO else known_zone(name)


Expression = Annotated[str, AfterValidator(_expression)]


class Source(Section):
    preset: str | None = None
    broker: str | None = None
    topic: str
    node: str = "{node}"
    format: Literal["json", "number", "senml"] = "json"
    filter: Expression | None = None
    within: Expression | None = None
    value: str | None = None
    quantity: str | None = None  # of `value`
    values: dict[str, str] = Field(default_factory=dict)  # by quantity
    time: Expression | None = None
    lat: Expression | None = None
    lon: Expression | None = None
    x: Expression | None = None
    y: Expression | None = None
    variance: Expression | None = None
    id: Expression | None = None
    scale: float = 1.0
    offset: float = 0.0
    position_scale: Positive = 1.0
    time_format: str | None = None
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    position: Spot | None = None
    positions: dict[str, Spot] = Field(default_factory=dict)
    max_age: Duration = 300.0

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "preset" not in given:
            return given
        name = str(given["preset"]).lower().replace("_", "-")
        if name not in PRESETS:
            raise ValueError(f"unknown preset '{given['preset']}'; {suggest(name, list(PRESETS))}")
        return {**PRESETS[name], **given, "preset": name}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        levels = self.topic.split("/")
        plain = (re.fullmatch(r"\{[^\W\d]\w*\}|\+|[^+#{}\0]*", level) for level in levels[:-1])
        if not (all(plain) and re.fullmatch(r"\{[^\W\d]\w*\}|[+#]|[^+#{}\0]+", levels[-1])):
            raise ValueError(
                "each level of topic is a name, a {capture} or +, and the last may be #"
            )
        captures = _CAPTURE.findall(self.topic)
        known = {*captures, "device"} if self.format == "senml" else set(captures)
        if len(set(captures)) < len(captures) or not set(_CAPTURE.findall(self.node)) <= known:
            raise ValueError('topic needs each capture of node once, as in "tele/{node}/SENSOR"')
        if (
            self.value is None
            and not self.values
            and self.format != "number"
            and self.preset != "owntracks"
            and (self.preset or not (self.lat or self.x))
        ):
            raise ValueError("add value: the name of the quantity in the message")
        if self.values and (self.value or self.quantity or self.format == "number"):
            raise ValueError("values is for a message with several; give it in place of value")
        for each in filter(None, [self.value, *self.values.values()]):
            if self.format == "json":
                _expression(each)
        return self

    def by_quantity(self) -> list["Source"]:
        """One with a single `value` for each of its `values`."""
        if not self.values:
            return [self]
        return [
            self.model_copy(update={"value": value, "quantity": name, "values": {}})
            for name, value in self.values.items()
        ]

    @property
    def subscription(self) -> str:
        return _CAPTURE.sub("+", self.topic)

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        wild = {"+": "[^/]*", "#": ".*"}
        levels = (
            f"(?P<{level[1:-1]}>[^/]*)"
            if level.startswith("{")
            else wild.get(level, re.escape(level))
            for level in self.topic.split("/")
        )
        return re.compile("/".join(levels).replace("/.*", "(?:/.*)?"), re.DOTALL)

    def node_on(self, topic: str) -> str | None:
        """A SenML source's `{device}` is left for the pack to fill in."""
        match = self._pattern.fullmatch(topic)
        return match and _CAPTURE.sub(
            lambda name: match.groupdict().get(name[1], name[0]), self.node
        )

    def user_on(self, topic: str) -> str | None:
        """Whose device it is, if its name is unique only among that user's."""
        match = self._pattern.fullmatch(topic)
        if match is None or self.preset != "owntracks" or self.node != "{node}":
            return None
        return match.groupdict().get("user")


class Translated(NamedTuple):
    readings: list[Sensed]
    statuses: list[Status]
    refusals: list[Refused]


class Translator:
    """Remembers where each node last was, for devices that send value and position apart."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self.last_known: dict[str, tuple[float, dict[str, float]]] = {}
        self._owners: dict[str, str] = {}  # by device name: the user who was first to use it
        self._zones = DeviceZones()

    def remembered(self) -> dict[str, Any]:
        return {"owners": dict(self._owners), "zones": dict(self._zones.offsets)}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        self._owners, self._zones.offsets = dict(remembered["owners"]), dict(remembered["zones"])

    def match(self, topic: str, broker: str = "") -> list[tuple[Source, str]]:
        return [
            (each, self._unique(node, each.user_on(topic)))
            for each in self.sources
            if (each.broker or "") == broker and (node := each.node_on(topic)) is not None
        ]

    def _unique(self, device: str, user: str | None) -> str:
        """The first user keeps the plain name, so that no existing node is renamed."""
        if user is None:
            return device
        if len(self._owners) < _MOST_OWNERS:
            self._owners.setdefault(device, user)
        return device if self._owners.get(device) == user else f"{user}:{device}"

    def keep_only(self, present: Container[str]) -> None:
        self.last_known = {node: each for node, each in self.last_known.items() if node in present}

    def locate(self, node: str, time: float, x: float | None, y: float | None) -> None:
        if x is not None and y is not None and time >= self.last_known.get(node, (time,))[0]:
            self.last_known[node] = time, {"x": x, "y": y}

    def translate(
        self,
        source: Source,
        node: str,
        payload: bytes | bytearray,
        now: float,
        decoder: Decoder,
        live: bool = False,
    ) -> Translated:
        """`live` says that it was sent just now, and has not waited in a queue."""
        result = Translated([], [], [])
        messages = [
            (part, message)
            for part in source.by_quantity()
            for message in _messages(part, payload, decoder)
        ]
        if source.values:  # a device may lack some of the probes
            messages = [e for e in messages if e[1].get("value") is not None] or messages[:1]
        if len(messages) > decoder.limits.batch:
            raise Refused(
                "batch_too_long", f"limits.batch is {decoder.limits.batch}", len(messages)
            )
        several = len({message.get("device") for _, message in messages}) > 1
        for part, message in messages:
            name = _named(node, message.pop("device", None), several)
            try:
                message["time"] = self._time(message.get("time"), source, name, now, live)
                self._add(part, name, message, now, decoder, result)
            except Refused as refusal:
                result.refusals.append(refusal)
        return result

    def _time(self, given: Any, source: Source, node: str, now: float, live: bool) -> float | None:
        if given is None:
            return None
        if source.timezone != AUTO:
            return _time(given, source, zone_named(source.timezone))
        as_utc = _time(given, source, UTC)
        if as_utc != _time(given, source, _ANOTHER_ZONE):
            return self._zones.time_of(node, as_utc, now if live else None)
        return as_utc  # it states its own zone

    def _add(
        self,
        source: Source,
        node: str,
        given: dict[str, Any],
        now: float,
        decoder: Decoder,
        result: Translated,
    ) -> None:
        message = {
            key: each if key in ("id", "time") else _number(each) for key, each in given.items()
        }
        message |= {axis: _scaled(message.get(axis), source.position_scale) for axis in _AXES}
        timed = message["time"] is not None
        time = message["time"] if timed else now + message.get("from_now", 0)
        place = decoder.status(node, {axis: message[axis] for axis in _AXES}, time)
        if time <= now + decoder.limits.clock_ahead:
            self.locate(node, time, place.x, place.y)
        if source.value is None and source.format != "number":
            if place.x is None:
                raise Refused("no_position", "the message has no position")
            result.statuses.append(replace(place, time=min(time, now), dated=timed))
            return
        message |= {"time": time, "value": _converted(message.get("value"), source)}
        if place.x is None:
            message |= {"x": None, "y": None, **self._position(source, node, time)}
        sensed = decoder.sensed(node, validated(READING, message), now, source.quantity)
        result.readings.append(sensed._replace(timed=timed))

    def _position(self, source: Source, node: str, time: float) -> dict[str, Any]:
        if spot := source.positions.get(node, source.position):
            return spot.model_dump()
        when, place = self.last_known.get(node, (None, {}))
        if when is None or abs(time - when) > source.max_age:
            raise Refused("no_position", f"no position within max_age = {source.max_age:g} s")
        return place


def _messages(source: Source, payload: bytes | bytearray, decoder: Decoder) -> list[dict[str, Any]]:
    if source.format == "number":
        return [{"value": payload[:100].decode("utf-8-sig", "replace").strip(' "\r\n\0')}]
    document = parse_json(payload, decoder.limits)
    if source.format == "senml":
        return senml_messages(document, source.value or "")
    try:
        if source.filter and not jmespath.search(source.filter, document):
            return []
        found = {
            key: jmespath.search(path, document)
            for key in _FIELDS
            if (path := getattr(source, key))
        }
        if source.value and source.within and found["value"] is None:
            found["value"] = jmespath.search(source.value, jmespath.search(source.within, document))
    except (jmespath.exceptions.JMESPathError, TypeError) as error:
        raise Refused("invalid", str(error)) from None
    return [found]


def _converted(given: Any, source: Source) -> float | str:
    """In the map's units. Text such as "<0.5" stays such text."""
    side = None
    if isinstance(given, str):
        number, side = split_censored(given)
        given = _number(number)
    if type(given) not in (int, float):
        raise Refused("invalid", f"no number at value = {source.value!r}")
    value = float(min(max(given, -1e300), 1e300)) * source.scale + source.offset
    return value if side is None else spell_censored(value, side * source.scale)


def _number(given: Any) -> Any:
    """Many devices send numbers as text."""
    try:
        return float(given) if isinstance(given, str) else given
    except ValueError:
        return given


def _scaled(given: Any, scale: float) -> Any:
    return given * scale if type(given) in (int, float) and abs(given) < 1e300 else given


def _named(node: str, device: str | None, several: bool) -> str:
    """A pack of one device keeps the name from its topic."""
    if device is None or not (several or _DEVICE in node):
        return node
    whole = node.replace(_DEVICE, device) if _DEVICE in node else f"{node}:{device}"
    return as_node_name(whole.replace("/", ":"))


def _time(given: Any, source: Source, zone: tzinfo) -> float:
    if type(given) not in (str, int, float) or (
        not isinstance(given, str) and not abs(given) < 1e15
    ):
        raise Refused("bad_time", "the time is neither text nor a number in range")
    if source.time_format is None:
        return unix_time(given, zone)
    try:
        moment = datetime.strptime(str(given), source.time_format)
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError, re.error):
        raise Refused("bad_time", f"{given!r} does not fit {source.time_format!r}") from None
