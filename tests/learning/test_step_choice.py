"""The step that a recording gets, and the steps of it that are mapped."""

import numpy as np
import pandas
import pytest

from fieldfleet.engine.replay import steps_to_map
from fieldfleet.learning.layout import round_step
from fieldfleet.model.readings import Readings
from fieldfleet.section import spell_duration

HOUR, DAY = 3600.0, 86400.0


def fleet(times, moving=False, jitter=0.0, nodes=3):
    rng = np.random.default_rng(0)
    node = np.tile(np.arange(nodes), len(times))
    time = np.repeat(times, nodes) + rng.uniform(0, jitter, len(node))
    x = rng.uniform(0, 5000, len(node)) if moving else 1000.0 * node + rng.normal(0, 2, len(node))
    names = node.astype(str).astype(object)
    return Readings(names, time, x, x, np.zeros(len(node)), np.full(len(node), np.nan))


@pytest.mark.parametrize(
    ("freq", "periods", "step"),
    [
        ("MS", 3, "1month"),
        ("ME", 900, "1month"),
        ("QS", 20, "3months"),
        ("YS", 30, "1year"),
        ("28D", 40, "28d"),
        ("D", 3650, "1d"),
        ("h", 8784, "1h"),
        ("20min", 5000, "20m"),
        ("h", 26_000, "3h"),
    ],
)
def test_a_fixed_network_keeps_its_beat(freq, periods, step):
    dates = pandas.date_range("1950-01-01", periods=periods, freq=freq, unit="s")
    readings = fleet(dates.to_numpy().astype(float), jitter=5)
    kept = np.random.default_rng(1).random(len(readings.time)) < 0.9
    assert spell_duration(round_step(readings.where(kept))) == step


def test_stations_without_names_keep_their_beat():
    readings = fleet(np.arange(2000) * DAY)
    places = readings.x.round(-3)
    nameless = readings._replace(node=np.full(6000, "", object), x=places, y=places)
    assert round_step(nameless) == DAY


def test_a_moving_fleet_gets_about_three_hundred_steps():
    readings = fleet(np.arange(0, DAY, 10), moving=True)
    assert round_step(readings) == 300
    readings.x[::25] = -1e7  # no GPS fix
    assert round_step(readings) == 300


@pytest.mark.parametrize("campaigns", [1, 2, 10])
def test_breaks_between_campaigns_do_not_lengthen_the_step(campaigns):
    one = np.arange(0, 10 * HOUR / campaigns, 10)
    readings = fleet(np.concatenate([one + 30 * DAY * n for n in range(campaigns)]), moving=True)
    assert round_step(readings) == 120
    assert len(steps_to_map(readings, 120)) == 300


def test_hourly_bursts_are_one_campaign():
    times = np.add.outer(np.arange(300) * HOUR, np.arange(10.0)).ravel()
    assert round_step(fleet(times, moving=True)) == HOUR


@pytest.mark.parametrize("later", [720, 10**7])
def test_empty_steps_are_mapped_inside_campaigns_only(later):
    steps = np.array([0, 1, 2, 40, later, later + 1, later + 5])
    assert steps_to_map(fleet(steps * HOUR), HOUR) == [*range(41), *range(later, later + 6)]


def test_a_step_far_too_short_maps_only_the_steps_with_readings():
    assert len(steps_to_map(fleet(np.arange(50) * DAY), 1.0)) == 50
    assert len(steps_to_map(fleet(np.arange(5) * 300.0), 1.0)) == 1201
    assert steps_to_map(Readings.of([]), 1.0) == []
