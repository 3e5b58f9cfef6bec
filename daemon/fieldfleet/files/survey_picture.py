"""A planned survey beside a lawnmower, each over the error that it would leave."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.files.pictures import picture, show_image
from fieldfleet.model.grid import Grid

_COLOURS = ("#0b4f9e", "#00795c", "#5b2a86", "#222222")


class Panel(NamedTuple):
    title: str
    routes: list[Floats]  # (n, 2) x and y
    std: Floats  # (sites,) of the error to expect
    rmse: float  # weighted by importance


def draw_survey(
    path: Path, grid: Grid, panels: Sequence[Panel], fence: Any, importance: Floats, units: str
) -> None:
    label, highest = units.replace("$", r"\$"), max(float(each.std.max()) for each in panels)
    west, south, east, north = grid.bounds
    with picture(path, (13, 6)) as figure:
        axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
        for axis, panel in zip(axes, panels, strict=True):
            image = grid.image(panel.std)
            shade = show_image(axis, grid, image, cmap="YlOrRd", vmin=0, vmax=highest)
            for ring in (fence.exterior, *fence.interiors):
                axis.plot(*ring.xy, color="grey", linewidth=1)
            if np.ptp(importance) and min(grid.shape) > 1:
                axis.contour(
                    np.nan_to_num(grid.image(importance), nan=importance.min()),
                    [(importance.min() + importance.max()) / 2],
                    extent=(west, east, south, north),
                    origin="upper",
                    colors="black",
                    linestyles="dashed",
                    linewidths=1,
                )
            for index, route in enumerate(panel.routes):
                axis.plot(*route.T, color=_COLOURS[index % len(_COLOURS)], linewidth=1.4)
            axis.plot(*panel.routes[0][0], "k^", markersize=9, label="start and end")
            axis.set_title(f"{panel.title}: error {panel.rmse:.3g} {label}")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center")
        figure.colorbar(shade, ax=axes, label=f"error to expect {label}", shrink=0.8)
