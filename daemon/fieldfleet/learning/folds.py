"""Readings that a candidate is not shown: whole nodes, and the later readings of other nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.recipe import Recipe
from fieldfleet.learning.rehearsal import Rehearsal
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.validation import Verdict, expected_reading
from fieldfleet.model.readings import Readings, steps_of
from fieldfleet.model.transform import Transform

FOLDS = 4
LATER = 0.3  # share of the steps
_WARM_UP = 0.1  # share of the steps in which nothing is asked
_MOST_ASKED = 1500  # pixel-steps in a fold, of each kind
_BUDGET = 900  # patterns


def units_of(readings: Readings, sites: Ints, fewest: int = FOLDS) -> Ints:
    """Whole nodes are hidden, since a node's own last reading would give its next away.

    With too few nodes, places stand in. A nameless reading goes with a node that read its place.
    """
    names, node = np.unique(readings.node.astype(str), return_inverse=True)
    if np.count_nonzero(names != "") < fewest:
        return np.unique(sites, return_inverse=True)[1]
    nameless, owner = names[node] == "", len(names) + np.arange(sites.max() + 1)
    owner[sites[~nameless]] = node[~nameless]
    return np.unique(np.where(nameless, owner[sites], node), return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Fold:
    shown: Callable[[Transform | None], Samples]
    step: Ints  # of each question, which is one pixel in one step
    site: Ints
    question: Ints  # of each reading that is asked for
    value: Floats
    later: Bools  # its node was seen earlier

    def examine(self, recipe: Recipe, floor: float) -> Verdict:
        shown, asked = self.shown(recipe.transform), len(self.step)
        order = np.argsort(np.r_[shown.step, self.step], kind="stable")
        columns = {
            "step": np.r_[shown.step, self.step],
            "site": np.r_[shown.site, self.site],
            "value": np.r_[shown.value, np.zeros(asked)],
            "count": np.r_[shown.count, np.ones(asked)],
        }
        both = replace(shown, node=None, **{name: each[order] for name, each in columns.items()})
        rehearsal = Rehearsal.of(recipe, both, order < len(shown.step), _BUDGET)
        try:
            mean, variance = (each[self.question] for each in rehearsal.run())
        except FloatingPointError:
            # Tabulated covariances can fail under almost no noise. That candidate then loses.
            return Verdict.of(
                np.full(len(self.value), np.inf), np.zeros(len(self.value)), self.later
            )
        noise = (recipe.nugget + (recipe.scatter or 0)) * recipe.spread**2
        errors = expected_reading(recipe.transform, mean, variance, floor) - self.value
        latent = self.value if recipe.transform is None else recipe.transform.forward(self.value)
        return Verdict.of(errors, (latent - mean) / np.sqrt(variance + noise), self.later)


def make_folds(readings: Readings, ground: Ground, step_seconds: float) -> list[Fold]:
    """In each, a quarter of the nodes are left out and another quarter fall silent."""
    grid, rng = ground.grid, np.random.default_rng(0)
    steps, sites = steps_of(readings.time, step_seconds), grid.site_at(readings.x, readings.y)
    rank = np.unique(steps, return_inverse=True)[1]
    progress, unit = rank / (rank.max() + 1), units_of(readings, sites)
    group = rng.permutation(unit.max() + 1)[unit] % FOLDS
    key = rank * grid.sites + sites
    folds = []
    for number in range(FOLDS):
        left_out = group == number
        silent = (group == (number + 1) % FOLDS) & (progress >= 1 - LATER)
        asked = _some(key, left_out & (progress + 1 / (rank.max() + 1) > _WARM_UP), rng) | _some(
            key, silent, rng
        )
        shown = readings.where(~left_out & ~silent)
        if asked.any() and len(shown.value):
            _, first, question = np.unique(key[asked], return_index=True, return_inverse=True)

            def samples(transform: Transform | None, shown: Readings = shown) -> Samples:
                return Samples.of_readings(shown, grid, step_seconds, transform).on(ground)

            folds.append(
                Fold(
                    cache(samples),
                    steps[asked][first],
                    sites[asked][first],
                    question,
                    readings.value[asked],
                    silent[asked],
                )
            )
    return folds


def _some(key: Ints, wanted: Bools, rng: np.random.Generator) -> Bools:
    distinct = np.unique(key[wanted])
    return wanted & np.isin(key, rng.permutation(distinct)[:_MOST_ASKED])
