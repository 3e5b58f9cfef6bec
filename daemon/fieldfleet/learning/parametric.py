"""Recipes from samples: one layer or several, stretched or not, still or moving."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from fieldfleet.arrays import Floats
from fieldfleet.learning.footprint import Footprint
from fieldfleet.learning.likelihood import Likelihood, Parameters, Peak
from fieldfleet.learning.recipe import Recipe, Slope
from fieldfleet.learning.samples import Samples
from fieldfleet.learning.structures import LOCAL, Structures
from fieldfleet.model.field import MAIN
from fieldfleet.model.transform import Transform

BLOCKS = 30
_BLENDED = "blended"
_WORTH_A_LAYER = 2.0  # nats that a layer must add, to be kept
_MOST_DOUBT = 0.04  # in the nugget, of the variance
_WORTH_STRETCHING = 7.0
_ONE_PASS_MEMORY = 10.0  # times the length of the record
_WORTH_MOVING = 12.0


class Fitter:
    """For one set of samples, on one scale."""

    def __init__(
        self, samples: Samples, transform: Transform | None, wandering: bool, blocks: int = BLOCKS
    ) -> None:
        self._wandering = wandering
        level, slopes, left = _regression(samples)
        spread = float(left.std()) or 1e-6 * float(samples.value.std()) or 1.0
        scatter = None if samples.scatter is None else samples.scatter / spread**2
        self._footprint = footprint = Footprint(samples)
        self._blank = Recipe(
            Parameters((), 0.0),
            level,
            spread,
            scatter,
            samples.step_seconds,
            transform,
            slopes,
            footprint.road,
            footprint.level_range,
        )
        anomalies = replace(samples, value=left / spread, scatter=scatter)
        self.structures = Structures(anomalies, footprint)
        self._likelihood = Likelihood(anomalies, blocks)

    def _climb(
        self,
        start: Parameters,
        stretched: bool = False,
        iterations: int = 20,
        goal: float = math.inf,
    ) -> Peak:
        return self._likelihood.maximise(
            start, self.structures.knobs(start, stretched), iterations, goal
        )

    def _recipe(self, peak: Peak) -> Recipe:
        parameters = _with_brisk_main(peak.parameters)
        if self._footprint.one_pass:
            # It was fitted as frozen, so that the range explains all that the track shows.
            main, span = parameters.term(MAIN), self._likelihood.samples.span
            parameters = parameters.with_term(
                replace(main, memory=max(_ONE_PASS_MEMORY * span, 10))
            )
        doubt = min(peak.nugget_doubt, _MOST_DOUBT)
        cautious = replace(parameters, nugget=_expected_nugget(parameters.nugget, doubt))
        return replace(self._blank, parameters=cautious, loss=peak.loss, nugget_doubt=doubt)

    def single(self) -> Recipe:
        return self._recipe(self._climb(self.structures.single(self._wandering)))

    def refitted(self, other: Recipe, iterations: int = 20) -> Recipe:
        """The same layers as a recipe from other samples, less those that these do not show."""
        if self._footprint.one_pass:
            return self.single()
        return self._pruned(self._climb(other.parameters, iterations=iterations))

    def layered(self) -> Recipe:
        """Every layer that the record could show, less those that it does not."""
        return self._pruned(self._climb(self.structures.layered(self._wandering)))

    def _pruned(self, peak: Peak) -> Recipe:
        while True:
            given, names = peak.parameters, self.structures.removable(peak.parameters)
            losses = self._likelihood.losses([given, *(given.without(name) for name in names)])
            idle = [
                name
                for name, loss in zip(names, losses[1:], strict=True)
                if loss < losses[0] + _WORTH_A_LAYER
            ]
            if not idle:
                return self._recipe(peak)
            for name in idle:
                given = given.without(name)
            peak = self._climb(given, iterations=5)

    def stretched(self, recipe: Recipe) -> Recipe | None:
        """None unless the samples clearly show a range that is longer one way."""
        if (
            recipe.road is not None
            or self._footprint.one_pass
            or self._likelihood.samples.ground.has_shores
        ):
            return None
        goal = recipe.loss - _WORTH_STRETCHING
        peak = self._climb(recipe.parameters, True, 12, goal)
        if peak.loss >= goal:
            return None
        # Each layer must show its own, or weather in bands would smear a hot spot into one.
        given = peak.parameters
        terms = [each for each in given.terms if any(each.stretch)]
        losses = self._likelihood.losses(
            [given, *(given.with_term(each.unstretched()) for each in terms)]
        )
        idle = [
            term
            for term, loss in zip(terms, losses[1:], strict=True)
            if loss < losses[0] + _WORTH_STRETCHING
        ]
        if len(idle) == len(terms):
            return None
        for term in idle:
            given = given.with_term(term.unstretched())
        return self._recipe(self._climb(given, iterations=4) if idle else peak)

    def moving(self, recipe: Recipe, hint: tuple[float, float] = (0, 0)) -> Recipe | None:
        """None unless they clearly show a wind. `hint` is a guess at it, in metres a step."""
        samples, given = self._likelihood.samples, recipe.parameters
        # Along one line, or from one sensor, a wind cannot be told from the sensors' own way.
        hidden = recipe.road is not None or self._footprint.gap is not None or self._footprint.lone
        if hidden or samples.span < 3 or samples.ground.has_shores:
            return None
        # Wind hides in a still fit as a short memory, so try some winds with a longer one.
        main = given.term(MAIN)
        speed, memory = main.range / max(main.memory, 1), 3 * main.memory
        longer = replace(main, memory=memory, spread=main.range**2 / (30 * memory))
        winds = [
            (share * speed * math.cos(angle), share * speed * math.sin(angle))
            for share in (0.3, 1)
            for angle in np.arange(8) * math.pi / 4
        ]
        trials = [
            given.with_term(replace(longer, east=east, north=north))
            for east, north in [hint, *winds]
        ]
        likeliest, goal = (
            trials[int(self._likelihood.losses(trials).argmin())],
            recipe.loss - _WORTH_MOVING,
        )
        peak = self._climb(likeliest, False, 15, goal)
        return self._recipe(peak) if peak.loss < goal else None


def _with_brisk_main(given: Parameters) -> Parameters:
    """Of two passing layers, the wind should move the one that changes more."""
    if LOCAL not in (each.name for each in given.terms) or given.term(MAIN).moves:
        return given
    main, local = given.term(MAIN), given.term(LOCAL)
    if main.variance * -math.expm1(-2 / main.memory) >= local.variance * -math.expm1(
        -2 / local.memory
    ):
        return given
    return given.with_term(replace(local, name=MAIN)).with_term(replace(main, name=LOCAL))


def _regression(samples: Samples) -> tuple[float, dict[str, Slope], Floats]:
    """The level, each covariate's slope, and what they leave."""
    columns = samples.standard_covariates
    terms = np.reshape(
        [each.values for each in columns.values()], (len(columns), len(samples.value))
    ).T
    level = float(samples.value.mean())
    # A little ridge, for covariates that say the same thing.
    ridge = 1e-3 * len(terms) * np.eye(len(columns))
    fitted = np.linalg.solve(terms.T @ terms + ridge, terms.T @ (samples.value - level))
    slopes = {
        name: Slope(each.centre, each.spread, float(slope) / each.spread, each.read)
        for (name, each), slope in zip(columns.items(), fitted, strict=True)
    }
    return level, slopes, samples.value - level - terms @ fitted


def _expected_nugget(likeliest: float, doubt: float) -> float:
    """Its mean given the data. The likeliest value is often zero, which no sensor achieves."""
    if not doubt > 0:
        return likeliest
    ratio = min(likeliest / doubt, 30)
    return likeliest + doubt * math.exp(-(ratio**2) / 2 - log_ndtr(ratio)) / math.sqrt(2 * math.pi)


def blended(layered: Recipe, single: Recipe) -> Recipe:
    """Half of each one's covariance. Both were fitted to the same samples."""
    shared = {each.name for each in single.parameters.terms} - {MAIN}
    terms = [
        each if each.name in shared else replace(each, variance=each.variance / 2)
        for each in layered.parameters.terms
    ]
    other = single.parameters.term(MAIN)
    terms.append(replace(other, name=_BLENDED, variance=other.variance / 2))
    nugget = (layered.parameters.nugget + single.parameters.nugget) / 2
    return replace(
        layered, parameters=replace(layered.parameters, terms=tuple(terms), nugget=nugget)
    )
