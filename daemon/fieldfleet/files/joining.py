"""Tables put together: places from a track or a list of stations, and several files as one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings, node_key, plain
from fieldfleet.files.table import Skipped, Table
from fieldfleet.model.projection import wrap_longitude
from fieldfleet.model.readings import Readings
from fieldfleet.wire.times import rfc3339

_ENOUGH_PLACED = 0.5  # of the rows; with fewer, the two clocks or lists most likely differ
_SURE_FROM = 0.8


def placed_by(table: Table, places: Table | None, settings: TableSettings) -> Table:
    """With no other file, a sensor's lag moves each reading back along the table's own track."""
    if places is None and not settings.lag:
        return table
    source = places or table
    if settings.lag and table.timed:
        table = replace(
            table, readings=table.readings._replace(time=table.readings.time - settings.lag)
        )
    if "node" not in table.columns and table.path.stem in set(source.readings.node):
        names = np.full(len(table.lines), table.path.stem, object)
        table = replace(table, readings=table.readings._replace(node=names))
    listed = _is_a_list(source)
    if not (listed or table.timed):
        raise InputError(f"{table.path}: has no time, by which to find it on the track; add --time")
    x, y = _at_stations(table, source) if listed else _on_track(table, source, settings.max_gap)
    lost, doubts = np.isnan(x), (*table.doubts, *(places.doubts if places else ()))
    if lost.mean() > 1 - _SURE_FROM:
        cause = _why_unplaced(table, source, listed, float(lost.mean()))
        if lost.all():
            raise InputError(f"{table.path}: {cause}")
        if lost.mean() > _ENOUGH_PLACED and "overlap" not in settings.trust:
            doubts += (f"{cause}, or add --trust overlap",)
        else:
            table = replace(table, notes=(*table.notes, cause))
    example = (
        table.readings.node[lost.argmax()]
        if listed
        else rfc3339(table.readings.time[[lost.argmax()]])[0]
    )
    axes = {role: name for role, name in source.columns.items() if role in ("x", "y", "lat", "lon")}
    table = replace(
        table,
        readings=table.readings._replace(x=x, y=y),
        in_degrees=source.in_degrees,
        crs=source.crs,
        columns=table.columns | axes,
        doubts=doubts,
    )
    return table.without(
        lost, "not in the list of stations" if listed else "not on the track", example
    )


def _is_a_list(places: Table) -> bool:
    """Each node has one place. A list may have a date too, such as that of installation."""
    readings = places.readings
    nodes, pairs = set(readings.node), set(zip(readings.node, readings.x, readings.y, strict=True))
    if len(pairs) == len(nodes):
        return "node" in places.columns or not places.timed or len(readings.time) == 1
    if not places.timed:
        raise InputError(
            f"{places.path}: has no time, so it is no track, and several places for one name, so "
            "it is no list of stations"
        )
    return False


def _at_stations(table: Table, places: Table) -> tuple[Floats, Floats]:
    import pandas

    stations = places.readings
    exact = {name: index for index, name in enumerate(stations.node)}
    alike = {node_key(name): index for name, index in exact.items()}
    alike = alike if len(alike) == len(exact) else {}
    codes, names = pandas.factorize(table.readings.node)
    only = 0 if len(exact) == 1 and "node" not in table.columns else -1
    index = np.array([exact.get(name, alike.get(node_key(name), only)) for name in names])[codes]
    return np.append(stations.x, np.nan)[index], np.append(stations.y, np.nan)[index]


def _on_track(table: Table, places: Table, max_gap: float) -> tuple[Floats, Floats]:
    """One track serves every node. Of several, each node has its own."""
    readings, found = table.readings, np.full((2, len(table.lines)), np.nan)
    names = list(dict.fromkeys(places.readings.node))
    for name in names:
        track = places.readings.where(places.readings.node == name)
        track = track.where(np.unique(track.time, return_index=True)[1])
        rows = np.flatnonzero((readings.node == name) | (len(names) == 1))
        times = readings.time[rows]
        before = np.searchsorted(track.time, times, "right") - 1
        gap = np.append(np.diff(track.time), np.inf)[before]
        known = (before >= 0) & ((gap <= max_gap) | (track.time[before] == times))
        x = np.unwrap(track.x, period=360) if places.in_degrees else track.x
        for axis, along in enumerate((x, track.y)):
            found[axis, rows[known]] = np.interp(times[known], track.time, along)
    return wrap_longitude(found[0], 0.0) if places.in_degrees else found[0], found[1]


def _why_unplaced(table: Table, places: Table, listed: bool, share: float) -> str:
    start = f"{share:.0%} of its rows have no place in {places.path.name}"
    if listed or len(set(places.readings.node)) > 1:
        ours, theirs = (
            ", ".join(list(dict.fromkeys(e.readings.node))[:3]) for e in (table, places)
        )
        return f"{start}, whose names are like {theirs} and not {ours}; check --node"
    own, track = (
        " to ".join(rfc3339(np.quantile(e.readings.time, [0, 1]))) for e in (table, places)
    )
    return (
        f"{start}: they run from {own}, and the track from {track}; check --timezone and --max-gap"
    )


def joined(tables: Sequence[Table], settings: TableSettings) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    doubts, skipped = list[str](), dict[str, Skipped]()
    for table in tables:
        if (table.in_degrees, table.crs, table.timed) != (first.in_degrees, first.crs, first.timed):
            raise InputError(
                f"{table.path}: has other kinds of position or time than {first.path}; "
                "read them apart"
            )
        if not _of_one_quantity(table, first) and "mixed" not in settings.trust:
            doubts.append(
                f"{table.path.name} has {_quantity(table)} and {first.path.name} has "
                f"{_quantity(first)}; read them apart, or add --trust mixed"
            )
        doubts += [f"in {table.path.name}, {each}" for each in table.doubts]
        for reason, each in table.skipped.items():
            noted = Skipped(0, each.line, f"{each.example} in {table.path.name}".strip())
            skipped.setdefault(reason, noted).count += each.count
    return replace(
        first,
        readings=Readings.joined(_named_apart(tables)),
        lines=np.concatenate([each.lines for each in tables]),
        rows=sum(each.rows for each in tables),
        skipped=skipped,
        format=", ".join(dict.fromkeys(each.format for each in tables)),
        notes=tuple(dict.fromkeys(note for each in tables for note in each.notes)),
        doubts=tuple(doubts),
    )


def _of_one_quantity(one: Table, other: Table) -> bool:
    if one.units and other.units and one.units != other.units:
        return False
    return plain(one.columns.get("value", "")) == plain(other.columns.get("value", ""))


def _quantity(table: Table) -> str:
    return f"'{table.columns.get('value', '')}'" + (f" in {table.units}" if table.units else "")


def _named_apart(tables: Sequence[Table]) -> list[Readings]:
    """Files that name no node are one sensor's, unless two of them were written at once."""
    nameless = [t for t in tables if "node" not in t.columns and len(set(t.readings.node)) == 1]
    spans = sorted((each.readings.time.min(), each.readings.time.max()) for each in nameless)
    if not any(later[0] < earlier[1] or later == earlier for earlier, later in pairwise(spans)):
        return [each.readings for each in tables]
    distinct = len({each.path.stem for each in nameless}) == len(nameless)
    return [
        each.readings._replace(
            node=np.full(len(each.lines), each.path.stem if distinct else str(each.path), object)
        )
        if each in nameless
        else each.readings
        for each in tables
    ]
