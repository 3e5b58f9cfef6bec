"""The command line: one module a command. Each imports its heavy parts only when it runs."""

import io
import sys
from typing import Annotated

import typer

from fieldfleet.cli import (
    bridge,
    check,
    coverage,
    demo,
    evaluate,
    export,
    fit,
    init,
    papers,
    place,
    read,
    replay,
    report,
    run,
    sim,
    survey,
    validate,
)
from fieldfleet.errors import InputError

app = typer.Typer(
    help="A live map of a physical field, from a fleet of mobile sensors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"fieldfleet {version('fieldfleet')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


for command in (
    demo.demo,
    run.run,
    sim.sim,
    check.check,
    read.read,
    report.report,
    init.init,
    replay.replay,
    fit.fit,
    validate.validate,
    evaluate.evaluate,
    place.place,
    survey.survey,
    coverage.coverage,
    papers.papers,
):
    app.command()(command)
app.add_typer(bridge.app, name="bridge")
app.add_typer(export.app, name="export")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names and symbols must reach a file or a pipe whole, whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        app(prog_name="fieldfleet")
    except (InputError, ConnectionError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
