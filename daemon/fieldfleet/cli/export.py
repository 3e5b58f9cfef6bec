"""fieldfleet export"""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

_LABELS = {"out": "Wrote", "step": "Step", "steps": "Steps"}

app = typer.Typer(
    help="Write out what the daemon has stored.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def readings(config_file: common.ConfigFile) -> None:
    """The journal as CSV, on standard output."""
    from fieldfleet.service.export import export_readings

    try:
        export_readings(common.load_config(config_file).storage.dir, sys.stdout)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@app.command("map")
def map_(
    config_file: common.ConfigFile,
    out: Annotated[Path, typer.Option(help="A .nc, .tif, .geojson, .csv or .png.")],
    step: Annotated[int | None, typer.Option(help="A past step; the latest if not given.")] = None,
    time: Annotated[str | None, typer.Option(help="The same by time, RFC 3339 or Unix.")] = None,
    ahead: Annotated[int, typer.Option(min=0, help="Forecast this many steps from there.")] = 0,
    as_json: common.AsJson = False,
    quantity: Annotated[str | None, typer.Option(help="Only this one; else all.")] = None,
    smooth: common.Smooth = False,
    average: common.Averaged = False,
    since: Annotated[str | None, typer.Option(help="With those: the period's start.")] = None,
    until: Annotated[str | None, typer.Option(help="And its end; else all that is stored.")] = None,
) -> None:
    """The map at any step that the journal holds, a forecast from it, or those of a period."""
    from fieldfleet.files.maps import write_maps, writer_for
    from fieldfleet.model.readings import step_of
    from fieldfleet.service.replays import export_period
    from fieldfleet.service.stored_hindsight import stored_period
    from fieldfleet.service.stored_maps import only, stored_maps

    config, is_a_period = common.load_config(config_file), (since, until) != (None, None)
    writer_for(out)
    config.name_of(quantity or "")
    if time is not None:
        step = step_of(common.moment("--time", time), config.clock.step)
    if not (smooth or average):
        if is_a_period:
            raise InputError("--since and --until need --smooth or --average")
        maps, step = stored_maps(config, step, ahead)
        write_maps(out, only(maps, config, quantity))
        common.report(as_json, {"out": str(out), "step": step}, _LABELS)
        return
    if ahead or (is_a_period and step is not None):
        raise InputError("--smooth and --average take a period or one step, and no --ahead")
    first = last = step
    if since is not None:
        first = step_of(common.moment("--since", since), config.clock.step)
    if until is not None:  # a step that begins just then is not in the period
        last = step_of(common.moment("--until", until) - 1e-3, config.clock.step)
    period = stored_period(config, first, last)
    with common.progress("Looking back", None) as advance:
        common.print_notes(export_period(out, period, average, quantity, advance), to_stderr=True)
    result = {"out": str(out), "step": period.steps[0], "steps": len(period.steps)}
    common.report(as_json, result, _LABELS)


@app.command()
def schemas() -> None:
    """JSON Schemas of the MQTT messages, by topic."""
    from fieldfleet.wire import schemas as messages

    print(json.dumps(messages.schemas(), indent=1, ensure_ascii=False))
