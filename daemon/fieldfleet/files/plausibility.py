"""What a table can be read as, and yet most likely does not mean. Each doubt names its flag."""

import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fieldfleet.arrays import Bools, Floats
from fieldfleet.files.columns import NONE, TableSettings, plain, unit_in, words
from fieldfleet.files.dates import NEAR_1970
from fieldfleet.files.numbers import read_numbers
from fieldfleet.files.sheet import Chunk
from fieldfleet.files.table import Table
from fieldfleet.learning.screening import is_error_code

_QUANTITIES = {"parameter", "parametername", "parametercode", "param", "pollutant", "airpollutant"}
_QUANTITIES |= {"species", "specie", "component", "quantity", "characteristicname", "valuetype"}
_QUANTITIES |= {"measurand", "determinand", "analyte", "element", "variable", "metric", "field"}
_UNITS = {"unit", "units", "uom", "unitofmeasure", "unitsofmeasure", "unitofmeasurement"}
_LEVELS = {"depth", "level", "height", "pressure", "pres", "z"}
_OF_NO_VALUE = {"id", "number", "no", "serial", "limit", "depth", "height", "hydrologic"}
_DEEP = 5.0  # between the least and the greatest depth
_MOST_KINDS = 50
_REPEATED = 0.4  # of the rows, that share their node, time and place with an earlier one
_FEWEST_ROWS = 10
_DAY = 86400
_UNSET_FOR = 60 * _DAY  # after 1970 began
_DIRECTION = re.compile(
    r"direction|bearing|heading|azimuth|course|\bw?dir\b|\bwd\b|\bcog\b|degt\b|degrees?.true"
)


def names_a_quantity(name: str) -> bool:
    return plain(name) in _QUANTITIES


def _names_a_unit(name: str) -> bool:
    own = words(name)
    return plain(name) in _UNITS or bool(own & _UNITS and not own & _OF_NO_VALUE)


