"""fieldfleet init"""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.files.tables import Table
    from fieldfleet.service.config import Config

Tables = dict[str, dict[str, Any]]

_COMMENTS = {
    "area.crs": '"local" is plain metres; otherwise an EPSG code',
    "area.bounds": "west, south, east, north",
    "area.polygon": "relative to this file",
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
    "tables.value": "the column that replay and fit read",
    "tables.timezone": "for times that name no zone",
    "http.listen": "the live map and /metrics",
    "storage.dir": "the journal of readings",
}


@tables.with_table_flags
def init(
    source: Annotated[Path, typer.Argument(help="A table of readings, or a GeoJSON polygon.")],
    out: Annotated[Path, typer.Option(help="The config to write.")] = Path("config.toml"),
    crs: Annotated[str | None, typer.Option(help="Of x and y, such as EPSG:28992.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Write a commented config that suits some readings, or an outline."""
    from fieldfleet.files.atomic import output, require_writable
    from fieldfleet.service.config import Config

    require_writable(out)
    if out.exists() and not force:
        raise InputError(f"{out}: exists already; choose another with --out, or add --force")
    defaults, result = common.load_config(None), dict[str, Any]()
    if _is_outline(source):
        document = _for_outline(source, out, crs)
    else:
        table = tables.load_table(source, defaults, table_flags, values=None)
        document = _for_table(table, crs, table_flags)
        config = Config.from_document(document, out)
        table = table.within(config.build_grid())
        result = tables.account_for(table)
        if "value" in table.columns:
            document["field"] = _field_for(table, config)
    name = re.sub(r"[^a-z0-9]+", "-", source.name.split(".")[0].lower()).strip("-") or "field"
    document["mqtt"] = {"url": defaults.mqtt.url, "prefix": f"fieldfleet/{name}"}
    document |= {"http": {"listen": defaults.http.listen}, "storage": {"dir": "state"}}
    grid = Config.from_document(document, out).build_grid()
    with output(out) as scratch:
        scratch.write_text(_as_toml(document), "utf-8")
    result |= {
        "config": str(out),
        "grid": grid.shape,
        "pixel": document["area"]["pixel"],
        **document["clock"],
    }
    labels = {"config": "Wrote", "grid": "Rows, columns", "pixel": "Pixel (m)", "step": "Step"}
    common.report(as_json, result, labels)


def _is_outline(path: Path) -> bool:
    from fieldfleet.files.text import detect_encoding, naming

    with naming(path), path.open("rb") as file:
        head = file.read(1 << 16)
    text = head.decode(detect_encoding(head), "ignore")
    return path.suffix.lower() == ".geojson" or bool(
        re.search(r'"type"\s*:\s*"(Multi)?Polygon"', text)
    )


def _for_outline(path: Path, out: Path, crs: str | None) -> Tables:
    import os

    from fieldfleet.files.polygons import outline_crs, read_polygon
    from fieldfleet.learning.layout import round_pixel
    from fieldfleet.model.projection import Projection

    projection = Projection(crs) if crs else outline_crs(path)
    polygon = read_polygon(path, projection)
    along_x, along_y = projection.layout_scale(polygon.centroid.x, polygon.centroid.y)
    area = {
        "crs": projection.name,
        "polygon": Path(os.path.relpath(path.resolve(), out.resolve().parent)).as_posix(),
        "pixel": round_pixel(polygon.area * along_x * along_y),
    }
    return {"area": area, "clock": {"step": "10s"}}


def _for_table(table: "Table", crs: str | None, flags: tables.Flags) -> Tables:
    from fieldfleet.learning.layout import outline, round_step
    from fieldfleet.model.projection import LOCAL, LON_LAT, Projection
    from fieldfleet.section import spell_duration

    projection = Projection(crs or (LON_LAT if table.in_degrees else LOCAL))
    x, y = table.readings.x, table.readings.y
    bounds, pixel = outline(
        *(projection.from_lonlat(x, y) if table.in_degrees else (x, y)), projection
    )
    chosen = {"value": table.columns.get("value"), "timezone": "UTC" if table.timed else None}
    chosen |= {key: each for key, each in flags.items() if each is not None}
    return {
        "area": {"crs": projection.name, "bounds": bounds, "pixel": pixel},
        "clock": {"step": spell_duration(round_step(table.readings))},
        "tables": {key: each for key, each in chosen.items() if each is not None},
    }


def _field_for(table: "Table", config: "Config") -> dict[str, Any]:
    from fieldfleet.learning.fitting import fit_readings
    from fieldfleet.learning.report import as_settings

    with common.progress("Fitting a first model", None):
        fit = fit_readings(table.readings, config.build_grid(), config.clock.step, simple="still")
    for note in fit.notes:
        print(f"note: {note}", file=sys.stderr)
    return as_settings(fit.model)


def _as_toml(document: Tables) -> str:
    lines = ["# Written by `fieldfleet init`. docs/config.md lists every key."]
    if "field" not in document:
        lines.append("# There is no [field], so the daemon learns one from its first readings.")
    for name, keys in document.items():
        lines += ["", f"[{name}]"]
        for key, value in keys.items():
            line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
            comment = _COMMENTS.get(f"{name}.{key}")
            lines.append(f"{line:<28} # {comment}" if comment else line)
    return "\n".join(lines) + "\n"
