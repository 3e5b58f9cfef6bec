"""SenML in JSON (RFC 8428)."""

import re
from bisect import bisect_left
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict

from fieldfleet.wire.decode import Refused, validated
from fieldfleet.wire.messages import STRICT, Number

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
    """One for each record of the quantity, at the pack's position nearest to it in time."""
    base: dict[str, Any] = {"bn": "", "bt": 0.0, "bu": None, "bv": 0.0}
    wanted, values = re.compile(rf"(?:^|[:/]){re.escape(quantity)}$"), []
    track: dict[str, list[tuple[float, float]]] = {"lat": [], "lon": []}
    for record in validated(_PACK, document):
        if any(label.endswith("_") for label in record):
            raise Refused("invalid", "a record has an extension that must be understood")
        base |= {label: each for label, each in record.items() if label in base}
        if "v" in record:
            time, value = base["bt"] + record.get("t", 0), base["bv"] + record["v"]
            if (unit := record.get("u", base["bu"])) in track:
                track[unit].append((time, value))
            elif quantity in (unit, record.get("n")) or wanted.search(
                base["bn"] + record.get("n", "")
            ):
                values.append((time, value))
    for fixes in track.values():
        fixes.sort()
    return [
        {
            "value": value,
            "from_now" if time < _RELATIVE_BELOW else "time": time,
            **{axis: _nearest(fixes, time) for axis, fixes in track.items() if fixes},
        }
        for time, value in values
    ]


def _nearest(fixes: list[tuple[float, float]], time: float) -> float:
    after = bisect_left(fixes, (time,))
    return min(fixes[max(after - 1, 0) : after + 1], key=lambda fix: abs(fix[0] - time))[1]
