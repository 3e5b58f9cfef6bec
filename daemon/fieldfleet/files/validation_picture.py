"""A cross-validation at a glance."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from fieldfleet.engine.crossvalidation import OURS, Answers, Validation
from fieldfleet.files.pictures import picture, show_image
from fieldfleet.model.grid import Grid

_MOST_DOTS = 6000
_MAP_CELLS = 600


def draw_validation(path: Path, found: Validation, grid: Grid, units: str) -> None:
    kinds = {"left out": found.left_out}
    if found.silent is not None:
        kinds["fell silent"] = found.silent
    unit = f" ({units})".replace("$", r"\$") if units else ""
    with picture(path, (12, 9)) as figure:
        (methods, intervals), (scatter, places) = figure.subplots(2, 2)
        _methods(methods, kinds, unit)
        _intervals(intervals, kinds)
        _scatter(scatter, kinds, unit)
        figure.colorbar(
            _places(places, found.left_out, grid), label=f"map less reading{unit}", shrink=0.8
        )


def _methods(panel: Any, kinds: dict[str, Answers], unit: str) -> None:
    for index, (kind, answers) in enumerate(kinds.items()):
        summary, height = answers.summary(), 0.8 / len(kinds)
        errors = {OURS: summary["rmse"], **summary["baselines"]}
        rows = np.arange(len(errors))
        bars = panel.barh(
            rows + height * (index + 0.5) - 0.4, list(errors.values()), height, label=kind
        )
        panel.bar_label(bars, fmt="%.3g", padding=2)
        panel.set_yticks(rows, [name.replace(" plus ", "\nplus ") for name in errors])
    panel.set(title="Error, beside the simple methods", xlabel=f"RMSE{unit}")
    panel.margins(x=0.3)
    panel.invert_yaxis()
    panel.legend()


def _intervals(panel: Any, kinds: dict[str, Answers]) -> None:
    claimed = np.linspace(0, 0.995, 60)
    for kind, answers in kinds.items():
        scores = np.sort(np.abs(answers.score))
        held = np.searchsorted(scores, ndtri(0.5 + claimed / 2)) / len(scores)
        panel.plot(claimed, held, label=f"{kind}: {answers.summary()['coverage90']:.0%} at 90%")
    panel.plot([0, 1], [0, 1], "k:")
    panel.set(
        title="Intervals: below the line is too sure",
        xlabel="claimed share",
        ylabel="share that they hold",
    )
    panel.legend()


def _scatter(panel: Any, kinds: dict[str, Answers], unit: str) -> None:
    for kind, answers in kinds.items():
        some = np.s_[:: 1 + len(answers.value) // _MOST_DOTS]
        panel.plot(
            answers.value[some],
            answers.guesses[OURS][some],
            ".",
            markersize=3,
            alpha=0.4,
            label=kind,
        )
    middle = float(np.median(kinds["left out"].value))
    panel.axline((middle, middle), slope=1, color="k", linestyle=":")
    panel.set(title="Hidden readings", xlabel=f"reading{unit}", ylabel=f"map{unit}")
    panel.legend(markerscale=4)


def _places(panel: Any, answers: Answers, grid: Grid) -> Any:
    """A dot for each block of the area in which readings were left out."""
    block = grid.blocks(_MAP_CELLS)[grid.site_at(answers.x, answers.y)]
    group = np.unique(block, return_inverse=True)[1]
    columns = grid.unwrap(answers.x), answers.y, answers.guesses[OURS] - answers.value
    x, y, bias = (np.bincount(group, each) / np.bincount(group) for each in columns)
    show_image(panel, grid, grid.image(np.zeros(grid.sites)), cmap="Greys", vmin=-1, vmax=15)
    reach = float(np.quantile(np.abs(bias), 0.98)) or 1.0
    panel.set_title("Bias where readings were left out")
    return panel.scatter(
        x, y, c=bias, cmap="RdBu_r", vmin=-reach, vmax=reach, edgecolors="grey", linewidths=0.5
    )
