"""Time axes of NetCDF files."""

import numpy as np
import pandas
import pytest
import xarray

from fieldfleet.errors import InputError
from fieldfleet.files.netcdf_time import frame_steps, unix_times
from fieldfleet.section import MONTH, YEAR

MARCH_2023 = 53 * 12 + 2


def axis(values, units, calendar="standard"):
    return xarray.DataArray(values, name="time", attrs={"units": units, "calendar": calendar})


def days(freq, periods=30):
    dates = pandas.date_range("2023-03-01", periods=periods, freq=freq)
    return axis((dates - pandas.Timestamp("1900-01-01")).days, "days since 1900-01-01")


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (days("MS"), (MARCH_2023, MONTH)),
        (days("ME"), (MARCH_2023, MONTH)),
        (days("QS"), (53 * 4 + 1, 3 * MONTH)),
        (days("YE"), (53, YEAR)),
        (axis(np.arange(5) + 758.5, "months since 1960-01-01"), (MARCH_2023, MONTH)),
        (axis(np.arange(5), "months since 2023-03-01"), (MARCH_2023, MONTH)),
        (axis(np.arange(5), "years since 2023-01-01"), (53, YEAR)),
        (axis(62355 + 30 * np.arange(40), "days since 1850-01-01", "360_day"), (MARCH_2023, MONTH)),
        (axis(28 * np.arange(30), "days since 1970-01-01"), (0, 28 * 86400)),
        (axis(np.arange(5), "hours since 1970-01-02"), (24, 3600)),
    ],
)
def test_frames_get_their_steps(time, expected):
    assert frame_steps(time) == expected


@pytest.mark.parametrize(
    ("time", "date"),
    [
        (axis([6], "hours since 2024-03-01 00:00:00 +02:00"), "2024-03-01T04:00Z"),
        (axis([365 * 24 + 59.5], "days since 2000-01-01", "noleap"), "2024-03-01T12:00Z"),
        (axis([2], "months since 2024-01-01"), "2024-03-01T00:00Z"),
    ],
)
def test_times_are_the_dates_that_the_file_means(time, date):
    assert unix_times(time).tolist() == [pandas.Timestamp(date).timestamp()]


@pytest.mark.parametrize("units", ["", "hours", "hours since launch", "moons since 2024-01-01"])
def test_times_that_are_no_dates_are_refused(units):
    with pytest.raises(InputError, match="hours since 2024"):
        unix_times(axis([1, 2], units))
