"""Truths that the model does not expect: something happens, on top of an ordinary field."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.grid import Grid
from fieldfleet_sim.truth import Truth

Incident = Literal["release", "front", "source", "saturation", "dry_spell"]

_CROSSING = 60  # steps in which a release or a front crosses the area
_SPREADING = 30  # steps in which a release doubles its area
_SATURATES_AT = 0.5  # standard deviations above the mean
_RAINS_FROM = -0.5


@dataclass(frozen=True)
class Shape:
    begins: int  # after so many steps
    size: float  # standard deviations of the field
    width: float  # metres
    rise: int  # steps to its full size
    site: int  # where a release or a source is


def added(kind: Incident, shape: Shape, grid: Grid, rng: np.random.Generator) -> Iterator[Floats]:
    """What a release, a front or a source adds at each step, in standard deviations."""
    rows, cols = grid.site_rows_cols
    points = np.column_stack([cols, rows]) * grid.spacing
    angle = rng.uniform(0, 2 * np.pi)
    heading = np.array([np.cos(angle), np.sin(angle)])
    along, pace = points @ heading, max(grid.extent) / _CROSSING
    for age in count(-shape.begins):
        if age < 0:
            yield np.zeros(grid.sites)
            continue
        size = shape.size * min((age + 1) / shape.rise, 1)
        if kind == "front":
            behind = along.min() + pace * age - along
            yield size * (1 + np.tanh(behind / shape.width)) / 2
            continue
        centre, spread = points[shape.site], 1.0
        if kind == "release":
            centre, spread = centre + heading * pace * age / 2, 1 + age / _SPREADING
        squared = ((points - centre) ** 2).sum(axis=1) / (spread * shape.width**2)
        yield size / spread * np.exp(-np.minimum(squared / 2, 50))


def with_incident(
    kind: Incident,
    shape: Shape,
    ordinary: Truth,
    usual: tuple[float, float],
    grid: Grid,
    rng: np.random.Generator,
) -> Truth:
    """`usual` is the ordinary field's mean and standard deviation."""
    mean, std = usual
    if kind == "saturation":
        return (np.minimum(frame, mean + _SATURATES_AT * std) for frame in ordinary)
    if kind == "dry_spell":
        return (
            (step >= shape.begins) * std * np.maximum((frame - mean) / std - _RAINS_FROM, 0) ** 2
            for step, frame in enumerate(ordinary)
        )
    extras = added(kind, shape, grid, rng)
    return (frame + std * extra for frame, extra in zip(ordinary, extras, strict=False))
