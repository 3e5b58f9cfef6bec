"""fieldfleet replay"""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.service.quantity_recordings import Recordings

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
    from fieldfleet.service.quantity_recordings import Recordings

    config = common.load_config(config_file)
    if not speed > 0 or (publish and out):
        raise InputError("--speed must be above zero, and --publish cannot have --out")
    if out:
        writer_for(out)
    grid, found = config.build_grid(), tables.load_tables(readings, config, table_flags)
    if publish and any(found) and not config.quantity:
        raise InputError(f"{config_file}: names no quantities, so the daemon would refuse these")
    recordings = Recordings.of(found, config, grid, step=False)
    results = tables.account_for_each(recordings.tables)
    if publish:
        total = sum(each["accepted"] for each in results.values())
        with common.progress("Publishing", total) as advance:
            for count in Playback(config).play(recordings.readings, speed):
                advance(amount=count)
    else:
        for name, mapped in _map(recordings, out).items():
            results[name] |= mapped
    common.report_each(
        as_json, results, _LABELS, lambda result: common.print_doubts(result.get("doubted", []))
    )


def _map(recordings: "Recordings", out: Path | None) -> dict[str, dict[str, Any]]:
    from fieldfleet.engine.casebook import Casebook
    from fieldfleet.engine.estimate import Estimate
    from fieldfleet.files.maps import Maps, write_maps

    with common.progress("Fitting a model", None) as advance:
        models, notes = recordings.models(advance)
    common.print_notes(notes := recordings.notes() + notes, to_stderr=True)
    casebooks = {name: Casebook() for name in models}

    def estimates() -> Iterator[dict[str, Estimate]]:
        with common.progress("Replaying", len(recordings.steps)) as advance:
            for states in recordings.states(models, casebooks):
                yield {name: state.estimate() for name, state in states.items()}
                advance()

    if out:
        seconds = recordings.config.clock.step
        write_maps(out, Maps(recordings.grid, seconds, recordings.units, estimates()))
    else:
        deque(estimates(), maxlen=0)
    return {
        name: {
            "steps": len(recordings.steps),
            "doubted": each.doubts(casebooks[name]),
            "out": out and str(out),
            **({"notes": notes} if notes else {}),
        }
        for name, each in recordings.each.items()
    }
