"""fieldfleet replay"""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.service.recordings import Recording

_LABELS = {
    "rows": "Rows",
    "accepted": "Used",
    "nodes": "Nodes",
    **tables.LABELS,
    "steps": "Steps",
    "out": "Wrote",
}


@tables.with_table_flags
def replay(
    readings: Annotated[list[Path], typer.Argument(help="Files of readings.")],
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
    from fieldfleet.service.recordings import Recording, usable

    config = common.load_config(config_file)
    if not speed > 0 or (publish and out):
        raise InputError("--speed must be above zero, and --publish cannot have --out")
    if out:
        writer_for(out)
    grid = config.build_grid()
    table = usable(tables.load_table(readings, config, table_flags), config, grid)[0]
    result = tables.account_for(table)
    if publish:
        with common.progress("Publishing", len(table.lines)) as advance:
            for count in Playback(config).play(table.readings, speed):
                advance(amount=count)
    else:
        result |= _map(Recording(table.readings, grid, config), out)
    common.report(as_json, result, _LABELS)
    if not as_json:
        common.print_doubts(result.get("doubted", []))


def _map(recording: "Recording", out: Path | None) -> dict[str, Any]:
    from fieldfleet.engine.casebook import Casebook
    from fieldfleet.engine.estimate import Estimate
    from fieldfleet.files.maps import Maps, write_maps

    model, notes = recording.config.build_model(recording.grid), recording.notes()
    if model.provisional:
        with common.progress("Fitting a model", None) as advance:
            fit = recording.fit(advance)
        model, notes = fit.model, notes + fit.notes
    common.print_notes(notes, to_stderr=True)

    casebook = Casebook()

    def estimates() -> Iterator[Estimate]:
        with common.progress("Replaying", len(recording.steps)) as advance:
            for state in recording.states(model, casebook):
                yield state.estimate()
                advance()

    if out:
        write_maps(
            out, Maps(model.grid, model.step_seconds, recording.config.map.units, estimates())
        )
    else:
        deque(estimates(), maxlen=0)
    return {
        "steps": len(recording.steps),
        "doubted": recording.doubts(casebook),
        "out": out and str(out),
        **({"notes": notes} if notes else {}),
    }
