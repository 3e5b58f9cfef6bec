"""From recordings to the chapters of their report."""

import multiprocessing
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.hot_spots import hot_spots
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.files.report.contents import Chapter, Course, Exceedance, NextSurvey
from fieldfleet.files.table import OUTSIDE_THE_AREA, Table
from fieldfleet.learning.from_readings import ONE_STEP
from fieldfleet.planning.placement import Placer, search_for
from fieldfleet.planning.planners import solve
from fieldfleet.service.config import Config
from fieldfleet.service.hindsight import Advance, Hindsight
from fieldfleet.service.quantity_recordings import Recordings, about, all_in_one
from fieldfleet.service.recordings import Recording
from fieldfleet.wire import words
from fieldfleet.wire.encode import places

_FRAMES = 48
_HOT_SPOTS = _NEXT_PLACES = 5
_MARGIN, _LEAST_MARGIN = 0.03, 1.5  # round the readings: of the area's side, and in pixels
_HIGH = 0.9  # the quantile of the readings that stands in for a limit

Validations = dict[str, dict[str, Any] | None]


def where_surveyed(tables: Mapping[str, Table], config: Config) -> Recordings:
    """With no area of its own, the map keeps to the readings' hull, beyond which it would guess."""
    import shapely

    whole = Recordings.of(tables, config)
    for name, table in whole.tables.items():
        _require_something_to_map(name, table)
    if config.has_an_area:
        return whole
    grid, readings = whole.grid, all_in_one(whole.tables).readings
    read = np.unique(grid.site_at(readings.x, readings.y))
    places = np.column_stack(grid.site_rows_cols)
    hull = shapely.multipoints(places[read]).convex_hull
    surveyed = hull.buffer(max(_MARGIN * max(grid.shape), _LEAST_MARGIN))
    inside = grid.image(shapely.contains_xy(surveyed, *places.T) * 1.0) == 1
    return replace(whole, grid=grid.masked(inside))


def _require_something_to_map(quantity: str, table: Table) -> None:
    own = table.readings
    if not np.ptp(own.value):
        cause = f"every reading is {own.value[0]:g}, so there is nothing to map"
    elif not (np.ptp(own.x) or np.ptp(own.y)):
        cause = "every reading is from one place, and a map needs several"
    else:
        return
    raise InputError(f"{table.path}: {about(quantity, cause)}")


def chapters_of(
    recordings: Recordings,
    limits: Mapping[str, float],
    folds: int,
    progress: Callable[[str], object] = str,
) -> dict[str, Chapter]:
    """`limits` take the place of the config's."""
    # The validation fits in every fold, which takes long, so it gets a process of its own.
    with multiprocessing.get_context("spawn").Pool(1) as pool, ExitStack() as one_core:
        validations = pool.apply_async(_validated, (recordings, folds))
        one_core.enter_context(single_thread())

        def advance() -> None:
            progress("mapping")
            if validations.ready():
                one_core.close()

        models, notes = recordings.models(progress)
        casebooks, last = {name: Casebook() for name in models}, dict[str, Estimator]()

        def states() -> Iterator[dict[str, Estimator]]:
            for each in recordings.states(models, casebooks):
                last.update(each)
                yield each

        with Hindsight(models, recordings.config.belief.patterns) as hindsight:
            hindsight.look_back(states(), advance=advance)
            parts = {
                name: _mapped(hindsight, name, recording, limits.get(name), last[name], advance)
                for name, recording in recordings.each.items()
            }
            notes = [e for e in notes if not e.endswith(ONE_STEP)]  # which a report has no use for
            notes = recordings.notes() + notes + hindsight.notes() + hindsight.notes_on_a_mean()
        progress("validating")
        checks = validations.get()
    return {
        name: Chapter(
            title=recording.config.map.name or table.label or table.columns["value"],
            units=recordings.units[name],
            table=table,
            model=models[name],
            doubted=_doubts(recording, casebooks[name]),
            validation=checks[name],
            notes=[*table.notes, *_on_strays(table, recording.config), *notes],
            **parts[name],
        )
        for (name, recording), table in zip(
            recordings.each.items(), recordings.tables.values(), strict=True
        )
    }


