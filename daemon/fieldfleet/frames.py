"""From a pandas DataFrame of readings to a model, to maps in xarray, or to a cross-validation.

Columns are found as in a file, and the keywords that name them are the keys of [tables].
"""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from fieldfleet.engine.casebook import Casebook
from fieldfleet.errors import InputError
from fieldfleet.files.models import read_model
from fieldfleet.files.netcdf_out import write_netcdf
from fieldfleet.files.tables import Table
from fieldfleet.model.field import FieldModel
from fieldfleet.model.projection import LOCAL
from fieldfleet.service.config import Config
from fieldfleet.service.recordings import Recording, area_for, believed_table, usable, with_step_for

if TYPE_CHECKING:
    import pandas
    import xarray

_NAME = "the DataFrame"
_MOST_NAMED = 5


def fit(
    readings: "pandas.DataFrame",
    *,
    config: str | Path | None = None,
    bounds: Sequence[float] | None = None,
    pixel: float | str | None = None,
    crs: str | int | None = None,
    step: float | str | timedelta | None = None,
    covariates: Sequence[str | Path] = (),
    **columns: Any,
) -> FieldModel:
    """The model that `fieldfleet fit` would write. Its notes come as warnings."""
    settings = _config(config, step, covariates, columns, False)
    return _fitted(_recording(readings, settings, bounds, pixel, crs))


def replay(
    readings: "pandas.DataFrame",
    model: FieldModel | str | Path | None = None,
    *,
    config: str | Path | None = None,
    **columns: Any,
) -> "xarray.Dataset":
    """`mean` and `std` by time, y and x. With no model here or in the config, it fits one."""
    import xarray

    if isinstance(model, str | Path):
        model = read_model(model)
    if not isinstance(model, FieldModel | None):
        raise InputError("model must come from fit or make_model, or be a model file's name")
    step, own_grid = (None, None) if model is None else (model.step_seconds, model.grid)
    settings = _config(config, step, (), columns, model is None)
    if own_grid is not None and settings.tables.crs is None:
        settings = settings.with_keys("tables", {"crs": own_grid.projection.name})
    table, grid = usable(_table(readings, settings), settings, own_grid)
    recording = Recording(_told(table).readings, grid, with_step_for(settings, table.readings))
    model = model or recording.config.build_model(grid)
    model = _fitted(recording) if model.provisional else model
    for note in recording.notes():
        warnings.warn(note, stacklevel=2)
    casebook = Casebook()
    estimates = (state.estimate() for state in recording.states(model, casebook))
    with TemporaryDirectory() as directory:
        path = Path(directory, "maps.nc")
        write_netcdf(path, grid, model.step_seconds, settings.map.units, estimates)
        maps = xarray.load_dataset(path)
    if doubts := recording.doubts(casebook):
        maps.attrs["doubted"] = json.dumps(doubts)
        nodes = ", ".join(list(dict.fromkeys(each["node"] for each in doubts))[:_MOST_NAMED])
        warnings.warn(f"left out readings of {nodes}; see attrs['doubted']", stacklevel=2)
    return maps


def validate(
    readings: "pandas.DataFrame",
    *,
    config: str | Path | None = None,
    bounds: Sequence[float] | None = None,
    pixel: float | str | None = None,
    crs: str | int | None = None,
    step: float | str | timedelta | None = None,
    covariates: Sequence[str | Path] = (),
    folds: int = 5,
    **columns: Any,
) -> dict[str, Any]:
    """What `fieldfleet validate --json` prints."""
    settings = _config(config, step, covariates, columns, True)
    recording = _recording(readings, settings, bounds, pixel, crs)
    found = recording.validate(folds)
    return found.report() | {"doubted": recording.doubts(found.casebook)}


def _fitted(recording: Recording) -> FieldModel:
    found = recording.fit()
    for note in found.notes:
        warnings.warn(note, stacklevel=3)
    return found.model


def _config(
    path: str | Path | None,
    step: float | str | timedelta | None,
    covariates: Sequence[str | Path],
    columns: Mapping[str, Any],
    with_model: bool,
) -> Config:
    if isinstance(step, timedelta):
        step = step.total_seconds()
    if isinstance(columns.get("missing"), int | float):
        columns = {**columns, "missing": [columns["missing"]]}
    config = Config() if path is None else Config.load(Path(path), with_model)
    config = config.with_keys("tables", columns).with_covariates(covariates)
    return config if step is None else config.with_keys("clock", {"step": step})


def _recording(
    readings: "pandas.DataFrame",
    config: Config,
    bounds: Sequence[float] | None,
    pixel: float | str | None,
    crs: str | int | None,
) -> Recording:
    area: dict[str, Any] = {"bounds": bounds, "pixel": pixel}
    area["crs"] = f"EPSG:{crs}" if isinstance(crs, int) else crs
    if config.tables.crs is None and (crs or bounds):
        config = config.with_keys("tables", {"crs": area["crs"] or LOCAL})
    table = _table(readings, config)
    if given := {key: each for key, each in area.items() if each is not None}:
        suited = area_for(table, bool(config.covariate), given.get("crs"))
        config = config.model_copy(update={"area": None}).with_keys("area", suited | given)
    table, grid = usable(table, config)
    return Recording(_told(table).readings, grid, with_step_for(config, table.readings))


def _table(readings: "pandas.DataFrame", config: Config) -> Table:
    """By way of the one reader of tables, so that a frame and its CSV mean the same."""
    import pandas

    if not isinstance(readings, pandas.DataFrame):
        raise InputError(f"readings must be a pandas DataFrame, and not {type(readings).__name__}")
    timed = isinstance(readings.index, pandas.DatetimeIndex)
    if timed and readings.index.name is None and "time" not in readings.columns:
        readings = readings.rename_axis("time")
    named = [name for name in readings.index.names if name and name not in readings.columns]
    with TemporaryDirectory() as directory:
        path = Path(directory, "readings.csv")
        readings.reset_index(named).to_csv(path, index=False)
        try:
            return replace(believed_table([path], config, config.tables), path=Path(_NAME))
        except InputError as error:
            message = str(error).replace(str(path), _NAME)
            raise InputError(re.sub(r"--([a-z-]+)", _as_keyword, message)) from None


def _as_keyword(flag: re.Match[str]) -> str:
    return flag[1].replace("-", "_") + "="


def _told(table: Table) -> Table:
    for note in table.notes:
        warnings.warn(note, stacklevel=4)
    for reason, each in table.skipped.items():
        warnings.warn(f"skipped {each.count:,} rows: {reason}", stacklevel=4)
    return table
