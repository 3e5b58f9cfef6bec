"""Options and output that the commands share."""

import math
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from fieldfleet.service.config import Config

Settings = TypeVar("Settings", bound="BaseModel")

_MOST_DOUBTS = 20
_CONFIG = typer.Option("--config", "-c", help="The config file.", metavar="FILE")
ConfigFile = Annotated[Path, _CONFIG]
OptionalConfigFile = Annotated[Path | None, _CONFIG]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int | None, typer.Option(min=0, help="The same seed gives the same run.")]
Planner = Annotated[str | None, typer.Option(help="The placement method; see docs/planning.md.")]
Quantity = Annotated[str, typer.Option(help="Which of the config's; else the first.")]
Smooth = Annotated[bool, typer.Option("--smooth", help="Each map uses later readings too.")]
Averaged = Annotated[bool, typer.Option("--average", help="One map, of the period's mean.")]
Variable = Annotated[str | None, typer.Option(help="The NetCDF variable, if there are several.")]
Covariates = Annotated[
    list[Path] | None,
    typer.Option(
        help="A NetCDF or GeoTIFF that explains the field, such as elevation. May be repeated."
    ),
]


def load_config(
    path: Path | None,
    log_level: str = "info",
    model: bool = True,
    covariates: list[Path] | None = None,
) -> "Config":
    from fieldfleet.service.config import Config
    from fieldfleet.service.logs import configure_logs

    configure_logs(log_level)
    return (Config() if path is None else Config.load(path, model)).with_covariates(
        covariates or []
    )


def with_flags(settings: Settings, **flags: Any) -> Settings:
    """The settings, with the flags that were given in place of their keys."""
    from pydantic import ValidationError

    given = {key: value for key, value in flags.items() if value is not None}
    kept = {key: getattr(settings, key) for key in settings.model_fields_set}
    try:
        return type(settings).model_validate(kept | given)
    except ValidationError as error:
        problem = error.errors()[0]
        flag = "".join(f"--{key}: ".replace("_", "-") for key in problem["loc"][:1])
        raise InputError(flag + problem["msg"].removeprefix("Value error, ")) from None


def amount(flag: str, kind: Any, given: str) -> float:
    """A flag's length, duration or speed, written as a key of that kind would be."""
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    try:
        return float(
            TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False)).validate_python(given)
        )
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise InputError(f"{flag}: {cause}") from None


def moment(flag: str, given: str) -> float:
    from fieldfleet.wire.decode import Refused, unix_time

    try:
        return unix_time(given)
    except Refused as refusal:
        raise InputError(f"{flag}: {refusal.detail}") from None


def pair(flag: str, given: str) -> tuple[float, float]:
    with suppress(ValueError):
        x, y = map(float, given.split(","))
        if math.isfinite(x + y):
            return x, y
    raise InputError(f"{flag}: cannot read {given!r}; write two numbers, like 8.54,47.36")


@contextmanager
def needing_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error.name} is not installed; in the checkout, run: pip install '.[{extra}]'"
        ) from None


def report(as_json: bool, result: Mapping[str, Any], labels: Mapping[str, str]) -> None:
    """All of `result` as JSON, or the labelled part of it for a person."""
    from fieldfleet.wire.encode import dumps

    if as_json:
        print(dumps(result).decode())
        return
    # Four figures would not tell the two sides of a lake apart.
    exact = {"extent": " ".join(f"{each:.9g}" for each in result.get("extent", ())) or None}
    result = {**result, **exact}
    shown = {label: result[key] for key, label in labels.items() if result.get(key) is not None}
    width = max(map(len, shown), default=0)
    for label, value in shown.items():
        print(f"{label:<{width}}  {spell(value)}")


