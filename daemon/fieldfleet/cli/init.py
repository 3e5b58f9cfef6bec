"""fieldfleet init"""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.files.tables import Table
    from fieldfleet.service.config import Config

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


@tables.with_table_flags
def init(
    source: Annotated[list[Path], typer.Argument(help="Files of readings, or one outline.")],
    out: Annotated[Path, typer.Option(help="The config to write.")] = Path("config.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: common.AsJson = False,
    covariate: common.Covariates = None,
    *,
    table_flags: tables.Flags,
) -> None:
    """Write a commented config that suits some readings, or an outline."""
    from fieldfleet.files.atomic import output
    from fieldfleet.files.understanding import Content, content_of
    from fieldfleet.service.config import Config
    from fieldfleet.service.quantity_recordings import all_in_one
    from fieldfleet.service.recordings import covariate_grid

    _require_new(out, force)
    defaults, result = common.load_config(None), dict[str, Any]()
    first, content = source[0], content_of(source[0])
    crs = common.with_flags(defaults.tables, crs=table_flags["crs"]).crs
    if content in (Content.GRID, Content.JOURNAL) or (content == Content.AREA and len(source) > 1):
        raise InputError(
            f"{first}: init takes readings or one outline; `fit` takes a grid or a journal"
        )
    known: Tables = {}
    if covariate:
        known["covariate"] = [
            {"name": each.stem, "file": _from_config(each, out)} for each in covariate
        ]
    if content == Content.AREA:
        document = _for_outline(first, out, crs) | known
        Config.from_document(document, out).build_model()
    else:
        found = tables.load_tables(source, defaults, table_flags, values=None)
        document = _for_tables(found, crs, table_flags, bool(covariate), out) | known
        config = Config.from_document(document, out)
        grid = config.build_grid()
        found = {name: table.within(grid) for name, table in found.items()}
        if own := covariate_grid(covariate or [], all_in_one(found).readings, grid):
            bounds = [round(each, 9) for each in own[1].bounds]
            document["area"] = {"grid": _from_config(own[0], out), "bounds": bounds}
            config = Config.from_document(document, out)
        results = tables.account_for_each(found)
        result = next(iter(results.values())) | ({"quantities": results} if any(found) else {})
        document |= _models_for(found, config, force)
    name = re.sub(r"[^a-z0-9]+", "-", first.name.split(".")[0].lower()).strip("-") or "field"
    document["mqtt"] = {"url": defaults.mqtt.url, "prefix": f"fieldfleet/{name}"}
    document |= {"http": {"listen": defaults.http.listen}, "storage": {"dir": "state"}}
    grid = Config.from_document(document, out).build_grid()
    with output(out) as scratch:
        scratch.write_text(_as_toml(document), "utf-8")
    result |= {
        "config": str(out),
        "grid": grid.shape,
        "pixel": document["area"].get("pixel", round(max(grid.spacing))),
        "places": document.get("field", {}).get("places"),
        **document["clock"],
    }
    labels = {
        **tables.LABELS,
        "config": "Wrote",
        "places": "And beside it",
        "grid": "Rows, columns",
        "pixel": "Pixel (m)",
        "step": "Step",
    }
    common.report(as_json, result, labels)


def _require_new(path: Path, force: bool) -> None:
    from fieldfleet.files.atomic import require_writable

    require_writable(path)
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; choose another with --out, or add --force")


def _from_config(path: Path, config: Path) -> str:
    return Path(os.path.relpath(path.resolve(), config.resolve().parent)).as_posix()


def _for_outline(path: Path, out: Path, crs: str | None) -> Tables:
    from fieldfleet.files.polygons import outline_crs, read_polygon
    from fieldfleet.learning.layout import round_pixel
    from fieldfleet.model.projection import Projection

    projection = Projection(crs) if crs else outline_crs(path)
    polygon = read_polygon(path, projection)
    along_x, along_y = projection.layout_scale(polygon.centroid.x, polygon.centroid.y)
    area = {
        "crs": projection.name,
        "polygon": _from_config(path, out),
        "pixel": round_pixel(polygon.area * along_x * along_y),
    }
    return {"area": area, "clock": {"step": "10s"}}


def _for_tables(
    found: dict[str, "Table"], crs: str | None, flags: tables.Flags, detailed: bool, out: Path
) -> Tables:
    from fieldfleet.files.columns import plain
    from fieldfleet.learning.layout import round_step
    from fieldfleet.section import spell_duration
    from fieldfleet.service.quantity_recordings import all_in_one, busiest
    from fieldfleet.service.recordings import area_for

    table = all_in_one(found)
    chosen = {
        "value": table.columns.get("value"),
        "timezone": "UTC" if table.zone == "UTC" else None,
    }
    chosen |= {key: each for key, each in flags.items() if each is not None}
    if any(found):  # each quantity then names its own column, or its kind
        is_long = plain(table.label) != plain(table.columns["value"])
        chosen["value"] = table.columns["value"] if is_long else None
    if flags["positions"] is not None:
        chosen["positions"] = _from_config(Path(flags["positions"]), out)
    return {
        "area": area_for(table, detailed, crs),
        "clock": {"step": spell_duration(round_step(busiest(found)))},
        "tables": {key: each for key, each in chosen.items() if each is not None},
    }


def _models_for(found: dict[str, "Table"], config: "Config", force: bool) -> Tables:
    if "" in found:
        has_values = "value" in found[""].columns
        return {"field": _field_for("", found[""], config, force)} if has_values else {}
    quantities: Tables = {}
    for name, table in found.items():
        quantities[name] = {"column": table.label, "weight": 1}
        if table.units:
            quantities[name]["map"] = {"units": table.units}
        quantities[name]["field"] = _field_for(name, table, config, force)
    return {"quantity": quantities}


def _field_for(quantity: str, table: "Table", config: "Config", force: bool) -> dict[str, Any]:
    """What the keys cannot say goes into a file beside the config."""
    from fieldfleet.files.atomic import output
    from fieldfleet.files.models import write_model
    from fieldfleet.learning.report import as_config, knows_places
    from fieldfleet.service.quantity_recordings import about
    from fieldfleet.service.recordings import Recording

    with common.progress("Fitting a model", None) as advance:
        fit = Recording(table.readings, config.build_grid(), config).fit(advance)
    common.print_notes([about(quantity, note) for note in fit.notes], to_stderr=True)
    if not knows_places(fit.model):
        return as_config(fit.model)
    places = config.path.with_suffix(f".{quantity}.places.zip" if quantity else ".places.zip")
    _require_new(places, force)
    with output(places) as scratch:
        write_model(scratch, fit.model)
    return as_config(fit.model) | {"places": places.name}


def _as_toml(document: Tables) -> str:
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
