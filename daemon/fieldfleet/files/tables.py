"""Readings from a table: the one reader behind read, init, fit, replay, validate and coverage."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from fieldfleet.files.columns import TableSettings
from fieldfleet.files.joining import joined, placed_by
from fieldfleet.files.table import Skipped, Table
from fieldfleet.files.table_reader import read_one

__all__ = ["Skipped", "Table", "read_table", "read_tables"]


def read_table(
    path: Path,
    settings: TableSettings | None = None,
    values: bool | None = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Table:
    """With `values` false, positions and times are enough. With None, values are read if any.

    What is ambiguous is an error. What is only implausible is in the table's `doubts`.
    """
    return read_tables([path], settings, values, progress)


def read_tables(
    paths: Sequence[Path],
    settings: TableSettings | None = None,
    values: bool | None = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Table:
    """Several files as one table."""
    given = settings or TableSettings()
    places, tables = _places(given, ()), []
    for index, path in enumerate(paths):

        def show(share: float, done: int = index) -> None:
            progress((done + share) / len(paths))

        shared = None if places is None else places.columns.get("node")
        table = read_one(path, given, values, show, shared_node=shared)
        nodes = set(table.readings.node) if shared and "node" in table.columns else set()
        if places is not None and nodes and nodes.isdisjoint(places.readings.node):
            places = _places(given, nodes)  # which may name its stations in several ways
        tables.append(placed_by(table, places, given))
    return joined(tables, given)


def _places(given: TableSettings, nodes: Collection[str]) -> Table | None:
    if given.positions is None:
        return None
    own = given.model_dump(include={"timezone", "date_order", "crs"}, exclude_unset=True)
    return read_one(given.positions, TableSettings(**own), False, lambda _: None, listing=nodes)