def report_each(
    as_json: bool,
    results: Mapping[str, dict[str, Any]],
    labels: Mapping[str, str],
    details: Callable[[dict[str, Any]], None] = lambda result: None,
) -> None:
    """By quantity. The JSON is the first one's, with all that have names under `quantities`."""
    if as_json:
        named = {"quantities": results} if any(results) else {}
        report(True, next(iter(results.values())) | named, labels)
        return
    for index, (name, result) in enumerate(results.items()):
        if index:
            print()
        if name:
            print(f"[{name}]")
        report(False, result, labels)
        details(result)


def for_each_quantity(flag: str, given: list[str], names: list[str]) -> dict[str, str]:
    """From a flag's values, each of which is NAME=VALUE or else is for all."""
    found: dict[str, str] = {}
    for each in given:
        name, is_named, value = each.partition("=")
        if is_named and name not in names:
            raise InputError(f"{flag}: there is no quantity '{name}' among those that were read")
        found |= {name: value} if is_named else dict.fromkeys(names, each) | found
    return found


def file_for(path: Path, quantity: str, among: Sized) -> Path:
    """Of several quantities each has its own: model-temp.zip for model.zip."""
    return path.with_stem(f"{path.stem}-{quantity}") if quantity and len(among) > 1 else path


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """The first column is names, which stay plain text. The rest are aligned right."""
    lines = [header, *([spell(cell) for cell in row] for row in rows)]
    lines = [[cell if cell.isprintable() else repr(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        rest = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        print("  ".join([name.ljust(widths[0]), *rest]).rstrip())


def print_doubts(doubts: list[dict[str, Any]]) -> None:
    """The nodes whose readings were left out of the map."""
    if not doubts:
        return
    shown = doubts[:_MOST_DOUBTS]
    title = "Left out" if shown == doubts else f"Left out ({len(shown)} of {len(doubts)})"
    keys = ("node", "reason", "readings", "first", "last")
    print()
    print_table(
        [title, "Why", "Readings", "First", "Last"], [[each[key] for key in keys] for each in shown]
    )
    for reason, cause in {each["reason"]: each["cause"] for each in shown}.items():
        print(f"{reason}: {cause}")


def print_notes(notes: list[str], to_stderr: bool = False) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr if to_stderr else sys.stdout)


def spell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        return " ".join(map(spell, value))
    return f"{value:,}" if isinstance(value, int) and value >= 100_000 else str(value)


SCORE_LABELS = {
    "steps": "Steps",
    "readings": "Readings",
    "rmse": "Real error (RMSE)",
    "claimed_rmse": "Claimed error",
    "random_rmse": "Same fleet, moved at random",
    "prior_rmse": "With no readings",
    "coverage90": "Truth inside the 90% intervals",
    "under_way": "Share of their time that robots were under way",
    "driven": "Driven by the MAVLink boat (m)",
    "aground": "Driven on land or in a zone (m)",
    "closest": "Closest that two robots came (m)",
}


def report_scores(as_json: bool, result: Mapping[str, Any]) -> None:
    """Of several quantities, side by side."""
    each = result.get("quantities", {})
    if as_json or len(each) < 2:
        report(as_json, result, SCORE_LABELS)
        return
    keys = [key for key in SCORE_LABELS if key in next(iter(each.values()))]
    print_table(["", *each], [[SCORE_LABELS[k], *(own[k] for own in each.values())] for k in keys])
    print()
    report(False, {key: value for key, value in result.items() if key not in keys}, SCORE_LABELS)


@contextmanager
def progress(what: str, total: float | None) -> Iterator[Callable[..., None]]:
    """A bar on standard error, if that is a terminal. Call the result to advance it."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = (*Progress.get_default_columns(), TextColumn("{task.fields[note]}", markup=False))
    hidden = not sys.stderr.isatty()
    console = Console(stderr=True)
    with Progress(*columns, console=console, disable=hidden, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total, note="")

        def advance(note: str = "", amount: float = 1) -> None:
            bar.update(task, advance=amount, note=note)

        yield advance


def interrupt_on_sigterm() -> None:
    """So that `kill` cleans up as Ctrl-C does."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
