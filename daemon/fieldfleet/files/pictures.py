"""Pictures for people."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.coverage.analysis import Coverage
from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.files.atomic import output, require_writable
from fieldfleet.learning.fitting import Fit
from fieldfleet.learning.report import variogram
from fieldfleet.model.grid import Grid
from fieldfleet.wire import words

_MOST_DOTS = 30_000


def require_picture(path: Path | None) -> None:
    """So that a slip in the name is refused before the work, and not after it."""
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise InputError(f"{path}: a picture's name ends in .png, .svg, .pdf or .jpg")
    require_writable(path)


@contextmanager
def picture(path: Path, size: tuple[float, float] = (8, 7)) -> Iterator[Any]:
    """A matplotlib figure that is saved when the block ends."""
    from matplotlib.figure import Figure

    require_picture(path)
    figure = Figure(figsize=size, layout="constrained")
    yield figure
    with output(path) as scratch:
        figure.savefig(scratch, dpi=110)


def show_image(panel: Any, grid: Grid, image: Floats, **style: Any) -> Any:
    west, south, east, north = grid.bounds
    aspect = grid.spacing[1] / grid.dy / (grid.spacing[0] / grid.dx)
    _label_axes(panel, grid)
    edges = west, east, south, north
    return panel.imshow(image, extent=edges, aspect=aspect, interpolation="nearest", **style)


def _label_axes(panel: Any, grid: Grid) -> None:
    """With whole coordinates, and never an offset or a power of ten."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    projection = grid.projection
    for axis, name, sides in ((panel.xaxis, "x", "EW"), (panel.yaxis, "y", "NS")):

        def spelt(value: float, _: object, axis: Any = axis, sides: str = sides) -> str:
            ticks = axis.get_majorticklocs()
            fine = 1.001 * (ticks[1] - ticks[0])
            return (
                words.degrees(value, sides, fine)
                if projection.in_degrees
                else words.number(value, fine)
            )

        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
        axis.set_major_formatter(FuncFormatter(spelt))
        if not projection.in_degrees:
            axis.set_label_text(f"{name} (m)" if projection.nominal_metres == 1 else name)
    panel.locator_params(nbins=4)
    panel.tick_params(labelsize=9)


def draw_coverage(path: Path, coverage: Coverage, x: Floats, y: Floats) -> None:
    from matplotlib.colors import ListedColormap

    partition, cells = coverage.partition, coverage.partition.cells
    ages = np.where(partition.wanted, coverage.ages / 60, np.nan)
    holes = np.full(cells.size, np.nan)
    holes[coverage.holes] = 1
    with picture(path) as figure:
        panel, every = figure.subplots(), 1 + len(x) // _MOST_DOTS
        oldest = coverage.window / 60
        shade = show_image(
            panel, cells, ages.reshape(cells.shape), cmap="Blues_r", vmin=-oldest / 2, vmax=oldest
        )
        show_image(panel, cells, holes.reshape(cells.shape), cmap=ListedColormap(["#f5a24b"]))
        dot = float(np.clip(100 / np.sqrt(len(x[::every]) + 1), 0.5, 4))
        panel.plot(cells.unwrap(x[::every]), y[::every], "k.", markersize=dot, alpha=0.5)
        west, south, east, north = partition.area.bounds
        counted = f"{coverage.empty_cells:,} of {coverage.cells:,} cells are empty (orange)"
        panel.set(
            xlim=(west, east), ylim=(south, north), title=f"δ = {partition.delta:,.4g} m: {counted}"
        )
        bar = figure.colorbar(shade, label="minutes since the cell's last reading", shrink=0.7)
        bar.ax.set_ylim(0, oldest)


def draw_errors(path: Path, errors: dict[str, list[list[float]]], units: str) -> None:
    """Each planner's RMSE by seed and step, as its mean and its range over the seeds."""
    with picture(path, (9, 5)) as figure:
        panel = figure.subplots()
        for name, runs in errors.items():
            steps = np.arange(1, len(runs[0]) + 1)
            panel.plot(steps, np.mean(runs, axis=0), label=name)
            panel.fill_between(steps, np.min(runs, axis=0), np.max(runs, axis=0), alpha=0.2)
        panel.set(xlabel="step", ylabel=f"RMSE {units}".replace("$", r"\$"))
        panel.legend()


def draw_map(path: Path, estimate: Estimate, time: str, units: str) -> None:
    from fieldfleet.files.map_pictures import draw_maps

    draw_maps(path, estimate, time, units)


def draw_fit(path: Path, fit: Fit) -> None:
    from scipy.special import ndtri

    with picture(path, (11, 4.5)) as figure:
        figure.suptitle(fit.chosen)
        left, right = figure.subplots(1, 2)
        if fit.samples is not None:
            distance, measured, modelled = variogram(fit.samples, fit.model)
            left.plot(distance / 1000, measured, "o", label="data")
            left.plot(distance / 1000, modelled, label="model")
            left.legend()
        scale = f" of the {fit.model.transform.name}" if fit.model.transform else ""
        left.set(
            title="Variogram", xlabel="distance (km)", ylabel=f"semivariance{scale}", ylim=(0, None)
        )
        claimed = np.linspace(0, 0.995, 60)
        right.plot([0, 1], [0, 1], "k:")
        if fit.chosen in fit.verdicts and len(
            scores := np.sort(np.abs(fit.verdicts[fit.chosen].scores))
        ):
            for label, factor in (("as fitted", 1.0), ("calibrated", fit.model.calibration)):
                held = np.searchsorted(scores, factor * ndtri(0.5 + claimed / 2)) / len(scores)
                right.plot(claimed, held, label=label)
            right.legend()
        right.set(
            title="Intervals, on held-back data",
            xlabel="claimed share",
            ylabel="share that they hold",
        )
