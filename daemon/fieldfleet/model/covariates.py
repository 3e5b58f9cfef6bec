"""What users know already: elevation, depth, distance to a road, a forecast."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.model.readings import steps_of


@dataclass(frozen=True, eq=False)
class Covariate:
    """A known quantity at each site. Between two frames it is interpolated."""

    name: str
    frames: Floats  # (times, sites), all finite
    times: Floats | None = None  # Unix time of each frame, rising; None if there is one frame

    @cached_property
    def usual(self) -> Floats:
        """(sites,) the mean over time."""
        return np.asarray(self.frames.mean(axis=0))

    def covers(self, time: Floats | float) -> Bools:
        """The first and last frames each hold for one more interval."""
        if self.times is None:
            return np.ones(np.shape(time), bool)
        earliest = 2 * self.times[0] - self.times[1]
        latest = 2 * self.times[-1] - self.times[-2]
        return np.asarray((earliest <= np.asarray(time)) & (np.asarray(time) <= latest))

    def at(self, time: Floats | float, sites: Ints) -> Floats:
        """At one time, or at one for each site. The usual value stands in where none is known."""
        if self.times is None:
            return np.asarray(self.frames[0, sites])
        place = np.interp(time, self.times, np.arange(len(self.times)))
        before = np.minimum(np.asarray(place).astype(int), len(self.times) - 2)
        share = place - before
        value = (1 - share) * self.frames[before, sites] + share * self.frames[before + 1, sites]
        return np.where(self.covers(time), value, self.usual[sites])

    def by_step(self, step_seconds: float) -> "Covariate":
        """A frame belongs to the step that it falls in, as a reading does; several are averaged."""
        if self.times is None:
            return self
        steps, starts, counts = np.unique(
            steps_of(self.times, step_seconds), return_index=True, return_counts=True
        )
        frames = np.add.reduceat(self.frames, starts) / counts[:, None]
        if len(steps) == 1:
            return replace(self, frames=frames, times=None)
        return replace(self, frames=frames, times=(steps + 0.5) * step_seconds)

    def on_sites(self, sites: Ints) -> "Covariate":
        return replace(self, frames=self.frames[:, sites])
