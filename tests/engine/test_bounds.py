"""Limits on the map, and readings that only say on which side of a limit the value lies."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from fieldfleet.model.readings import AT_LEAST, AT_MOST
from tests.support import engine_of, readings

ROW = [(x, 550) for x in (250, 350, 450, 550, 650)]
SQRT = {"transform": "sqrt", "transform_offset": 0.2, "mean": 2, "std": 1}


def along_a_row(engine, values, step=0):
    rows = [(f"s{n}", step + 0.5, *ROW[n], value) for n, value in enumerate(values)]
    return engine.step(step, readings(*rows)).estimate


@pytest.mark.parametrize("way", [1, -1])
def test_the_map_and_its_intervals_keep_within_declared_limits(way):
    field = {"mean": way * 90, "std": 10, "kernel": "matern", "smoothness": 2.5}
    limits, values = {"min_value": -100, "max_value": 100}, way * np.array([70, 80, 100, 100, 100])
    assert np.abs(along_a_row(engine_of(field=field), values).mean).max() > 100.5
    estimate = along_a_row(engine_of(field=field, limits=limits), values)
    assert np.abs([estimate.mean, *estimate.interval()]).max() == 100
    assert estimate.chance_above(100.1).max() == 0


@pytest.mark.parametrize("field", [{"mean": 4, "non_negative": "guessed"}, SQRT])
def test_a_guessed_floor_holds_against_noise_and_yields_to_frost(field):
    engine = engine_of(field=field | {"non_negative": "guessed", "memory": 2})
    site = engine.model.grid.site_at(*ROW[2])
    assert along_a_row(engine, [3, 1, -0.1, 0, 2]).interval()[0].min() == 0
    frost = along_a_row(engine, [-4, -4.2, -3.9, -4, -4.1], 1).at(site)
    low, high = frost.interval()
    assert frost.mean == pytest.approx(-3.9, abs=0.3)
    assert low < -3.9 < high < 0
    assert frost.chance_above(0) < 0.01


def test_a_declared_floor_holds_but_owns_up_to_readings_below_it():
    engine = engine_of(field={"mean": 4, "non_negative": True})
    frost = along_a_row(engine, [-4, -4.2, -3.9, -4, -4.1]).at(engine.model.grid.site_at(*ROW[2]))
    assert (frost.mean[0], frost.std[0]) == (0, pytest.approx(3.9, abs=0.2))


@pytest.mark.parametrize(
    ("mean", "limit", "side"), [(20, 24, AT_LEAST), (20, 12, AT_LEAST), (0, -3, AT_MOST)]
)
def test_a_censored_reading_cuts_the_prior_off_at_its_limit(mean, limit, side):
    engine = engine_of(field={"mean": mean, "noise_std": 0.001})
    estimate = engine.step(0, readings(("a", 0.5, 50, 950, limit, side))).estimate
    ends = sorted([(limit - mean) / 5, side])
    exact = truncnorm(*ends, mean, 5)
    assert (estimate.mean[0], estimate.std[0]) == pytest.approx((exact.mean(), exact.std()), 1e-3)


def test_under_a_detection_limit_is_anywhere_from_zero_to_it():
    estimate = engine_of().step(0, readings(("a", 0.5, 50, 950, 6.0, AT_MOST))).estimate
    low, high = estimate.at(0).interval()
    assert 0 < low < 3 < high < 8
