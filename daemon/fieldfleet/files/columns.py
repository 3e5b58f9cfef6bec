"""Which column of a table holds what."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from fieldfleet.errors import InputError
from fieldfleet.model.projection import Projection
from fieldfleet.section import ConfigPath, Duration, DurationOrZero, Positive, Section, suggest
from fieldfleet.wire.times import known_zone

NONE = "none"  # in place of a column's name, for a role that the table is to be read without

Doubt = Literal["sentinel", "1970", "mixed", "overlap"]


def _conditions(given: Any) -> Any:
    """A table of columns and values, or texts like "parameter=pm25"."""
    if isinstance(given, dict):
        pairs = given.items()
        return [
            f"{k}={v}" for k, each in pairs for v in (each if isinstance(each, list) else [each])
        ]
    return [given] if isinstance(given, str) else given


def _condition(text: str) -> str:
    if not text.partition("=")[0].strip() or "=" not in text:
        raise ValueError(f"cannot read {text!r}; write it like parameter=pm25")
    return text


def _known_crs(name: str) -> str:
    if name.isdigit():
        name = f"EPSG:{name}"
    elif name.lower().startswith("epsg:"):
        name = name.upper()
    projection = Projection("local" if name.lower() == "local" else name)
    _ = projection.in_degrees  # which refuses an unknown one
    return projection.name


class TableSettings(Section):
    """The [tables] section of the config; each key is also a flag."""

    value: str | None = None
    by: str | None = None
    variance: str | None = None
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
    crs: Annotated[str, AfterValidator(_known_crs)] | None = None
    position_scale: Positive = 1.0
    where: Annotated[
        tuple[Annotated[str, AfterValidator(_condition)], ...], BeforeValidator(_conditions)
    ] = ()
    positions: ConfigPath | None = None
    max_gap: Duration = 120.0
    lag: DurationOrZero = 0.0
    trust: tuple[Doubt, ...] = Field(default=())


# Most telling first.
USUAL_NAMES = {
    "lat": "lat latitude gpslat gpslatitude latdeg",
    "lon": "lon lng long longitude gpslon gpslng gpslongitude londeg",
    "x": "x easting xcoord east",
    "y": "y northing ycoord north",
    "node": "node nodeid deviceid entityid sensorid stationid device sensor station vehicleid "
    "vehicle deveui siteid sitecode stationcode stationname sitename site stn locationid "
    "sensorindex trackerid tracker platformid platform buoyid buoy serialnumber imei mmsi "
    "locationname location macaddress id",
    "variance": "variance",
    "value": "value reading measurement val",
}
# One of these among a name's words is enough, if no column has a usual name.
_WORDS = {
    "lat": {"lat", "latitude", "latitud", "latitudine", "breite", "breitengrad", "breedtegraad"},
    "lon": {"lon", "lng", "long", "longitude", "longitud", "longitudine", "länge", "laenge"},
    "x": {"easting", "x"},
    "y": {"northing", "y"},
}
_WORDS["lon"] |= {"längengrad", "lengtegraad"}
_BESIDE_AN_AXIS = {"utm", "coord", "coords", "coordinate", "pos", "position", "point", "m", "rd"}
_BESIDE_AN_AXIS |= {"geometry"}
_ABOUT_A_POSITION = {"err", "error", "acc", "accuracy", "sd", "std", "sigma", "dir", "hem", "ns"}
_ABOUT_A_POSITION |= {"hemisphere", "ew", "ref", "flag", "qc", "name", "sign", "wave", "term"}
_ABOUT_A_POSITION |= {"gateway", "home"}
_NAMES_A_NODE = {"node", "device", "sensor", "station", "site", "vehicle", "platform", "location"}
_NAMES_A_NODE |= {"stations", "individual", "animal", "poste", "estacion", "logger"}
_AN_ID = {"id", "code", "name", "number", "no", "nr", "num", "serial", "identifier"}
BOTH_AXES = {"coordinates", "coords", "latlon", "latlng", "latlong", "lonlat", "geometry", "geom"}
BOTH_AXES |= {"wkt", "position", "geopoint", "geolocation", "gps", "location", "point", "thegeom"}


@lru_cache(10_000)
def plain(name: str) -> str:
    """Without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _bare(name)).lower()


def _bare(name: str) -> str:
    return re.sub(r"(?<=.)[(\[](?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*[)\]]", "", name[:200])


