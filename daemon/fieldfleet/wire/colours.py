"""From values to colours, in one way for the page, its tiles and the pictures."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate

_OUTLYING = 0.003  # of the values at each end, that may lie beyond the colours
_FAINTEST = 0.3  # opacity
_CLEAR_FROM = 0.3  # of `Estimate.knowledge`


def round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(each * decade for each in (5, 2, 1) if each * decade <= value * (1 + 1e-9))


def rounded_out(low: float, high: float) -> tuple[float, float]:
    if high - low <= 1e-9 * max(abs(low), abs(high), 1e-200):
        room = abs(low) / 20 or 1.0
        low, high = low - room if low else 0.0, high + room
    tick = round_below((high - low) / 8)
    ends = math.floor(low / tick + 1e-6) * tick, math.ceil(high / tick - 1e-6) * tick
    return float(f"{ends[0]:.12g}"), float(f"{ends[1]:.12g}")


def span_of(values: Floats) -> tuple[float, float]:
    """Of nearly all of them; or of all, if the rest are just one value."""
    low, high = np.quantile(values, [_OUTLYING, 1 - _OUTLYING]).tolist()
    return (low, high) if high > low else (float(values.min()), float(values.max()))


class Colours(NamedTuple):
    """The ramps are matplotlib's, and rise steadily in lightness for those who see no colour."""

    ramp: str
    low: float
    high: float

    @classmethod
    def suiting(cls, ramp: str, values: Floats) -> Self:
        return cls(ramp, *rounded_out(*span_of(values)))

    def of(self, values: Floats, opacity: Floats | float = 1.0) -> NDArray[np.uint8]:
        """(n, 4) red, green, blue and alpha. NaN is transparent."""
        share = np.nan_to_num(np.clip((values - self.low) / (self.high - self.low), 0, 1))
        colours = _table(self.ramp)[np.rint(255 * share).astype(np.int64)]
        colours[:, 3] = np.where(np.isnan(values), 0, np.rint(255 * np.nan_to_num(opacity)))
        return np.asarray(colours)

    def stops(self, count: int = 9) -> list[str]:
        """As CSS, for a legend."""
        table = _table(self.ramp)[np.linspace(0, 255, count).astype(int), :3]
        return [f"#{each.tobytes().hex()}" for each in table]


@cache
def _table(ramp: str) -> NDArray[np.uint8]:
    from matplotlib import colormaps

    return np.asarray(colormaps[ramp](np.linspace(0, 1, 256), bytes=True))


def opacity_of(estimate: Estimate, among: Sequence[Estimate] = ()) -> Floats:
    """Low where the map is little better than a guess."""
    clarity: Floats = np.minimum(estimate.knowledge(among) / _CLEAR_FROM, 1)
    return _FAINTEST + (1 - _FAINTEST) * clarity
