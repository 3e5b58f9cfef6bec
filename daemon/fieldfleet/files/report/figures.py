"""The report's pictures, as data URLs."""

import io
from base64 import b64encode
from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np

from fieldfleet.files import map_pictures as maps
from fieldfleet.files.report.contents import Chapter
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import start_of, steps_of
from fieldfleet.wire import words
from fieldfleet.wire.colours import Colours, opacity_of

_WIDTH = 4.9  # inches, at which text can still be read on a phone
_DOTS, _DOTS_OF_A_FRAME = 190, 130  # an inch
_MOSTLY_GAPS = 0.3  # of a period
_ACCENT = "#0b63b6"


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained").subplots()


def _saved(panel: Any) -> str:
    return _as_url(_drawn(panel, _DOTS))


def _drawn(panel: Any, dots: int) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    panel.figure.set_dpi(dots)
    canvas: Any = FigureCanvasAgg(panel.figure)
    canvas.draw()
    return canvas


def _as_url(canvas: Any) -> str:
    from PIL import Image

    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(file := io.BytesIO(), "webp", quality=85, method=2)
    return f"data:image/webp;base64,{b64encode(file.getvalue()).decode()}"


def _map(
    chapter: Chapter,
    pane: maps.Pane,
    tracks: bool = False,
    marks: Sequence[int] = (),
    labels: Sequence[str] = (),
) -> str:
    grid = chapter.model.grid
    maps.show_pane(panel := _figure(maps.pane_size(grid, _WIDTH)), grid, pane)
    if tracks:
        maps.show_tracks(panel, grid, chapter.table.readings)
    maps.show_marks(panel, grid, marks, labels[: len(marks)])
    return _saved(panel)


def still_figures(chapter: Chapter) -> dict[str, str]:
    average, units, ahead = chapter.average, chapter.units, chapter.next_survey
    spots = [each.site for each in chapter.hot_spots]
    share = 100 * chapter.exceedance.share
    _, _, most = Colours.suiting("cividis", np.r_[share, 0, 5])
    label = "% of the time" if len(chapter.frames) > 1 else "% chance"
    numbers = [str(index + 1) for index in range(len(spots))]
    figures = {
        "mean": _map(chapter, maps.estimate_pane(average, units), True, spots, numbers),
        "error": _map(chapter, maps.error_pane(average, units)),
        "over": _map(chapter, maps.Pane(share, label, Colours("cividis", 0, min(most, 100)))),
        "next": _map(
            chapter, maps.error_pane(ahead.before, units), True, ahead.sites, ascii_uppercase
        ),
    }
    return figures | ({"course": _course(chapter)} if len(chapter.frames) > 1 else {})


def _course(chapter: Chapter) -> str:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    (steps, *values), seconds = chapter.course, chapter.model.step_seconds
    times: Any = np.array([start_of(step + 0.5, seconds) for step in steps])
    panel, gaps = _figure((_WIDTH, 3.6)), np.flatnonzero(np.diff(steps) > 1) + 1
    is_dated, label = words.are_dates(times[-1], seconds), "seconds"
    if len(steps) < _MOSTLY_GAPS * (steps[-1] - steps[0]):
        times, is_dated = np.arange(len(steps)) + 0.5, False
        label = f"steps of {words.duration(seconds)}, with the gaps left out"
    if is_dated:
        times, label = times.astype("datetime64[s]"), "UTC"
    if len(gaps) < len(steps) / 4:  # between campaigns nothing was mapped
        times = np.insert(times, gaps, times[gaps])
        values = [np.insert(each, gaps, np.nan) for each in values]
    mean, low, high = values
    panel.fill_between(times, low, high, color=_ACCENT, alpha=0.2, lw=0, label="90% of the area")
    panel.plot(times, mean, color=_ACCENT, linewidth=1.3, label="the area's mean")
    panel.axhline(chapter.exceedance.limit, color="#b3261e", linestyle="--", linewidth=1)
    if is_dated:
        ticks = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_locator(ticks)
        dates = ConciseDateFormatter(ticks)  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_formatter(dates)
    panel.set(xlabel=label, ylabel=maps.plain_text(chapter.units))
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return _saved(panel)


def animation(chapter: Chapter) -> list[str]:
    """One scale serves every frame. A dot is where a node read in that step."""
    grid: Grid = chapter.model.grid
    readings, frames = chapter.table.readings, chapter.frames
    steps = steps_of(readings.time, chapter.model.step_seconds)
    colours = Colours.suiting("viridis", np.concatenate([each.mean for each in frames]))
    panel = _figure(maps.pane_size(grid, _WIDTH))
    image = maps.show_pane(panel, grid, maps.Pane(frames[0].mean, chapter.units, colours))
    (dots,) = panel.plot([], [], "o", color="white", mec="#17202c", mew=0.5)
    canvas, pictures = _drawn(panel, _DOTS_OF_A_FRAME), []
    for frame in frames:
        image.set_data(grid.image(frame.mean))
        image.set_alpha(np.nan_to_num(grid.image(opacity_of(frame, frames))))
        now = readings.where(steps == frame.step)
        last = list({node: row for row, node in enumerate(now.node)}.values())
        dots.set_data(grid.unwrap(now.x[last]), now.y[last])
        dots.set_markersize(4.5 if len(last) < 50 else 2.5)
        panel.redraw_in_frame()  # as the labels and the colour bar stay the same
        pictures.append(_as_url(canvas))
    return pictures
