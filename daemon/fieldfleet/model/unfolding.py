"""Positions whose straight distances stand in for the shortest ways by water.

Each lake is laid out by landmark multidimensional scaling. That favours long distances and
stretches short ones, on which a range depends most, so stress majorisation then mends those.
"""

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.grid import Grid, least_in_each
from fieldfleet.model.waterways import Waterways, centre_pixel_axes

_DIMENSIONS = 4  # arms that branch need more than a plane
_LANDMARKS = 64  # of each lake
_MENDING_ROUNDS = 30
_FLAT = 1e-6  # of the largest eigenvalue; a smaller one is rounding
_LAKES_APART = 10.0  # times the longest way within a lake, or the grid's diagonal if that is more


def unfolded_points(grid: Grid) -> Floats:
    """(sites, 4) metres. Where there are several lakes, a fifth column keeps them far apart."""
    ways = Waterways(grid, grid.site_points, centre_pixel_axes(grid))
    landmarks, distances = _from_landmarks(ways)
    points = np.zeros((grid.sites, _DIMENSIONS))
    lakes = np.split(np.argsort(ways.lake, kind="stable"), np.cumsum(np.bincount(ways.lake))[:-1])
    for sites, chosen in zip(lakes, landmarks.T, strict=True):
        if len(sites) > 1:
            among = np.searchsorted(sites, chosen[: len(sites)])
            to_landmarks = distances[sites, : len(among)]
            points[sites] = _mended(_scaled(to_landmarks, among), to_landmarks, among)
    if len(lakes) == 1:
        return points
    apart = _LAKES_APART * max(float(distances.max()), float(np.hypot(*grid.extent)))
    return np.column_stack([points, apart * ways.lake])


def _from_landmarks(ways: Waterways) -> tuple[Ints, Floats]:
    """(landmarks, lakes) sites that are spread out, and (sites, landmarks) ways to its lake's."""
    landmarks, distances = [], []
    to_nearest = np.full(ways.grid.sites, np.inf)
    for _ in range(_LANDMARKS):
        landmarks.append(least_in_each(ways.lake, -to_nearest))
        sites, sources, lengths = ways.nearest(landmarks[-1])
        distances.append(ways.straight(sites, sources) + ways.detours(sites, sources, lengths))
        to_nearest = np.minimum(to_nearest, distances[-1])
    return np.array(landmarks), np.column_stack(distances)


def _scaled(distances: Floats, landmarks: Ints) -> Floats:
    """Classical scaling of the landmarks, and each site placed by its distances to them."""
    squares = distances**2
    among = (squares[landmarks] + squares[landmarks].T) / 2
    centred = among - among.mean(axis=0) - among.mean(axis=1)[:, None] + among.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    kept = np.flatnonzero(values > _FLAT * values[-1])[::-1][:_DIMENSIONS]
    points = np.zeros((len(distances), _DIMENSIONS))
    points[:, : len(kept)] = (among.mean(axis=0) - squares) @ vectors[:, kept]
    points[:, : len(kept)] /= 2 * np.sqrt(values[kept])
    return points


def _mended(points: Floats, distances: Floats, landmarks: Ints) -> Floats:
    """Each site moves to the weighted mean of where the landmarks would have it."""
    spacing = max(distances.min(axis=1).max(), distances[distances > 0].min())
    weights = 1 / (distances**2 + (2 * spacing) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    weighted = weights * distances
    for _ in range(_MENDING_ROUNDS):
        marks = points[landmarks]
        push = weighted / np.maximum(cdist(points, marks), _FLAT * spacing)
        points = (weights - push) @ marks + push.sum(axis=1, keepdims=True) * points
    return points
