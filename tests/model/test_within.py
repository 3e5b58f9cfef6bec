"""Correlation that goes round the land."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.within import WithinCovariance, unfolded_points

OPEN = Grid(0, 0, 100, 100, 14, 16)


def lake(water):
    return Grid(0, 0, 100, 100, *water.shape).masked(water)


def two_arms():
    water = np.ones((11, 20), bool)
    water[5, 2:] = False
    return lake(water)


def site(grid, row, col):
    return grid.site_of_pixel[row * grid.cols + col]


def whole(covariance):
    sites = np.arange(covariance.grid.sites)
    return covariance.block(sites, sites)


@pytest.mark.parametrize(
    ("kernel", "grid"),
    [
        (Kernel(1, 400), OPEN),
        (Kernel(1, 60), OPEN),
        (Kernel(1, 5000, "matern", 2.5), OPEN),
        (Kernel(1, 400, "matern", 0.3), OPEN),
        (Kernel(1, 400, "squared_exponential"), OPEN),
        (Kernel(1, 400, "white"), OPEN),
        (Kernel(1, 400, "uniform"), OPEN),
        (Kernel(1, 800, "matern", across=300, bearing=30), OPEN),
        (Kernel(1, 264, "squared_exponential"), Grid(0, 0, 50, 150, 16, 34)),
        (Kernel(1, 2e5), Grid.from_bounds([170, 50, -170, 60], 80_000, "EPSG:4326")),
    ],
)
def test_open_water_has_the_straight_kernel_right_up_to_the_grids_edge(kernel, grid):
    error = whole(WithinCovariance(kernel, grid)) - whole(KernelCovariance(kernel, grid))
    assert np.abs(error).max() < 0.02


@pytest.mark.parametrize("family", ["exponential", "squared_exponential"])
def test_it_is_a_covariance_on_a_ragged_shore(family):
    rng = np.random.default_rng(0)
    grid = lake(rng.random((20, 20)) < 0.65)
    covariance = WithinCovariance(Kernel(7, 600, family), grid)
    matrix = whole(covariance)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10
    assert matrix == pytest.approx(matrix.T, abs=1e-12)
    assert set(matrix.diagonal()) == set(covariance.diagonal()) == {7}
    first, second = rng.integers(grid.sites, size=(2, 2000))
    assert covariance.pairs(first, second) == pytest.approx(matrix[first, second], abs=1e-12)
    assert np.allclose(covariance.block(first, second[:9]), matrix[np.ix_(first, second[:9])])
    assert covariance.block(first[:0], second).shape == (0, 2000)
    assert (whole(pickle.loads(pickle.dumps(covariance))) == matrix).all()


def test_two_arms_of_a_lake_are_not_neighbours():
    grid = two_arms()
    matrix = whole(WithinCovariance(Kernel(1, 400), grid))
    assert matrix[site(grid, 4, 18), site(grid, 6, 18)] < 0.01
    assert matrix[site(grid, 2, 10), site(grid, 2, 14)] == pytest.approx(1 / np.e, abs=0.04)
    assert matrix[site(grid, 4, 1), site(grid, 6, 1)] == pytest.approx(np.exp(-0.5), abs=0.08)


def test_a_winding_river_keeps_its_range_along_the_water():
    water = np.ones((21, 12), bool)
    water[1::4, 1:] = water[3::4, :-1] = False
    grid = lake(water)
    matrix = whole(WithinCovariance(Kernel(1, 2600), grid))
    two_reaches_on = [matrix[site(grid, row, 6), site(grid, row + 4, 6)] for row in (4, 8, 12)]
    assert two_reaches_on == pytest.approx([1 / np.e] * 3, abs=0.1)


@pytest.mark.parametrize("family", ["exponential", "uniform"])
def test_lakes_that_touch_at_a_corner_are_unrelated(family):
    water = np.kron(np.eye(2), np.ones((4, 4))) > 0
    water[0, 7] = True
    grid = lake(water)
    matrix = whole(WithinCovariance(Kernel(1, 5000, family), grid))
    first, second, pond = site(grid, 3, 3), site(grid, 4, 4), site(grid, 0, 7)
    assert matrix[first, second] == 0
    assert np.count_nonzero(matrix[pond]) == 1
    assert matrix[first, site(grid, 3, 2)] > 0.95
    assert pdist(unfolded_points(grid)[[first, second, pond]]).min() > 10_000


def test_a_convex_lake_unfolds_to_itself():
    row, col = np.mgrid[:15, :15]
    grid = lake(row + col < 18)
    assert np.allclose(pdist(unfolded_points(grid)), pdist(grid.site_points), rtol=1e-6)


def test_unfolded_distances_are_those_by_water():
    grid = two_arms()
    points = unfolded_points(grid)
    distance = cdist(points, points)
    round_the_spit = 2 * np.hypot(1650, 50) + 100
    assert distance[site(grid, 4, 18), site(grid, 6, 18)] == pytest.approx(round_the_spit, rel=0.1)
    assert distance[site(grid, 2, 10), site(grid, 2, 14)] == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize("cols", [1, 2, 30])
def test_a_single_row_serves(cols):
    grid, kernel = Grid(0, 0, 100, 100, 1, cols), Kernel(1, 400)
    straight = whole(KernelCovariance(kernel, grid))
    assert whole(WithinCovariance(kernel, grid)) == pytest.approx(straight, abs=0.02)
    assert pdist(unfolded_points(grid)) == pytest.approx(pdist(grid.site_points))
