"""Vessels and their late or lost messages, through a step in slices, and the judging of tracks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fieldfleet.arrays import Floats
from fieldfleet.engine.events import Target
from fieldfleet.planning.waters import Waters
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.vessel import Vessel

SLICES = 20  # of a step; messages come and go between them


class Post:
    """One way of one node's link. It keeps the order, as a connection does."""

    def __init__(self, settings: SimSettings, rng: np.random.Generator) -> None:
        self._latency, self._rng = settings.latency, rng
        self._queue: list[tuple[float, Any]] = []

    def send(self, now: float, message: Any) -> None:
        due = now + self._rng.uniform(0, self._latency)
        self._queue.append((max(due, self._queue[-1][0]) if self._queue else due, message))

    def arrived(self, now: float) -> list[tuple[float, Any]]:
        """And when each did."""
        count = sum(due <= now for due, _ in self._queue)
        arrived, self._queue = self._queue[:count], self._queue[count:]
        return arrived


@dataclass
class Logbook:
    """What the vessels really did."""

    aground: float = 0.0  # metres driven on land or in a zone
    under_way: float = 0.0  # seconds, of those in which they were
    wanted: float = 0.0
    closest: float = np.inf  # metres between two of them
    on_track: Callable[[Floats], object] = len  # is given the places of each track that is judged

    def judge(self, vessels: Sequence[Vessel], waters: Waters) -> None:
        """Their tracks since the last call."""
        for vessel in vessels:
            if len(vessel.track) > 1:
                self.aground += waters.length_aground(track := np.array(vessel.track))
                self.on_track(track)
            vessel.track = [vessel.place]

    def note(self, vessels: Sequence[Vessel], states: Mapping[str, Target], seconds: float) -> None:
        """After a slice."""
        for vessel in vessels:
            target = states.get(vessel.name)
            if target is not None and target.state in ("active", "silent", "stuck"):
                self.under_way += vessel.seconds_under_way
                self.wanted += seconds
            vessel.seconds_under_way = 0.0
        points = [each.roads.waters.metres(each.place) for each in vessels]
        if len(points) > 1:
            self.closest = min(self.closest, shapely.minimum_clearance(shapely.multipoints(points)))

    def report(self) -> dict[str, float | None]:
        share = self.under_way / self.wanted if self.wanted else None
        closest = self.closest if np.isfinite(self.closest) else None
        return {"aground": self.aground, "under_way": share, "closest": closest}
