"""The candidates that every fit chooses from, and how it chooses.

| Round     | Candidates                                     | Wins under this share of the RMSE |
|-----------|------------------------------------------------|-----------------------------------|
| layers    | one layer, and several, on each scale          | 99.5%; 100% for a new scale       |
| stretched | the best, with a range that is longer one way  | 101%                              |
| moving    | the best, with wind and diffusion              | 99.5%                             |
| blend     | half one layer and half several, if both close | 99.8%                             |

Layers, stretch and wind enter only if the likelihood shows them, so chance alone does not add them.
A stretch need not lower the error, as its worth is in honest error bars. For the same reason
layers that the likelihood puts beyond doubt win up to 105%, as few hidden nodes are a noisy judge.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from fieldfleet.learning.parametric import BLOCKS, Fitter, blended
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.validation import Verdict
from fieldfleet.model.transform import Transform

MARGIN, _EVEN, _NO_WORSE, _SLIGHT = 0.995, 1.0, 1.01, 0.998
_WORTH_EACH_LAYER = 4.0  # nats
_BEYOND_DOUBT, _DESPITE_CHANCE = 40.0, 1.05  # nats, and the margin for layers that gain so many
_CLOSE = 1.04
_FINAL_BLOCKS, _FINAL_ITERATIONS = 90, 4
_THREADS = 4

Progress = Callable[[str], object]
Job = TypeVar("Job")
Result = TypeVar("Result")


def side_by_side(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """In threads, as the time goes in NumPy."""
    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        return list(pool.map(work, jobs))


class Candidate(NamedTuple):
    recipe: Recipe
    layered: bool
    extra: str = ""

    @property
    def label(self) -> str:
        parameters, transform = self.recipe.parameters, self.recipe.transform
        words = ["layered" if self.layered else "parametric"]
        words.append("moving" if self.recipe.moves else "still")
        if any(any(term.stretch) for term in parameters.terms):
            words.append("stretched")
        if self.extra:
            words.append(self.extra)
        if transform is not None:
            words.append(transform.name)
        return ", ".join(words)


@dataclass
class Standings:
    verdicts: dict[str, Verdict]
    leader: str = ""

    def enter(self, label: str, verdict: Verdict, margin: float = MARGIN) -> bool:
        """Whether it takes the lead."""
        leading = self.verdicts[self.leader].rmse if self.leader else np.nan
        self.verdicts[label] = verdict
        wins = np.isnan(leading) or verdict.rmse < margin * leading
        self.leader = label if wins else self.leader
        return bool(wins)


class Contest:
    def __init__(
        self,
        fitter: Callable[[Transform | None, int], Fitter],
        judge: Callable[[Sequence[Recipe]], list[Verdict]],
        progress: Progress,
    ) -> None:
        """`fitter` takes a scale and a number of blocks; `judge` tries recipes on hidden data."""
        self._fitter, self._judge, self._progress = fitter, judge, progress
        self.standings = Standings({})
        self.best: Candidate

    def enter(self, candidates: Sequence[Candidate], margin: float = MARGIN) -> None:
        self._progress("; ".join(each.label for each in candidates))
        for candidate, verdict in zip(
            candidates, self._judge([each.recipe for each in candidates]), strict=True
        ):
            rescaled = (
                bool(self.standings.leader)
                and candidate.recipe.transform != self.best.recipe.transform
            )
            if self.standings.enter(candidate.label, verdict, _EVEN if rescaled else margin):
                self.best = candidate

    def run(self, transforms: Sequence[Transform], wind: tuple[float, float] = (0, 0)) -> Candidate:
        """`wind` is a hint, in metres a step."""
        scales = [None, *transforms]
        self._progress("one layer, and several")
        fitters = {scale: self._fitter(scale, BLOCKS) for scale in scales}
        found = dict(zip(scales, side_by_side(_structures, list(fitters.values())), strict=True))
        single, layered = found[None][0].recipe, found[None][-1].recipe
        margin = _DESPITE_CHANCE if layered.loss < single.loss - _BEYOND_DOUBT else MARGIN
        self.enter([*found[None], *(found[scale][-1] for scale in transforms)], margin)
        best = self.best
        fitter, rivals = fitters[best.recipe.transform], found[best.recipe.transform]
        tries = [lambda: fitter.stretched(best.recipe), lambda: fitter.moving(best.recipe, wind)]
        stretched, moving = side_by_side(lambda each: each(), tries)
        if stretched is not None:
            self.enter([best._replace(recipe=stretched)], _NO_WORSE)
        if moving is not None:
            self._enter_moving(fitter, best._replace(recipe=moving), rivals, wind)
        self._polish()
        if len(rivals) > 1:
            self._enter_blend(*rivals)
        return self.best

    def _enter_moving(
        self, fitter: Fitter, moving: Candidate, rivals: list[Candidate], wind: tuple[float, float]
    ) -> None:
        """A wind can explain what took several still layers, and can hide a stretch."""
        others = [
            each._replace(recipe=recipe)
            for each in rivals
            if each.layered != moving.layered and (recipe := fitter.moving(each.recipe, wind))
        ]
        self.enter(sorted([moving, *others], key=lambda each: each.layered))
        best = self.best
        if best.recipe.moves and (stretched := fitter.stretched(best.recipe)):
            self.enter([best._replace(recipe=stretched)], _NO_WORSE)

    def _polish(self) -> None:
        """The best, on more of the samples. Its verdict is taken to stand."""
        self._progress("the best, on more of the data")
        fitter = self._fitter(self.best.recipe.transform, _FINAL_BLOCKS)
        self.best = self.best._replace(recipe=fitter.refitted(self.best.recipe, _FINAL_ITERATIONS))

    def _enter_blend(self, single: Candidate, layered: Candidate) -> None:
        best, verdicts = self.best, self.standings.verdicts
        if best.recipe.moves:
            return
        rival = single if best.layered else layered
        if rival.label not in verdicts:
            self.enter([rival])
        if self.best is best and verdicts[rival.label].rmse < _CLOSE * verdicts[best.label].rmse:
            pair = (best.recipe, rival.recipe) if best.layered else (rival.recipe, best.recipe)
            self.enter([Candidate(blended(*pair), True, "blended with one layer")], _SLIGHT)


def _structures(fitter: Fitter) -> list[Candidate]:
    """One layer, and then several if the likelihood shows them."""
    single = fitter.single()
    if not fitter.structures.can_have_layers:
        return [Candidate(single, False)]
    layered = fitter.layered()
    added = len(layered.parameters.terms) - len(single.parameters.terms)
    shown = added > 0 and layered.loss < single.loss - _WORTH_EACH_LAYER * added
    return (
        [Candidate(single, False), Candidate(layered, True)]
        if shown
        else [Candidate(single, False)]
    )