class Mixture:
    """Watches for several quantities, units or levels in one column of values."""

    def __init__(self, header: list[str], used: Collection[int]) -> None:
        self._header = header
        self._free = [index for index in range(len(header)) if index not in used]
        self._kinds: dict[int, set[str]] = {
            index: set()
            for index in self._free
            if names_a_quantity(header[index]) or _names_a_unit(header[index])
        }
        self._depths = {i: (np.inf, -np.inf) for i in self._free if "depth" in words(header[i])}
        self.sensors: str | None = None  # a column that tells apart the places of one moment

    def see_sample(self, chunk: Chunk, kept: Bools, keys: Sequence[Any]) -> None:
        """Under any name, a column that tells rows apart. `keys` are time, node, x and y."""
        import pandas

        rows = pandas.DataFrame(dict(enumerate(keys)))[kept]
        if len(rows) < 2 or rows.duplicated([0, 1]).mean() < _REPEATED:
            return
        in_one_place = rows.duplicated().mean() >= _REPEATED
        for index in self._free:
            cells = chunk.text(index)[kept]
            is_level = bool(words(self._header[index]) & _LEVELS)
            worded = (
                len(set(cells)) <= _MOST_KINDS and np.isnan(read_numbers(cells.tolist(), ".")).all()
            )
            told_apart = rows.assign(own=cells)
            if (
                in_one_place
                and (is_level or worded)
                and told_apart.duplicated().mean() < _REPEATED / 2
            ):
                self._kinds.setdefault(index, set())
            repeats = len(set(cells)) <= len(cells) / _FEWEST_ROWS * 3
            if worded and repeats and not (in_one_place or told_apart.duplicated([0, "own"]).any()):
                self.sensors = self.sensors or self._header[index].strip()

    def see(self, chunk: Chunk, kept: Bools) -> None:
        for index, kinds in self._kinds.items():
            if len(kinds) <= _MOST_KINDS:
                kinds |= {cell.strip() for cell in set(chunk.text(index)[kept])} - {""}

    def see_depths(self, chunk: Chunk, kept: Bools) -> None:
        for index, (least, most) in self._depths.items():
            depths = read_numbers(chunk.text(index)[kept][:: 1 + len(kept) // 500].tolist(), ".")
            self._depths[index] = np.nanmin([least, *depths]), np.nanmax([most, *depths])

    def note_on_depth(self) -> str | None:
        """Only a note, since it may as well be the depth of the bottom."""
        for index, (least, most) in self._depths.items():
            if most - least > _DEEP:
                name = self._header[index].strip()
                layer = shlex.quote(f"{name}={least // 1:g}..{least // 1 + _DEEP:g}")
                return (
                    f"'{name}' runs from {least:g} to {most:g}; if that is the sensor's depth, "
                    f"choose a layer, as with --where {layer}"
                )
        return None

    def unit(self) -> str:
        named = (
            kinds for index, kinds in self._kinds.items() if _names_a_unit(self._header[index])
        )
        return next((min(kinds) for kinds in named if len(kinds) == 1), "")

    def doubt(self) -> str | None:
        mixed = [index for index, kinds in self._kinds.items() if len(kinds) > 1]
        if not mixed:
            return None
        index = min(mixed, key=lambda each: not names_a_quantity(self._header[each]))
        name, kinds = self._header[index].strip(), sorted(self._kinds[index])
        each = f", map each with --by {shlex.quote(name)}" if names_a_quantity(name) else ""
        return (
            f"its values are of several kinds, by '{name}' ({', '.join(kinds[:12])[:300]}); choose "
            f"one with --where {shlex.quote(f'{name}={kinds[0]}')}{each}, or add --trust mixed"
        )


def judged(table: Table, settings: TableSettings, mixture: Mixture, counted: bool) -> Table:
    """`counted` says that its times are numbers, and not dates."""
    trusted, readings = settings.trust, table.readings
    if table.timed and "1970" not in trusted and np.median(readings.time) > 6 * NEAR_1970:
        unset = np.abs(readings.time) < _UNSET_FOR
        if not ((readings.time > _UNSET_FOR) & (readings.time < NEAR_1970)).any() and not counted:
            table = table.without(unset, "clock not set", "1970")
    doubts = []
    if "mixed" not in trusted and "value" in table.columns:
        doubts.append(mixture.doubt())
    if "sentinel" not in trusted:
        doubts.append(_sentinel(table.readings.value))
    if "1970" not in trusted and settings.time_format is None:
        doubts.append(_near_1970(table, counted))
    if settings.node is None:
        doubts.append(_row_number(table))
    if settings.node is None and mixture.sensors and len(set(readings.node[:5000])) == 1:
        doubts.append(
            f"it is in several places at once, by '{mixture.sensors}'; add "
            f"--node {shlex.quote(mixture.sensors)}, or --node {NONE}"
        )
    notes = (*table.notes, *filter(None, [_direction(table), mixture.note_on_depth()]))
    return replace(table, doubts=tuple(filter(None, doubts)), notes=notes)


def _sentinel(values: Floats) -> str | None:
    """A code at either end of the values, and far from the rest."""
    values = values[np.isfinite(values)]
    ends = {values.min(initial=np.inf), values.max(initial=-np.inf)} if len(values) else set()
    codes = [each for each in sorted(ends) if _is_a_code(each)]
    rest = values[~np.isin(values, codes)]
    for code in codes:
        count = int((values == code).sum())
        low, high = np.quantile(rest, [0.001, 0.999]) if len(rest) else (0.0, 0.0)
        gap = max(low - code, code - high)
        # The sensor checks deal with one wild value; a sentinel comes again, or is plainly one.
        if gap > (high - low) * (1 if abs(code) > 900 else 3) and (
            count > 1 or _is_plainly_one(code)
        ):
            return (
                f"{code:g} comes {count:,} times, far from the other values, so it may mean no "
                f"reading; add --missing {code:.15g}, or --trust sentinel"
            )
    return None


def _is_plainly_one(value: float) -> bool:
    return bool(re.fullmatch(r"-9{3,}(\.9*0?)?", repr(float(value))))


def _is_a_code(value: float) -> bool:
    nines = re.fullmatch(
        r"-?(9{2,}|9\.9+|[78]{3,}|[67]999)(\.9*0?)?|-9\.0|-[12]0{2,}\.0", repr(float(value))
    )
    return bool(nines) or bool(is_error_code(np.array(value)))


def _near_1970(table: Table, counted: bool) -> str | None:
    """Plain metres are from a simulator or a laboratory, whose times may well start at zero."""
    times = table.readings.time
    on_earth = table.in_degrees or table.crs not in (None, "local") or "x" not in table.columns
    if not table.timed or not on_earth:
        return None
    if counted and np.median(np.abs(times)) < NEAR_1970:
        return (
            f"'{table.columns['time']}' would be Unix seconds of about 1970; say what it counts, "
            "as in --time-format 'seconds since 2024-05-14 09:30', or add --time-format unix"
        )
    if not counted and np.abs(times).max() < _UNSET_FOR:
        return "its dates are in early 1970, as from a clock that was not set; or add --trust 1970"
    return None


def _row_number(table: Table) -> str | None:
    import pandas

    readings = table.readings
    if "node" not in table.columns or len(readings.node) < _FEWEST_ROWS:
        return None
    if len(pandas.unique(readings.node[:1000])) < len(readings.node[:1000]):
        return None
    if len(pandas.unique(readings.node)) < len(readings.node):
        return None
    if len(pandas.unique(readings.time)) <= len(readings.time) / 2:
        return None
    name = table.columns["node"]
    return (
        f"'{name}' differs in every row, so it may be a row number and no sensor's name; "
        f"name the sensors' column with --node, or add --node {NONE}"
    )


def like_degrees(table: Table) -> str | None:
    """For x and y with no CRS, and no area to hold them against."""
    if table.in_degrees or table.crs is not None or "x" not in table.columns:
        return None
    x, y = table.readings.x, table.readings.y
    in_metres = unit_in(table.columns["x"]) or plain(table.columns["x"]) == "easting"
    span = max(np.ptp(x), np.ptp(y))
    from_zero = np.hypot(max(x.min(), -x.max(), 0), max(y.min(), -y.max(), 0))
    fits = np.abs(x).max() <= 360 and np.abs(y).max() <= 90 and ((x % 1 != 0) | (y % 1 != 0)).any()
    if in_metres or not fits or from_zero <= span / 2 or from_zero < 1:
        return None
    return "x and y look like degrees; add --crs EPSG:4326, or --crs local if they are metres"


def _direction(table: Table) -> str | None:
    values, name = table.readings.value, table.columns.get("value")
    if name is None or not len(values) or values.min() < -180 or values.max() > 360:
        return None
    label = " ".join([*words(name), table.units.lower()])
    wraps = values.min() >= 0 and min((values < 45).mean(), (values > 315).mean()) > 0.1
    named_so = _DIRECTION.search(label) or plain(name).endswith("winddir")
    if not (named_so or (wraps and values.max() > 350)):
        return None
    return (
        f"'{name}' looks like a direction in degrees, where 359 is beside 1, and a map of it "
        "would be wrong there; map the east and north components instead"
    )
