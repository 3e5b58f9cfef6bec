"""SenML in JSON (RFC 8428)."""

import re
from bisect import bisect_left
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from fieldfleet.wire.decode import Refused, validated
from fieldfleet.wire.messages import STRICT, Number

Track = dict[str, list[tuple[float, float]]]  # times and values, by axis

_AXES = ("lat", "lon")
_RELATIVE_BELOW = 2**28  # smaller times count from now


@with_config(STRICT | ConfigDict(extra="allow"))
class _Record(TypedDict, total=False):
    bn: str
    bt: Number
    bu: str
    bv: Number
    bver: Annotated[int, Field(le=10)]  # a later version may change what fields mean
    n: str
    u: str
    v: Number
    t: Number


_PACK = TypeAdapter(list[_Record])


def senml_messages(document: Any, quantity: str) -> list[dict[str, Any]]:
    """One for each record of the quantity, at its device's position that is nearest in time.

    A pack may hold several devices, told apart by base name. Each message names its `device`.
    """
    base: dict[str, Any] = {"bn": "", "bt": 0.0, "bu": None, "bv": 0.0}
    wanted, values = re.compile(rf"(?:^|[:/]){re.escape(quantity)}$"), []
    tracks: dict[str, Track] = {}
    for record in validated(_PACK, document):
        if any(label.endswith("_") for label in record):
            raise Refused("invalid", "a record has an extension that must be understood")
        base |= {label: each for label, each in record.items() if label in base}
        if "v" not in record:
            continue
        time, value = base["bt"] + record.get("t", 0), base["bv"] + record["v"]
        unit, name = record.get("u", base["bu"]), record.get("n")
        if found := next((axis for axis in _AXES if axis in (unit, name)), None):
            track = tracks.setdefault(_device(base["bn"], found), {axis: [] for axis in _AXES})
            track[found].append((time, value))
        elif quantity in (unit, name) or wanted.search(base["bn"] + (name or "")):
            values.append((_device(base["bn"], quantity), time, value))
    for track in tracks.values():
        for fixes in track.values():
            fixes.sort()
    devices = {device for device, _, _ in values}
    if len(devices) == 1 and not devices & tracks.keys():
        tracks = dict.fromkeys(devices, _as_one(tracks))
    return [
        {
            "device": device,
            "value": value,
            "from_now" if time < _RELATIVE_BELOW else "time": time,
            **{axis: _nearest(each, time) for axis, each in tracks.get(device, {}).items() if each},
        }
        for device, time, value in values
    ]


def _device(base_name: str, quantity: str) -> str:
    """A base name may end in the quantity's own name."""
    return re.sub(rf"(?:^|[:/]){re.escape(quantity)}$", "", base_name).rstrip(":/")


def _as_one(tracks: dict[str, Track]) -> Track:
    """A lone sensor's position may have base names of its own, unless there are several such."""
    found = {axis: [each[axis] for each in tracks.values() if each[axis]] for axis in _AXES}
    return {axis: each[0] if len(each) == 1 else [] for axis, each in found.items()}


def _nearest(fixes: list[tuple[float, float]], time: float) -> float:
    after = bisect_left(fixes, (time,))
    return min(fixes[max(after - 1, 0) : after + 1], key=lambda fix: abs(fix[0] - time))[1]
