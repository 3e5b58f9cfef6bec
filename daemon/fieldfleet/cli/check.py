"""fieldfleet check"""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli.common import AsJson, ConfigFile, load_config, report

if TYPE_CHECKING:
    from fieldfleet.model.field import FieldModel
    from fieldfleet.model.grid import Grid
    from fieldfleet.service.config import Config


def check(
    config_file: ConfigFile,
    topic: Annotated[str | None, typer.Option(help="Show what a message here turns into.")] = None,
    payload: Annotated[str, typer.Option(help="That message, or @FILE to read it.")] = "",
    as_json: AsJson = False,
) -> None:
    """Validate a config, and say how large its grid is and how much memory it needs."""
    from fieldfleet.estimation.sizing import spell_bytes
    from fieldfleet.service.config import checked
    from fieldfleet.service.credentials import password, tls_context
    from fieldfleet.service.quantity_recordings import about
    from fieldfleet.service.site import Site
    from fieldfleet.service.stored_order import in_stored_order
    from fieldfleet_sim.settings import SimSettings

    config = load_config(config_file)
    checked(SimSettings, config.sim, config_file, "sim")
    config, models = in_stored_order(config)
    sizings = [config.sizing(each) for each in models.values()]
    model, sizing = models[config.first], sizings[0]
    grid, memory = model.grid, sum(each.working_bytes for each in sizings)
    config.build_engine(models)
    Site.of(config, grid)
    with config.blamed("mqtt"):
        has_password, encrypted = bool(password(config.mqtt)), bool(tls_context(config.mqtt))
    for name, broker in config.broker.items():
        with config.blamed(f"broker.{name}"):
            password(broker, name)
            tls_context(broker)
    warnings = [about(name, each) for name, own in models.items() for each in _warnings(own)]
    if (
        has_password
        and not encrypted
        and config.mqtt.address[0] not in ("127.0.0.1", "localhost", "::1")
    ):
        warnings.append("the password would cross the network unencrypted; use mqtts://")
    result = {
        "ok": True,
        "rows": grid.rows,
        "cols": grid.cols,
        "pixels": grid.sites,
        "pixel_metres": grid.spacing,
        "crs": grid.projection.name,
        "step_seconds": model.step_seconds,
        "belief": sizing.kind,
        "belief_reason": sizing.reason,
        "rank": sizing.rank,
        "tile": sizing.tile or None,
        "overlap": sizing.overlap or None,
        "memory_bytes": memory,
        "quantities": list(config.quantity) or None,
        "grid": f"{grid.rows} rows × {grid.cols} columns, {grid.sites:,} pixels in the area",
        "memory": spell_bytes(memory),
        "broker": f"{config.mqtt.url}, under {config.mqtt.prefix}/",
        "warnings": warnings,
    }
    labels = {
        "ok": "Valid",
        "grid": "Grid",
        "quantities": "Quantities",
        "pixel_metres": "Pixel (m)",
        "step_seconds": "Step (s)",
        "belief": "Belief",
        "belief_reason": "Because",
        "rank": "Rank",
        "tile": "Tile (pixels)",
        "overlap": "Overlap (pixels)",
        "memory": "Memory",
        "broker": "Broker",
    }
    sample = {} if topic is None else _sample(config, grid, topic, payload)
    report(as_json, result | sample, labels)
    for kind, items in () if as_json else sample.items():
        for item in items:
            print(f"{kind}: {json.dumps(item, ensure_ascii=False)}")
    for warning in [] if as_json else warnings:
        print(f"warning: {warning}")


def _warnings(model: "FieldModel") -> list[str]:
    from fieldfleet.estimation.stability import growth
    from fieldfleet.learning.report import model_warnings

    warnings = []
    if (factor := growth(model)) > 1:
        warnings.append(f"the propagator grows the field {factor:.2f} times a step; lower nu")
    if model.range < min(model.grid.spacing):
        warnings.append("the range is under a pixel, so a reading says nothing of its neighbours")
    return warnings + model_warnings(model, time.time())


def _sample(config: "Config", grid: "Grid", topic: str, payload: str) -> dict[str, list[Any]]:
    from fieldfleet.files.text import read_text
    from fieldfleet.model.projection import LON_LAT, Projection
    from fieldfleet.model.readings import spell_censored
    from fieldfleet.service.sorter import sorted_alone

    limits = config.limits
    text = read_text(Path(payload[1:]), limits.payload_bytes) if payload[:1] == "@" else payload
    batch, refusals = sorted_alone(config, grid, topic, text.encode())
    shown = []
    for each in batch.readings:
        source = Projection(LON_LAT) if each.in_degrees else grid.projection
        x, y = map(float, grid.projection.convert(source, each.x, each.y))
        pixel = int(grid.pixel_at(x, y)) if grid.site_at(x, y) >= 0 else None
        shown.append(
            {
                "node": each.node,
                "time": each.time,
                "value": spell_censored(each.value, each.variance),
                "x": x,
                "y": y,
                "pixel": pixel,
                **({"quantity": each.quantity} if each.quantity else {}),
            }
        )
    return {
        "readings": shown,
        "statuses": [{k: v for k, v in vars(s).items() if v is not None} for s in batch.statuses],
        "refused": [{"reason": each.reason, "detail": each.detail} for each in refusals],
    }
