"""What a config would make of its field, and of one message, without a broker."""

import time
from typing import Any

from fieldfleet.estimation.sizing import spell_bytes
from fieldfleet.estimation.stability import growth
from fieldfleet.learning.report import model_warnings
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import LON_LAT, Projection
from fieldfleet.model.readings import spell_censored
from fieldfleet.service.config import Config
from fieldfleet.service.credentials import password, tls_context
from fieldfleet.service.quantity_recordings import about
from fieldfleet.service.site import Site
from fieldfleet.service.sorter import sorted_alone
from fieldfleet.wire.decode import Sensed

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def findings_on(config: Config, models: dict[str, FieldModel]) -> dict[str, Any]:
    """Builds all that the daemon would, and so raises whatever would stop it."""
    sizings = [config.sizing(each) for each in models.values()]
    model, sizing = models[config.first], sizings[0]
    grid, memory = model.grid, sum(each.working_bytes for each in sizings)
    config.build_engine(models)
    Site.of(config, grid)
    warnings = [about(name, each) for name, own in models.items() for each in _on_model(own)]
    return {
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
        "warnings": warnings + _on_logins(config),
    }


def _on_model(model: FieldModel) -> list[str]:
    warnings = []
    if (factor := growth(model)) > 1:
        warnings.append(f"the propagator grows the field {factor:.2f} times a step; lower nu")
    if model.range < min(model.grid.spacing):
        warnings.append("the range is under a pixel, so a reading says nothing of its neighbours")
    return warnings + model_warnings(model, time.time())


def _on_logins(config: Config) -> list[str]:
    with config.blamed("mqtt"):
        has_password, encrypted = bool(password(config.mqtt)), bool(tls_context(config.mqtt))
    for name, broker in config.broker.items():
        with config.blamed(f"broker.{name}"):
            password(broker, name)
            tls_context(broker)
    if has_password and not encrypted and config.mqtt.address[0] not in _LOOPBACK:
        return ["the password would cross the network unencrypted; use mqtts://"]
    return []


def made_of(config: Config, grid: Grid, topic: str, payload: bytes) -> dict[str, list[Any]]:
    """What the daemon's own intake makes of a message."""
    batch, refusals = sorted_alone(config, grid, topic, payload)
    return {
        "readings": [_shown(each, grid) for each in batch.readings],
        "statuses": [{k: v for k, v in vars(s).items() if v is not None} for s in batch.statuses],
        "refused": [{"reason": each.reason, "detail": each.detail} for each in refusals],
    }


def _shown(reading: Sensed, grid: Grid) -> dict[str, Any]:
    source = Projection(LON_LAT) if reading.in_degrees else grid.projection
    x, y = map(float, grid.projection.convert(source, reading.x, reading.y))
    return {
        "node": reading.node,
        "time": reading.time,
        "value": spell_censored(reading.value, reading.variance),
        "x": x,
        "y": y,
        "pixel": int(grid.pixel_at(x, y)) if grid.site_at(x, y) >= 0 else None,
        **({"quantity": reading.quantity} if reading.quantity else {}),
    }
