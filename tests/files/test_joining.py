from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.tables import read_tables
from fieldfleet.learning.layout import round_step
from fieldfleet.model.readings import steps_of

START = 1715679000


def read(tmp_path, *texts, positions=None, **flags):
    paths = [tmp_path / f"{name}.csv" for name, _ in zip("abc", texts, strict=False)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    if positions:
        flags["positions"] = tmp_path / "places.csv"
        flags["positions"].write_text(positions)
    return read_tables(paths, TableSettings(**flags))


def log(*seconds):
    return "time,pm\n" + "".join(f"{START + each},{each}\n" for each in seconds)


TRACK = f"time,lat,lon\n{START},10,179.9\n{START + 100},11,-179.7\n{START + 1000},12,-179.5\n"


def test_readings_are_placed_along_a_track_but_not_across_its_gaps(tmp_path):
    table = read(tmp_path, log(0, 10, 20, 30, 50, 70, 80, 90, 500, 1000), positions=TRACK)
    assert table.readings.x[[0, 4, 8]] == pytest.approx([179.9, -179.9, -179.5])
    assert table.readings.y[[0, 4, 8]] == pytest.approx([10, 10.5, 12])
    assert table.skipped["not on the track"].line == 10
    assert read(tmp_path, log(550), positions=TRACK, max_gap="15m").readings.y == [11.5]


def test_a_lagging_sensor_read_the_place_that_it_had_passed(tmp_path):
    readings = read(tmp_path, log(60), positions=TRACK, lag="10s").readings
    assert (readings.time, readings.y) == ([START + 50], [10.5])


def test_clocks_that_disagree_are_named_as_the_cause(tmp_path):
    with pytest.raises(InputError, match=r"they run from 2024-05-14T11:30.*--timezone"):
        read(tmp_path, log(7200, 7210), positions=TRACK)


def test_a_list_of_stations_places_each_by_its_name(tmp_path):
    rows = "".join(f"{START},{name},1\n" for name in ("7", "B", "7", "B", "7", "unknown"))
    stations = "code,name,lat,lon,installed\n007,Mill,52,4,2001-01-01\nB,Quay,53,5,2002-01-01\n"
    table = read(tmp_path, "time,code,pm\n" + rows, positions=stations, node="code")
    assert table.readings.x.tolist() == [4, 5, 4, 5, 4]
    assert table.skipped["not in the list of stations"].example == "unknown"


def drive(start, name="pm"):
    return f"time,lat,lon,{name}\n{START + start},52,4,1\n{START + start + 60},52.1,4.1,2\n"


def test_files_are_one_sensor_unless_they_were_written_at_once(tmp_path):
    assert len(set(read(tmp_path, drive(0), drive(600)).readings.node)) == 1
    assert read(tmp_path, drive(0), drive(30)).readings.node.tolist() == ["a", "a", "b", "b"]


def test_files_of_different_quantities_are_doubted(tmp_path):
    assert "--trust mixed" in read(tmp_path, drive(0), drive(600, "no2")).doubts[0]


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice_is_told_apart_by_the_order_of_rows(tmp_path, direction):
    true = (datetime(2024, 10, 26, 22, tzinfo=UTC).timestamp() + 900 * np.arange(24))[::direction]
    local = (datetime.fromtimestamp(each, ZoneInfo("Europe/Berlin")) for each in true)
    rows = "".join(f"{each:%F %R},{node},52,4,1\n" for each in local for node in "ab")
    table = read(tmp_path, "time,node,lat,lon,pm\n" + rows, timezone="Europe/Berlin")
    assert table.readings.time.tolist() == np.repeat(true, 2).tolist()


@pytest.mark.parametrize("layout", ["time\n{}-{:02}-15", "year,month\n{},{}", "date\n{}-{:02}"])
def test_each_calendar_month_is_one_step(tmp_path, layout):
    header, when = layout.split("\n")
    months = [when.format(1992 + index // 12, index % 12 + 1) for index in range(72)]
    rows = "".join(f"{month},{node},52,{node},1\n" for month in months for node in (4, 5))
    readings = read(tmp_path, f"{header},node,lat,lon,tmax\n{rows}").readings
    steps = np.unique(steps_of(readings.time, round_step(readings)))
    assert steps.tolist() == list(range(22 * 12, 22 * 12 + 72))
