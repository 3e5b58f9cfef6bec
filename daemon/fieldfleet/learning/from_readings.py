"""A model from scattered readings, chosen on left-out nodes and on left-out later readings."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Literal

import numpy as np

from fieldfleet.estimation.linalg import single_thread
from fieldfleet.learning.contest import Contest, Progress, side_by_side
from fieldfleet.learning.fit import Fit, fallback, non_negative, transforms_for
from fieldfleet.learning.folds import Fold, make_folds
from fieldfleet.learning.footprint import Footprint
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.guess import guessed_model
from fieldfleet.learning.linking import linked
from fieldfleet.learning.parametric import Fitter
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.rehearsal import KNOWN_PATTERNS, Rehearsal
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.screening import believable, scale_groups
from fieldfleet.learning.stations import stations_in
from fieldfleet.learning.thinning import bounded_for_a_run
from fieldfleet.learning.validation import Verdict
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings
from fieldfleet.model.transform import Transform

ONE_STEP = "the readings are all of one step, so the memory is a guess"
_SIMPLE_BLOCKS = 90
_IN_A_FOLD = 13_000  # pixel-steps
_ENOUGH_ASKED, _ENOUGH_SITES = 2500, 120  # a large network needs fewer folds
_FEWEST_SITES = 3
_FEWEST_TO_NARROW = 300  # pixel-steps; on fewer, a fit flatters itself
_WELL_BEYOND = 0.1  # of the span that was read, and of the area
_TRUSTS = (1.2, 0.3)
# Links hold every season of the record, and silent nodes are judged on its last alone.
_LINKS_UNLESS_WORSE = 1.02
_HELD_FROM_LINKS, _HELD_TOGETHER = 5, 3  # every fifth run of three steps


def fit_readings(
    readings: Readings,
    grid: Grid,
    step_seconds: float,
    simple: Literal["still", "moving"] | None = None,
    progress: Progress = str,
    ground: Ground | None = None,
    may_link: bool = True,
) -> Fit:
    """The readings are all inside the area. `simple` fits one plain layer, with no contest.

    `may_link` allows a model that is tied to fixed stations, which no live wind can move.
    """
    readings = readings.as_points()
    ground, groups, notes = ground or Ground(grid), scale_groups(readings, grid, step_seconds), []
    for group in groups[1:]:
        readings = readings.where(~np.isin(readings.node.astype(str), group.nodes))
        notes.append(
            f"{', '.join(group.nodes)} read {group.factor:.3g} times what the other sensors read "
            "beside them, and were left out; correct them with sensors.scale"
        )
    if not (kept := believable(readings, grid, step_seconds)).all():
        readings = readings.where(kept)
        notes.append(f"{(~kept).sum()} wild readings were left out of the fit")
    samples = Samples.of_readings(readings, grid, step_seconds, None).on(ground)
    ground.require_covariates_for((samples.step + 0.5) * step_seconds)
    fit = fallback(samples.value, ground, step_seconds)
    if fit is None:
        with single_thread():
            if len(np.unique(samples.site)) < _FEWEST_SITES:
                fit = _at_one_place(samples)
            elif simple:
                fit = _plain(samples, simple == "moving")
            else:
                fit = _by_contest(readings, samples, progress, may_link)
        fit = replace(fit, model=replace(fit.model, non_negative=non_negative(readings.value)))
        if not samples.span:
            notes.append(ONE_STEP)
    return replace(fit, notes=notes + fit.notes, groups=groups)


def _plain(samples: Samples, may_move: bool) -> Fit:
    fitter = Fitter(samples, None, False, _SIMPLE_BLOCKS)
    recipe = fitter.single()
    if may_move:
        recipe = fitter.moving(recipe) or recipe
    return Fit(
        recipe.on(samples.ground), "parametric", samples=samples, notes=_cautions(recipe, samples)
    )


def _at_one_place(samples: Samples) -> Fit:
    fit = _plain(samples.on(replace(samples.ground, covariates={})), False)
    model, std = fit.model, math.sqrt(fit.model.prior_variance().mean())
    guess = guessed_model(model.grid, model.step_seconds, 0, std, samples.ground.distance)
    model = replace(model, prior=guess.prior, dynamics=Drift(model.memory))
    note = "the readings come from one or two places, so the range is a guess"
    return replace(fit, model=model, notes=[note, *fit.notes])


def _cautions(recipe: Recipe, samples: Samples) -> list[str]:
    notes = Footprint(samples).notes()
    for name, slope in recipe.slopes.items():
        (low, high), usual = slope.read, samples.ground.covariates[name].usual
        share = np.mean(np.abs(usual - np.clip(usual, low, high)) > _WELL_BEYOND * (high - low))
        if share > _WELL_BEYOND:
            notes.append(
                f"'{name}' was read only from {low:.4g} to {high:.4g}, and {share:.0%} of the area "
                "lies well beyond that; the map there is an extrapolation, with wider error bars"
            )
    if recipe.scatter is None and recipe.nugget_doubt > recipe.parameters.nugget / 3:
        notes.append(
            "the readings cannot pin down the noise, so it has a cautious value; "
            "set noise_std if you know it"
        )
    return notes


def _enough(folds: list[Fold]) -> list[Fold]:
    asked = np.cumsum([len(fold.step) for fold in folds])
    sites = np.cumsum([len(np.unique(fold.site)) for fold in folds])
    return folds[: int(((asked < _ENOUGH_ASKED) | (sites < _ENOUGH_SITES)).sum()) + 1]


def _by_contest(readings: Readings, samples: Samples, progress: Progress, may_link: bool) -> Fit:
    ground, seconds, bounded = (
        samples.ground,
        samples.step_seconds,
        bounded_for_a_run(readings, samples.grid, samples.step_seconds),
    )
    folds = _enough(
        make_folds(bounded_for_a_run(bounded, ground.grid, seconds, _IN_A_FOLD), ground, seconds)
    )
    floor = 0.0 if non_negative(readings.value) else -np.inf

    @cache
    def on_scale(transform: Transform | None) -> Samples:
        return Samples.of_readings(readings, ground.grid, seconds, transform).on(ground)

    def judge(recipes: Sequence[Recipe], trust: float | None = None) -> list[Verdict]:
        def examine(job: tuple[Recipe, Fold]) -> Verdict:
            recipe, fold = job
            if trust is not None:
                recipe = linked(recipe, fold.shown(recipe.transform), trust)
            return fold.examine(recipe, floor)

        found = side_by_side(examine, list(product(recipes, folds)))
        return [
            Verdict.pooled(found[at : at + len(folds)]) for at in range(0, len(found), len(folds))
        ]

    contest = Contest(
        lambda scale, blocks: Fitter(on_scale(scale), scale, True, blocks), judge, progress
    )
    best, standings = contest.run(transforms_for(samples.value)), contest.standings
    recipe, trusted = best.recipe, None
    if may_link and len(stations_in(samples)) and not recipe.moves:
        progress("how the stations vary together")
        for trust in _TRUSTS:
            if standings.enter(
                f"{best.label}, linked (trust {trust:g})",
                judge([recipe], trust)[0],
                _LINKS_UNLESS_WORSE if trusted is None else 1.0,
            ):
                trusted = trust
    progress("what the record says of each place")
    calibration = standings.verdicts[standings.leader].calibration
    calibration = max(calibration, Footprint(samples).least_calibration)
    if len(samples.value) < _FEWEST_TO_NARROW:
        calibration = max(calibration, 1.0)
    record = Samples.of_readings(bounded, ground.grid, seconds, recipe.transform).on(ground)
    model = replace(
        _rehearsed(recipe, trusted, on_scale(recipe.transform), record), calibration=calibration
    )
    return Fit(
        model,
        standings.leader,
        standings.verdicts,
        on_scale(recipe.transform),
        _cautions(recipe, samples),
    )


def _rehearsed(
    recipe: Recipe, trust: float | None, samples: Samples, record: Samples
) -> FieldModel:
    """With what the record says of each place, and how much its readings usually surprise."""

    def rehearsal_of(recipe: Recipe) -> Rehearsal:
        return Rehearsal.of(recipe, record, np.ones(len(record.value), bool), KNOWN_PATTERNS)

    if trust is None:
        rehearsal = rehearsal_of(recipe)
        usual = rehearsal.usual_surprise()
        return replace(recipe.on(samples.ground), known=rehearsal.known(), usual_surprise=usual)

    def with_places() -> FieldModel:
        final = linked(recipe, samples, trust)
        rehearsal = rehearsal_of(final)
        rehearsal.run()
        return replace(final.on(samples.ground), known=rehearsal.known())

    def surprise_in_new_steps() -> float | None:
        """Links foretell the steps that they were learned from far too well."""
        steps = np.unique(samples.step)
        held = steps[np.arange(len(steps)) // _HELD_TOGETHER % _HELD_FROM_LINKS == 1]
        partial = linked(recipe, samples.where(~np.isin(samples.step, held)), trust)
        return rehearsal_of(partial).usual_surprise(held)

    with ThreadPoolExecutor(1) as beside:
        surprise = beside.submit(surprise_in_new_steps)
        return replace(with_places(), usual_surprise=surprise.result())
