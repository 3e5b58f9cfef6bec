"""An area, and optionally a stretch of time, as the unit cube that bases are defined on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fieldfleet.arrays import Floats
from fieldfleet.coverage.bases import Basis, parse_basis, pod_basis, tensor_basis
from fieldfleet.errors import InputError
from fieldfleet.model.grid import Grid

_MASK_PROBES = 10_000


@dataclass(frozen=True, eq=False)
class Domain:
    """Axes run down, across, and on in time. An area one pixel wide is a line."""

    area: Grid
    time_side: float | None = None  # the window's length, counting one slice as δ metres

    @cached_property
    def _axes(self) -> list[int]:
        return [axis for axis in (0, 1) if self.area.shape[axis] > 1] or [0, 1]

    @property
    def sides(self) -> tuple[float, ...]:
        space = tuple(self.area.extent[::-1][axis] for axis in self._axes)
        return space if self.time_side is None else (*space, self.time_side)

    def points(self, x: ArrayLike, y: ArrayLike, elapsed: ArrayLike = 1.0) -> Floats:
        """`elapsed` is the share of the window that had passed."""
        index = self.area.row_col(x, y)
        columns = [(index[axis] + 0.5) / self.area.shape[axis] for axis in self._axes]
        if self.time_side is not None:
            columns.append(np.broadcast_to(elapsed, columns[0].shape))
        return np.column_stack(columns)

    def basis(self, text: str, snapshots: Floats | None = None) -> Basis:
        """`snapshots` are (count, sites), for a POD basis."""
        family, order = parse_basis(text)
        area = self.area
        if family == "pod":
            if snapshots is None or self.time_side is not None:
                raise InputError("a pod basis needs snapshots, and cannot have time slices")
            shape = [area.shape[axis] for axis in self._axes]
            return pod_basis(area.image(snapshots).reshape(-1, *shape), order, self.sides)
        basis = tensor_basis(family, order, self.sides)
        if area.mask is None:
            return basis
        x, y = area.centres(area.pixel_of_site[area.lattice(_MASK_PROBES)[0]])
        moments = [1.0] if self.time_side is None else np.linspace(0, 1, 4 * order + 2)
        return basis.on(np.vstack([self.points(x, y, moment) for moment in moments]))
