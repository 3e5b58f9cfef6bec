"""fieldfleet replay"""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.model.grid import Grid
    from fieldfleet.model.readings import Readings
    from fieldfleet.service.config import Config

_LABELS = {"rows": "Rows", "accepted": "Used", "nodes": "Nodes", "steps": "Steps", "out": "Wrote"}


@tables.with_table_flags
def replay(
    readings: Annotated[Path, typer.Argument(help="A table of readings.")],
    config_file: common.ConfigFile,
    out: Annotated[Path | None, typer.Option(help="A .nc, .csv, .tif, .geojson or .png.")] = None,
    publish: Annotated[bool, typer.Option("--publish", help="Send them to the broker.")] = False,
    speed: Annotated[float, typer.Option(help="With --publish: times real time, or inf.")] = 1.0,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Run recorded readings through the engine, or publish them to a running daemon."""
    from fieldfleet.files.maps import writer_for
    from fieldfleet.service.playback import Playback

    config = common.load_config(config_file)
    if not speed > 0 or (publish and out):
        raise InputError("--speed must be above zero, and --publish cannot have --out")
    if out:
        writer_for(out)
    grid = config.build_grid()
    table = tables.load_table(readings, config, table_flags).within(grid)
    values, limits = table.readings.value, config.limits
    table = table.without((values < limits.min_value) | (values > limits.max_value), "out of range")
    result = tables.account_for(table)
    if not len(table.lines):
        raise InputError(f"{readings}: every value is outside limits.min_value and max_value")
    if publish:
        with common.progress("Publishing", len(table.lines)) as advance:
            for count in Playback(config).play(table.readings, speed):
                advance(amount=count)
    else:
        result |= _map(table.readings, grid, config, out)
    common.report(as_json, result, _LABELS)


def _map(readings: "Readings", grid: "Grid", config: "Config", out: Path | None) -> dict[str, Any]:
    from fieldfleet.engine.estimate import Estimate
    from fieldfleet.engine.replay import by_step, steps_to_map
    from fieldfleet.files.maps import Maps, write_maps
    from fieldfleet.learning.fitting import fit_readings

    model, steps = config.build_model(grid), steps_to_map(readings, config.clock.step)
    if model.provisional:
        with common.progress("Fitting a model", None) as advance:
            model = fit_readings(
                config.sensors.scaled(readings), grid, model.step_seconds, progress=advance
            ).model
    engine = config.build_engine(model, steps[0])

    def estimates() -> Iterator[Estimate]:
        with common.progress("Replaying", len(steps)) as advance:
            for step, taken in by_step(readings, model.step_seconds):
                yield engine.catch_up(step, taken).estimate()
                advance()

    if out:
        write_maps(out, Maps(grid, model.step_seconds, config.map.units, estimates()))
    else:
        deque(estimates(), maxlen=0)
    return {"steps": len(steps), "out": out and str(out)}
