"""The flags and messages of every command that reads a table."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common

if TYPE_CHECKING:
    from fieldfleet.files.tables import Table
    from fieldfleet.service.config import Config

Flags = dict[str, Any]

_HELP = {
    **{
        role: f"The column for {role}."
        for role in ("value", "time", "node", "lat", "lon", "x", "y")
    },
    "timezone": "For times that name no zone; UTC if not given.",
    "time_format": "unix, excel, or a strptime pattern.",
    "date_order": "dmy or mdy, for dates such as 01/02/2024.",
    "decimal": "The decimal mark: . or ,",
    "encoding": "If it is not Unicode or Windows-1252.",
    "missing": "A value that means no reading, such as -999. May be repeated.",
}


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's `table_flags` parameter by one flag for each key of [tables]."""

    @functools.wraps(command)
    def collecting(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _HELP}
        command(table_flags={**flags, "missing": flags["missing"] or None}, **arguments)

    kept = [p for p in inspect.signature(command).parameters.values() if p.name != "table_flags"]
    for name, meaning in _HELP.items():
        kind: Any = list[float] | None if name == "missing" else str | None
        option = Annotated[kind, typer.Option(f"--{name.replace('_', '-')}", help=meaning)]
        kept.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        )
    vars(collecting)["__signature__"] = inspect.Signature(kept)
    collecting.__annotations__ = {each.name: each.annotation for each in kept}
    return collecting


def load_table(path: Path, config: "Config", flags: Flags, values: bool | None = True) -> "Table":
    from fieldfleet.files.tables import read_table

    settings, done = common.with_flags(config.tables, **flags), 0.0
    with common.progress(f"Reading {path.name}", 1) as advance:

        def show(share: float) -> None:
            nonlocal done
            advance(amount=share - done)
            done = share

        table = read_table(path, settings, values, show)
    chosen = ", ".join(f"{role} = {name!r}" for role, name in table.columns.items())
    zone = f"; times with no zone are {settings.timezone}" if table.timed else ""
    print(f"Columns: {chosen}{zone}", file=sys.stderr)
    return table


def account_for(table: "Table") -> dict[str, Any]:
    """Tells the user of skipped rows, and returns the counts for --json."""
    for reason, each in table.skipped.items():
        example = f"line {each.line}" + (f": {each.example!r}" if each.example else "")
        print(f"Skipped {each.count:,}: {reason} (first on {example})", file=sys.stderr)
    return {
        "rows": table.rows,
        "accepted": len(table.lines),
        "nodes": len(set(table.readings.node)),
        "skipped": {reason: each.count for reason, each in table.skipped.items()},
        "columns": table.columns,
    }
