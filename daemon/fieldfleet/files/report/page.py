"""The report as HTML that needs no other file."""

from collections.abc import Sequence
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np

from fieldfleet.files.atomic import output
from fieldfleet.files.report import figures
from fieldfleet.files.report.contents import Chapter
from fieldfleet.files.report.plain_words import describe
from fieldfleet.model.readings import start_of
from fieldfleet.wire import words

_PARTS = ("page.html", "page.css", "page.js")
_PRINTED_FRAMES = 6
_FEWEST_TO_JUDGE = 30  # hidden readings
_HONEST = 0.85, 0.95  # shares that 90% intervals may hold, without a remark


def write_report(path: Path, title: str, sources: Sequence[str], chapters: list[Chapter]) -> None:
    import jinja2

    templates = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters |= {"percent": _percent, "count": "{:,}".format}
    own = {name: (files(__package__) / name).read_text("utf-8") for name in _PARTS}
    page = templates.from_string(own["page.html"]).render(
        title=title,
        sources=sources,
        chapters=list(map(_view, chapters)),
        style=own["page.css"],
        script=own["page.js"],
        version=version("fieldfleet"),
        honest=_HONEST,
        fewest_to_judge=_FEWEST_TO_JUDGE,
    )
    with output(path) as scratch:
        scratch.write_text(page, "utf-8")


def _percent(share: float) -> str:
    if 0.995 <= share < 1:
        return "over 99%"
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"


def _view(chapter: Chapter) -> dict[str, Any]:
    model, readings, average = chapter.model, chapter.table.readings, chapter.average
    grid, seconds, steps = model.grid, model.step_seconds, chapter.course.steps
    fine = float(np.median(average.std)) / 3
    is_over_time = len(steps) > 1

    def value(number: float) -> str:
        return words.number(number, fine)

    frames = [
        {"picture": picture, "time": words.moment(start_of(each.step, seconds), seconds)}
        for picture, each in zip(
            figures.animation(chapter) if is_over_time else (), chapter.frames, strict=False
        )
    ]
    span = (steps[-1] - steps[0] + 1) * seconds if is_over_time else 0
    return {
        **vars(chapter),
        "value": value,
        "figure": words.rough,
        "unit": f" {chapter.units}" if chapter.units else "",
        "place": lambda site: words.place(grid, site),
        "over_time": is_over_time,
        "period": words.period(steps[0], steps[-1], seconds) if chapter.table.timed else None,
        "surveyed": words.surveyed(steps, seconds) or "the whole period",
        "limit": f"{chapter.exceedance.limit:,.6g}".replace("-", "−"),
        "passing": float(np.mean(readings.value > chapter.exceedance.limit)),
        "nodes": len(set(readings.node)),
        "area": " by ".join(words.length(each) for each in grid.extent),
        "pixel": words.length(max(grid.spacing)),
        "step": words.duration(seconds),
        "crs": grid.projection.name if grid.projection.on_earth else "plain metres",
        "figures": figures.still_figures(chapter),
        "animation": frames,
        "printed": set(np.linspace(0, len(frames) - 1, _PRINTED_FRAMES).astype(int).tolist()),
        "in_words": describe(model, chapter.units, span),
        "letters": ascii_uppercase,
        "methods": _methods(chapter.validation),
    }


def _methods(validation: dict[str, Any] | None) -> list[dict[str, Any]]:
    """The best first."""
    if validation is None:
        return []
    errors = {"this map": validation["rmse"], **validation["baselines"]}
    worst = max(errors.values()) or 1.0
    return [
        {"name": name, "rmse": words.number(error, worst / 200), "share": error / worst}
        for name, error in sorted(errors.items(), key=lambda each: each[1])
    ]
