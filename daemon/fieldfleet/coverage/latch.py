"""An alarm that does not flap."""

from dataclasses import dataclass


@dataclass
class Latch:
    """Changes only after `steps` steps in a row that call for it."""

    steps: int
    on: bool = False
    _against: int = 0

    def remembered(self) -> tuple[bool, int]:
        return self.on, self._against

    def see(self, raised: bool, cleared: bool) -> bool:
        self._against = self._against + 1 if (cleared if self.on else raised) else 0
        if self._against >= self.steps:
            self.on, self._against = not self.on, 0
        return self.on
