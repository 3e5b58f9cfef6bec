"""fieldfleet replay"""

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
    smooth: common.Smooth = False,
    average: common.Averaged = False,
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
    if (smooth or average) and not out:
        raise InputError("--smooth and --average need --out")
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
        for name, mapped in _map(recordings, out, smooth, average).items():
            results[name] |= mapped
    common.report_each(
        as_json, results, _LABELS, lambda result: common.print_doubts(result.get("doubted", []))
    )


def _map(
    recordings: "Recordings", out: Path | None, smooth: bool, average: bool
) -> dict[str, dict[str, Any]]:
    from fieldfleet.engine.casebook import Casebook
    from fieldfleet.service.replays import replay_to

    with common.progress("Fitting a model", None) as advance:
        models, notes = recordings.models(advance)
    common.print_notes(notes := recordings.notes() + notes, to_stderr=True)
    casebooks = {name: Casebook() for name in models}
    passes = 2 + len(models) if average else 2 if smooth else 1
    with common.progress("Replaying", passes * len(recordings.steps)) as advance:
        later = replay_to(out, recordings, models, casebooks, smooth, average, advance)
    common.print_notes(later, to_stderr=True)
    return {
        name: {
            "steps": len(recordings.steps),
            "doubted": each.doubts(casebooks[name]),
            "out": out and str(out),
            **({"notes": notes + later} if notes or later else {}),
        }
        for name, each in recordings.each.items()
    }
