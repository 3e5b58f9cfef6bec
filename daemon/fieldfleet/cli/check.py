"""fieldfleet check"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli.common import AsJson, ConfigFile, load_config, report

_LABELS = {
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


def check(
    config_file: ConfigFile,
    topic: Annotated[str | None, typer.Option(help="Show what a message here turns into.")] = None,
    payload: Annotated[str, typer.Option(help="That message, or @FILE to read it.")] = "",
    as_json: AsJson = False,
) -> None:
    """Validate a config, and say how large its grid is and how much memory it needs."""
    from fieldfleet.files.text import read_text
    from fieldfleet.service.checking import findings_on, made_of
    from fieldfleet.service.config import checked
    from fieldfleet.service.stored_order import in_stored_order
    from fieldfleet_sim.settings import SimSettings

    config = load_config(config_file)
    checked(SimSettings, config.sim, config_file, "sim")
    config, models = in_stored_order(config)
    findings, sample = findings_on(config, models), dict[str, list[Any]]()
    if topic is not None:
        if payload.startswith("@"):
            payload = read_text(Path(payload[1:]), config.limits.payload_bytes)
        sample = made_of(config, models[config.first].grid, topic, payload.encode())
    report(as_json, findings | sample, _LABELS)
    if as_json:
        return
    for kind, items in sample.items():
        for item in items:
            print(f"{kind}: {json.dumps(item, ensure_ascii=False)}")
    for warning in findings["warnings"]:
        print(f"warning: {warning}")
