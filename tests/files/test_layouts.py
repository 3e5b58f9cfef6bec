"""Random readings in random mixes of layouts: each is read back exactly, or refused for a cause."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.tables import read_table
from tests.files.writers import assert_read_back, made_up, packed_minutes

# Each layout gives its columns for one row. Times are patterns, and the hours of their zone.
TIMES = [
    ({"time": "%Y-%m-%dT%H:%M:%SZ"}, 0),
    ({"Timestamp": "%Y-%m-%d %H:%M:%S%z"}, 5.5),
    ({"GPS_UTCTime": "%Y/%m/%d %H:%M:%S"}, 0),
    ({"Date Time, GMT-04:00": "%m/%d/%y %I:%M:%S %p"}, -4),
    ({"Date (dd/mm/yyyy)": "%d/%m/%Y", "Time (UTC+2)": "%H:%M"}, 2),
    ({"Date (MM/DD/YYYY)": "%m/%d/%Y", "Time (HH:mm:ss)": "%H:%M:%S"}, 0),
    ({"DATE": "%Y%m%d", "TIME": "%H%M"}, 0),
    ({"date": "%d.%m.%Y", "time": "%H%M%S"}, 0),
    ({"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}, 0),
    ({"Year": "%Y", "Month": "%b", "Day": "%d", "Time": "%H:%M"}, 0),
    ({"year": "%Y", "doy": "%j", "hour": "%H", "minute": "%M"}, 0),
    ({"MESS_DATUM": "%Y%m%d%H%M"}, 0),
    ({"obs_time": "%d-%b-%Y %H:%M"}, 0),
    ({"epoch": "{seconds}"}, 0),
    ({"time_ms": "{seconds}000"}, 0),
    ({"Date Local": "2001-02-03", "Time Local": "04:05", "Date GMT": "%F", "Time GMT": "%R"}, 0),
]


def side(angle, sides):
    return sides[angle < 0]


def sexagesimal(angle, sides):
    minutes, seconds = divmod(round(abs(angle) * 3600), 60)
    return f"{minutes // 60}°{minutes % 60}'{seconds}\"{side(angle, sides)}"


PLACES = [
    lambda x, y: {"lat": y, "lon": x},
    lambda x, y: {"SITE_LONGITUDE": x, "SITE_LATITUDE": y},
    lambda x, y: {"GPS Latitude (°)": y, "GPS Longitude (°)": x % 360, "GPS Lat Error": "n/a"},
    lambda x, y: {"Latitude": sexagesimal(y, "NS"), "Longitude": sexagesimal(x, "EW")},
    lambda x, y: {
        "lat": packed_minutes(y, 2) + side(y, "NS"),
        "lng": packed_minutes(x, 3) + side(x, "EW"),
    },
    lambda x, y: {"lat": abs(y), "N/S": side(y, "NS"), "lon": abs(x), "E/W": side(x, "EW")},
    lambda x, y: {"lat_lon": f"{y:.9f}, {x:.9f}"},
    lambda x, y: {"geometry": f"POINT ({x} {y})"},
    lambda x, y: {"Position": f"{sexagesimal(y, 'NS')} {sexagesimal(x, 'EW')}"},
]
NODES = ["node", "Site ID", "device_id", "Station Name", "sensor"]
VALUES = ["value", "PM2.5 (µg/m³)", "Temp_C"]
PREAMBLES = ["", "# made up\n# time and lat, lon follow\n", "Logger 7\nSerial: 1234\n\n"]


def pick(random, options):
    return options[random.integers(len(options))]


def written(made, random):
    """The text, and the flags that it fairly needs."""
    (patterns, hours), place = pick(random, TIMES), pick(random, PLACES)
    node_name, value_name, delimiter = (pick(random, e) for e in (NODES, VALUES, ",;\t|"))
    decimal = "," if delimiter == ";" else "."
    long_format, rows = random.random() < 0.3, []
    order = random.permutation(4)
    for node, time, lon, lat, value in made.rows():
        moment = datetime.fromtimestamp(time, UTC).astimezone(timezone(timedelta(hours=hours)))
        when = {k: moment.strftime(v.format(seconds=int(time))) for k, v in patterns.items()}
        groups = [when, place(lon, lat), {node_name: node}, {value_name: value}]
        row = {name: cell for index in order for name, cell in groups[index].items()}
        if long_format:
            rows.append(row | {value_name: 1.0, "parameter": "other"})
            row["parameter"] = "pm"
        rows.append(row)
    text = io.StringIO()
    text.write(pick(random, PREAMBLES))
    quoting = pick(random, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerow(rows[0])
    if random.random() < 0.3:
        writer.writerow("units" if name == value_name else "" for name in rows[0])
    for row in rows:
        cells = row.values()
        writer.writerow(str(c).replace(".", decimal) if isinstance(c, float) else c for c in cells)
    return text.getvalue(), {"where": ["parameter=pm"]} if long_format else {}


@pytest.mark.parametrize("seeds", np.arange(400).reshape(4, -1))
@pytest.mark.slow
def test_a_mix_of_layouts_is_read_back_exactly_or_refused_for_its_cause(tmp_path, seeds):
    for seed in seeds:
        made, random = made_up(seed), np.random.default_rng(seed)
        text, flags = written(made, random)
        (path := tmp_path / f"{seed}.csv").write_bytes(
            text.encode(pick(random, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        )
        try:
            table = read_table(path, TableSettings(**flags))
        except InputError as error:
            if "--date-order" not in str(error):
                raise
            table = read_table(path, TableSettings(**flags, date_order="mdy"))
        assert_read_back(table, made)
        if flags:
            assert (
                "--where parameter=" in read_table(path, TableSettings(date_order="mdy")).doubts[0]
            )


NINE_THIRTY = 1715679000
AT_NINE_THIRTY = {
    "a column of zones": ("datetime,tz_cd", "2024-05-14 05:30,EDT", "2024-05-14 04:30,CDT"),
    "a pattern as a name": ("YYYYMMDD,HHMM", "20240514,930", "20240514,930"),
    "colons in a date": ("Date(dd:mm:yyyy),Time(hh:mm:ss)", *["14:05:2024,09:30:00"] * 2),
    "a zone after digits": ("Data,Hora UTC", *["2024/05/14,0930 UTC"] * 2),
    "a timer beside a clock": ("date,upTime,flyTime [s]", *["2024-05-14,9:30:00 AM,5"] * 2),
    "a start and a later stamp": ("Start,ResultTime", *["2024-05-14 09:30,2024-09-01 10:00"] * 2),
}


@pytest.mark.parametrize("name", AT_NINE_THIRTY)
def test_the_time_of_the_reading_is_found(tmp_path, name):
    header, *rows = AT_NINE_THIRTY[name]
    lines = [f"{header},lat,lon,value", *(f"{row},52,4,1" for row in rows)]
    (tmp_path / "a").write_text("\n".join(lines))
    assert read_table(tmp_path / "a").readings.time.tolist() == [NINE_THIRTY] * 2


def test_columns_can_be_named_with_their_brackets_their_number_and_a_range(tmp_path):
    header = "Date (UTC),Time (UTC),lat,lon,depth,no2,no2\n"
    (tmp_path / "a").write_text(
        f"{header}2024-05-14,09:30,52,4,2,1,7\n2024-05-14,09:31,52,4,80,1,8"
    )
    flags = {"time": "Date (UTC),Time (UTC)", "value": "no2#2"}
    assert "--where depth=2..7" in read_table(tmp_path / "a", TableSettings(**flags)).notes[0]
    readings = read_table(tmp_path / "a", TableSettings(**flags, where="depth=0..5")).readings
    assert (readings.time.tolist(), readings.value.tolist()) == ([NINE_THIRTY], [7])
    with pytest.raises(InputError, match="2 columns called 'no2'"):
        read_table(tmp_path / "a", TableSettings(value="no2"))


def test_stations_that_share_a_name_are_told_apart(tmp_path):
    rows = [f"{NINE_THIRTY + 60 * n},10,{lat},4,1" for n in range(4) for lat in (52, 53)]
    (tmp_path / "a").write_text("\n".join(["time,site,lat,lon,value", *rows]))
    assert set(read_table(tmp_path / "a").readings.node) == {"10 at 4 52", "10 at 4 53"}
