import numpy as np
import pytest

from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.service.config import Config
from fieldfleet.service.recordings import believed_table

START = 1715679000
USUAL = {
    "time": lambda row: START + 60 * row,
    "node": lambda row: "abc"[row % 3],
    "lat": lambda row: 47.2 + row / 1000,
    "lon": lambda row: 8.4 + row / 700,
    "value": lambda row: 20 + row % 7,
}


def believe(tmp_path, columns, **flags):
    columns = {name: cell for name, cell in (USUAL | columns).items() if cell}
    rows = [columns, *([cell(row) for cell in columns.values()] for row in range(30))]
    (path := tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return believed_table([path], Config.from_document({}, path), TableSettings(**flags))


@pytest.mark.parametrize(
    ("columns", "flag", "cure", "kept"),
    [
        (
            {"value": lambda row: 20 + row if row % 9 else -999},
            "--missing -999",
            {"missing": [-999]},
            26,
        ),
        (
            {"value": lambda row: row % 5 if row % 9 else 99.9},
            "--missing 99.9",
            {"missing": [99.9]},
            26,
        ),
        (
            {"value": lambda row: row if row % 9 else 65535},
            "--trust sentinel",
            {"trust": ["sentinel"]},
            30,
        ),
        ({"time": lambda row: 5 * row}, "--time-format", {"time_format": "s since 2024-05-14"}, 30),
        ({"time": lambda row: f"1970-01-01 00:{row:02}"}, "--trust 1970", {"trust": ["1970"]}, 30),
        (
            {"time": None, "logged": lambda row: f"2024-05-14 09:{row:02}"},
            "--time 'logged'",
            {"time": "logged"},
            30,
        ),
        (
            {"parameter": lambda row: ["no2", "o3"][row % 2]},
            "--where parameter=no2",
            {"where": "parameter=o3"},
            15,
        ),
        (
            {"unit": lambda row: ["ppb", "ppm"][row % 2]},
            "--where unit=ppb",
            {"where": "unit=ppb"},
            15,
        ),
        ({"node": None, "id": lambda row: row + 1}, "--node none", {"node": "none"}, 30),
        (
            {"lat": None, "lon": None, "x": USUAL["lon"], "y": USUAL["lat"]},
            "--crs EPSG:4326",
            {"crs": "4326"},
            30,
        ),
        (
            {"time": None, "Local Time": lambda row: f"2024-05-14 09:{row:02}"},
            "--timezone",
            {"timezone": "+02"},
            30,
        ),
    ],
)
def test_the_implausible_stops_with_the_flag_that_settles_it(tmp_path, columns, flag, cure, kept):
    with pytest.raises(InputError, match=flag):
        believe(tmp_path, columns)
    assert len(believe(tmp_path, columns, **cure).lines) == kept


@pytest.mark.parametrize(
    "columns",
    [
        {"value": lambda row: 990 + row % 10},
        {"value": lambda row: 70 + row},
        {"value": lambda row: 5000 if row == 9 else 20},
        {"lat": None, "lon": None, "x": lambda row: 3.5 * row, "y": lambda row: 2.5 * row},
    ],
)
def test_the_ordinary_is_not_doubted(tmp_path, columns):
    table = believe(tmp_path, columns)
    assert (len(table.lines), table.notes) == (30, ())


def test_quantities_are_told_apart_by_a_column_of_any_name(tmp_path):
    twice = {name: lambda row, cell=cell: cell(row // 2) for name, cell in USUAL.items()}
    with pytest.raises(InputError, match="--where Stoff=NO2"):
        believe(tmp_path, twice | {"Stoff": lambda row: ["NO2", "O3"][row % 2]})


def test_one_node_in_several_places_at_once_is_doubted(tmp_path):
    birds = {"time": lambda row: START + row // 3, "node": None, "bird": USUAL["node"]}
    with pytest.raises(InputError, match="--node bird"):
        believe(tmp_path, birds)


def test_a_direction_gets_a_warning(tmp_path):
    angles = np.random.default_rng(0).integers(100, 200, 30)
    table = believe(tmp_path, {"value": None, "Wind Direction": lambda row: angles[row]})
    assert "359 is beside 1" in table.notes[0]
