"""Smoke from a few chimneys under a wandering wind: skewed, sharp-edged and not Gaussian."""

from itertools import count

import numpy as np

from fieldfleet.model.grid import Grid
from fieldfleet_sim.truth import Truth

_SOURCES = 3
_LIFETIME = 120  # steps that a puff is followed; it has left the area or faded by then
_CROSSING = 60  # steps that the wind takes across the area


def plume(grid: Grid, mean: float, std: float, rng: np.random.Generator) -> Truth:
    """Scaled so that its first frame has about the given mean and spread."""
    size = max(grid.extent)
    east = (np.arange(grid.cols) + 0.5) * grid.spacing[0] / size
    south = (np.arange(grid.rows) + 0.5) * grid.spacing[1] / size
    chimneys = rng.uniform((0.05, 0.2), (0.4, 0.8), (_SOURCES, 2)) * np.array(grid.extent) / size
    puffs, mass = np.zeros((_LIFETIME, _SOURCES, 2)), np.zeros((_LIFETIME, _SOURCES))
    age = np.arange(_LIFETIME)[:, None]
    width = np.broadcast_to(np.sqrt(0.04**2 + 1.2e-4 * age), mass.shape).ravel()
    heading, output, scale = 0.0, np.zeros(_SOURCES), None
    for step in count(-_LIFETIME):
        heading = 0.97 * heading + 0.14 * rng.standard_normal()
        output = 0.9 * output + 0.25 * rng.standard_normal(_SOURCES)
        puffs = np.roll(puffs, 1, axis=0) + np.array([np.cos(heading), np.sin(heading)]) / _CROSSING
        puffs += 0.003 * rng.standard_normal(puffs.shape)
        mass = np.roll(mass, 1, axis=0) * 0.99
        puffs[0], mass[0] = chimneys, np.exp(output)
        if step < 0:
            continue
        x, y = puffs.reshape(-1, 2).T
        across = np.exp(-np.minimum(((east[:, None] - x) / width) ** 2 / 2, 50))
        down = np.exp(-np.minimum(((south[:, None] - y) / width) ** 2 / 2, 50))
        frame = grid.at_sites((down * (mass.ravel() / width**2)) @ across.T)
        scale = scale or (float(frame.mean()), float(frame.std()) or 1.0)
        yield mean + std * (frame - scale[0]) / scale[1]