@lru_cache(10_000)
def words(name: str) -> frozenset[str]:
    """Of "GPS_GPSTime (s)": gps and time."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", _bare(name))
    return frozenset(re.findall(r"[^\W\d_]+", spaced.lower()))


def node_key(name: str) -> str:
    """A spreadsheet drops the zeros of 007."""
    return name.strip().removesuffix(".0").lstrip("0").casefold()


def unit_in(name: str) -> str:
    found = re.search(r"(?<=.)[(\[]([^()\[\]]*)[)\]]\s*$", name[:200])
    return found[1].strip() if found and ":" not in found[1] else ""


def plain_unit(unit: str) -> str:
    """One spelling for µg/m³ and ug m-3, or for °C and degC."""
    spelt = unicodedata.normalize("NFKC", unit[:200]).lower().replace("μ", "u")
    return re.sub(r"deg(rees?)?|elsius|[\W_]|(?<=[-−])1", "", spelt)


def named(wanted: str, header: list[str]) -> int | None:
    trimmed, names = [each.strip() for each in header], list(map(plain, header))
    if wanted.strip() in trimmed:
        return trimmed.index(wanted.strip())
    return names.index(plain(wanted)) if plain(wanted) and plain(wanted) in names else None


def required(wanted: str, header: list[str], flag: str) -> int:
    """Of several columns with one name, "NAME#2" is the second."""
    trimmed = [each.strip() for each in header]
    name, _, number = wanted.strip().rpartition("#")
    alike = [index for index, each in enumerate(trimmed) if each == name]
    if number.isdecimal() and 0 < int(number) <= len(alike):
        return alike[int(number) - 1]
    if (count := trimmed.count(wanted.strip())) > 1:
        raise InputError(
            f"has {count} columns called '{wanted}'; choose one, as in --{flag} '{wanted}#2'"
        )
    if (index := named(wanted, header)) is None:
        raise InputError(f"has no column '{wanted}' for --{flag}; {suggest(wanted, trimmed)}")
    return index


def find_columns(
    header: list[str],
    settings: TableSettings,
    strict: bool = True,
    known: Mapping[str, str] | None = None,
    taken: Collection[int] = (),
) -> dict[str, int]:
    """The index of each role but time that the names tell. Only one kind of position is kept.

    `known` are the roles that the format itself gives. `taken` columns have another role.
    """
    found, refused = dict[str, int](), set()
    for role in USUAL_NAMES:
        if (wanted := getattr(settings, role, None)) is None:
            continue
        if wanted.lower() == NONE and named(wanted, header) is None:
            refused.add(role)
        elif strict or named(wanted, header) is not None:
            found[role] = required(wanted, header, role)
    placed = has_position(found)
    for role, name in (known or {}).items():
        if role in USUAL_NAMES and role not in refused and not (placed and role in _WORDS):
            found.setdefault(role, header.index(name))
    placed = has_position(found)
    for by_words in (False, True):
        for role in USUAL_NAMES:
            unneeded = role in _WORDS and (placed or (by_words and {"lat", "lon"} <= set(found)))
            if role in found or role in refused or unneeded:
                continue
            free = [i for i in range(len(header)) if i not in found.values() and i not in taken]
            matches = (_worded_like if by_words else _named_like)(role, header, free)
            if strict and len(matches) > 1 and not (by_words and role == "node"):
                listed = ", ".join(header[index].strip() for index in matches)
                raise InputError(
                    f"has several columns like {role} ({listed}); choose with --{role}"
                )
            if matches:
                found[role] = matches[0]
    in_degrees = {"lat", "lon"} <= set(found) and not (settings.x and settings.y)
    for role in ("x", "y") if in_degrees else ("lat", "lon"):
        found.pop(role, None)
    return found


def _named_like(role: str, header: list[str], free: list[int]) -> list[int]:
    names = {index: plain(header[index]) for index in free}
    match = next((each for each in USUAL_NAMES[role].split() if each in names.values()), None)
    return [index for index, name in names.items() if name == match]


def _worded_like(role: str, header: list[str], free: list[int]) -> list[int]:
    def fits(own: frozenset[str]) -> bool:
        if role == "node":
            return bool(own & _NAMES_A_NODE and own & _AN_ID)
        if own & _ABOUT_A_POSITION or not own & _WORDS.get(role, set()):
            return False
        # An accelerometer has an x too.
        return role not in own or role not in "xy" or own <= {role, *_BESIDE_AN_AXIS}

    return [
        index
        for index in free
        if ":" not in header[index].rstrip()[-1:] and fits(words(header[index]))
    ]


def has_position(found: Mapping[str, int]) -> bool:
    return {"lat", "lon"} <= set(found) or {"x", "y"} <= set(found)
