"""A block of delimited text through pandas' parser, if it has one whole row on each line."""

import io
import warnings
from collections.abc import Collection

import numpy as np

from fieldfleet.files.sheet import Chunk


def plain_chunk(
    block: str, first_line: int, width: int, delimiter: str, numeric: Collection[int]
) -> Chunk | None:
    """None if it needs the careful reader. The `numeric` columns come as floats where they can."""
    import pandas

    count = block.count("\n") + (not block.endswith("\n"))
    try:
        # A row with more cells than the header is a warning.
        with warnings.catch_warnings(action="error", category=pandas.errors.ParserWarning):
            frame = pandas.read_csv(
                io.BytesIO(block.encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                dtype={index: object for index in range(width) if index not in numeric},
                keep_default_na=False,
                na_values={index: [""] for index in numeric},
                low_memory=False,
            )
    except (ValueError, pandas.errors.ParserWarning):
        return None
    if len(frame) != count:
        return None
    columns = []
    for index in range(width):
        column = frame[index]
        if column.dtype.kind in "fiu":
            columns.append(column.to_numpy(float))
        elif index in numeric:
            columns.append(column.fillna("").astype(str).to_numpy(object))
        else:
            columns.append(column.to_numpy(object))
    return Chunk(first_line + np.arange(count), columns)
