"""fieldfleet fit"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common, tables
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.model.grid import Grid
    from fieldfleet.model.readings import Readings
    from fieldfleet.service.config import Config

_JOURNAL_READINGS = 2_000_000
_LABELS = {
    "chosen": "Chosen",
    "mean": "Mean",
    "std": "Standard deviation",
    "range": "Range (m)",
    "smoothness": "Smoothness",
    "memory": "Memory",
    "wind": "Wind east, north (m/s)",
    "diffusion": "Diffusion (m²/s)",
    "noise_std": "Noise of a reading",
    "local_std": "Variation within a pixel",
    "modes": "Modes",
    "daily_cycle": "Daily cycle",
    "calibration": "Error bars widened by",
    "out": "Wrote",
}


@tables.with_table_flags
def fit(
    data: Annotated[Path, typer.Argument(help="NetCDF, a table, or the daemon's state directory.")],
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    config_file: common.OptionalConfigFile = None,
    variable: common.Variable = None,
    train_steps: Annotated[int | None, typer.Option(min=1, help="Only the first frames.")] = None,
    noise_std: Annotated[
        float | None, typer.Option(min=0, max=1e15, help="For NetCDF: of a sensor.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the variogram and calibration.")] = None,
    as_json: common.AsJson = False,
    *,
    table_flags: tables.Flags,
) -> None:
    """Learn a model, for `model =` in the config's [field]."""
    from fieldfleet.files.atomic import output, require_writable
    from fieldfleet.files.models import write_model
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.pictures import draw_fit
    from fieldfleet.learning.fitting import fit_history, fit_readings
    from fieldfleet.learning.report import findings

    config = common.load_config(config_file, model=False)
    for path in (out, plot):
        require_writable(path)
    kind, result = _kind_of(data), dict[str, Any]()
    if kind == "grid":
        history = read_grid_file(data, variable).history.part(0, train_steps)
        with common.progress("Fitting", None) as advance:
            found = fit_history(history, noise_std, progress=advance)
    else:
        if kind == "journal":
            readings, grid, step = _from_journal(data if data.is_dir() else data.parent, config)
        else:
            table = tables.load_table(data, config, table_flags)
            grid, step = _layout(table.readings, table.in_degrees, config)
            table = table.within(grid)
            readings, result = table.readings, tables.account_for(table)
        with common.progress("Fitting", None) as advance:
            found = fit_readings(config.sensors.scaled(readings), grid, step, progress=advance)
    with output(out) as scratch:
        write_model(scratch, found.model)
    if plot:
        draw_fit(plot, found)
    common.report(as_json, result | findings(found) | {"out": str(out)}, _LABELS)
    if not as_json:
        for label, verdict in found.verdicts.items():
            print(f"  RMSE {verdict.rmse:.4g} on held-back data: {label}")
        for note in found.notes:
            print(f"note: {note}")


def _kind_of(path: Path) -> str:
    from fieldfleet.files.text import naming

    if path.is_dir():
        return "journal"
    with naming(path), path.open("rb") as file:
        magic = file.read(16)
    if magic.startswith(b"SQLite format"):
        return "journal"
    return "grid" if magic.startswith((b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")) else "table"


def _layout(
    readings: "Readings", in_degrees: bool, config: "Config", crs: str = "local"
) -> tuple["Grid", float]:
    """The config's grid and step where it has them, else ones that suit the readings."""
    from fieldfleet.learning.layout import outline, round_step
    from fieldfleet.model.grid import Grid
    from fieldfleet.model.projection import LON_LAT, Projection

    step = config.clock.step if "step" in config.clock.model_fields_set else round_step(readings)
    if config.area is not None:
        return config.build_grid(), step
    crs = LON_LAT if in_degrees else crs
    return Grid.from_bounds(*outline(readings.x, readings.y, Projection(crs)), crs), step


def _from_journal(directory: Path, config: "Config") -> tuple["Readings", "Grid", float]:
    from contextlib import closing

    from fieldfleet.service.journal import Journal, last_crs, readable
    from fieldfleet.service.ledger import inside

    with readable(directory):
        projection = last_crs(directory) if config.area is None else config.build_grid().projection
        with closing(Journal(directory, projection, read_only=True)) as journal:
            readings = journal.latest(_JOURNAL_READINGS)
    if not len(readings.time):
        raise InputError(f"{directory}: the journal has no usable readings yet")
    grid, step = _layout(readings, False, config, projection.name)
    return inside(readings, grid), grid, step
