"""A config as TOML, with a comment on each key that needs one."""

import json
from typing import Any

Tables = dict[str, Any]

_SUBTABLES = ("map", "field", "layer")
_COMMENTS = {
    "area.crs": '"local" is plain metres; otherwise an EPSG code',
    "area.bounds": "west, south, east, north",
    "area.polygon": "relative to this file",
    "area.grid": "the map has this file's own pixels",
    "area.pixel": "metres",
    "clock.step": "how often the map is renewed",
    "field.mean": "the value to expect where nothing was measured",
    "field.std": "how far the field strays from that",
    "field.range": "metres over which the correlation drops to 1/e",
    "field.memory": "time over which the correlation drops to 1/e",
    "field.wind": "m/s towards the east and the north",
    "field.noise_std": "error of a single reading",
    "field.local_std": "what the readings of one pixel and step share, beyond the map",
    "field.diffusion": "m²/s",
    "field.range_across": "the same, at right angles to the bearing",
    "field.bearing": "of the range, in degrees from north",
    "field.transform": "the mean and each std are on this scale; the noise is not",
    "field.non_negative": "it yields to readings below zero; true would hold whatever is read",
    "field.calibration": "factor on the error bars",
    "field.usual_surprise": "larger surprises than this widen them further",
    "field.places": "what these readings say of each place; keep it with this file",
    "quantity.column": "what the files call it",
    "quantity.weight": "of its error, in the one plan for all",
    "covariate.file": "relative to this file",
    "tables.value": "the column that replay and fit read",
    "tables.timezone": "for times that name no zone",
    "http.listen": "the live map and /metrics",
    "storage.dir": "the journal of readings",
}


def as_toml(document: Tables) -> str:
    lines = ["# Written by `fieldfleet init`. docs/config.md lists every key."]
    if not {"field", "quantity"} & document.keys():
        lines.append("# There is no [field], so the daemon learns one from its first readings.")
    for name, keys in document.items():
        if name == "quantity":
            for quantity, own in keys.items():
                path = f"quantity.{quantity}" if "." not in quantity else f'quantity."{quantity}"'
                lines += _toml_tables(path, name, own)
        else:
            lines += _toml_tables(name, name, keys)
    return "\n".join(lines) + "\n"


def _toml_tables(path: str, kind: str, given: Tables | list[Tables]) -> list[str]:
    """A table or an array of them, and those within. `kind` chooses the comments."""
    heading = f"[[{path}]]" if isinstance(given, list) else f"[{path}]"
    lines = []
    for keys in given if isinstance(given, list) else [given]:
        lines += ["", heading]
        for key, value in keys.items():
            if key not in _SUBTABLES:
                line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
                comment = _COMMENTS.get(f"{kind}.{key}")
                lines.append(f"{line:<28} # {comment}" if comment else line)
        for key in filter(keys.__contains__, _SUBTABLES):
            lines += _toml_tables(f"{path}.{key}", key, keys[key])
    return lines
