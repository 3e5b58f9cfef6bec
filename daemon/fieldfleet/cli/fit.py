"""fieldfleet fit"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

_LABELS = {
    **tables.LABELS,
    "chosen": "Chosen",
    "mean": "Mean",
    "std": "Standard deviation",
    "range": "Range (m)",
    "range_across": "Range across (m)",
    "bearing": "Bearing of the range",
    "smoothness": "Smoothness",
    "memory": "Memory",
    "wind": "Wind east, north (m/s)",
    "diffusion": "Diffusion (m²/s)",
    "noise_std": "Noise of a reading",
    "local_std": "Variation within a pixel",
    "modes": "Modes",
    "linked_stations": "Stations linked",
    "daily_cycle": "Daily cycle",
    "calibration": "Factor on error bars",
    "out": "Wrote",
}


@tables.with_table_flags
def fit(
    files: Annotated[
        list[Path], typer.Argument(help="Readings, or one grid, or the daemon's state directory.")
    ],
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    config_file: common.OptionalConfigFile = None,
    variable: common.Variable = None,
    train_steps: Annotated[int | None, typer.Option(min=1, help="Only the first frames.")] = None,
    noise_std: Annotated[
        float | None, typer.Option(min=0, max=1e15, help="For NetCDF: of a sensor.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the variogram and calibration.")] = None,
    as_json: common.AsJson = False,
    covariate: common.Covariates = None,
    *,
    table_flags: tables.Flags,
) -> None:
    """Learn a model, for `model =` in the config's [field]."""
    from fieldfleet.files.atomic import output, require_writable
    from fieldfleet.files.models import write_model
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.pictures import draw_fit, require_picture
    from fieldfleet.files.understanding import Content, about_grid, content_of
    from fieldfleet.learning.fitting import fit_history
    from fieldfleet.learning.report import findings
    from fieldfleet.service.recordings import Recording, usable, with_step_for
    from fieldfleet.service.stored_readings import fit_journal

    config = common.load_config(config_file, model=False, covariates=covariate)
    require_writable(out)
    require_picture(plot)
    data, kind, result = files[0], content_of(files[0]), dict[str, Any]()
    if kind == Content.AREA or (kind != Content.READINGS and len(files) > 1):
        raise InputError(
            f"{data}: fit takes files of readings, or one grid, or one state directory"
        )
    if kind == Content.GRID:
        recorded = read_grid_file(data, variable or table_flags["value"])
        history, result = recorded.history.part(0, train_steps), about_grid(recorded)
        ground = config.build_ground(history.grid, history.step_seconds)
        with common.progress("Fitting", None) as advance:
            found = fit_history(history, noise_std, progress=advance, ground=ground)
    elif kind == Content.JOURNAL:
        with common.progress("Fitting", None) as advance:
            found = fit_journal(data if data.is_dir() else data.parent, config, advance)
    else:
        table, grid = usable(tables.load_table(files, config, table_flags), config)
        result = tables.account_for(table)
        with common.progress("Fitting", None) as advance:
            found = Recording(table.readings, grid, with_step_for(config, table.readings)).fit(
                advance
            )
    with output(out) as scratch:
        write_model(scratch, found.model)
    if plot:
        draw_fit(plot, found)
    result |= findings(found) | {"out": str(out)}
    common.report(as_json, result, _LABELS)
    if not as_json:
        _print_details(result)


def _print_details(result: dict[str, Any]) -> None:
    if len(result["layers"]) > 1:
        scale = f" of the {result['transform']}" if result["transform"] else ""
        rows = [
            [each["name"], each.get("std", ""), each.get("range", "everywhere"), each["memory"]]
            for each in result["layers"]
        ]
        print()
        common.print_table(["Layer", f"Std{scale}", "Range (m)", "Memory"], rows)
    if result["covariates"]:
        rows = [[name, *each.values()] for name, each in result["covariates"].items()]
        print()
        common.print_table(["Covariate", "Coefficient", "±"], rows)
    if result["held_back_rmse"]:
        print()
        rows = [
            [label, rmse, "chosen" if label == result["chosen"] else ""]
            for label, rmse in result["held_back_rmse"].items()
        ]
        common.print_table(["Candidate", "RMSE on hidden data", ""], rows)
        print("A more elaborate candidate must win by a margin.")
    common.print_notes(result["notes"])
