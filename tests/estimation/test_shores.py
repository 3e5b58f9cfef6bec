"""Beliefs whose prior is no plain kernel: exact when still, and honest in a wind."""

from dataclasses import replace

import numpy as np
import pytest

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.border import crosses_land
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.estimation.lowrank import LowRankBelief, unsuited
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.model.covariance import KernelCovariance, MatrixCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.within import WithinCovariance
from fieldfleet_sim.truth import drawn_from

SQUARE = Grid.from_bounds([0, 0, 1600, 1600], 100)
ROW, COL = np.indices(SQUARE.shape)
ARMS = SQUARE.masked((ROW != 8) | (COL < 2))
POND = SQUARE.masked(np.hypot(ROW - 7.5, COL - 7.5) < 8)
KINDS = ["dense", "low_rank", "tiled"]


def lake(grid, kernel, memory=100):
    prior = WithinCovariance(kernel, grid)
    return FieldModel(grid, 1, np.zeros(grid.sites), prior, Drift(memory), 0.01)


def belief_of(model, kind):
    return Sizing.of(model, BeliefSettings(kind=kind, tile=8, overlap=5)).prior(model, -1)


def test_a_still_low_rank_belief_is_exact_for_any_covariance():
    grid, rng = Grid.from_bounds([0, 0, 600, 500], 100), np.random.default_rng(0)
    root = rng.normal(size=(30, 30)) * np.r_[0, np.geomspace(0.02, 2, 29)][:, None]
    model = FieldModel(grid, 1, np.zeros(30), MatrixCovariance(root @ root.T), Drift(9), 0.01)
    assert unsuited(model) is None
    exact, cut = DenseBelief.prior(model), LowRankBelief.prior(model, -1, 30)
    for _ in range(8):
        sites = np.r_[0, rng.integers(30, size=6)]
        seen = Observations.merged(sites, rng.normal(size=7), 0.05)
        exact, cut = (each.predict().update(seen) for each in (exact, cut))
    assert cut.mean() == pytest.approx(exact.mean(), abs=1e-3)
    assert cut.variance() == pytest.approx(exact.variance(), rel=2e-3)


def test_a_configured_wind_on_a_lake_is_left_to_the_other_beliefs():
    model = lake(ARMS, Kernel(1, 300))
    assert unsuited(model) is None
    assert unsuited(replace(model, dynamics=Drift(100, Schedule.constant([1, 0]))))


def test_no_way_leads_over_land_or_between_two_corners_of_it():
    grid = SQUARE.masked(ROW != COL)
    start = grid.site_at_index(np.array([3, 3, 3, 9]), np.array([4, 4, 4, 2]))
    end = grid.site_at_index(np.array([4, 3, 0, 15]), np.array([3, 1, 9, 7]))
    assert crosses_land(grid, start, end).tolist() == [True, True, False, False]


@pytest.mark.parametrize("kind", KINDS)
def test_a_wind_carries_a_reading_along_an_arm_and_not_over_the_land(kind):
    belief = belief_of(lake(ARMS, Kernel(1, 300)), kind)
    belief = belief.update(Observations.merged([ARMS.site_at_index(6, 12)], [1], [1e-3]))
    along = belief.predict(1, (-200, 0))
    assert ARMS.image(along.mean())[6, 10] > 0.9
    across = belief.predict(1, (0, -400))
    assert np.abs(ARMS.image(across.mean())[9:, 8:]).max() < 0.02
    assert ARMS.image(across.variance())[9:, 8:] == pytest.approx(1, abs=0.01)
    assert belief.predict(3, (1e6, 0)).variance() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_error_bars_hold_on_a_pond_through_which_real_weather_blows(kind):
    kernel, wind = Kernel(1, 600, "matern"), (100, -40)
    model = lake(POND, kernel)
    world = replace(
        model, prior=KernelCovariance(kernel, POND), dynamics=Drift(100, Schedule.constant(wind))
    )
    belief, rng, held = belief_of(model, kind), np.random.default_rng(0), []
    for _, frame in zip(range(40), drawn_from(world, rng), strict=False):
        sites = rng.integers(POND.sites, size=5)
        seen = Observations.merged(sites, rng.normal(frame[sites], 0.05), 0.05**2)
        belief = belief.predict(1, wind).update(seen)
        held.append(np.abs(belief.mean() - frame) < 1.645 * np.sqrt(belief.variance()))
    assert 0.87 < np.mean(held) < 0.96
    assert belief.variance().mean() < 0.3
    assert belief.predict(30, wind).variance().max() < 1.001


def test_the_mean_kriged_on_to_a_shore_never_grows():
    model = lake(POND, Kernel(1, 500, "squared_exponential"), memory=np.inf)
    drift = SparseDrift(model, model.dynamics, None, np.float64)
    values = np.random.default_rng(0).uniform(-1, 1, POND.sites)
    assert np.abs(drift.carry(values, 0, 60, (200, 100))).max() <= 1
