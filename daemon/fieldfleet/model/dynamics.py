"""How the moving part of the field changes in one step: v ← Hv + q."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats, Ints
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import NEGLIGIBLE

Wind: TypeAlias = tuple[float, float]  # m/s, to true east and true north


@dataclass(frozen=True, eq=False)
class Schedule:
    """A quantity that may vary by step and by site. Step n uses entry n modulo the length."""

    values: Floats  # (steps, 1 or sites, ...)

    @classmethod
    def constant(cls, value: ArrayLike) -> "Schedule":
        return cls(np.asarray(value, float)[None, None])

    @classmethod
    def read(cls, given: ArrayLike, grid: Grid, item: tuple[int, ...], name: str) -> "Schedule":
        """From an array of shape ([steps,] [rows, cols,] *item)."""
        values = np.asarray(given, float)
        lead = values.shape[: values.ndim - len(item)]
        spatial = lead[-2:] == grid.shape
        if values.shape[len(lead) :] != item or len(lead) > (3 if spatial else 1) or 0 in lead:
            raise InputError(
                f"{name} has shape {values.shape}; it needs {item or 'one number'}, optionally "
                f"after an axis of steps, the grid's {grid.shape}, or both"
            )
        values = values.reshape(-1, grid.size if spatial else 1, *item)
        values = values[:, grid.pixel_of_site] if spatial else values
        if not np.isfinite(values).all():
            raise InputError(f"{name} has values that are not finite inside the area")
        return cls(values)

    def at(self, step: int) -> Floats:
        """(1 or sites, ...)"""
        return np.asarray(self.values[step % len(self.values)])

    @property
    def steady(self) -> bool:
        return len(self.values) == 1

    @property
    def uniform(self) -> bool:
        return len(self.values[0]) == 1


class Taps(NamedTuple):
    """Along one axis, a pixel becomes the weighted sum of those `first`, `first` + 1, … away."""

    first: Ints  # (1 or sites,)
    weights: Floats  # (1 or sites, taps), each row summing to one


@dataclass(frozen=True, eq=False)
class Drift:
    """Advection and diffusion that fade towards the mean; always stable.

    H is `persistence` times a normalised kernel whose centre and width are exactly the wind's
    shift and the diffusion's spread, however small a fraction of a pixel those are. The border is
    open: what lies beyond it blows in with the prior's uncertainty.
    """

    memory: float  # seconds in which correlation along the flow falls to 1/e
    wind: Schedule = field(default_factory=lambda: Schedule.constant([0, 0]))  # m/s
    diffusion: Schedule = field(default_factory=lambda: Schedule.constant(0))  # m²/s

    def persistence(self, seconds: float) -> float:
        return math.exp(-seconds / self.memory)

    @property
    def steady(self) -> bool:
        return self.wind.steady and self.diffusion.steady

    @property
    def uniform(self) -> bool:
        return self.wind.uniform and self.diffusion.uniform

    @property
    def moves(self) -> bool:
        return bool(self.wind.values.any() or self.diffusion.values.any())

    def uniform_on(self, grid: Grid) -> bool:
        """Whether one kernel serves every site. For a live wind that also takes `grid.even`."""
        return self.uniform and (not self.moves or grid.even)

    def conditions(self, step: int, wind: Wind | None) -> tuple[Floats, Floats]:
        """Wind (n, 2) and diffusion (n,) for the move into `step`; n is 1 or the sites."""
        blowing = self.wind.at(step) if wind is None else np.array([wind], float)
        diffusion = self.diffusion.at(step)
        count = max(len(blowing), len(diffusion))
        return np.broadcast_to(blowing, (count, 2)), np.broadcast_to(diffusion, (count,))

    def shift(self, grid: Grid, seconds: float, step: int, wind: Wind | None) -> Floats:
        """(1 or sites, 2) rows (downwards) and columns travelled on the move into `step`."""
        blowing = self.conditions(step, wind)[0]
        if not blowing.any():
            return np.zeros((1, 2))
        return grid.pixels_crossed(blowing * seconds)

    def spread(self, grid: Grid, seconds: float, step: int) -> Floats:
        """(1 or sites, 2) variance that diffusion adds, in rows² and columns²."""
        diffusion = self.diffusion.at(step)
        if not diffusion.any():
            return np.zeros((1, 2))
        return np.asarray((2 * diffusion * seconds)[:, None] / grid.pixel_sizes**2)

    def taps(self, grid: Grid, seconds: float, step: int, wind: Wind | None) -> tuple[Taps, Taps]:
        """The kernel down the rows and across the columns."""
        # Beyond a few grids away the source is unrelated to the area, however far it is.
        far = 100 * max(grid.shape)
        source = np.clip(-self.shift(grid, seconds, step, wind), -far, far)
        source, spread = np.broadcast_arrays(source, self.spread(grid, seconds, step))
        return _taps(source[:, 0], spread[:, 0]), _taps(source[:, 1], spread[:, 1])


def _taps(offset: Floats, variance: Floats) -> Taps:
    """Linear interpolation at `offset` pixels, blurred by whatever of `variance` it leaves."""
    offset = np.round(offset, 9)
    first = np.floor(offset).astype(np.int64)
    part = offset - first
    blur = _blur(np.maximum(variance - part * (1 - part), 0))
    weights = np.zeros((len(offset), blur.shape[1] + 1))
    weights[:, :-1] += blur * (1 - part)[:, None]
    weights[:, 1:] += blur * part[:, None]
    return Taps(first - blur.shape[1] // 2, weights if part.any() else weights[:, :-1])


def _blur(variance: Floats) -> Floats:
    """Centred weights with the given variance: three of them, or a Gaussian once that resolves."""
    widest = float(variance.max())
    if widest == 0:
        return np.ones((len(variance), 1))
    radius = 1 if widest <= 0.5 else math.ceil(3.5 * math.sqrt(widest))
    offsets = np.arange(-radius, radius + 1)
    spread = variance[:, None]
    narrow = np.where(offsets == 0, 1 - spread, np.where(np.abs(offsets) == 1, spread / 2, 0))
    gaussian = np.exp(-np.minimum(offsets**2 / (2 * np.maximum(spread, 0.5)), 40))
    return np.where(spread <= 0.5, narrow, gaussian / gaussian.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Propagator:
    """The papers' H[i, j] = ν·exp(−(xi − xj − a)ᵀ D⁻¹ (xi − xj − a)), exactly.

    Its rows sum to about ν·π·√det D per pixel area, so it can be unstable, and nothing enters at
    the border. Where a and D vary by site, row i uses those of site i.
    """

    nu: float
    translation: Schedule  # a: metres a step, along x and y
    dilation: Schedule  # D: 2 × 2, m²

    @property
    def steady(self) -> bool:
        return self.translation.steady and self.dilation.steady

    def conditions(self, seconds: float, step: int, wind: Wind | None) -> tuple[Floats, Floats]:
        shift = self.translation.at(step) if wind is None else np.array([wind]) * seconds
        return shift, self.dilation.at(step)

    def translation_on(self, grid: Grid, seconds: float, step: int, wind: Wind | None) -> Floats:
        """(1 or sites, 2) a, which lies along the grid's axes. A live wind is turned on to them."""
        metres = self.conditions(seconds, step, wind)[0]
        if wind is None or not grid.projection.on_earth:
            return metres
        return grid.pixels_crossed(metres)[:, ::-1] * grid.spacing * (1, -1)

    def shift(self, grid: Grid, seconds: float, step: int, wind: Wind | None) -> Floats:
        """(1 or sites, 2) rows (downwards) and columns travelled on the move into `step`."""
        metres = self.translation_on(grid, seconds, step, wind)
        return (metres / grid.spacing * (1, -1))[:, ::-1]

    def rows(self, grid: Grid, sites: Ints, shift: Floats, dilation: Floats) -> Floats:
        """H[sites, :]"""
        row, col = grid.site_rows_cols
        shift = np.broadcast_to(shift, (grid.sites, 2))[sites]
        inverse = np.broadcast_to(np.linalg.inv(dilation), (grid.sites, 2, 2))[sites]
        east = (col[sites, None] - col) * grid.spacing[0] - shift[:, :1]
        north = (row - row[sites, None]) * grid.spacing[1] - shift[:, 1:]
        power = inverse[:, 0, :1] * east**2 + inverse[:, 1, 1:] * north**2
        power += 2 * inverse[:, 0, 1:] * east * north
        return self.nu * _bell(power)

    def factors(self, grid: Grid, shift: Floats, dilation: Floats) -> tuple[Floats, Floats] | None:
        """H as the Kronecker product of a matrix over rows and one over columns, if it is one."""
        if len(shift) > 1 or len(dilation) > 1 or dilation[0, 0, 1] != 0:
            return None
        row, col = np.arange(grid.rows), np.arange(grid.cols)
        north = (row - row[:, None]) * grid.spacing[1] - shift[0, 1]
        east = (col[:, None] - col) * grid.spacing[0] - shift[0, 0]
        return self.nu * _bell(north**2 / dilation[0, 1, 1]), _bell(east**2 / dilation[0, 0, 0])


