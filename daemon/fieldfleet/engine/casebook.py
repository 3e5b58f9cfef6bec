"""Which nodes' readings were left out of a run, when and why."""

from dataclasses import dataclass, replace

from fieldfleet.engine.estimator import Estimator

CAUSES = {
    "suspect": "far from the other nodes' readings, and none could confirm or deny it",
    "stuck": "the same value again and again, while the field changed",
    "drifting": "other nodes read otherwise at the same place",
    "scale": "other nodes read several times more or less at the same place",
    "impossible": "a device's error code, or a value 100,000 standard deviations out",
    "spike": "one sample, which the node's own before and after it at that place contradict",
    "declared": "an operator declared it bad",
}


@dataclass(frozen=True)
class Case:
    node: str
    reason: str  # a key of `CAUSES`
    first: int  # steps
    last: int
    readings: int


class Casebook:
    def __init__(self) -> None:
        self._cases: dict[tuple[str, str], Case] = {}

    def note(self, state: Estimator) -> None:
        """After each step."""
        for key, count in state.left_out.items():
            case = self._cases.get(key) or Case(*key, state.step, state.step, 0)
            self._cases[key] = replace(case, last=state.step, readings=case.readings + count)

    def merge(self, other: "Casebook") -> None:
        """Of another run through the same readings: the larger of two cases stands."""
        for key, case in other._cases.items():
            if key not in self._cases or case.readings > self._cases[key].readings:
                self._cases[key] = case

    def cases(self) -> list[Case]:
        return sorted(self._cases.values(), key=lambda case: (-case.readings, case.node))
