"""fieldfleet export"""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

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
) -> None:
    """The map at any step that the journal holds, or a forecast from it."""
    from fieldfleet.files.maps import write_maps, writer_for
    from fieldfleet.model.readings import step_of
    from fieldfleet.service.stored_maps import stored_maps
    from fieldfleet.wire.decode import Refused, unix_time

    config = common.load_config(config_file)
    writer_for(out)
    try:
        step = step if time is None else step_of(unix_time(time), config.clock.step)
    except Refused as refusal:
        raise InputError(f"--time: {refusal.detail}") from None
    maps, step = stored_maps(config, step, ahead, quantity)
    write_maps(out, maps)
    common.report(as_json, {"out": str(out), "step": step}, {"out": "Wrote", "step": "Step"})


@app.command()
def schemas() -> None:
    """JSON Schemas of the MQTT messages, by topic."""
    from fieldfleet.wire import schemas as messages

    print(json.dumps(messages.schemas(), indent=1, ensure_ascii=False))
