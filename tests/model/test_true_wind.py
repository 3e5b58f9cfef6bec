"""Wind and diffusion on the ground, against pyproj's geodesics."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.estimation.transition import Transitions
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Propagator, Schedule
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.torus import Torus
from fieldfleet_sim.nodes import Buoy

GEOD = pyproj.Geod(ellps="WGS84")
WIND, BEARING, SPEED = (8.0, 6.0), 53.13, 10


def around(crs, lon, lat, pixel=100, side=15):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    half = pixel * side / 2
    return Grid.from_bounds([x - half, y - half, x + half, y + half], pixel, crs)


GRIDS = {
    "Svalbard": around("EPSG:3413", 15.6, 78.2),
    "Ross Island": around("EPSG:3031", 166.7, -77.8),
    "skewed": around("ESRI:54008", 100, 50),
    "Europe": Grid.from_bounds([-10, 35, 30, 71], 200_000, "EPSG:4326"),
    "Arctic": around("EPSG:3413", 100, 75, 100_000),
}
EVEN = ["Svalbard", "Ross Island", "skewed"]


def journey(grid, start, end):
    """Bearing and metres between two (row, col)."""
    ends = [grid.projection.to_lonlat(*grid.coordinates(*each)) for each in (start, end)]
    bearing, _, metres = GEOD.inv(*ends[0], *ends[1])
    return bearing, metres


def model_on(grid, dynamics):
    """A step takes the wind about a pixel."""
    pixel = grid.spacing[1]
    prior = KernelCovariance(Kernel(1, 1.5 * pixel, "matern"), grid)
    return FieldModel(grid, pixel / SPEED, np.zeros(grid.sites), prior, dynamics, 0.01)


def middle_of(grid, values):
    return [np.average(index, weights=values) for index in grid.site_rows_cols]


@pytest.mark.parametrize("name", GRIDS)
def test_every_site_moves_on_the_winds_bearing_at_its_speed(name):
    grid, drift = GRIDS[name], Drift(np.inf, Schedule.constant(WIND))
    by_site = Drift(np.inf, Schedule(np.tile(WIND, (1, grid.sites, 1))))
    start = np.array(grid.site_rows_cols)
    for each, live in ((drift, None), (Drift(np.inf), WIND), (by_site, None)):
        bearing, metres = journey(grid, start, start + each.shift(grid, 1, 0, live).T)
        assert bearing == pytest.approx(BEARING, abs=0.2)
        assert metres == pytest.approx(SPEED, rel=0.003)
    assert drift.uniform_on(grid) == (len(drift.shift(grid, 1, 0, None)) == 1) == (name in EVEN)
    assert Drift(np.inf).uniform_on(grid)


@pytest.mark.parametrize("name", ["Svalbard", "Europe"])
@pytest.mark.parametrize("kind", ["dense", "low_rank", "tiled"])
def test_every_belief_carries_a_puff_and_its_certainty_with_a_live_wind(name, kind):
    grid = GRIDS[name]
    model, start = model_on(grid, Drift(1e9)), (5, 5)
    belief = Sizing.of(model, BeliefSettings(kind=kind, tile=8, overlap=6)).prior(model, 0)
    belief = belief.update(Observations.merged([5 * grid.cols + 5], [1], [0.01])).predict(2, WIND)
    for puff in (belief.mean(), 1 - belief.variance()):
        end = middle_of(grid, np.maximum(puff - puff.max() / 3, 0))
        bearing, metres = journey(grid, start, end)
        assert bearing == pytest.approx(BEARING, abs=6)
        assert metres == pytest.approx(2 * grid.spacing[1], rel=0.1)


def test_diffusion_spreads_as_far_on_the_ground_at_every_latitude():
    grid, spread = GRIDS["Europe"], 150e3**2
    across = Drift(np.inf, diffusion=Schedule.constant(spread / 2)).taps(grid, 1, 0, None)[1]
    row, col = grid.site_rows_cols
    offsets = across.first[:, None] + np.arange(across.weights.shape[1])
    width = journey(grid, (row, col), (row, col + 1))[1]
    assert (across.weights * offsets**2).sum(axis=1) * width**2 == pytest.approx(spread, rel=0.02)


def test_a_grid_that_reaches_the_pole_has_a_drift_of_modest_size():
    grid = replace(GRIDS["Europe"], north=90 + GRIDS["Europe"].dy / 2)
    for taps in Drift(1, Schedule.constant(WIND), Schedule.constant(1e6)).taps(grid, 3600, 0, None):
        assert taps.weights.sum(axis=1) == pytest.approx(1)
        assert taps.weights.shape[1] < 200


@pytest.mark.parametrize("name", ["Ross Island", "Europe"])
def test_the_papers_propagator_follows_a_live_wind(name):
    grid = GRIDS[name]
    dilation = Schedule.constant(np.eye(2) * grid.spacing[1] ** 2)
    model = model_on(grid, Propagator(0.3, Schedule.constant([0, 0]), dilation))
    matrix = Transitions(model).into(0, WIND).operator.left(np.eye(grid.sites))
    bearing, metres = journey(grid, middle_of(grid, matrix[4 * grid.cols + 7]), (4, 7))
    assert bearing == pytest.approx(BEARING, abs=2)
    assert metres == pytest.approx(grid.spacing[1], rel=0.03)


def test_the_simulators_buoys_and_weather_follow_the_true_wind():
    grid = GRIDS["Ross Island"]
    model = model_on(grid, Drift(np.inf, Schedule.constant(WIND)))
    eddy = 0.5 * np.random.default_rng(0).standard_normal(2)
    (buoy,) = Buoy("b", model, np.random.default_rng(0), np.array([7.0, 7.0])).act(0, None)
    torus = Torus.around(grid, 0)
    puff = np.zeros(torus.shape)
    puff[7, 7] = 1
    transfer = torus.transfer(model.dynamics, model.step_seconds, 0)
    moved = torus.crop(np.fft.irfft2(transfer * np.fft.rfft2(puff), torus.shape))
    for end in (buoy - eddy, middle_of(grid, moved)):
        assert journey(grid, (7, 7), end) == pytest.approx((BEARING, 100), rel=0.005)
