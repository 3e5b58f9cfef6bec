"""What blows in over the border, for kernels that are smooth, long, or longer one way."""

import numpy as np
import pytest
from scipy import fft

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.inflow import SparseDrift
from fieldfleet.estimation.lowrank import LowRankBelief
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.estimation.strain import strain
from fieldfleet.estimation.transition import Transitions
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.torus import Torus
from fieldfleet_sim.truth import drawn_from

EUROPE = Grid.from_bounds([-10, 35, 30, 71], 200_000, "EPSG:4326")


def square(side):
    return Grid.from_bounds([0, 0, 100 * side, 100 * side], 100)


def windy(grid, kernel, wind, seconds=1):
    prior, drift = KernelCovariance(kernel, grid), Drift(np.inf, Schedule.constant(wind))
    return FieldModel(grid, seconds, np.zeros(grid.sites), prior, drift, 0.01)


def elongated(first, second, bearing):
    """exp(−h) between (n, 2) metres east and north: 900 m along the bearing, and 300 m across."""
    east, north = np.moveaxis(first[:, None] - second, -1, 0)
    sin, cos = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    return np.exp(-np.hypot((east * sin + north * cos) / 900, (east * cos - north * sin) / 300))


@pytest.mark.parametrize("bearing", [0, 35, 120])
@pytest.mark.parametrize(("side", "tolerance"), [(12, 1e-4), (28, 0.02)])
def test_an_elongated_field_blows_in_as_a_direct_solve_says(bearing, side, tolerance):
    kernel = Kernel(1, 900, across=300, bearing=bearing)
    model = windy(square(side), kernel, [100, -200])
    points = model.grid.site_points
    prior = elongated(points, points, bearing)
    exact = np.linalg.solve(prior, elongated(points, points - (100, -200), bearing)).T
    sparse = SparseDrift(model, model.dynamics, kernel, np.float64).carry(prior, 0, 1, None)
    assert np.abs(sparse - exact @ prior).max() < tolerance
    dense = Transitions(model).into(0, None)
    assert np.abs(dense.operator.left(prior) - exact @ prior).max() < 3 * tolerance
    assert np.abs(dense.propagate(prior) - prior).max() < 3 * tolerance


@pytest.mark.parametrize("bearing", [35, 120])
@pytest.mark.parametrize("crs", ["local", "EPSG:3413"])
def test_low_rank_correlations_and_the_torus_lie_along_the_true_bearing(bearing, crs):
    # On the polar grid, at 45° east, north is towards falling x and east towards rising y.
    grid = Grid.from_bounds([2e6, -500, 2e6 + 1000, 500], 100, crs)
    row, col = grid.site_rows_cols
    x, y = col * grid.spacing[0], -row * grid.spacing[1]
    points = np.column_stack([x, y] if crs == "local" else [y, -x])
    kernel, exact = Kernel(1, 900, across=300, bearing=bearing), elongated(points, points, bearing)
    belief = LowRankBelief.prior(windy(grid, kernel, [0, 0]), 0, 8)
    assert np.abs(belief.with_state(np.arange(grid.sites)) - exact).max() < 1e-3
    torus = Torus.around(grid, 9000)
    wrapped = fft.irfft2(torus.spectrum(kernel), torus.shape)
    assert np.abs(wrapped[row[:, None] - row, col[:, None] - col] - exact).max() < 1e-3


@pytest.mark.parametrize("areas", [1.5, 4])
def test_a_simulated_field_of_long_range_is_as_smooth_as_its_kernel(areas):
    kernel, torus = Kernel(1, 1200 * areas, "matern", 2.5), Torus.around(square(12), 9600)
    drawn = fft.irfft2(torus.spectrum(kernel), torus.shape)[0, [0, 2, 4]]
    exact, curvature = kernel.correlation(np.array([0, 200, 400])), np.array([6, -8, 2])
    assert drawn[0] == pytest.approx(1)
    assert drawn @ curvature == pytest.approx(exact @ curvature, rel=0.05)


def scores(belief, steps):
    """RMSE, and the share of the truth within the 90% intervals, under readings of little noise."""
    model, rng, errors, stds = belief.model, np.random.default_rng(0), [], []
    for _, frame in zip(range(steps), drawn_from(model, np.random.default_rng(1)), strict=False):
        sites = rng.integers(model.grid.sites, size=6)
        seen = Observations.merged(sites, rng.normal(frame[sites], 0.01), 1e-4)
        belief = belief.predict().update(seen)
        errors.append(belief.mean() - frame)
        stds.append(np.sqrt(belief.variance()))
    errors, stds = np.array(errors[10:]), np.array(stds[10:])
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.645 * stds)


def test_a_smooth_field_under_a_wind_of_whole_pixels_is_mapped_honestly():
    # Such a wind blurs nothing, so it hides no error at the border.
    model = windy(square(27), Kernel(1, 3000, "matern", 2.5), [200, 100])
    rmse, held = scores(LowRankBelief.prior(model, -1, 80), 70)
    exact_rmse, exact_held = scores(DenseBelief.prior(model), 70)
    assert min(held, exact_held) > 0.87
    assert rmse < 1.05 * exact_rmse


@pytest.mark.parametrize(
    "kernel",
    [Kernel(1, 1000, "squared_exponential"), Kernel(1, 2900, "matern", 2.5, 720, bearing=0)],
)
def test_what_blows_in_does_not_feed_on_itself(kernel):
    model = windy(square(40), kernel, [0, 100])
    drift, values = SparseDrift(model, model.dynamics, kernel, np.float64), np.ones(1600)
    for step in range(300):
        values = drift.carry(values, step, 1, None)
    assert np.abs(values).max() < 0.5


def test_tiles_do_not_extrapolate_their_seams_under_a_very_smooth_kernel():
    model = windy(square(24), Kernel(1, 900, "squared_exponential"), [70, 30])
    tiles = Sizing.of(model, BeliefSettings(kind="tiled", tile=8, overlap=5)).prior(model, -1)
    rmse, held = scores(tiles, 30)
    assert held > 0.87
    assert rmse < 0.5


def test_a_north_wind_is_strained_as_the_meridians_close():
    model = windy(EUROPE, Kernel(1, 1e6), [0, 10])
    latitude = EUROPE.coordinates(0, 0)[1]
    expected = 36e3 * np.tan(np.radians(latitude)) / 6.39e6
    shift = model.dynamics.shift(EUROPE, 3600, 0, None)
    assert strain(model.prior, shift) == pytest.approx(expected, rel=0.05)


def test_a_wind_that_deforms_the_field_leaves_the_low_rank_belief_honest():
    model = windy(EUROPE, Kernel(1, 4e6, "matern", 2.5), [0, 25], seconds=3600)
    assert scores(LowRankBelief.prior(model, -1, 60), 80)[1] > 0.87
