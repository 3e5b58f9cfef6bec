"""A table's cells, whatever file they came from, before anything is made of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Bools, Ints
from fieldfleet.errors import InputError

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
Texts = NDArray[np.object_]

SAMPLE = 2000  # rows of the first chunk, from which the layout is worked out
CHUNK = 50_000  # rows held as text at once
MOST_CELLS = 100_000_000  # of a format that is read whole
MOST_COLUMNS = 5000


class Chunk(NamedTuple):
    lines: Ints  # or records' numbers, in a format that has no lines
    columns: Sequence[NDArray[Any]]  # each is text, or floats with NaN for an empty cell
    surplus: Texts | None = None  # what a row has beyond the header's columns

    def text(self, index: int) -> Texts:
        column = self.columns[index]
        if column.dtype == object:
            return column
        return np.array([_spelt(each) for each in column.tolist()], object)

    def where(self, chosen: Bools | slice) -> "Chunk":
        surplus = None if self.surplus is None else self.surplus[chosen]
        return Chunk(self.lines[chosen], [each[chosen] for each in self.columns], surplus)


def _spelt(number: float) -> str:
    return "" if number != number else repr(number).removesuffix(".0")


@dataclass(eq=False)
class Sheet:
    format: str
    header: list[str]
    chunks: Iterator[Chunk]
    units: list[str] = field(default_factory=list)  # by column, if the file has a row of them
    preamble: str = ""  # what stands above the header
    delimiter: str = ""
    roles: dict[str, str] = field(default_factory=dict)  # columns that the format itself names
    crs: str | None = None  # of x and y, likewise
    numeric: set[int] = field(default_factory=set)  # columns that later chunks may give as floats
    share_read: Callable[[], float] = lambda: 1.0


def texts(cells: Iterable[str]) -> Texts:
    return np.fromiter(cells, object)


def chunk_of(rows: Sequence[Row], width: int) -> Chunk:
    padding = [""] * width
    cells = zip(*((row + padding)[:width] for _, row in rows), strict=True)
    surplus = texts("".join(row[width:]).strip() for _, row in rows)
    return Chunk(np.array([line for line, _ in rows]), list(map(texts, cells)), surplus)


def chunks_of(rows: Iterable[Row], width: int, first: int = SAMPLE) -> Iterator[Chunk]:
    """Empty rows are passed over."""
    filled, size = (row for row in rows if "".join(row[1]).strip()), first
    while some := list(islice(filled, size)):
        yield chunk_of(some, width)
        size = CHUNK


def sheet_of_columns(format_name: str, columns: Mapping[str, NDArray[Any]], **about: Any) -> Sheet:
    count = len(next(iter(columns.values())))
    whole = Chunk(np.arange(1, count + 1), list(columns.values()))
    edges = [0, *range(SAMPLE, count, CHUNK), count]
    chunks = (whole.where(slice(a, b)) for a, b in pairwise(edges) if a < b)
    return Sheet(format_name, list(columns), chunks, **about)


def sheet_of_records(format_name: str, records: Iterable[Mapping[str, str]], **about: Any) -> Sheet:
    """A record that lacks a key has an empty cell there."""
    columns: dict[str, list[str]] = {}
    count = 0
    for record in records:
        for key, cell in record.items():
            column = columns.setdefault(key, [])
            column += [""] * (count - len(column))
            column.append(cell)
        count += 1
        if len(columns) > MOST_COLUMNS or count * len(columns) > MOST_CELLS:
            raise InputError(f"has over {MOST_CELLS:,} cells or {MOST_COLUMNS:,} columns; split it")
    if not columns:
        raise InputError(f"is {format_name} with no points in it")
    whole = {key: texts(cells + [""] * (count - len(cells))) for key, cells in columns.items()}
    return sheet_of_columns(format_name, whole, **about)
