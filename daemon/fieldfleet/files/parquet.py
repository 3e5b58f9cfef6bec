"""Parquet and GeoParquet as a sheet."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.errors import InputError
from fieldfleet.files.formats import require_extra
from fieldfleet.files.geojson_in import X, Y
from fieldfleet.files.sheet import CHUNK, SAMPLE, Chunk, Sheet, texts
from fieldfleet.files.vectors import point_columns


@contextmanager
def _damage_named() -> Iterator[None]:
    import pyarrow
    import shapely

    try:
        yield
    except InputError:
        raise
    except (
        pyarrow.ArrowException,
        OSError,
        ValueError,
        LookupError,
        shapely.errors.ShapelyError,
    ) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"is Parquet that is damaged or cut short ({cause}); copy it again"
        ) from None


def parquet_sheet(path: Path) -> Sheet:
    require_extra("pyarrow", "parquet", "Parquet")
    import pyarrow
    import pyarrow.parquet
    import shapely

    def columns_of(batch: Any) -> dict[str, Any]:
        table = pyarrow.Table.from_batches([batch]).flatten()
        found = {name: _cells(table[name]) for name in table.column_names if name != shapes}
        if shapes is not None:
            found |= point_columns(shapely.from_wkb(table[shapes].to_numpy()))
        return found

    def chunks() -> Iterator[Chunk]:
        done = 0
        with _damage_named(), file:
            for batch in file.iter_batches(CHUNK):
                whole = Chunk(done + 1 + np.arange(len(batch)), list(columns_of(batch).values()))
                parts = [slice(None)] if done or len(batch) <= SAMPLE else np.s_[:SAMPLE, SAMPLE:]
                yield from map(whole.where, parts)
                done += len(batch)

    with _damage_named():
        file = pyarrow.parquet.ParquetFile(path)
        geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
        shapes = geo.get("primary_column")
        header = list(columns_of(pyarrow.RecordBatch.from_pylist([], file.schema_arrow)))
        if shapes is None:
            return Sheet("Parquet", header, chunks())
        crs = geo["columns"][shapes].get("crs", "EPSG:4326")
    name = json.dumps(crs) if isinstance(crs, dict) else crs
    return Sheet("GeoParquet", header, chunks(), roles={"x": X, "y": Y}, crs=name)


def _cells(column: Any) -> Any:
    import pyarrow

    if column.type == pyarrow.float64():
        return column.to_numpy()
    if pyarrow.types.is_timestamp(column.type) and column.type.tz:
        column = column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
    try:
        return column.cast(pyarrow.string()).fill_null("").to_numpy()
    except (pyarrow.ArrowNotImplementedError, pyarrow.ArrowInvalid):
        return texts("" if each is None else str(each) for each in column.to_pylist())
