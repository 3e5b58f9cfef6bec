"""How fast a robot really goes, over the speed that it states."""

from dataclasses import dataclass

from fieldfleet.engine.passage import Progress

_SLOWEST, _FASTEST = 0.2, 2.0
_AS_STATED = 0.97, 1.15  # within which GPS error could explain it
_MEMORY, _FIRST_GUESS = 8.0, 0.3  # steps of evidence
_SHORTEST_RUN = 0.25  # steps; over less, a jump of the fix would look like speed
_MOVING = 0.05
_IN_HAND = 0.97  # of a learned speed, so that the robot arrives before the step ends


@dataclass
class Pace:
    ratio: float = 1.0
    steps: float = _FIRST_GUESS

    @property
    def factor(self) -> float:
        if _AS_STATED[0] <= self.ratio <= _AS_STATED[1]:
            return 1.0
        return _IN_HAND * min(max(self.ratio, _SLOWEST), _FASTEST)

    def note(
        self, progress: Progress, stated: float, earlier: float, now: float, step: float
    ) -> bool:
        """`earlier` is the time of the report before. False if it came impossibly fast."""
        under_way, between = now - max(earlier, progress.since), now - earlier
        if between <= 0 or under_way <= 0 or progress.gained > _FASTEST * stated * under_way:
            self._at_least(1.0, _SHORTEST_RUN)
            return not progress.arrived or progress.gained <= _FASTEST * stated * (
                now - progress.since
            )
        ratio = progress.gained / (stated * under_way)
        if not progress.arrived or (now - progress.since > step and earlier <= progress.since):
            if ratio > _MOVING:
                self._add(ratio, under_way / step)
        else:
            # It may have waited at the end, so this is only a bound.
            sure = progress.gained / (stated * between) if between > _SHORTEST_RUN * step else 0
            self._at_least(max(min(ratio, 1.0), sure), under_way / step)
        return True

    def _at_least(self, ratio: float, steps: float) -> None:
        if ratio > self.ratio:
            self._add(ratio, steps)

    def _add(self, ratio: float, steps: float) -> None:
        self.ratio += (ratio - self.ratio) * steps / (self.steps + steps)
        self.steps = min(self.steps + steps, _MEMORY)
