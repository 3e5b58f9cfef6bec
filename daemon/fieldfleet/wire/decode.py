"""Payloads to readings and statuses, or to the reason why not."""

import math
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, datetime, tzinfo
from itertools import islice
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json

from fieldfleet.engine.events import Status
from fieldfleet.model.projection import Projection
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import split_censored
from fieldfleet.section import suggest
from fieldfleet.wire.messages import READING, READINGS, STATUS, Position, ReadingMessage
from fieldfleet.wire.settings import LimitSettings

Reason = Literal[
    "bad_topic", "not_allowed", "too_many_nodes", "rate_limit", "too_large", "batch_too_long",
    "bad_json", "too_deep", "invalid", "out_of_range", "no_position", "bad_time", "retained",
    "overloaded", "internal_error",
]  # fmt: skip

# 2100 in Unix seconds is early 1970 in milliseconds, so the two cannot be mistaken.
_MILLISECONDS_FROM = 1e11
_SHARED = ("x", "y", "lat", "lon", "time", "id")  # by the values of one message
_NAME_IT = "say which quantity a value is of"
_MOST_VALUES = 200  # of one message, that are looked at

Message = TypeVar("Message")


class Refused(Exception):
    def __init__(self, reason: Reason, detail: str, count: int = 1) -> None:
        super().__init__(detail)
        self.reason, self.detail, self.count = reason, detail[:200], count


class Sensed(NamedTuple):
    """A `Reading` as it was sent, flat because the journal takes so many of them."""

    node: str
    time: float
    x: float
    y: float
    value: float
    variance: float | None
    id: str | None
    timed: bool  # it stated its own time
    in_degrees: bool  # x and y are still longitude and latitude
    quantity: str = UNNAMED


