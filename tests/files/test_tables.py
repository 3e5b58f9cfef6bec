import gzip
import json
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.plain_blocks import plain_chunk
from fieldfleet.files.tables import read_table
from fieldfleet.model.grid import Grid

CLEAN = """time,node,lat,lon,value
2024-03-25T10:00:00Z,007,52.1,-4.25,1234.5
2024-03-02T10:00:30Z,Zoë,52.2,-4.5,-0.25
"""
TIMES = [datetime(2024, 3, 25, 10, tzinfo=UTC), datetime(2024, 3, 2, 10, 0, 30, tzinfo=UTC)]
EXPECTED = [
    ["007", "Zoë"],
    [each.timestamp() for each in TIMES],
    [-4.25, -4.5],
    [52.1, 52.2],
    [1234.5, -0.25],
]


def read(tmp_path, content, **settings):
    (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(tmp_path / "a", TableSettings(**settings))


def with_times(first, second):
    return CLEAN.replace("2024-03-25T10:00:00Z", first).replace("2024-03-02T10:00:30Z", second)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "a stray byte": CLEAN.replace("value", "value,note")
    .replace("34.5", "34.5,déjà vu ?")
    .encode()
    .replace(b"?", b"\xe9"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": "sep=;\n"
    + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-0.", "−0."),
    "title and gaps": "Survey, March\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "quoted newline": CLEAN.replace("value", "value,note").replace("34.5", '34.5,"a\nb"'),
    "other names": CLEAN.replace(
        "time,node,lat,lon,value", "dateTime, Device ID,LATITUDE,Lng (°),pm"
    ),
    "0 to 360": CLEAN.replace("-4.25", "355.75").replace("-4.5", "355.5"),
    "unix": with_times("1711360800", "1709373630"),
    "milliseconds": with_times("1711360800000", "1709373630000"),
    "offsets": with_times("2024-03-25 15:30:00+05:30", "2024-03-02T10:00:30"),
    "day first": with_times("25/03/2024 10:00", "02/03/2024 10:00:30"),
    "month first": with_times("3/25/24 10:00 AM", "3/2/24 10:00:30 AM"),
    "dots": with_times("25.03.2024 10:00", "2.3.2024 10:00:30"),
    "words": with_times("25 Mar 2024 11:00 GMT+01:00", "2-March-2024 10:00:30"),
    "date and time apart": "date," + with_times("2024-03-25,10:00", "2024-03-02,10:00:30"),
    "json lines": "\n".join(
        json.dumps({"id": n, "time": t, "position": {"lon": x, "lat": y}, "value": v})
        for n, t, x, y, v in zip(*EXPECTED, strict=True)
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    table = read(tmp_path, SAME[name])
    assert [column.tolist() for column in table.readings[:5]] == EXPECTED
    assert (table.rows, table.skipped) == (2, {})


def test_a_workbook_reads_the_same(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    sheet.append(["node", "time", "lon", "lat", "value"])
    for row in zip(
        EXPECTED[0], [each.replace(tzinfo=None) for each in TIMES], *EXPECTED[2:], strict=True
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert [column.tolist() for column in read_table(tmp_path / "a.xlsx").readings[:5]] == EXPECTED


def test_times_with_no_zone_use_the_setting(tmp_path):
    table = read(tmp_path, CLEAN.replace("Z,", ","), timezone="Europe/Berlin")
    assert (table.readings.time + 3600).tolist() == EXPECTED[1]


def test_skipped_rows_are_counted_by_reason_with_a_line(tmp_path):
    rows = [
        "0,a,0,0,1",
        "0,a,52.1,-4.3,",
        "0,a,52.1,-4.3,-999",
        "0,a,52.1,-4.3,high",
        "soon,a,52.1,-4.3,1",
    ]
    rows += ["0,a,52.1,-4.3,1,2", "1711360800,a,10,10,1", "0,a,52.1,-4.3,NA", "0,a,52.1,-4.3,1"]
    table = read(tmp_path, CLEAN + "\n".join(rows), missing=[-999])
    table = table.within(Grid.from_bounds([-5, 52, -4, 53], 5000, "EPSG:4326"))
    assert {reason: (each.count, each.line) for reason, each in table.skipped.items()} == {
        "no GPS fix": (1, 4),
        "empty value": (2, 5),
        "declared missing": (1, 6),
        "unreadable value": (1, 7),
        "unreadable time": (1, 8),
        "malformed row": (1, 9),
        "outside the area": (1, 10),
        "clock not set": (1, 12),
    }
    assert (table.rows, len(table.lines)) == (11, 2)


@pytest.mark.parametrize(
    ("content", "words", "cure"),
    [
        (
            with_times("01/02/2024", "03/02/2024"),
            "line 2: '01/02/2024'.*--date-order",
            {"date_order": "dmy"},
        ),
        ("x,y,pm10,pm25\n1,2,3,4\n", r"\(pm10, pm25\).*--value", {"value": "PM25"}),
        ('x,y,value\n1,2,"1,234"\n', "--decimal", {"decimal": ","}),
        (with_times("45376.5", "45353.5"), "--time-format excel", {"time_format": "excel"}),
        ("e,n,value\n1,2,3\n", "--x and --y", {"x": "e", "y": "n"}),
        ("lat,lon,value\n116.4,39.9,1\n", "swapped", {"lat": "lon", "lon": "lat"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, content, words, cure):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)
    assert np.isfinite(read(tmp_path, content, **cure).readings.value).all()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("x,y,value\n", "only a header"),
        ('x,y,value,note\n1,2,3,"open\n4,5,6,a\n7,8,9,b\n', "line 2: a quote is not closed"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
        ("x" * 2_000_000, "line of over"),
    ],
    ids=lambda each: str(each)[:12],
)
def test_a_broken_file_is_explained(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "crs", "bounds", "words"),
    [
        (
            "lat,lon,value\n4.3,52.1,1\n",
            "EPSG:4326",
            [4, 52, 5, 53],
            "swapped.*--lat lon --lon lat",
        ),
        ("x,y,value\n4.3,52.1,1\n", "EPSG:28992", [1e5, 4e5, 2e5, 5e5], "look like degrees"),
        (
            "x,y,value\n4.3,52.1,1\n4.4,52.2,1\n4.5,52,1\n",
            "local",
            [0, 0, 1e5, 1e5],
            "look like degrees",
        ),
        ("lat,lon,value\n52.1,4.3,1\n", "local", [0, 0, 1e5, 1e5], "plain metres"),
    ],
)
def test_positions_that_do_not_fit_the_area_are_diagnosed(tmp_path, content, crs, bounds, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content).within(Grid.from_bounds(bounds, 5000, crs))


@pytest.mark.parametrize(
    "layout", ["%FT%T.%fZ", "%-d.%-m.%Y %-H:%M:%S,%f", "%m/%d/%Y %I:%M:%S.%f %p"]
)
def test_a_long_table_reads_exactly_through_plain_blocks_and_untidy_ones(
    tmp_path, monkeypatch, layout
):
    monkeypatch.setattr("fieldfleet.files.rows._BLOCK", 20_000)
    times = 1_700_000_000 + np.cumsum(np.random.default_rng(0).integers(1, 4000, 6000)) / 4
    rows = [
        f"{datetime.fromtimestamp(time, UTC):{layout}};n{row % 7};52.{row};4;{row / 8}"
        for row, time in enumerate(times)
    ]
    rows[4000:4000] = ["", "# a note", rows[0] + ";surplus", rows[0].replace(";4;", ";east;")]
    table = read(tmp_path, "\n".join(["time;node;lat;lon;value", *rows]))
    assert table.readings.time.tolist() == times.tolist()
    assert table.readings.value.tolist() == (np.arange(6000) / 8).tolist()
    found = {reason: each.line for reason, each in table.skipped.items()}
    assert found == {"malformed row": 4004, "unreadable position": 4005}


def test_a_plain_block_takes_the_quick_way_unless_a_row_is_too_long():
    assert plain_chunk("a,1\nb,2\n", 1, 2, ",", {1}).columns[1].tolist() == [1, 2]
    for block in ("a,1,x\nb,2\n", "a,1\nb,2,x\n"):
        assert plain_chunk(block, 1, 2, ",", {1}) is None


def test_a_no_break_space_does_not_split_a_node(tmp_path):
    content = CLEAN.replace("007", "bus 7").replace("Zoë", "bus\N{NO-BREAK SPACE}7")
    assert set(read(tmp_path, content).readings.node) == {"bus 7"}


def test_a_dash_in_the_units_row_leaves_the_unit_of_the_header(tmp_path):
    content = CLEAN.replace("value\n", "value (°C)\nUTC,-,deg,deg,-\n")
    assert read(tmp_path, content).units == "°C"
