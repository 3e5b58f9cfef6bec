"""fieldfleet coverage"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

_LABELS = {
    "dense": "Dense",
    "delta": "δ",
    "cells": "Cells",
    "empty_cells": "Empty cells",
    "smallest_delta": "Smallest δ that is met",
    "basis": "Basis",
    "delta_star": "δ* (sufficient, and strict)",
    "condition_bound": "Bound on the condition number",
    "condition": "Condition number, plain",
    "weighted_condition": "Condition number, weighted",
}


@tables.with_table_flags
def coverage(
    readings: Annotated[Path | None, typer.Argument(help="A table of positions.")] = None,
    config_file: common.OptionalConfigFile = None,
    delta: Annotated[str | None, typer.Option(help='The side of a cell, or "auto".')] = None,
    basis: Annotated[str | None, typer.Option(help="polynomial:3, cosine:3 or pod:10.")] = None,
    snapshots: Annotated[Path | None, typer.Option(help="NetCDF, for a pod basis.")] = None,
    max_condition: Annotated[float | None, typer.Option(help="For --delta auto.")] = None,
    window: Annotated[str | None, typer.Option(help="Only this long before the last row.")] = None,
    slices: Annotated[int | None, typer.Option(help="Cut the window into this many.")] = None,
    dimensions: Annotated[int, typer.Option(min=1, max=3, help="Of the unit cube.")] = 2,
    picture: Annotated[Path | None, typer.Option(help="Draw the cells here.")] = None,
    holes: Annotated[Path | None, typer.Option(help="Write the holes here, as GeoJSON.")] = None,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Check that every δ × δ square has a reading. With no area, it is the unit square."""
    from fieldfleet.coverage.analysis import DEFAULT_BASIS, Analysis
    from fieldfleet.coverage.unit_cube import in_cubes, unit_area
    from fieldfleet.files.atomic import output, require_writable
    from fieldfleet.files.geojson_out import holes_document
    from fieldfleet.files.pictures import draw_coverage
    from fieldfleet.files.terrain import read_snapshots
    from fieldfleet.model.readings import Readings
    from fieldfleet.wire.encode import coverage_figures, dumps

    config = common.load_config(config_file)
    for path in (picture, holes):
        require_writable(path)
    settings = common.with_flags(
        config.coverage,
        delta=delta,
        basis=basis,
        snapshots=snapshots,
        max_condition=max_condition,
        window=window,
        slices=slices,
    )
    if settings.delta is None and settings.basis is None:
        raise InputError(f"give --delta METRES, --delta auto, or --basis {DEFAULT_BASIS}")
    settings = common.with_flags(settings, delta=settings.delta or "auto")
    grid = config.build_grid() if config.area else unit_area(dimensions)
    if dimensions == 3 and not config.area and slices is None:
        settings = in_cubes(settings)
    analysis = Analysis(grid, settings, 1.0, read_snapshots(settings.snapshots, grid))
    found, result = Readings.of([]), dict[str, Any]()
    if readings is not None:
        table = tables.load_table(readings, config.of(""), table_flags, values=False)
        if table.in_degrees and not config.area:
            raise InputError(f"{readings}: give its area with -c; `fieldfleet init` writes one")
        table = table.within(grid)
        found, result = table.readings, tables.account_for(table)
    # The config's window is the daemon's. A file is judged whole unless the flag says otherwise.
    verdict = analysis.of_all(found.time, found.x, found.y, settings.window if window else None)
    if picture:
        draw_coverage(picture, verdict, found.x, found.y)
    if holes:
        with output(holes) as scratch:
            scratch.write_bytes(dumps(holes_document(verdict)))
    common.report(as_json, result | coverage_figures(verdict), _LABELS)
