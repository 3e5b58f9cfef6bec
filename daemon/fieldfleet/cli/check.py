"""fieldfleet check"""

from fieldfleet.cli.common import AsJson, ConfigFile, load_config, report


def check(config_file: ConfigFile, as_json: AsJson = False) -> None:
    """Validate a config, and say how large its grid is and how much memory it needs."""
    from fieldfleet.estimation.sizing import spell_bytes
    from fieldfleet.estimation.stability import growth
    from fieldfleet.service.config import checked
    from fieldfleet.service.credentials import password, tls_context
    from fieldfleet.service.memory import require_memory
    from fieldfleet_sim.settings import SimSettings

    config = load_config(config_file)
    checked(SimSettings, config.sim, config_file, "sim")
    model = config.build_model()
    grid = model.grid
    with config.blamed("area"):
        sizing = require_memory(model)
    config.build_engine(model)
    with config.blamed("mqtt"):
        has_password, encrypted = bool(password(config.mqtt)), bool(tls_context(config.mqtt))
    warnings = []
    if (factor := growth(model)) > 1:
        warnings.append(f"the propagator grows the field {factor:.2f} times a step; lower nu")
    if model.range < min(grid.spacing):
        warnings.append("the range is under a pixel, so a reading says nothing of its neighbours")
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
        "memory_bytes": sizing.working_bytes,
        "grid": f"{grid.rows} rows × {grid.cols} columns, {grid.sites:,} pixels in the area",
        "memory": spell_bytes(sizing.working_bytes),
        "broker": f"{config.mqtt.url}, under {config.mqtt.prefix}/",
        "warnings": warnings,
    }
    labels = {
        "ok": "Valid",
        "grid": "Grid",
        "pixel_metres": "Pixel (m)",
        "step_seconds": "Step (s)",
        "memory": "Memory",
        "broker": "Broker",
    }
    report(as_json, result, labels)
    for warning in [] if as_json else warnings:
        print(f"warning: {warning}")
