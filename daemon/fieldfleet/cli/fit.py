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
    data: Annotated[
        list[Path], typer.Argument(help="Readings, or one grid, or the daemon's state directory.")
    ],
    out: Annotated[
        Path, typer.Option(help="The model file; of several quantities, each has its own.")
    ],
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
    from fieldfleet.service.quantity_recordings import Recordings
    from fieldfleet.service.stored_readings import fit_journal

    config = common.load_config(config_file, model=False, covariates=covariate)
    require_writable(out)
    require_picture(plot)
    first, kind, results = data[0], content_of(data[0]), dict[str, dict[str, Any]]()
    if kind == Content.AREA or (kind != Content.READINGS and len(data) > 1):
        raise InputError(
            f"{first}: fit takes files of readings, or one grid, or one state directory"
        )
    if kind == Content.GRID:
        recorded = read_grid_file(first, variable or table_flags["value"])
        history, results = recorded.history.part(0, train_steps), {"": about_grid(recorded)}
        ground = config.of("").build_ground(history.grid, history.step_seconds)
        with common.progress("Fitting", None) as advance:
            fits = {"": fit_history(history, noise_std, progress=advance, ground=ground)}
    elif kind == Content.JOURNAL:
        with common.progress("Fitting", None) as advance:
            fits = fit_journal(first if first.is_dir() else first.parent, config, advance)
    else:
        recordings = Recordings.of(tables.load_tables(data, config, table_flags), config)
        results = tables.account_for_each(recordings.tables)
        with common.progress("Fitting", None) as advance:
            fits = {name: each.fit(advance) for name, each in recordings.each.items()}
    for name, found in fits.items():
        with output(path := common.file_for(out, name, fits)) as scratch:
            write_model(scratch, found.model)
        if plot:
            draw_fit(common.file_for(plot, name, fits), found)
        results[name] = results.get(name, {}) | findings(found) | {"out": str(path)}
    common.report_each(as_json, results, _LABELS, _print_details)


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