def _on_strays(table: Table, config: Config) -> list[str]:
    if config.has_an_area or (strays := table.skipped.get(OUTSIDE_THE_AREA)) is None:
        return []
    return [
        f"{strays.count:,} of the readings lie far from the rest, and were left off the map; a "
        "config with its own [area] keeps them"
    ]


def _validated(recordings: Recordings, folds: int) -> Validations:
    found: Validations = dict.fromkeys(recordings.each)
    with single_thread():
        for name, recording in recordings.each.items():
            try:
                found[name] = recording.about(recording.validate(folds))
            except InputError:
                continue  # there is too little to hide, which the report says
    return found


def _mapped(
    hindsight: Hindsight,
    name: str,
    recording: Recording,
    limit: float | None,
    last: Estimator,
    advance: Advance,
) -> dict[str, Any]:
    steps, threshold = hindsight.steps, recording.config.threshold
    if limit is None and threshold is not None:
        limit = threshold.limit
    level = _high_level(recording) if limit is None else limit
    shown = {steps[index] for index in np.linspace(0, len(steps) - 1, _FRAMES).round().astype(int)}
    over, frames, course = np.zeros(recording.grid.sites), [], []
    for step in steps:
        estimate = hindsight.at(name, step)
        over += estimate.chance_above(level) / len(steps)
        course.append((estimate.mean.mean(), *np.quantile(estimate.mean, [0.05, 0.95])))
        if step in shown:
            frames.append(estimate)
    average = hindsight.average(name, advance)
    return {
        "average": average,
        "frames": frames,
        "course": Course(steps, *np.transpose(course)),
        "exceedance": Exceedance(level, limit is not None, over),
        "hot_spots": hot_spots(average, _HOT_SPOTS),
        "next_survey": _next_survey(recording.config, last),
    }


def _high_level(recording: Recording) -> float:
    values = recording.readings.value
    fine = float(np.subtract(*np.quantile(values, [_HIGH, 1 - _HIGH]))) / 5 or 1.0
    return round(float(np.quantile(values, _HIGH)), -int(np.floor(np.log10(fine))))


def _next_survey(config: Config, known: Estimator) -> NextSurvey:
    """Beside the last step's readings. A step later, the best would be to repeat some of them."""
    terrain, settings = config.build_terrain(known.model.grid), config.planning.without_threshold()
    terrain = replace(terrain, importance=terrain.importance * known.error_weights())
    placer = Placer(known.belief, terrain, settings, search_for(settings, 0))
    sites, noise = placer.candidates(_NEXT_PLACES), known.model.noise_variance
    problem = placer.problem(sites, np.full(_NEXT_PLACES, noise + known.model.local_variance))
    plan = solve(problem, "default", placer.search, certify=False)
    ranked = sorted(plan.chosen.tolist(), key=lambda each: problem.error(np.array([each])))
    gain = 1 - plan.error / max(problem.objective.total, 1e-300)
    return NextSurvey(sites[ranked].tolist(), known.estimate(), gain)


def _doubts(recording: Recording, casebook: Casebook) -> list[dict[str, Any]]:
    seconds = recording.config.clock.step
    return [
        document | {"period": words.period(case.first, case.last, seconds)}
        for document, case in zip(recording.doubts(casebook), casebook.cases(), strict=True)
    ]


def about_chapter(chapter: Chapter) -> dict[str, Any]:
    """Its figures, for other programs."""
    grid, average, over = chapter.model.grid, chapter.average, chapter.exceedance

    def located(site: int) -> dict[str, Any]:
        return places(grid, *grid.centres(grid.pixel_of_site[site]))[0]

    return {
        "mean": float(average.mean.mean()),
        "claimed_rmse": float(np.sqrt(np.mean(average.std**2))),
        "limit": over.limit,
        "over_limit": float(over.share.mean()),
        "hot_spots": [
            {**located(each.site), "mean": each.mean, "interval90": [each.low, each.high]}
            for each in chapter.hot_spots
        ],
        "next": list(map(located, chapter.next_survey.sites)),
        "doubted": chapter.doubted,
        "validation": chapter.validation,
        "notes": chapter.notes,
    }