def _bell(power: Floats) -> Floats:
    value = np.exp(-np.minimum(power, 100))
    return np.where(value < NEGLIGIBLE, 0.0, value)


@dataclass(frozen=True, eq=False)
class Modes:
    """H = persistence·I + response·patterns, learned from snapshots. It takes no wind."""

    persistence: float
    response: Floats  # (sites, modes)
    patterns: Floats  # (modes, sites)

    steady = True

    def left(self, columns: Floats) -> Floats:
        return self.persistence * columns + self.response @ (self.patterns @ columns)

    def right(self, rows: Floats) -> Floats:
        return self.persistence * rows + rows @ self.patterns.T @ self.response.T

    def back(self, columns: Floats) -> Floats:
        return self.persistence * columns + self.patterns.T @ (self.response.T @ columns)

    @property
    def radius(self) -> float:
        """The slowest rate at which anything fades."""
        among = self.patterns @ self.response + self.persistence * np.eye(len(self.patterns))
        return float(np.abs(np.linalg.eigvals(among)).max(initial=self.persistence))

    def stable(self) -> "Modes":
        damping = min(1.0, 0.999 / max(self.radius, 1e-9))
        return Modes(self.persistence * damping, self.response * damping, self.patterns)


Dynamics: TypeAlias = Drift | Propagator | Modes