def parse_json(payload: bytes | bytearray, limits: LimitSettings) -> Any:
    if len(payload) > limits.payload_bytes:
        raise Refused("too_large", f"{len(payload)} bytes; limits.payload_bytes allows fewer")
    try:
        return from_json(payload.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise Refused("too_deep" if "recursion" in str(error) else "bad_json", str(error)) from None


def validated(adapter: TypeAdapter[Message], document: Any) -> Message:
    try:
        return adapter.validate_python(document)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        place = str(first["loc"][0]) if first["loc"] else "payload"
        raise Refused("invalid", f"{place}: {first['msg']}") from None


def unix_time(given: float | str, zone: tzinfo = UTC) -> float:
    """RFC 3339 (in `zone` if it names no zone), or Unix seconds or milliseconds."""
    if isinstance(given, str):
        try:
            given = float(given)
        except ValueError:
            try:
                moment = datetime.fromisoformat(str(given).strip().upper())
                return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
            except (ValueError, OverflowError):
                raise Refused("bad_time", f"{given!r} is not RFC 3339 or Unix time") from None
        if not math.isfinite(given):
            raise Refused("bad_time", "the time is not finite")
    return given / 1000 if given >= _MILLISECONDS_FROM else given


class Decoder:
    def __init__(
        self,
        projection: Projection,
        limits: LimitSettings,
        quantities: Mapping[str, LimitSettings] | None = None,
        takes_bare: bool = True,
    ) -> None:
        """`quantities` has the limits of each. A bare `value` is of the first, if it is taken."""
        self._takes_bare = takes_bare
        self._projection, self.limits = projection, limits
        self._quantities = quantities or {UNNAMED: limits}
        self.first = next(iter(self._quantities))
        self._names = [name for name in self._quantities if name != UNNAMED]

    def require_known(self, quantity: str) -> None:
        if quantity not in self._names:
            cure = suggest(quantity[:50], self._names) if self._names else "the config names none"
            raise Refused("invalid", f"there is no quantity {quantity[:50]!r}; {cure}")

    def readings(
        self, node: str, document: Any, arrival: float, probes: Collection[str] | None = None
    ) -> tuple[list[Sensed], list[Refused]]:
        """One bad reading in a batch does not cost the others, nor one bad value the rest.

        `probes` are the quantities that the node has declared.
        """
        refusals: list[Refused] = []
        if not (isinstance(document, list) or self._names):
            return [self.sensed(node, validated(READING, document), arrival)], refusals
        items = document if isinstance(document, list) else [document]
        if len(items) > self.limits.batch:
            detail = f"{len(items)} readings; limits.batch is {self.limits.batch}"
            raise Refused("batch_too_long", detail, len(items))
        names: list[str | None] = [None] * len(items)
        if self._names:
            parts = [part for item in items for part in self._by_quantity(item)]
            names, items = [name for name, _ in parts], [item for _, item in parts]
        try:
            items, checked = READINGS.validate_python(items), True
        except ValidationError:
            checked = False
        accepted = []
        for name, item in zip(names, items, strict=True):
            try:
                if name is None and probes is not None and self.first not in (UNNAMED, *probes):
                    raise Refused("invalid", f"the node has no probe for {self.first}; {_NAME_IT}")
                message = item if checked else validated(READING, item)
                accepted.append(self.sensed(node, message, arrival, name))
            except Refused as refusal:
                detail = refusal.detail if name is None else f"{name[:50]}: {refusal.detail}"
                refusals.append(Refused(refusal.reason, detail))
        return accepted, refusals

    def _has_values(self, item: Any) -> bool:
        return bool(self._names) and isinstance(item, dict) and isinstance(item.get("values"), dict)

    def _by_quantity(self, item: Any) -> Iterator[tuple[str | None, Any]]:
        """A message of one `value` for each of its `values`."""
        if not self._has_values(item):
            named = item.get("quantity") if isinstance(item, dict) else None
            yield None if named is None else str(named), item
            return
        values, variances = item["values"], item.get("variances")
        if variances is None and item.get("value") is None:
            variances = item.get("variance")
        if item.get("value") is not None and self.first not in values:
            yield None, item
        shared = {key: item[key] for key in _SHARED if key in item}
        for name, value in islice(values.items(), _MOST_VALUES):
            if value is not None:
                variance = variances.get(name) if isinstance(variances, dict) else variances
                yield name, shared | {"value": value, "variance": variance}
        for name in islice(variances, _MOST_VALUES) if isinstance(variances, dict) else ():
            if name not in values and name not in self._names:
                yield name, shared | {"value": 0}  # which is refused, so that the slip is seen

    def sensed(
        self, node: str, message: ReadingMessage, arrival: float, quantity: str | None = None
    ) -> Sensed:
        if quantity is None:
            if not self._takes_bare:
                raise Refused("invalid", f"the first quantity is no longer mapped; {_NAME_IT}")
            quantity = self.first
        else:
            self.require_known(quantity)
        value, variance, limits = (
            message["value"],
            message.get("variance"),
            self._quantities[quantity],
        )
        if isinstance(value, str):
            number, variance = split_censored(value)
            value = float(number)
        if not limits.min_value <= value <= limits.max_value:
            detail = f"{value:g} is outside {limits.min_value:g} to {limits.max_value:g}"
            raise Refused("out_of_range", detail)
        position = self._position(message)
        if position is None:
            raise Refused("no_position", "give x and y, or lat and lon")
        stated, label = message.get("time"), message.get("id")
        time = arrival if stated is None else unix_time(stated)
        label = None if label is None else str(label)
        x, y, in_degrees = position
        return Sensed(
            node, time, x, y, value, variance, label, stated is not None, in_degrees, quantity
        )

    def _position(self, message: Position) -> tuple[float, float, bool] | None:
        if (x := message.get("x")) is not None and (y := message.get("y")) is not None:
            return x, y, False
        if (lon := message.get("lon")) is None or (lat := message.get("lat")) is None:
            return None
        if not self._projection.on_earth:
            raise Refused("no_position", 'the area has crs = "local", so give x and y')
        # Receivers with no fix report exactly 0, 0.
        return None if lon == lat == 0 else (lon, lat, True)

    def _place(self, message: Position) -> tuple[float, float] | None:
        if (position := self._position(message)) is None:
            return None
        x, y, in_degrees = position
        if in_degrees:
            x, y = map(float, self._projection.from_lonlat(x, y))
        if self._projection.on_earth and not all(map(math.isfinite, self._projection.points(x, y))):
            raise Refused("no_position", f"the position is not within {self._projection.name}")
        return x, y

    def status(self, node: str, document: Any, arrival: float) -> Status:
        message = validated(STATUS, document)
        x, y = self._place(message) or (None, None)
        stated = message.get("time")
        return Status(
            node,
            arrival if stated is None else min(unix_time(stated), arrival),
            message.get("online", True),
            message.get("kind"),
            x,
            y,
            message.get("speed"),
            message.get("battery"),
            message.get("noise_std"),
            message.get("range"),
            self._place(message.get("home") or {}),
            message.get("passed"),
            stated is not None,
            None if (probes := message.get("quantities")) is None else tuple(probes),
        )
