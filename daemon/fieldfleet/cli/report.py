"""fieldfleet report"""

from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

_LABELS = {"accepted": "Readings", "nodes": "Nodes", **tables.LABELS, "out": "Wrote"}


@tables.with_table_flags
def report(
    readings: Annotated[list[Path], typer.Argument(help="Files of readings.")],
    out: Annotated[Path, typer.Option(help="The .html to write.")] = Path("report.html"),
    config_file: common.OptionalConfigFile = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(help="Not to be exceeded: 50, or for each of several, pm10=50."),
    ] = None,
    units: Annotated[
        list[str] | None, typer.Option(help="If the files state none: µg/m³, or pm10=µg/m³.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="Else the first file's name.")] = None,
    covariate: common.Covariates = None,
    folds: Annotated[int, typer.Option(min=2, max=100, help="Of the cross-validation.")] = 5,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Write a survey's results as one page: where it was high, how sure that is, and what next."""
    from dataclasses import replace

    from pydantic import FiniteFloat

    from fieldfleet.files.atomic import require_writable
    from fieldfleet.files.report.page import write_report
    from fieldfleet.service.reports import about_chapter, chapters_of, where_surveyed

    config = common.load_config(config_file, covariates=covariate)
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report's name ends in .html")
    require_writable(out)
    common.interrupt_on_sigterm()  # so that the validation's process ends too
    recordings = where_surveyed(tables.load_tables(readings, config, table_flags), config)
    results = tables.account_for_each(recordings.tables)
    limits = common.for_each_quantity("--limit", limit or [], list(results))
    levels = {name: common.amount("--limit", FiniteFloat, each) for name, each in limits.items()}
    stated = common.for_each_quantity("--units", units or [], list(results))
    with common.progress("Working", None) as advance:
        chapters = chapters_of(recordings, levels, folds, advance)
        advance("drawing")
        shown = [replace(each, units=stated.get(n, each.units)) for n, each in chapters.items()]
        heading = title or config.map.name or readings[0].name.split(".")[0].replace("_", " ")
        write_report(out, heading, [each.name for each in readings], shown)
    for name, chapter in chapters.items():
        results[name] |= about_chapter(chapter) | {"out": str(out)}
    common.report_each(as_json, results, _LABELS)
