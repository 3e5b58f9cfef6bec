"""fieldfleet export"""

import os
import sys

import typer

from fieldfleet.cli import common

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
