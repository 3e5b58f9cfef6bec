"""A first config, made to suit some readings or an outline."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.files.atomic import output, require_writable
from fieldfleet.files.columns import plain
from fieldfleet.files.config_out import Tables, as_toml
from fieldfleet.files.models import write_model
from fieldfleet.files.polygons import outline_crs, read_polygon
from fieldfleet.files.table import Table
from fieldfleet.learning.layout import round_pixel, round_step
from fieldfleet.learning.report import as_config, knows_places
from fieldfleet.model.projection import Projection
from fieldfleet.section import spell_duration
from fieldfleet.service.config import Config
from fieldfleet.service.quantity_recordings import about, all_in_one, busiest
from fieldfleet.service.recordings import Recording, area_for, covariate_grid


class Draft:
    """Call `around_outline`, or `around_tables` and `fit`; and then `write`."""

    def __init__(self, out: Path, covariates: Sequence[Path] = (), force: bool = False) -> None:
        self._out, self._covariates, self._force = out, list(covariates), force
        self._require_new(out)
        self.document: Tables = {}

    @property
    def config(self) -> Config:
        return Config.from_document(self.document, self._out)

    def around_outline(self, path: Path, crs: str | None) -> None:
        self._start(_for_outline(path, self._out, crs))
        self.config.build_model()  # so that a covariate that does not fit is refused now

    def around_tables(
        self, found: dict[str, Table], crs: str | None, flags: Mapping[str, Any]
    ) -> dict[str, Table]:
        """Gives what of each lies in the area."""
        self._start(_for_tables(found, crs, flags, bool(self._covariates), self._out))
        grid = self.config.build_grid()
        found = {name: table.within(grid) for name, table in found.items()}
        if own := covariate_grid(self._covariates, all_in_one(found).readings, grid):
            path, own_grid = own
            bounds = [round(each, 9) for each in own_grid.bounds]
            self.document["area"] = {"grid": _from_config(path, self._out), "bounds": bounds}
        return found

    def fit(self, found: dict[str, Table], progress: Callable[[str], object] = str) -> list[str]:
        """Adds a model of each quantity that has values, and gives the notes on them."""
        config, notes = self.config, list[str]()
        for name, table in found.items():
            if "value" not in table.columns:
                continue
            fit = Recording(table.readings, config.build_grid(), config).fit(progress)
            notes += [about(name, note) for note in fit.notes]
            field = as_config(fit.model)
            if knows_places(fit.model):
                # What the keys cannot say goes into a file beside the config.
                places = self._out.with_suffix(f".{name}.places.zip" if name else ".places.zip")
                self._require_new(places)
                with output(places) as scratch:
                    write_model(scratch, fit.model)
                field["places"] = places.name
            units = {"map": {"units": table.units}} if table.units else {}
            if name:
                own = {"column": table.label, "weight": 1, **units, "field": field}
                self.document.setdefault("quantity", {})[name] = own
            else:
                self.document |= {**units, "field": field}
        return notes

    def write(self, source: Path) -> dict[str, Any]:
        """The topics are named after `source`. Gives what was written, in brief."""
        document, defaults = self.document, Config()
        name = re.sub(r"[^a-z0-9]+", "-", source.name.split(".")[0].lower()).strip("-") or "field"
        document["mqtt"] = {"url": defaults.mqtt.url, "prefix": f"fieldfleet/{name}"}
        document |= {"http": {"listen": defaults.http.listen}, "storage": {"dir": "state"}}
        grid = self.config.build_grid()
        with output(self._out) as scratch:
            scratch.write_text(as_toml(document), "utf-8")
        return {
            "config": str(self._out),
            "grid": grid.shape,
            "pixel": document["area"].get("pixel", round(max(grid.spacing))),
            "places": document.get("field", {}).get("places"),
            **document["clock"],
        }

    def _start(self, document: Tables) -> None:
        self.document = document
        if self._covariates:
            document["covariate"] = [
                {"name": each.stem, "file": _from_config(each, self._out)}
                for each in self._covariates
            ]

    def _require_new(self, path: Path) -> None:
        require_writable(path)
        if path.exists() and not self._force:
            raise InputError(f"{path}: exists already; choose another with --out, or add --force")


def _from_config(path: Path, config: Path) -> str:
    return Path(os.path.relpath(path.resolve(), config.resolve().parent)).as_posix()


def _for_outline(path: Path, out: Path, crs: str | None) -> Tables:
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
    found: dict[str, Table], crs: str | None, flags: Mapping[str, Any], detailed: bool, out: Path
) -> Tables:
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
