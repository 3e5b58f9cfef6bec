"""The flags and messages of every command that reads a table."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.files.tables import Table
    from fieldfleet.service.config import Config

Flags = dict[str, Any]

_HELP = {
    **{
        role: f"The column for {role}."
        for role in ("time", "node", "lat", "lon", "x", "y", "variance")
    },
    "value": "The column of values; or several quantities, as in temp,oxygen=DO.",
    "by": "The column that says which quantity each row is of.",
    "crs": "Of x and y, such as EPSG:28992, or local for plain metres.",
    "position_scale": "A factor on the coordinates, such as 1e-7.",
    "where": "Only rows with COLUMN=VALUE. May be repeated.",
    "positions": "A list of stations or a GPS track, for a table with no places.",
    "max_gap": 'The longest gap in that track to bridge, such as "30s".',
    "lag": 'How far the sensor lags, such as "8s".',
    "trust": "Go on despite a doubt: sentinel, 1970, mixed or overlap. May be repeated.",
    "timezone": "For times that name no zone; UTC if not given.",
    "time_format": "unix, excel, a strptime pattern, or such as 'hours since 2024-05-14'.",
    "date_order": "dmy or mdy, for dates such as 01/02/2024.",
    "decimal": "The decimal mark: . or ,",
    "encoding": "If it is not Unicode or Windows-1252.",
    "missing": "A value that means no reading, such as -999. May be repeated.",
}
_KINDS: dict[str, Any] = {
    "missing": list[float] | None,
    "where": list[str] | None,
    "trust": list[str] | None,
}

LABELS = {"span": "From, to", "extent": "West, south, east, north"}


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's `table_flags` parameter by one flag for each key of [tables]."""

    @functools.wraps(command)
    def collecting(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _HELP}
        command(table_flags={k: None if v == [] else v for k, v in flags.items()}, **arguments)

    kept = [p for p in inspect.signature(command).parameters.values() if p.name != "table_flags"]
    for name, meaning in _HELP.items():
        kind: Any = _KINDS.get(name, str | None)
        option = Annotated[kind, typer.Option(f"--{name.replace('_', '-')}", help=meaning)]
        kept.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        )
    vars(collecting)["__signature__"] = inspect.Signature(kept)
    collecting.__annotations__ = {each.name: each.annotation for each in kept}
    return collecting


def load_tables(
    paths: Path | Sequence[Path], config: "Config", flags: Flags, values: bool | None = True
) -> dict[str, "Table"]:
    """By quantity."""
    from fieldfleet.service.quantity_recordings import about, believed_tables

    files = [paths] if isinstance(paths, Path) else paths
    settings, done = common.with_flags(config.tables, **flags), 0.0
    with common.progress(f"Reading {files[0].name}", 1) as advance:

        def show(share: float) -> None:
            nonlocal done
            advance(amount=share - done)
            done = share

        found = believed_tables(files, config, settings, values, show)
    for name, table in found.items():
        chosen = ", ".join(f"{role} = {column!r}" for role, column in table.columns.items())
        zone = f"; times with no zone are {table.zone}" if table.zone else ""
        print(about(name, f"Columns: {chosen}{zone}"), file=sys.stderr)
        common.print_notes([about(name, note) for note in table.notes], to_stderr=True)
    return found


def load_table(
    paths: Path | Sequence[Path], config: "Config", flags: Flags, values: bool | None = True
) -> "Table":
    """For a command that takes one quantity."""
    first, *further = load_tables(paths, config, flags, values).values()
    if further:
        raise InputError("this command takes one quantity; choose it with --value or --where")
    return first


def account_for(table: "Table", quantity: str = "") -> dict[str, Any]:
    """Tells the user of skipped rows, and returns what was understood."""
    from fieldfleet.files.understanding import about_table
    from fieldfleet.service.quantity_recordings import about

    for reason, each in table.skipped.items():
        example = f"line {each.line}" + (f": {each.example!r}" if each.example else "")
        told = f"Skipped {each.count:,}: {reason} (first on {example})"
        print(about(quantity, told), file=sys.stderr)
    return about_table(table)


def account_for_each(found: Mapping[str, "Table"]) -> dict[str, dict[str, Any]]:
    return {name: account_for(table, name) for name, table in found.items()}
