"""Maps for people: with units, tracks, a scale and plain labels."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.pictures import picture, show_image
from fieldfleet.model.grid import Grid
from fieldfleet.model.quantities import by_quantity
from fieldfleet.model.readings import Readings
from fieldfleet.wire.colours import Colours, opacity_of, round_below

_MOST_POINTS = 60_000
_LONGEST_LEG = 0.2  # of the area's width; a longer jump is not drawn as a way
_LONGEST_PAUSE = 20  # times a node's usual one, likewise
_INK = "#17202c"


class Pane(NamedTuple):
    values: Floats  # by site
    label: str  # of its colours
    colours: Colours
    opacity: Floats | None = None


def plain_text(text: str) -> str:
    """So that matplotlib does not take it for a formula."""
    return text.replace("$", r"\$")


def estimate_pane(estimate: Estimate, units: str) -> Pane:
    return Pane(
        estimate.mean, units, Colours.suiting("viridis", estimate.mean), opacity_of(estimate)
    )


def error_pane(estimate: Estimate, units: str) -> Pane:
    return Pane(estimate.std, units, Colours.suiting("magma", estimate.std))


def pane_size(grid: Grid, width: float) -> tuple[float, float]:
    """In inches, with its labels and its colour bar."""
    shape = grid.rows * grid.spacing[1] / (grid.cols * grid.spacing[0])
    return width, float(np.clip(shape, 0.3, 1.15)) * (width - 0.8) + 1.2


def show_pane(panel: Any, grid: Grid, pane: Pane) -> Any:
    ramp, low, high = pane.colours
    opacity = None if pane.opacity is None else np.nan_to_num(grid.image(pane.opacity))
    image = show_image(
        panel, grid, grid.image(pane.values), cmap=ramp, vmin=low, vmax=high, alpha=opacity
    )
    beyond = {(True, True): "both", (True, False): "min", (False, True): "max"}
    ends = beyond.get((bool(pane.values.min() < low), bool(pane.values.max() > high)), "neither")
    bar = panel.figure.colorbar(
        image, ax=panel, location="bottom", shrink=0.8, aspect=35, pad=0.02, extend=ends
    )
    bar.solids.set_alpha(1)
    bar.set_label(plain_text(pane.label))
    bar.ax.ticklabel_format(useOffset=False)
    panel.autoscale(False)
    _show_scale(panel, grid)
    return image


def _show_scale(panel: Any, grid: Grid) -> None:
    width = grid.cols * grid.spacing[0]
    metres = round_below(width / 4)
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    line = {"transform": panel.transAxes, "path_effects": _halo(4), "color": _INK, "zorder": 5}
    panel.plot([0.04, 0.04 + metres / width], [0.04, 0.04], linewidth=2, **line)
    _write(panel, label, (0.04, 0.04), (0, 5), "axes fraction")
    if grid.projection.on_earth:
        east, north = grid.projection.ground_axes(*grid.centre)[1]
        way = 18 * np.array([east, north]) / math.hypot(east, north) if east else (0, 18)
        arrow = {"arrowstyle": "-|>", "color": _INK, "path_effects": _halo(3)}
        _write(panel, "N", (0.95, 0.97), tuple(-1.5 * np.array(way)), "axes fraction", arrow)


def _halo(width: float) -> list[Any]:
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white")]


def _write(
    panel: Any, text: str, at: Any, offset: Any, frame: str, arrow: Any | None = None
) -> None:
    panel.annotate(
        text,
        at,
        offset,
        frame,
        "offset points",
        arrow,
        ha="center" if arrow else "left",
        color=_INK,
        fontsize=9,
        path_effects=_halo(2.5),
        zorder=6,
    )


def show_tracks(panel: Any, grid: Grid, readings: Readings) -> None:
    """A line where a node went, and a dot where one stood."""
    readings = readings.where(np.lexsort((readings.time, readings.node.astype(str))))
    if len(readings.time) > _MOST_POINTS:
        readings = readings.where(
            np.arange(0, len(readings.time), 1 + len(readings.time) // _MOST_POINTS)
        )
    x, y, pauses = grid.unwrap(readings.x), readings.y, np.diff(readings.time)
    legs = np.linalg.norm(np.diff(grid.projection.points(x, y), axis=0), axis=1)
    same = (readings.node[1:] == readings.node[:-1]) & (pauses > 0)
    usual = np.median(pauses[same]) if same.any() else 0.0
    joined = same & (legs < _LONGEST_LEG * max(grid.extent)) & (pauses <= _LONGEST_PAUSE * usual)
    breaks = np.flatnonzero(~joined) + 1
    ways = np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)
    # Light on dark, so that they show on any colour.
    panel.plot(*ways, color=_INK, linewidth=1.3, alpha=0.55)
    panel.plot(*ways, color="white", linewidth=0.55)
    moved = np.r_[False, joined & (legs > 0)] | np.r_[joined & (legs > 0), False]
    way = np.cumsum(np.r_[False, ~joined])[: len(x)]
    still = np.unique(np.array([x, y])[:, ~np.isin(way, way[moved[: len(x)]])], axis=1)
    size = float(np.clip(45 / math.sqrt(still.shape[1] + 1), 1.2, 5))
    panel.plot(*still, "o", markersize=size, color="white", mec=_INK, mew=size / 6)


def show_marks(panel: Any, grid: Grid, sites: Sequence[int], labels: Sequence[str]) -> None:
    ring = {"boxstyle": "circle,pad=0.22", "facecolor": "white", "edgecolor": _INK}
    for site, label in zip(sites, labels, strict=True):
        x, y = grid.centres(grid.pixel_of_site[site])
        panel.text(x, y, label, ha="center", va="center", fontsize=8, bbox=ring, zorder=7)


def draw_maps(
    path: Path,
    estimates: Estimate | Mapping[str, Estimate],
    title: str,
    units: str | Mapping[str, str],
    tracks: Mapping[str, Readings] | None = None,
) -> None:
    """The estimate and its error side by side, in a row for each quantity."""
    each = by_quantity(estimates)
    grid = next(iter(each.values())).grid
    width, height = pane_size(grid, 6)
    with picture(path, (2 * width, 0.5 + height * len(each))) as figure:
        figure.suptitle(plain_text(title))
        rows = figure.subplots(len(each), 2, squeeze=False)
        for (name, estimate), panels in zip(each.items(), rows, strict=True):
            unit = by_quantity(units)[name]
            panes = {
                "estimate, faded where it is little better than a guess": estimate_pane,
                "uncertainty, one standard deviation": error_pane,
            }
            for panel, (heading, pane) in zip(panels, panes.items(), strict=True):
                show_pane(panel, grid, pane(estimate, unit))
                panel.set_title(f"{name}: {heading}" if name else heading.capitalize(), fontsize=11)
            if tracks is not None and name in tracks:
                show_tracks(panels[0], grid, tracks[name])
