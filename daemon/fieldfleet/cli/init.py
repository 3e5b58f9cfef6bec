"""fieldfleet init"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

_LABELS = {
    **tables.LABELS,
    "config": "Wrote",
    "places": "And beside it",
    "grid": "Rows, columns",
    "pixel": "Pixel (m)",
    "step": "Step",
}


@tables.with_table_flags
def init(
    source: Annotated[list[Path], typer.Argument(help="Files of readings, or one outline.")],
    out: Annotated[Path, typer.Option(help="The config to write.")] = Path("config.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: common.AsJson = False,
    covariate: common.Covariates = None,
    *,
    table_flags: tables.Flags,
) -> None:
    """Write a commented config that suits some readings, or an outline."""
    from fieldfleet.files.understanding import Content, content_of
    from fieldfleet.service.drafts import Draft

    draft = Draft(out, covariate or [], force)
    defaults, result = common.load_config(None), dict[str, Any]()
    first, content = source[0], content_of(source[0])
    crs = common.with_flags(defaults.tables, crs=table_flags["crs"]).crs
    if content in (Content.GRID, Content.JOURNAL) or (content == Content.AREA and len(source) > 1):
        raise InputError(
            f"{first}: init takes readings or one outline; `fit` takes a grid or a journal"
        )
    if content == Content.AREA:
        draft.around_outline(first, crs)
    else:
        found = tables.load_tables(source, defaults, table_flags, values=None)
        found = draft.around_tables(found, crs, table_flags)
        results = tables.account_for_each(found)
        result = next(iter(results.values())) | ({"quantities": results} if any(found) else {})
        with common.progress("Fitting a model", None) as advance:
            notes = draft.fit(found, advance)
        common.print_notes(notes, to_stderr=True)
    common.report(as_json, result | draft.write(first), _LABELS)
