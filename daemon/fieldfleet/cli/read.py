"""fieldfleet read"""

from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

_LABELS = {
    "format": "Format",
    "rows": "Rows",
    "accepted": "Readings",
    "nodes": "Nodes",
    "frames": "Frames",
    "polygons": "Polygons",
    "holes": "Holes",
    **tables.LABELS,
    "step_seconds": "Step (s)",
    "grid": "Rows, columns",
    "pixel_metres": "Pixel (m)",
    "crs": "CRS",
    "units": "Units",
    "values": "Least, greatest value",
    "out": "Wrote",
}


@tables.with_table_flags
def read(
    files: Annotated[list[Path], typer.Argument(help="Readings; or one grid, or one outline.")],
    out: Annotated[Path | None, typer.Option(help="Write the readings as a clean CSV.")] = None,
    config_file: common.OptionalConfigFile = None,
    variable: common.Variable = None,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Say what is understood of a file."""
    from fieldfleet.files.atomic import require_writable
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.understanding import (
        Content,
        about_area,
        about_grid,
        content_of,
        write_clean,
    )

    config, content = common.load_config(config_file, model=False), content_of(files[0])
    require_writable(out)
    if out and out.resolve() in [each.resolve() for each in files]:
        raise InputError(f"{out}: is one of the files to read; choose another name for --out")
    if content == Content.JOURNAL:
        raise InputError(
            f"{files[0]}: is a directory or a database; see `fieldfleet export readings`"
        )
    if content != Content.READINGS and (out or len(files) > 1):
        raise InputError(f"{files[0]}: holds no readings, so give it alone and without --out")
    if content == Content.GRID:
        results = {"": about_grid(read_grid_file(files[0], variable or table_flags["value"]))}
    elif content == Content.AREA:
        results = {"": about_area(files[0], table_flags["crs"])}
    else:
        found = tables.load_tables(files, config, table_flags, values=None)
        results = tables.account_for_each(found)
        if out:
            write_clean(out, found)
        for name, table in found.items():
            results[name] |= {"notes": list(table.notes), **({"out": str(out)} if out else {})}
    common.report_each(as_json, results, _LABELS)
