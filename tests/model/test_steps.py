"""Steps of a fixed length, and calendar months."""

import numpy as np
import pandas
import pytest

from fieldfleet.model.readings import length_of, opening_of, start_of, step_of, steps_of
from fieldfleet.section import MONTH, YEAR, read_duration, spell_duration


def unix(dates):
    return np.array([pandas.Timestamp(each).timestamp() for each in dates])


@pytest.mark.parametrize(
    "zone", ["UTC", "Europe/London", "Europe/Berlin", "Pacific/Auckland", "America/Denver"]
)
@pytest.mark.parametrize("day", ["first", "middle", "last"])
def test_a_monthly_stamp_at_local_midnight_falls_in_the_month_that_it_names(zone, day):
    dates = pandas.date_range("1965-01-01", periods=800, freq="ME" if day == "last" else "MS")
    if day == "middle":
        dates += pandas.Timedelta(days=14)
    times = unix(dates.tz_localize(zone))
    assert steps_of(times, MONTH).tolist() == list(range(-60, 740))
    assert step_of(times[0], MONTH) == -60


@pytest.mark.parametrize(("seconds", "freq"), [(MONTH, "MS"), (3 * MONTH, "QS"), (YEAR, "YS")])
def test_calendar_steps_are_dated_in_utc_and_open_fourteen_hours_sooner(seconds, freq):
    starts = unix(pandas.date_range("1960-01-01", periods=150, freq=freq))
    for step, start, end in zip(steps_of(starts, seconds), starts, starts[1:], strict=False):
        assert start_of(step, seconds) == start
        assert start_of(step + 0.25, seconds) == start + (end - start) / 4
        assert length_of(step, seconds) == end - start
        opening = opening_of(step, seconds)
        assert opening == start - 14 * 3600
        assert (step_of(opening - 0.001, seconds), step_of(opening, seconds)) == (step - 1, step)


@pytest.mark.parametrize("seconds", [0.1, 60.0, 30 * 86400.0, 1.5 * MONTH])
def test_other_steps_are_plain_multiples(seconds):
    assert start_of(1234.5, seconds) == 1234.5 * seconds
    assert opening_of(1234, seconds) == 1234 * seconds
    assert length_of(1234, seconds) == seconds
    assert step_of(1234 * seconds, seconds) == 1234


def test_wild_times_keep_their_order():
    assert (np.diff(steps_of(np.array([-1e300, 0, 1e300]), MONTH)) > 0).all()


@pytest.mark.parametrize("text", ["1month", "3months", "18months", "1year", "10years", "1m"])
def test_months_are_written_as_they_are_read(text):
    assert spell_duration(read_duration(text)) == text
