"""How much memory a belief needs, known before any of it is allocated."""

from dataclasses import dataclass

from fieldfleet.errors import InputError
from fieldfleet.model.field import FieldModel

# The prior, Q, the estimate, its prediction, one being built, and two kept for late readings.
_DENSE_MATRICES = 7


def spell_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e3:.0f} kB"


@dataclass(frozen=True)
class Sizing:
    belief_bytes: int  # one belief
    working_bytes: int  # all that a step needs

    @classmethod
    def of(cls, model: FieldModel) -> "Sizing":
        matrix = 8 * model.grid.sites**2
        return cls(matrix, _DENSE_MATRICES * matrix)

    def require(self, model: FieldModel, available: int) -> None:
        if self.working_bytes > available:
            grid = model.grid
            raise InputError(
                f"the grid has {grid.rows:,} × {grid.cols:,} pixels, {grid.sites:,} of them in the "
                f"area, and needs {spell_bytes(self.working_bytes)} of memory; this machine has "
                f"{spell_bytes(available)}. Choose a larger area.pixel or a smaller area"
            )
