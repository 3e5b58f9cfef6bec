"""Fits several kinds of model to the earlier data, and lets the later data choose and calibrate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.estimation.linalg import single_thread
from fieldfleet.learning import modal
from fieldfleet.learning.guess import guessed_model, level_and_spread
from fieldfleet.learning.history import History
from fieldfleet.learning.level import with_wandering_level
from fieldfleet.learning.moments import shift_per_step
from fieldfleet.learning.parametric import Parametric
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.screening import ScaleGroup, plausible, scale_groups
from fieldfleet.learning.validation import (
    Verdict,
    examine,
    questions_from_frames,
    questions_from_readings,
)
from fieldfleet.model.dynamics import Drift
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings, steps_of
from fieldfleet.model.transform import Transform

FEWEST_SAMPLES = 30
_HELD_BACK = 0.25
_VALIDATION_SITES = 1100  # validation runs on a grid thinned to about this size
_SCATTERED_SITES = 600  # smaller, as scattered readings need one run for each fold
_VALIDATION_STEPS = 80
_WARM_UP = 5
_FOLDS = 3
_MARGIN = 0.985  # a later, more elaborate candidate must beat the best so far by this much
_FINAL_BLOCKS = 200
_LEARNED = ((0.03, 0.9), (0.03, 0.5), (0.002, 0.5), (0.002, 0.02))  # ridge and shrinkage
_SKEWED = 1.0

Progress = Callable[[str], object]


@dataclass(frozen=True, eq=False)
class Fit:
    model: FieldModel
    chosen: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    samples: Samples | None = None
    notes: list[str] = field(default_factory=list)
    groups: list[ScaleGroup] = field(default_factory=list)


def _transforms(values: Floats) -> list[Transform]:
    centred, mean = values - values.mean(), float(values.mean())
    skewed = (centred**3).mean() > _SKEWED * centred.std() ** 3
    return (
        [Transform("sqrt", mean / 20), Transform("log", mean / 5)]
        if skewed and _non_negative(values)
        else []
    )


def _non_negative(values: Floats) -> bool:
    """True if the quantity comes near zero and never goes below it."""
    return bool(0 <= values.min() < values.mean() - 1e-300 and values.min() < 2 * values.std())


def _fallback(values: Floats, grid: Grid, step_seconds: float, samples: int) -> Fit | None:
    if not len(values):
        raise InputError("there are no values to learn from")
    if np.ptp(values) > 1e-9 * np.abs(values).max() and samples >= FEWEST_SAMPLES:
        return None
    cause = (
        f"only {samples} pixels and steps have data"
        if np.ptp(values)
        else f"every value is {values[0]:g}"
    )
    model = guessed_model(grid, step_seconds, *level_and_spread(values))
    return Fit(
        model,
        "guess",
        notes=[f"{cause}, so the model is a cautious guess; fit again with more data"],
    )


def _label(transform: Transform | None, kind: str) -> str:
    return kind if transform is None else f"{kind}, {transform.name}"


class _Contest:
    def __init__(
        self,
        sample: Callable[[Transform | None], Samples],
        judge: Callable[[FieldModel], Verdict],
        progress: Progress,
    ) -> None:
        self._sample, self._judge, self._progress = sample, judge, progress
        self.verdicts: dict[str, Verdict] = {}
        self.best = ""
        self.still = cache(lambda transform: Parametric.fit(sample(transform), transform, False))

    def enter(self, label: str, model: FieldModel) -> bool:
        self._progress(label)
        verdict = self.verdicts[label] = self._judge(model)
        wins = not self.best or verdict.rmse < _MARGIN * self.verdicts[self.best].rmse
        self.best = label if wins else self.best
        return wins

    def parametric(
        self,
        grid: Grid,
        transforms: list[Transform],
        wind: tuple[float, float] = (0, 0),
    ) -> tuple[Parametric, bool]:
        """The best, and whether it has a trend."""
        sample, best = self._sample, self.still(None)
        self.enter("parametric, still", best.on(grid))
        other = Parametric.fit(sample(None), None, False, best.parameters, wind)
        if other.parameters.spread and self.enter("parametric, moving", other.on(grid)):
            best = other
        kind = self.best
        plain = best.parameters
        for transform in transforms:
            samples = sample(transform)
            ratio = samples.value.var() / sample(None).value.var()
            start = replace(plain, variance=plain.variance * ratio, nugget=plain.nugget * ratio)
            other = Parametric.fit(samples, transform, False, start)
            best = other if self.enter(_label(transform, kind), other.on(grid)) else best
        other = Parametric.fit(sample(best.transform), best.transform, True, best.parameters)
        trend = self.enter(_label(best.transform, f"{kind}, with trend"), other.on(grid))
        return other if trend else best, trend


def fit_history(
    history: History,
    noise_std: float | None = None,
    sensors: int | None = None,
    progress: Progress = str,
) -> Fit:
    """`noise_std` and `sensors` describe the fleet that will use the model, if that is known."""
    values, grid, count = (
        history.frames[np.isfinite(history.frames)],
        history.grid,
        len(history.frames),
    )
    if fallback := _fallback(values, grid, history.step_seconds, len(values)):
        return (
            fallback
            if noise_std is None
            else replace(fallback, model=replace(fallback.model, noise_variance=noise_std**2))
        )
    noise_std = 0.02 * float(values.std()) if noise_std is None else noise_std
    thin = history.thinned(math.ceil(math.sqrt(grid.sites / _VALIDATION_SITES)))
    split = count - min(round(_HELD_BACK * count), _VALIDATION_STEPS)
    if split == count or not np.nanstd(history.frames[:split]) > 0:
        split = count
    warm_up = min(_WARM_UP, split) if split < count else 0
    sensors = min(sensors or 20, max(thin.grid.sites // 4, 1))
    questions = questions_from_frames(thin.part(split - warm_up), warm_up, sensors, noise_std)

    def finished(model: FieldModel) -> FieldModel:
        slope = (
            1.0
            if model.transform is None
            else float(model.transform.squared_slope(values[:: 1 + len(values) // 10**5]).mean())
        )
        return replace(
            model, noise_variance=noise_std**2 * slope, non_negative=_non_negative(values)
        )

    early = history.part(0, split)
    sample = cache(partial(Samples.of_history, early))
    contest = _Contest(sample, lambda model: examine(finished(model), [questions], False), progress)
    with single_thread():
        best, trend = contest.parametric(thin.grid, _transforms(values), shift_per_step(early))
        transform, recipe = best.transform, None
        if split >= modal.FEWEST_FRAMES and grid.sites <= modal.MOST_SITES:
            for ridge, shrinkage in _LEARNED:
                trial = transform, best.parameters.range, ridge, shrinkage
                label = _label(transform, f"learned (ridge {ridge}, shrinkage {shrinkage})")
                recipe = (
                    trial
                    if contest.enter(label, modal.fit_modes(thin.part(0, split), *trial))
                    else recipe
                )
        progress("the chosen model, on all the data")
        samples = Samples.of_history(history, transform)
        if recipe is None:
            model = Parametric.fit(
                samples, transform, trend, best.parameters, blocks=_FINAL_BLOCKS
            ).on(grid)
        else:
            model = modal.fit_modes(history, *recipe)
    model = replace(finished(model), calibration=contest.verdicts[contest.best].calibration)
    notes = ["there are too few frames to hold any back, so the intervals are not calibrated"]
    return Fit(model, contest.best, contest.verdicts, samples, notes * (split == count))


def fit_readings(
    readings: Readings,
    grid: Grid,
    step_seconds: float,
    simple: Literal["still", "moving"] | None = None,
    progress: Progress = str,
) -> Fit:
    """The readings are all inside the area. `simple` fits one plain model, with no contest."""
    groups, notes = scale_groups(readings, grid, step_seconds), []
    for group in groups[1:]:
        readings = readings.where(~np.isin(readings.node.astype(str), group.nodes))
        notes.append(
            f"{', '.join(group.nodes)} read {group.factor:.3g} times what the other sensors read "
            "beside them, and were left out; correct them with sensors.scale"
        )
    if len(readings.value) and not (kept := plausible(readings.value)).all():
        readings = readings.where(kept)
        notes.append(f"{(~kept).sum()} wild readings were left out")
    samples = Samples.of_readings(readings, grid, step_seconds, None)
    fit = _fallback(samples.value, grid, step_seconds, len(samples.value))
    if fit is None:
        with single_thread():
            fit = (
                Fit(
                    Parametric.fit(
                        samples, None, False, wind=(0, 0) if simple == "moving" else None
                    ).on(grid),
                    "parametric",
                    samples=samples,
                )
                if simple
                else _by_contest(readings, samples, progress)
            )
        fit = replace(fit, model=replace(fit.model, non_negative=_non_negative(readings.value)))
        if len(np.unique(samples.site)) < 3:
            notes.append("the readings come from one or two places, so the range is a guess")
            fit = replace(fit, model=_with_guessed_range(fit.model))
        if not samples.span:
            notes.append("the readings are all of one step, so the memory is a guess")
    return replace(fit, notes=notes + fit.notes, groups=groups)


def _with_guessed_range(model: FieldModel) -> FieldModel:
    std, memory = math.sqrt(model.prior_variance().mean()), model.memory
    guess = guessed_model(model.grid, model.step_seconds, 0, std)
    return replace(model, prior=guess.prior, dynamics=Drift(memory))


def _by_contest(readings: Readings, samples: Samples, progress: Progress) -> Fit:
    grid, seconds, rng = samples.grid, samples.step_seconds, np.random.default_rng(0)
    steps = steps_of(readings.time, seconds)
    distinct = np.unique(steps)
    node = np.unique(readings.node.astype(str), return_inverse=True)[1]
    # Whole nodes are hidden, since a node's own last reading would give its next away.
    unit = (
        node
        if node.max() >= _FOLDS
        else np.unique(grid.site_at(readings.x, readings.y), return_inverse=True)[1]
    )
    fold = rng.permutation(unit.max() + 1)[unit] % _FOLDS
    if len(distinct) >= 8:
        split = len(distinct) - min(round(_HELD_BACK * len(distinct)), _VALIDATION_STEPS)
        early, used = steps < distinct[split], steps >= distinct[max(split - _WARM_UP, 0)]
    else:
        early, used = fold > 0, np.ones(len(steps), bool)
    sample = cache(partial(Samples.of_readings, readings.where(early), grid, seconds))
    if len(sample(None).value) < FEWEST_SAMPLES / 2 or not np.ptp(sample(None).value) > 0:
        note = "there is too little data to hold any back, so the intervals are not calibrated"
        return Fit(Parametric.fit(samples, None, False).on(grid), "parametric", {}, samples, [note])
    coarse = grid.coarsened(math.ceil(math.sqrt(grid.sites / _SCATTERED_SITES)))
    late = readings.where(used)

    def judge(model: FieldModel) -> Verdict:
        runs = (
            questions_from_readings(late, fold[used] == k, ~early[used], model)
            for k in range(_FOLDS)
        )
        return examine(replace(model, non_negative=_non_negative(readings.value)), runs, True)

    contest = _Contest(sample, judge, progress)
    transforms = _transforms(samples.value)
    best, trend = contest.parametric(coarse, transforms)
    wanders = False
    for transform in [None, *transforms] if grid.sites <= modal.MOST_SITES else []:
        still = contest.still(transform)
        wandering = with_wandering_level(still.on(coarse), sample(transform))
        if contest.enter(_label(transform, "parametric, wandering level"), wandering):
            best, trend, wanders = still, False, True
    progress("the chosen model, on all the data")
    samples = Samples.of_readings(readings, grid, seconds, best.transform)
    model = Parametric.fit(
        samples, best.transform, trend, best.parameters, blocks=_FINAL_BLOCKS
    ).on(grid)
    model = with_wandering_level(model, samples) if wanders else model
    calibration = contest.verdicts[contest.best].calibration
    return Fit(replace(model, calibration=calibration), contest.best, contest.verdicts, samples)
