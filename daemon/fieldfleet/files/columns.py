"""Which column of a table holds what."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator

from fieldfleet.errors import InputError
from fieldfleet.section import Section, suggest
from fieldfleet.wire.times import known_zone


class TableSettings(Section):
    """The [tables] section of the config; each key is also a flag."""

    value: str | None = None
    time: str | None = None
    node: str | None = None
    lat: str | None = None
    lon: str | None = None
    x: str | None = None
    y: str | None = None
    timezone: Annotated[str, AfterValidator(known_zone)] = "UTC"
    time_format: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[float, ...] = ()
    encoding: str | None = None


# Most telling first.
USUAL_NAMES = {
    "lat": "lat latitude gpslat gpslatitude latdeg",
    "lon": "lon lng long longitude gpslon gpslng gpslongitude londeg",
    "x": "x easting xcoord east",
    "y": "y northing ycoord north",
    "time": "datetime timestamp time recordingtimestamp recordingtime measuredat recordedat "
    "timeutc datetimeutc timestamputc utc epoch unixtime ts date createdat day t",
    "node": "node nodeid deviceid entityid sensorid stationid device sensor station vehicleid "
    "vehicle deveui id",
    "variance": "variance",
    "value": "value reading measurement val",
}


def plain(name: str) -> str:
    """Without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", name)).lower()


def find_columns(header: list[str], settings: TableSettings, strict: bool = True) -> dict[str, int]:
    """The index of each role that can be told from the names. Only one kind of position is kept."""
    names, found = [plain(name) for name in header], dict[str, int]()
    trimmed = [name.strip() for name in header]
    for role in USUAL_NAMES:
        if (wanted := getattr(settings, role, None)) is None:
            continue
        if wanted in trimmed or plain(wanted) in names:
            found[role] = trimmed.index(wanted) if wanted in trimmed else names.index(plain(wanted))
        elif strict:
            raise InputError(f"has no column '{wanted}' for --{role}; {suggest(wanted, trimmed)}")
    for role, usual in USUAL_NAMES.items():
        free = [n if index not in found.values() else "" for index, n in enumerate(names)]
        match = next((name for name in usual.split() if name in free), None)
        if role in found or match is None:
            continue
        if strict and free.count(match) > 1:
            raise InputError(f"has several columns named like '{match}'; choose one with --{role}")
        found[role] = free.index(match)
    if "time" in found and names[found["time"]] == "time" and "date" in names:
        found["date"] = names.index("date")
    in_degrees = {"lat", "lon"} <= set(found) and not (settings.x and settings.y)
    for role in ("x", "y") if in_degrees else ("lat", "lon"):
        found.pop(role, None)
    return found


def has_position(found: dict[str, int]) -> bool:
    return {"lat", "lon"} <= set(found) or {"x", "y"} <= set(found)
