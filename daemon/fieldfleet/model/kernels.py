"""Correlation as a function of distance."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from fieldfleet.arrays import Floats

Family = Literal["exponential", "squared_exponential", "matern", "white", "uniform"]

# Products of smaller numbers become denormal, which slows matrix products many times over.
NEGLIGIBLE = 1e-18
_NEAREST, _LOG_STEP = 1e-9, 0.005  # of the Matérn table


@dataclass(frozen=True)
class Kernel:
    """Covariance `variance` · ρ(d / `range`) at distance d metres, with ρ(1) = 1/e.

    exponential: ρ(h) = exp(−h). squared_exponential: ρ(h) = exp(−h²).
    matern: ρ(h) = 2^(1−ν) (ch)^ν K_ν(ch) / Γ(ν), for `smoothness` ν and the c that gives 1/e.
    white: no correlation between distinct places. uniform: the same value everywhere.

    With `across`, the range holds along `bearing` alone, and `across` at right angles to it.
    Distances are then those between places that have been through `stretched`.
    """

    variance: float
    range: float
    family: Family = "exponential"
    smoothness: float = 1.5
    across: float | None = None  # metres
    bearing: float = 90.0  # degrees clockwise from north

    def stretched(self, points: Floats, east_north: Floats) -> Floats:
        """(..., dims) positions, pulled apart across the bearing so that one range fits all ways.

        `east_north` is (2, dims): the unit vectors that point east and north.
        """
        if self.across is None:
            return points
        angle = math.radians(self.bearing)
        sideways = np.array([math.cos(angle), -math.sin(angle)]) @ east_north
        return np.asarray(
            points + (self.range / self.across - 1) * (points @ sideways)[..., None] * sideways
        )

    def correlation(self, distance: Floats) -> Floats:
        scaled = np.asarray(distance) / self.range
        if self.family == "white":
            return (scaled < 1e-9).astype(float)
        if self.family == "uniform":
            return np.ones(scaled.shape)
        if self.family == "matern":
            value = _matern(scaled * matern_scale(self.smoothness), self.smoothness)
        else:
            power = scaled if self.family == "exponential" else scaled**2
            value = np.exp(-np.minimum(power, 100))
        return np.where(value < NEGLIGIBLE, 0.0, value)

    def between(self, first: Floats, second: Floats) -> Floats:
        """(n, m) covariance between (n, dims) and (m, dims) positions in metres."""
        return self.variance * self.correlation(cdist(first, second))

    def reach(self, correlation: float) -> float:
        """The distance at which the correlation has fallen to the given level."""
        distance = np.linspace(0, 40 * self.range, 4001)
        return float(distance[np.argmax(self.correlation(distance) <= correlation)])


def _matern(scaled: Floats, smoothness: float) -> Floats:
    scaled = np.minimum(scaled, 200)
    if smoothness == 0.5:
        return np.exp(-scaled)
    if smoothness == 1.5:
        return (1 + scaled) * np.exp(-scaled)
    if smoothness == 2.5:
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    place = (np.log(np.maximum(scaled, _NEAREST)) - math.log(_NEAREST)) / _LOG_STEP
    piece = place.astype(np.intp)
    along, value = (place - piece) * _LOG_STEP, np.zeros(scaled.shape)
    for coefficients in _matern_spline(smoothness):
        value = value * along + coefficients.take(piece)
    return np.where(scaled > 0, np.minimum(value, 1), 1.0)


@lru_cache(maxsize=16)
def _matern_spline(smoothness: float) -> Floats:
    """Cubic pieces in the log of distance, good to 1e-10; the Bessel function is very slow."""
    from scipy.interpolate import CubicSpline

    logs = np.arange(math.log(_NEAREST), math.log(210), _LOG_STEP)
    return np.asarray(CubicSpline(logs, _bessel_form(np.exp(logs), smoothness)).c)


def _bessel_form(scaled: Floats, smoothness: float) -> Floats:
    from scipy.special import kv

    factor = 2 ** (1 - smoothness) / math.gamma(smoothness)
    return np.asarray(factor * scaled**smoothness * kv(smoothness, scaled))


@lru_cache(maxsize=64)
def matern_scale(smoothness: float) -> float:
    from scipy.optimize import brentq

    def excess(scale: float) -> float:
        return float(_bessel_form(np.array(scale), smoothness)) - 1 / math.e

    return float(brentq(excess, 1e-6, 50, xtol=1e-14))
