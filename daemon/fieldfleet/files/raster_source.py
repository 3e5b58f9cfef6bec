"""A raster in a file, whatever its format. A *cell* is one of its pixels; a *pixel* is ours."""

from collections.abc import Callable
from dataclasses import dataclass

from fieldfleet.arrays import Floats
from fieldfleet.model.projection import Projection

_CLOSES_WITHIN = 0.05  # of a cell; coordinates are often stored in single precision
_SEAM_CELLS = 2  # that a raster may lack, and still count as going round the globe


@dataclass(frozen=True, eq=False)
class RasterSource:
    """`locate` takes x and y to a row and a column. Whole numbers are the centres of cells.

    `read` takes slices of frames, rows and columns to an array of those, NaN where missing.
    """

    rows: int
    cols: int
    projection: Projection
    locate: Callable[[Floats, Floats], tuple[Floats, Floats]]
    read: Callable[[slice, slice, slice], Floats]
    middle_x: float  # longitudes are given to `locate` within 180° of this
    cell_width: float | None  # in the CRS's units, if columns are evenly spaced along x
    times: Floats | None = None  # Unix time of each frame, if there are several
    centres: Callable[[], tuple[Floats, Floats]] | None = None  # x and y of all (rows, cols) cells

    @property
    def frames(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def cols_round_globe(self) -> int | None:
        """After how many columns the raster repeats itself, if it does."""
        if not (self.projection.in_degrees and self.cell_width):
            return None
        period = 360 / self.cell_width
        if abs(period - round(period)) > _CLOSES_WITHIN or self.cols < period - _SEAM_CELLS:
            return None
        return round(period)
