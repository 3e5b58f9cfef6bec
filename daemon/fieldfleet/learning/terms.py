"""The few numbers that describe each layer, and the covariance that they give in space and time.

Under `Drift`, two values of a layer h metres and τ steps apart have covariance

    σ²·exp(−|τ|/memory)·cos(2πτ/period)·(M ∗ N(0, spread·|τ|))(h − wτ)

for the Matérn correlation M. M is a mixture of Gaussians, so its blur has a closed form.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from fieldfleet.arrays import Floats, Ints
from fieldfleet.model.kernels import matern_scale

_DISTANCES = 600  # nodes of the table that correlations are read from
_MIXTURE = np.geomspace(1e-7, 40, 36)
_LAGS = np.r_[np.arange(16.0), np.geomspace(16, 4096, 17)]  # at which a blur is tabulated
_RANGES_TO_ZERO = 25
_FAINTEST = -40.0  # logarithm; below it single precision turns denormal, which is slow


class Stretch(NamedTuple):
    """Anisotropy with no angle to wrap: a squared distance is hᵀ·exp([[−a, −b], [−b, a]])·h."""

    east_over_north: float = 0.0  # a
    diagonal: float = 0.0  # b

    @property
    def ratio(self) -> float:
        """The longest range over the shortest. A term's range is their geometric mean."""
        return math.exp(math.hypot(*self))

    @property
    def bearing(self) -> float:
        """Of the longest range, in degrees clockwise from north."""
        return (90 - math.degrees(math.atan2(self.diagonal, self.east_over_north)) / 2) % 180

    def distance(self, offsets: Floats) -> Floats:
        """Of (dims, ...) offsets, the first two being east and north."""
        squared = (offsets**2).sum(axis=0)
        if any(self):
            size = math.hypot(*self)
            a, b = (each * math.sinh(size) / size for each in self)
            east, north = offsets[:2]
            even = math.cosh(size) - 1
            squared += (even - a) * east**2 + (even + a) * north**2 - 2 * b * east * north
        return np.asarray(np.sqrt(np.maximum(squared, 0)))


@dataclass(frozen=True)
class Term:
    name: str
    variance: float
    memory: float  # steps
    range: float = math.inf  # metres; infinite is the same everywhere
    smoothness: float = 0.5
    period: float | None = None  # steps
    covariate: str | None = None  # the layer is its coefficient
    east: float = 0.0  # metres a step
    north: float = 0.0
    spread: float = 0.0  # m² a step along each axis: 2D·Δt
    east_over_north: float = 0.0  # see `Stretch`
    diagonal: float = 0.0

    @property
    def stretch(self) -> Stretch:
        return Stretch(self.east_over_north, self.diagonal)

    def unstretched(self) -> "Term":
        return replace(self, east_over_north=0.0, diagonal=0.0)

    @property
    def uniform(self) -> bool:
        return math.isinf(self.range)

    @property
    def moves(self) -> bool:
        return self.spread > 0


@lru_cache(maxsize=256)
def _table(reach: float, range_: float, smoothness: float, spread: float) -> tuple[Floats, Floats]:
    """Correlation by lag and distance, flattened, and its step to the next distance."""
    edges = np.r_[0, np.sqrt(_MIXTURE[1:] * _MIXTURE[:-1]), np.inf]
    weights = np.diff(gammainc(smoothness, edges))
    own = 2 * _MIXTURE * (range_ / matern_scale(smoothness)) ** 2
    blurred = own + spread * (_LAGS if spread else _LAGS[:1])[:, None]
    distance = reach * np.linspace(0, 1, _DISTANCES) ** 2
    power = np.maximum(-(distance[:, None] ** 2) / (2 * blurred[:, None]), _FAINTEST / 2)
    table = np.einsum("ldm,lm->ld", np.exp(power), weights * own / blurred).ravel()
    return table.astype(np.float32), np.diff(table, append=0).astype(np.float32)


class Pairs:
    """Pairs of samples. It keeps the factors that it has worked out, as a fit changes one number
    at a time."""

    def __init__(
        self, offsets: Floats, lag: Floats, covariates: Mapping[str, Floats], reach: float
    ) -> None:
        """`offsets` are (dims, ...) metres, and `covariates` the product of the two values."""
        self._offsets, self._lag, self._covariates, self._reach = offsets, lag, covariates, reach
        self._apart = np.abs(lag)
        self._places: dict[object, tuple[Ints, Floats]] = {}
        self._factors: dict[object, Floats] = {}
        self._waves: dict[float, Floats] = {}

    def forget(self) -> None:
        """Drops what depends on the numbers being tried."""
        self._factors.clear()
        kept = ("lags", (0.0, 0.0, self._reach, Stretch()))
        self._places = {key: each for key, each in self._places.items() if key in kept}

    def correlation(self, term: Term) -> Floats:
        correlation = self._in_time(term)
        if not term.uniform:
            correlation = correlation * self._in_space(term)
        if term.covariate is not None:
            correlation = correlation * self._covariates[term.covariate]
        return correlation

    def _in_time(self, term: Term) -> Floats:
        key = term.memory, term.period
        if key not in self._factors:
            kept = np.exp(np.maximum(self._apart * np.float32(-1 / term.memory), _FAINTEST / 2))
            if term.period is not None:
                if term.period not in self._waves:
                    self._waves[term.period] = np.cos(
                        self._apart * np.float32(2 * np.pi / term.period)
                    )
                kept *= self._waves[term.period]
            self._factors[key] = kept
        return self._factors[key]

    def _in_space(self, term: Term) -> Floats:
        key = term.range, term.smoothness, term.east, term.north, term.spread, term.stretch
        if key not in self._factors:
            reach = self._reach_of(term)
            table, slope = _table(reach, term.range, term.smoothness, term.spread)
            node, part = self._place(term, reach)
            if term.moves:
                row, between = self._lag_rows()
                node = node + row
            found = table.take(node, mode="clip") + part * slope.take(node, mode="clip")
            if term.moves:
                later = table.take(node + _DISTANCES) + part * slope.take(node + _DISTANCES)
                found += between * (later - found)
            self._factors[key] = found
        return self._factors[key]

    def _reach_of(self, term: Term) -> float:
        """Of the table. Wind can put pairs any distance apart, so then it must run down to zero."""
        needed = (
            _RANGES_TO_ZERO * term.range / self._reach
            if term.moves
            else math.sqrt(term.stretch.ratio) / 2
        )
        # In coarse steps, so that a nudge seldom changes it.
        return float(self._reach * 4 ** max(math.ceil(math.log(needed, 4)), 0))

    def _place(self, term: Term, reach: float) -> tuple[Ints, Floats]:
        key = term.east, term.north, reach, term.stretch
        if key not in self._places:
            offsets = self._offsets
            if term.moves:
                offsets = offsets.copy()
                offsets[0] -= np.float32(term.east) * self._lag
                offsets[1] -= np.float32(term.north) * self._lag
            place = np.sqrt(term.stretch.distance(offsets) / reach) * (_DISTANCES - 1)
            place = np.minimum(place, _DISTANCES - 1.001)
            node = np.floor(place)
            self._places[key] = node.astype(np.intp), place - node
        return self._places[key]

    def _lag_rows(self) -> tuple[Ints, Floats]:
        if "lags" not in self._places:
            place = np.interp(self._apart, _LAGS, np.arange(len(_LAGS)))
            row = np.minimum(place.astype(np.intp), len(_LAGS) - 2)
            self._places["lags"] = row * _DISTANCES, (place - row).astype(np.float32)
        return self._places["lags"]
